"""Functions with a known structure, and an independent judge of a surrogate."""

import itertools

import numpy as np

from tests.factories import random_points

SQUARE = [(-1, 1), (-1, 1)]


def waves(x):
    return np.sin(2 * x[:, 0]) * np.cos(3 * x[:, 1])


def crease(x):
    return np.abs(x[:, 0] + 0.3 * x[:, 1] - 0.2)


def true_errors(s, function, n=100_000):
    """The largest error and the range of each output, on fresh points and the box's corners."""
    x = np.vstack([random_points(s.domain, n, seed=99), list(itertools.product(*s.domain))])
    y = np.reshape(function(x), (len(x), -1))
    return np.abs(s(x) - y).max(axis=0), np.ptp(y, axis=0)
