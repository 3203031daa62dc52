"""Operators that move entries, or sum them over axes and windows."""

import functools
from collections.abc import Callable, Sequence
from itertools import product
from string import ascii_letters

import numpy as np
from onnx import TensorProto

from pwsurrogate.base.arrays import Bools, Floats, Ints
from pwsurrogate.graph.affine import Affine, Tensor, lift, pool, weighted_sum
from pwsurrogate.graph.operation import Operation, UnsupportedError
from pwsurrogate.graph.tape import Tape

_MOVES = (
    "ArrayFeatureExtractor DepthToSpace Expand Flatten Gather GatherElements GatherND Reshape "
    "Slice SpaceToDepth Split SplitToSequence Squeeze Tile Transpose Trilu Unsqueeze"
)
_FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)


def rearrange(call: Operation, moved: Sequence[int] = (0,)) -> list[Tensor]:
    """Run the operator on the entries' indices. The operands at `moved` hold the entries."""
    if call.attribute("reduction", "none") != "none" or call.attribute("value", 0) != 0:
        raise UnsupportedError("it does more than move entries")
    moved = [k for k in moved if call.operand(k) is not None]
    parts = dict(zip(moved, pool([call.inputs[k] for k in moved]), strict=True))
    inputs = [
        parts[k].index.astype(float) if k in parts else call.constant(k)
        for k in range(len(call.inputs))
    ]
    return [
        tuple(map(parts[0].at, index)) if isinstance(index, list) else parts[0].at(index)
        for index in call.run(inputs)
    ]


def resize(call: Operation) -> list[Tensor]:
    if call.attribute("mode", "nearest") != "nearest" or call.attribute("extrapolation_value"):
        raise UnsupportedError("only its mode 'nearest' is supported")
    return rearrange(call)


def cast(call: Operation) -> Affine:
    if call.attribute("to") not in _FLOATS:
        raise UnsupportedError("it rounds to a type that is not a float")
    return lift(call.x)


def cast_like(call: Operation) -> Tensor:
    if not isinstance(like := call.inputs[1], Affine) and like.dtype.kind != "f":
        raise UnsupportedError("it rounds to a type that is not a float")
    return call.x if isinstance(call.x, Affine) else call.x.astype(np.float64)


def dropout(call: Operation) -> Tensor:
    if call.constant(2, False) and call.constant(1, 0.5):
        raise UnsupportedError("it is random in training mode")
    return call.x


def _arranged(tensor: Tensor, arrange: Callable[[Ints], Ints]) -> Tensor:
    return tensor.at(arrange(tensor.index)) if isinstance(tensor, Affine) else arrange(tensor)


def _dot(tape: Tape, a: Tensor, b: Tensor) -> Affine:
    """`(a * b).sum(axis=-1)`."""
    if not isinstance(a, Affine):
        return weighted_sum(lift(b), a)
    if not isinstance(b, Affine):
        return weighted_sum(a, b)
    return weighted_sum(tape.multiply(a, b), 1.0)


def matmul(tape: Tape, a: Tensor, b: Tensor) -> Affine:
    if len(b.shape) > 1:
        b = _arranged(b, lambda entries: entries.swapaxes(-1, -2))
        if len(a.shape) > 1:
            a = _arranged(a, lambda entries: entries[..., :, None, :])
            b = _arranged(b, lambda entries: entries[..., None, :, :])
    return _dot(tape, a, b)


def gemm(call: Operation) -> Affine:
    a, b = (
        _arranged(tensor, np.transpose) if call.attribute(flag) else tensor
        for tensor, flag in zip(call.inputs, ("transA", "transB"), strict=False)
    )
    bias = lift(call.operand(2, 0.0)).times(call.attribute("beta", 1.0))
    return matmul(call.tape, a, b).times(call.attribute("alpha", 1.0)) + bias


def einsum(call: Operation) -> Affine:
    """Spread each operand over all the labels, multiply, and sum those that the result lacks."""
    equation = call.attribute("equation").replace(" ", "")
    operands, arrow, result = equation.replace("...", ".").partition("->")
    terms = operands.split(",")
    spare = [len(x.shape) - len(term) + 1 for x, term in zip(call.inputs, terms, strict=True)]
    unnamed = "".join(sorted(set(ascii_letters) - set(equation)))[: max(spare) * ("." in operands)]
    if not arrow:
        result = "." + "".join(
            sorted(k for k in operands if k.isalpha() and operands.count(k) == 1)
        )
    result = result.replace(".", unnamed)
    labels = result + "".join(sorted(set(filter(str.isalpha, operands)) - set(result)))
    factors = []
    for x, term, count in zip(call.inputs, terms, spare, strict=True):
        own = term.replace(".", unnamed[len(unnamed) - count :])
        factors.append(_arranged(x, functools.partial(_spread, own, labels)))
    products = lift(functools.reduce(call.tape.multiply, factors))
    return weighted_sum(products.at(products.index.reshape(*products.shape[: len(result)], -1)), 1)


