"""Local search over the tree's shape: rebuild small subtrees, and keep those that fit better."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwsurrogate.core.job import Job
from pwsurrogate.fitting.batch import Batch, group
from pwsurrogate.fitting.growth import grow_quickly, split_best
from pwsurrogate.fitting.leaves import fit_leaves, schedule
from pwsurrogate.fitting.pool import Pool
from pwsurrogate.fitting.refine import refine
from pwsurrogate.fitting.rules import Rules
from pwsurrogate.fitting.sketch import Sketch
from pwsurrogate.sampling.probe import OutOfTime

ROUNDS = 14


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
) -> dict[int, Sketch]:
    """Run `solve` on each node's subtree, on the job's workers."""
    layout, groups = sketch.layout(), group(sketch, batch.u, job)
    problems = {}
    for node in sorted(nodes, key=lambda node: -layout.size[node]):  # the long tasks first
        rows = np.sort(groups.rows(layout.leaves_below(node)))
        below = replace(rules, depth=rules.depth - int(layout.depth[node]))
        seed = int(rng.integers(2**62))
        if len(rows):
            problems[node] = Subproblem(sketch.subtree(node), batch.take(rows), below, seed, job)
    return dict(zip(problems, job.spread(solve, problems.values()), strict=True))


def rework(
    sketch: Sketch, batch: Batch, most: int, rules: Rules, rng: np.random.Generator, job: Job
) -> Sketch:
    """Try other shapes for every subtree of at most `most` leaves, with no more leaves."""
    nodes = [node for node in sketch.layout().clusters(most) if node >= 0]
    return sketch.graft(solve_subtrees(_rework, sketch, nodes, batch, rules, rng, job))


def _rework(problem: Subproblem) -> Sketch:
    batch, rules, job = problem.batch, problem.rules, problem.job
    best, rng = problem.sketch, np.random.default_rng(problem.seed)
    with suppress(OutOfTime):
        best, least = refine(best, batch, rules, 3, job)
        for move in (regrow, relocate) if best.n_leaves > 2 else (regrow,):
            shape = move(best, best.n_leaves, batch, rules, rng, job)
            candidate, loss = refine(shape, batch, rules, ROUNDS, job, to_beat=least)
            if loss < least:
                best, least = candidate, loss
    return best


def regrow(
    sketch: Sketch, size: int, batch: Batch, rules: Rules, rng: np.random.Generator, job: Job
) -> Sketch:
    """Grow anew, most often from one of the lower cuts, which thereby becomes the root."""
    cut = slice(0, 0)
    if size > 2 and rng.random() < 0.7:
        cut = slice(first := rng.integers(1, sketch.n_leaves - 1), first + 1)
    degree = int(np.median(sketch.degrees))
    start = Sketch.blank(
        sketch.normals[cut].copy(), sketch.offsets[cut].copy(), sketch.n_outputs, degree
    )
    start.emphasis[:] = np.exp(np.log(sketch.emphasis).mean())
    return grow_quickly(start, Pool(batch, rules.power <= 2), size, rules, rng, job)


def relocate(
    sketch: Sketch, size: int, batch: Batch, rules: Rules, rng: np.random.Generator, job: Job
) -> Sketch:
    """Split the leaves that gain most, then remove ones that carry little of the loss."""
    count = 1 + sketch.n_leaves // 20
    sketch, _ = refine(split_best(sketch, batch, count, rules, rng, job), batch, rules, 6, job)
    fit = fit_leaves(sketch, batch, group(sketch, batch.u, job), schedule(rules.power), job)
    ranking = np.argsort(fit.losses * rng.lognormal(0, 0.5, sketch.n_leaves), kind="stable")
    return sketch.without(ranking[: max(sketch.n_leaves - size, 0)])
