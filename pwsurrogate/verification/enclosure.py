"""Taylor models of a whole network over a batch of boxes.

Going forward, each neuron gets a polynomial P and a deviation E = value - P. For an activation,
E = slope · (the deviation of its sum) + a fresh error, whose size is bounded. Adding up the sizes
of all deviations layer by layer gives a first remainder, which grows with every layer. A backward
pass then finds the signed weight of each fresh error in a result, and so a much smaller one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pwsurrogate.core.arrays import Bools, Floats, Ints
from pwsurrogate.core.basis import n_terms
from pwsurrogate.core.box import Box
from pwsurrogate.core.jit import fast_kernel
from pwsurrogate.sources.graph.network import Layer, Matrix, Network
from pwsurrogate.verification import taylor
from pwsurrogate.verification.activations import Parabola, kink_line, smooth_parabola, step_line
from pwsurrogate.verification.boxes import Boxes
from pwsurrogate.verification.cuts import Cuts
from pwsurrogate.verification.rounding import EPSILON, TINY
from pwsurrogate.verification.taylor import Models

MAX_CURVED_DIMENSION = 12  # beyond it, quadratic terms cost more than they save
PLAIN_LAYERS = 3  # kinks in later layers get a backward pass of their own
BATCH_NUMBERS = 400_000  # in the models of one batch, so that they stay near the processor
MAX_BATCH = 512
MAX_BACKWARD_NUMBERS = 2**20


@dataclass(frozen=True)
class _Stage:
    """A layer, with what bounds its rounding: `noise @ sizes + bias_noise` for values of a size.

    That covers the stored error of the weights, and the rounding of the forward product, of the
    remainder's product and of the backward product.
    """

    layer: Layer
    sizes: Matrix
    noise: Matrix
    bias_noise: Floats

    @classmethod
    def of(cls, layer: Layer, n_layers: int) -> "_Stage":
        rounding = (sum(layer.weights.shape) + n_layers + 8) * EPSILON
        sizes = abs(layer.weights)
        noise = 2 * layer.weight_error + rounding * sizes
        bias_noise = 2 * layer.bias_error + rounding * np.abs(layer.bias) + TINY
        return cls(layer, sizes, noise, bias_noise[:, None])


@dataclass(frozen=True)
class _Sums:
    """The models of a layer's sums. All but `forms` are (rows, boxes) bounds of sizes."""

    forms: Floats
    linear: Floats
    curved: Floats
    remainder: Floats
    noise: Floats  # the part of the remainder that is this layer's own rounding

    def radius(self) -> Floats:
        total = self.linear + self.curved + self.remainder
        return total * (1 + taylor.guard(self.forms.shape[1]))


