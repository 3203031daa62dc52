"""The search for one good cut in each leaf.

Along a direction the points fall into bins. Sums of the bins' moments give the least squares loss
of both sides of every threshold, for one small Cholesky factorisation each.
"""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.parallel.job import Job
from pwsurrogate.search.state.batch import Batch, Groups, share_out
from pwsurrogate.search.state.moments import (
    RIDGE,
    backward,
    factorise,
    fill_terms,
    forward,
    height_of,
    tables,
)
from pwsurrogate.search.state.sketch import Sketch


@dataclass(frozen=True)
class Splits:
    """One row for each leaf that was searched."""

    normals: Floats
    offsets: Floats
    gains: Floats  # the share of the leaf's squared residual that the cut removes; -1: no cut fits


def find_cuts(
    sketch: Sketch,
    batch: Batch,
    groups: Groups,
    leaves: Ints,
    fewest: Ints,
    oblique: bool,
    rng: np.random.Generator,
    job: Job,
    effort: float = 1.0,
) -> Splits:
    """Search these fitted leaves for cuts that leave `fewest[k]` points on each side of leaf k."""
    dimension = sketch.dimension
    turning = oblique and dimension > 1
    wide, near = (round(effort * n * dimension) * turning for n in (3, 4))
    axes = np.broadcast_to(np.eye(dimension), (len(leaves), dimension, dimension))
    given = (np.concatenate([axes, _faces(sketch, leaves)], axis=1) if turning else axes).copy()
    draws = rng.normal(size=(len(leaves), wide + near, dimension))
    cuts = Splits(np.zeros((len(leaves), dimension)), np.zeros(len(leaves)), np.zeros(len(leaves)))
    terms = sketch.terms
    basis = tables(dimension, sketch.degree)
    samples = batch.u, batch.y, batch.weights, groups.order, groups.starts
    polynomials = sketch.centres, sketch.radii, sketch.coefficients, terms

    def task(begin: int, end: int) -> None:
        part = slice(begin, end)
        results = cuts.normals[part], cuts.offsets[part], cuts.gains[part]
        candidates = leaves[part], given[part], draws[part], wide, fewest
        arguments = *candidates, *samples, *polynomials, *basis, *results
        _search(*arguments)

    work = float(groups.counts[leaves] @ terms[leaves]) * (given.shape[1] + wide + near)
    share_out(task, len(leaves), work, job)
    return cuts


def _faces(sketch: Sketch, leaves: Ints) -> Floats:
    """(leaves, few, dimension) normals of the nearest cuts above each leaf, or rows of zeros.

    A cut that just misses a kink leaves a sliver, which only a parallel cut can take off.
    """
    if sketch.n_leaves == 1:
        return np.empty((len(leaves), 0, sketch.dimension))
    parent, above = sketch.hierarchy().parent, [~leaves]
    while (cuts := np.maximum(parent[above[-1]], 0)).any():
        above.append(cuts)
    path = np.column_stack([*above[1:], np.zeros(len(leaves), np.int64)])
    normals = sketch.normals[path]
    distance = np.abs((normals * sketch.centres[leaves, None]).sum(axis=2) - sketch.offsets[path])
    distance /= (np.abs(normals) * sketch.radii[leaves, None]).sum(axis=2)
    distance[:, 1:][path[:, :-1] == 0] = np.inf  # short paths repeat the root
    nearest = np.argsort(distance, axis=1, kind="stable")[:, : sketch.dimension + 2]
    touching = np.take_along_axis(distance, nearest, axis=1) < 1.2
    return np.take_along_axis(normals, nearest[:, :, None], axis=1) * touching[:, :, None]


@fast_kernel
def _search(
    leaves: Ints,
    given: Floats,
    draws: Floats,
    wide: int,
    fewest: Ints,
    u: Floats,
    y: Floats,
    weights: Floats,
    order: Ints,
    starts: Ints,
    centres: Floats,
    radii: Floats,
    coefficients: Floats,
    n_terms: Ints,
    steps: Ints,
    slots: Ints,
    pairs: Ints,
    normals: Floats,
    offsets: Floats,
    gains: Floats,
) -> None:
    """Try the given directions, then `wide` random ones, then ever smaller turns of the best.

    The best is scanned once more with finer bins.
    """
    dimension, tries = u.shape[1], draws.shape[1]
    direction = np.empty((1, dimension))
    for place in range(len(leaves)):
        k = leaves[place]
        rows, size = order[starts[k] : starts[k + 1]], n_terms[k]
        gains[place] = best = -1.0
        if len(rows) < 2 * fewest[k]:
            continue
        terms, heights = np.empty((size, len(rows))), np.empty(len(rows))
        fill_terms(u, rows, centres[k], radii[k], steps, terms)
        moments, total = _point_moments(terms, rows, y, weights, coefficients[k], slots, pairs)
        shape, spread = _shape(u, rows, centres[k]), 0.0
        for attempt in range(-given.shape[1], tries + 1):
            for j in range(dimension):
                if attempt < tries:
                    direction[0, j] = (given if attempt < 0 else draws)[place, attempt, j]
            if 0 <= attempt < tries:
                backward(shape, direction[0])  # random in the frame that makes the cell round
            turn = 0.0 if attempt == tries else 0.6 * 0.2 ** ((attempt - wide) / (tries - wide + 1))
            length = 0.0
            for j in range(dimension):
                if attempt >= wide:
                    direction[0, j] = normals[place, j] + turn * spread * direction[0, j]
                length += direction[0, j] * direction[0, j]
            if length == 0:
                continue
            for j in range(dimension):
                direction[0, j] /= length**0.5
            middle, square = height_of(centres, k, direction, 0), 0.0
            for at in range(len(rows)):
                heights[at] = height_of(u, rows[at], direction, 0)
                square += (heights[at] - middle) * (heights[at] - middle)
            bins = (12 if size < 20 else 8) * (4 if attempt == tries else 1)
            gain, offset = _scan(heights, moments, slots, size, y.shape[1], bins, fewest[k])
            if gain > best:
                best, offsets[place], spread = gain, offset, (square / dimension) ** 0.5
                gains[place] = min(best / (total + 1e-300), 1.0)
                for j in range(dimension):
                    normals[place, j] = direction[0, j]


