"""Joint refinement: move all cuts together, and refit the leaves after each move.

The loss's derivative with respect to a cut is the integral, along the cut, of the difference
between the losses of the leaves on its two sides. The samples in a thin border around the cut
estimate it. Each cut then shifts and tilts by the affine function that best matches that
difference, with momentum and with a gain of its own, which grows while it keeps its course.
"""

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.parallel.job import Job
from pwsurrogate.sampling.oracle import OutOfTime
from pwsurrogate.search.state.batch import Batch, Groups, group
from pwsurrogate.search.state.borders import (
    CUT,
    ERROR_THERE,
    OTHER,
    POINT,
    SIDE,
    THICKNESS,
    WEIGHT,
    find_borders,
)
from pwsurrogate.search.state.leaf_fits import fit_leaves, schedule
from pwsurrogate.search.state.moments import backward, factorise, forward, height_of
from pwsurrogate.search.state.rules import Rules
from pwsurrogate.search.state.sketch import Sketch

MOMENTUM = 0.6
SPEED_UP, SLOW_DOWN, TOP_GAIN = 1.2, 0.65, 5.0
LONGEST_MOVE = 0.2  # of the neighbouring leaves' thickness
NEGLIGIBLE = 1e-3  # of the worst error: a cut between leaves that err less stays where it is
CLIP = 1.5  # a polynomial outside its cell counts with at most this many times the worst error


def refine(
    sketch: Sketch, batch: Batch, rules: Rules, rounds: int, job: Job, to_beat: float = np.inf
) -> tuple[Sketch, float]:
    """The best fitted sketch met in `rounds` moves, and its loss.

    It gives up early where its progress shows that it will not get below `to_beat`.
    """
    sketch = sketch.copy()
    groups = group(sketch, batch.u, job)
    batch = batch.take(groups.order)  # neighbours in memory from here on
    groups = Groups(groups.leaf[groups.order], np.arange(len(batch)), groups.starts)
    fit = fit_leaves(sketch, batch, groups, schedule(rules.power), job)
    stress = sketch.emphasis**rules.power
    best, history = sketch.copy(), [float(fit.losses @ stress)]
    parent, step = sketch.hierarchy().parent, np.array([rules.power], np.int64)
    velocity = np.zeros((len(sketch.offsets), sketch.dimension + 1))
    gain = np.ones(len(sketch.offsets))
    # Half of Newton's step, where the error grows as the thickness to the power degree + 1.
    pace = 1.75 / (max(rules.power, 2) * (sketch.degrees.mean() + 1))
    for done in range(rounds if len(sketch.offsets) else 0):
        if job.expired:
            raise OutOfTime
        if history[-1] == 0 or _hopeless(history, rounds - done, to_beat):
            break
        borders = find_borders(sketch, parent, batch, groups, job)
        negligible = float(NEGLIGIBLE * fit.worst.max()) ** rules.power
        errors = fit.errors, fit.worst, sketch.emphasis, rules.power, negligible
        cuts = sketch.normals, sketch.offsets, velocity, gain, pace, rules.oblique
        arguments = (
            borders.starts,
            borders.counts,
            borders.index,
            borders.value,
            *errors,
            batch.u,
            *cuts,
        )
        _move(*arguments)
        groups = group(sketch, batch.u, job)
        fit = fit_leaves(sketch, batch, groups, step, job, resume=True)
        history.append(min(float(fit.losses @ stress), history[-1]))
        if history[-1] < history[-2]:
            for name in ("normals", "offsets", "centres", "radii", "coefficients"):
                getattr(best, name)[...] = getattr(sketch, name)
    return best, history[-1]


def loss_of(sketch: Sketch, batch: Batch, rules: Rules, job: Job) -> float:
    """The loss with these cuts, once the leaves are fitted to the batch."""
    groups = group(sketch, batch.u, job)
    fit = fit_leaves(sketch.copy(), batch, groups, schedule(rules.power), job)
    return float(fit.losses @ sketch.emphasis**rules.power)


def _hopeless(history: list[float], rounds_left: int, to_beat: float) -> bool:
    if len(history) < 6:
        return False
    return history[-1] * (history[-1] / history[-5]) ** (rounds_left / 4) > to_beat


