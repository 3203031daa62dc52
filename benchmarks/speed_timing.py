"""Timing on one thread, and each way to run a network or a surrogate as a plain function."""

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import onnx
import onnxruntime
import torch
from onnx import numpy_helper

import pwsurrogate as pws

K = TypeVar("K", bound=Hashable)
Run = Callable[[Any], Any]

BATCHES = (256, 1024, 4096, 16384, 65536)
C_FLAGS = ["-std=c99", "-O2"]


def best_seconds(calls: Mapping[K, Callable[[], object]], budget: float = 0.3) -> dict[K, float]:
    """Each call's best CPU time. They take turns, so a busy spell of the machine hits all alike."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(5):
        for key, call in calls.items():
            end = time.thread_time() + budget / 5
            while (start := time.thread_time()) < end or best[key] == np.inf:
                call()
                best[key] = min(best[key], time.thread_time() - start)
    return best


def in_batches(run: Run, x: Any, size: int) -> Callable[[], object]:
    parts = [x[first : first + size] for first in range(0, len(x), size)]
    return lambda: [run(part) for part in parts]


def at_best_batch(run: Run, x: Any) -> Callable[[], object]:
    """A call that runs all of `x`, in batches of whichever size is quickest."""
    calls = {size: in_batches(run, x, size) for size in BATCHES}
    seconds = best_seconds(calls, budget=0.05)
    return calls[min(seconds, key=seconds.__getitem__)]


def in_onnxruntime(model: onnx.ModelProto) -> Run:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    name = session.get_inputs()[0].name
    return lambda x: session.run(None, {name: x})[0]


def in_torch(model: onnx.ModelProto) -> torch.nn.Module:
    """A chain of Gemm and activation nodes as the modules that a torch user would have written."""
    weights = {t.name: torch.tensor(numpy_helper.to_array(t)) for t in model.graph.initializer}
    activations = {"Tanh": torch.nn.Tanh, "Relu": torch.nn.ReLU, "Sigmoid": torch.nn.Sigmoid}
    layers: list[torch.nn.Module] = []
    for node in model.graph.node:
        if node.op_type == "Gemm":
            transposed = any(a.name == "transB" and a.i for a in node.attribute)
            matrix = weights[node.input[1]] if transposed else weights[node.input[1]].T
            layers.append(torch.nn.Linear(matrix.shape[1], matrix.shape[0]))
            layers[-1].load_state_dict({"weight": matrix, "bias": weights[node.input[2]]})
        elif node.op_type == "Mul" and isinstance(layers[-1], torch.nn.Sigmoid):
            layers[-1] = torch.nn.SiLU()
        else:
            layers.append(activations[node.op_type]())
    return torch.nn.Sequential(*layers).eval().requires_grad_(False)


def in_c(s: pws.Surrogate, dtype: str = "float64") -> Run:
    """The batch form of the C export, for contiguous points of that dtype."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "s.c"), Path(folder, "s.so")
        s.to_c(source, dtype=dtype)
        compiler = os.environ.get("CC", "cc")
        subprocess.run([compiler, *C_FLAGS, "-shared", "-fPIC", source, "-o", library], check=True)
        batch = ctypes.CDLL(str(library)).predict_batch
    batch.argtypes, batch.restype = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t], None

    def run(x: Any) -> Any:
        y = np.empty((len(x), s.n_outputs), dtype)
        batch(x.ctypes.data, y.ctypes.data, len(x))
        return y

    return run
