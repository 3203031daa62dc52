"""The last stage of a fit to a goal. The cuts stay; each leaf is made to hold on its own.

A leaf is fitted to its least maximum, hunted, and refitted with what the hunt found, until a
light hunt and then a thorough one find nothing. One that cannot hold gets a higher degree or a cut.
"""

from collections.abc import Iterator

import numpy as np

from pwsurrogate.core.arrays import Floats, Ints
from pwsurrogate.core.job import Job
from pwsurrogate.fitting.batch import Batch, Groups, group
from pwsurrogate.fitting.growth import best_cuts, split, splittable
from pwsurrogate.fitting.leaves import fit_each_output
from pwsurrogate.fitting.model_pool import THOROUGH
from pwsurrogate.fitting.pool import Pool
from pwsurrogate.fitting.rules import Rules
from pwsurrogate.fitting.sketch import Sketch, terms_by_degree
from pwsurrogate.fitting.subtrees import Subproblem, polish_subtree, solve_subtrees
from pwsurrogate.fitting.tolerance import Plateau

# A leaf's label is its stage. One that misses the goal and cannot change is STUCK, and counts up
# from there while a few more hunts lower its error.
NEW, REFIT, HUNTED, DONE, STUCK = -1, 0, 1, 2, 3
STUCK_HUNTS = 4
SLACK = 1.02  # a hunt may find this much more than the goal
DENSITY = 1.5


def settle(
    sketch: Sketch,
    pool: Pool,
    goal: float,
    degrees: range,
    plateau: Plateau,
    rules: Rules,
    rng: np.random.Generator,
    job: Job,
) -> Iterator[Sketch]:
    """Work on the leaves that are not DONE, with degrees from `degrees`. Yields fitted sketches."""
    sketch = sketch.copy()
    errors, tries, flat = np.zeros(sketch.n_leaves), np.zeros(sketch.n_leaves), False
    while (sketch.labels != DONE).any():
        stage = sketch.labels
        # A leaf that keeps failing by a hair must show more room, or give way to something larger.
        aims = goal * np.clip(1.04 - 0.01 * tries, 0.8, 1)
        leaves = np.flatnonzero((stage != HUNTED) & (stage != DONE))
        if not len(leaves):
            leaves = np.flatnonzero(stage == HUNTED)
            effort = THOROUGH * max(1, min(64 / sketch.n_leaves, 8))
            found = pool.hunt(sketch, leaves, effort, errors, job)
            stage[leaves] = np.where(found > SLACK * goal, REFIT, DONE)
            continue
        batch = pool.draw(sketch, job, DENSITY + 8 / sketch.n_leaves)
        if len(new := np.flatnonzero(stage == NEW)):
            batch = pool.cover(sketch, batch, group(sketch, batch.u, job), new, job)
        groups = group(sketch, batch.u, job)
        errors[leaves] = fit_each_output(sketch, batch, groups, rules.final_power, job, leaves)[
            leaves
        ]
        _lower_degrees(sketch, batch, groups, new, errors, 0.95 * aims, degrees, rules, job)
        _raise_degrees(sketch, batch, groups, leaves, errors, aims, degrees, rules, job)
        yield sketch.copy()
        flat = flat or plateau.reached(sketch, errors)
        failing = leaves[(errors[leaves] > aims[leaves]) & (stage[leaves] < STUCK)]
        stage[failing] = STUCK
        failing = failing[splittable(sketch, groups, errors, rules)[failing]]
        failing = failing[np.argsort(-errors[failing], kind="stable")]
        failing = failing[: 0 if flat else max(rules.room(sketch), 0)]
        leaves = np.setdiff1d(leaves, failing)
        if len(leaves):
            found = pool.hunt(sketch, leaves, max(1, min(16 / sketch.n_leaves, 1.9)), errors, job)
            holds = found <= SLACK * np.where(stage[leaves] >= STUCK, errors[leaves], goal)
            stuck = np.where(
                holds | (stage[leaves] >= STUCK + STUCK_HUNTS), DONE, stage[leaves] + 1
            )
            stage[leaves] = np.where(stage[leaves] >= STUCK, stuck, np.where(holds, HUNTED, REFIT))
            tries[leaves] += ~holds
        if len(failing):
            sketch, old = _split_failing(sketch, batch, groups, failing, rules, rng, job)
            errors, tries = (np.where(old >= 0, values[old], 0) for values in (errors, tries))


