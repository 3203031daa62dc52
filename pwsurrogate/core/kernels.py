"""Kernels that evaluate any tree in unit coordinates, whatever its dimension and degree."""

from typing import Any

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import strict_inner_kernel, strict_lean_kernel

ABREAST = 8  # points that walk down together, so that their chains of loads overlap


@strict_inner_kernel
def height_of(u: Floats, i: int, normals: Floats, cut: int) -> float:
    """`normals[cut] @ u[i]`, summed in order. Unrolled: a short loop costs more than its body."""
    dimension, total = u.shape[1], 0.0
    if dimension > 0:
        total = normals[cut, 0] * u[i, 0]
    if dimension > 1:
        total += normals[cut, 1] * u[i, 1]
        if dimension > 2:
            total += normals[cut, 2] * u[i, 2]
            for j in range(3, dimension):
                total += normals[cut, j] * u[i, j]
    return total


@strict_lean_kernel
def descend(u: Floats, normals: Floats, offsets: Floats, children: Ints, leaf: Ints) -> None:
    """Write each point's leaf to `leaf`."""
    for begin in range(0, len(u), ABREAST):
        end = min(begin + ABREAST, len(u))
        walking, started = True, False
        while walking:
            walking = False
            for i in range(np.uint64(begin), np.uint64(end)):
                node = ~leaf[i] if started else (0 if len(offsets) else -1)
                if node >= 0:
                    cut: Any = np.uint64(node)  # unsigned: no check for an index from the end
                    side: Any = np.uint64(height_of(u, i, normals, cut) > offsets[cut])
                    node = children[cut, side]
                    walking |= node >= 0
                leaf[i] = ~node
            started = True


def evaluate_leaves(
    u: Floats,
    leaf: Ints,
    centres: Floats,
    radii: Floats,
    coefficients: Floats,
    steps: Ints,
    y: Floats,
) -> None:
    """Write the polynomial of `leaf[i]` at `u[i]` to `y[i]`; `steps` is the basis's recurrence."""
    _evaluate(u, leaf, centres, radii, coefficients, steps, np.empty((len(steps), 4)), y)


@strict_lean_kernel
def _evaluate(
    u: Floats,
    leaf: Ints,
    centres: Floats,
    radii: Floats,
    coefficients: Floats,
    steps: Ints,
    terms: Floats,
    y: Floats,
) -> None:
    """Four points at a time, since each sum must wait for its own last term."""
    last = len(u) - 1
    for a in range(0, len(u), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        for lane in range(4):
            i = min(a + lane, last)
            terms[0, lane] = 1.0
            for j in range(min(u.shape[1], len(steps) - 1)):
                terms[1 + j, lane] = (u[i, j] - centres[leaf[i], j]) / radii[leaf[i], j]
        for t in range(u.shape[1] + 1, len(steps)):
            earlier, factor = np.uint64(steps[t, 0]), np.uint64(1 + steps[t, 1])
            for lane in range(4):
                terms[t, lane] = terms[earlier, lane] * terms[factor, lane]
        of_a, of_b, of_c, of_d = leaf[a], leaf[b], leaf[c], leaf[d]
        for o in range(y.shape[1]):
            at_a = at_b = at_c = at_d = 0.0
            for back in range(len(steps)):  # the constant, often the largest, comes last
                s = np.uint64(len(steps) - 1 - back)
                at_a += coefficients[of_a, o, s] * terms[s, 0]
                at_b += coefficients[of_b, o, s] * terms[s, 1]
                at_c += coefficients[of_c, o, s] * terms[s, 2]
                at_d += coefficients[of_d, o, s] * terms[s, 3]
            y[a, o], y[b, o], y[c, o], y[d, o] = at_a, at_b, at_c, at_d