def _spread(own: str, labels: str, entries: Ints) -> Ints:
    ordered = np.einsum(f"{own}->{''.join(k for k in labels if k in own)}", entries)
    return np.expand_dims(ordered, [axis for axis, k in enumerate(labels) if k not in own])


def linear_regressor(call: Operation) -> Affine:
    if call.attribute("post_transform", "NONE") != "NONE":
        raise UnsupportedError("it has a post_transform")
    weights = np.reshape(call.attribute("coefficients"), (call.attribute("targets", 1), -1))
    return matmul(call.tape, call.x, weights.T) + call.attribute("intercepts", 0.0)


def batch_norm(call: Operation) -> Affine:
    if call.attribute("training_mode"):
        raise UnsupportedError("it mixes the points of a batch in training mode")
    scale, bias, mean, variance = (_by_channel(call.constant(k), call.x) for k in range(1, 5))
    epsilon = call.attribute("epsilon", float(np.float32(1e-5)))
    return (lift(call.x) - mean).times(scale / np.sqrt(variance + epsilon)) + bias


def _by_channel(numbers: Tensor, x: Affine) -> Tensor:
    return numbers.reshape(numbers.shape + (1,) * (len(x.shape) - 1 - numbers.ndim))


def cumulative_sum(call: Operation) -> Affine:
    axis = int(call.constant(1).item())
    x = lift(call.x)
    taken = np.tri(x.shape[axis], k=-call.attribute("exclusive", 0))
    terms = x.at(np.moveaxis(x.index, axis, -1)[..., None, :])
    sums = weighted_sum(terms, taken.T if call.attribute("reverse") else taken)
    return sums.at(np.moveaxis(sums.index, -1, axis))


def _fold(pair: Callable[[Affine, Affine], Affine], terms: Affine) -> Affine:
    """The maximum or minimum over the last axis, in as few layers as possible."""
    while (length := terms.shape[-1]) > 1:
        half = length // 2
        first, second, odd = map(terms.at, np.split(terms.index, [half, 2 * half], axis=-1))
        winners, odd = pool([pair(first, second), odd])
        terms = winners.at(np.concatenate([winners.index, odd.index], axis=-1))
    return terms.at(terms.index[..., 0])


def _combine(tape: Tape, how: str, terms: Affine) -> Affine:
    if how in ("Max", "Min"):
        return _fold(tape.maximum if how == "Max" else tape.minimum, terms)
    if how == "Prod":
        return _fold(tape.multiply, terms)
    if how == "SumSquare":
        terms = tape.multiply(terms, terms)
    if how == "L1":
        terms = tape.apply("kink", terms, slopes=-1.0)
    return weighted_sum(terms, 1 / terms.shape[-1] if how == "Mean" else 1.0)


def _reduce(call: Operation, how: str, axes: Sequence[int]) -> Affine:
    x = lift(call.x)
    moved = np.moveaxis(x.index, axes, range(-len(axes), 0))
    terms = x.at(moved.reshape(*moved.shape[: moved.ndim - len(axes)], -1))
    result = _combine(call.tape, how, terms)
    if call.attribute("keepdims", 1):
        return result.at(np.expand_dims(result.index, tuple(axes)))
    return result


def reduce(call: Operation) -> Affine:
    axes = np.ravel(call.constant(1, call.attribute("axes", []))).tolist()
    if not axes and not call.attribute("noop_with_empty_axes"):
        axes = list(range(len(call.x.shape)))
    return _reduce(call, call.node.op_type.removeprefix("Reduce"), axes)


