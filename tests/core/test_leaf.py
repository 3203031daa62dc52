import numpy as np
import pytest

from pwsurrogate.core.basis import exponents
from pwsurrogate.core.horner import derivative
from tests.factories import random_points, random_surrogate


@pytest.mark.parametrize("domain", [[(-3, 3), (7, 7), (370, 410)], [(0, 1e-9), (0, 1)]])
def test_each_point_is_in_one_cell_whose_polynomial_is_its_value(domain):
    s = random_surrogate(domain, leaves=12, degree=3, outputs=2, mixed=True)
    x = random_points(domain, 300)
    holds = np.array([(x @ leaf.A.T <= leaf.b).all(axis=1) for leaf in s.leaves])
    np.testing.assert_array_equal(holds, s.apply(x) == np.arange(12)[:, None])
    for leaf, inside, degree in zip(s.leaves, holds, s.tree.degrees, strict=True):
        np.testing.assert_allclose(leaf(x[inside]), s(x[inside]), atol=1e-11)
        assert leaf.degree == degree
        assert (leaf.A @ (s.domain.high + 1) > leaf.b).any()


def test_the_documented_formula_keeps_its_digits_far_from_the_origin():
    s = random_surrogate([(1e9, 1e9 + 0.01)] * 2, leaves=12, degree=5)
    for x in random_points(s.domain, 50):
        leaf = s.leaves[s.apply(x)]
        terms = np.prod(((x - leaf.centre) / leaf.scale) ** leaf.exponents, axis=1)
        np.testing.assert_allclose(leaf.coefficients @ terms, s(x), atol=1e-12)


def test_a_surrogate_with_no_free_input():
    s = random_surrogate([(2, 2)], leaves=1, degree=0)
    np.testing.assert_array_equal(s.leaves[0]([2]), s([2]))


@pytest.mark.parametrize(("dimension", "degree"), [(1, 8), (3, 4), (6, 3)])
def test_a_derivative_lists_the_lower_terms_in_order(dimension, degree):
    for j in range(dimension):
        term, _ = derivative(dimension, degree, j)
        lowered = exponents(dimension, degree)[term] - np.eye(dimension, dtype=int)[j]
        np.testing.assert_array_equal(lowered, exponents(dimension, degree - 1))
