"""Small dense linear algebra for the kernels: Gram matrices of monomials, and Cholesky."""

from functools import cache

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.core.basis import exponents, recurrence

# Relative to the total weight. It bounds the coefficients of thin cells, which float32 needs.
RIDGE = 1e-11


@cache
def tables(dimension: int, degree: int) -> tuple[Ints, Ints, Ints]:
    """The basis's recurrence, and the distinct entries of its Gram matrix.

    Entry (a, b <= a) is moment `slots[a, b]`, and moment s is the sum of the product of the two
    terms `pairs[s]`. Moments are numbered row by row, so a lower degree uses a prefix of them.
    """
    powers = exponents(dimension, degree)
    codes = powers @ np.random.default_rng(0).integers(2**56, size=dimension)  # an additive hash
    a, b = np.tril_indices(len(powers))
    _, first, inverse = np.unique(codes[a] + codes[b], return_index=True, return_inverse=True)
    slots = np.zeros((len(powers), len(powers)), np.int64)
    slots[a, b] = np.argsort(np.argsort(first))[inverse]
    first.sort()
    return recurrence(dimension, degree).copy(), slots, np.column_stack([a[first], b[first]])


@fast_kernel
def height_of(u: Floats, i: int, normals: Floats, cut: int) -> float:
    """`normals[cut] @ u[i]`, unrolled: a loop this short costs more than its body."""
    dimension = u.shape[1]
    total = normals[cut, 0] * u[i, 0]
    if dimension > 1:
        total += normals[cut, 1] * u[i, 1]
        if dimension > 2:
            total += normals[cut, 2] * u[i, 2]
            if dimension > 3:
                total += normals[cut, 3] * u[i, 3]
                for j in range(4, dimension):
                    total += normals[cut, j] * u[i, j]
    return total


@fast_kernel
def fill_terms(
    u: Floats, rows: Ints, centre: Floats, radius: Floats, steps: Ints, terms: Floats
) -> None:
    """Write the monomials of the points `rows`, in the given frame, to `terms` (terms, points)."""
    dimension = u.shape[1]
    for i in range(len(rows)):
        terms[0, i] = 1.0
    for t in range(1, len(terms)):
        target, j = terms[t], steps[t, 1]
        if t <= dimension:
            middle, stretch = centre[j], 1 / radius[j]
            for i in range(len(rows)):
                target[i] = (u[rows[i], j] - middle) * stretch
        else:
            earlier, factor = terms[steps[t, 0]], terms[1 + j]
            for i in range(len(rows)):
                target[i] = earlier[i] * factor[i]


@fast_kernel
def factorise(matrix: Floats, ridge: float) -> None:
    """Replace the lower triangle by the Cholesky factor of matrix + ridge, diagonal inverted.

    A column that rounding has left without a pivot is dropped: its unknown comes out as 0.
    """
    for a in range(len(matrix)):
        row = matrix[a]
        lost = 1e-14 * row[a]
        for b in range(a + 1):
            other, total = matrix[b], row[b]
            for c in range(b):
                total -= row[c] * other[c]
            if b < a:
                row[b] = total * other[b]
            else:
                row[a] = (total + ridge) ** -0.5 if total + ridge > lost else 0.0


@fast_kernel
def forward(factor: Floats, vector: Floats) -> float:
    """Solve L x = vector in place, and return |x|²."""
    square = 0.0
    for a in range(len(vector)):
        row, total = factor[a], vector[a]
        for b in range(a):
            total -= row[b] * vector[b]
        vector[a] = total * row[a]
        square += vector[a] ** 2
    return square


@fast_kernel
def backward(factor: Floats, vector: Floats) -> None:
    """Solve Lᵀ x = vector in place."""
    for a in range(len(vector) - 1, -1, -1):
        row = factor[a]
        value = vector[a] = vector[a] * row[a]
        for b in range(a):
            vector[b] -= row[b] * value
