"""The leaves that a sub-box leaves in play, scaled for a solver.

A solver's tolerances are absolute, so everything is brought to size 1: the sub-box becomes
p in [0, 1]^dimension, and each output's range becomes v in [-1, 1].
"""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.core.arrays import Floats, Ints
from pwsurrogate.core.basis import exponents
from pwsurrogate.core.tree import Tree
from pwsurrogate.verification.leaf_cells import LeafCells, cells_within
from pwsurrogate.verification.leaf_search import extremes, reframe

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


def pieces_within(tree: Tree, low: Floats, high: Floats) -> Pieces:
    """The pieces of the sub-box `low <= u <= high`."""
    cells = cells_within(tree, low, high)
    moving = np.flatnonzero(high > low)
    first, last = cells.boxes
    last = np.maximum(last, first + THINNEST * (high - low))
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
        (first - low)[:, moving] / width,
        (last - low)[:, moving] / width,
        *_facets(cells, moving),
        coefficients / divisor[:, None],
        (lowest - middle) / divisor,
        (highest - middle) / divisor,
        middle,
        scale,
    )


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
