"""Values, derivatives and leaves of a tree at points in the user's units."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy import empty, ndarray

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.errors import InputError
from pwsurrogate.core.basis import recurrence
from pwsurrogate.core.box import Box
from pwsurrogate.core.chart import Chart
from pwsurrogate.core.horner import centred_coefficients
from pwsurrogate.core.tree import Tree
from pwsurrogate.evaluation.derivatives import in_user_units, tree_derivatives
from pwsurrogate.evaluation.kernels import JIT_DISABLED, LANES, block_kernel, pack, point_kernel
from pwsurrogate.evaluation.outside import (
    MODES,
    accepted_bounds,
    admit,
    check_outside,
    inside_bounds,
    outside_error,
)
from pwsurrogate.evaluation.points import as_numbers, as_points
from pwsurrogate.evaluation.routing import grid_routing, plain_routing
from pwsurrogate.parallel.job import available_cores

MAX_TILES = 2**16
SMALL_BATCH = 16  # below this the general kernel is the quicker one
WARM_UP_POINTS = 20_000  # the specialised kernel is compiled once a surrogate has seen so many
POINTS_PER_THREAD = 100_000
JACOBIAN_VALUES = 2**21  # coefficients that are gathered at once

_FLOAT64 = np.dtype(np.float64)
_FLOATS = (_FLOAT64, np.dtype(np.float32))
_UNSEEN = (None, None, None)


class Evaluator:
    """Which kernel runs, on how many threads, never changes a result."""

    def __init__(self, tree: Tree, domain: Box | Chart) -> None:
        self._chart = Chart.of(domain)
        domain = self._chart.box
        self._tree, self._domain = tree, domain
        self._inputs, self._outputs = len(domain), tree.n_outputs
        self._frames = {outside: _frame(domain, outside) for outside in MODES}
        centres = np.repeat(tree.centres[:, None], tree.n_outputs, axis=1)
        leaves = np.concatenate([centres, centred_coefficients(tree).transpose(0, 2, 1)], axis=2)
        steps = recurrence(tree.dimension, tree.degree)
        self._table = pack(list(self._frames.values()), plain_routing(tree), steps, leaves)
        self._leaves = self._table[-LANES - leaves.size : -LANES].reshape(leaves.shape)
        self._plain = self._chart.is_box and not tree.smooth
        self._general = point_kernel(_FLOAT64, 1)
        self._one_point: dict[tuple[int, ...], tuple[Any, ...]] = {}  # by the shape of x
        self._points_seen = 0

    def values(self, x: Any, outside: str = "raise", threads: int | None = None) -> Floats:
        """(n, inputs) to (n, outputs); one point to (outputs,)."""
        # One point costs little but Python's overhead, so it skips all that it can. Inside the
        # domain all modes agree; a point outside takes the long way, which knows what to say.
        if (type(x) is list or type(x) is tuple) and len(x) <= self._inputs:
            x = as_numbers(x)
        if type(x) is ndarray and outside in MODES and (threads is None or threads == 1):
            dtype, kernel, shape = self._one_point.get(x.shape, _UNSEEN)
            if x.dtype is not dtype:
                dtype, kernel, shape = self._prepare_one_point(x)
            if (
                kernel is not None
                and self._plain
                and not kernel(x, self._table, 0, y := empty(shape))
            ):
                return y
        check_outside(outside)
        points, single = as_points(x, self._domain)
        y = self._batch(points, outside, threads)
        return y[0] if single else y

    def apply(self, x: Any, outside: str = "raise") -> Ints:
        """Each point's leaf; -1 for a point that gets NaN."""
        points, single = as_points(x, self._domain)
        u, accepted = admit(self._chart, points, outside)
        leaf = np.where(accepted, self._tree.apply(u), -1)
        return leaf[0] if single else leaf

    def jacobian(self, x: Any, outside: str = "raise") -> Floats:
        """(n, outputs, inputs) derivatives. They are 0 along a fixed or a clipped input."""
        return self._derivatives(x, outside, 1)

    def hessian(self, x: Any, outside: str = "raise") -> Floats:
        """(n, outputs, inputs, inputs) second derivatives."""
        return self._derivatives(x, outside, 2)

    def _derivatives(self, x: Any, outside: str, order: int) -> Floats:
        points, single = as_points(x, self._domain)
        u, accepted = admit(self._chart, points, outside)
        found = np.empty((len(u), self._outputs) + (self._inputs,) * order)
        size = max(JACOBIAN_VALUES // (self._tree.coefficients[0].size + found[:1].size), 1)
        with np.errstate(over="ignore", invalid="ignore"):
            for first in range(0, len(u), size):
                part = slice(first, first + size)
                jet = tree_derivatives(self._tree, u[part], order)
                found[part] = in_user_units(jet, self._chart, points[part], outside)
        found[~accepted] = np.nan
        return found[0] if single else found

    def _prepare_one_point(self, x: Any) -> tuple[Any, ...]:
        """Where `x` is one point of floats: its dtype, its kernel, and the shape of the result."""
        if x.shape not in ((self._inputs,), (1, self._inputs)) or x.dtype not in _FLOATS:
            return _UNSEEN
        entry = x.dtype, point_kernel(x.dtype, x.ndim), (*x.shape[:-1], self._outputs)
        self._one_point[x.shape] = entry
        return entry

    def _batch(self, points: Floats, outside: str, threads: int | None) -> Floats:
        workers = _workers(threads, len(points))
        if not self._plain:
            u, accepted = admit(self._chart, points, outside)
            with np.errstate(over="ignore", invalid="ignore"):
                return np.where(accepted[:, None], self._tree.evaluate(u), np.nan)
        y = np.empty((len(points), self._outputs))
        self._points_seen += len(points)
        if len(points) < SMALL_BATCH or self._points_seen < WARM_UP_POINTS or JIT_DISABLED:
            rejected = self._run_general(points, outside, y)
        elif outside != "extrapolate":
            rejected = self._run_specialised(points, outside, y, workers)
        elif rejected := self._run_specialised(points, "nan", y, workers):
            beyond = np.flatnonzero(np.isnan(y[:, 0]))  # of the grid
            values = np.empty((len(beyond), self._outputs))
            self._run_general(points[beyond], outside, values)
            y[beyond] = values
        if rejected and outside == "raise":
            raise outside_error(self._domain, points)
        return y

    def _run_general(self, points: Floats, outside: str, y: Floats) -> int:
        return self._general(points.ravel(), self._table, MODES.index(outside), y.ravel())

    def _run_specialised(self, points: Floats, outside: str, y: Floats, workers: int) -> int:
        kernel, routing = self._specialised

        def run(part: Floats, into: Floats) -> int:
            return kernel(part.ravel(), self._frames[outside], *routing, self._leaves, into.ravel())

        if workers == 1:
            return run(points, y)
        with ThreadPoolExecutor(workers) as pool:
            return sum(pool.map(run, np.array_split(points, workers), np.array_split(y, workers)))

    @cached_property
    def _specialised(self) -> tuple[Callable[..., int], tuple[Any, ...]]:
        tree = self._tree
        grid = grid_routing(tree, MAX_TILES)
        tables = grid.planes.ravel(), grid.children.ravel(), grid.starts, grid.side, grid.tile_scale
        return block_kernel(self._inputs, tree.dimension, tree.degree, self._outputs), tables


def _frame(domain: Box, outside: str) -> Floats:
    """The kernels' table of inputs, in the order of their column names."""
    free = domain.free
    unit = np.zeros((2, len(domain)))
    unit[:, free] = domain.to_unit(np.array([domain.low, domain.high]))
    accepted = accepted_bounds(domain, outside)
    clamped = inside_bounds(domain) if outside == "extrapolate" else accepted
    columns = np.arange(len(domain))
    frame = np.column_stack([columns, *accepted, *clamped, domain.centre, domain.radius, *unit])
    return frame[np.r_[free, np.setdiff1d(columns, free)]]


def _workers(threads: int | None, n: int) -> int:
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise InputError(f"threads must be a whole number of at least 1, or None, not {threads!r}")
    if n < 2 * POINTS_PER_THREAD:
        return 1
    return min(int(threads or available_cores()), n // POINTS_PER_THREAD)
