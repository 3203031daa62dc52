"""The global optimum of one output of a surrogate."""

import warnings
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from pwsurrogate.base.arrays import Floats, FrozenArrays
from pwsurrogate.base.errors import InputError, SurrogateWarning
from pwsurrogate.base.pickles import pickled_by_name
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.core.tree import Tree
from pwsurrogate.evaluation.evaluator import Evaluator
from pwsurrogate.optimum.leaf_cells import LeafCells, cells_within
from pwsurrogate.optimum.leaf_search import LeafSearch, Minima

GAP = 1e-9  # of the output's variation
NOTABLE_GAP = 1e-4  # of its range; a search that ends with more says so
WORK = 2e8
MARGIN = 1e-12  # from a cut, in unit coordinates: well above the rounding of a descent


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Optimum(FrozenArrays):
    """The global minimum or maximum of one output of a surrogate.

    Attributes
    ----------
    x : (inputs,) ndarray
    value : float
        What the surrogate gives at `x`.
    bound : float
        Proven: the surrogate is nowhere below it (for a maximum, above it).
    """

    x: Floats
    value: float
    bound: float

    def __post_init__(self) -> None:
        self._freeze("x")


def optimize(surrogate: Piecewise, output: int | str | None, *, sense: str) -> Optimum:
    """`sense` is "min" or "max"."""
    tree, domain = surrogate.tree, surrogate.domain
    index, sign = _output_index(surrogate, output), 1.0 if sense == "min" else -1.0
    corners = np.array([domain.low, domain.high])
    cells = cells_within(tree, *domain.to_unit(corners))
    evaluator = Evaluator(tree, domain)

    def attained(found: Minima) -> tuple[float, Floats]:
        u = found.point[0]
        x = domain.from_unit(u)
        for corner, at in zip(corners, (u <= cells.low, u >= cells.high), strict=True):
            x[domain.free[at]] = corner[domain.free[at]]
        return sign * float(evaluator.values(x)[index]), x

    found = _search(tree, cells, index, sign)
    value, x = attained(found)
    if value - found.value[0] > found.value[0] - found.bound[0]:
        # The point is on a cut and was sent to the other side. Keep clear of the cuts instead.
        spacing = np.spacing(np.abs(corners).max(axis=0)[domain.free]) / domain.radius[domain.free]
        inner = _search(tree, cells.shrunk(MARGIN + spacing), index, sign)
        value, x = min((value, x), attained(inner), key=lambda candidate: candidate[0])
    bound = min(float(found.bound[0]), value)
    if not found.closed[0] and value - bound > NOTABLE_GAP * surrogate.report.output_range[index]:
        warnings.warn(
            f"the search reached its limit of work with a gap of {value - bound:.3g} between "
            "value and bound; both are valid. To close it, embed the surrogate in a SCIP or "
            "Gurobi model, or compile with a lower degree",
            SurrogateWarning,
            stacklevel=3,
        )
    return Optimum(x, sign * value, sign * bound)


def _search(tree: Tree, cells: LeafCells, output: int, sign: float) -> Minima:
    n = len(cells)
    outputs, signs, goals = np.full(n, output), np.full(n, sign), np.zeros(n, np.int64)
    return LeafSearch(tree, cells, np.arange(n), outputs, signs, goals).run(GAP, WORK)


def _output_index(surrogate: Piecewise, output: int | str | None) -> int:
    names = surrogate.output_names
    if output is None and len(names) == 1:
        return 0
    if isinstance(output, str) and output in names:
        return names.index(output)
    if isinstance(output, Integral) and -len(names) <= int(output) < len(names):
        return int(output) % len(names)
    problem = "several outputs" if output is None else f"no output {output!r}"
    raise InputError(
        f"the surrogate has {problem}; choose one with output=, by an index from 0 to "
        f"{len(names) - 1} or by one of the names {list(names[:20])}"
    )
