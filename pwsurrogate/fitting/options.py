"""What a fit is asked for."""

from dataclasses import dataclass

from pwsurrogate.core.files import PathLike

TRIAL = "trial"  # a solver that no user can name: a quick tree and no long proof, for held-out rows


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
