"""One ONNX node together with its operands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator

from pwsurrogate.graph.affine import Affine, Tensor
from pwsurrogate.graph.tape import Tape


class UnsupportedError(Exception):
    """This use of an operator is neither affine nor a known activation. The message says why."""


@dataclass(frozen=True)
class Operation:
    node: onnx.NodeProto
    inputs: list[Tensor]  # None for an optional one that is left out
    opsets: dict[str, int]
    tape: Tape

    @property
    def x(self) -> Tensor:
        return self.inputs[0]

    def attribute(self, name: str, default: Any = None) -> Any:
        for attribute in self.node.attribute:
            if attribute.name == name:
                value = onnx.helper.get_attribute_value(attribute)
                return value.decode() if isinstance(value, bytes) else value
        return default

    def operand(self, position: int, default: Tensor = None) -> Tensor:
        given = position < len(self.inputs) and self.inputs[position] is not None
        return self.inputs[position] if given else default

    def constant(self, position: int, default: Tensor = None) -> Any:
        if isinstance(value := self.operand(position, default), Affine):
            raise UnsupportedError(f"its operand {position + 1} depends on the network's input")
        return value

    def run(self, inputs: list[Any]) -> list[Any]:
        """What ONNX's reference implementation gives for these arrays."""
        node = onnx.NodeProto()
        node.CopyFrom(self.node)
        node.input[:] = [f"in{k}" if name else "" for k, name in enumerate(node.input)]
        feeds = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
        # As a graph, since a bare node would be read in the newest opset.
        graph = onnx.GraphProto(node=[node])
        for ends, names in ((graph.input, feeds), (graph.output, node.output)):
            ends.extend(onnx.ValueInfoProto(name=name) for name in names if name)
        with np.errstate(all="ignore"):
            return list(ReferenceEvaluator(graph, opsets=self.opsets).run(None, feeds))

    def run_on_zeros(self) -> list[Any]:
        """As `run`, for results of which only the shape matters or only shapes decide."""
        return self.run([np.zeros(x.shape) if isinstance(x, Affine) else x for x in self.inputs])
