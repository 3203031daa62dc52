"""The errors of a finished tree, from points that its fit never saw."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.printing import counted
from pwsurrogate.core.tree import Tree
from pwsurrogate.parallel.job import Job
from pwsurrogate.sampling.cells import CellSampler
from pwsurrogate.sampling.hunt import Hunt, Points, fresh_count
from pwsurrogate.sampling.oracle import Oracle, OutOfTime
from pwsurrogate.sampling.uniform import uniform_points

CLIMBERS = 48  # for each output, from the worst points of the whole box


@dataclass(frozen=True)
class Measurement:
    """In output units."""

    leaf_errors: Floats  # (leaves, outputs) the largest found
    max_error: Floats
    rmse: Floats
    max_jump: Floats
    low: Floats  # of the outputs
    high: Floats
    evidence: str
    worst_points: Floats  # (points, dimension) local maxima of the error
    worst_errors: Floats  # (points, outputs)
    complete: bool = True  # False where the hunt was cut short


def measure(
    tree: Tree, oracle: Oracle, known: tuple[Floats, Floats], rng: np.random.Generator, job: Job
) -> Measurement:
    """Fresh uniform points, then a hunt in every cell, worst cells first, while there is time.

    The `known` points and values count towards the largest error, since they are true as well.
    """
    before = oracle.n_evaluations
    count = min(fresh_count(tree.dimension, tree.n_outputs), 2**18) if tree.dimension else 1
    thrift = oracle.affordable(count, job)
    u = uniform_points(oracle.chart, max(int(thrift * count), min(count, 256)), rng)
    y = oracle.leading(u, job.within(job.remaining / 3), at_least=16)
    u = np.concatenate([u[: len(y)], known[0]])
    leaf = tree.apply(u)
    seeds, seeded = _seeds(tree, u, leaf)
    hunt = Hunt(tree, oracle, rng, job, seeds)
    seen = hunt.record(u, leaf, np.concatenate([y, known[1]]))
    peaks, complete = [seen.take(np.argmax(np.abs(seen.residual), axis=0))], False
    jumps = largest_jumps(tree, hunt.cells, seeded, rng, job)
    with suppress(OutOfTime):
        if tree.dimension:
            peaks.append(_climb_each_output(hunt, seen))
            scale = np.maximum(hunt.errors.max(axis=0), 1e-300)
            worst_first = seeded[
                np.argsort(-(hunt.errors / scale).max(axis=1)[seeded], kind="stable")
            ]
            effort = float(
                np.clip(128 * thrift / tree.n_leaves, 0.5 if tree.n_leaves > 500 else 1, 16)
            )
            peaks.append(hunt.search(worst_first, scale, effort, seen))
            peaks.append(_climb_each_output(hunt, Points.join(peaks)))
        complete = True
    hunted = oracle.n_evaluations - before - len(y)
    evidence = counted(len(y), "fresh point") + (
        f" and a hunt of {hunted:,} more" if hunted else ""
    )
    found = Points.join(peaks)
    return Measurement(
        hunt.errors,
        hunt.errors.max(axis=0),
        root_mean_square(seen.residual[: len(y)]),
        jumps,
        oracle.low,
        oracle.high,
        evidence if complete else f"{evidence}, cut short",
        found.u,
        np.abs(found.residual),
        complete,
    )


def measure_on_rows(
    tree: Tree, u: Floats, y: Floats, held_out: Floats | None, rng: np.random.Generator, job: Job
) -> Measurement:
    """For data with no model. `held_out` are residuals of a like fit on rows it never saw."""
    leaf = tree.apply(u)
    residual = y - tree.evaluate(u, None if tree.smooth else leaf)
    leaf_errors = np.zeros((tree.n_leaves, tree.n_outputs))
    np.maximum.at(leaf_errors, leaf, np.abs(residual))
    seeds, seeded = _seeds(tree, u, leaf)
    evidence = f"the {len(u):,} fitted rows alone, too few to hold any out"
    if held_out is not None:
        evidence = (
            f"{len(held_out):,} rows held out from a second fit, and the {len(u):,} fitted rows"
        )
    unseen = residual if held_out is None else held_out
    return Measurement(
        leaf_errors,
        np.maximum(leaf_errors.max(axis=0), np.abs(unseen).max(axis=0)),
        root_mean_square(unseen),
        largest_jumps(tree, CellSampler.of(tree, seeds), seeded, rng, job),
        y.min(axis=0),
        y.max(axis=0),
        evidence,
        u[:0],
        y[:0],
    )


def root_mean_square(residual: Floats) -> Floats:
    unit = np.maximum(np.abs(residual).max(axis=0), 1e-300)  # squares must not overflow
    return unit * np.sqrt(np.mean((residual / unit) ** 2, axis=0))


def largest_jumps(
    tree: Tree, cells: CellSampler, leaves: Ints, rng: np.random.Generator, job: Job
) -> Floats:
    """(outputs,) the largest step between two leaves at random points of their common faces."""
    if not tree.n_cuts or tree.smooth:
        return np.zeros(tree.n_outputs)
    counts = np.full(
        len(leaves), max(min(80_000, 2_000_000 // tree.dimension**2) // len(leaves), 8)
    )
    u, leaf = cells.scatter(leaves, counts, 1.0, rng, job)
    across = tree.apply(np.clip(u + 1e-11 * rng.standard_normal(u.shape), -1, 1))
    return np.abs(tree.evaluate(u, leaf) - tree.evaluate(u, across)).max(axis=0)


def _seeds(tree: Tree, u: Floats, leaf: Ints) -> tuple[Floats, Ints]:
    """A point in each cell, and the leaves for which one is known."""
    counts = np.bincount(leaf, minlength=tree.n_leaves)
    seeds = np.clip(tree.centres, -1, 1)
    for j in range(tree.dimension):
        sums = np.bincount(leaf, u[:, j], tree.n_leaves)
        np.divide(sums, counts, out=seeds[:, j], where=counts > 0)
    return seeds, np.flatnonzero((counts > 0) | (tree.apply(seeds) == np.arange(tree.n_leaves)))


def _climb_each_output(hunt: Hunt, points: Points) -> Points:
    outputs = points.residual.shape[1]
    count = min(max(min(CLIMBERS, 4096 // outputs), 1), len(points))
    rows = np.argpartition(-np.abs(points.residual), count - 1, axis=0)[:count]
    scale = np.maximum(hunt.errors.max(axis=0), 1e-300)
    output = np.tile(np.arange(outputs), count)
    return hunt.climb(
        points.take(rows.ravel()), output, 12 + 6 * hunt.tree.dimension, scale, hunt.rng
    )
