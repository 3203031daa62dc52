"""Ceilings on the size and the error of smooth fits, so that a worse search shows.

Each ceiling is about a quarter above the median of five seeds, and above all five.
"""

import numpy as np
import pytest

import pwsurrogate as pws


def ripple(x):
    return np.sin(3 * x[:, 0] + x[:, 1]) * np.exp(-2 * (x**2).sum(axis=1))


def front(x):
    return np.tanh(4 * (x[:, 0] + x[:, 1] ** 2 - 0.5 * x[:, 2]))


def rates(x):
    return np.column_stack([np.exp(x[:, 0] * x[:, 1]), np.sin(2 * x[:, 2] + x[:, 3] * x[:, 0])])


def ridges(x):
    return np.tanh(x @ [1.0, -0.8, 0.6, 0.4, -0.2]) + 0.3 * np.cos(x @ [0.2, 0.9, 0.0, -1.0, 0.7])


# function, inputs, tolerance, parameters at that tolerance, RMSE over range at 32 affine leaves
CASES = [
    (ripple, 2, 1e-3, 195, 0.0107),
    (front, 3, 1e-2, 400, 0.0087),
    (rates, 4, 1e-2, 830, 0.028),
    (ridges, 5, 1e-2, 325, 0.0027),
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case[0].__name__)


def errors(s, function):
    """On fresh points, as fractions of each output's range."""
    x = np.random.default_rng(7).uniform(-1, 1, (15_000, s.n_inputs))
    y = function(x).reshape(len(x), -1)
    return np.abs(s(x) - y) / s.report.output_range


@each_case
def test_parameters_at_a_tolerance(case):
    function, inputs, tol, most, _ = case
    s = pws.compile(function, [(-1, 1)] * inputs, tol=tol, threads=1)
    assert s.report.met
    assert errors(s, function).max() <= tol
    assert s.n_parameters <= most


@each_case
def test_rmse_at_a_size(case):
    function, inputs, _, _, most = case
    s = pws.compile(function, [(-1, 1)] * inputs, max_leaves=32, degree=1, threads=1)
    assert np.sqrt(np.mean(errors(s, function) ** 2, axis=0)).max() <= most
