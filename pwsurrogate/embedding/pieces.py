"""The leaves that a sub-box leaves in play, scaled for a solver.

A solver's tolerances are absolute, so everything is brought to size 1: the sub-box becomes
p in [0, 1]^dimension, and each output's range becomes v in [-1, 1].
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats, Ints
from pwsurrogate.core.basis import exponents
from pwsurrogate.core.tree import Tree
from pwsurrogate.optimum.leaf_cells import LeafCells, cells_within
from pwsurrogate.optimum.leaf_search import extremes, reframe
from pwsurrogate.solvers.small_lp import EPS

RANGE_GAP, RANGE_WORK = 1e-3, 1e7  # how hard each leaf's range is tightened
TOUCHING = 1e-9  # a cut this near to a cell, in p, is one of its facets
THINNEST = 1e-6  # of a cell's frame, in p


@dataclass(frozen=True, eq=False)
class Pieces:
    """Piece k is the part of the box `low[k] <= p <= high[k]` where its facets hold.

    There `v = coefficients[k] @ monomials(z)`, with z = -1 at `low[k]` and z = 1 at `high[k]`.
    """

    moving: Ints  # (dimension,) the tree's axes that the sub-box does not pin
    degree: int
    codes: Bools  # (pieces, bits) the way down to each piece; no two are equal
    low: Floats  # (pieces, dimension)
    high: Floats
    owner: Ints  # (facets,) the piece that each bounds
    normals: Floats  # (facets, dimension), of 1-norm 1: normal @ p <= offset
    offsets: Floats  # (facets,)
    coefficients: Floats  # (pieces, outputs, terms)
    lowest: Floats  # (pieces, outputs) bounds of v on each piece
    highest: Floats
    middle: Floats  # (outputs,) y = middle + scale * v
    scale: Floats

    def __len__(self) -> int:
        return len(self.low)

    @property
    def dimension(self) -> int:
        return len(self.moving)

    @property
    def n_outputs(self) -> int:
        return len(self.middle)

    @property
    def slopes(self) -> Floats:
        """(pieces, outputs, dimension) coefficients of z."""
        return self.coefficients[:, :, 1 : 1 + self.dimension]

    def vertices(self) -> tuple[Ints, Floats]:
        """Each vertex's piece, and its z. They are where `dimension` faces meet within the rest."""
        d, half = self.dimension, (self.high - self.low) / 2
        centre, axes = self.low + half, np.vstack([np.eye(d), -np.eye(d)])
        boxed, face = np.nonzero(np.hstack([self.high >= 1 - TOUCHING, self.low <= TOUCHING]))
        owner = np.append(self.owner, boxed)
        normals = np.vstack([self.normals, axes[face]])
        offsets = np.append(self.offsets, face < d) - (normals * centre[owner]).sum(axis=1)
        sizes = np.abs(normals * half[owner]).sum(axis=1)
        normals, offsets = normals * half[owner] / sizes[:, None], offsets / sizes

        order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=len(self))
        found = []
        for count in np.unique(counts[counts >= d]).tolist():
            pieces = np.flatnonzero(counts == count)
            faces = order[(np.cumsum(counts) - counts)[pieces, None] + np.arange(count)]
            which, z = _corners(normals[faces], offsets[faces])
            found.append(np.column_stack([pieces[which], z]))
        table = np.vstack(found)
        table = table[np.unique(table.round(9) + 0.0, axis=0, return_index=True)[1]]
        return table[:, 0].astype(np.int64), table[:, 1:]


def _corners(normals: Floats, offsets: Floats) -> tuple[Ints, Floats]:
    """Of stacked polytopes with equally many faces: each corner's polytope, and the corner."""
    meetings = np.array(list(combinations(range(normals.shape[1]), normals.shape[2])))
    which, meeting = np.nonzero(np.abs(np.linalg.det(normals[:, meetings])) > 1e-14)
    faces = which[:, None], meetings[meeting]
    points = np.linalg.solve(normals[faces], offsets[faces][:, :, None])
    inside = ((normals[which] @ points)[:, :, 0] <= offsets[which] + TOUCHING).all(axis=1)
    inside &= (np.abs(points) <= 1 + 1e-6).all(axis=(1, 2))
    return which[inside], points[inside, :, 0]


def pieces_within(tree: Tree, low: Floats, high: Floats) -> Pieces:
    """The pieces of the sub-box `low <= u <= high`."""
    cells = cells_within(tree, low, high)
    moving = np.flatnonzero(high > low)
    first, last = cells.boxes
    last = np.maximum(last, first + np.maximum(THINNEST * (high - low), 4 * EPS * (high > low)))
    lowest, highest = extremes(tree, cells, gap=RANGE_GAP, work=RANGE_WORK, each_cell=True)
    scale = (highest.max(axis=0) - lowest.min(axis=0)) / 2
    middle = lowest.min(axis=0) + scale
    divisor = np.maximum(scale, 1e-200)
    degree, coefficients = _polynomials(tree, cells.leaves, first, last, moving)
    coefficients[:, :, 0] -= middle
    width = (high - low)[moving]
    return Pieces(
        moving,
        degree,
        _codes(cells.steps),
        (first - low)[:, moving] / width,
        (last - low)[:, moving] / width,
        *_facets(cells, moving),
        coefficients / divisor[:, None],
        (lowest - middle) / divisor,
        (highest - middle) / divisor,
        middle,
        scale,
    )


def _codes(steps: Ints) -> Bools:
    """One bit for each cut on the way that has pieces on both sides, padded with zeros.

    The side with fewer pieces gets the 1, which keeps the rows of the bits sparse.
    """
    counts = np.bincount(steps[steps >= 0], minlength=steps.max(initial=0) + 2)
    here, across = counts[steps], counts[steps ^ 1]
    forks = (steps >= 0) & (across > 0)
    ones = forks & (2 * here - steps % 2 < 2 * across)
    codes = np.zeros((len(steps), forks.sum(axis=1).max()), bool)
    codes[np.nonzero(ones)[0], (np.cumsum(forks, axis=1) - 1)[ones]] = True
    return codes


def _polynomials(
    tree: Tree, leaves: Ints, first: Floats, last: Floats, moving: Ints
) -> tuple[int, Floats]:
    """Their degree, 1 at least, and their coefficients in the moving axes of each cell's frame."""
    cell, output = np.indices((len(leaves), tree.n_outputs)).reshape(2, -1)
    centre, half = ((first + last) / 2)[cell], ((last - first) / 2)[cell]
    terms = reframe(tree, leaves[cell], output, centre, half)
    powers = exponents(tree.dimension, tree.degree)
    total = powers.sum(axis=1)
    degree = int(total[terms.any(axis=0)].max(initial=1))
    kept = (powers[:, moving].sum(axis=1) == total) & (total <= degree)
    coefficients = np.zeros((len(cell), len(exponents(len(moving), degree))))
    coefficients[:, : kept.sum()] = terms[:, kept]
    return degree, coefficients.reshape(len(leaves), tree.n_outputs, -1)


def _facets(cells: LeafCells, moving: Ints) -> tuple[Ints, Floats, Floats]:
    """The cuts that touch their cell, in p. The others are implied."""
    normals = (cells.rows * (cells.high - cells.low))[:, :, moving]
    offsets = cells.limits - cells.rows @ cells.low
    sizes = np.abs(normals).sum(axis=2)
    slack = cells.limits + cells.lowest(-cells.rows)
    owner, row = np.nonzero((sizes > 0) & (slack <= TOUCHING * sizes))
    size = sizes[owner, row]
    return owner, normals[owner, row] / size[:, None], offsets[owner, row] / size
