"""The search for an unsafe point in one region of a property, as a problem for branch and bound.

Each condition has a margin, which is at least 0 where it is met. A box is safe from a conjunction
once the affine ceilings of its margins cannot all be at least 0 there.
"""

from dataclasses import dataclass, replace

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.core.box import Box
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.graph.layers import LayerGraph
from pwsurrogate.readers.vnnlib import UnsafeBox
from pwsurrogate.verification.branching import State
from pwsurrogate.verification.enclosures.boxes import Boxes, WidenedCells
from pwsurrogate.verification.enclosures.enclosure import Encloser, Enclosure, input_models
from pwsurrogate.verification.enclosures.half_spaces import HalfSpaces
from pwsurrogate.verification.enclosures.polynomials import LeafEnclosure
from pwsurrogate.verification.enclosures.rounding import EPSILON, TINY
from pwsurrogate.verification.enclosures.taylor import Models
from pwsurrogate.verification.exclusion import exclude

SUSPECTS = 64
CUTTING_PLANES = 3
MAX_PAIR_NUMBERS = 2**21  # in the programs of all of a batch's boxes and conjunctions


@dataclass(frozen=True)
class SafetyFindings:
    suspects: Floats  # (points, inputs) where the margins are largest, for the runtime to try
    margins: Floats  # (points,), descending
    undecided: bool = False  # a box could neither be closed nor split
    used_surrogate: bool = False
    used_network: bool = False

    def merged(self, other: "SafetyFindings") -> "SafetyFindings":
        rows = [np.column_stack([-each.margins, each.suspects]) for each in (self, other)]
        table = np.unique(np.vstack(rows), axis=0)[:SUSPECTS] if len(other.margins) else rows[0]
        return SafetyFindings(
            table[:, 1:],
            -table[:, 0],
            self.undecided or other.undecided,
            self.used_surrogate or other.used_surrogate,
            self.used_network or other.used_network,
        )


@dataclass(frozen=True)
class _Ruling:
    """What a batch's margins say. All but `live` have one row for each box that stays open."""

    live: Ints
    boxes: Boxes  # shrunk to where an unsafe point may lie
    condition: Ints  # the one that is most likely to close the box
    points: Floats  # the likeliest unsafe one, in unit coordinates


