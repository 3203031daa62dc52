"""Small ONNX graphs for the tests of proofs: one for each supported operator, and a spike."""

from dataclasses import replace

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from pwsurrogate.core.basis import monomials
from pwsurrogate.core.box import as_box
from tests.factories import random_tree, surrogate_of


class Graph:
    """Builds a model from `x`. Arrays among a node's operands become weights."""

    def __init__(self, inputs=2, seed=0, opset=20, dtype=np.float32, batch="n"):
        self.rng, self.opset, self.dtype = np.random.default_rng(seed), opset, np.dtype(dtype)
        self.shape, self.nodes, self.weights = [batch, inputs], [], []

    def __call__(self, operator, *operands, results=1, domain="", **attributes):
        names = [each if isinstance(each, str) else self.weight(each) for each in operands]
        outputs = [f"t{len(self.nodes)}_{k}" for k in range(results)]
        name = f"node{len(self.nodes)}"
        self.nodes.append(
            helper.make_node(operator, names, outputs, name, domain=domain, **attributes)
        )
        return outputs[0] if results == 1 else outputs

    def weight(self, values):
        array = np.asarray(values)
        array = array.astype(self.dtype) if array.dtype.kind == "f" else array
        self.weights.append(numpy_helper.from_array(array, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def random(self, *shape):
        return self.rng.normal(size=shape)

    def dense(self, x, inputs, outputs, gain=1.3):
        matrix = self.random(inputs, outputs) * gain / np.sqrt(inputs)
        return self("Gemm", x, matrix, self.random(outputs) / 3)

    def model(self, *outputs):
        kind = helper.np_dtype_to_tensor_dtype(self.dtype)
        graph = helper.make_graph(
            self.nodes,
            "test",
            [helper.make_tensor_value_info("x", kind, self.shape)],
            [helper.make_tensor_value_info(name, kind, None) for name in outputs],
            self.weights,
        )
        opsets = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 2)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=9)


