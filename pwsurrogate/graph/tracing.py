"""Follows one point through an ONNX graph, folding whatever does not depend on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import onnx
from onnx import inliner, numpy_helper

from pwsurrogate.base.errors import LimitError, ModelError
from pwsurrogate.core.signature import TensorSpec
from pwsurrogate.graph.affine import Affine, Tensor, join, lift
from pwsurrogate.graph.elementwise import ELEMENTWISE
from pwsurrogate.graph.layers import LayerGraph
from pwsurrogate.graph.linear import LINEAR
from pwsurrogate.graph.operation import Operation, UnsupportedError
from pwsurrogate.graph.tape import Tape
from pwsurrogate.models.from_onnx.editing import real_inputs, sorted_nodes

_OPERATORS = {**LINEAR, **ELEMENTWISE}
_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
_RANDOM = ("Random", "Multinomial", "Bernoulli")


@dataclass(frozen=True)
class _Untraced:
    """A result of which not even the shape is known, and why."""

    message: str


def trace(
    model: onnx.ModelProto,
    inputs: Sequence[TensorSpec] = (),
    kept_outputs: Sequence[int] | None = None,
    order: Sequence[int] | None = None,
) -> LayerGraph:
    """The model's kept outputs as layers.

    `inputs` gives the shapes of one point, by position. Without it, dynamic axes have length 1.
    Entry k of the joined input tensors is the layers' input `order[k]`.
    """
    graph = (inliner.inline_local_functions(model) if model.functions else model).graph
    declared = {
        entry.name: tuple(max(axis.dim_value, 1) for axis in entry.type.tensor_type.shape.dim)
        for entry in real_inputs(graph)
    }
    inputs = inputs or [TensorSpec(name, shape, "", None) for name, shape in declared.items()]
    n_inputs = sum(spec.size for spec in inputs)
    tape, values = Tape(n_inputs), Affine.of_values(0, (n_inputs,))
    places = values.index if order is None else np.array(order)
    tracer = _Tracer(tape, {entry.domain: entry.version for entry in model.opset_import})
    first, copies = 0, 1
    for spec, (name, shape) in zip(inputs, declared.items(), strict=True):
        point = values.at(places[first : first + spec.size].reshape(spec.shape))
        first += spec.size
        # A graph for a fixed number of points gets that many copies of the one.
        if prod(shape) > spec.size:
            copies = prod(shape) // spec.size
            point = point.at(np.concatenate([point.index] * copies, spec.batch_axis or 0))
        tracer.tensors[name] = point
    with np.errstate(all="ignore"):  # the tape refuses weights that are not finite
        results = tracer.run(graph)
    outputs: list[Affine] = []
    for result in results:
        if kept_outputs is not None and sum(y.index.size for y in outputs) > max(kept_outputs):
            break
        if isinstance(result, _Untraced):
            raise ModelError(result.message)
        outputs.append(_first_copy(lift(result), copies))
    flat = join(outputs)
    return tape.network(flat if kept_outputs is None else flat.at(flat.index[list(kept_outputs)]))


def _first_copy(output: Affine, copies: int) -> Affine:
    axes = [axis for axis, length in enumerate(output.shape) if length % copies == 0]
    return output.at(np.split(output.index, copies, axes[0])[0]) if axes else output


class _Tracer:
    def __init__(self, tape: Tape, opsets: dict[str, int]) -> None:
        self.tape = tape
        self.opsets = {"": opsets.get("ai.onnx", 1), **opsets}
        self.tensors: dict[str, Tensor] = {"": None}
        self._sigmoids: dict[str, str] = {}  # a Sigmoid's result, to its operand

    def run(self, graph: onnx.GraphProto) -> list[Tensor]:
        for tensor in graph.initializer:
            self.tensors[tensor.name] = _widened(numpy_helper.to_array(tensor))
        for stored in graph.sparse_initializer:
            self.tensors[stored.values.name] = _densified(stored)
        for node in sorted_nodes(graph):
            inputs = [self.tensors[name] for name in node.input]
            results = [x for x in inputs if isinstance(x, _Untraced)][:1] * len(node.output)
            results = results or self._results(Operation(node, inputs, self.opsets, self.tape))
            self.tensors.update(
                (name, value) for name, value in zip(node.output, results, strict=True) if name
            )
        return [self.tensors[entry.name] for entry in graph.output]

    def _results(self, call: Operation) -> list[Tensor]:
        node = call.node
        self.tape.origin = origin = f"{node.op_type} at node {node.name or node.output[0]!r}"
        try:
            results = self._dispatch(call)
        except LimitError:
            raise
        except UnsupportedError as error:
            return self._unknown(call, _refusal(origin, str(error)))
        except Exception as error:  # ONNX's reference implementation raises all kinds
            return self._unknown(call, _refusal(origin, f"it cannot be traced ({error!r})"))
        results = results if isinstance(results, list) else [results]
        further = _Untraced(_refusal(origin, "only its first result is supported"))
        return results + [further] * (len(node.output) - len(results))

    def _dispatch(self, call: Operation) -> Tensor:
        node = call.node
        if node.op_type.startswith(_RANDOM):
            raise UnsupportedError("it is random")
        if node.op_type == "If":
            return self.run(call.attribute("then_branch" if call.constant(0) else "else_branch"))
        traced = any(isinstance(x, Affine | tuple) for x in call.inputs)
        if not traced and node.op_type != "Dropout":
            return [_widened(result) for result in call.run(call.inputs)]
        if node.domain not in _DOMAINS or node.op_type not in _OPERATORS:
            raise UnsupportedError("there is no enclosure of it")
        if node.op_type == "Sigmoid":
            self._sigmoids[node.output[0]] = node.input[0]
        if node.op_type == "Mul":  # exporters write SiLU as x * sigmoid(x)
            for x, gate in (node.input, node.input[::-1]):
                if self._sigmoids.get(gate) == x:
                    return self.tape.apply("silu", self.tensors[x])
        return _OPERATORS[node.op_type](call)

    def _unknown(self, call: Operation, message: str) -> list[Tensor]:
        try:
            shapes = [result.shape for result in call.run_on_zeros()]
        except Exception:  # as above
            shapes = []
        known: list[Tensor] = [self.tape.unknown(shape, message) for shape in shapes]
        return known + [_Untraced(message)] * (len(call.node.output) - len(known))


def _widened(constant: Any) -> Any:
    """Floats as float64, which holds those of every other type exactly."""
    if isinstance(constant, list):  # a sequence of tensors
        return [_widened(entry) for entry in constant]
    array = np.asarray(constant)
    return array.astype(np.float64) if "float" in array.dtype.name else array


def _densified(stored: onnx.SparseTensorProto) -> Any:
    values, places = (
        _widened(numpy_helper.to_array(stored.values)),
        numpy_helper.to_array(stored.indices),
    )
    dense = np.zeros(tuple(stored.dims), values.dtype)
    dense.flat[places if places.ndim == 1 else np.ravel_multi_index(places.T, dense.shape)] = values
    return dense


def _refusal(origin: str, reason: str) -> str:
    return (
        f"proofs do not support the operator {origin}: {reason}; "
        "build the network from the operators in docs/proofs.md, or rely on the measured error"
    )
