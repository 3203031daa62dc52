"""Where each input can lie: its own bounds, confined to the surrogate's domain."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import DomainError, SurrogateWarning
from pwsurrogate.core.chart import Chart
from pwsurrogate.embedding.programs.expressions import Expressions
from pwsurrogate.solvers.adapter import Adapter

NAMED = 8  # inputs in one warning
UNRESOLVED = 2e-6  # solvers take a variable with a narrower range for a fixed one


class Confinement:
    """`low` and `high`, of shape (points, inputs). Raises where an input cannot be inside."""

    def __init__(
        self, adapter: Adapter, variables: Sequence[Any], x: Expressions, chart: Chart
    ) -> None:
        domain = chart.box
        self._adapter, self._variables, self._x, self._domain = adapter, variables, x, domain
        low, high = x.interval(adapter.bounds(variables))
        self.low, self.high = np.clip([low, high], domain.low, domain.high)
        self._reach = low, high = x.interval(adapter.reach(variables))
        first, last = domain.rounded_outward()
        if (apart := np.argwhere((low > last) | (high < first) | (low > high))).size:
            raise DomainError(
                f"{self._describe(*apart[0])}, so the model would be infeasible; change it, or "
                "compile the surrogate over a domain that covers it"
            )
        _check_conditions(chart, *np.clip([low, high], domain.low, domain.high))
        self.low, self.high = onto_region(chart, self.low, self.high)
        self._beyond = (low < first) | (high > last)
        gain = abs(x.matrix).sum(axis=1).reshape(low.shape)
        width = domain.high - domain.low
        self._unresolved = (high > low) & (width > 0) & (width < UNRESOLVED * gain)

    def warn(self, stacklevel: int) -> None:
        """Name the inputs that reach outside the domain, and those too narrow for a solver."""
        for marked, problem, advice in (
            (
                self._beyond,
                "inputs are confined to the surrogate's domain",
                "Bound them within it, or compile over a larger domain",
            ),
            (
                self._unresolved,
                "a domain is narrower than a solver's tolerance",
                "Give such an input as low + (high - low) * t, with a variable t in [0, 1]",
            ),
        ):
            if count := marked.sum():
                named = "; ".join(self._describe(*where) for where in np.argwhere(marked)[:NAMED])
                more = f"; and {count - NAMED:,} more" if count > NAMED else ""
                message = f"{problem}: {named}{more}. {advice}"
                warnings.warn(message, SurrogateWarning, stacklevel=stacklevel + 1)

    def _describe(self, point: int, j: int) -> str:
        matrix, row = self._x.matrix, point * len(self._domain) + j
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        names = [self._adapter.name(self._variables[column]) for column in matrix.indices[span]]
        low, high = (float(end[point, j]) for end in self._reach)
        if not names:
            subject = f"the constant {low} is given"
        elif matrix.data[span].tolist() == [1] and not self._x.constants[point, j]:
            subject = f"{names[0]} has bounds [{low}, {high}]"
        else:
            subject = f"the expression in {', '.join(names[:NAMED])} spans [{low}, {high}]"
        first, last = self._domain.low[j], self._domain.high[j]
        return f"{subject} where input {self._domain.labels[j]!r} has the domain [{first}, {last}]"


def onto_region(chart: Chart, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The bounds, with each pinned point that misses a region by its rounding moved into it."""
    if not chart.is_box:
        rows, limits = chart.conditions
        pinned = (low == high).all(axis=1) & (low @ rows.T <= limits).all(axis=1)
        low, high = low.copy(), high.copy()
        low[pinned] = high[pinned] = chart.from_unit(chart.to_unit(low[pinned]))
    return low, high


def _check_conditions(chart: Chart, low: Floats, high: Floats) -> None:
    rows, limits = chart.conditions
    least = low @ np.maximum(rows, 0).T + high @ np.minimum(rows, 0).T
    if (broken := np.argwhere(least > limits)).size:
        point, condition = broken[0]
        which = f" of point {point}" * (len(low) > 1)
        raise DomainError(
            f"the bounds of x{which} rule out {chart.describe(condition)}, which holds in the "
            "surrogate's region, so the model would be infeasible; change them, or compile the "
            "surrogate over a region that covers them"
        )
