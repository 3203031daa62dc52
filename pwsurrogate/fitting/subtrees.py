"""Work on subtrees, each with its own samples, as independent tasks for the job's workers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwsurrogate.core.job import Job
from pwsurrogate.fitting.batch import Batch, group
from pwsurrogate.fitting.refine import refine
from pwsurrogate.fitting.rules import Rules
from pwsurrogate.fitting.sketch import Sketch
from pwsurrogate.fitting.snap import snap
from pwsurrogate.sampling.probe import OutOfTime

ROUNDS = 15  # of refinement
WHOLE = 96  # leaves up to which a tree is refined in one piece


@dataclass(frozen=True)
class Subproblem:
    """A subtree with its samples: all that a worker on another machine needs."""

    sketch: Sketch
    batch: Batch
    rules: Rules
    seed: int
    job: Job


def solve_subtrees(
    solve: Callable[[Subproblem], Sketch],
    sketch: Sketch,
    nodes: list[int],
    batch: Batch,
    rules: Rules,
    rng: np.random.Generator,
    job: Job,
) -> Sketch:
    """The sketch with each node's subtree, none below another, replaced by what `solve` gives."""
    layout, groups = sketch.layout(), group(sketch, batch.u, job)
    problems = {}
    for node in sorted(nodes, key=lambda node: -layout.size[node]):  # the long tasks first
        rows = np.sort(groups.rows(layout.leaves_below(node)))
        below = replace(rules, depth=rules.depth - int(layout.depth[node]))
        seed = int(rng.integers(2**62))
        if node >= 0 and len(rows):
            problems[node] = Subproblem(sketch.subtree(node), batch.take(rows), below, seed, job)
    solved = dict(zip(problems, job.spread(solve, problems.values()), strict=True))
    if job.expired:
        raise OutOfTime
    return sketch.graft(solved)


def polish(
    sketch: Sketch,
    batch: Batch,
    rules: Rules,
    rng: np.random.Generator,
    job: Job,
    rounds: int = ROUNDS,
) -> Sketch:
    """Refine and snap all cuts.

    The long cuts near the root of a large tree hardly move. There most rounds go to subtrees,
    which run side by side and stay in the cache.
    """
    if sketch.n_leaves <= WHOLE:
        return snap(refine(sketch, batch, rules, rounds, job)[0], batch, rules, job)
    sketch, _ = refine(sketch, batch, rules, 3 * WHOLE * 2 // max(sketch.n_leaves, 2 * WHOLE), job)
    nodes = sketch.layout().clusters(min(sketch.n_leaves // 3, WHOLE))
    return solve_subtrees(polish_subtree, sketch, nodes, batch, rules, rng, job)


def polish_subtree(problem: Subproblem) -> Sketch:
    sketch, batch, rules, job = problem.sketch, problem.batch, problem.rules, problem.job
    with suppress(OutOfTime):
        return snap(refine(sketch, batch, rules, ROUNDS, job)[0], batch, rules, job)
    return sketch
