"""Points at which a network is tried within a box."""

from functools import cache
from itertools import product

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats, frozen
from pwsurrogate.core.basis import n_terms
from pwsurrogate.core.chart import Chart

MOST_PER_AXIS = 9
PROJECTIONS = 4  # onto one wall after another, which comes near enough to an edge of several


@cache
def stencil(dimension: int, size: int) -> Floats:
    """About `size` points of [-1, 1]^dimension, with the centre, that determine a quadratic."""
    for count in range(MOST_PER_AXIS, 1, -2):
        if count**dimension <= size:
            return frozen(list(product(np.linspace(-1, 1, count), repeat=dimension)))
    pairs = max(size // 2, n_terms(dimension, 2))
    corners = np.random.default_rng(0).choice([-1.0, 1.0], (pairs, dimension))
    half = np.vstack([np.eye(dimension), corners])
    return frozen(np.unique(np.vstack([np.zeros(dimension), half, -half]), axis=0))


def onto_walls(chart: Chart, u: Floats, moving: Bools) -> Floats:
    """Points beyond a region's walls, moved back along the axes that are `moving`.

    `moving` is broadcast to the points. A few of them may still be a little outside.
    """
    for _ in range(PROJECTIONS if len(chart.limits) else 0):
        heights = u @ chart.walls.T - chart.limits
        normals = chart.walls[heights.argmax(axis=-1)] * moving
        lengths = np.maximum((normals * normals).sum(axis=-1), 1e-12)
        u = u - normals * (np.maximum(heights.max(axis=-1), 0) / lengths)[..., None]
    return u
