"""A torch module as an ONNX graph, for proofs."""

import io
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any
from unittest.mock import patch

import onnx
import torch
from google.protobuf.message import Message
from onnx import helper

from pwsurrogate.base.errors import ModelError, SurrogateError
from pwsurrogate.base.extras import require
from pwsurrogate.base.printing import describe
from pwsurrogate.models.from_torch.archive import module_of_program
from pwsurrogate.models.from_torch.copies import copy_module
from pwsurrogate.models.from_torch.engine import Convention
from pwsurrogate.models.from_torch.symbolics import exact_translations
from pwsurrogate.models.tensors import Tensor

OPSET = 20
_NOTES = ("doc_string", "metadata_props", "producer_version", "dim_param")
_WRAPPER = re.compile(r"^/module/(module\.)?")  # what `_Flat` adds to the name of a node

_Arguments = tuple[torch.Tensor, ...]


class _Flat(torch.nn.Module):
    """Tensors in by position, and a tuple of tensors out."""

    def __init__(self, module: torch.nn.Module, call: Convention) -> None:
        super().__init__()
        self.module, self.call, self.training = module, call, False

    def train(self, mode: bool = True) -> "_Flat":
        return self  # an exporter must not change the module's mode

    def forward(self, *arguments: torch.Tensor) -> _Arguments:
        return tuple(self.call.results(self.module, arguments).values())


def export_graph(
    module: torch.nn.Module, call: Convention, example: Sequence[Tensor], name: str
) -> onnx.ModelProto:
    """The same bytes for the same module, with its weights as they are: nothing is folded."""
    arguments = tuple(call.arguments(example))
    with _quiet():
        try:
            return _canonical(_export(module, call, arguments))
        except SurrogateError:
            raise
        except Exception as error:
            raise ModelError(
                f"torch cannot export {name} as a graph ({describe(error.__cause__ or error)}); "
                "a proof needs plain tensor operators, without control flow that follows the input"
            ) from error


def _export(module: torch.nn.Module, call: Convention, arguments: _Arguments) -> onnx.ModelProto:
    """The tracer comes first: it is quick, and keeps the digits of Python's constants."""
    if isinstance(module, torch.jit.ScriptModule):
        model = _traced(module, arguments)
        for node in model.graph.node:
            node.ClearField("name")  # a script's differ from one export to the next
        return model
    with suppress(Exception):
        return _traced(_Flat(copy_module(module), call), arguments)
    # The tracer takes any use of a size for a branch. torch.export tells the two apart.
    program = torch.export.export(_Flat(copy_module(module), call), arguments)
    with suppress(Exception):
        by_position = Convention(call.dtypes, (None,) * len(arguments))
        return _traced(_Flat(module_of_program(program), by_position), arguments)
    require("onnxscript", extra="torch", purpose="reading the graph of this module")
    exported: Any = torch.onnx.export(program, dynamo=True, opset_version=OPSET, optimize=False)
    return exported.model_proto


def _traced(module: torch.nn.Module, arguments: _Arguments) -> onnx.ModelProto:
    """Fails where the tracer warns that it may have missed a branch."""
    stream: Any = io.BytesIO()
    names = [f"argument{k}" for k in range(len(arguments))]
    with (
        warnings.catch_warnings(action="error", category=torch.jit.TracerWarning),
        exact_translations(OPSET, any(x.dtype == torch.float64 for x in arguments)),
    ):
        torch.onnx.export(
            module,
            tuple(argument.clone() for argument in arguments),
            stream,
            input_names=names,
            dynamo=False,
            opset_version=OPSET,
            do_constant_folding=False,
        )
    model = onnx.load_model_from_string(stream.getvalue())
    # It drops the arguments that go unused.
    del model.graph.input[:]
    for name, argument in zip(names, arguments, strict=True):
        kind = helper.np_dtype_to_tensor_dtype(argument.numpy(force=True).dtype)
        model.graph.input.append(helper.make_tensor_value_info(name, kind, argument.shape))
    return model


def _canonical(model: onnx.ModelProto) -> onnx.ModelProto:
    """Without the exporter's notes and tensor names, which hold paths, counters and versions."""
    names = {"": ""}

    def renamed(name: str) -> str:
        return names.setdefault(name, f"t{len(names)}")

    def visit(message: Any) -> None:
        if isinstance(message, onnx.NodeProto | onnx.FunctionProto):
            message.input[:] = map(renamed, list(message.input))
            message.output[:] = map(renamed, list(message.output))
        if isinstance(message, onnx.NodeProto):
            message.name = _WRAPPER.sub("/", message.name)
        elif isinstance(message, onnx.ValueInfoProto | onnx.TensorProto):
            message.name = renamed(message.name)
        for field, value in message.ListFields():
            if field.name in _NOTES:
                message.ClearField(field.name)
            elif field.message_type is not None:
                for item in [value] if isinstance(value, Message) else value:
                    visit(item)

    visit(model)
    return model


@contextmanager
def _quiet() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
            # A failed trace is printed from C++, past sys.stdout, and no setting stops that.
            patch.object(torch._C, "_jit_onnx_log", create=True),
        ):
            yield
    finally:
        logging.disable(before)