@fast_kernel
def _move(
    starts: Ints,
    counts: Ints,
    index: Ints,
    value: Floats,
    errors: Floats,
    worst: Floats,
    emphasis: Floats,
    power: int,
    negligible: float,
    u: Floats,
    normals: Floats,
    offsets: Floats,
    velocity: Floats,
    gain: Floats,
    pace: float,
    oblique: bool,
) -> None:
    """Move each cut along its normal by `velocity[cut] @ (1, u)`."""
    cuts, d = normals.shape
    # Sums over each cut's border, with z = (1, the point's place on the cut from an anchor):
    moments, pull = np.zeros((cuts, (d + 1) ** 2)), np.zeros((cuts, d + 1))
    sums, anchor = np.zeros((cuts, 3)), np.zeros((cuts, d))  # loss, loss * thickness, points
    z = np.empty(d + 1)
    z[0] = 1.0
    for k in range(len(counts)):
        for row in range(starts[k], starts[k] + counts[k]):
            cut, i, other = index[row, CUT], index[row, POINT], index[row, OTHER]
            ceiling = CLIP * max(worst[k] * emphasis[k], worst[other] * emphasis[other])
            here = (errors[i] * emphasis[k]) ** power
            there = min(value[row, ERROR_THERE] * emphasis[other], ceiling) ** power
            height, weight = height_of(u, i, normals, cut) - offsets[cut], value[row, WEIGHT]
            for j in range(d):
                if sums[cut, 2] == 0:
                    anchor[cut, j] = u[i, j] - height * normals[cut, j]
                z[j + 1] = u[i, j] - height * normals[cut, j] - anchor[cut, j]
            sums[cut, 0] += weight * (here + there + negligible)
            sums[cut, 1] += weight * (here + there + negligible) * value[row, THICKNESS]
            sums[cut, 2] += 1
            for a in range(d + 1):
                pull[cut, a] += weight * (there - here) * (1 - 2 * index[row, SIDE]) * z[a]
                for b in range(a + 1):
                    moments[cut, a * (d + 1) + b] += weight * z[a] * z[b]
    factor = np.empty((d + 1, d + 1))
    for cut in range(cuts):
        if not 0 < sums[cut, 0] < 1e300 or sums[cut, 2] < 3:
            continue
        thickness, total = sums[cut, 1] / sums[cut, 0], moments[cut, 0]
        for j in range(d):
            velocity[cut, 0] += velocity[cut, j + 1] * anchor[cut, j]
        course = 0.0
        for a in range(d + 1):
            course += velocity[cut, a] * pull[cut, a]
            z[a] = pull[cut, a] / sums[cut, 0]
            for b in range(a + 1):
                factor[a, b] = moments[cut, a * (d + 1) + b] / total
            if a:
                factor[a, a] += 0.02 * thickness * thickness if oblique else 1e100
        if course:
            gain[cut] = min(gain[cut] * SPEED_UP, TOP_GAIN) if course > 0 else gain[cut] * SLOW_DOWN
        factorise(factor, 1e-300)
        forward(factor, z)
        backward(factor, z)
        square = 1e-300
        for a in range(d + 1 if oblique else 1):
            velocity[cut, a] = MOMENTUM * velocity[cut, a] + pace * gain[cut] * thickness * z[a]
            for b in range(a + 1):
                share = moments[cut, a * (d + 1) + b] / total * (2 if b < a else 1)
                square += velocity[cut, a] * velocity[cut, b] * share
        shrink = min(1.0, LONGEST_MOVE * thickness / abs(square) ** 0.5)
        velocity[cut, 0] *= shrink
        length = 0.0
        for j in range(d):
            velocity[cut, j + 1] *= shrink
            velocity[cut, 0] -= velocity[cut, j + 1] * anchor[cut, j]
            normals[cut, j] -= velocity[cut, j + 1]
            length += normals[cut, j] * normals[cut, j]
        offsets[cut] = (offsets[cut] + velocity[cut, 0]) / length**0.5
        for j in range(d):
            normals[cut, j] /= length**0.5