class Encloser:
    """A network over a domain, made ready for enclosures."""

    def __init__(self, network: Network, domain: Box) -> None:
        self.network, self.domain = network, domain
        self.dimension = len(domain.free)
        kinds = {layer.activation for layer in network.layers}
        curved = kinds - {"kink", "step", "output"} and self.dimension <= MAX_CURVED_DIMENSION
        self.degree = 2 if curved else 1
        self.terms = n_terms(self.dimension, self.degree)
        self.batch = int(np.clip(BATCH_NUMBERS // (network.n_values * self.terms), 2, MAX_BATCH))
        self.stages = [_Stage.of(layer, len(network.layers)) for layer in network.layers]

    def rounding(self, u: Floats) -> Floats:
        """(outputs,) remainders that are left of boxes without width, at some of these points."""
        u = u[: self.batch]
        points = Boxes(np.zeros(len(u), np.int64), u, u, np.empty((len(u), 0)))
        with np.errstate(all="ignore"):
            remainder = Enclosure(self, points, Cuts.none(*u.shape)).outputs.remainder
        return np.asarray(np.median(remainder, axis=1))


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
    """`outputs` holds Taylor models of the network, valid in each box's part within the cuts."""

    def __init__(self, encloser: Encloser, boxes: Boxes, cuts: Cuts) -> None:
        self._encloser, self._cuts, self._d = encloser, cuts, encloser.dimension
        self._guard = taylor.guard(encloser.terms)
        n_values = encloser.network.n_values
        self._forms = np.empty((n_values, encloser.terms, len(boxes)))
        # Bounds of each value's deviation, of its fresh error, and of its terms and deviation.
        self._remainder, self._fresh, self._size = np.empty((3, n_values, len(boxes)))
        self._sums: list[_Sums] = []
        self._slopes: list[Floats] = []  # for each layer, (rows, boxes)
        inputs, first = input_models(encloser.domain, boxes, encloser.terms), len(encloser.domain)
        self._forms[:first] = inputs.forms
        self._remainder[:first] = self._fresh[:first] = inputs.remainder
        self._size[:first] = inputs.size()
        for stage in encloser.stages[:-1]:
            self._sums.append(sums := self._add_up(stage))
            product = stage.layer.activation == "product"
            self._slopes.append((self._multiply if product else self._activate)(stage.layer, sums))
        last = self._add_up(encloser.stages[-1])
        self._tighten(last, *np.indices(last.remainder.shape).reshape(2, -1))
        self.outputs = Models(last.forms, last.remainder)

    def _add_up(self, stage: _Stage) -> _Sums:
        layer = stage.layer
        operands = self._forms[layer.source]
        forms = layer.weights @ operands.reshape(len(operands), -1)
        forms = forms.reshape(-1, *operands.shape[1:])
        forms[:, 0] += layer.bias[:, None]
        noise = stage.noise @ self._size[layer.source] + stage.bias_noise
        remainder = stage.sizes @ self._remainder[layer.source] + noise
        linear, curved = np.empty((2, *noise.shape))
        taylor.measure(forms, self._d, linear, curved)
        return _Sums(forms, linear, curved, remainder, noise)

    def _activate(self, layer: Layer, sums: _Sums) -> Floats:
        centre = sums.forms[:, 0].copy()
        if layer.activation == "kink":
            fit = kink_line(layer.slopes, centre, *self._interval(centre, sums))
        elif layer.activation == "step":
            fit = step_line(*self._interval(centre, sums))
        elif layer.activation == "output":
            fit = Parabola(centre, np.ones_like(centre), None, np.zeros_like(centre))
        else:
            fit = smooth_parabola(layer.activation, centre, sums.radius())
        self._compose(fit, sums, layer.target)
        return fit.slope

    def _interval(self, centre: Floats, sums: _Sums) -> tuple[Floats, Floats]:
        """The range of each sum, with more care where it seems to hold 0."""
        radius = sums.radius()
        if len(self._slopes) >= PLAIN_LAYERS:
            self._tighten(sums, *_pairs(np.abs(centre) < radius))
            radius = sums.radius()
        low, high = centre - radius, centre + radius
        doubtful = _pairs((low < 0) & (high > 0) & (self._cuts.counts > 0))
        fall, rise = taylor.reach_within(self._cuts, sums.forms, *doubtful)
        rest = sums.curved[doubtful] + sums.remainder[doubtful] + self._guard * radius[doubtful]
        low[doubtful] = centre[doubtful] - (fall + rest)
        high[doubtful] = centre[doubtful] + (rise + rest)
        return low, high

    def _compose(self, fit: Parabola, sums: _Sums, target: slice) -> None:
        """With h = linear + rest, h² = linear² + rest·(2·linear + rest)."""
        forms, radius = self._forms[target], sums.radius()
        value, error, size = fit.value, fit.error, np.abs(fit.value)
        if fit.bend is not None:
            square = fit.bend * radius * radius
            size += np.abs(square)
            if self._encloser.degree == 1:
                value, error = value + square / 2, error + np.abs(square) / 2
            else:
                rest = sums.curved + sums.remainder
                error = error + np.abs(fit.bend) * rest * (2 * sums.linear + rest)
        taylor.rescale(sums.forms, value, fit.slope, forms)
        if fit.bend is not None and self._encloser.degree == 2:
            taylor.add_product(sums.forms, sums.forms, self._d, fit.bend, forms)
        bounds = self._fresh[target], self._remainder[target], self._size[target]
        _account(error, size, fit.slope, radius, sums.remainder, sums.noise, self._guard, *bounds)

    def _multiply(self, layer: Layer, sums: _Sums) -> Floats:
        """(a + g)(b + h) = ab + b·g + a·h + g·h, of which g·h keeps its linear parts' product."""
        halves = np.split(np.arange(len(sums.forms)), 2)
        left, right = np.split(sums.forms, 2)
        (a, b), (g, h) = (np.split(array, 2) for array in (sums.forms[:, 0], sums.radius()))
        forms = self._forms[layer.target]
        forms[:] = left * b[:, None] + right * a[:, None]
        forms[:, 0] = a * b
        error = g * h
        if self._encloser.degree == 2:
            taylor.add_product(left, right, self._d, np.ones_like(g), forms)
            rest = sums.curved + sums.remainder
            error = rest[halves[0]] * h + sums.linear[halves[0]] * rest[halves[1]]
        slopes = np.vstack([b, a])
        noise, passed = (
            np.add(*np.split(np.abs(slopes) * part, 2)) for part in (sums.noise, sums.remainder)
        )
        size = (np.abs(a) + g) * (np.abs(b) + h)
        fresh = (error + noise) * (1 + 2 * self._guard) + 2 * self._guard * size + TINY
        self._fresh[layer.target] = fresh
        self._remainder[layer.target] = fresh + passed
        self._size[layer.target] = (size + fresh + passed) * (1 + self._guard)
        return slopes

    def _tighten(self, sums: _Sums, rows: Ints, boxes: Ints) -> None:
        """Lower the remainders of these sums of the next layer, by backward passes."""
        step = max(MAX_BACKWARD_NUMBERS // len(self._forms), 1)
        for start in range(0, len(rows), step):
            where = rows[start : start + step], boxes[start : start + step]
            gains, total = self._gains(*where), np.zeros(len(where[0]))
            _weigh(gains, self._fresh, where[1], total)
            total = (total + sums.noise[where]) * (1 + taylor.guard(len(gains)))
            sums.remainder[where] = np.fmin(sums.remainder[where], total)

    def _gains(self, rows: Ints, boxes: Ints) -> Floats:
        """(earlier values, pairs): the weight of each fresh error in these sums of the next layer."""
        *earlier, last = (stage.layer for stage in self._encloser.stages[: len(self._slopes) + 1])
        gains = np.zeros((last.target.start, len(rows)))
        weights = last.weights[rows]
        gains[last.source] = (weights.toarray() if sparse.issparse(weights) else weights).T
        for layer, slopes in zip(earlier[::-1], self._slopes[::-1], strict=True):
            passed = np.empty((len(slopes), len(boxes)))
            _pass_back(gains[layer.target], slopes, boxes, passed)
            gains[layer.source] += layer.weights.T @ passed
        return gains

    def blame(self, outputs: Ints, boxes: Ints) -> Floats:
        """(pairs, d): how much of the remainder of each pair is due to each side of its box.

        A fresh error is due to the width of its neuron's sum. Part of that width comes from the
        sum's own terms, and the rest from earlier deviations, which inherit that part of the blame.
        """
        gains = np.abs(self._gains(outputs, boxes))
        inherited = np.zeros_like(gains)  # for each unit of a value's deviation
        terms = np.zeros((self._encloser.terms, self._forms.shape[2]))
        hidden = zip(self._encloser.stages, self._sums, self._slopes, strict=False)
        for stage, sums, slopes in reversed(list(hidden)):
            target = stage.layer.target
            operands = len(slopes) // (target.stop - target.start)
            own = (gains[target] + inherited[target]) * self._fresh[target][:, boxes] / operands
            density = np.tile(own, (operands, 1)) / sums.radius()[:, boxes]
            _add_sizes(sums.forms, density, boxes, terms)
            density += np.tile(inherited[target], (operands, 1)) * np.abs(slopes[:, boxes])
            inherited[stage.layer.source] += stage.sizes.T @ density
        return np.asarray((taylor.shares(self._d, self._encloser.degree) @ terms[:, boxes]).T)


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


@fast_kernel
def _pass_back(gains: Floats, slopes: Floats, boxes: Ints, passed: Floats) -> None:
    """From neurons to their sums, of which a product has two."""
    for i in range(len(slopes)):
        neuron = i % len(gains)
        for p in range(len(boxes)):
            passed[i, p] = gains[neuron, p] * slopes[i, boxes[p]]


@fast_kernel
def _weigh(gains: Floats, errors: Floats, boxes: Ints, totals: Floats) -> None:
    for i in range(len(gains)):
        for p in range(len(boxes)):
            totals[p] += abs(gains[i, p]) * errors[i, boxes[p]]


@fast_kernel
def _add_sizes(forms: Floats, weights: Floats, boxes: Ints, totals: Floats) -> None:
    for i in range(forms.shape[0]):
        for t in range(1, forms.shape[1]):
            for p in range(len(boxes)):
                totals[t, boxes[p]] += weights[i, p] * abs(forms[i, t, boxes[p]])
