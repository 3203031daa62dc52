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
from pwsurrogate.fitting.degree import degree_for_size, highest_degree, price, try_degrees
from pwsurrogate.fitting.growth import EXACT, grow, tidy
from pwsurrogate.fitting.leaves import fit_each_output, fit_leaves, schedule
from pwsurrogate.fitting.options import Options
from pwsurrogate.fitting.pool import Pool
from pwsurrogate.fitting.pruning import merge_within, prune
from pwsurrogate.fitting.refine import refine
from pwsurrogate.fitting.rework import rework
from pwsurrogate.fitting.rules import Rules
from pwsurrogate.fitting.settle import NEW, settle
from pwsurrogate.fitting.sketch import Sketch
from pwsurrogate.fitting.subtrees import polish
from pwsurrogate.fitting.tolerance import Survey, grow_to_goal
from pwsurrogate.fitting.trials import run_trials, trial_size
from pwsurrogate.sampling.probe import OutOfTime

STARTS = 4  # careful trials towards a goal; half as many towards a size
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

    def _to_goal(self, job: Job) -> Iterator[Sketch]:
        pool, rules, goal = self.pool, self.rules, self.goal or 0.0
        least = np.inf  # an earlier tree stands until a later one passes it
        if goal:
            for state in self._scout(goal, job):
                least = state.errors.max()
                yield state.sketch
        start = self._opening(goal, job) if goal else self._leaf(self._degree_for_size(job))
        for state in grow_to_goal(start, pool, goal, rules, self.rng, job):
            sketch, error = state.sketch, state.errors.max()
            done = np.mean(state.errors <= goal) if goal else sketch.n_leaves / rules.max_leaves
            job.show(f"growing: {sketch.n_leaves:,} leaves of degree {sketch.degree}", float(done))
            if error < least:
                least = error
                yield sketch
        if goal:
            sketch = merge_within(sketch, state.batch, 0.9 * goal, self.degrees, rules, job)
        yield from self.settled(replace(sketch, labels=np.full(sketch.n_leaves, NEW)), job)

    def _scout(self, goal: float, job: Job) -> Iterator[Survey]:
        """A quick tree, which leaves the pool with points where the trials will need them."""
        degree = self.options.degree
        start = self._leaf(
            min(2 if degree is None else degree, highest_degree(self.best.dimension, 30))
        )
        rules = replace(self.rules, max_leaves=min(self.rules.max_leaves, trial_size(start) // 2))
        return grow_to_goal(start, self.pool, goal, rules, self.rng, job, quick=True)

    def _opening(self, goal: float, job: Job) -> Sketch:
        """The best of several small trees. Sets the `degrees` that a leaf may end with."""
        prefer, rules, known = self.options.prefer, self.rules, self.pool.frozen()
        if self.options.degree is None:
            ranked = try_degrees(
                known, goal, prefer, rules, self.rng, job.within(job.remaining / 4)
            )
        else:
            start = self._leaf(self.options.degree)
            ranked = run_trials(
                [start], known, goal, rules, self.rng, job.within(job.remaining / 4), True
            )
        if 1 < ranked[0].leaves < 3 * trial_size(ranked[0].sketch):
            job.show("trying several first cuts")
            close = [
                o
                for o in ranked[:2]
                if price(o, prefer, rules)[1] < 1.15 * price(ranked[0], prefer, rules)[1]
            ]
            degrees = sorted((close * STARTS)[k].sketch.degree for k in range(STARTS))
            starts = map(self._leaf, reversed(degrees))
            ranked += run_trials(
                starts, known, goal, rules, self.rng, job.within(job.remaining / 3)
            )
        winner = min(ranked, key=lambda outcome: price(outcome, prefer, rules))
        degree = winner.sketch.degree
        self.degrees = range(degree, degree + 1)
        if self.options.degree is None:
            # A batch is evaluated at its tree's highest degree.
            top = (
                degree
                if prefer == "speed"
                else min(degree + 2, highest_degree(self.best.dimension))
            )
            self.degrees = range(max(top, degree) + 1)
        # A large tree is better grown with care from its root than on a quick trial.
        return (
            winner.sketch if winner.leaves < 3 * trial_size(winner.sketch) else self._leaf(degree)
        )

    def _degree_for_size(self, job: Job) -> int:
        degree = self.options.degree
        if degree is None:
            samples = self.pool.frozen().samples
            degree = degree_for_size(
                samples, self.rules, self.options.seed, job.within(job.remaining / 4)
            )
        self.degrees = range(degree, degree + 1)
        return degree

    def _to_size(self, job: Job) -> Iterator[Sketch]:
        pool, rules, rng = self.pool, self.rules, self.rng
        sketch = self._leaf(self._degree_for_size(job))
        penalty = float(self.options.leaf_penalty)
        if not penalty:
            job.show("trying several first cuts")
            starts = [sketch] * (STARTS // 2)
            trials = run_trials(
                starts, pool.frozen(), None, rules, rng, job.within(job.remaining / 3)
            )
            if (winner := min(trials, key=lambda outcome: outcome.error)).error < np.inf:
                yield (sketch := winner.sketch)
        least, patience = np.inf, rules.max_leaves
        for sketch in grow(sketch, pool, rules, rng, job):  # noqa: B020
            job.show(
                f"growing: {sketch.n_leaves:,} leaves", 0.5 * sketch.n_leaves / rules.max_leaves
            )
            yield sketch
            if penalty:
                cost = refine(sketch, pool.draw(sketch, job, 4), rules, 0, job)[1]
                if (cost := cost + penalty * sketch.n_leaves) < least:
                    least, patience = cost, 2 * sketch.n_leaves + 6
                elif sketch.n_leaves > patience:
                    break
        if penalty:
            sketch = prune(sketch, pool.draw(sketch, job, 16), penalty, rules, job)
            rules = replace(rules, max_leaves=sketch.n_leaves)
        for done, most in enumerate(SUBTREE_SIZES):
            job.show("rebuilding subtrees", 0.5 + 0.5 * done / len(SUBTREE_SIZES))
            batch = pool.draw(sketch, job, 1.5 + 16 / sketch.n_leaves)
            yield (sketch := rework(sketch, batch, most, rules, rng, job))
        batch = pool.draw(sketch, job, 4 + 64 / sketch.n_leaves)
        yield (sketch := polish(sketch, batch, rules, rng, job, rounds=25))
        batch = pool.draw_all(sketch, job)
        sketch, groups = tidy(sketch, batch, rules, job)
        errors = fit_each_output(sketch, batch, groups, rules.final_power, job)
        if penalty or (errors < EXACT).any():  # an exact fit keeps no cut that it does not need
            sketch = prune(sketch, batch, penalty + EXACT**rules.power, rules, job)
            fit_each_output(sketch, batch, group(sketch, batch.u, job), rules.final_power, job)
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
