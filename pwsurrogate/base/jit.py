"""How every numba kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **flags: Any) -> F:
    flags.update(nogil=True, error_model="numpy")
    try:
        return cast(F, numba.njit(cache=True, **flags)(function))
    except RuntimeError:
        # Neither the install folder nor the user's cache folder can be written to.
        return cast(F, numba.njit(**flags)(function))


def kernel(function: F) -> F:
    """Compile on first use, with strict IEEE arithmetic, without the GIL, cached on disk."""
    return _compile(function)


def fast_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered and fused so that they vectorise.

    It is inlined into its callers. A call would reach one of several differently ordered copies,
    depending on what came from the cache, and the same seed would give different trees.
    """
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"}, forceinline=True)
