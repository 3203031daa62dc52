"""Whether each network's exports agree with `s(x)`, hold its tolerance and replace its file."""

import itertools
import runpy
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch
from onnx.reference import ReferenceEvaluator

import pwsurrogate as pws
from benchmarks.harness import Network, command_line, publish, read_manifest, table
from benchmarks.speed_timing import in_c, in_onnxruntime
from pwsurrogate.sources.loading import open_source

POINTS = 100_000
KEPT_OUTPUTS = {"unity_3dball": ["deterministic_continuous_actions"]}  # another one is random
HEADER = ["network", "float64 gap / range", "float32 error / tolerance", "ONNX drops in"]


def exported_values(s: pws.Surrogate, x: Any) -> list[Any]:
    """What the ONNX, torch and C exports give, in the dtype of `x`."""
    flat = replace(s, signature=None)  # (n, inputs), whatever the source's tensors are
    points = torch.tensor(x)
    return [
        in_onnxruntime(flat.to_onnx(dtype=x.dtype))(x),
        s.to_torch().to(points.dtype)(points).numpy(),
        in_c(s, x.dtype.name)(x),
    ]


def numpy_values(s: pws.Surrogate, x: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        s.to_numpy(path := Path(folder, "s.py"))
        return runpy.run_path(str(path))["predict"](x)


def drops_in(s: pws.Surrogate, network: Network) -> bool:
    """Run one caller, who knows only the source's file, on that file and on the export."""
    model, export = onnx.load(network.path), s.to_onnx()
    weights = {tensor.name for tensor in model.graph.initializer}
    feed, rest = {}, s.domain.centre
    for entry in (entry for entry in model.graph.input if entry.name not in weights):
        kind = entry.type.tensor_type
        shape = [axis.dim_value or 1 for axis in kind.shape.dim]
        values, rest = np.split(rest, [np.prod(shape)])
        feed[entry.name] = values.reshape(shape).astype(
            onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type)
        )
    names = KEPT_OUTPUTS.get(network.name) or [entry.name for entry in model.graph.output]
    try:
        wanted = onnxruntime.InferenceSession(network.path).run(names, feed)
    except Exception:  # an opset that onnxruntime refuses; its errors have no common base
        wanted = ReferenceEvaluator(model).run(names, feed)
    found = onnxruntime.InferenceSession(export.SerializeToString()).run(names, feed)
    if [(t.shape, t.dtype) for t in found] != [(t.shape, t.dtype) for t in wanted]:
        return False
    error = np.concatenate([np.abs(a - b).ravel() for a, b in zip(found, wanted, strict=True)])
    return bool((error <= 1.05 * s.report.max_error + 1e-6 * s.report.output_range).all())


def check_exports(s: pws.Surrogate, network: Network) -> list[str]:
    """One row under HEADER: the worst of all exports, on random points and the box's corners."""
    corners = list(itertools.product(*(set(bounds) for bounds in s.domain)))
    x = np.random.default_rng(0).uniform(s.domain.low, s.domain.high, (POINTS, s.n_inputs))
    x = np.vstack([x, corners])
    gaps = np.abs(np.array([*exported_values(s, x), numpy_values(s, x)]) - s(x))
    gap = (gaps / np.maximum(s.report.output_range, np.finfo(float).tiny)).max()
    share = "no tolerance"
    if s.report.tolerance is not None:
        single = x.astype(np.float32)
        source = open_source(network.path, s.domain, outputs=KEPT_OUTPUTS.get(network.name))
        errors = np.abs(np.array(exported_values(s, single)) - source(single.astype(np.float64)))
        share = f"{(errors / s.report.tolerance).max():.3f}"
        share += "" if s.report.met else " (the surrogate itself misses)"
    return [network.name, f"{gap:.0e}", share, "yes" if drops_in(s, network) else "NO"]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each compile")
    arguments = parser.parse_args()
    networks = read_manifest(arguments.folder)
    onnxruntime.set_default_logger_severity(4)
    rows = []
    for network in (networks[name] for name in arguments.only or networks):
        goal = {"tol": network.tol} if network.tol else {"max_leaves": 64, "degree": 2}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pws.SurrogateWarning)  # the table tells of a miss
            s = pws.compile(
                network.path,
                network.box,
                outputs=KEPT_OUTPUTS.get(network.name),
                time_limit=arguments.time_limit,
                progress=False,
                **goal,
            )
        rows.append(check_exports(s, network))
    rows.append(["target", "1e-09", "1", "yes"])
    publish(table(HEADER, rows), "exports.md", "agreement", arguments.update_docs)


if __name__ == "__main__":
    main()
