"""Optional dependencies, imported when first used."""

import importlib
from typing import Any

from pwsurrogate.base.errors import MissingExtraError


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which cannot be imported ({error}); "
            f"install the '{extra}' extra: pip install 'pwsurrogate[{extra}]'"
        ) from error
