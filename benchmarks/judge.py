"""A network's values from ONNX's own runtimes alone, to judge surrogates by."""

import itertools
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx.reference import ReferenceEvaluator
from scipy.optimize import linprog

from benchmarks.harness import Network

onnxruntime.set_default_logger_severity(4)

MOST_CORNER_INPUTS = 16
WALKERS, BURN_IN = 5000, 600


def judging_points(network: Network, n: int, seed: int = 12345) -> np.ndarray:
    """`n` uniform points, then the box's corners where they are few; or `n` of its region."""
    low, high = np.array(network.box, float).T
    if network.A is not None:
        return _walk(network, n, np.random.default_rng(seed))
    ends = [sorted(set(pair)) for pair in network.box]
    few = sum(len(pair) - 1 for pair in ends) <= MOST_CORNER_INPUTS
    corners = np.reshape(list(itertools.product(*ends)) if few else [], (-1, len(low)))
    return np.vstack([np.random.default_rng(seed).uniform(low, high, (n, len(low))), corners])


def _walk(network: Network, n: int, rng: np.random.Generator) -> np.ndarray:
    """A hit-and-run walk of its own, so that the judge shares no code with the product.

    Its directions join two walkers, and so follow a thin region.
    """
    low, high = np.array(network.box, float).T
    rows = np.vstack([network.A, np.eye(len(low)), -np.eye(len(low))])
    limits = np.r_[network.b, high, -low]
    ball = np.c_[rows, np.linalg.norm(rows, axis=1)]
    centre = linprog(np.r_[0 * low, -1], ball, limits, bounds=(None, None)).x
    x = centre[:-1] + centre[-1] / len(low) * rng.uniform(-1, 1, (WALKERS, len(low)))
    kept = []
    for step in range(BURN_IN + 2 * -(-n // WALKERS)):
        way = rng.permutation(x) - rng.permutation(x) + 1e-9 * rng.normal(size=x.shape)
        pace = (way @ rows.T) / (limits - x @ rows.T)
        x = x + way * rng.uniform(1 / pace.min(axis=1), 1 / pace.max(axis=1))[:, None]
        if step >= BURN_IN and step % 2:
            kept.append(x)
    return np.vstack(kept)[:n]


class Caller:
    """What a user's code does: feed the file's own tensors, one point at a time if it must."""

    def __init__(self, path: Path, like: Path | None = None, outputs: list[str] | None = None):
        """The tensors' names and shapes are read from `like`, by default the file itself."""
        graph = onnx.load(like or path).graph
        weights = {tensor.name for tensor in graph.initializer}
        self.inputs = [
            (
                value.name,
                [axis.dim_value for axis in value.type.tensor_type.shape.dim],
                onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type),
            )
            for value in graph.input
            if value.name not in weights
        ]
        self.outputs = outputs or [value.name for value in graph.output]
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        try:
            self.runtime = onnxruntime.InferenceSession(path, options)
        except Exception:  # onnxruntime's errors share no base class
            self.runtime = ReferenceEvaluator(str(path))

    def tensors(self, x: np.ndarray) -> list[np.ndarray]:
        feeds, at = {}, 0
        for name, shape, dtype in self.inputs:
            size = int(np.prod([axis or 1 for axis in shape]))
            full = [(axis or (len(x) if k == 0 else 1)) for k, axis in enumerate(shape)]
            feeds[name] = x[:, at : at + size].reshape(full).astype(dtype)
            at += size
        return self.runtime.run(self.outputs, feeds)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        batch = 4096 if all(shape[0] == 0 for _, shape, _ in self.inputs) else 1
        parts = []
        for start in range(0, len(x), batch):
            rows = x[start : start + batch]
            parts.append(
                np.hstack([tensor.reshape(len(rows), -1) for tensor in self.tensors(rows)])
            )
        return np.vstack(parts).astype(float)