def _try_degree(
    sketch: Sketch, batch: Batch, groups: Groups, leaves: Ints, degree: Ints, rules: Rules, job: Job
) -> tuple[Sketch, Floats]:
    trial = sketch.copy()
    trial.set_degrees(leaves, degree)
    return trial, fit_each_output(trial, batch, groups, rules.final_power, job, leaves)[leaves]


def _adopt(sketch: Sketch, trial: Sketch, leaves: Ints) -> None:
    sketch.set_degrees(leaves, trial.degrees[leaves])
    sketch.coefficients[leaves] = trial.coefficients[leaves, :, : sketch.coefficients.shape[2]]


def _lower_degrees(
    sketch: Sketch,
    batch: Batch,
    groups: Groups,
    leaves: Ints,
    errors: Floats,
    aims: Floats,
    degrees: range,
    rules: Rules,
    job: Job,
) -> None:
    """Give each of these leaves the lowest degree that meets its aim."""
    leaves = leaves[errors[leaves] <= aims[leaves]]
    while len(leaves := leaves[sketch.degrees[leaves] > degrees[0]]):
        trial, worst = _try_degree(
            sketch, batch, groups, leaves, sketch.degrees[leaves] - 1, rules, job
        )
        holds = worst <= aims[leaves]
        leaves = leaves[holds]
        errors[leaves] = worst[holds]
        _adopt(sketch, trial, leaves)


def _raise_degrees(
    sketch: Sketch,
    batch: Batch,
    groups: Groups,
    leaves: Ints,
    errors: Floats,
    aims: Floats,
    degrees: range,
    rules: Rules,
    job: Job,
) -> None:
    """Raise the degree of a leaf that misses its aim, if that meets it for less than a cut."""
    for step in (1, 2):
        degree = sketch.degrees + step
        wanted = terms_by_degree(sketch.dimension)[degree]
        cheap = wanted <= 2 * sketch.terms + (sketch.dimension + 1) / sketch.n_outputs + 1
        allowed = (degree <= degrees[-1]) & (groups.counts >= 3 * wanted)
        # The step to the next degree is always tried, since one cut rarely does as much.
        worth = allowed & (cheap | (step == 1)) & (errors > aims)
        if len(tried := leaves[worth[leaves]]):
            trial, worst = _try_degree(sketch, batch, groups, tried, degree[tried], rules, job)
            holds = worst <= 0.95 * aims[tried]
            errors[tried[holds]] = worst[holds]
            _adopt(sketch, trial, tried[holds])


def _split_failing(
    sketch: Sketch,
    batch: Batch,
    groups: Groups,
    leaves: Ints,
    rules: Rules,
    rng: np.random.Generator,
    job: Job,
) -> tuple[Sketch, Ints]:
    """The sketch with these leaves split, and each leaf's former index, or -1 if it is new."""
    stages, sketch.labels = sketch.labels, np.arange(sketch.n_leaves)
    cuts = best_cuts(sketch, batch, groups, leaves, rules, rng, job, effort=1.5)
    sketch = split(sketch, leaves, cuts, np.arange(len(leaves)))
    pairs = sketch.layout().parent[~np.flatnonzero(sketch.labels < 0)[::2]].tolist()
    sketch = solve_subtrees(_place_cut, sketch, pairs, batch, rules, rng, job)
    old = sketch.labels
    sketch.labels = np.where(old >= 0, stages[old], NEW)
    return sketch, old


def _place_cut(problem: Subproblem) -> Sketch:
    moved = polish_subtree(problem)
    counts = group(moved, problem.batch.u, problem.job).counts
    return moved if counts.min() >= problem.rules.min_leaf else problem.sketch
