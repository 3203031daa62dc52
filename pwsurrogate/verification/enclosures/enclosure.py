"""Taylor models of a whole network over a batch of boxes.

Going forward, each neuron gets a polynomial and a bound of its deviation from it. That first bound
grows with every layer; backward passes replace it where it matters.
"""

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.base.limits import check_limit
from pwsurrogate.core.basis import n_terms
from pwsurrogate.core.box import Box
from pwsurrogate.graph.layers import LayerGraph
from pwsurrogate.verification.enclosures import taylor
from pwsurrogate.verification.enclosures.activations import (
    SMOOTH_RULES,
    Parabola,
    kink_image,
    kink_line,
    smooth_parabola,
    step_line,
)
from pwsurrogate.verification.enclosures.backward import Passed, Stage, Sums, Trail
from pwsurrogate.verification.enclosures.boxes import Boxes
from pwsurrogate.verification.enclosures.half_spaces import HalfSpaces
from pwsurrogate.verification.enclosures.rounding import EPSILON, TINY
from pwsurrogate.verification.enclosures.taylor import Models

MAX_CURVED_DIMENSION = 12  # beyond it, quadratic terms cost more than they save
PLAIN_LAYERS = 3  # kinks in later layers get a backward pass of their own
FEW_ROWS_SHARE, MANY_ROWS_SHARE = 0.01, 0.5  # of a smooth sum's width; see `_tighten_wide`
BATCH_NUMBERS = 400_000  # in the models of one batch, so that they stay near the processor
MAX_BATCH = 512
MAX_BOX_NUMBERS = 100_000_000