def run(model, x):
    """onnxruntime's (n, outputs) values."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    dtype = helper.tensor_dtype_to_np_dtype(model.graph.input[0].type.tensor_type.elem_type)
    results = session.run(None, {session.get_inputs()[0].name: np.asarray(x, dtype)})
    return np.hstack([y.reshape(len(x), -1) for y in results]).astype(float)


def _on_image(operator, *weights, shape=(2, 3, 2), **attributes):
    """The operator on 12 values as an image; its result is mixed back to 12."""

    def block(g, h):
        image = g("Reshape", h, [-1, *shape])
        result = g(operator, image, *(g.random(*size) / 2 for size in weights), **attributes)
        flat = g("Flatten", result)
        width = run(g.model(flat), np.zeros((1, g.shape[1]))).size
        return g.dense(flat, width, 12)

    return block


def _plain(operator, *constants, **attributes):
    return lambda g, h: g(operator, h, *constants, **attributes)


def _paired(operator):
    return lambda g, h: g(operator, h, g.dense(h, 12, 12))


def _reduced(operator):
    return lambda g, h: g.dense(
        g(operator, g("Reshape", h, [-1, 4, 3]), [2], keepdims=0), 4, 12, gain=0.7
    )


def _shuffled(g, h):
    """Shape arithmetic, as torch writes `view(len(h), ...)`, and every way to move entries."""
    batch = g("Unsqueeze", g("Gather", g("Shape", h), np.int64(0)), [0])
    cube = g("Transpose", g("Reshape", h, g("Concat", batch, [3, 4], axis=0)), perm=[0, 2, 1])
    first, second = g("Split", g("Flatten", cube), [5, 7], axis=1, results=2)
    backwards = g("Slice", second, [-1], [-100], [1], [-2])
    padded = g("Pad", g("Gather", first, [4, 0, 0], axis=1), [0, 1, 0, 0], 0.5)
    return g("Tanh", g("Concat", backwards, padded, g("Tile", backwards, [1, 1]), axis=-1))


def _normalised(g, h):
    statistics = g.random(12), g.random(12), g.random(12), 1 + g.random(12) ** 2
    return g("Relu", g("BatchNormalization", h, *statistics))


def _attended(g, h):
    matrix = g("Reshape", g("Tanh", h), [-1, 3, 4])
    return g.dense(g("Flatten", g("MatMul", matrix, g("Transpose", matrix, perm=[0, 2, 1]))), 9, 12)


def _contracted(g, h):
    matrix = g("Reshape", g("Tanh", h), [-1, 3, 4])
    mixed = g("Einsum", g.random(3, 4), matrix, equation="kj,...ij")
    pairs = g("Einsum", mixed, matrix, g.random(4, 4) / 3, equation="nii, nkj, jl -> nlk")
    return g("Flatten", pairs)


def _erf_gelu(g, h):
    return g("Mul", g("Mul", h, g("Add", g("Erf", g("Div", h, np.sqrt(2))), 1.0)), 0.5)


# Each maps (n, 12) to (n, 12).
BLOCKS = {
    **{
        name.lower(): _plain(name)
        for name in [
            "Relu",
            "Abs",
            "Tanh",
            "Sigmoid",
            "Softplus",
            "Sin",
            "Cos",
            "Gelu",
            "Selu",
            "HardSigmoid",
            "HardSwish",
        ]
    },
    "exp": lambda g, h: g("Exp", g("Div", h, 4.0)),
    "leaky_relu": _plain("LeakyRelu", alpha=0.2),
    "prelu": lambda g, h: g("PRelu", h, g.random(12)),
    "elu": _plain("Elu", alpha=0.7),
    "celu": _plain("Celu", alpha=1.5),
    "silu": lambda g, h: g("Mul", g("Sigmoid", h), h),
    "gelu_by_tanh": _plain("Gelu", approximate="tanh"),
    "gelu_by_erf": _erf_gelu,
    "clip": _plain("Clip", -0.5, 0.8),
    "clip_far": _plain("Clip", 0.0, 3e38),
    "clip_above": _plain("Clip", "", 0.3),
    "threshold": lambda g, h: g("Where", g("Greater", h, 0.0), h, g("Mul", g("Tanh", h), 0.5)),
    "max": _paired("Max"),
    "min": _paired("Min"),
    "product": lambda g, h: g("Mul", g("Tanh", h), g.dense(h, 12, 12)),
    "power": lambda g, h: g("Pow", g("Div", h, 3.0), 3.0),
    "residual": lambda g, h: g("Add", h, g("Relu", g.dense(h, 12, 12))),
    "constants": lambda g, h: g("Sub", 1.0, g("Neg", g("Mul", g("Sin", h), g("Sqrt", 2.0)))),
    "cast": lambda g, h: g("Relu", g("Cast", g("Dropout", h), to=TensorProto.FLOAT)),
    "shuffle": _shuffled,
    "batch_norm": _normalised,
    "attention": _attended,
    "cumsum": lambda g, h: g("Tanh", g("CumSum", h, np.int64(1), exclusive=1, reverse=1)),
    "reduce_mean": _reduced("ReduceMean"),
    "reduce_max": _reduced("ReduceMax"),
    "reduce_min": _reduced("ReduceMin"),
    "reduce_l1": _reduced("ReduceL1"),
    "conv": _on_image("Conv", (3, 2, 2, 2), (3,), pads=[1, 0, 1, 1], strides=[2, 1]),
    "conv_groups": _on_image("Conv", (4, 1, 2), shape=(2, 6), group=2, dilations=[2]),
    "conv_same": _on_image("Conv", (2, 2, 2, 2), auto_pad="SAME_LOWER"),
    "conv_transposed": _on_image(
        "ConvTranspose",
        (2, 3, 2, 3),
        (3,),
        pads=[1, 0, 0, 1],
        strides=[2, 3],
        output_padding=[1, 0],
    ),
    "conv_transposed_groups": _on_image(
        "ConvTranspose", (4, 3, 2), shape=(4, 3), group=2, dilations=[2]
    ),
    "einsum": _contracted,
    "max_pool": _on_image("MaxPool", kernel_shape=[2, 2], pads=[1, 0, 0, 1]),
    "max_pool_ceil": _on_image("MaxPool", shape=(2, 6), kernel_shape=[3], strides=[2], ceil_mode=1),
    "average_pool": _on_image("AveragePool", kernel_shape=[2, 2], pads=[1, 0, 0, 1]),
    "average_pool_padded": _on_image(
        "AveragePool", kernel_shape=[2, 2], pads=[1, 1, 0, 0], count_include_pad=1
    ),
    "global_max_pool": _on_image("GlobalMaxPool"),
}


def network_of(*blocks, inputs=2, outputs=2, seed=0):
    """Dense layers with these blocks between them."""
    g = Graph(inputs, seed)
    h, width = "x", inputs
    for name in blocks:
        h, width = BLOCKS[name](g, g.dense(h, width, 12)), 12
    return g.model(g.dense(h, 12, outputs))


def spiked_network(place, width, height=0.5, smooth=False):
    """A gentle tanh network, plus a spike of this full width around `place`."""
    g = Graph(len(place), seed=1, dtype=np.float64)
    base = g.dense(g("Tanh", g.dense("x", len(place), 6, gain=0.7)), 6, 1)
    offset = g("Mul", g("Sub", "x", np.array(place, float)), 2 / width)
    if smooth:
        spike = g("Exp", g("Mul", g("ReduceSumSquare", offset, [1]), -4.0))
    else:
        spike = g("Relu", g("Sub", 1.0, g("ReduceSum", g("Abs", offset), [1])))
    return g.model(g("Add", base, g("Mul", spike, height)))


def fitted_surrogate(model, domain, leaves=12, degree=2, seed=0, kept_outputs=None):
    """Least-squares leaves on random cuts: a decent surrogate, made without the fitter."""
    box = as_box(domain)
    tree = random_tree(len(box.free), leaves, degree, seed=seed)
    u = np.random.default_rng(seed).uniform(-1, 1, (400 * leaves, tree.dimension))
    y, leaf = run(model, box.from_unit(u))[:, kept_outputs or slice(None)], tree.apply(u)
    terms = monomials((u - tree.centres[leaf]) / tree.radii[leaf], degree)
    fits = [np.linalg.lstsq(terms[leaf == k], y[leaf == k])[0].T for k in range(leaves)]
    return surrogate_of(replace(tree, coefficients=np.array(fits)), box, kept_outputs=kept_outputs)
