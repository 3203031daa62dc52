"""The choice of the leaves' degree, by a quick trial of each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwsurrogate.core.basis import n_terms
from pwsurrogate.core.job import Job
from pwsurrogate.core.limits import MAX_DEGREE
from pwsurrogate.fitting.batch import Batch, group
from pwsurrogate.fitting.growth import grow_quickly
from pwsurrogate.fitting.leaves import fit_leaves, schedule
from pwsurrogate.fitting.pool import Pool
from pwsurrogate.fitting.rules import Rules
from pwsurrogate.fitting.sketch import Sketch
from pwsurrogate.fitting.tolerance import grow_to_goal, pieces
from pwsurrogate.sampling.probe import OutOfTime

MOST_TERMS = 500  # of a degree that is chosen, not asked for
MOST_TERMS_TO_CUT = 130  # a search for cuts costs their cube
TRIAL_TERMS = 2500  # coefficients of one output in a trial's whole tree
VERBOSE = 0


def highest_degree(dimension: int, most_terms: float = MOST_TERMS) -> int:
    return max(p for p in range(MAX_DEGREE + 1) if p == 0 or n_terms(dimension, p) <= most_terms)


@dataclass(frozen=True)
class Trial:
    pool: Pool
    degree: int
    goal: float
    rules: Rules
    seed: int
    job: Job


@dataclass(frozen=True)
class Outcome:
    """The leaves that a degree is expected to need, and how far its trial was from the goal."""

    degree: int
    leaves: float
    miss: float


def degree_for_goal(pool: Pool, goal: float, prefer: str, rules: Rules, seed: int, job: Job) -> int:
    """The degree whose tree looks smallest, or quickest, once it meets the goal."""
    dimension, outputs = pool.samples.u.shape[1], pool.samples.y.shape[1]
    price: Callable[[int, int, int, float], float] = _size if prefer == "size" else _time
    top = max(highest_degree(dimension, min(MOST_TERMS, len(pool.samples) / 4)), 1)
    costs: dict[int, tuple[float, float]] = {}
    # Two at a time, whatever the number of workers, so that the choice does not depend on it.
    for first in range(1, top + 1, 2):
        job.show(f"trying degree {first}")
        degrees = range(first, min(first + 2, top + 1))
        trials = [Trial(pool.frozen(), p, goal, rules, seed, job) for p in reversed(degrees)]
        for outcome in job.spread(_run, trials):
            capped = outcome.miss if outcome.leaves > rules.max_leaves else 0.0
            costs[outcome.degree] = (
                capped,
                price(dimension, outputs, outcome.degree, outcome.leaves),
            )
            if VERBOSE:
                print("  ", outcome, costs[outcome.degree], round(job.elapsed, 1))
        best = min(costs, key=lambda p: (costs[p], p))
        one_leaf = 0.0, price(dimension, outputs, degrees[-1] + 1, 1)
        behind = best < degrees[-1] and costs[degrees[-1]][1] > 1.1 * costs[best][1]
        if job.expired or one_leaf >= costs[best] or (behind and not costs[best][0]):
            break
    return best


def _size(dimension: int, outputs: int, degree: int, leaves: float) -> float:
    return leaves * n_terms(dimension, degree) * outputs + (leaves - 1) * (dimension + 1)


def _time(dimension: int, outputs: int, degree: int, leaves: float) -> float:
    """The cost of one point, in polynomial terms, as measured over the kernel and the exports.

    A grid jumps over the top of the tree, which leaves few steps in few dimensions.
    """
    after_jump = 1.6 * dimension * (leaves / 2**14) ** (1 / dimension) * max(1, dimension - 2)
    steps = min(np.log2(leaves), after_jump) if leaves < np.inf else np.inf
    step = (6 if dimension <= 2 else 2) * (dimension + 3)
    return n_terms(dimension, degree) * outputs + step * steps


def _run(trial: Trial) -> Outcome:
    samples = trial.pool.samples
    sketch = Sketch.leaf(samples.u.shape[1], samples.y.shape[1], trial.degree)
    terms = int(sketch.terms[0])
    most = TRIAL_TERMS // (terms + 6) if terms <= MOST_TERMS_TO_CUT else 1
    rules = replace(trial.rules, max_leaves=min(trial.rules.max_leaves, most))
    rng, outcome = np.random.default_rng(trial.seed), Outcome(trial.degree, np.inf, np.inf)
    path = []
    with suppress(OutOfTime):
        for state in grow_to_goal(
            sketch, trial.pool, trial.goal, rules, rng, trial.job, quick=True
        ):
            ratios, leaves = state.errors / trial.goal, state.sketch.n_leaves
            path.append((leaves, float(np.sqrt(np.mean(ratios**2)))))
            if ratios.max() > 1:
                leaves = _extrapolate(
                    path, float(pieces(state.sketch, ratios).sum()), sketch.dimension
                )
                leaves = max(leaves, state.sketch.n_leaves + 0.5 * (ratios > 1).sum())
                leaves = leaves if most > 1 else np.inf
            outcome = Outcome(trial.degree, leaves, float(ratios.max()))
    return outcome


def _extrapolate(path: list[tuple[int, float]], if_smooth: float, dimension: int) -> float:
    """The leaves at which the typical error, falling as it has, will be well within the goal."""
    leaves, error = path[-1]
    earlier = [step for step in path if step[0] <= leaves / 3]
    if not earlier or error <= 0:
        return if_smooth
    slope = np.log(earlier[-1][1] / error) / np.log(leaves / earlier[-1][0])
    return float(leaves * max(error / 0.75, 1) ** (1 / max(slope, 1 / dimension)))


def degree_for_size(samples: Batch, rules: Rules, seed: int, job: Job) -> int:
    """Raise the degree while that gains more, on held-out points, than more leaves would.

    With n times the parameters in more leaves, a smooth function's error falls by
    n^((degree + 1) / dimension).
    """
    dimension, outputs = samples.u.shape[1], samples.y.shape[1]
    rows = np.arange(min(len(samples), 40_000))
    held, kept = (samples.take(part) for part in np.split(rows, [len(rows) // 4]))
    size = min(rules.max_leaves, 16)
    top = highest_degree(dimension, min(MOST_TERMS_TO_CUT, len(kept) / (3 * size)))
    if not len(held):
        return min(1, highest_degree(dimension, len(samples)))

    def error(degree: int) -> float:
        start, rng = Sketch.leaf(dimension, outputs, degree), np.random.default_rng(seed)
        sketch = grow_quickly(start, Pool(kept, True), size, rules, rng, job)
        fit_leaves(sketch, kept, group(sketch, kept.u, job), schedule(2), job)
        return float(np.mean(np.abs(sketch.tree().evaluate(held.u) - held.y))) + 1e-12

    best = 1
    with suppress(OutOfTime):
        least = error(1)
        if error(0) < 0.95 * least:
            return 0
        for degree in range(2, top + 1):
            growth = _size(dimension, outputs, degree, size) / _size(dimension, outputs, best, size)
            if (found := error(degree)) < least * min(
                0.9, growth ** -min((best + 1) / dimension, 1)
            ):
                best, least = degree, found
            elif degree > best + 1:
                break
    return best
