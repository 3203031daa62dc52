"""Operators that act entry by entry, in terms of the few activations that a layer can have."""

from collections.abc import Callable
from functools import reduce
from math import pi, sqrt

import numpy as np

from pwsurrogate.graph.affine import Affine, Tensor, lift, stack, weighted_sum
from pwsurrogate.graph.operation import Operation, UnsupportedError
from pwsurrogate.graph.tape import Tape

MAX_POWER = 64


def _number(call: Operation, name: str, default: float) -> float:
    """An attribute. Its default is a float32 too."""
    return float(call.attribute(name, np.float32(default)))


def divide(call: Operation) -> Affine:
    a, b = call.inputs
    if isinstance(b, Affine):
        raise UnsupportedError("it divides by a value that depends on the network's input")
    return lift(a).times(1 / b.astype(np.float64))


def power(call: Operation) -> Affine:
    exponents = np.unique(call.constant(1))
    if len(exponents) != 1 or exponents[0] not in range(1, MAX_POWER + 1):
        raise UnsupportedError(f"its exponent is not one whole number from 1 to {MAX_POWER}")
    x = result = lift(call.x) + np.zeros(call.inputs[1].shape)
    for bit in f"{int(exponents[0]):b}"[1:]:
        result = call.tape.multiply(result, result)
        if bit == "1":
            result = call.tape.multiply(result, x)
    return result


def _clip(tape: Tape, x: Affine, low: Tensor, high: Tensor) -> Affine:
    x = x if low is None else tape.maximum(x, low)
    return x if high is None else tape.minimum(x, high)


def clip(call: Operation) -> Affine:
    low, high = call.operand(1, call.attribute("min")), call.operand(2, call.attribute("max"))
    return _clip(call.tape, lift(call.x), low, high)


def _hard_sigmoid(call: Operation, slope: float) -> Affine:
    line = call.x.times(_number(call, "alpha", slope)) + _number(call, "beta", 0.5)
    return _clip(call.tape, line, 0.0, 1.0)


def _elu(tape: Tape, x: Affine, alpha: float) -> Affine:
    """x + n + alpha (exp(-n) - 1) with n = relu(-x). With one kink, its two uses cancel at 0."""
    below = tape.apply("kink", x.times(-1.0))
    return x + below + (tape.apply("exp", below.times(-1.0)) - 1.0).times(alpha)


def selu(call: Operation) -> Affine:
    inner = _elu(call.tape, call.x, _number(call, "alpha", 1.67326319217681884765625))
    return inner.times(_number(call, "gamma", 1.05070102214813232421875))


def celu(call: Operation) -> Affine:
    if (alpha := _number(call, "alpha", 1.0)) <= 0:
        raise UnsupportedError("its alpha is not positive")
    return _elu(call.tape, call.x.times(1 / alpha), 1.0).times(alpha)


def gelu(call: Operation) -> Affine:
    tape, x = call.tape, call.x
    if call.attribute("approximate", "none") == "none":
        return tape.apply("gelu", x)
    cubic = x + tape.multiply(tape.multiply(x, x), x).times(0.044715)
    return tape.multiply(x, tape.apply("sigmoid", cubic.times(sqrt(8 / pi))))


def swish(call: Operation) -> Affine:
    if not (alpha := _number(call, "alpha", 1.0)):
        return lift(call.x).times(0.5)
    return call.tape.apply("silu", call.x.times(alpha)).times(1 / alpha)


def _greater(tape: Tape, a: Tensor, b: Tensor) -> Affine:
    return tape.apply("step", lift(a) - b)


def where(call: Operation) -> Affine:
    """Exporters write thresholds of softplus and ELU this way."""
    condition, a, b = call.inputs
    if isinstance(condition, Affine):
        return call.tape.multiply(condition, lift(a) - b) + b
    both = stack([a, b])
    return both.at(np.where(condition, both.index[..., 0], both.index[..., 1]))


def _activation(name: str) -> Callable[[Operation], Affine]:
    return lambda call: call.tape.apply(name, call.x)


ELEMENTWISE: dict[str, Callable[[Operation], Tensor]] = {
    **{
        name: _activation(name.lower())
        for name in ("Tanh", "Sigmoid", "Softplus", "Erf", "Exp", "Sin", "Cos")
    },
    "Abs": lambda call: call.tape.apply("kink", call.x, slopes=-1.0),
    "Add": lambda call: weighted_sum(stack(call.inputs), 1.0),
    "Celu": celu,
    "Clip": clip,
    "Div": divide,
    "Elu": lambda call: _elu(call.tape, call.x, _number(call, "alpha", 1.0)),
    "Gelu": gelu,
    "Greater": lambda call: _greater(call.tape, *call.inputs),
    "GreaterOrEqual": lambda call: lift(1.0) - _greater(call.tape, *call.inputs[::-1]),
    "HardSigmoid": lambda call: _hard_sigmoid(call, 0.2),
    "HardSwish": lambda call: call.tape.multiply(
        call.x.times(1 / 6), _clip(call.tape, call.x + 3.0, 0.0, 6.0)
    ),
    "LeakyRelu": lambda call: call.tape.apply("kink", call.x, slopes=_number(call, "alpha", 0.01)),
    "Less": lambda call: _greater(call.tape, *call.inputs[::-1]),
    "LessOrEqual": lambda call: lift(1.0) - _greater(call.tape, *call.inputs),
    "Max": lambda call: reduce(call.tape.maximum, call.inputs),
    "Mean": lambda call: weighted_sum(stack(call.inputs), 1 / len(call.inputs)),
    "Min": lambda call: reduce(call.tape.minimum, call.inputs),
    "Mul": lambda call: call.tape.multiply(*call.inputs),
    "Neg": lambda call: call.x.times(-1.0),
    "Not": lambda call: lift(1.0) - call.x,
    "Pow": power,
    "PRelu": lambda call: call.tape.apply("kink", call.x, slopes=call.constant(1)),
    "Relu": _activation("kink"),
    "Scaler": lambda call: (call.x - call.attribute("offset", 0.0)).times(
        call.attribute("scale", 1.0)
    ),
    "Selu": selu,
    "Sub": lambda call: weighted_sum(stack(call.inputs), [1.0, -1.0]),
    "Sum": lambda call: weighted_sum(stack(call.inputs), 1.0),
    "Swish": swish,
    "Where": where,
}
