"""Whether a narrow dtype can hold a surrogate: measured, by running the exports' arithmetic."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.errors import InputError, ToleranceWarning
from pwsurrogate.base.pickles import pickled_by_name
from pwsurrogate.core.horner import horner, horner_scheme
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.evaluation.outside import rounded
from pwsurrogate.evaluation.routing import plain_routing
from pwsurrogate.export.tables import Tables, make_tables

DTYPES = {
    ".c": ("float64", "float32"),
    ".onnx": ("float64", "float32", "float16"),
    ".pt2": ("float64", "float32", "float16", "bfloat16"),
}
POINTS = 8192
VALUES = 20_000_000  # fewer points where a leaf has many coefficients
DRIFT = 1e-5  # float32 may move a point this far in the unit box, and so across a cut
NEGLIGIBLE = 1e-5  # of an output's range, where no tolerance was met


@pickled_by_name
@dataclass(frozen=True)
class Precision:
    arithmetic: str  # "float32" or "float64"
    warning: str = ""  # what even that arithmetic cannot mend

    def warn(self, stacklevel: int = 4) -> None:
        if self.warning:
            warnings.warn(self.warning, ToleranceWarning, stacklevel=stacklevel)


def float_dtype(dtype: DTypeLike, suffix: str) -> str:
    """The name of a NumPy or torch dtype that files with this suffix can have."""
    allowed = DTYPES[suffix]
    if isinstance(dtype, str) and dtype == "float":
        raise InputError(
            "dtype 'float' has 32 bits in C, ONNX and torch, but 64 in NumPy; "
            "say float32 or float64"
        )
    try:
        name = np.dtype(dtype).name
    except (TypeError, ValueError):
        name = str(dtype).removeprefix("torch.")
    if name not in allowed:
        raise InputError(f"dtype must be {' or '.join(allowed)} for a {suffix} file, not {dtype!r}")
    return name


def choose_precision(s: Piecewise, inputs: str, outputs: str) -> Precision:
    """For tensors of these dtypes: float32 arithmetic where that is enough, else float64."""
    if inputs == outputs == "float64":
        return Precision("float64")
    with np.errstate(all="ignore"):
        trial = _Trial(s, inputs, outputs)
        margin = trial.margin()
        error, arithmetic = trial.error("float64"), "float64"
        if "float64" not in (inputs, outputs) and trial.drift() <= DRIFT:
            narrow = trial.error("float32")
            # Half the margin, since other points will round a little worse than these did.
            if ((narrow <= margin / 2) | (narrow <= 1.1 * error) & np.isfinite(narrow)).all():
                error, arithmetic = narrow, "float32"
        if (error > margin).any():
            cause = f"rounding to {outputs}"
            return Precision(arithmetic, _warning(s, cause, error, margin, "is left to spare"))
        own_inputs = s.signature and all(spec.dtype == inputs for spec in s.signature.inputs)
        blur, allowed = trial.blur(), s.report.max_error + 10 * margin
        if not own_inputs and (blur > allowed).any():
            cause = f"{inputs} is too coarse for this domain: rounding the inputs to it"
            return Precision(arithmetic, _warning(s, cause, blur, allowed, "would be harmless"))
    return Precision(arithmetic)


class _Trial:
    """Points all over the box and in each leaf, as they are and as the inputs' dtype holds them."""

    def __init__(self, s: Piecewise, inputs: str, outputs: str) -> None:
        self._s, self._outputs = s, outputs
        tree, rng = s.tree, np.random.default_rng(0)
        n = int(np.clip(VALUES // tree.coefficients[0].size, 64, POINTS))
        u = rng.uniform(-1, 1, (n, tree.dimension))
        leaf = rng.integers(tree.n_leaves, size=n // 2)
        u[: n // 2] = tree.centres[leaf] + u[: n // 2] * tree.radii[leaf]
        self._unrounded = s.domain.from_unit(u.clip(-1, 1))
        self._x = rounded(self._unrounded, inputs)
        routing = plain_routing(tree)
        self._tables = {
            dtype: make_tables(s, routing, "clip", dtype, dtype) for dtype in ("float32", "float64")
        }
        self._leaf = tree.apply(self._unit(self._tables["float64"], self._x))
        self._exact = self._values("float64", self._x, self._leaf)

    def margin(self) -> Floats:
        """(outputs,) what rounding may add to the error without a word."""
        report, size = self._s.report, np.abs(self._exact).max(axis=0)
        spread = np.maximum(report.output_range, np.ptp(self._exact, axis=0))
        margin = np.maximum(report.max_error / 10, NEGLIGIBLE * spread)
        if report.tolerance is not None:
            spare = report.tolerance - report.max_error
            margin = np.where(spare >= 0, spare, margin)
        constant = spread <= 1e-12 * size  # its nearest float32 is as good as a dtype gets
        return np.where(constant, np.maximum(margin, size * 2.0**-23), margin)

    def error(self, arithmetic: str) -> Floats:
        """(outputs,) largest distance from `s(x)`, leaf for leaf, at the rounded points."""
        y = rounded(self._values(arithmetic, self._x, self._leaf), self._outputs)
        return _largest(y - self._exact)

    def drift(self) -> float:
        narrow, wide = (self._unit(tables, self._x) for tables in self._tables.values())
        return float(_largest(narrow - wide).max(initial=0))

    def blur(self) -> Floats:
        """(outputs,) largest change from rounding a point. A step across a cut does not count."""
        own = self._s.tree.apply(self._unit(self._tables["float64"], self._unrounded))
        changes = [self._values("float64", self._unrounded, k) for k in (own, self._leaf)]
        return _largest(np.abs(np.array(changes) - self._exact).min(axis=0))

    def _unit(self, tables: Tables, x: Floats) -> Any:
        free = x[:, self._s.domain.free].astype(tables.centre.dtype)
        return ((free - tables.centre) / tables.radius).clip(*tables.unit)

    def _values(self, arithmetic: str, x: Floats, leaf: Ints) -> Floats:
        tables = self._tables[arithmetic]
        w = self._unit(tables, x) - tables.centres[leaf]
        return horner(
            horner_scheme(self._s.tree.dimension, self._s.degree),
            lambda term: tables.coefficients[leaf, term],
            lambda a, j, b: a * w[:, j, None] + b,
        ).astype(np.float64)


def _largest(differences: Floats) -> Floats:
    return np.where(np.isnan(differences), np.inf, np.abs(differences)).max(axis=0)


def _warning(s: Piecewise, cause: str, error: Floats, allowed: Floats, verdict: str) -> str:
    worst = int(np.argmax(np.where(error > allowed, error / np.maximum(allowed, 1e-300), 0)))
    goal = "is less accurate than the surrogate"
    if s.report.tolerance is not None:
        goal = f"may miss the tolerance of {s.report.tolerance[worst]:.3g}"
    return (
        f"the export {goal}: {cause} moves output {s.output_names[worst]!r} by up to "
        f"{error[worst]:.3g} (measured), where {allowed[worst]:.3g} {verdict}; "
        "export it in float64, or centre and scale the inputs and outputs"
    )
