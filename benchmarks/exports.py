"""Whether each network's exports agree with `s(x)`, hold its tolerance and replace its file."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import pwsurrogate as pws
from benchmarks.harness import KEPT_OUTPUTS, Network
from benchmarks.judge import Caller, judging_points
from benchmarks.speed_timing import in_c, in_numpy, in_onnxruntime

POINTS = 20_000
HEADER = ["network", "float64 gap / range", "float32 error / tolerance", "ONNX drops in"]


def exported_values(s: pws.Surrogate, x: Any) -> list[Any]:
    """What the ONNX, torch and C exports give, in the dtype of `x`."""
    flat = replace(s, signature=None)  # (n, inputs), whatever the source's tensors are
    points = torch.tensor(x)
    values = [in_c(s, x.dtype.name)(x)]
    for batch in (None, 1):
        run = in_onnxruntime(flat.to_onnx(dtype=x.dtype, batch=batch))
        values.append(np.vstack([run(part) for part in np.array_split(x, 16)]))
        values.append(s.to_torch(batch=batch).to(points.dtype)(points).numpy())
    return values


def drops_in(s: pws.Surrogate, network: Network) -> bool:
    """Run one caller, who knows only the source's file, on that file and on the export."""
    kept, x = KEPT_OUTPUTS.get(network.name), judging_points(network, 1)[:1]
    with tempfile.TemporaryDirectory() as folder:
        s.to_onnx(path := Path(folder, "s.onnx"))
        found = Caller(path, like=network.path, outputs=kept).tensors(x)
    wanted = Caller(network.path, outputs=kept).tensors(x)
    if [(t.shape, t.dtype) for t in found] != [(t.shape, t.dtype) for t in wanted]:
        return False
    error = np.concatenate([np.abs(a - b).ravel() for a, b in zip(found, wanted, strict=True)])
    return bool((error <= 1.05 * s.report.max_error + 1e-6 * s.report.output_range).all())


def check_exports(s: pws.Surrogate, network: Network) -> list[str]:
    """One row under HEADER: the worst of all exports, on random points and the box's corners."""
    x = judging_points(network, POINTS)
    gaps = np.abs(np.array([*exported_values(s, x), in_numpy(s)(x)]) - s(x))
    gap = (gaps / np.maximum(s.report.output_range, np.finfo(float).tiny)).max()
    share = "no tolerance"
    if s.report.tolerance is not None:
        single = x.astype(np.float32)
        source = Caller(network.path, outputs=KEPT_OUTPUTS.get(network.name))
        errors = np.abs(np.array(exported_values(s, single)) - source(single))
        share = f"{(errors / s.report.tolerance).max():.3f}"
        share += "" if s.report.met else " (the surrogate itself misses)"
    return [network.name, f"{gap:.0e}", share, "yes" if drops_in(s, network) else "NO"]
