"""Kernels that evaluate any tree in unit coordinates, whatever its dimension and degree."""

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import kernel


@kernel
def descend(u: Floats, normals: Floats, offsets: Floats, children: Ints, leaf: Ints) -> None:
    """Write each point's leaf to `leaf`."""
    for i in range(len(u)):
        node = 0 if len(offsets) else -1
        while node >= 0:
            height = 0.0
            for j in range(u.shape[1]):
                height += normals[node, j] * u[i, j]
            node = children[node, np.int64(height > offsets[node])]
        leaf[i] = ~node


@kernel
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
    z = np.empty(u.shape[1])
    terms = np.empty(len(steps))
    for i in range(len(u)):
        k = leaf[i]
        for j in range(len(z)):
            z[j] = (u[i, j] - centres[k, j]) / radii[k, j]
        terms[0] = 1.0
        for t in range(1, len(steps)):
            terms[t] = terms[steps[t, 0]] * z[steps[t, 1]]
        for o in range(y.shape[1]):
            total = 0.0
            for t in range(len(steps) - 1, -1, -1):  # the constant, often the largest, comes last
                total += coefficients[k, o, t] * terms[t]
            y[i, o] = total
