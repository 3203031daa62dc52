"""The functions, signals and published figures of the paper's experiments.

Bareilles, Aspman, Němeček and Mareček: Piecewise Polynomial Regression of Tame Functions via
Integer Programming. Errors are |surrogate - truth| over the largest |truth|.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


def one_norm(x: np.ndarray) -> np.ndarray:
    return np.abs(x).sum(axis=1)


def max_norm(x: np.ndarray) -> np.ndarray:
    return np.abs(x).max(axis=1)


def cone(x: np.ndarray) -> np.ndarray:
    along, across = x[:, 0], np.abs(x[:, 1])
    return np.where(across < 0.5 * along, 3 * across - 0.5 * along, max_norm(x))


def moved(function: Function, seed: int) -> Function:
    """A copy that is turned by a random angle and shifted by up to 0.3 along each axis."""
    rng = np.random.default_rng([seed, 1])
    angle, centre = rng.uniform(0, 2 * np.pi), rng.uniform(-0.3, 0.3, 2)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return lambda x: function((x - centre) @ turn)


@dataclass(frozen=True)
class Target:
    seconds: float
    proven: bool = False
    max_error: float = math.inf
    mean_error: float = math.inf
    gap: float = math.inf


@dataclass(frozen=True)
class Regression:
    """A formula on 250 uniform points of [-1, 1]², or a network on a 15 × 15 grid of [-2, 2]²."""

    subject: str
    function: Function | None  # None: the network in the file `subject`.onnx
    splits: str
    depth: int
    degree: int
    paper_time: str
    paper_errors: tuple[float, float, float] | None  # max, mean, median
    target: Target
    turned: bool = False

    @property
    def name(self) -> str:
        return f"{self.subject}-{self.splits}-{self.depth}" + "-turned" * self.turned


_EXACT, _PROVEN = Target(5, proven=True, max_error=1e-6), Target(5, proven=True)
# fmt: off
_PUBLISHED = [
    Regression("1-norm", one_norm, "axis", 2, 1, "< 5 min", (2.2e-2, 9.8e-5, 3.0e-5), _PROVEN),
    Regression("1-norm", one_norm, "oblique", 2, 1, "5 min", (2.6e-2, 1.1e-4, 3.0e-5), _EXACT),
    Regression("max-norm", max_norm, "axis", 2, 1, "< 5 min", (7.2e-1, 8.5e-2, 2.8e-2), _PROVEN),
    Regression("max-norm", max_norm, "oblique", 2, 1, "5 min", (6.6e-2, 4.2e-4, 5.0e-5), _EXACT),
    Regression("cone", cone, "oblique", 2, 1, "5 min", (5.0e-1, 4.7e-2, 1.0e-4),
               Target(60, proven=True, mean_error=4.7e-2)),
    Regression("cone", cone, "oblique", 3, 1, "10 min", (3.7e-1, 1.0e-2, 6.4e-5),
               Target(10, proven=True, mean_error=1.0e-2 / 3)),
    Regression("paper_mixed", None, "oblique", 2, 2, "30 min", (3.3e-1, 3.6e-2, 2.5e-2),
               Target(300, mean_error=3.6e-2 / 2, gap=0.1)),
    Regression("paper_mixed", None, "oblique", 3, 2, "60 min", (1.9e-1, 1.3e-2, 9.3e-3),
               Target(60, mean_error=1.3e-2 / 2)),
    Regression("paper_relu", None, "oblique", 2, 1, "5 min", (3.0e-2, 1.8e-4, 2.7e-7),
               Target(60, proven=True, mean_error=1.8e-4)),
]
# fmt: on
REGRESSIONS = _PUBLISHED + [
    replace(case, turned=True, paper_time="", paper_errors=None)
    for case in _PUBLISHED
    if case.function and case.splits == "oblique"
]


@dataclass(frozen=True)
class Denoising:
    optimum: float  # the least training loss at depth 4, from an independent dynamic program
    paper_errors: tuple[float, float, float]  # max, mean, median


DENOISING = {
    1: Denoising(0.370563330, (1.10, 0.143, 0.093)),
    2: Denoising(0.406194071, (1.45, 0.183, 0.090)),
    3: Denoising(0.388141098, (0.95, 0.119, 0.055)),
    4: Denoising(0.383216145, (0.83, 0.041, 0.016)),
}
SIDE = 25


def denoising(scenario: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lattice's indices, the noisy signal and the truth (Madrid Padilla, Yu and Rinaldo)."""
    i, j = np.indices((SIDE, SIDE))
    truth = np.zeros((SIDE, SIDE))
    if scenario == 1:
        truth[6:18, 6:18] = 1
    elif scenario == 2:
        truth[np.hypot(i - 6.25, j - 6.25) < 5] = 1
        truth[np.hypot(i - 18.75, j - 18.75) < 5] = -1
    elif scenario == 3:
        truth[6:18, 6:9] = truth[15:18, 9:18] = 1
        truth[18:, 18:] = -1
    else:
        truth[:5, :5], truth[:5, 20:], truth[20:, :5], truth[20:, 20:] = 1, 2, 3, 4
        truth[9:15, 9:15] = 5
    noise = 0.5 * np.random.RandomState(scenario).normal(0, 1, truth.shape)
    return np.column_stack([i.ravel(), j.ravel()]) * 1.0, (truth + noise).ravel(), truth.ravel()
