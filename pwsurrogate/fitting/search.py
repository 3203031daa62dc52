"""The search: growth, joint refinement and local rebuilding, to a size or to a goal.

Each stage is a generator of ever better fitted sketches, so that a time limit or Ctrl-C can end
it anywhere and leave the last of them.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwsurrogate.core.arrays import Floats
from pwsurrogate.core.job import Job
from pwsurrogate.core.tree import Tree
from pwsurrogate.fitting.batch import Batch, group
from pwsurrogate.fitting.degree import degree_for_goal, degree_for_size, highest_degree
from pwsurrogate.fitting.growth import grow, tidy
from pwsurrogate.fitting.leaves import fit_each_output, fit_leaves, schedule
from pwsurrogate.fitting.options import Options
from pwsurrogate.fitting.pool import Pool
from pwsurrogate.fitting.pruning import merge_within, prune
from pwsurrogate.fitting.refine import refine
from pwsurrogate.fitting.rework import relocate, rework
from pwsurrogate.fitting.rules import Rules
from pwsurrogate.fitting.settle import NEW, settle
from pwsurrogate.fitting.sketch import Sketch
from pwsurrogate.fitting.snap import snap
from pwsurrogate.fitting.tolerance import Survey, grow_to_goal
from pwsurrogate.sampling.probe import OutOfTime

SUBTREE_SIZES = (24, 12, 6, 16, 8, 4)  # leaves in the subtrees of each round of rebuilding


class Search:
    """One search over one pool. `best` is always a fitted sketch.

    `goal` is the largest error allowed, in the pool's units; None fills the size instead.
    """

    def __init__(self, pool: Pool, goal: float | None, options: Options) -> None:
        self.pool, self.goal, self.options = pool, goal, options
        self.rules = Rules.of(options)
        self.rng = np.random.default_rng(options.seed)
        self.degrees = range(0)
        self.cut_short = False
        first = Batch.join([pool.samples.take(np.arange(min(len(pool.samples), 4096))), pool.peaks])
        degree = 1 if options.degree is None else options.degree
        self.best = Sketch.leaf(first.u.shape[1], first.y.shape[1], degree)
        fit_leaves(self.best, first, group(self.best, first.u, Job()), schedule(2, True), Job())

    def follow(self, sketches: Iterator[Sketch]) -> None:
        self.cut_short = True
        with suppress(OutOfTime):
            for self.best in sketches:
                pass
            self.cut_short = False

    def stages(self, job: Job) -> Iterator[Sketch]:
        if self.goal is None and self.options.loss != "max":
            return self._to_size(job)
        return self._to_goal(job)

    def settled(self, sketch: Sketch, job: Job) -> Iterator[Sketch]:
        for fitted in settle(
            sketch, self.pool, self.goal or 0.0, self.degrees, self.rules, self.rng, job
        ):
            job.show(f"hunting for the worst points of {fitted.n_leaves:,} leaves")
            yield fitted

    def _leaf(self, degree: int) -> Sketch:
        return Sketch.leaf(self.best.dimension, self.best.n_outputs, degree)

    def _scout(self, goal: float, job: Job) -> Iterator[Survey]:
        """A quick tree, which leaves the pool with points where the degrees' trials need them."""
        start = self._leaf(min(2, highest_degree(self.best.dimension, 30)))
        rules = replace(
            self.rules, max_leaves=min(self.rules.max_leaves, 1000 // (start.terms[0] + 6))
        )
        return grow_to_goal(start, self.pool, goal, rules, self.rng, job, quick=True)

    def _degree(self, job: Job) -> int:
        """Choose the degree to grow with, and the `degrees` that a leaf may end with."""
        options, pool = self.options, self.pool
        degree = options.degree
        if degree is None and self.goal is None:
            degree = degree_for_size(pool.frozen().samples, self.rules, options.seed, job)
        if degree is not None:
            self.degrees = range(degree, degree + 1)
            return degree
        assert self.goal is not None
        degree = degree_for_goal(
            pool.frozen(), self.goal, options.prefer, self.rules, options.seed, job
        )
        # The costliest leaf sets the speed of a whole batch.
        top = max(min(degree + 2, highest_degree(self.best.dimension)), degree)
        self.degrees = range(degree + 1) if options.prefer == "speed" else range(top + 1)
        return degree

    def _to_goal(self, job: Job) -> Iterator[Sketch]:
        pool, rules, goal = self.pool, self.rules, self.goal or 0.0
        least = np.inf
        if goal and self.options.degree is None:
            for state in self._scout(goal, job):
                least = state.errors.max()
                yield state.sketch
        start = self._leaf(self._degree(job))
        first = None
        for state in grow_to_goal(start, pool, goal, rules, self.rng, job):
            sketch, ratio = state.sketch, state.errors.max() / max(goal, 1e-300)
            first = first or max(ratio, 1.01)
            done = (
                1 - np.log(max(ratio, 1)) / np.log(first)
                if goal
                else sketch.n_leaves / rules.max_leaves
            )
            job.show(f"growing: {sketch.n_leaves:,} leaves of degree {sketch.degree}", max(done, 0))
            if state.errors.max() < least:  # the scout's tree stands until this one passes it
                yield sketch
        if goal:
            sketch = merge_within(sketch, state.batch, 0.9 * goal, self.degrees, rules, job)
        sketch = sketch.copy()
        sketch.labels[:] = NEW
        yield from self.settled(sketch, job)

    def _to_size(self, job: Job) -> Iterator[Sketch]:
        pool, rules, rng = self.pool, self.rules, self.rng
        sketch = self._leaf(self._degree(job))
        price = float(self.options.leaf_penalty)
        least, patience = np.inf, rules.max_leaves
        for sketch in grow(sketch, pool, rules.max_leaves, rules, rng, job):  # noqa: B020
            job.show(
                f"growing: {sketch.n_leaves:,} leaves", 0.5 * sketch.n_leaves / rules.max_leaves
            )
            yield sketch
            if price:
                batch = pool.draw(sketch, job, 4)
                cost = refine(sketch, batch, rules, 0, job)[1] + price * sketch.n_leaves
                if cost < least:
                    least, patience = cost, 2 * sketch.n_leaves + 6
                elif sketch.n_leaves > patience:
                    break
        if price:
            sketch = prune(sketch, pool.draw(sketch, job, 16), price, rules, job)
            rules = replace(rules, max_leaves=sketch.n_leaves)
        for done, most in enumerate(SUBTREE_SIZES):
            job.show("rebuilding subtrees", 0.5 + 0.5 * done / len(SUBTREE_SIZES))
            batch = pool.draw(sketch, job, 1.5 + 16 / sketch.n_leaves)
            sketch, loss = refine(
                rework(sketch, batch, most, rules, rng, job), batch, rules, 8, job
            )
            moved = relocate(sketch, rules.max_leaves, batch, rules, rng, job)
            moved, moved_loss = refine(moved, batch, rules, 15, job, to_beat=loss)
            sketch = moved if moved_loss < loss else sketch
            yield sketch
        batch = pool.draw(sketch, job, 4 + 64 / sketch.n_leaves)
        sketch = snap(refine(sketch, batch, rules, 25, job)[0], batch, rules, job)
        batch = pool.draw_all(sketch, job)
        sketch = (
            prune(sketch, batch, price + 1e-13**rules.power, rules, job)
            if price or loss < 1e-9**rules.power
            else sketch
        )
        sketch, groups = tidy(sketch, batch, rules, job)
        fit_each_output(sketch, batch, groups, rules.final_power, job)
        yield sketch


def search_samples(
    u: Floats, y: Floats, scale: Floats, options: Options, job: Job, goal: float | None = None
) -> Tree:
    """The search on these samples alone. Errors count as residual / scale, and so does `goal`."""
    shift = y.min(axis=0) / 2 + y.max(axis=0) / 2
    unit = float((np.ptp(y, axis=0) / scale).max()) or 1.0
    order = np.random.default_rng(options.seed).permutation(len(u))
    samples = Batch.of(u, (y - shift) / (scale * unit)).take(order)
    if options.leaf_penalty:
        # The search sums over outputs, where the user's loss is their mean.
        factor = {"mse": y.shape[1] / unit**2, "mae": y.shape[1] ** 0.5 / unit, "max": 1 / unit}
        options = replace(options, leaf_penalty=float(options.leaf_penalty) * factor[options.loss])
    pool = Pool(samples, weighted=goal is None and options.loss != "max")
    search = Search(pool, None if goal is None else goal / unit, options)
    search.follow(search.stages(job))
    return search.best.tree(scale * unit, shift)
