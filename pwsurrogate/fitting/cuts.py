"""The search for one good cut in each leaf.

Along a direction the points fall into bins. Sums of the bins' moments give the least squares loss
of both sides of every threshold, for one small Cholesky factorisation each.
"""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.core.arrays import Floats, Ints
from pwsurrogate.core.jit import fast_kernel
from pwsurrogate.core.job import Job
from pwsurrogate.fitting.batch import Batch, Groups, share_out
from pwsurrogate.fitting.moments import RIDGE, backward, factorise, fill_terms, forward, tables
from pwsurrogate.fitting.sketch import Sketch

MOST_TERMS = 90  # beyond this, cuts are scored with polynomials of a lower degree


@dataclass(frozen=True)
class Cuts:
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
) -> Cuts:
    """Search these fitted leaves for cuts that leave `fewest[k]` points on each side of leaf k."""
    dimension = sketch.dimension
    wide, near = (round(effort * n * dimension) for n in (3, 4))
    draws = rng.normal(
        size=(len(leaves), wide + near if oblique and dimension > 1 else 0, dimension)
    )
    cuts = Cuts(np.zeros((len(leaves), dimension)), np.zeros(len(leaves)), np.zeros(len(leaves)))
    terms = sketch.terms
    basis = tables(dimension, int(sketch.degrees.max()))
    samples = batch.u, batch.y, batch.weights, groups.order, groups.starts
    polynomials = sketch.centres, sketch.radii, sketch.coefficients, terms

    def task(begin: int, end: int) -> None:
        part = slice(begin, end)
        results = cuts.normals[part], cuts.offsets[part], cuts.gains[part]
        _search(leaves[part], draws[part], wide, fewest, *samples, *polynomials, *basis, *results)

    share_out(task, len(leaves), len(leaves) * 2000.0 * terms[0], job)
    return cuts


@fast_kernel
def _search(
    leaves: Ints,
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
    """Try the axes, then `wide` random directions, then ever smaller turns of the best one.

    Random directions are drawn in the frame that makes the cell round.
    """
    dimension = u.shape[1]
    for place in range(len(leaves)):
        k = leaves[place]
        rows = order[starts[k] : starts[k + 1]]
        gains[place] = -1.0
        if len(rows) < 2 * fewest[k]:
            continue
        terms = np.empty((n_terms[k], len(rows)))
        fill_terms(u, rows, centres[k], radii[k], steps, terms)
        moments, total = _point_moments(terms, rows, y, weights, coefficients[k], slots, pairs)
        shape = np.zeros((dimension, dimension))
        for i in rows:
            for a in range(dimension):
                for b in range(a + 1):
                    shape[a, b] += (u[i, a] - centres[k, a]) * (u[i, b] - centres[k, b])
        scale = 0.0
        for a in range(dimension):
            scale += shape[a, a]
        factorise(shape, 1e-12 * scale + 1e-300)
        heights, direction = np.empty(len(rows)), np.empty(dimension)
        best, size, tries = -1.0, n_terms[k], draws.shape[1]
        for attempt in range(-dimension, tries + 1):
            length = 0.0
            if 0 <= attempt < tries:
                for j in range(dimension):
                    direction[j] = draws[place, attempt, j]
                backward(shape, direction)
            turn = 0.0
            if attempt >= wide:
                for i in rows:
                    height = 0.0
                    for j in range(dimension):
                        height += normals[place, j] * (u[i, j] - centres[k, j])
                    turn += height**2
                turn = (
                    np.sqrt(turn / dimension)
                    * 0.6
                    * 0.2 ** ((attempt - wide) / max(tries - wide, 1))
                )
            for j in range(dimension):
                if attempt < 0:
                    direction[j] = 1.0 if j == attempt + dimension else 0.0
                elif attempt == tries:
                    direction[j] = normals[place, j]
                elif attempt >= wide:
                    direction[j] = normals[place, j] + turn * direction[j]
                length += direction[j] ** 2
            if length == 0:
                continue
            for j in range(dimension):
                direction[j] /= np.sqrt(length)
            for at in range(len(rows)):
                height = 0.0
                for j in range(dimension):
                    height += direction[j] * u[rows[at], j]
                heights[at] = height
            bins = (12 if size < 20 else 8) * (4 if attempt == tries else 1)
            gain, offset = _scan(heights, moments, slots, size, y.shape[1], bins, fewest[k])
            if gain > best:
                best, offsets[place] = gain, offset
                for j in range(dimension):
                    normals[place, j] = direction[j]
        if best >= 0:
            gains[place] = min(best / max(total, 1e-300), 1.0)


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
