"""Fits of each leaf's polynomials under the loss Σ weight · |residual|^power.

Power 2 is least squares, 1 the absolute error, and a high power of two stands for the maximum.
All are solved by reweighted least squares with a line search. Several outputs share the weights,
so |residual| is their Euclidean norm; `fit_each_output` gives each its own.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.parallel.job import Job
from pwsurrogate.search.state.batch import Batch, Groups, share_out
from pwsurrogate.search.state.moments import RIDGE, backward, factorise, fill_terms, forward, tables
from pwsurrogate.search.state.sketch import Sketch

MINIMAX = 256  # a power whose optimum is within about 1% of the least maximum
SMALLEST_RADIUS = 1e-14
OUTGROWN = 3.0  # radii from the centre


@dataclass(frozen=True)
class Fit:
    """How well each leaf fits its points."""

    losses: Floats  # (leaves,)
    worst: Floats  # (leaves,) largest |residual| of any output
    errors: Floats  # (points,) |residual|


@cache
def schedule(power: int, thorough: bool = False) -> Ints:
    """The power of each step of a fit from nothing."""
    if power == 1:
        return np.array([2] + [1] * (40 if thorough else 6), np.int64)
    if power == 2:  # a second step wins back the digits that the normal equations lose
        return np.array([2, 2] if thorough else [2], np.int64)
    rising = 2 ** np.arange(2, power.bit_length(), dtype=np.int64)
    return np.r_[2, np.repeat(rising, 2 if thorough else 1), power]


def fit_leaves(
    sketch: Sketch,
    batch: Batch,
    groups: Groups,
    powers: Ints,
    job: Job,
    *,
    resume: bool = False,
    leaves: Ints | None = None,
) -> Fit:
    """Fit the sketch's leaves in place, with one step for each of `powers`.

    With `resume`, frames stay and the steps start from the present coefficients.
    The loss returned is that of the last power.
    """
    leaves = np.arange(sketch.n_leaves) if leaves is None else leaves
    fit = Fit(np.zeros(sketch.n_leaves), np.zeros(sketch.n_leaves), np.zeros(len(batch)))
    terms = sketch.terms
    basis = tables(sketch.dimension, sketch.degree)
    samples = batch.u, batch.y, batch.weights, groups.order, groups.starts
    polynomials = sketch.centres, sketch.radii, sketch.coefficients, terms
    results = fit.losses, fit.worst, fit.errors

    def task(begin: int, end: int) -> None:
        _fit(leaves[begin:end], *samples, *polynomials, *basis, powers, resume, *results)

    work = len(batch) * len(leaves) / sketch.n_leaves * terms[0] * len(powers)
    share_out(task, len(leaves), work, job)
    return fit


def fit_each_output(
    sketch: Sketch, batch: Batch, groups: Groups, power: int, job: Job, leaves: Ints | None = None
) -> Floats:
    """Fit every output thoroughly and on its own. Returns each leaf's largest |residual|."""
    powers = schedule(power, thorough=True)
    if power == 2 or sketch.n_outputs == 1:
        return fit_leaves(sketch, batch, groups, powers, job, leaves=leaves).worst
    worst = np.zeros(sketch.n_leaves)
    for o in range(sketch.n_outputs):
        single = replace(sketch, coefficients=sketch.coefficients[:, o : o + 1].copy())
        column = Batch(batch.u, batch.y[:, o : o + 1].copy(), batch.weights)
        fit = fit_leaves(single, column, groups, powers, job, leaves=leaves)
        sketch.coefficients[:, o] = single.coefficients[:, 0]
        worst = np.maximum(worst, fit.worst)
    return worst


