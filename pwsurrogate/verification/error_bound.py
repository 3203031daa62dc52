"""The largest |network - tree| as a problem for branch and bound."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats, Ints
from pwsurrogate.core.tree import Tree
from pwsurrogate.verification.enclosures.boxes import NARROWEST, Boxes, WidenedCells
from pwsurrogate.verification.enclosures.enclosure import Encloser, Enclosure
from pwsurrogate.verification.enclosures.half_spaces import HalfSpaces
from pwsurrogate.verification.enclosures.polynomials import LeafEnclosure
from pwsurrogate.verification.enclosures.rounding import TINY

INSET = 1e-3  # of a box: a witness stays this far from the cuts, so that it stays in its leaf
FLAT_SLACK = 0.02  # a cell without volume has no witness; its bound is final when this tight
TOO_NEAR = 0.98  # of the allowed error; proving a cell that comes nearer costs more than refitting
EXCESS_GAP = 0.25  # to which the worst point of a failing cell is located
WITNESSES_PER_LEAF = 8
LEAST_GAP = 0.1  # of the gap that was asked for, on the way to a tolerance


@dataclass(frozen=True)
class Excess:
    """Points where a leaf is too near to the allowed error, or past it."""

    leaf: Ints
    ratio: Floats  # of the error to the allowed one
    points: Floats  # in unit coordinates

    def merged(self, other: "Excess") -> "Excess":
        """The worst few of each leaf."""
        if other is self or not len(other.leaf):
            return self
        rows = [np.column_stack([each.leaf, -each.ratio, each.points]) for each in (self, other)]
        table = np.unique(np.vstack(rows), axis=0)
        rank = np.arange(len(table)) - np.searchsorted(table[:, 0], table[:, 0])
        table = table[rank < WITNESSES_PER_LEAF]
        return Excess(table[:, 0].astype(np.int64), -table[:, 1], table[:, 2:])


@dataclass(frozen=True)
class ErrorFindings:
    lower: Floats  # (outputs,) largest errors seen
    witness: Floats  # (outputs, inputs) where
    closed: Floats  # (outputs,) bounds of the error in all closed boxes
    excess: Excess

    def merged(self, other: "ErrorFindings") -> "ErrorFindings":
        better = other.lower > self.lower
        return ErrorFindings(
            np.where(better, other.lower, self.lower),
            np.where(better[:, None], other.witness, self.witness),
            np.maximum(self.closed, other.closed),
            self.excess.merged(other.excess),
        )


class Goal(Protocol):
    @property
    def allowed(self) -> Floats:
        """(outputs,) errors that call for a witness."""

    def levels(self, findings: ErrorFindings, leaf: Ints) -> Floats:
        """A box in these leaves is closed once its bounds are within (boxes, outputs) levels."""


@dataclass(frozen=True)
class WithinGap:
    """Bring the upper bounds within a share `gap` of the lower ones, or within `resolution`.

    Where that would end just above the `tolerance`, go on until the tolerance is proven.
    """

    gap: float
    resolution: Floats
    tolerance: Floats | None = None

    @property
    def allowed(self) -> Floats:
        return np.full_like(self.resolution, np.inf)

    def levels(self, findings: ErrorFindings, leaf: Ints) -> Floats:
        # A little less than the gap, for those who check `lower` in the runtime's own arithmetic.
        lower = findings.lower
        levels = lower + np.maximum(0.98 * self.gap * lower, self.resolution)
        if self.tolerance is not None:
            room = self.tolerance - lower >= np.maximum(
                LEAST_GAP * self.gap * lower, self.resolution
            )
            levels = np.where(room, np.minimum(levels, self.tolerance), levels)
        return levels[None]


@dataclass(frozen=True)
class WithinTolerance:
    """Prove the `allowed` errors, or else locate the worst points of the cells that fail."""

    allowed: Floats
    resolution: Floats

    def levels(self, findings: ErrorFindings, leaf: Ints) -> Floats:
        excess, factor = findings.excess, np.ones(len(leaf))
        if len(excess.leaf):
            worst = np.minimum(np.searchsorted(excess.leaf, leaf), len(excess.leaf) - 1)
            factor = np.where(excess.leaf[worst] == leaf, excess.ratio[worst] * (1 + EXCESS_GAP), 1)
        return np.maximum(factor[:, None] * self.allowed, self.resolution)


class ErrorBound:
    def __init__(self, encloser: Encloser, tree: Tree, goal: Goal) -> None:
        self._encloser, self._tree, self._goal = encloser, tree, goal
        self._cells = WidenedCells(tree)
        self.batch = min(encloser.batch, LeafEnclosure.batch(tree))

    def errors(self, u: Floats) -> Floats:
        """(n, outputs) errors, at the inputs that the points round to."""
        domain = self._encloser.domain
        x = domain.from_unit(u)
        errors = np.abs(self._encloser.network(x) - self._tree.evaluate(domain.to_unit(x)))
        return np.where(np.isnan(errors), np.inf, errors)

    def observe(self, u: Floats) -> ErrorFindings:
        """What the errors at these points say."""
        errors, x = self.errors(u), self._encloser.domain.from_unit(u)
        u = self._encloser.domain.to_unit(x)
        ratio = (errors / (self._goal.allowed + TINY)).max(axis=1)
        near = ratio > TOO_NEAR
        leaf = self._tree.apply(u[near])
        excess = Excess(leaf[:0], ratio[:0], u[:0]).merged(Excess(leaf, ratio[near], u[near]))
        lower = errors.max(axis=0)
        return ErrorFindings(lower, x[errors.argmax(axis=0)], np.zeros_like(lower), excess)

    def urgency(self, boxes: Boxes, findings: ErrorFindings) -> Floats:
        ratios = boxes.bounds / (self._goal.levels(findings, boxes.leaf) + TINY)
        return np.asarray(np.nan_to_num(ratios).max(axis=1))

    def sift(self, boxes: Boxes, findings: ErrorFindings) -> tuple[Boxes, ErrorFindings]:
        done = np.asarray((boxes.bounds <= self._goal.levels(findings, boxes.leaf)).all(axis=1))
        return boxes[~done], _closing(findings, boxes.bounds[done])

    def step(self, boxes: Boxes, findings: ErrorFindings) -> tuple[Boxes, ErrorFindings]:
        if not len(boxes := self._cells.clip(boxes)):
            return boxes, findings
        d, cuts = self._tree.dimension, self._cells.cuts(boxes)
        network = Enclosure(self._encloser, boxes, cuts)
        leaves = LeafEnclosure(self._tree, boxes, self._encloser.degree)
        error = network.outputs - leaves.outputs
        levels = self._goal.levels(findings, boxes.leaf)
        # Both signs of each output's error: (2, outputs, boxes, ...).
        ceilings = error.ceiling(d), error.ceiling(d, sign=-1.0)
        slopes, constants = map(np.stack, zip(*ceilings, strict=True))
        highest = cuts.highest(slopes, constants, enough=levels.T)
        boxes = replace(boxes, bounds=np.minimum(boxes.bounds, highest.max(axis=0).T))
        done = (boxes.bounds <= levels).all(axis=1)
        findings = _closing(findings, boxes.bounds[done])
        if not len(live := np.flatnonzero(~done)):
            return boxes[:0], findings

        output = np.nan_to_num(boxes.bounds / (levels + TINY))[live].argmax(axis=1)
        boxes, sign = boxes[live], highest[:, output, live].argmax(axis=0)
        t, flat = _inner_points(cuts[live], slopes[sign, output, live])
        findings = findings.merged(self.observe(boxes.points(t)))
        settled = boxes.bounds > error.slack(d)[:, live].T / FLAT_SLACK
        settled |= boxes.bounds <= self._goal.levels(findings, boxes.leaf)
        final = ~boxes.divisible | (flat & settled.all(axis=1))
        blame = network.blame(output, live) + leaves.blame(output, live)
        blame += error.blame(d, output, live)
        return boxes[~final].halves(blame[~final]), _closing(findings, boxes.bounds[final])


def rounding_floor(encloser: Encloser, tree: Tree, u: Floats) -> Floats:
    """(outputs,): a few times what is left of the remainders in boxes without width at points u."""
    u = u[: min(encloser.batch, LeafEnclosure.batch(tree))]
    points = Boxes(tree.apply(u), u, u, np.empty((len(u), 0)))
    with np.errstate(all="ignore"):
        network = Enclosure(encloser, points, HalfSpaces.none(*u.shape)).outputs
        error = network - LeafEnclosure(tree, points, encloser.degree).outputs
    return np.asarray(4 * np.nan_to_num(error.remainder, posinf=0.0).max(axis=1))


def _closing(findings: ErrorFindings, bounds: Floats) -> ErrorFindings:
    return replace(findings, closed=np.maximum(findings.closed, bounds.max(axis=0, initial=0.0)))


def _inner_points(cuts: HalfSpaces, slopes: Floats) -> tuple[Floats, Bools]:
    """The highest point of each box's part, a little inside; and which parts have no inside."""
    slopes = np.nan_to_num(slopes, posinf=1.0, neginf=-1.0)
    flat, points = np.ones(len(slopes), bool), np.empty_like(slopes)
    for margins in (INSET * np.abs(cuts.rows).sum(axis=2), 0.0):
        pending = np.flatnonzero(flat)
        heights, points[pending] = cuts.tightened(margins + NARROWEST).maximize(
            slopes[pending], pending
        )
        flat[pending] = heights == -np.inf
    return points, flat
