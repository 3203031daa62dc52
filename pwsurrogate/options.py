"""What a fit is asked for."""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.files import PathLike

TRIAL = "trial"  # a solver that no user can name: a quick tree and no long proof, for held-out rows


@dataclass(frozen=True)
class Tolerance:
    """Where both parts are given, both must hold."""

    relative: float | None
    absolute: Floats | None  # one entry, or one for each output

    def allowed(self, low: Floats, high: Floats) -> Floats:
        """(outputs,) the largest error allowed, in output units, for outputs with these bounds."""
        allowed = np.full(len(low), np.inf)
        if self.relative is not None:
            # A constant has no range to take a share of. It may err by float32's rounding.
            constant = np.maximum(1e-6 * np.abs(low), 1e-12)
            allowed = np.where(high > low, self.relative * (high - low), constant)
        return allowed if self.absolute is None else np.minimum(allowed, self.absolute)


@dataclass(frozen=True)
class Options:
    """The checked options of a fit, with every default but "auto" filled in."""

    loss: str = "mse"  # "max", "mae" or "mse"
    degree: int | None = 1  # None: choose it
    splits: str = "oblique"
    max_leaves: int | None = None
    depth: int | None = None
    min_leaf: int = 1
    leaf_penalty: float | str = 0.0  # a price per leaf in units of the loss, or "auto"
    prefer: str = "size"
    seed: int = 0
    # Of the integer program alone:
    solver: str = "auto"
    formulation: str = "strong"  # or "paper": the published program, cold and unchanged
    coefficient_bound: float | None = None
    program_file: PathLike | None = None  # .lp or .mps
