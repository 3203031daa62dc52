"""One point at a time in C: a surrogate, its derivatives, and its network written as plain C."""

import argparse
import ctypes
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

import pwsurrogate as pws
from benchmarks.harness import table

C_FLAGS = ["-std=c99", "-O2"]
SECONDS = 0.15  # for each function
VECTOR = 4  # a layer's width is padded to whole vectors, or -O2 would leave its loop scalar

ELEMENTWISE = {
    "Add": "{0} + {1}",
    "Sub": "{0} - {1}",
    "Mul": "{0} * {1}",
    "Div": "{0} / {1}",
    "Relu": "{0} > 0 ? {0} : 0",
    "Sigmoid": "1 / (1 + expf(-{0}))",
    "Gelu": "0.5f * {0} * (1 + erff(0.70710678f * {0}))",
    "Tanh": "tanhf({0})",
    "Exp": "expf({0})",
    "Sin": "sinf({0})",
    "Cos": "cosf({0})",
}

# In a file of its own, so that no call is inlined or moved out of its loop.
CALLER = """
#include "surrogate.h"
enum { IN = predict_INPUTS, OUT = predict_OUTPUTS };
void network(const float *x, float *y);
void run_network(const float *x, float *y, size_t n)
{ for (size_t i = 0; i < n; i++) network(x + i * IN, y + i * OUT); }
void run_surrogate(const double *x, double *y, size_t n)
{ for (size_t i = 0; i < n; i++) predict(x + i * IN, y + i * OUT); }
void run_derivatives(const double *x, double *y, size_t n)
{
    static double J[OUT * IN], H[OUT * IN * IN];
    for (size_t i = 0; i < n; i++) predict_hessian(x + i * IN, y + i * OUT, J, H);
}
"""


def network_as_c(model: onnx.ModelProto, inputs: int) -> str:
    """`void network(const float *x, float *y)`, for a graph of vectors and dense layers."""
    constants = {t.name: numpy_helper.to_array(t) for t in model.graph.initializer}
    source = next(tensor.name for tensor in model.graph.input if tensor.name not in constants)
    vectors, tables, lines = {source: ("x", inputs)}, [], []

    def stored(values: Any) -> str:
        numbers = ",".join(f"{value:.9e}f" for value in np.ravel(values).tolist())
        tables.append(f"static const float c{len(tables)}[] = {{{numbers}}};")
        return f"c{len(tables) - 1}"

    def vector(name: str) -> tuple[str, int]:
        if name not in vectors:
            vectors[name] = stored(constants[name]), constants[name].size
        return vectors[name]

    for k, node in enumerate(model.graph.node):
        result, options = f"v{k}", {a.name: helper.get_attribute_value(a) for a in node.attribute}
        if node.op_type == "Gemm":
            (given, width), matrix = vector(node.input[0]), constants[node.input[1]]
            matrix = matrix.T if options.get("transB") else matrix
            size, spare = matrix.shape[1], -matrix.shape[1] % VECTOR
            bias = constants[node.input[2]] if len(node.input) > 2 else np.zeros(size)
            bias, matrix = np.pad(bias, (0, spare)), np.pad(matrix, [(0, 0), (0, spare)])
            each = f"for (int j = 0; j < {size + spare}; j++)"
            lines += [
                f"float {result}[{size + spare}];",
                f"{each} {result}[j] = {stored(bias)}[j];",
                f"for (int i = 0; i < {width}; i++) {each}",
                f"    {result}[j] += {stored(matrix)}[i * {size + spare} + j] * {given}[i];",
            ]
        elif node.op_type == "Slice":
            given, width = vector(node.input[0])
            start, stop = (int(constants[name][0]) for name in node.input[1:3])
            kept = range(width)[start:stop]
            result, size = f"({given} + {kept.start})", len(kept)
        elif node.op_type == "Concat":
            parts = [f"{given}[{j}]" for given, n in map(vector, node.input) for j in range(n)]
            lines.append(f"const float {result}[] = {{{', '.join(parts)}}};")
            size = len(parts)
        elif node.op_type in ELEMENTWISE:
            operands = list(map(vector, node.input))
            size = max(width for _, width in operands)
            items = [f"{given}[{'j' if width > 1 else 0}]" for given, width in operands]
            formula = ELEMENTWISE[node.op_type].format(*items)
            lines += [
                f"float {result}[{size}];",
                f"for (int j = 0; j < {size}; j++) {result}[j] = {formula};",
            ]
        else:
            raise SystemExit(f"cannot write the operator {node.op_type} as C")
        vectors[node.output[0]] = result, size
    result, size = vectors[model.graph.output[0].name]
    lines.append(f"for (int j = 0; j < {size}; j++) y[j] = {result}[j];")
    function = ["void network(const float *x, float *y)", "{", *lines, "}"]
    return "\n".join(["#include <math.h>", *tables, *function, ""])


def time_in_c(s: pws.Surrogate, network: Path, points: Any) -> dict[str, float]:
    """Nanoseconds a call of the `surrogate`, of it with both `derivatives`, and of the `network`.

    All get the same compiler flags. The network computes in float32, the surrogate in float64.
    """
    with tempfile.TemporaryDirectory() as folder:
        s.to_c(Path(folder, "surrogate.c"), derivatives=2, header=True)
        Path(folder, "network.c").write_text(network_as_c(onnx.load(network), s.n_inputs))
        Path(folder, "caller.c").write_text(CALLER)
        command = [os.environ.get("CC", "cc"), *C_FLAGS, "-shared", "-fPIC", "-o", "all.so"]
        sources = ["caller.c", "surrogate.c", "network.c", "-lm"]
        subprocess.run([*command, *sources], cwd=folder, check=True)
        library = ctypes.CDLL(str(Path(folder, "all.so")))

    session = onnxruntime.InferenceSession(str(network))
    few = np.ascontiguousarray(points[:256], np.float32)
    truth = session.run(None, {session.get_inputs()[0].name: few})[0]
    x = np.ascontiguousarray(points, np.float64)
    cases = {"surrogate": (x, s(x)), "derivatives": (x, s(x)), "network": (few, truth)}
    return {name: _time(library[f"run_{name}"], *case) for name, case in cases.items()}


def _time(run: Any, x: Any, wanted: Any) -> float:
    y, best, end = np.empty_like(wanted), np.inf, time.thread_time() + SECONDS
    arguments = [ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(y.ctypes.data)]
    while (start := time.thread_time()) < end:
        run(*arguments, ctypes.c_size_t(len(x)))
        best = min(best, time.thread_time() - start)
    if not (np.abs(y - wanted) <= 1e-4 * np.abs(wanted).max(axis=0)).all():
        raise SystemExit(f"{run.__name__} is off by {np.abs(y - wanted).max()}")
    return best / len(x) * 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surrogate", type=Path, help="a .pws file over a box")
    parser.add_argument("network", type=Path, help="the .onnx file that it was compiled from")
    arguments = parser.parse_args()
    s = pws.load(arguments.surrogate)
    x = np.random.default_rng(0).uniform(s.domain.low, s.domain.high, (16384, s.n_inputs))
    times = time_in_c(s, arguments.network, x)
    print(table(["in C", "ns a point"], [[name, f"{ns:,.0f}"] for name, ns in times.items()]))


if __name__ == "__main__":
    main()
