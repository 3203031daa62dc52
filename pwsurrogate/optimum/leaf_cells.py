"""The closed cells of a tree within a sub-box, as stacked arrays, in any dimension."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats, Ints
from pwsurrogate.core.tree import Tree
from pwsurrogate.solvers.small_lp import EPS, lower_bounds

STACK_VALUES = 2**22  # entries of rows that are copied at once


@dataclass(frozen=True, eq=False)
class LeafCells:
    """Cell k holds the u with `low <= u <= high` and `rows[k] @ u <= limits[k]`.

    Each is widened by the rounding of a descent, so it holds every point sent to `leaves[k]`.
    """

    low: Floats  # (dimension,)
    high: Floats
    leaves: Ints  # (cells,)
    rows: Floats  # (cells, depth, dimension), of 1-norm 1; zero below a shallow leaf
    limits: Floats  # (cells, depth)
    steps: Ints  # (cells, depth) 2 * cut + side of each row; -1 below a shallow leaf

    def __len__(self) -> int:
        return len(self.leaves)

    def select(self, kept: Bools | Ints) -> "LeafCells":
        arrays = self.leaves[kept], self.rows[kept], self.limits[kept], self.steps[kept]
        return LeafCells(self.low, self.high, *arrays)

    def shrunk(self, margin: Floats) -> "LeafCells":
        """The points that stay in their cell when moved by up to `margin` (dimension,)."""
        return replace(self, limits=self.limits - np.abs(self.rows) @ margin)

    def in_frame(self, cell: Ints, centre: Floats, half: Floats) -> tuple[Floats, Floats]:
        """Rows and limits of the given cells for t, where u = centre + half * t."""
        rows = self.rows[cell]
        return rows * half[:, None, :], self.limits[cell] - np.einsum("nrd,nd->nr", rows, centre)

    def lowest(self, directions: Floats) -> Floats:
        """(cells, n) lower bounds of `direction @ u`, for (n, dimension) or (cells, n, dimension).

        They are tight to rounding, and infinite for an empty cell.
        """
        n, dimension = directions.shape[-2:]
        directions = np.broadcast_to(directions, (len(self), n, dimension))
        centre, half = (self.low + self.high) / 2, (self.high - self.low) / 2
        bounds = directions @ centre - 4 * EPS * np.abs(directions).sum(axis=2)
        size = max(STACK_VALUES // max(n * self.rows[:1].size, 1), 1)
        for first in range(0, len(self), size):
            part = np.arange(len(self))[first : first + size]
            rows, limits = self.in_frame(part.repeat(n), centre[None], half[None])
            cost = directions[part].reshape(len(rows), dimension) * half
            bounds[part] += lower_bounds(cost, rows, limits).reshape(len(part), n)
        return bounds

    @cached_property
    def boxes(self) -> tuple[Floats, Floats]:
        """(cells, dimension) corners of the smallest box around each cell."""
        axes = np.eye(len(self.low))
        low, high = np.split(self.lowest(np.vstack([axes, -axes])), 2, axis=1)
        low = np.clip(low, self.low, self.high)
        return low, np.clip(-high, low, self.high)


def cells_within(tree: Tree, low: Floats, high: Floats) -> LeafCells:
    """The cells that meet a box of unit coordinates."""
    norms = np.abs(tree.normals).sum(axis=1)
    normals = tree.normals / np.where(norms > 0, norms, 1)[:, None]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        # A cut beyond the unit box is as good as one just beyond. A zero normal ties to the left.
        offsets = np.clip(np.nan_to_num(tree.offsets / norms, nan=2.0), -2, 2)
    rounding = 4 * (tree.dimension + 4) * EPS
    heights, spread = normals @ (low + high) / 2 - offsets, np.abs(normals) @ (high - low) / 2
    reached = np.column_stack([heights, -heights]) <= (spread + rounding)[:, None]

    # The steps of all paths go down together, one level at a time.
    nodes, paths = np.array([tree.root]), np.empty((1, 0), np.int64)
    ended = []
    while len(nodes):
        ended.append((~nodes[nodes < 0], paths[nodes < 0]))
        nodes, paths = nodes[nodes >= 0], paths[nodes >= 0]
        parent, side = np.nonzero(reached[nodes])
        paths = np.column_stack([paths[parent], 2 * nodes[parent] + side])
        nodes = tree.children[nodes[parent], side]
    depth = len(ended) - 1
    leaves = np.concatenate([leaves for leaves, _ in ended])
    steps = np.vstack([np.hstack([p, np.full((len(p), depth - p.shape[1]), -1)]) for _, p in ended])

    signs = np.where(steps < 0, 0, 1 - 2 * (steps % 2))
    rows = signs[:, :, None] * normals[steps // 2]
    limits = np.where(steps < 0, 1.0, signs * offsets[steps // 2] + rounding)
    cells = LeafCells(low, high, leaves, rows, limits, steps).select(np.argsort(leaves))
    return cells.select(np.isfinite(cells.lowest(np.ones((1, tree.dimension)))[:, 0]))
