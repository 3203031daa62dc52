"""The measured error of a smooth tree's gradient."""

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.core.tree import Tree
from pwsurrogate.parallel.job import Job
from pwsurrogate.sampling.designs import in_memory
from pwsurrogate.sampling.measure import root_mean_square
from pwsurrogate.sampling.oracle import Oracle
from pwsurrogate.sampling.uniform import uniform_points

EVALUATIONS = 2**16
FEWEST_POINTS = 64  # with time for fewer, nothing is reported
NOISE_SHARE = 1e-3  # of a typical slope: what the model's rounding may add to a difference quotient
TREE_STEP = 1e-6  # the tree is evaluated in float64
LONGEST_STEP = 0.02  # in unit coordinates; beyond it, a difference is no longer a slope


def slope_error(tree: Tree, oracle: Oracle, rng: np.random.Generator, job: Job) -> Floats | None:
    """(outputs,) the gradient's RMS error over its RMS, with each input scaled to its interval.

    The model's gradient comes from central differences at fresh points, all within the domain.
    """
    chart, dimension = oracle.chart, tree.dimension
    if not dimension:
        return np.zeros(tree.n_outputs)
    span = oracle.high - oracle.low
    noise = (oracle.noise[span > 0] / span[span > 0]).max(initial=0)
    steepest = np.abs(chart.gauge).max()
    step = min(max(noise / NOISE_SHARE, TREE_STEP), LONGEST_STEP, 0.1 / steepest)
    count = in_memory(EVALUATIONS, dimension, tree.n_outputs) // (2 * dimension)
    u = uniform_points(chart, max(count, FEWEST_POINTS), rng)
    # Points that are nearer to a face than the step are pulled in.
    room = 1 - step * steepest
    u = chart.inner + room * (chart.confine(chart.inner + (u - chart.inner) / room) - chart.inner)
    y = oracle.leading(_around(u, step), job)
    if (count := len(y) // (2 * dimension)) < FEWEST_POINTS:
        return None
    true = _quotients(y[: count * 2 * dimension], step, dimension)
    small = min(step, TREE_STEP)
    ours = _quotients(tree.evaluate(_around(u[:count], small)), small, dimension)
    to_box = np.eye(dimension) if chart.basis is None else np.linalg.pinv(chart.basis).T
    error, size = (
        root_mean_square((to_box @ slopes).reshape(-1, tree.n_outputs))
        for slopes in (ours - true, true)
    )
    return np.divide(error, size, out=np.zeros(len(size)), where=size > 0)


def _around(u: Floats, step: float) -> Floats:
    """For each point and then each axis, a step forwards and a step back."""
    axes = np.eye(u.shape[1])
    return (u[:, None, None] + step * np.stack([axes, -axes], axis=1)).reshape(-1, u.shape[1])


def _quotients(y: Floats, step: float, dimension: int) -> Floats:
    """(points, dimension, outputs) from the values `_around` the points."""
    pairs = y.reshape(-1, dimension, 2, y.shape[1])
    return (pairs[:, :, 0] - pairs[:, :, 1]) / (2 * step)
