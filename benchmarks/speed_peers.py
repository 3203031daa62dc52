"""Other ways to make a network quick, each in several sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper
from scipy import linalg, ndimage
from scipy.stats import qmc
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.validation import validate_data

from benchmarks.speed_timing import Run, in_onnxruntime
from pwsurrogate import Box


@dataclass(frozen=True)
class Fitted:
    size: str
    n_bytes: int  # of its numbers
    run: Run
    dtype: str = "float64"  # of the points that it takes
    scale: Any = 1.0  # of its values, to the network's


def _samples(network: Run, box: Box, n: int) -> tuple[Any, Any]:
    x = qmc.scale(qmc.Sobol(len(box), seed=0).random(n), box.low, box.high)
    return x, network(x.astype(np.float32))[:, 0].astype(np.float64)


def constant_tree(network: Run, box: Box, leaves: int) -> Fitted:
    tree = DecisionTreeRegressor(max_leaf_nodes=leaves, random_state=0)
    tree.fit(*_samples(network, box, 2**18))
    leaves = tree.get_n_leaves()
    return Fitted(f"{leaves:,} leaves", 8 * (3 * leaves - 2), tree.predict, "float32")


def linear_tree(network: Run, box: Box, depth: int) -> Fitted:
    from lineartree import LinearTreeRegressor

    class Regressor(LinearTreeRegressor):
        """linear-tree 0.3.5 calls a method that scikit-learn has since made a function."""

        def _validate_data(self, *data: Any, force_all_finite: bool = True, **options: Any) -> Any:
            return validate_data(self, *data, ensure_all_finite=force_all_finite, **options)

    x, y = _samples(network, box, 2**15)
    # It rounds its losses to five decimals, and would stop splitting early on small values.
    scale = 1e4 / np.ptp(y)
    tree = Regressor(LinearRegression(), max_depth=depth, min_samples_leaf=12, max_bins=65)
    tree.fit(x, y * scale)
    leaves = len(tree.summary(only_leaves=True))
    parameters = leaves * (len(box) + 3) - 2
    return Fitted(f"{leaves} leaves", 8 * parameters, lambda x: tree.predict(x) / scale, "float32")


def cubic_table(network: Run, box: Box, side: int) -> Fitted:
    """`map_coordinates` on prefiltered values. The grid reaches past the box, to keep its order."""
    margin, step = 3, (box.high - box.low) / (side - 1)
    origin, shape = box.low - margin * step, [side + 2 * margin] * len(box)
    nodes = origin + step * np.indices(shape).reshape(len(box), -1).T
    values = in_parts(network, nodes).T.reshape(-1, *shape).astype(np.float64)
    splines = [ndimage.spline_filter(output, order=3) for output in values]
    look_up = partial(ndimage.map_coordinates, order=3, mode="mirror", prefilter=False)

    def run(x: Any) -> Any:
        at = (x.T - origin[:, None]) / step[:, None]
        return np.column_stack([look_up(spline, at) for spline in splines])

    return Fitted(" × ".join(map(str, shape)), values.nbytes, run)


def woven(network: Run, box: Box, atol: Any) -> Fitted:
    """treeweave's tree of Chebyshev leaves. It has one tolerance, so the outputs are scaled."""
    import treeweave

    scale = atol / atol[0]

    def scaled(x: Any) -> Any:
        y = network(x.astype(np.float32)[None])[0] / scale
        return y if len(y) > 1 else float(y[0])

    limits = {"tol_kind": "absolute_max", "max_memory_mib": 0}
    tree = treeweave.fit(scaled, box.low, box.high, atol[0], **limits)
    return Fitted(f"tolerance {atol[0]:.2g}", tree.memory_usage, tree, scale=scale)


def in_parts(network: Run, x: Any) -> Any:
    parts = np.array_split(x.astype(np.float32), len(x) // 4096 + 1)
    return np.vstack([network(part) for part in parts])


def distilled(network: Run, box: Box, width: int) -> Fitted:
    """Two tanh layers, trained by Levenberg-Marquardt, which beats Adam by far at this size."""
    x, y = _samples(network, box, 2**12)
    u, target = box.to_unit(x), (y - y.mean()) / y.std()
    shapes = [(a + 1, b) for a, b in pairwise([len(box), width, width, 1])]  # the bias comes last
    ends = np.cumsum([a * b for a, b in shapes])

    def layers_of(theta: Any) -> list[Any]:
        parts = np.split(theta, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    rng = np.random.default_rng(0)
    theta = np.concatenate([rng.normal(0, a**-0.5, a * b) for a, b in shapes])
    damping = 10.0
    for _ in range(300):
        values, jacobian = _forward(layers_of(theta), u, slopes=True)
        residual, gram = values - target, jacobian.T @ jacobian
        for _ in range(20):
            damped = gram + damping * np.eye(len(theta))
            trial = theta - linalg.cho_solve(linalg.cho_factor(damped), jacobian.T @ residual)
            if np.sum((_forward(layers_of(trial), u)[0] - target) ** 2) < residual @ residual:
                theta, damping = trial, max(damping / 3, 1e-7)
                break
            damping *= 2

    first, middle, last = layers_of(theta.copy())
    first[:-1] /= box.radius[:, None]
    first[-1] -= box.centre @ first[:-1]
    last *= y.std()
    last[-1] += y.mean()
    run = in_onnxruntime(_perceptron([first, middle, last]))
    return Fitted(f"{len(box)}-{width}-{width}-1", 4 * len(theta), run, "float32")


def _forward(layers: list[Any], u: Any, slopes: bool = False) -> tuple[Any, Any]:
    """The values, and on request their (n, parameters) derivatives."""
    ones, inputs = np.ones((len(u), 1)), []
    for k, layer in enumerate(layers):
        inputs.append(np.hstack([np.tanh(u) if k else u, ones]))
        u = inputs[-1] @ layer
    if not slopes:
        return u[:, 0], None
    blocks, back = [], ones
    for layer, given in zip(layers[::-1], inputs[::-1], strict=True):
        blocks.append((given[:, :, None] * back[:, None, :]).reshape(len(u), -1))
        back = back @ layer[:-1].T * (1 - given[:, :-1] ** 2)
    return u[:, 0], np.hstack(blocks[::-1])


def _perceptron(layers: list[Any]) -> Any:
    nodes, weights = [], []
    for k, layer in enumerate(layers):
        for name, values in ((f"w{k}", layer[:-1]), (f"b{k}", layer[-1])):
            weights.append(numpy_helper.from_array(values.astype(np.float32), name))
        nodes.append(helper.make_node("Gemm", [f"a{k}", f"w{k}", f"b{k}"], [f"z{k}"]))
        nodes.append(helper.make_node("Tanh", [f"z{k}"], [f"a{k + 1}"]))
    x = helper.make_tensor_value_info("a0", TensorProto.FLOAT, ["n", len(layers[0]) - 1])
    y = helper.make_tensor_value_info(f"z{len(layers) - 1}", TensorProto.FLOAT, ["n", 1])
    graph = helper.make_graph(nodes[:-1], "distilled", [x], [y], weights)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


ONE_OUTPUT_PEERS: dict[str, tuple[Callable[[Run, Box, int], Fitted], tuple[int, ...]]] = {
    "scikit-learn tree": (constant_tree, (2**10, 2**14, 2**18)),
    "linear-tree": (linear_tree, (4, 7, 10)),
    "distilled network": (distilled, (8, 12, 16, 24)),
}
