"""Growth until the largest error is within a goal, or as small as the caps allow."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwsurrogate.core.arrays import Floats
from pwsurrogate.core.job import Job
from pwsurrogate.fitting.batch import Batch, Groups, group
from pwsurrogate.fitting.growth import best_cuts, split, splittable, tidy
from pwsurrogate.fitting.leaves import fit_leaves, schedule
from pwsurrogate.fitting.pool import Pool
from pwsurrogate.fitting.refine import refine
from pwsurrogate.fitting.rules import Rules
from pwsurrogate.fitting.sketch import Sketch
from pwsurrogate.fitting.snap import snap

P = dict(rate=0.3, rounds=15, emph=0.5, hunt=0.5, low=0.25, verbose=0)
ROUGH_MINIMAX = 32


@dataclass(frozen=True)
class Survey:
    """A fitted sketch, its samples, and each leaf's largest error."""

    sketch: Sketch
    batch: Batch
    groups: Groups
    errors: Floats


def survey(
    sketch: Sketch, pool: Pool, rules: Rules, goal: float, effort: float, job: Job
) -> Survey:
    """Fit every leaf to its whole closed cell, and estimate the least error that it can have."""
    batch = pool.draw(sketch, job, 1 + 4 / sketch.n_leaves)
    sketch, groups = tidy(sketch, batch, rules, job)
    leaves = np.arange(sketch.n_leaves)
    batch = pool.cover(sketch, batch, groups, leaves, job)
    groups = group(sketch, batch.u, job)
    powers = schedule(min(rules.final_power, ROUGH_MINIMAX))
    errors = fit_leaves(sketch, batch, groups, powers, job).worst
    known = len(pool.peaks)
    found = pool.hunt(sketch, leaves, effort, np.maximum(1.05 * errors, 0.7 * goal), job)
    if len(pool.peaks) > known:
        batch = Batch.join([batch, pool.peaks.take(np.arange(known, len(pool.peaks)))])
        groups = group(sketch, batch.u, job)
        errors = fit_leaves(sketch, batch, groups, powers, job).worst
    # A refit lowers the peaks that were found, and raises others that were not.
    return Survey(sketch, batch, groups, errors + 0.1 * np.clip(found - errors, 0, errors))


class Plateau:
    """Notices that more leaves no longer lower the largest error, as at a jump or in noise."""

    def __init__(self) -> None:
        self._error, self._leaves = np.inf, 0

    def reached(self, sketch: Sketch, errors: Floats) -> bool:
        if errors.max() < 0.9 * self._error:
            self._error, self._leaves = errors.max(), sketch.n_leaves
        return sketch.n_leaves > max(16 * self._leaves, 1000)


def pieces(sketch: Sketch, ratios: Floats) -> Floats:
    """Into how many pieces each leaf must go to divide its error by `ratios`, if all is smooth."""
    return np.minimum(ratios, 1e6) ** (sketch.dimension / (np.minimum(sketch.degrees, 3) + 1))


def projected_size(state: Survey, goal: float) -> float:
    """The parameters after the leaves that miss the goal have been split on their own."""
    sketch, ratios = state.sketch, state.errors / goal
    sizes = sketch.terms * sketch.n_outputs + sketch.dimension + 1
    return float(sizes @ np.where(ratios > 1, 0.8 + 1.3 * pieces(sketch, ratios), 1))


def level(state: Survey, goal: float) -> None:
    """Let leaves with larger errors than most push harder on their cuts."""
    sketch = state.sketch
    typical = max(float(np.median(state.errors)), 1e-300)
    ratios = np.clip(state.errors / typical, 0.7, 1.4)
    sketch.emphasis[:] = sketch.emphasis**0.8 * ratios ** P["emph"]


def grow_to_goal(
    sketch: Sketch,
    pool: Pool,
    goal: float,
    rules: Rules,
    rng: np.random.Generator,
    job: Job,
    quick: bool = False,
) -> Iterator[Survey]:
    """Ever larger sketches. The last is the one that looks cheapest to settle."""
    best, least, effort, stalls = None, np.inf, 0.0, 0
    plateau = Plateau()
    rate, rounds = (0.7, 6) if quick else (P["rate"], P["rounds"])
    while True:
        state = survey(sketch, pool, rules, goal, effort, job)
        sketch, errors = state.sketch, state.errors
        ratios = errors / max(goal, 1e-300)
        wanted = pieces(sketch, ratios).sum() - sketch.n_leaves
        if not quick and not effort and wanted < sketch.n_leaves:
            effort = P["hunt"]
            continue
        yield state
        if P["verbose"]:
            print(
                f"  n={sketch.n_leaves} par={sketch.n_parameters} proj={projected_size(state, goal):.0f} want={wanted:.1f} q={np.quantile(ratios, [0, 0.1, 0.5, 0.9, 1]).round(2)} batch={len(state.batch)} t={job.elapsed:.1f}"
            )
        near = ratios.max() < 2 and np.mean(ratios > 1) < 0.3
        if near and (size := projected_size(state, goal)) < least:
            best, least = state, size
        failing = np.flatnonzero((ratios > 1) & splittable(sketch, state.groups, errors, rules))
        if (
            not len(failing)
            or rules.room(sketch) <= 0
            or stalls > 2
            or sketch.n_parameters > least * 0.97
            or plateau.reached(sketch, errors)
        ):
            break
        count = max(0.7 * wanted, P["low"] * len(failing), (ratios[failing] > 2).sum())
        count = int(np.ceil(min(count, rate * sketch.n_leaves, rules.room(sketch))))
        leaves = failing[np.argsort(-errors[failing], kind="stable")[:count]]
        sketch = sketch.copy()
        level(Survey(sketch, state.batch, state.groups, errors), goal)
        cuts = best_cuts(
            sketch, state.batch, state.groups, leaves, rules, rng, job, 0.5 if quick else 1
        )
        sketch = split(sketch, leaves, cuts, np.arange(len(leaves)))
        stalls += sketch.n_leaves <= state.sketch.n_leaves
        batch = pool.draw(sketch, job, 1 + (2 if quick else 8) / sketch.n_leaves)
        sketch = snap(refine(sketch, batch, rules, rounds, job)[0], batch, rules, job)
    if best is not None and best is not state:
        yield best
