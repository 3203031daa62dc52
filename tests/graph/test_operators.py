"""Each operator alone against onnxruntime, over attributes, opsets and wide ranges."""

from itertools import product
from math import prod

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper

from pwsurrogate import ModelError
from pwsurrogate.graph.operators.table import OPERATORS
from pwsurrogate.graph.tracing import trace
from tests.graphs import Graph

RNG = np.random.default_rng(0)
SCALES = np.array([0.01, 0.3, 1, 1, 4, 25])[:, None]


class X(tuple):
    """The shape of an operand that is cut from the input."""


class Positive(X):
    pass


class Flags(X):
    pass


def x(*shape):
    return X(shape)


def w(*shape):
    return RNG.normal(size=shape)


def node(operator, *operands, opset=20, results=1, **attributes):
    """A model of this node, with each result as an output."""
    g = Graph(sum(prod(each) for each in operands if isinstance(each, X)), opset=opset, batch=1)
    first, names = 0, []
    for each in operands:
        if isinstance(each, X):
            places = first + np.arange(prod(each)).reshape(each)
            first, part = first + places.size, g("Gather", g("Reshape", "x", [-1]), places)
            if isinstance(each, Positive):
                part = g("Abs", part)
            each = g("Greater", part, 0.0) if isinstance(each, Flags) else part
        names.append(each)
    outputs = g(operator, *names, results=results, **attributes)
    model = g.model(*([outputs] if results == 1 else outputs))
    for output in model.graph.output:
        output.ClearField("type")
    return model


def compare(model):
    width = model.graph.input[0].type.tensor_type.shape.dim[1].dim_value
    points = (np.random.default_rng(width).normal(size=(len(SCALES), width)) * SCALES).astype("f")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    for point, found in zip(points, trace(model)(points.astype(float)), strict=True):
        expected = np.concatenate([np.ravel(y) for y in session.run(None, {"x": point[None]})])
        size = max(np.abs(expected).max(), np.abs(point).max(), 0.1)
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * size)


def case(operator, *operands, **attributes):
    return pytest.param(operator, operands, attributes, id=operator)


def grid(**choices):
    return [dict(zip(choices, each, strict=True)) for each in product(*choices.values())]


