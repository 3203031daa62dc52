"""The samples near each cut, and the leaf that lies across the cut from each."""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.parallel.job import Job
from pwsurrogate.search.state.batch import Batch, Groups, share_out
from pwsurrogate.search.state.moments import height_of, tables
from pwsurrogate.search.state.sketch import Sketch

WIDTH = 0.5  # of the thinner leaf's standard deviation across the cut, for affine leaves
FEWEST = 30.0  # a leaf with few points gets a wider border

CUT, POINT, OWN, OTHER, SIDE = range(5)
WEIGHT, ERROR_THERE, THICKNESS = range(3)


@dataclass(frozen=True)
class Borders:
    """One row for each sample and cut that are near each other.

    Leaf k fills the first `counts[k]` rows from `starts[k]`, so that threads share nothing.
    """

    starts: Ints
    counts: Ints
    index: Ints  # columns CUT, POINT, OWN (leaf), OTHER (leaf), SIDE (0 on the left)
    value: Floats  # columns WEIGHT (in an integral along the cut), ERROR_THERE, THICKNESS

    def rows(self) -> tuple[Ints, Floats]:
        used = np.arange(len(self.index)) < np.repeat(
            self.starts[:-1] + self.counts, np.diff(self.starts)
        )
        return self.index[used], self.value[used]


def find_borders(
    sketch: Sketch, parent: Ints, batch: Batch, groups: Groups, job: Job, widen: float = 1.0
) -> Borders:
    """`parent` is from the sketch's layout."""
    n, leaves, dimension = len(batch), sketch.n_leaves, sketch.dimension
    borders = Borders(
        groups.starts, np.zeros(leaves, np.int64), np.empty((n, 5), np.int64), np.empty((n, 3))
    )
    spread = np.zeros((leaves, dimension + 1, dimension))
    width = np.empty(leaves)
    _spread(batch.u, groups.order, groups.starts, sketch.degrees, widen, spread, width)
    samples = batch.u, batch.y, batch.weights, groups.order, groups.starts
    cuts = sketch.normals, sketch.offsets, sketch.children, parent
    steps = tables(dimension, sketch.degree)[0]
    polynomials = sketch.centres, sketch.radii, sketch.coefficients, sketch.terms, steps
    arguments = (
        *samples,
        *cuts,
        *polynomials,
        spread,
        width,
        borders.index,
        borders.value,
        borders.counts,
    )
    share_out(lambda begin, end: _collect(begin, end, *arguments), leaves, 2 * n, job)
    return borders


@fast_kernel
def _spread(
    u: Floats, order: Ints, starts: Ints, degrees: Ints, widen: float, spread: Floats, width: Floats
) -> None:
    """Each leaf's covariance and, in the last row, mean, from 64 points; its border's width."""
    d = u.shape[1]
    for k in range(len(spread)):
        points = starts[k + 1] - starts[k]
        # A polynomial of higher degree holds for a shorter way beyond its cell.
        width[k] = max(
            widen * WIDTH * 2 / (max(degrees[k], 1) + 1), min(FEWEST / (points + 1), 1.5)
        )
        stride = 1 + points // 64
        count = (points + stride - 1) // stride
        for at in range(count):
            for a in range(d):
                spread[k, d, a] += u[order[starts[k] + at * stride], a] / count
        for at in range(count):
            i = order[starts[k] + at * stride]
            for a in range(d):
                away = (u[i, a] - spread[k, d, a]) / count
                for b in range(d):
                    spread[k, a, b] += away * (u[i, b] - spread[k, d, b])


@fast_kernel
def _thickness(spread: Floats, k: int, normals: Floats, cut: int) -> float:
    variance = 0.0
    for a in range(normals.shape[1]):
        for b in range(normals.shape[1]):
            variance += normals[cut, a] * spread[k, a, b] * normals[cut, b]
    return abs(variance) ** 0.5


@fast_kernel
def _collect(
    begin: int,
    end: int,
    u: Floats,
    y: Floats,
    weights: Floats,
    order: Ints,
    starts: Ints,
    normals: Floats,
    offsets: Floats,
    children: Ints,
    parent: Ints,
    centres: Floats,
    radii: Floats,
    coefficients: Floats,
    n_terms: Ints,
    steps: Ints,
    spread: Floats,
    width: Floats,
    index: Ints,
    value: Floats,
    counts: Ints,
) -> None:
    d = u.shape[1]
    terms = np.empty(len(steps))
    terms[0] = 1.0
    for k in range(begin, end):
        row, node = starts[k], ~k
        while node != 0:
            cut = parent[node]
            side = 1 if children[cut, 1] == node else 0
            node = cut
            own, middle = _thickness(spread, k, normals, cut), -offsets[cut]
            for j in range(d):
                middle += normals[cut, j] * spread[k, d, j]
            if abs(middle) > (d + 2) * own:  # a convex cell does not reach that far
                continue
            last, theirs = -1, 0.0
            for at in range(starts[k], starts[k + 1]):
                i = order[at]
                height = height_of(u, i, normals, cut) - offsets[cut]
                if abs(height) >= width[k] * own or row == starts[k + 1]:
                    continue
                other = children[cut, 1 - side]
                while other >= 0:
                    level = height_of(u, i, normals, other)
                    other = children[other, 1 if level > offsets[other] else 0]
                other = ~other
                if other != last:
                    last, theirs = other, _thickness(spread, other, normals, cut)
                # The same reach from both sides, or the thicker leaf would bias the integral.
                reach = min(width[k] * own, width[other] * theirs)
                if abs(height) >= reach:
                    continue
                for t in range(1, n_terms[other]):
                    if t <= d:
                        terms[t] = (u[i, t - 1] - centres[other, t - 1]) / radii[other, t - 1]
                    else:
                        terms[t] = terms[steps[t, 0]] * terms[1 + steps[t, 1]]
                square = 0.0
                for o in range(y.shape[1]):
                    residual = y[i, o]
                    for t in range(n_terms[other]):
                        residual -= coefficients[other, o, t] * terms[t]
                    square += residual * residual
                index[row, CUT], index[row, POINT], index[row, SIDE] = cut, i, side
                index[row, OWN], index[row, OTHER] = k, other
                value[row, WEIGHT] = weights[i] * (reach - abs(height)) / (reach * reach)
                value[row, ERROR_THERE] = square**0.5
                value[row, THICKNESS] = min(own, theirs)
                row += 1
        counts[k] = row - starts[k]
