"""Fixed sets of sample points."""

import operator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import DomainError, InputError
from pwsurrogate.base.limits import MAX_SAMPLES, check_limit
from pwsurrogate.base.pickles import pickled_by_name
from pwsurrogate.core.box import Box

BATCH_NUMBERS = 2**24  # a few such batches are alive at a time


@dataclass(frozen=True)
class _Design:
    n: int

    def __post_init__(self) -> None:
        if isinstance(self.n, bool) or not hasattr(self.n, "__index__") or self.n < 1:
            raise InputError(f"{type(self).__name__} needs a positive whole number, not {self.n!r}")
        object.__setattr__(self, "n", operator.index(self.n))
        check_limit(self.n, MAX_SAMPLES, "sample points")


@pickled_by_name
class Grid(_Design):
    """`n` evenly spaced points along each free input, both bounds included."""


@pickled_by_name
class Uniform(_Design):
    """`n` independent uniform points, drawn from the fit's seed."""


@pickled_by_name
class Sobol(_Design):
    """The first `n` points of a Sobol sequence, scrambled by the fit's seed."""


Samples = Grid | Uniform | Sobol | ArrayLike


def in_memory(points: int, dimension: int, outputs: int) -> int:
    """`points`, or as many as fit into one batch together with their values."""
    return min(points, BATCH_NUMBERS // (dimension + outputs + 1))


def grid_points(per_axis: int, dimension: int) -> Floats:
    advice = "take fewer points per axis, or Sobol(n)"
    check_limit(per_axis**dimension, MAX_SAMPLES, "grid points", advice)
    axis = np.linspace(-1, 1, per_axis) if per_axis > 1 else np.zeros(1)
    digits = np.arange(per_axis**dimension)[:, None] // per_axis ** np.arange(dimension)[::-1]
    return axis[digits % per_axis]


class SobolStream:
    """A scrambled Sobol sequence over the unit box, read in pieces of any length."""

    def __init__(self, dimension: int, seed: int) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(dimension, seed=np.random.default_rng(seed))

    def take(self, n: int) -> Floats:
        # SciPy warns of a first draw that is no power of two; any prefix serves here.
        return (
            np.vstack([self._engine.random(min(n, 1)), self._engine.random(max(n - 1, 0))]) * 2 - 1
        )


def design_points(samples: Samples, domain: Box, seed: int) -> Floats:
    """The (n, free inputs) unit coordinates of a design, or of an array of points."""
    dimension = len(domain.free)
    if not isinstance(samples, _Design):
        return domain.to_unit(points_inside(samples, domain, "samples"))
    if isinstance(samples, Grid) or dimension == 0:
        return grid_points(samples.n, dimension)
    if isinstance(samples, Uniform):
        return np.random.default_rng(seed).uniform(-1, 1, (samples.n, dimension))
    return SobolStream(dimension, seed).take(samples.n)


def points_inside(points: ArrayLike, domain: Box, name: str) -> Floats:
    """`points` as an (n, inputs) array, checked to lie in the domain."""
    expected = f"{name} must be Grid(n), Uniform(n), Sobol(n) or an (n, {len(domain)}) array"
    try:
        x = np.array(points, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{expected}: {error}") from error
    if x.ndim == 1 and len(domain) == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != len(domain) or not len(x):
        raise InputError(f"{expected}, not of shape {x.shape}")
    check_limit(len(x), MAX_SAMPLES, "sample points")
    low, high = domain.rounded_outward()
    if (strays := np.argwhere(~((low <= x) & (x <= high)))).size:
        row, j = strays[0]
        raise DomainError(
            f"row {row} of {name} has {domain.labels[j]} = {x[row, j]}, outside the domain's "
            f"[{domain.low[j]}, {domain.high[j]}]; drop the row or widen the domain"
        )
    return np.clip(x, domain.low, domain.high)
