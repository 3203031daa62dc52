"""Compile every network of a manifest with default options, and judge the results.

The judge is onnxruntime on a million fresh points and the box's corners. Each surrogate is also
exported, and each export judged again.
"""

import time
import warnings

import numpy as np

import pwsurrogate as pws
from benchmarks import exports
from benchmarks.harness import KEPT_OUTPUTS, Network, command_line, publish, read_manifest, table
from benchmarks.judge import Caller, judging_points

PAGE = "benchmarks.md"
SIZE_TARGETS = {
    "lindex": 70,
    "peaks_tanh": 1100,
    "peaks_wide": 1100,
    "peaks_relu": 650,
    "pendulum": 450,
    "marabou_fc1": 280,
    "heat_exchanger": 60,
    "quad_sigmoid": 260,
    "attitude_sigmoid": 650,
    "docking": 4000,
    "cartpole_relu": 7000,
    "vdp_density": 30000,
}


def timed(network: Network, **options) -> tuple[pws.Surrogate, float]:
    start = time.perf_counter()
    return pws.compile(network.path, network.box, **options), time.perf_counter() - start


def judge_tolerance(network: Network, points: int) -> tuple[pws.Surrogate, list[object]]:
    s, seconds = timed(network, tol=network.tol)
    x = judging_points(network, points)
    y = Caller(network.path)(x)
    errors = np.abs(s(x) - y).max(axis=0)
    share = (errors / (network.tol * np.ptp(y, axis=0))).max()
    return s, [
        network.name,
        len(s.domain.free),
        f"{network.tol:g}",
        f"{seconds:.1f}",
        s.n_leaves,
        s.degree,
        f"{s.n_parameters:,}",
        f"{SIZE_TARGETS[network.name]:,}" if network.name in SIZE_TARGETS else "",
        f"{share:.3f}" + ("" if s.report.met else " (reported as missed)"),
        f"{(errors / s.report.max_error).max():.3f}",
    ]


def judge_size(network: Network) -> tuple[pws.Surrogate, list[object]]:
    kept = KEPT_OUTPUTS.get(network.name)
    s, seconds = timed(network, max_leaves=64, outputs=kept)
    x = judging_points(network, 20_000)
    errors = np.abs(s(x) - Caller(network.path, outputs=kept)(x)).max(axis=0)
    span = np.maximum(s.report.output_range, 1e-300)
    return s, [
        network.name,
        len(s.domain.free),
        f"{seconds:.1f}",
        s.n_leaves,
        s.degree,
        f"{(s.report.rmse / span).max():.1e}",
        f"{(s.report.max_error / span).max():.1e}",
        f"{(errors / np.maximum(s.report.max_error, 1e-300)).max():.3f}",
    ]


def judge_limits(networks: dict[str, Network]) -> str:
    """A tolerance out of reach, and the integer program against its start."""
    lines = []
    if network := networks.get("acasxu_1_1"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            s, seconds = timed(network, tol=1e-4, time_limit=20)
        names = ", ".join(f"`{warning.category.__name__}`" for warning in caught) or "no warning"
        lines.append(
            f"- `acasxu_1_1` with `tol=1e-4, time_limit=20` returns after {seconds:.1f} s, with "
            f"`met == {s.report.met}` and {names}."
        )
    if network := networks.get("paper_relu"):
        shape = {"depth": 2, "degree": 1, "loss": "mae"}
        x = np.stack(np.meshgrid(*(np.linspace(*pair, 15) for pair in network.box)), -1).reshape(
            -1, 2
        )
        start, _ = timed(network, samples=pws.Grid(15), method="search", **shape)
        s, seconds = timed(network, samples=pws.Grid(15), solver="highs", time_limit=10, **shape)
        mip = s.report.mip
        lines.append(
            f"- `paper_relu` on `Grid(15)` at depth 2: the search's mean error is "
            f"{np.abs(start(x) - Caller(network.path)(x)).mean():.3g}. The program on HiGHS ends "
            f"after {seconds:.1f} s at {mip.objective:.3g}, with status `{mip.status}`."
        )
        small = {"samples": pws.Grid(4), "depth": 1, "degree": 1, "time_limit": 60}
        found = [timed(network, solver=name, **small)[0].report.mip for name in ("highs", "gurobi")]
        results = "; ".join(f"{mip.solver}: `{mip.status}` at {mip.objective:.7g}" for mip in found)
        lines.append(f"- On `Grid(4)` at depth 1, {results}.")
    return "\n".join(lines)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--points", type=int, default=1_000_000, help="that judge each surrogate")
    arguments = parser.parse_args()
    networks = read_manifest(arguments.folder)
    networks = {name: networks[name] for name in arguments.only or networks}
    pws.compile(lambda x: np.sin(x).sum(axis=1), [(0, 4)] * 2)  # loads the kernels
    met, sized, exported = [], [], []
    for network in networks.values():
        s, row = judge_tolerance(network, arguments.points) if network.tol else judge_size(network)
        (met if network.tol else sized).append(row)
        exported.append(exports.check_exports(s, network))
        print(*row, *exported[-1][1:], flush=True)
    header = "network, free inputs, tol, seconds, leaves, degree, parameters, target, judged / tol"
    header += ", judged / reported"
    publish(table(header.split(", "), met), PAGE, "tolerance", arguments.update_docs)
    header = "network, free inputs, seconds, leaves, degree, RMSE, max error, judged / reported"
    publish(table(header.split(", "), sized), PAGE, "sized", arguments.update_docs)
    publish(table(exports.HEADER, exported), "exports.md", "agreement", arguments.update_docs)
    publish(judge_limits(networks), PAGE, "limits", arguments.update_docs)


if __name__ == "__main__":
    main()
