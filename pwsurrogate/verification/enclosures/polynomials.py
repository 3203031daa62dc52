"""Taylor models of a tree's polynomials over a batch of boxes."""

from functools import cache

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.core.basis import exponents, monomials, n_terms
from pwsurrogate.core.tree import Tree
from pwsurrogate.verification.enclosures import taylor
from pwsurrogate.verification.enclosures.boxes import Boxes
from pwsurrogate.verification.enclosures.rounding import EPSILON, TINY

BATCH_NUMBERS = 500_000


class LeafEnclosure:
    """`outputs` holds Taylor models, of this `degree`, of each box's own leaf."""

    def __init__(self, tree: Tree, boxes: Boxes, degree: int) -> None:
        d, self._degree = tree.dimension, int(tree.degrees[boxes.leaf].max())
        terms = n_terms(d, self._degree)
        # The leaf's variables are shift + stretch * t.
        shift = (boxes.centre - tree.centres[boxes.leaf]) / tree.radii[boxes.leaf]
        stretch = boxes.radius / tree.radii[boxes.leaf]
        powers = tree.coefficients[boxes.leaf, :, :terms].transpose(1, 2, 0).copy()
        size = (np.abs(powers) * monomials(np.abs(shift) + stretch, self._degree).T).sum(axis=1)
        _shift(powers, _horner_steps(d, self._degree), shift.T.copy())
        powers *= monomials(stretch, self._degree).T
        kept, lost = _economy(d, self._degree, degree)
        self._d, self._lost = d, np.abs(powers) * lost[:, None]
        rounding = ((self._degree + 1) * (d + 8) + 2 * terms) * EPSILON * size + TINY
        self.outputs = taylor.Models(kept @ powers, self._lost.sum(axis=1) + rounding)

    @staticmethod
    def batch(tree: Tree) -> int:
        """How many boxes to take at once, at most."""
        return max(BATCH_NUMBERS // tree.coefficients[0].size, 1)

    def blame(self, outputs: Ints, boxes: Ints) -> Floats:
        """(pairs, d): how much of the remainder of each pair is due to each side of its box."""
        return np.asarray(self._lost[outputs, :, boxes] @ taylor.shares(self._d, self._degree).T)


@cache
def _horner_steps(d: int, degree: int) -> Ints:
    """Rows (to, from, j) of the repeated synthetic division that shifts each variable j in turn."""
    powers = [tuple(row) for row in exponents(d, degree).tolist()]
    index = {power: t for t, power in enumerate(powers)}
    steps = [
        (index[(*power[:j], power[j] - 1, *power[j + 1 :])], index[power], j)
        for j in range(d)
        for done in range(degree)
        for power in reversed(powers)
        if power[j] > done
    ]
    return np.array(steps, np.int64).reshape(-1, 3)


@fast_kernel
def _shift(powers: Floats, steps: Ints, shift: Floats) -> None:
    for o in range(powers.shape[0]):
        for s in range(len(steps)):
            lower, higher, j = steps[s, 0], steps[s, 1], steps[s, 2]
            for b in range(powers.shape[2]):
                powers[o, lower, b] += shift[j, b] * powers[o, higher, b]


@cache
def _economy(d: int, degree: int, model_degree: int) -> tuple[Floats, Floats]:
    """Monomial m is within `lost[m]` of the model with the terms `kept[:, m]`.

    A monomial is a square, which lies in [0, 1], times the coordinates that have an odd power.
    """
    index = {tuple(row): t for t, row in enumerate(exponents(d, model_degree).tolist())}
    powers = exponents(d, degree)
    kept, lost = np.zeros((len(index), len(powers))), np.zeros(len(powers))
    for m, power in enumerate(powers):
        odd = tuple((power % 2).tolist())
        if odd not in index:
            lost[m] = 1.0
        elif power.sum() == sum(odd):
            kept[index[odd], m] = 1.0
        elif (own := index.get(tuple(power.tolist()))) is not None:
            kept[[0, own], m] = 0.5
        elif power.sum() == power.max() == 3:
            kept[index[odd], m], lost[m] = 0.75, 0.25
        else:
            kept[index[odd], m] = lost[m] = 0.5
    return kept, lost
