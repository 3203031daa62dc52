"""Nodes and constants of an ONNX graph, under names that cannot clash with the user's."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper, numpy_helper

from pwsurrogate.export.tables import smallest_index


def element_type(dtype: DTypeLike) -> int:
    if isinstance(dtype, str) and dtype == "bfloat16":
        return onnx.TensorProto.BFLOAT16
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


class Builder:
    """A value is its name. Wherever an operator takes a value, an array becomes a constant."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[tuple[Any, ...], onnx.TensorProto] = {}
        self._prefix = "pws/"
        names = list(reserved)
        while any(name.startswith(self._prefix) for name in names):
            self._prefix = f"_{self._prefix}"

    def op(
        self, kind: str, *inputs: Any, label: str = "", into: str = "", **attributes: Any
    ) -> str:
        """Add a node with one output. `label` names the node, and `into` its output."""
        name = f"{self._prefix}{label or kind}_{len(self.nodes)}"
        values = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        self.nodes.append(helper.make_node(kind, values, [into or name], name, **attributes))
        return into or name

    def split(self, value: str, parts: int, axis: int) -> list[str]:
        name = f"{self._prefix}Split_{len(self.nodes)}"
        outputs = [f"{name}_{k}" for k in range(parts)]
        self.nodes.append(helper.make_node("Split", [value], outputs, name, axis=axis))
        return outputs

    def cast(self, value: Any, dtype: DTypeLike) -> str:
        return self.op("Cast", value, to=element_type(dtype))

    def reshape(self, value: str, *shape: int, into: str = "") -> str:
        return self.op("Reshape", value, np.array(shape, np.int64), into=into)

    def index_table(self, indices: Any) -> str:
        """int32 at run time, narrower in the file. A runtime folds the cast when it loads."""
        return self.cast(indices.astype(smallest_index(int(indices.max()) + 1)), np.int32)

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        key = (array.dtype.name, array.shape, array.tobytes())
        if key not in self.constants:
            name = f"{self._prefix}constant_{len(self.constants)}"
            self.constants[key] = numpy_helper.from_array(array, name)
        return self.constants[key].name
