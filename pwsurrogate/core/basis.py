"""The monomial basis, graded so that a lower degree is a prefix of a higher one."""

from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints, frozen


def n_terms(dimension: int, degree: int) -> int:
    """Coefficients of one polynomial of this total degree."""
    return comb(dimension + degree, degree)


def _factors(dimension: int, degree: int) -> list[tuple[int, ...]]:
    return [
        factors
        for total in range(degree + 1)
        for factors in combinations_with_replacement(range(dimension), total)
    ]


@cache
def exponents(dimension: int, degree: int) -> Ints:
    """(terms, dimension) powers, in the order 1, z0, z1, z0², z0·z1, z1², ..."""
    rows = [[term.count(j) for j in range(dimension)] for term in _factors(dimension, degree)]
    return frozen(np.reshape(rows, (len(rows), dimension)), np.int64)


@cache
def recurrence(dimension: int, degree: int) -> Ints:
    """(terms, 2) rows `(earlier, j)`: term t is term `earlier` times z_j. Row 0 is unused."""
    terms = _factors(dimension, degree)
    index = {term: t for t, term in enumerate(terms)}
    return frozen([(0, 0)] + [(index[term[:-1]], term[-1]) for term in terms[1:]], np.int64)


def monomials(z: Floats, degree: int) -> Floats:
    """(n, dimension) points to their (n, terms) monomials."""
    steps = recurrence(z.shape[1], degree)
    values = np.ones((len(steps), len(z)))
    for t in range(1, len(steps)):
        np.multiply(values[steps[t, 0]], z[:, steps[t, 1]], out=values[t])
    return values.T