ML, CUBE, IMAGE = {"domain": "ai.onnx.ml"}, x(2, 3, 4), x(1, 2, 5, 4)
PLAIN = (
    "Abs Atan Ceil Celu Cos Dropout Elu Erf Exp Floor Gelu HardSigmoid HardSwish Identity "
    "LeakyRelu Mish Neg Reciprocal Relu Selu Sigmoid Sin Softplus Softsign Tanh Transpose"
)
REDUCTIONS = "L1 L2 LogSumExp Max Mean Min Prod Sum SumSquare"
CASES = [
    *(case(name, x(2, 5)) for name in PLAIN.split()),
    *(case(name, Positive((2, 5))) for name in ("Log", "Sqrt", "ReduceLogSum")),
    *(case(name, x(7), alpha=1.7) for name in ("Celu", "Elu", "LeakyRelu")),
    case("Elu", x(7), alpha=-0.5, opset=7),
    case("Selu", x(7), alpha=0.4, gamma=2.0),
    case("Swish", x(7), alpha=-1.5, opset=24),
    case("HardSigmoid", x(7), alpha=-0.7, beta=0.1),
    case("Gelu", x(7), approximate="tanh"),
    case("Dropout", x(3), ratio=0.4, opset=7),
    case("Clip", x(7), min=-0.2, opset=7),
    case("Clip", x(7), 0.5, -0.5),
    case("Clip", x(7), x(), np.inf),
    *(case("PRelu", x(1, 2, 2), w(2), opset=opset) for opset in (7, 9, 16)),
    *(
        case(name, *operands)
        for name in "Add Sub Mul Div Max Min Greater GreaterOrEqual Less LessOrEqual".split()  # noqa: SIM905
        for operands in ((x(2, 1), x(3)), (w(2, 3), x(3)))
    ),
    *(case(name, w(3), w(3), x(3)) for name in ("Max", "Mean", "Sum")),
    *(case(name, Flags((6,)), Flags((2, 1))) for name in ("And", "Or")),
    case("And", Flags((2,)), [True, False]),
    case("Not", Flags((4,))),
    case("Where", Flags((2, 1)), x(3), 0.5),
    case("Where", [True, False], x(3, 2), x(1)),
    case("Cast", Flags((4,)), to=TensorProto.INT64),
    case("Cast", x(4), to=TensorProto.DOUBLE),
    case("CastLike", [1, 2], x(1)),
    case("CastLike", Flags((3,)), 1.0),
    case("Pow", x(6), [0.0, 1.0, 2.0, 5.0, -1.0, -2.0]),
    case("Pow", Positive((4,)), [0.3, 2.5, -0.5, 3.0]),
    case("Pow", x(4), np.int64(3)),
    case("Pow", [1.3, 0.5], x(2)),
    case("Pow", Positive((2,)), x(1)),
    *(case("MatMul", a, b) for a, b in product((x(3), x(2, 1, 2, 3)), (w(3), x(4, 3, 2)))),
    case("MatMul", w(2, 3), x(3)),
    case("Gemm", x(3, 2), w(4, 3), x(4), transA=1, transB=1, alpha=0.3, beta=-2.0),
    case("Gemm", w(2, 3), w(3, 2), x(2, 1), opset=7),
    case("Einsum", x(2, 3, 3), equation="...ii->...i"),
    case("Einsum", x(2, 3), w(4, 2), x(3), equation="zb,az,b"),
    *(
        case("CumSum", CUBE, np.int64(-2), **more)
        for more in grid(exclusive=(0, 1), reverse=(0, 1))
    ),
    *(case(f"Reduce{how}", x(2, 3, 2), [-1, 0], keepdims=0) for how in REDUCTIONS.split()),
    *(case(f"Reduce{how}", x(2, 3), axes=[0], opset=11) for how in REDUCTIONS.split()),
    case("ReduceMax", CUBE),
    case("ReduceSum", CUBE, noop_with_empty_axes=1),
    *(case(name, IMAGE) for name in ("GlobalAveragePool", "GlobalMaxPool")),
    case("BatchNormalization", CUBE, w(3), w(3), w(3), w(3) ** 2, epsilon=0.1, momentum=0.5),
    case("BatchNormalization", CUBE, *w(3, 3, 4), w(3, 4) ** 2, spatial=0, opset=7),
    case("Scaler", x(2, 3), offset=[1.0, 2.0, 3.0], scale=[0.5, -1.0, 2.0], **ML),
    case("LinearRegressor", x(2, 2), coefficients=w(4), intercepts=w(2), targets=2, **ML),
    case("ArrayFeatureExtractor", x(2, 3), [2, 2, 0], **ML),
    *(
        case(name, CUBE, **more)
        for name in ("Softmax", "LogSoftmax")
        for more in [{}, {"opset": 11}, *grid(axis=(0, -2), opset=(11, 13))]
    ),
    case("LayerNormalization", CUBE, w(4)),
    case("LayerNormalization", CUBE, x(3, 4), w(3, 4), axis=1, epsilon=0.01),
    case("RMSNormalization", CUBE, w(4), opset=23),
    case("InstanceNormalization", CUBE, w(3), w(3)),
    *(case("LpNormalization", CUBE, **more) for more in grid(p=(1, 2), axis=(1, -1))),
    case("Concat", x(2, 1), w(2, 2), x(2, 2), axis=-1),
    *(case("DepthToSpace", x(1, 8, 1, 2), blocksize=2, mode=mode) for mode in ("DCR", "CRD")),
    case("SpaceToDepth", x(1, 2, 2, 4), blocksize=2),
    case("Expand", x(3, 1), [2, 1, 2]),
    case("Flatten", CUBE, axis=-1),
    case("Gather", CUBE, [[-1, 0], [0, 0]], axis=2),
    case("GatherElements", x(2, 3), [[-1, 0], [1, 1]], axis=1),
    case("GatherND", CUBE, [[1], [-1]], batch_dims=1),
    case("Reshape", CUBE, [0, -1, 2]),
    case("ScatterElements", x(2, 3), [[-1, 0]], x(1, 2), axis=1),
    case("ScatterND", w(3, 2), [[2], [0]], x(2, 2)),
    case("Slice", CUBE, [-1, 5], [-9, 0], [1, 2], [-2, -1]),
    case("Slice", CUBE, starts=[1], ends=[99], axes=[2], opset=9),
    case("Split", x(7), num_outputs=3, results=3),
    case("Split", CUBE, split=[1, 2], axis=1, opset=11, results=2),
    case("Squeeze", x(1, 2, 1)),
    case("Unsqueeze", x(2, 3), [-1, 0]),
    case("Tile", x(2, 2), [2, 3]),
    case("Transpose", CUBE, perm=[1, 2, 0]),
    *(case("Trilu", CUBE, np.int64(-1), upper=upper) for upper in (0, 1)),
    *(case("Pad", x(3, 4), [1, 2, 0, -1], mode=mode) for mode in ("reflect", "edge", "wrap")),
    case("Pad", x(3, 4), [1, 2], x(), [-1]),
    case("Pad", x(3), pads=[1, 2], value=0.7, opset=10),
    case("Upsample", IMAGE, scales=[1.0, 1.0, 1.4, 2.0], opset=7),
    case("Upsample", IMAGE, [1.0, 1.0, 1.4, 2.0], opset=9),
    case("Resize", IMAGE, [1.0, 1.0, 0.6, 1.75], opset=10),
    *(
        case("Resize", x(1, 1, 6, 5), "", [1.0, 1.0, 4 / 3, 0.6], **more)
        for more in grid(
            coordinate_transformation_mode=("asymmetric", "half_pixel", "align_corners"),
            nearest_mode=("floor", "ceil", "round_prefer_floor", "round_prefer_ceil"),
        )
    ),
    case("Resize", IMAGE, "", "", [7, 3], axes=[3, 2]),
    *(
        case("Conv", IMAGE, w(4, 1, 2, 3), w(4), group=2, strides=[2, 1], **more)
        for more in [
            {"pads": [1, 0, 2, 3], "dilations": [2, 1], "kernel_shape": [2, 3]},
            *grid(auto_pad=("SAME_UPPER", "SAME_LOWER", "VALID")),
        ]
    ),
    *(
        case("ConvTranspose", IMAGE, w(2, 2, 2, 3), group=2, strides=[3, 2], **more)
        for more in ({}, {"pads": [1, 0, 2, 1], "dilations": [2, 1], "output_padding": [2, 1]})
    ),
    *(
        case(name, x(1, 1, 5, 6), kernel_shape=[2, 3], strides=[2, 2], **more, **counting)
        for name, counting in (
            ("MaxPool", {}),
            ("AveragePool", {}),
            ("AveragePool", {"count_include_pad": 1}),
        )
        for more in [
            *grid(pads=([1, 1, 1, 1], [0, 2, 1, 0]), ceil_mode=(0, 1), dilations=([1, 1], [2, 1])),
            *grid(auto_pad=("SAME_UPPER", "SAME_LOWER"), opset=(7, 20)),
        ]
    ),
    *(
        case(
            name,
            x(3, 2, 2),
            w(ways, 2 * gates, 2) / 2,
            w(ways, 2 * gates, 2) / 2,
            *[w(ways, 4 * gates), np.int32([3, 3]), x(ways, 2, 2), *more][: 9 * full],
            hidden_size=2,
            direction=direction,
            results=2 + (name == "LSTM"),
            **attributes,
        )
        for direction, ways, full in (("forward", 1, 0), ("reverse", 1, 1), ("bidirectional", 2, 1))
        for name, gates, more, attributes in (
            ("RNN", 1, (), {"activations": ["Relu", "Tanh"][:ways]}),
            ("GRU", 3, (), {}),
            ("GRU", 3, (), {"linear_before_reset": 1}),
            ("LSTM", 4, (x(ways, 2, 2), w(ways, 6)), {}),
        )
    ),
]