class Safety:
    """A certified `surrogate` must cover the region, and keep every output that matters in it."""

    def __init__(self, network: LayerGraph, region: UnsafeBox, surrogate: Piecewise | None) -> None:
        self._region, self._surrogate = region, surrogate
        self._domain: Box = region.box if surrogate is None else surrogate.domain
        self._cells = None if surrogate is None else WidenedCells(surrogate.tree)
        self._weights, self._bias, self._members = _margins(region)
        self._encloser = Encloser(network.followed_by(self._weights, self._bias), self._domain)
        numbers = self._members.size * (1 + len(self._domain.free))
        self.batch = min(self._encloser.batch, max(MAX_PAIR_NUMBERS // numbers, 1))
        if surrogate is not None:
            self.batch = min(self.batch, LeafEnclosure.batch(surrogate.tree))

    def start(self, findings: SafetyFindings) -> State[SafetyFindings]:
        leaves = 1 if self._surrogate is None else self._surrogate.n_leaves
        boxes = Boxes.around(self._region.box, self._domain, leaves, len(self._members))
        return State(boxes, findings)

    def margins(self, u: Floats) -> Floats:
        """(n, conjunctions): the least margin of each, at the nearest points of the region."""
        return np.asarray(self._encloser.network(self._inputs(u))[:, self._members].min(axis=2))

    def _inputs(self, u: Floats) -> Floats:
        return np.clip(self._domain.from_unit(u), self._region.box.low, self._region.box.high)

    def observe(self, u: Floats, at_least: float = 0.0) -> SafetyFindings:
        """The suspects among these points."""
        margins = self.margins(u).max(axis=1)
        best = np.argsort(-margins, kind="stable")[:SUSPECTS]
        best = best[margins[best] >= at_least]
        return SafetyFindings(self._inputs(u[best]), margins[best])

    def urgency(self, boxes: Boxes, findings: SafetyFindings) -> Floats:
        return np.asarray(boxes.bounds.max(axis=1))

    def sift(self, boxes: Boxes, findings: SafetyFindings) -> tuple[Boxes, SafetyFindings]:
        return boxes, findings

    def step(self, boxes: Boxes, findings: SafetyFindings) -> tuple[Boxes, SafetyFindings]:
        parts = [boxes[:0]]
        if self._cells is not None and len(boxes := self._cells.clip(boxes)):
            halves, boxes, findings = self._ask_surrogate(boxes, findings)
            parts.append(halves)
        if len(boxes):
            cuts = self._cuts(boxes)
            enclosure = Enclosure(self._encloser, boxes, cuts)
            ruling = self._rule(boxes, cuts, enclosure.outputs, enclosure)
            findings = replace(self._try(ruling, findings), used_network=True)
            worst = ruling.condition, ruling.live
            blame = enclosure.blame(*worst) + enclosure.outputs.blame(boxes.low.shape[1], *worst)
            # Shrinking has taken its share of the blame off each side.
            blame *= ruling.boxes.radius / (boxes.radius[ruling.live] + TINY)
            divisible = ruling.boxes.divisible
            parts.append(ruling.boxes[divisible].halves(blame[divisible]))
            findings = replace(findings, undecided=findings.undecided or not divisible.all())
        return Boxes.joined(parts), findings

    def _cuts(self, boxes: Boxes) -> HalfSpaces:
        return HalfSpaces.none(*boxes.low.shape) if self._cells is None else self._cells.cuts(boxes)

    def _try(self, ruling: _Ruling, findings: SafetyFindings) -> SafetyFindings:
        return findings.merged(self.observe(np.vstack([ruling.points, ruling.boxes.centre])))

    def _ask_surrogate(
        self, boxes: Boxes, findings: SafetyFindings
    ) -> tuple[Boxes, Boxes, SafetyFindings]:
        """Halves for the surrogate to look at again, and the boxes where it has no room."""
        assert self._surrogate is not None
        assert self._surrogate.certificate is not None
        tree, upper = self._surrogate.tree, self._surrogate.certificate.upper
        n_inputs, d = len(self._domain), tree.dimension
        kept = n_inputs + np.array(self._surrogate.kept_outputs or range(tree.n_outputs))
        leaves = LeafEnclosure(tree, boxes, degree=1)
        x, y = input_models(self._domain, boxes, 1 + d), leaves.outputs
        band = (y.remainder + upper[:, None]) * (1 + EPSILON)
        both = Models(np.vstack([x.forms, y.forms]), np.vstack([x.remainder, band]))
        margins = both.mapped(self._weights[:, np.r_[:n_inputs, kept]], self._bias)
        ruling = self._rule(boxes, self._cuts(boxes), margins)
        findings = replace(self._try(ruling, findings), used_surrogate=True)
        sizes = np.abs(self._weights[ruling.condition][:, kept])
        blame = np.zeros((len(sizes), d))
        for output in range(tree.n_outputs):
            blame += sizes[:, [output]] * leaves.blame(np.full(len(sizes), output), ruling.live)
        coarse = (blame.sum(axis=1) > sizes @ upper / 2) & ruling.boxes.divisible
        return ruling.boxes[coarse].halves(blame[coarse]), ruling.boxes[~coarse], findings

    def _rule(
        self, boxes: Boxes, cuts: HalfSpaces, margins: Models, network: Enclosure | None = None
    ) -> _Ruling:
        n, d = boxes.low.shape
        slopes, constants = margins.ceiling(d)
        highest = cuts.highest(slopes, constants, enough=-TINY)
        if network is not None:
            highest = np.fmin(highest, network.high)
        tried = np.minimum(boxes.bounds, highest[self._members].min(axis=1).T)
        box, conjunction = np.nonzero(tried >= 0)
        members = self._members[conjunction]

        def further(pairs: Ints, weights: Floats, t: Floats) -> tuple[Floats, Floats]:
            assert network is not None
            models = network.from_above(members[pairs], weights, box[pairs], t)
            (slopes,), (constants,) = models.ceiling(d, near=t)
            return slopes, constants

        rows, rounds = (members, box[:, None]), CUTTING_PLANES if network else 0
        remains = exclude(cuts, box, slopes[rows], constants[rows], further, rounds)
        still = box[remains.pairs], conjunction[remains.pairs]
        bounds, points = np.full_like(tried, -np.inf), np.zeros((n, d))
        bounds[still] = tried[still]
        worst = bounds.argmax(axis=1)
        leading = still[1] == worst[still[0]]
        points[still[0][leading]] = remains.points[leading]

        live = np.intersect1d(still[0], np.flatnonzero((remains.low <= remains.high).all(axis=1)))
        spread = np.abs(slopes).sum(axis=2) + margins.slack(d) + TINY
        conditions = self._members[worst[live]]
        nearest = np.nan_to_num(highest / spread)[conditions, live[:, None]].argmin(axis=1)
        shrunk = replace(boxes, bounds=bounds)[live].narrowed(remains.low[live], remains.high[live])
        condition = conditions[np.arange(len(live)), nearest]
        return _Ruling(live, shrunk, condition, boxes.points(points)[live])


def _margins(region: UnsafeBox) -> tuple[Floats, Floats, Ints]:
    """The distinct margins `weights @ [x, y] + bias`, and each conjunction's (padded) members."""
    tables = [np.unique(np.column_stack([-c.rows, c.limits]), axis=0) for c in region.unsafe]
    always = np.eye(tables[0].shape[1])[-1:]  # the margin 1, for a conjunction of nothing
    tables = [table if len(table) else always for table in tables]
    length = max(map(len, tables))
    padded = [table[np.arange(length) % len(table)] for table in tables]
    distinct, members = np.unique(np.vstack(padded), axis=0, return_inverse=True)
    return distinct[:, :-1], distinct[:, -1], members.reshape(-1, length)
