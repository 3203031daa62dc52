"""Between a source's own tensors and the rows that the exported graph computes with."""

from dataclasses import replace
from math import prod

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper

from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.core.signature import Signature, TensorSpec
from pwsurrogate.export.onnx.builder import Builder, element_type
from pwsurrogate.export.precision import float_dtype

FLOATS = ("bfloat16", "float16", "float32", "float64")  # from coarse to fine


def signature_for(s: Piecewise, dtype: DTypeLike | None) -> Signature:
    """The source's tensors, or else `x` and `y`. A given `dtype` replaces every float type."""
    signature = s.signature or Signature(
        (TensorSpec("x", (1, s.n_inputs), "float32", 0),),
        (TensorSpec("y", (1, s.n_outputs), "float32", 0),),
    )
    chosen = None if dtype is None else float_dtype(dtype, ".onnx")
    tensors = signature.inputs + signature.outputs
    unbatched = any(spec.batch_axis is None for spec in signature.inputs)
    # A source that takes one row at a time gets a dynamic batch: its callers still fit.
    rows = all(spec.shape[:1] == (1,) for spec in tensors)
    rows &= all(len(spec.shape) > 1 for spec in signature.inputs)

    def adapted(spec: TensorSpec) -> TensorSpec:
        if unbatched:
            spec = replace(spec, batch_axis=0 if rows else None)
        return replace(spec, dtype=chosen) if chosen and spec.dtype in FLOATS else spec

    return Signature(tuple(map(adapted, signature.inputs)), tuple(map(adapted, signature.outputs)))


def coarsest(tensors: tuple[TensorSpec, ...]) -> str:
    """The float type that rounds most. Whole numbers count as float64, which holds them."""
    return min(
        (spec.dtype for spec in tensors if spec.dtype in FLOATS),
        key=FLOATS.index,
        default="float64",
    )


def declare(spec: TensorSpec) -> onnx.ValueInfoProto:
    shape: list[int | str] = list(spec.shape)
    if spec.batch_axis is not None:
        length = spec.shape[spec.batch_axis]
        shape[spec.batch_axis] = "batch" if length == 1 else f"batch_times_{length}"
    return helper.make_tensor_value_info(spec.name, element_type(spec.dtype), shape)


def read_inputs(graph: Builder, tensors: tuple[TensorSpec, ...], arithmetic: str) -> list[str]:
    """One (n,) row for each input. Tensors with no batch axis hold one point."""
    rows = []
    for spec in (spec for spec in tensors if spec.size):
        value = spec.name if spec.dtype == arithmetic else graph.cast(spec.name, arithmetic)
        before, after = _around_batch(spec)
        if spec.size > 1 and before == 1:
            value = graph.op("Transpose", graph.reshape(value, -1, after))
        elif spec.size > 1:
            value = graph.op("Transpose", graph.reshape(value, before, -1, after), perm=[0, 2, 1])
            value = graph.op("Flatten", value, axis=2)
        parts = graph.split(value, spec.size, axis=0) if spec.size > 1 else [value]
        rows += [graph.reshape(part, -1) for part in parts]
    return rows


def write_outputs(graph: Builder, y: str, tensors: tuple[TensorSpec, ...], arithmetic: str) -> None:
    """Share out the rows of `y`, which is (outputs, n)."""
    first = 0
    for spec in tensors:
        value = y
        if len(tensors) > 1:
            value = graph.op("Slice", y, np.array([first]), np.array([first + spec.size]))
        first += spec.size
        if spec.dtype not in FLOATS:
            value = graph.op("Round", value)
        if spec.dtype != arithmetic:
            value = graph.cast(value, spec.dtype)
        shape = list(spec.shape)
        if spec.batch_axis is None:
            value = graph.op("Slice", value, np.array([0]), np.array([1]), np.array([1]))
        else:
            shape[spec.batch_axis] = -1
            before, after = _around_batch(spec)
            if after > 1:
                value = graph.reshape(value, before, after, -1)
                value = graph.op("Transpose", value, perm=[0, 2, 1])
        graph.reshape(value, *shape, into=spec.name)


def _around_batch(spec: TensorSpec) -> tuple[int, int]:
    """For n points the tensor is laid out as (before, n, after)."""
    axis = spec.batch_axis or 0
    return prod(spec.shape[:axis]), prod(spec.shape[axis:])