@pytest.mark.parametrize(("operator", "operands", "attributes"), CASES)
def test_it_gives_the_runtimes_values(operator, operands, attributes):
    compare(node(operator, *operands, **attributes))


def test_sequences():
    g = Graph(6, batch=1)
    parts = g("SplitToSequence", "x", [1, 3, 2], axis=1)
    compare(g.model(g("SequenceAt", parts, np.int64(-2))))


def test_every_operator_has_a_case():
    assert {each.id for each in CASES} | {"SequenceAt", "SplitToSequence"} == set(OPERATORS)


def test_a_recurrence_with_the_batch_first():
    """onnxruntime has no such layout, so the other one is the reference."""
    weights, points = (w(1, 8, 2), w(1, 8, 2)), w(5, 12)
    plain = trace(node("LSTM", x(3, 2, 2), *weights))(points).reshape(5, 3, 2, 2)
    swapped = points.reshape(5, 3, 2, 2).swapaxes(1, 2).reshape(5, 12)
    found = trace(node("LSTM", x(2, 3, 2), *weights, layout=1))(swapped)
    np.testing.assert_allclose(found.reshape(5, 2, 3, 2).swapaxes(1, 2), plain)


@pytest.mark.parametrize("mask", [-np.inf, -1e9, -3e38])
def test_a_masked_softmax(mask):
    g = Graph(5, batch=1)
    compare(g.model(g("Softmax", g("Add", "x", [0, mask, mask, 0, mask]))))


def test_a_huge_branch_does_not_swamp_the_chosen_one():
    g = Graph(1, dtype=float)
    model = g.model(g("Where", g("Greater", "x", 0.0), "x", g("Exp", "x")))
    assert trace(model)(np.array([[0.5], [60.0]])).tolist() == [[0.5], [60.0]]


def test_constants_are_decided_in_the_runtimes_precision():
    """10 times the float32 nearest to 0.7 is 7 in float32, and a little less in float64."""
    g = Graph(8, batch=1)
    seven = g("Mul", [0.7], [10.0])
    place = g("Cast", seven, to=TensorProto.INT64)
    compare(g.model(g("Gather", "x", place, axis=1), g("Add", "x", g("Floor", seven))))


