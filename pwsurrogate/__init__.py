"""Compile trained neural networks to compact piecewise polynomial trees.

The names in `__all__` are the public interface. Each is imported on first use, so that importing
the package stays quick.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from pwsurrogate.base.errors import (
    DomainError,
    FileError,
    InputError,
    LimitError,
    MissingExtraError,
    ModelError,
    SolverError,
    SurrogateError,
    SurrogateWarning,
    ToleranceWarning,
)

if TYPE_CHECKING:
    from pwsurrogate.core.box import Box
    from pwsurrogate.core.certificate import Certificate
    from pwsurrogate.core.leaf import Leaf
    from pwsurrogate.core.report import MipReport, Report
    from pwsurrogate.domains.region import Region
    from pwsurrogate.embedding.link import Link, embed
    from pwsurrogate.estimator import PiecewiseRegressor as PiecewiseRegressor
    from pwsurrogate.optimum.of_network import bounds, maximize, minimize
    from pwsurrogate.optimum.of_surrogate import Optimum
    from pwsurrogate.pipeline.compiler import compile, fit
    from pwsurrogate.refinement.solving import SolveResult, solve
    from pwsurrogate.sampling.designs import Grid, Sobol, Uniform
    from pwsurrogate.surrogate import Surrogate, load
    from pwsurrogate.verification.certify import certify
    from pwsurrogate.verification.verify import Verdict, verify

__version__ = "0.2.0"

# PiecewiseRegressor is public too. It is left out so that `import *` works without scikit-learn.
__all__ = [
    "Box",
    "Certificate",
    "DomainError",
    "FileError",
    "Grid",
    "InputError",
    "Leaf",
    "LimitError",
    "Link",
    "MipReport",
    "MissingExtraError",
    "ModelError",
    "Optimum",
    "Region",
    "Report",
    "Sobol",
    "SolveResult",
    "SolverError",
    "Surrogate",
    "SurrogateError",
    "SurrogateWarning",
    "ToleranceWarning",
    "Uniform",
    "Verdict",
    "bounds",
    "certify",
    "compile",
    "embed",
    "fit",
    "load",
    "maximize",
    "minimize",
    "solve",
    "verify",
]

# Where each name lives. Those that are not public are here because pickles name them.
_HOMES = {
    "core.box": ("Box",),
    "core.certificate": ("Certificate",),
    "core.chart": ("Chart",),
    "core.leaf": ("Leaf",),
    "core.report": ("MipReport", "Report"),
    "core.signature": ("Signature", "TensorSpec"),
    "core.tree": ("Tree",),
    "domains.region": ("Region",),
    "embedding.link": ("Link", "embed"),
    "embedding.placing": ("LinkStats",),
    "estimator": ("PiecewiseRegressor",),
    "export.precision": ("Precision",),
    "export.torch_module": ("SurrogateModule",),
    "optimum.of_network": ("bounds", "maximize", "minimize"),
    "optimum.of_surrogate": ("Optimum",),
    "pipeline.compiler": ("compile", "fit"),
    "refinement.solving": ("SolveResult", "solve"),
    "sampling.designs": ("Grid", "Sobol", "Uniform"),
    "surrogate": ("Surrogate", "load"),
    "verification.certify": ("certify",),
    "verification.verify": ("Verdict", "verify"),
}

# Pickles of release 0.1 name modules. For those that have moved, the package itself answers.
for _former in ("compiler", "core.errors", "embedding.optimum"):
    sys.modules[f"{__name__}.{_former}"] = sys.modules[__name__]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
