"""The search with a model to ask: it starts from a grid and adds points where they are needed."""

from collections.abc import Iterator

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.core.chart import Chart
from pwsurrogate.core.tree import Tree
from pwsurrogate.options import Options, Tolerance
from pwsurrogate.parallel.job import Job
from pwsurrogate.sampling.cells import CellSampler
from pwsurrogate.sampling.designs import grid_points, in_memory
from pwsurrogate.sampling.oracle import Oracle
from pwsurrogate.sampling.uniform import SobolStream
from pwsurrogate.search.samples.model_pool import ModelPool
from pwsurrogate.search.state.batch import Batch, route
from pwsurrogate.search.state.sketch import Sketch
from pwsurrogate.search.strategy.finishing import DONE, NEW
from pwsurrogate.search.strategy.search import Search
from pwsurrogate.search.strategy.to_tolerance import Plateau

MOST_GRID_POINTS = 1024


class AdaptiveSearch:
    """`aim` is the share of the tolerance that the leaves aim at."""

    def __init__(
        self, oracle: Oracle, tolerance: Tolerance | None, aim: float, options: Options, job: Job
    ) -> None:
        self.oracle, self.tolerance, self.aim, self.options = oracle, tolerance, aim, options
        dimension = oracle.chart.dimension
        per_axis = min(int(MOST_GRID_POINTS ** (1 / dimension)), 9 if dimension < 3 else 3)
        grid = oracle.chart.confine(grid_points(per_axis, dimension))
        count = in_memory(2 ** min(10 + 2 * dimension, 16), dimension, len(oracle.low))
        u = SobolStream(oracle.chart, options.seed).take(count)
        # A slow model still has most of the time left after its first look.
        glance = job.within(job.remaining / 8)
        y = oracle.leading(u, glance, at_least=16)
        self._first = Batch.of(u[: len(y)], y)
        oracle.measure_noise(self._first.u[:256], y[:256], job.within(job.remaining / 16))
        y = oracle.leading(grid, job.within(job.remaining / 8))
        self._start(Batch.of(grid[: len(y)], y))

    def _start(self, peaks: Batch) -> None:
        """Scale the outputs by their range so far, and begin a search in those units."""
        oracle, options = self.oracle, self.options
        self._range = oracle.high - oracle.low
        scale, aim = np.maximum(self._range, oracle.noise), None
        if self.tolerance is not None:
            aim = 1 / max(float((self._range / self._aims()).max()), 1.0)
            scale = self._aims() / aim
        elif options.leaf_penalty:
            scale = np.ones(len(scale))
        stream = SobolStream(oracle.chart, options.seed)
        stream.take(len(self._first))
        weighted = aim is None and options.loss != "max"
        shift, rng = oracle.low / 2 + oracle.high / 2, np.random.default_rng([options.seed, 1])
        scale = np.where(scale > 0, scale, 1.0)
        self.pool = ModelPool(oracle, stream, self._first, shift, scale, weighted, rng)
        if not weighted:
            self.pool.add_peaks(self.pool.scaled(peaks.u, peaks.y))
        self.search = Search(self.pool, aim, options)

    def _tree(self, job: Job) -> Tree:
        best = self.search.best
        if self.search.cut_short or not self.reaches_aim():
            low, high = ([self.oracle.low, self.oracle.high] - self.pool.shift) / self.pool.scale
            best = _without_wild_leaves(best, low, high, self.oracle.chart, self.pool.rng, job)
        return best.tree(self.pool.scale, self.pool.shift)

    def known_points(self) -> tuple[Floats, Floats]:
        """The worst points that the search has met, with the model's values."""
        return self.pool.peaks.u, self.pool.peaks.y * self.pool.scale + self.pool.shift

    def reaches_aim(self) -> bool:
        """Whether the tree holds at all those points, so that a new miss is worth repairing."""
        peaks, best = self.pool.peaks, self.search.best
        errors = np.abs(peaks.y - best.tree().evaluate(peaks.u))
        return bool(errors.max(initial=0) <= 1.1 * (self.search.aim or 0.0))

    reaches_goal = reaches_aim

    def run(self, job: Job) -> Tree:
        """Search, and start over where a feature turns up that dwarfs the first look's range."""
        self.search.follow(self._until_range_grows(self.search.stages(job)))
        if job.expired or not self._range_grew():
            return self._tree(job)
        self._start(Batch.of(*self.known_points()))
        return self.run(job)

    def repair(self, u: Floats, job: Job) -> Tree:
        """Add points at which the tree is wrong, and finish their leaves again."""
        self.pool.add_peaks(self.pool.scaled(u, self.oracle.leading(u, job, at_least=len(u))))
        if self._range_grew():
            self.search.aim = float((self._aims() / self.pool.scale).min())
        sketch = self.search.best.copy()
        sketch.labels[:] = DONE
        sketch.labels[route(sketch, u, job)] = NEW
        self.search.follow(self.search.finished(sketch, Plateau(), job))
        return self._tree(job)

    def _aims(self) -> Floats:
        """(outputs,) the errors to aim at, in output units."""
        assert self.tolerance is not None
        allowed = self.tolerance.allowed(self.oracle.low, self.oracle.high)
        return np.maximum(self.aim * allowed, self.oracle.noise)

    def _range_grew(self) -> bool:
        relative = self.tolerance is not None and self.tolerance.tol is not None
        return relative and bool((self.oracle.high - self.oracle.low > 3 * self._range).any())

    def _until_range_grows(self, sketches: Iterator[Sketch]) -> Iterator[Sketch]:
        for sketch in sketches:
            yield sketch
            if self._range_grew():
                return


def _without_wild_leaves(
    sketch: Sketch, low: Floats, high: Floats, chart: Chart, rng: np.random.Generator, job: Job
) -> Sketch:
    """A copy with a constant for each polynomial that swings far outside the model's range.

    An unfinished fit can leave such ones in thin cells, at corners that no sample has reached.
    """
    tree, leaves = sketch.tree(), np.arange(sketch.n_leaves)
    counts = np.full(len(leaves), np.clip(200_000 // len(leaves), 16, 200))
    u, leaf = CellSampler.of(tree, chart=chart).scatter(leaves, counts, 1.0, rng, job)
    beyond = np.abs(tree.evaluate(u, leaf) - (low + high) / 2) > 1.5 * (high - low)
    rows, output = np.nonzero(beyond & (high > low))
    flattened = sketch.copy()
    at_centre = np.clip(sketch.coefficients[:, :, 0], low, high)
    flattened.coefficients[leaf[rows], output, 1:] = 0
    flattened.coefficients[leaf[rows], output, 0] = at_centre[leaf[rows], output]
    return flattened
