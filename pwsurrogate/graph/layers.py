"""A network as a list of layers, each an affine map of earlier values and one activation."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from pwsurrogate.base.arrays import Floats

Matrix = Any  # a dense array, or a sparse one where most entries are zero

SMOOTH: dict[str, Callable[[Floats], Floats]] = {
    "tanh": np.tanh,
    "sigmoid": special.expit,
    "softplus": lambda z: np.logaddexp(z, 0),
    "silu": lambda z: z * special.expit(z),
    "gelu": lambda z: z * special.ndtr(z),
    "erf": special.erf,
    "exp": np.exp,
    "sin": np.sin,
    "cos": np.cos,
}


@dataclass(frozen=True, eq=False)
class Layer:
    """`values[target] = activation(weights @ values[source] + bias)`.

    The activation is a key of `SMOOTH`, or one of
    - "kink": z where z > 0, else `slopes * z`; this is ReLU, leaky ReLU and abs;
    - "step": 1 where z > 0, else 0;
    - "product": the first half of the rows times the second half;
    - "output": z itself.

    Consecutive linear operators are multiplied out in float64, so `weights` and `bias` may differ
    from the exact map. `weight_error` and `bias_error` bound that difference, entry by entry.
    """

    activation: str
    source: slice
    target: slice
    weights: Matrix
    bias: Floats
    weight_error: Matrix
    bias_error: Floats
    slopes: Floats
    origin: str  # the operator and its node, for messages

    def activate(self, z: Floats) -> Floats:
        """(rows, n) sums to (neurons, n) values."""
        if self.activation == "kink":
            return np.where(z > 0, z, self.slopes[:, None] * z)
        if self.activation == "step":
            return (z > 0).astype(float)
        if self.activation == "product":
            return z[: len(z) // 2] * z[len(z) // 2 :]
        return z if self.activation == "output" else SMOOTH[self.activation](z)


@dataclass(frozen=True, eq=False)
class LayerGraph:
    """The values are the inputs, then each layer's neurons; the last layer gives the outputs."""

    n_inputs: int
    layers: tuple[Layer, ...]

    @property
    def n_values(self) -> int:
        return int(self.layers[-1].target.stop)

    @property
    def n_outputs(self) -> int:
        return len(self.layers[-1].bias)

    def __call__(self, x: Floats) -> Floats:
        """(n, inputs) to (n, outputs), in float64."""
        step = max(1, 2**20 // self.n_values)
        parts = [self._run(x[start : start + step]) for start in range(0, len(x), step)]
        return np.vstack([np.empty((0, self.n_outputs)), *parts])

    def _run(self, x: Floats) -> Floats:
        values = np.empty((self.n_values, len(x)))
        values[: self.n_inputs] = x.T
        with np.errstate(all="ignore"):
            for layer in self.layers:
                sums = layer.weights @ values[layer.source] + layer.bias[:, None]
                values[layer.target] = layer.activate(sums)
        return values[self.layers[-1].target].T.copy()

    def followed_by(self, weights: Floats, bias: Floats) -> "LayerGraph":
        """With the outputs `weights @ [x, y] + bias`, whose numbers may have been rounded once."""
        by_input, by_output = np.split(weights, [self.n_inputs], axis=1)
        hidden = np.zeros((len(bias), self.n_values - weights.shape[1]))
        source = slice(0, self.n_values) if by_input.any() else self.layers[-1].target
        weights = np.hstack([by_input, hidden, by_output])[:, source].copy()
        target = slice(self.n_values, self.n_values + len(bias))
        errors = np.abs(np.spacing(weights)) * (weights != 0), np.abs(np.spacing(bias))
        last = Layer(
            "output", source, target, weights, bias, *errors, np.zeros(len(bias)), "a condition"
        )
        return LayerGraph(self.n_inputs, (*self.layers, last))

    def digest(self) -> str:
        """SHA-256 of the layers: names, metadata and the file's format play no part."""
        state = hashlib.sha256(str(self.n_inputs).encode())
        for layer in self.layers:
            entries = sparse.coo_array(layer.weights)
            state.update(f"{layer.activation} {len(layer.bias)} {entries.nnz}".encode())
            columns = entries.col + layer.source.start
            for array in (entries.row, columns, entries.data, layer.bias, layer.slopes):
                state.update((array + 0.0).astype("<f8").tobytes())  # + 0.0 makes -0.0 plain
        return state.hexdigest()
