"""A surrogate as the constants that the C, ONNX and torch exports compute with.

Each of them does the same five things: check the point (see `core.outside`), map it to the unit
box, jump to its tile, step to its leaf (see `core.routing`), and run Horner's scheme there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pwsurrogate.base.arrays import Floats
from pwsurrogate.core.horner import centred_coefficients
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.evaluation.outside import accepted_bounds, inside_bounds
from pwsurrogate.evaluation.routing import Routing, grid_routing, plain_routing

Reals = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Tables:
    """All in the dtype of the arithmetic. A pair of bounds is a low row and a high row."""

    accepted: Reals  # (2, inputs)
    inside: Reals  # (2, free inputs)
    centre: Reals  # (free inputs,)
    radius: Reals  # (free inputs,)
    unit: Reals  # (2, free inputs): the box in unit coordinates
    planes: Reals  # (nodes, free inputs + 1), of the routing
    centres: Reals  # (leaves, free inputs)
    coefficients: Reals  # (leaves, terms, outputs), in u - centres[leaf]


def routing_for(s: Piecewise, outside: str, max_tiles: int) -> Routing:
    """A grid ends at the box, so extrapolation goes without."""
    return plain_routing(s.tree) if outside == "extrapolate" else grid_routing(s.tree, max_tiles)


def make_tables(
    s: Piecewise, routing: Routing, outside: str, arithmetic: str, inputs: str
) -> Tables:
    """`inputs` is the dtype that points arrive in: a bound rounded to it counts as inside."""
    domain, free = s.domain, s.domain.free
    accepted = np.array(accepted_bounds(domain, outside, inputs))
    if outside != "clip":
        largest = np.finfo(np.dtype(arithmetic)).max
        accepted = accepted.clip(-largest, largest)
    inside = np.array(inside_bounds(domain, inputs))[:, free]
    with np.errstate(all="ignore"):  # `precision` notices an overflow, and widens the arithmetic

        def cast(*arrays: Floats) -> list[Reals]:
            return [array.astype(arithmetic) for array in arrays]

        box = np.array([domain.low, domain.high])[:, free]
        bounds, centre, radius = cast(box, domain.centre[free], domain.radius[free])
        # In the export's own arithmetic, so that a point strictly within `unit` is in the box.
        unit = ((bounds - centre) / radius).clip(-1, 1)
        leaves = cast(routing.planes, s.tree.centres, centred_coefficients(s.tree))
        return Tables(*cast(accepted, inside), centre, radius, unit, *leaves)  # type: ignore[call-arg]


def smallest_index(count: int) -> np.dtype[Any]:
    """The narrowest type that ONNX, C and torch all have for the numbers below `count`."""
    return np.dtype(np.uint8 if count <= 2**8 else np.int16 if count <= 2**15 else np.int32)
