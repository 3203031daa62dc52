"""The search: growth, joint refinement and local rebuilding, to a size or to an aim.

Each stage is a generator of ever better fitted sketches, so that a time limit or Ctrl-C can end
it anywhere and leave the last of them.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.core.tree import Tree
from pwsurrogate.options import Options
from pwsurrogate.parallel.job import Job
from pwsurrogate.sampling.oracle import OutOfTime
from pwsurrogate.search.moves.pruning import merge_within
from pwsurrogate.search.samples.pool import Pool
from pwsurrogate.search.state.batch import Batch, group
from pwsurrogate.search.state.leaf_fits import fit_leaves, schedule
from pwsurrogate.search.state.rules import Rules
from pwsurrogate.search.state.sketch import Sketch
from pwsurrogate.search.strategy.degree import degree_for_size
from pwsurrogate.search.strategy.finishing import NEW, Finishing
from pwsurrogate.search.strategy.first_tree import choose_first_tree, degrees_allowed, rough_tree
from pwsurrogate.search.strategy.to_size import fill_size
from pwsurrogate.search.strategy.to_tolerance import Plateau, grow_to_aim


class Search:
    """One search over one pool. `best` is always a fitted sketch.

    `aim` is the largest error allowed, in the pool's units; None fills the size instead.
    """

    def __init__(self, pool: Pool, aim: float | None, options: Options) -> None:
        self.pool, self.aim, self.options = pool, aim, options
        self.rules = Rules.of(options)
        self.rng = np.random.default_rng(options.seed)
        self.cut_short = False
        self.best = pool.leaf(1 if options.degree is None else options.degree)
        self._degrees = range(self.best.degree, self.best.degree + 1)
        first = Batch.join([pool.samples.take(np.arange(min(len(pool.samples), 4096))), pool.peaks])
        fit_leaves(self.best, first, group(self.best, first.u, Job()), schedule(2, True), Job())

    def follow(self, sketches: Iterator[Sketch]) -> None:
        """Keep the last of the sketches that there is time for."""
        self.cut_short = True
        with suppress(OutOfTime):
            for sketch in sketches:
                self.best = sketch
            self.cut_short = False

    def stages(self, job: Job) -> Iterator[Sketch]:
        pool, options, rules, rng = self.pool, self.options, self.rules, self.rng
        if self.aim is not None:
            for state in rough_tree(pool, self.aim, options, rng, job):
                yield state.sketch
            start = choose_first_tree(pool, self.aim, options, rng, job)
            self._degrees = degrees_allowed(start, options)
            yield from self._lower_maximum(start, state.errors.max(), job)
            return
        if (degree := options.degree) is None:
            stage = job.within(job.remaining / 4)
            degree = degree_for_size(pool.frozen().samples, rules, options.seed, stage)
        self._degrees = range(degree, degree + 1)
        if options.loss == "max":
            yield from self._lower_maximum(pool.leaf(degree), np.inf, job)
        else:
            yield from fill_size(
                pool.leaf(degree), pool, float(options.leaf_penalty), rules, rng, job
            )

    def _lower_maximum(self, start: Sketch, to_beat: float, job: Job) -> Iterator[Sketch]:
        """Grow and finish. Until an error is below `to_beat`, the earlier best tree stands."""
        pool, rules, aim, plateau = self.pool, self.rules, self.aim or 0.0, Plateau()
        penalty = float(self.options.leaf_penalty)
        for state in grow_to_aim(start, pool, aim, rules, self.rng, job, plateau=plateau):
            sketch = state.sketch
            done = np.mean(state.errors <= aim) if aim else sketch.n_leaves / rules.max_leaves
            job.show(f"growing: {sketch.n_leaves:,} leaves of degree {sketch.degree}", float(done))
            if (cost := state.errors.max() + penalty * sketch.n_leaves) < to_beat:
                to_beat = cost
                yield sketch
            elif penalty * sketch.n_leaves > to_beat:
                break
        if penalty:
            sketch, self.rules = self.best, replace(rules, max_leaves=self.best.n_leaves)
        if aim:
            sketch = merge_within(sketch, state.batch, 0.9 * aim, self._degrees, rules, job)
        yield from self.finished(
            replace(sketch, labels=np.full(sketch.n_leaves, NEW)), plateau, job
        )

    def finished(self, sketch: Sketch, plateau: Plateau, job: Job) -> Iterator[Sketch]:
        limits = self.aim or 0.0, self._degrees, self.rules
        for fitted in Finishing(sketch, self.pool, *limits, self.rng, job).run(plateau):
            job.show(f"hunting for the worst points of {fitted.n_leaves:,} leaves")
            yield fitted


def search_samples(
    u: Floats, y: Floats, scale: Floats, options: Options, job: Job, aim: float | None = None
) -> Tree:
    """The search on these samples alone. Errors count as residual / scale, and so does `aim`."""
    shift = y.min(axis=0) / 2 + y.max(axis=0) / 2
    unit = float((np.ptp(y, axis=0) / scale).max()) or 1.0
    order = np.random.default_rng(options.seed).permutation(len(u))
    samples = Batch.of(u, (y - shift) / (scale * unit)).take(order)
    if options.leaf_penalty:
        # The search sums over outputs, where the user's loss is their mean.
        factor = {"mse": y.shape[1] / unit**2, "mae": y.shape[1] ** 0.5 / unit, "max": 1 / unit}
        options = replace(options, leaf_penalty=float(options.leaf_penalty) * factor[options.loss])
    pool = Pool(samples, weighted=aim is None and options.loss != "max")
    search = Search(pool, None if aim is None else aim / unit, options)
    search.follow(search.stages(job))
    return search.best.tree(scale * unit, shift)