def _windows(call: Operation, kernel: Sequence[int]) -> tuple[Ints, Bools, Bools]:
    """(*result, taps) arrays: flat positions, and which lie in the image and in its padding."""
    sizes = call.x.shape[2:]
    rank = len(sizes)
    pads, mode = call.attribute("pads", [0] * 2 * rank), call.attribute("auto_pad", "NOTSET")
    strides, dilations = (call.attribute(name, [1] * rank) for name in ("strides", "dilations"))
    starts, ends = [], []
    for axis, (size, stride) in enumerate(zip(sizes, strides, strict=True)):
        span = (kernel[axis] - 1) * dilations[axis] + 1
        before, after = (0, 0) if mode == "VALID" else pads[axis::rank]
        if mode.startswith("SAME"):
            total = max((-(-size // stride) - 1) * stride + span - size, 0)
            before = (total + (mode == "SAME_LOWER")) // 2
            after = total - before
        last = size + after - span
        if call.attribute("ceil_mode"):
            last = min(last + stride, size) - 1
        starts.append(np.arange(-before, last + 1, stride))
        ends.append(size + after)
    taps = np.array(list(product(*map(range, kernel)))) * dilations
    spots = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1)[..., None, :] + taps
    flat = np.ravel_multi_index(tuple(np.moveaxis(spots, -1, 0)), sizes, mode="clip")
    inside = ((spots >= 0) & (spots < sizes)).all(axis=-1)
    return np.asarray(flat), inside, ~inside & (spots < ends).all(axis=-1)


def convolve(call: Operation) -> Affine:
    weights, groups = call.constant(1), call.attribute("group", 1)
    (x,) = pool([call.x])
    flat, inside, _ = _windows(call, weights.shape[2:])
    filters = weights.reshape(groups, -1, weights.shape[1], flat.shape[-1])
    return _filtered(call, x, flat, inside, filters, flat.shape[:-1])


def _filtered(
    call: Operation, x: Affine, flat: Ints, inside: Bools, filters: Floats, shape: Sequence[int]
) -> Affine:
    """The windows of a pooled `x` times (groups, filters, channels, taps), plus the bias."""
    batch, (groups, count, channels, length) = x.shape[0], filters.shape
    taps = np.where(inside, x.index.reshape(*x.shape[:2], -1)[:, :, flat], 0)
    # To (batch, group, filter, position, channel and tap).
    taps = taps.reshape(batch, groups, channels, -1, length).swapaxes(2, 3)
    taps = taps.reshape(batch, groups, 1, -1, channels * length)
    sums = weighted_sum(x.at(taps), filters.reshape(groups, count, 1, -1))
    sums = sums.at(sums.index.reshape(batch, groups * count, *shape))
    return sums + _by_channel(call.constant(2, np.zeros(1)), sums)


def convolve_transposed(call: Operation) -> Affine:
    """Each result gathers the entries that a tap carries to its position."""
    if call.attribute("auto_pad", "NOTSET").startswith("SAME") or call.attribute("output_shape"):
        raise UnsupportedError("its padding is not given as numbers")
    weights, groups = call.constant(1), call.attribute("group", 1)
    (x,) = pool([call.x])
    channels, sizes, kernel = x.shape[1], x.shape[2:], weights.shape[2:]
    rank = len(sizes)
    before, after = np.reshape(call.attribute("pads", [0] * 2 * rank), (2, rank))
    strides, dilations = (call.attribute(name, [1] * rank) for name in ("strides", "dilations"))
    offsets = np.array(list(np.ndindex(kernel))) * dilations
    ends = np.subtract(sizes, 1) * strides + offsets[-1] + call.attribute("output_padding", 0)
    shape = tuple(ends + 1 - before - after)
    spots, rest = np.divmod(np.array(list(np.ndindex(shape)))[:, None] + before - offsets, strides)
    inside = ((rest == 0) & (spots >= 0) & (spots < sizes)).all(axis=-1)
    flat = np.ravel_multi_index(tuple(np.moveaxis(spots, -1, 0)), sizes, mode="clip")
    filters = weights.reshape(groups, channels // groups, -1, len(offsets)).swapaxes(1, 2)
    return _filtered(call, x, flat, inside, filters, shape)


def pooling(call: Operation) -> Affine:
    x = lift(call.x)
    flat, inside, padding = _windows(call, call.attribute("kernel_shape"))
    # A tap outside the image repeats one inside it, which changes no maximum.
    flat = np.where(inside, flat, np.take_along_axis(flat, inside.argmax(-1)[..., None], -1))
    taps = x.at(x.index.reshape(*x.shape[:2], -1)[:, :, flat])
    if call.node.op_type == "MaxPool":
        return _fold(call.tape.maximum, taps)
    counted = inside | (padding & bool(call.attribute("count_include_pad")))
    return weighted_sum(taps, inside / counted.sum(axis=-1, keepdims=True))


LINEAR: dict[str, Callable[[Operation], Tensor]] = {
    **dict.fromkeys(_MOVES.split(), rearrange),
    **{f"Reduce{how}": reduce for how in ("Sum", "Mean", "Max", "Min", "Prod", "SumSquare", "L1")},
    "AveragePool": pooling,
    "BatchNormalization": batch_norm,
    "Cast": cast,
    "CastLike": cast_like,
    "Concat": lambda call: rearrange(call, range(len(call.inputs))),
    "Conv": convolve,
    "ConvTranspose": convolve_transposed,
    "CumSum": cumulative_sum,
    "Dropout": dropout,
    "Einsum": einsum,
    "Gemm": gemm,
    "GlobalAveragePool": lambda call: _reduce(call, "Mean", range(2, len(call.x.shape))),
    "GlobalMaxPool": lambda call: _reduce(call, "Max", range(2, len(call.x.shape))),
    "Identity": lambda call: call.x,
    "LinearRegressor": linear_regressor,
    "MatMul": lambda call: matmul(call.tape, *call.inputs),
    "MaxPool": pooling,
    "Pad": lambda call: rearrange(call, (0, 2)),
    "Resize": resize,
    "ScatterElements": lambda call: rearrange(call, (0, 2)),
    "ScatterND": lambda call: rearrange(call, (0, 2)),
    "SequenceAt": lambda call: call.x[int(call.constant(1))],
    "Shape": Operation.run_on_zeros,
    "Size": Operation.run_on_zeros,
    "Upsample": resize,
}
