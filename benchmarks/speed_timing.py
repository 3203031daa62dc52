"""Timing on one thread, and each way to run a network or a surrogate as a plain function."""

import ctypes
import os
import runpy
import subprocess
import tempfile
import time
from collections.abc import Callable, Hashable, Mapping
from functools import partial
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
Timer = Callable[[], float]  # takes one short turn, and gives its best nanoseconds a point

POINTS = 32_768
BATCHES = (1024, 4096, POINTS)
SINGLES = 100  # different points that are called one by one, to outlast the clock's own cost
TURNS, TURN_SECONDS = 7, 0.02
C_FLAGS = ["-std=c99", "-O2"]


def best_times(timers: Mapping[K, Timer]) -> dict[K, float]:
    """They take turns, so a busy spell of the machine hits all alike."""
    turns = [{key: timer() for key, timer in timers.items()} for _ in range(TURNS)]
    return {key: min(turn[key] for turn in turns) for key in timers}


def timer_of(run: Run, parts: list[Any], points: int) -> Timer:
    def turn() -> float:
        best, end = np.inf, time.thread_time() + TURN_SECONDS
        while (start := time.thread_time()) < end or best == np.inf:
            for part in parts:
                run(part)
            best = min(best, time.thread_time() - start)
        return 1e9 * best / points

    return turn


def at_best_batch(run: Run, x: Any) -> Timer:
    """All of `x`, in batches of whichever size is quickest."""
    run(x)  # compiles what is compiled at first use
    timers = [
        timer_of(run, [x[first : first + size] for first in range(0, len(x), size)], len(x))
        for size in BATCHES
    ]
    return min(timers, key=lambda timer: timer())


def one_by_one(run: Run, x: Any) -> Timer:
    run(x[:1])
    return timer_of(run, [x[k : k + 1] for k in range(SINGLES)], SINGLES)


def points_in(box: Any, n: int, seed: int = 0) -> Any:
    """Random points that float32 holds, so that every contender gets the very same ones."""
    low, high = np.array(list(box), float).T
    x = np.random.default_rng(seed).uniform(low, high, (n, len(low)))
    return x.astype(np.float32).astype(np.float64)


def ways_to_run(s: pws.Surrogate, x: Any, **few: int) -> dict[str, tuple[Run, Run, Any]]:
    """For each way: its function for a batch, that for one point, and the points in its type."""
    single, predict = x.astype(np.float32), in_numpy(s)
    return {
        "`s(x)`": (partial(s, threads=1), s, x),
        "NumPy file": (predict, predict, x),
        "ONNX export": (in_onnxruntime(s.to_onnx()), in_onnxruntime(s.to_onnx(**few)), single),
        "torch module": (s.to_torch(), s.to_torch(**few), torch.tensor(single)),
    }


def timers_of(ways: Mapping[str, tuple[Run, Run, Any]]) -> dict[tuple[str, str], Timer]:
    timers = {}
    for way, (for_batch, for_one, x) in ways.items():
        timers[way, "batch"] = at_best_batch(for_batch, x)
        timers[way, "one point"] = one_by_one(for_one, x)
    return timers


def in_numpy(s: pws.Surrogate) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        s.to_numpy(path := Path(folder, "s.py"))
        return runpy.run_path(str(path))["predict"]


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