@fast_kernel
def _shape(u: Floats, rows: Ints, centre: Floats) -> Floats:
    """The Cholesky factor of the points' scatter matrix."""
    dimension = u.shape[1]
    shape, trace = np.zeros((dimension, dimension)), 1e-280
    for a in range(dimension):
        for b in range(a + 1):
            for at in range(len(rows)):
                shape[a, b] += (u[rows[at], a] - centre[a]) * (u[rows[at], b] - centre[b])
        trace += shape[a, a]
    factorise(shape, 1e-13 * trace)
    return shape


@fast_kernel
def _point_moments(
    terms: Floats,
    rows: Ints,
    y: Floats,
    weights: Floats,
    coefficients: Floats,
    slots: Ints,
    pairs: Ints,
) -> tuple[Floats, float]:
    """Each point's share of the Gram matrix and of the residual's moments; and the loss."""
    size, outputs = len(terms), y.shape[1]
    count = 0
    while count < len(pairs) and pairs[count, 0] < size:
        count += 1
    moments, point = np.empty((len(rows), count + outputs * size)), np.empty(size)
    total = 0.0
    for at in range(len(rows)):
        weight = weights[rows[at]]
        for t in range(size):
            point[t] = terms[t, at]
        for s in range(count):
            moments[at, s] = weight * point[pairs[s, 0]] * point[pairs[s, 1]]
        for o in range(outputs):
            residual = y[rows[at], o]
            for t in range(size):
                residual -= coefficients[o, t] * point[t]
            total += weight * residual**2
            for t in range(size):
                moments[at, count + o * size + t] = weight * residual * point[t]
    return moments, total


@fast_kernel
def _scan(
    heights: Floats, moments: Floats, slots: Ints, size: int, outputs: int, bins: int, fewest: int
) -> tuple[float, float]:
    """The largest drop in loss at a threshold between two bins, and that threshold."""
    n, width = moments.shape
    low, high = heights[0], heights[0]
    for height in heights:
        low, high = min(low, height), max(high, height)
    best, threshold = -1.0, 0.0
    if high - low < 1e-13:
        return best, threshold
    sums, edges = np.zeros((bins, width)), np.zeros((bins, 3))  # count, lowest, highest
    for i in range(n):
        b = min(int((heights[i] - low) * (bins / (high - low))), bins - 1)
        if edges[b, 0] == 0:
            edges[b, 1] = edges[b, 2] = heights[i]
        edges[b, 0] += 1
        edges[b, 1], edges[b, 2] = min(edges[b, 1], heights[i]), max(edges[b, 2], heights[i])
        target, source = sums[b], moments[i]
        for s in range(width):
            target[s] += source[s]
    drops = np.zeros(bins)  # drops[b]: of the threshold just below bin b
    gram, vector = np.empty((size, size)), np.empty(size)
    for side in range(2):
        running, count = np.zeros(width), 0.0
        for step in range(bins - 1):
            b = bins - 1 - step if side else step
            count += edges[b, 0]
            for s in range(width):
                running[s] += sums[b, s]
            above = b + 1 - side
            if min(count, n - count) < fewest or edges[above, 0] == 0:
                drops[above] = -1.0
                continue
            for a in range(size):
                for c in range(a + 1):
                    gram[a, c] = running[slots[a, c]]
            factorise(gram, RIDGE * running[0] + 1e-300)
            for o in range(outputs):
                for t in range(size):
                    vector[t] = running[width - (outputs - o) * size + t]
                drops[above] += forward(gram, vector)
    below = edges[0, 2]
    for b in range(1, bins):
        if drops[b] > best:
            best, threshold = drops[b], (below + edges[b, 1]) / 2
        if edges[b, 0]:
            below = edges[b, 2]
    return best, threshold
