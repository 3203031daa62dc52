"""A torch module as an ONNX graph, for proofs."""

import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import onnx
import torch
from google.protobuf.message import Message

from pwsurrogate.core.errors import ModelError
from pwsurrogate.core.extras import require
from pwsurrogate.sources.from_torch.copies import copy_module
from pwsurrogate.sources.from_torch.engine import Call
from pwsurrogate.sources.network import describe
from pwsurrogate.sources.tensors import Tensor

OPSET = 20

_Arguments = tuple[torch.Tensor, ...]


class _Flat(torch.nn.Module):
    """Tensors in by position, and a tuple of tensors out."""

    def __init__(self, module: torch.nn.Module, call: Call) -> None:
        super().__init__()
        self.module, self.call, self.training = module, call, False

    def train(self, mode: bool = True) -> "_Flat":
        return self  # an exporter must not change the module's mode

    def forward(self, *arguments: torch.Tensor) -> _Arguments:
        return tuple(self.call.results(self.module, arguments).values())


def export_graph(
    module: torch.nn.Module, call: Call, example: Sequence[Tensor], name: str
) -> onnx.ModelProto:
    """The same bytes for the same module, with its weights as they are: nothing is folded."""
    arguments = tuple(call.arguments(example))
    script = isinstance(module, torch.jit.ScriptModule)
    with _quiet():
        # Tracing is ten times as quick, and it warns where it may have missed a branch.
        with suppress(Exception):
            return _bare(_traced(module if script else _Flat(copy_module(module), call), arguments))
        require("onnxscript", extra="torch", purpose=f"reading the graph of {name}")
        try:
            return _bare(_exported(_Flat(copy_module(module), call), arguments))
        except Exception as error:
            raise ModelError(
                f"torch cannot export {name} as a graph ({describe(error.__cause__ or error)}); "
                "a proof needs plain tensor operators, without control flow that follows the input"
            ) from error


def _traced(module: torch.nn.Module, arguments: _Arguments) -> onnx.ModelProto:
    stream: Any = io.BytesIO()
    with warnings.catch_warnings(action="error", category=torch.jit.TracerWarning):
        torch.onnx.export(
            module,
            arguments,
            stream,
            dynamo=False,
            opset_version=OPSET,
            do_constant_folding=False,
        )
    model = onnx.load_model_from_string(stream.getvalue())
    if len(model.graph.input) != len(arguments):
        raise ValueError("the tracer has dropped an unused argument")
    return model


def _exported(module: torch.nn.Module, arguments: _Arguments) -> onnx.ModelProto:
    program: Any = torch.onnx.export(
        module, arguments, dynamo=True, opset_version=OPSET, optimize=False, verbose=False
    )
    return program.model_proto


def _bare(message: Any) -> Any:
    """Without the notes of the exporter, which hold paths, addresses and versions."""
    for field, value in message.ListFields():
        if field.name in ("doc_string", "metadata_props", "producer_version"):
            message.ClearField(field.name)
        elif field.message_type is not None:
            for item in [value] if isinstance(value, Message) else value:
                _bare(item)
    return message


@contextmanager
def _quiet() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