class Encloser:
    """A network over a domain, made ready for enclosures."""

    def __init__(self, network: LayerGraph, domain: Box) -> None:
        self.network, self.domain = network, domain
        self.dimension = len(domain.free)
        kinds = {layer.activation for layer in network.layers}
        curved = kinds - {"kink", "step", "output"} and self.dimension <= MAX_CURVED_DIMENSION
        self.degree = 2 if curved else 1
        self.terms = n_terms(self.dimension, self.degree)
        numbers, advice = network.n_values * self.terms, "fix some inputs with low == high"
        check_limit(numbers, MAX_BOX_NUMBERS, "terms in the enclosure of one box", advice)
        self.batch = int(np.clip(BATCH_NUMBERS // numbers, 1, MAX_BATCH))
        self.stages = [Stage.of(layer, len(network.layers)) for layer in network.layers]


def input_models(domain: Box, boxes: Boxes, terms: int) -> Models:
    """The inputs in the user's units. The remainder also covers a bound's rounding to a float."""
    free = domain.free
    forms = np.zeros((len(domain), terms, len(boxes)))
    forms[:, 0] = domain.centre[:, None]
    forms[free, 0] += (domain.radius[free] * boxes.centre).T
    forms[free, 1 + np.arange(len(free))] = (domain.radius[free] * boxes.radius).T
    rounding = 3 * EPSILON * (np.abs(domain.centre) + domain.radius) + TINY
    return Models(forms, np.repeat(rounding[:, None], len(boxes), axis=1))


class Enclosure:
    """`outputs` holds Taylor models of the network, valid in each box's part within the cuts.

    `high` holds (outputs, boxes) upper bounds by plain intervals, which are better at saturation.
    """

    def __init__(self, encloser: Encloser, boxes: Boxes, cuts: HalfSpaces) -> None:
        self._cuts, self._d, self._degree = cuts, encloser.dimension, encloser.degree
        self._guard = taylor.guard(encloser.terms)
        n_values, first = encloser.network.n_values, len(encloser.domain)
        forms = np.empty((n_values, encloser.terms, len(boxes)))
        self._trail = trail = Trail(self._d, forms, *np.empty((5, n_values, len(boxes))))
        inputs = input_models(encloser.domain, boxes, encloser.terms)
        trail.forms[:first], trail.size[:first] = inputs.forms, inputs.size()
        trail.remainder[:first] = trail.fresh[:first] = inputs.remainder
        self._confine(slice(first), -np.inf, np.inf)
        for stage in encloser.stages[:-1]:
            activate = self._multiply if stage.layer.activation == "product" else self._activate
            trail.passed.append(activate(self._add_up(stage)))
        self._last = last = self._add_up(encloser.stages[-1])
        trail.tighten(last, *np.indices(last.remainder.shape).reshape(2, -1))
        self.outputs = Models(last.forms, last.remainder)
        self.high = last.high

    def from_above(self, outputs: Ints, weights: Floats, boxes: Ints, t: Floats) -> Models:
        """One-sided models of weighted sums of outputs, tightest at t; see `Trail.from_above`."""
        return self._trail.from_above(self._last, outputs, weights, boxes, t)

    def blame(self, outputs: Ints, boxes: Ints) -> Floats:
        """(pairs, d): how much of each pair's remainder is due to each side of its box."""
        terms = self._trail.blame(self._last, outputs, boxes)
        return np.asarray((taylor.shares(self._d, self._degree) @ terms).T)

    def _add_up(self, stage: Stage) -> Sums:
        layer, trail = stage.layer, self._trail
        operands = trail.forms[layer.source]
        forms = layer.weights @ operands.reshape(len(operands), -1)
        forms = forms.reshape(-1, *operands.shape[1:])
        forms[:, 0] += layer.bias[:, None]
        noise = stage.noise @ trail.size[layer.source] + stage.bias_noise
        remainder = stage.sizes @ trail.remainder[layer.source] + noise
        linear, curved = np.empty((2, *noise.shape))
        taylor.measure(forms, self._d, linear, curved)
        middle = layer.weights @ trail.middle[layer.source] + layer.bias[:, None]
        reach = stage.sizes @ trail.half_width[layer.source] + noise
        return Sums(stage, forms, linear, curved, remainder, noise, middle - reach, middle + reach)

    def _activate(self, sums: Sums) -> Passed:
        layer, centre = sums.stage.layer, sums.forms[:, 0].copy()
        image: tuple[Floats | float, Floats | float]
        if layer.activation == "kink":
            interval = self._interval(centre, sums)
            fit = kink_line(layer.slopes, centre, *interval)
            image = kink_image(layer.slopes, *interval)
        elif layer.activation == "step":
            fit, image = step_line(*self._interval(centre, sums)), (0.0, 1.0)
        elif layer.activation == "output":
            fit = Parabola(centre, np.ones_like(centre), None, np.zeros_like(centre))
            image = sums.low, sums.high
        else:
            self._tighten_wide(sums)
            fit = smooth_parabola(layer.activation, centre, sums.radius())
            image = SMOOTH_RULES[layer.activation].image
        self._compose(fit, sums)
        self._confine(layer.target, *image)
        return Passed(sums, fit.slope, fit.error)

    def _confine(self, values: slice, low: Floats | float, high: Floats | float) -> None:
        """The plain intervals of these values: those of their models, within [low, high]."""
        trail = self._trail
        centre = trail.forms[values, 0]
        reach = trail.size[values] - np.abs(centre)
        low, high = np.fmax(centre - reach, low), np.fmin(centre + reach, high)
        trail.middle[values], trail.half_width[values] = (low + high) / 2, (high - low) / 2

    def _tighten_wide(self, sums: Sums) -> None:
        """A backward pass pays where a layer has few rows, or where its remainders are large."""
        if len(self._trail.passed) > 1:
            few = len(sums.forms) <= sums.forms.shape[1]
            wide = sums.remainder > (FEW_ROWS_SHARE if few else MANY_ROWS_SHARE) * sums.linear
            self._trail.tighten(sums, *_pairs(wide))

    def _interval(self, centre: Floats, sums: Sums) -> tuple[Floats, Floats]:
        """The range of each sum, with more care where it seems to hold 0."""
        radius = sums.radius()
        if len(self._trail.passed) >= PLAIN_LAYERS:
            doubt = (np.abs(centre) < radius) & (sums.low < 0) & (sums.high > 0)
            self._trail.tighten(sums, *_pairs(doubt))
            radius = sums.radius()
        low, high = np.fmax(centre - radius, sums.low), np.fmin(centre + radius, sums.high)
        doubtful = _pairs((low < 0) & (high > 0) & (self._cuts.counts > 0))
        fall, rise = taylor.reach_within(self._cuts, sums.forms, *doubtful)
        rest = sums.curved[doubtful] + sums.remainder[doubtful] + self._guard * radius[doubtful]
        low[doubtful] = np.fmax(centre[doubtful] - (fall + rest), low[doubtful])
        high[doubtful] = np.fmin(centre[doubtful] + (rise + rest), high[doubtful])
        return low, high

    def _compose(self, fit: Parabola, sums: Sums) -> None:
        """With h = linear + rest, h² = linear² + rest·(2·linear + rest)."""
        trail, target, radius = self._trail, sums.stage.layer.target, sums.radius()
        value, error, size = fit.value, fit.error, np.abs(fit.value)
        if fit.bend is not None:
            square = fit.bend * radius * radius
            size += np.abs(square)
            if self._degree == 1:
                value, error = value + square / 2, error + np.abs(square) / 2
            else:
                rest = sums.curved + sums.remainder
                error = error + np.abs(fit.bend) * rest * (2 * sums.linear + rest)
        taylor.rescale(sums.forms, value, fit.slope, trail.forms[target])
        if fit.bend is not None and self._degree == 2:
            taylor.add_product(sums.forms, sums.forms, self._d, fit.bend, trail.forms[target])
        bounds = trail.fresh[target], trail.remainder[target], trail.size[target]
        _account(error, size, fit.slope, radius, sums.remainder, sums.noise, self._guard, *bounds)

    def _multiply(self, sums: Sums) -> Passed:
        """(a + g)(b + h) = ab + b·g + a·h + g·h, of which g·h keeps its linear parts' product."""
        trail, target = self._trail, sums.stage.layer.target
        left, right = np.split(sums.forms, 2)
        (a, b), (g, h) = np.split(sums.forms[:, 0], 2), np.split(sums.radius(), 2)
        trail.forms[target] = left * b[:, None] + right * a[:, None]
        trail.forms[target, 0] = a * b
        error = g * h
        if self._degree == 2:
            taylor.add_product(left, right, self._d, np.ones_like(g), trail.forms[target])
            left_rest, right_rest = np.split(sums.curved + sums.remainder, 2)
            error = left_rest * h + sums.linear[: len(g)] * right_rest
        slopes = np.vstack([b, a])
        noise, carried = (
            np.add(*np.split(np.abs(slopes) * part, 2)) for part in (sums.noise, sums.remainder)
        )
        size = (np.abs(a) + g) * (np.abs(b) + h)
        fresh = error + noise + 4 * self._guard * size + TINY
        trail.fresh[target], trail.remainder[target] = fresh, fresh + carried
        trail.size[target] = (size + fresh + carried) * (1 + self._guard)
        self._confine(target, -np.inf, np.inf)
        return Passed(sums, slopes, error)


def _pairs(chosen: Bools) -> tuple[Ints, Ints]:
    """As np.nonzero, but contiguous."""
    return np.divmod(np.flatnonzero(chosen), chosen.shape[1])


@fast_kernel
def _account(
    error: Floats,
    value_size: Floats,
    slope: Floats,
    radius: Floats,
    sum_remainder: Floats,
    sum_noise: Floats,
    guard: float,
    fresh: Floats,
    remainder: Floats,
    size: Floats,
) -> None:
    """Write the bounds of a layer's values. `guard` times their size covers all its rounding."""
    for i in range(error.shape[0]):
        for b in range(error.shape[1]):
            gain = abs(slope[i, b])
            whole = value_size[i, b] + gain * radius[i, b] + error[i, b]
            own = error[i, b] + gain * sum_noise[i, b] + 2 * guard * whole + TINY
            fresh[i, b] = own
            remainder[i, b] = own + gain * sum_remainder[i, b]
            size[i, b] = (whole + own) * (1 + guard)
