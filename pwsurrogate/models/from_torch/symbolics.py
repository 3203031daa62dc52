"""Translations of the torch operators whose constants the tracing exporter drops or rounds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.onnx import symbolic_helper

# From here on, the step that torch's softplus makes at its threshold is below 3e-9 / beta.
USUAL_THRESHOLD = 20.0


def _constant(g: Any, number: float, like: Any) -> Any:
    stored = g.op("Constant", value_t=torch.tensor(number, dtype=torch.float64))
    return g.op("CastLike", stored, like)


@symbolic_helper.parse_args("v", "f", "f")
def _softplus(g: Any, x: Any, beta: float, threshold: float) -> Any:
    """The exporter ignores the threshold, above which the result is x itself."""
    scaled = x if beta == 1 else g.op("Mul", x, _constant(g, beta, x))
    curve = g.op("Softplus", scaled)
    curve = curve if beta == 1 else g.op("Div", curve, _constant(g, beta, x))
    if threshold >= USUAL_THRESHOLD:
        return curve
    return g.op("Where", g.op("Greater", scaled, _constant(g, threshold, x)), x, curve)


@symbolic_helper.parse_args("v", "f")
def _leaky_relu(g: Any, x: Any, slope: float) -> Any:
    """LeakyRelu's slope is an attribute, and so a float32."""
    return g.op("PRelu", x, _constant(g, slope, x))


@contextmanager
def exact_translations(opset: int, in_float64: bool) -> Iterator[None]:
    translations: dict[str, Any] = {"aten::softplus": _softplus}
    if in_float64:
        translations["aten::leaky_relu"] = _leaky_relu
    for name, translation in translations.items():
        torch.onnx.register_custom_op_symbolic(name, translation, opset)
    try:
        yield
    finally:
        for name in translations:
            torch.onnx.unregister_custom_op_symbolic(name, opset)
