"""What a point outside the domain gets. The evaluator and every export follow these rules.

A point is accepted if each input lies within `accepted_bounds`; NaN never does. A point that is
not accepted gets NaN, or an error for "raise". An accepted input is moved onto the box, except
that "extrapolate" leaves it alone where it lies beyond `inside_bounds`.
"""

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import DomainError, InputError
from pwsurrogate.core.box import Box

MODES = ("raise", "nan", "clip", "extrapolate")


def check_outside(outside: object) -> None:
    if not isinstance(outside, str) or outside not in MODES:
        raise InputError(f"outside must be one of {', '.join(map(repr, MODES))}, not {outside!r}")


def rounded(values: Floats, dtype: str) -> Floats:
    """The nearest numbers that a float type holds, or infinity."""
    with np.errstate(over="ignore"):
        if dtype == "bfloat16":  # NumPy has none: it is the upper half of a float32
            bits = values.astype(np.float32).view(np.uint32)
            nearest = (bits + 0x7FFF + (bits >> 16 & 1)) & 0xFFFF0000
            return nearest.view(np.float32).astype(np.float64)
        return values.astype(dtype).astype(np.float64)


def inside_bounds(domain: Box, dtype: str = "float64") -> tuple[Floats, Floats]:
    """The box, widened so that a bound rounded to float32 or to `dtype` is inside."""
    low, high = domain.rounded_outward()
    coarse = rounded(np.array([domain.low, domain.high]), dtype)
    coarse = np.where(np.isfinite(coarse), coarse, [low, high])
    return np.minimum(low, coarse[0]), np.maximum(high, coarse[1])


def accepted_bounds(domain: Box, outside: str, dtype: str = "float64") -> tuple[Floats, Floats]:
    """The inputs of type `dtype` that get a value."""
    check_outside(outside)
    if outside in ("raise", "nan"):
        return inside_bounds(domain, dtype)
    reach = np.inf if outside == "clip" else np.finfo(np.float64).max
    return np.full(len(domain), -reach), np.full(len(domain), reach)


def outside_error(domain: Box, x: Floats) -> DomainError:
    """Name the first of the (n, inputs) points that lies outside, and count the others."""
    low, high = inside_bounds(domain)
    stray = ~((x >= low) & (x <= high))
    row, column = np.argwhere(stray)[0]
    value, (first, last) = x[row, column], list(domain)[column]
    message = f"input {domain.labels[column]!r} is {value}"
    if len(x) > 1:
        count = stray.any(axis=1).sum()
        message += (
            f" in row {row} (the first of {count:,} such rows)" if count > 1 else f" in row {row}"
        )
    message += f", outside the domain's [{first}, {last}]"
    if np.isnan(value):
        return DomainError(f"{message}; pass outside='nan' to get NaN for such points")
    return DomainError(f"{message}; pass outside='clip', 'nan' or 'extrapolate' to get a value")
