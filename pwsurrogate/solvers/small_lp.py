"""Thousands of tiny linear programs at once, by the dual simplex method on stacked arrays.

Each is: minimise cost @ t over -1 <= t <= 1 with rows @ t <= limits. A bound is never taken from
the method's own arithmetic: it is recomputed from the multipliers, and any multipliers give a
valid one. Plain NumPy, so that a first call waits for no compiler.
"""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats

EPS = float(np.finfo(float).eps)
FEASIBLE = 1e-13  # the violation that is let pass, of a row scaled to size 1
SMALLEST_PIVOT = 1e-11
TIE_BREAK = 1e-14  # perturbs the cost, so that degenerate pivots do not cycle
CHUNK_VALUES = 2**20


@dataclass(frozen=True)
class Vertices:
    """The outcome of n programs."""

    point: Floats  # (n, dimension)
    multipliers: Floats  # (n, rows), not negative
    feasible: Bools  # (n,) the point is feasible, and so optimal
    empty: Bools  # (n,) proven to have no feasible point


def solve_stacked(cost: Floats, rows: Floats, limits: Floats) -> Vertices:
    """Solve for cost (n, dimension), rows (n, rows, dimension) and limits (n, rows)."""
    n, count, dimension = rows.shape
    found = Vertices(
        np.empty((n, dimension)), np.zeros((n, count)), np.zeros(n, bool), np.zeros(n, bool)
    )
    size = max(CHUNK_VALUES // ((count + dimension + 1) * (dimension + 1)), 1)
    for first in range(0, n, size):
        part = slice(first, first + size)
        into = Vertices(*(array[part] for array in vars(found).values()))
        _dual_simplex(cost[part], rows[part], limits[part], into)
    return found


def relax(cost: Floats, rows: Floats, limits: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
    """(slope, level) with `cost @ t >= slope @ t + level` at every feasible t.

    The level allows for the rounding here and in a sum over the slope's entries.
    """
    slope = cost + np.einsum("nr,nrd->nd", multipliers, rows)
    sizes = np.abs(rows).sum(axis=2) + np.abs(limits)
    magnitude = np.abs(cost).sum(axis=1) + (multipliers * sizes).sum(axis=1)
    rounding = (sum(rows.shape[1:]) + 4) * EPS * magnitude
    return slope, -(multipliers * limits).sum(axis=1) - rounding


def lower_bounds(cost: Floats, rows: Floats, limits: Floats) -> Floats:
    """(n,) proven lower bounds of the optima, tight to rounding; infinite where there is none."""
    found = solve_stacked(cost, rows, limits)
    slope, level = relax(cost, rows, limits, found.multipliers)
    return np.where(found.empty, np.inf, level - np.abs(slope).sum(axis=1))


def _dual_simplex(cost: Floats, rows: Floats, limits: Floats, into: Vertices) -> None:
    """From the box's best corner, bring the most violated constraint into the basis.

    Constraints are numbered: the rows, then t <= 1, then -t <= 1. A basis is `dimension` of them.
    """
    n, count, dimension = rows.shape
    sizes = np.maximum(np.maximum(np.abs(rows).sum(axis=2), np.abs(limits)), 1e-280)
    scaled_rows, scaled_limits = rows / sizes[:, :, None], limits / sizes
    faces = np.vstack([np.zeros((count, dimension)), np.eye(dimension), -np.eye(dimension)])
    cost_size = np.maximum(np.abs(cost).max(axis=1, initial=0.0), 1e-280)

    live = np.arange(n)
    point = np.where(cost > 0, -1.0, 1.0)
    basis = count + np.arange(dimension) + dimension * (cost > 0)
    inverse = point[:, :, None] * np.eye(dimension)
    duals = np.abs(cost) / cost_size[:, None] + TIE_BREAK * np.sqrt(np.arange(dimension) + 2.0)

    def by_row(weights: Floats, basic: np.ndarray, which: np.ndarray) -> Floats:
        spread = np.zeros((len(which), len(faces)))
        np.put_along_axis(spread, basic, weights, axis=1)
        return spread[:, :count] / sizes[which]

    for _ in range(10 * (count + dimension) + 1):
        into.point[live] = np.clip(point, -1, 1)
        into.multipliers[live] = by_row(duals * cost_size[live, None], basis, live)
        heights = np.einsum("nrd,nd->nr", scaled_rows[live], point) - scaled_limits[live]
        excess = np.hstack([heights, point - 1, -point - 1])
        violation = excess.max(axis=1, initial=0.0)
        into.feasible[live] = violation <= FEASIBLE
        if (violation <= FEASIBLE).all():
            return
        entering = excess.argmax(axis=1)
        normal, is_row = faces[entering], entering < count
        normal[is_row] = scaled_rows[live[is_row], entering[is_row]]
        weights = np.einsum("nd,nde->ne", normal, inverse)
        can_leave = weights > SMALLEST_PIVOT

        # Where nothing can leave, the entering constraint and the basis contradict each other.
        if (stuck := (violation > FEASIBLE) & ~can_leave.any(axis=1)).any():
            which = live[stuck]
            ray = np.column_stack([np.maximum(-weights[stuck], 0), np.ones(len(which))])
            ray = by_row(ray, np.column_stack([basis[stuck], entering[stuck]]), which)
            ray /= np.maximum(ray.max(axis=1, keepdims=True), 1e-280)
            slope, level = relax(0 * cost[which], rows[which], limits[which], ray)
            into.empty[which] = level > np.abs(slope).sum(axis=1)

        going = (violation > FEASIBLE) & ~stuck
        if not going.any():
            return
        state = (live, point, basis, inverse, duals, entering, weights, can_leave, violation)
        live, point, basis, inverse, duals, entering, weights, can_leave, violation = (
            array[going] for array in state
        )
        each = np.arange(len(live))
        ratios = np.divide(duals, weights, out=np.full_like(duals, np.inf), where=can_leave)
        leaving = ratios.argmin(axis=1)
        step = ratios[each, leaving]
        duals = np.maximum(duals - step[:, None] * weights, 0)
        duals[each, leaving], basis[each, leaving] = step, entering
        edge = inverse[each, :, leaving] / weights[each, leaving, None]
        inverse -= edge[:, :, None] * weights[:, None, :]
        inverse[each, :, leaving] = edge
        point = point - violation[:, None] * edge
