"""Makes `gurobi_ml.add_predictor_constr` take a surrogate, whichever package is imported first.

Importing gurobi_ml here would cost every user a second, so the registration waits for it.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from typing import Any

from pwsurrogate.core.piecewise import Piecewise

REGISTRY = "gurobi_ml.register_user_predictor"


def register_with_gurobi_ml() -> None:
    """Register now if gurobi_ml is imported, else when it is."""
    if REGISTRY in sys.modules:
        _register(sys.modules[REGISTRY])
    elif not any(isinstance(finder, _Watcher) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Watcher())


def _register(registry: Any) -> None:
    registry.register_predictor_constr(Piecewise, _add_surrogate_constr)


def _add_surrogate_constr(*arguments: Any, **options: Any) -> Any:
    from pwsurrogate.embedding.gurobi_predictor import SurrogateConstr

    return SurrogateConstr(*arguments, **options)


class _Watcher:
    """An import finder that finds nothing itself. It steps aside once the registry is asked for."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != REGISTRY:
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        if spec is not None:
            spec.loader = _Registering(spec.loader)  # type: ignore[assignment]
        return spec


class _Registering:
    """The registry's own loader, which registers the surrogate once the module has run."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        self._loader.exec_module(module)
        _register(module)
