import mpmath
import numpy as np
import pytest

from pwsurrogate.graph.layers import SMOOTH
from pwsurrogate.verification.enclosures.activations import SMOOTH_RULES, kink_line, smooth_parabola
from pwsurrogate.verification.enclosures.rounding import LIBRARY_ERROR

EXACT = {
    "tanh": mpmath.tanh,
    "sigmoid": mpmath.sigmoid,
    "softplus": lambda x: mpmath.log1p(mpmath.exp(x)),
    "silu": lambda x: x * mpmath.sigmoid(x),
    "gelu": lambda x: x * mpmath.ncdf(x),
    "erf": mpmath.erf,
    "exp": mpmath.exp,
    "sin": mpmath.sin,
    "cos": mpmath.cos,
}


@pytest.mark.parametrize("name", SMOOTH)
def test_derivatives_and_their_bounds_against_arbitrary_precision(name):
    """This also tests the one assumption about the maths libraries, on the machine at hand."""
    x = np.r_[np.linspace(-6, 6, 121), np.random.default_rng(0).normal(0, 12, 30)]
    with mpmath.workdps(30):
        exact = np.array([list(mpmath.diffs(EXACT[name], point, 4)) for point in x], float).T
    rule = SMOOTH_RULES[name]
    allowed = LIBRARY_ERROR / 2 * (1 + np.abs(x) + np.abs(exact[0]))
    assert (np.abs(np.array(rule.derivatives(x)) - exact[:4]) <= allowed).all()
    assert (np.abs(SMOOTH[name](x) - exact[0]) <= allowed / 4).all()
    assert (np.abs(exact[4]) <= rule.fourth(x, np.zeros_like(x)) + 1e-25).all()


@pytest.mark.parametrize("name", SMOOTH)
def test_the_fourth_derivative_is_bounded_between_those_points_too(name):
    x, step = np.linspace(-12, 12, 240_001, retstep=True)
    rule = SMOOTH_RULES[name]
    mean = np.diff(rule.derivatives(x)[3]) / step
    assert (np.abs(mean) <= rule.fourth(x[:-1] + step / 2, step / 2) + 1e-9).all()


def intervals():
    rng = np.random.default_rng(1)
    centre = rng.normal(size=(60, 50)) * rng.choice([0.3, 2, 10], (60, 50))
    return centre, 10 ** rng.uniform(-4, 1.5, centre.shape), np.linspace(-1, 1, 101)[:, None, None]


@pytest.mark.parametrize("name", SMOOTH)
def test_a_parabola_encloses_its_function_to_third_order(name):
    centre, radius, t = intervals()
    fit, h = smooth_parabola(name, centre, radius), t * radius
    misses = np.abs(SMOOTH[name](centre + h) - (fit.value + fit.slope * h + fit.bend * h * h))
    assert (misses <= fit.error).all()
    low, high = SMOOTH_RULES[name].image
    assert low <= SMOOTH[name](centre + h).min() < SMOOTH[name](centre + h).max() <= high
    small = (radius < 0.1) & (centre < 0)
    assert (fit.error[small] <= 0.12 * radius[small] ** 3 + 1e-12).all()


def test_a_kinks_line_is_the_best_one():
    centre, radius, t = intervals()
    slopes = np.resize([0.0, 0.1, -1.0, 2.5, 1.0], len(centre))
    fit = kink_line(slopes, centre, centre - radius, centre + radius)
    h = np.vstack([t * radius, np.clip(-centre, -radius, radius)[None]])
    z = centre + h
    misses = np.where(z > 0, z, slopes[:, None] * z) - (fit.value + fit.slope * h)
    np.testing.assert_allclose(misses.max(axis=0), fit.error, atol=1e-12)
    np.testing.assert_allclose(misses.min(axis=0), -fit.error, atol=1e-12)
