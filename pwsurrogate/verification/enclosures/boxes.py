"""The boxes of a branch and bound, each in one cell of a tree, in unit coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats, Ints
from pwsurrogate.base.jit import kernel
from pwsurrogate.core.box import Box
from pwsurrogate.core.tree import Tree
from pwsurrogate.verification.enclosures.half_spaces import HalfSpaces
from pwsurrogate.verification.enclosures.rounding import EPSILON, TINY

NARROWEST = 1e-12  # a side this short is not halved again


@dataclass(frozen=True)
class Boxes:
    """Box b stands for the points `centre[b] + radius[b] * t` of its cell, t in [-1, 1]^d."""

    leaf: Ints  # (boxes,)
    low: Floats  # (boxes, d)
    high: Floats
    bounds: Floats  # (boxes, objectives): proven upper bounds of whatever is being maximised

    @classmethod
    def around(cls, region: Box, domain: Box, leaves: int, objectives: int) -> "Boxes":
        """One box for each leaf, covering the region whatever `domain.to_unit` rounds away."""
        low = np.tile(domain.to_unit(region.low) - 4 * EPSILON, (leaves, 1))
        high = np.tile(domain.to_unit(region.high) + 4 * EPSILON, (leaves, 1))
        return cls(np.arange(leaves), low, high, np.full((leaves, objectives), np.inf))

    @classmethod
    def joined(cls, parts: "Sequence[Boxes]") -> "Boxes":
        columns = zip(*((p.leaf, p.low, p.high, p.bounds) for p in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.leaf)

    def __getitem__(self, which: Ints | Bools | slice) -> "Boxes":
        return Boxes(self.leaf[which], self.low[which], self.high[which], self.bounds[which])

    @cached_property
    def centre(self) -> Floats:
        return (self.low + self.high) / 2

    @cached_property
    def radius(self) -> Floats:
        return np.maximum(self.high - self.centre, self.centre - self.low) * (1 + 2 * EPSILON)

    @property
    def divisible(self) -> Bools:
        return np.asarray((self.high - self.low > NARROWEST).any(axis=1))

    def points(self, t: Floats) -> Floats:
        return self.centre + self.radius * t

    def narrowed(self, low: Floats, high: Floats) -> "Boxes":
        """To `low <= t <= high`, rounded outward."""
        margin = 2 * EPSILON * (np.abs(self.centre) + self.radius)
        low, high = self.points(low) - margin, self.points(high) + margin
        return replace(self, low=np.fmax(self.low, low), high=np.fmin(self.high, high))

    def halves(self, blame: Floats) -> "Boxes":
        """Halve each box along its side of most (boxes, d) blame, or else along its longest one."""
        if not len(self):
            return self
        sides = self.high - self.low
        blame = np.where(sides > NARROWEST, blame, 0.0)
        known = np.asarray(np.isfinite(blame).all(axis=1) & blame.any(axis=1))
        where = np.arange(len(self)), np.where(known[:, None], blame, sides).argmax(axis=1)
        low, high = self.low.copy(), self.high.copy()
        low[where] = high[where] = self.centre[where]
        return Boxes.joined([replace(self, high=high), replace(self, low=low)])


class WidenedCells:
    """The closed cells of a tree, each widened by the rounding of its cuts."""

    def __init__(self, tree: Tree) -> None:
        # Row 2c + side of each array is one side of cut c. Scaling by a power of two is exact.
        scale = np.ldexp(1.0, -np.frexp(np.abs(tree.normals).sum(axis=1))[1])
        signs = (scale[:, None] * [1.0, -1.0]).ravel()
        self._normals = np.repeat(tree.normals, 2, axis=0) * signs[:, None]
        self._offsets = np.repeat(tree.offsets, 2) * signs
        # The side just above each node: cuts come first, and leaf ~k counts from the end.
        self._above = np.full(tree.n_cuts + tree.n_leaves, -1)
        self._above[tree.children.ravel()] = np.arange(2 * tree.n_cuts)
        self._depth = tree.depth

    def cuts(self, boxes: Boxes) -> HalfSpaces:
        """The cuts that pass through each box, in its own coordinates."""
        n, d = boxes.low.shape
        rows, limits = np.zeros((n, self._depth, d)), np.zeros((n, self._depth))
        counts = np.zeros(n, np.int64)
        tree = self._normals, self._offsets, self._above
        _collect_cuts(*tree, ~boxes.leaf, boxes.centre, boxes.radius, rows, limits, counts)
        room = counts.max(initial=0)
        return HalfSpaces(rows[:, :room].copy(), limits[:, :room].copy(), counts)

    def clip(self, boxes: Boxes) -> Boxes:
        """Shrink the boxes to their cells, and drop those that are proven to miss them."""
        low, high = self.cuts(boxes).extent()
        kept = np.flatnonzero((low <= high).all(axis=1))
        return boxes[kept].narrowed(low[kept], high[kept])


@kernel
def _collect_cuts(
    normals: Floats,
    offsets: Floats,
    above: Ints,
    nodes: Ints,
    centre: Floats,
    radius: Floats,
    rows: Floats,
    limits: Floats,
    counts: Ints,
) -> None:
    """The margin covers this change of coordinates, and a float64 descent that goes astray."""
    d = centre.shape[1]
    for b in range(len(nodes)):
        side = above[nodes[b]]
        while side >= 0:
            k = counts[b]
            limit, reach = offsets[side], 0.0
            for j in range(d):
                limit -= normals[side, j] * centre[b, j]
                rows[b, k, j] = normals[side, j] * radius[b, j]
                reach += abs(rows[b, k, j])
            limits[b, k] = limit + (2 * d + 8) * EPSILON * (1 + abs(offsets[side])) + TINY
            if reach > limits[b, k]:
                counts[b] += 1
            side = above[side // 2]