@fast_kernel
def _fit(
    leaves: Ints,
    u: Floats,
    y: Floats,
    weights: Floats,
    order: Ints,
    starts: Ints,
    centres: Floats,
    radii: Floats,
    coefficients: Floats,
    n_terms: Ints,
    steps: Ints,
    slots: Ints,
    pairs: Ints,
    powers: Ints,
    resume: bool,
    losses: Floats,
    worst: Floats,
    errors: Floats,
) -> None:
    outputs = y.shape[1]
    for k in leaves:
        rows = order[starts[k] : starts[k + 1]]
        n, size = len(rows), n_terms[k]
        if n == 0:
            if not resume:
                for t in range(outputs * coefficients.shape[2]):
                    coefficients[k, t % outputs, t // outputs] = 0.0
            continue
        if _reframe(u, rows, centres[k], radii[k], resume):
            for t in range(outputs * coefficients.shape[2]):
                # From one of the values, so that a constant comes out exactly.
                coefficients[k, t % outputs, t // outputs] = y[rows[0], t] if t < outputs else 0.0
        terms = np.empty((size, n))
        residual, change = np.empty((outputs, n)), np.empty((outputs, n))
        mass, squares = np.empty(n), np.empty(n)
        update = np.empty((outputs, size))
        fill_terms(u, rows, centres[k], radii[k], steps, terms)
        _combine(coefficients[k], terms, change)
        for i in range(n):
            mass[i] = weights[rows[i]]
            for o in range(outputs):
                residual[o, i] = y[rows[i], o] - change[o, i]
        for power in powers:
            unit = _reweigh(residual, mass, power, squares)
            if unit == 0:
                break
            _least_squares(terms, squares, residual, slots, pairs, update)
            _combine(update, terms, change)
            step = 1.0 if power == 2 else _line_search(residual, change, mass, power, unit, squares)
            for o in range(outputs):
                for t in range(size):
                    coefficients[k, o, t] += step * update[o, t]
                for i in range(n):
                    residual[o, i] -= step * change[o, i]
        losses[k] = _loss(residual, change, 0.0, mass, powers[-1], 1.0, squares)
        largest = 0.0
        for i in range(n):
            square = 0.0
            for o in range(outputs):
                square += residual[o, i] ** 2
                largest = max(largest, abs(residual[o, i]))
            errors[rows[i]] = np.sqrt(square)
        worst[k] = largest


@fast_kernel
def _reframe(u: Floats, rows: Ints, centre: Floats, radius: Floats, resume: bool) -> bool:
    """Set the frame to the points' mean and reach, unless resuming in one that still holds them."""
    outgrown = not resume
    for j in range(u.shape[1] if resume else 0):
        for at in range(0, len(rows), 1 + len(rows) // 16):
            outgrown |= abs(u[rows[at], j] - centre[j]) > OUTGROWN * radius[j]
    for j in range(u.shape[1] if outgrown else 0):
        total, reach = 0.0, 0.0
        for at in range(len(rows)):
            total += u[rows[at], j]
        centre[j] = total / len(rows)
        for at in range(len(rows)):
            reach = max(reach, abs(u[rows[at], j] - centre[j]))
        radius[j] = reach if reach > SMALLEST_RADIUS else 1.0
    return outgrown


@fast_kernel
def _combine(coefficients: Floats, terms: Floats, values: Floats) -> None:
    for o in range(len(values)):
        target = values[o]
        for i in range(len(target)):
            target[i] = coefficients[o, 0]
        for t in range(1, len(terms)):
            factor, term = coefficients[o, t], terms[t]
            for i in range(len(target)):
                target[i] += factor * term[i]


@fast_kernel
def _reweigh(residual: Floats, mass: Floats, power: int, weights: Floats) -> float:
    """Write mass · |residual|^(power - 2), up to a factor. Returns the largest |residual|."""
    if power == 2:
        for i in range(len(mass)):
            weights[i] = mass[i]
        return 1.0
    largest = 0.0
    for i in range(len(mass)):
        square = 0.0
        for o in range(len(residual)):
            square += residual[o, i] ** 2
        weights[i] = square
        largest = max(largest, square)
    if largest < 1e-280:
        return 0.0
    for i in range(len(mass)):
        square = weights[i] / largest
        if power == 1:
            weights[i] = mass[i] / np.sqrt(square + 1e-14)
        else:
            value, reached = 1.0, 2
            while reached < power and value > 1e-12:
                value, square, reached = value * square, square * square, 2 * reached
            weights[i] = mass[i] * (value + 1e-9)
    return np.sqrt(largest)


@fast_kernel
def _least_squares(
    terms: Floats, weights: Floats, targets: Floats, slots: Ints, pairs: Ints, solution: Floats
) -> None:
    size, n = terms.shape
    gram, weighted = np.empty((size, size)), np.empty(n)
    for a in range(size):
        term = terms[a]
        for i in range(n):
            weighted[i] = weights[i] * term[i]
        for b in range(a + 1):
            first, second = pairs[slots[a, b], 0], pairs[slots[a, b], 1]
            if first == a and second == b:
                gram[a, b] = _dot(weighted, terms[b])
            else:
                gram[a, b] = gram[first, second]
        for o in range(len(targets)):
            solution[o, a] = _dot(weighted, targets[o])
    factorise(gram, RIDGE * gram[0, 0])
    for o in range(len(targets)):
        forward(gram, solution[o])
        backward(gram, solution[o])


@fast_kernel
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@fast_kernel
def _loss(
    residual: Floats,
    change: Floats,
    step: float,
    mass: Floats,
    power: int,
    unit: float,
    scratch: Floats,
) -> float:
    """Σ mass · (|residual - step · change| / unit)^power."""
    n = len(mass)
    for i in range(n):
        scratch[i] = 0.0
    for o in range(len(residual)):
        before, shift = residual[o], change[o]
        for i in range(n):
            scratch[i] += ((before[i] - step * shift[i]) / unit) ** 2
    if power == 1:
        for i in range(n):
            scratch[i] = np.sqrt(scratch[i])
    while power > 2:
        power //= 2
        for i in range(n):
            scratch[i] = min(max(scratch[i], 1e-150), 1e140) ** 2  # no denormals, no overflow
    return _dot(mass, scratch)


@fast_kernel
def _line_search(
    residual: Floats, change: Floats, mass: Floats, power: int, unit: float, scratch: Floats
) -> float:
    """Start from Newton's step; double it while that helps, or else halve it until it does."""
    best, least = 0.0, _loss(residual, change, 0.0, mass, power, unit, scratch)
    step, factor = 1 / max(power - 1, 1), 2.0
    for attempt in range(12):
        loss = _loss(residual, change, step, mass, power, unit, scratch)
        if loss < least:
            best, least = step, loss
        elif best > 0:
            break
        elif attempt == 0:
            factor = 0.4
        step *= factor
    return best