def test_whole_constants_keep_their_own_arithmetic():
    g = Graph(2, batch=1)
    small = g("Add", np.uint8([200, 7]), np.uint8([100, 1]))
    halved = g("Div", [-7, 7], [2, 2])
    compare(g.model(*(g("Mul", "x", g("Cast", y, to=TensorProto.FLOAT)) for y in (small, halved))))


@pytest.mark.parametrize(
    ("operator", "operands", "attributes", "reason"),
    [
        ("Relu", [x(2)], {"slope": 0.1}, "attribute 'slope'"),
        ("Add", [x(2, 2), w(2)], {"axis": 0, "broadcast": 1}, "attribute 'axis'"),
        ("PRelu", [x(1, 2, 2), w(2)], {"opset": 6}, "opsets"),
        ("Gelu", [x(2)], {"approximate": "sigmoid"}, "approximation"),
        ("ScatterND", [x(3), [[1], [-2]], x(2)], {}, "one place twice"),
        ("ScatterElements", [x(3), [1], x(1)], {"reduction": "add"}, "more than move"),
        ("Resize", [IMAGE, "", [1.0, 1.0, 2.0, 2.0]], {"mode": "linear"}, "'nearest'"),
        ("Cast", [x(2)], {"to": TensorProto.BOOL}, "rounds to bool"),
        ("Pow", [-2.0, x(2)], {}, "base is not positive"),
        ("ReduceL1", [x(2)], {"noop_with_empty_axes": 1}, "no axes"),
        ("Einsum", [x(2, 2)], {"equation": "aB"}, "order its labels"),
        ("Dropout", [x(2), 0.5, np.True_], {}, "random"),
        ("BatchNormalization", [CUBE, *w(4, 3) ** 2], {"opset": 9, "results": 5}, "training"),
        ("RNN", [x(2, 1, 2), w(1, 2, 2), w(1, 2, 2)], {"clip": 1.0}, "attribute 'clip'"),
        ("RNN", [x(2, 1, 2), w(1, 2, 2), w(1, 2, 2), "", np.int32([1])], {}, "full length"),
        ("RNN", [x(2, 1, 2), w(1, 2, 2), w(1, 2, 2)], {"activations": ["Elu"]}, "activation Elu"),
        ("Scaler", [CUBE], {"scale": [1.0] * 3, "offset": [0.0] * 3, **ML}, "two axes"),
    ],
)
def test_the_rest_is_refused_by_name(operator, operands, attributes, reason):
    name = r"\w+" if attributes.get("opset") == 6 else operator
    with pytest.raises(ModelError, match=f"{name} at node 'node\\d+': .*{reason}"):
        trace(node(operator, *operands, **attributes))


@pytest.mark.parametrize(("operator", "kind"), [("Div", np.int64), ("Sub", np.uint8)])
def test_arithmetic_on_whole_numbers_is_refused(operator, kind):
    g = Graph()
    count = g("Cast", g("Greater", "x", 0.0), to=helper.np_dtype_to_tensor_dtype(np.dtype(kind)))
    model = g.model(g("Cast", g(operator, count, kind(2)), to=TensorProto.FLOAT))
    with pytest.raises(ModelError, match=f"{operator} at node .*computes in {kind.__name__}"):
        trace(model)


def test_a_shape_that_follows_the_input_is_no_constant():
    g = Graph()
    count = g("Cast", g("Size", g("NonZero", g("Relu", "x"))), to=TensorProto.FLOAT)
    with pytest.raises(ModelError, match="NonZero"):
        trace(g.model(g("Add", "x", count)))


def test_an_output_of_unknown_shape_may_come_before_the_kept_ones():
    g = Graph(3, batch=1)
    top = g("ArgMax", "x", axis=1, keepdims=0)
    label = g("Cast", g("Unique", top), to=TensorProto.FLOAT)
    point = w(1, 3)
    np.testing.assert_allclose(trace(g.model(label, g("Neg", "x")), (), [2])(point), -point[:, [1]])


def test_padding_with_zeros_before_a_maximum():
    """An optimiser that merged the two nodes would pad with -inf."""
    g = Graph(3, batch=1)
    padded = g("Pad", g("Reshape", "x", [1, 1, 3]), [0, 0, 1, 0, 0, 1])
    compare(g.model(g("MaxPool", padded, kernel_shape=[2])))


def test_windows_that_the_runtime_places_otherwise_are_never_proven():
    """Padding by auto_pad together with dilations or ceil_mode is where runtimes differ."""
    for more in grid(dilations=([1], [2]), ceil_mode=(0, 1), auto_pad=("SAME_LOWER", "VALID")):
        try:
            compare(node("MaxPool", x(1, 1, 8), kernel_shape=[3], strides=[3], **more))
        except ModelError as error:
            assert "MaxPool at node" in str(error)  # noqa: PT017
