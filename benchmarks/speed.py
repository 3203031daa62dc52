"""The time for a batch and for one point: each way to run a surrogate, beside its network."""

from contextlib import nullcontext
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import onnx
import torch
from threadpoolctl import threadpool_limits

import pwsurrogate as pws
from benchmarks.c_point import time_in_c
from benchmarks.cases import chosen_networks, compiled, shape_of, speed_command_line
from benchmarks.harness import Network, publish, table
from benchmarks.speed_baseline import Baseline
from benchmarks.speed_timing import (
    POINTS,
    SINGLES,
    at_best_batch,
    best_times,
    in_c,
    in_onnxruntime,
    in_torch,
    points_in,
    timers_of,
    ways_to_run,
)

NETWORKS = ("peaks_wide", "idaes_reformer", "su2_siloxane", "l4casadi_flow", "neuralfoil_polar")
SMOOTH = ("peaks_wide",)
CHAINS = ("peaks_tanh", "peaks_relu", "peaks_wide")  # the networks that `in_torch` can rebuild
ROWS = (
    *("network in onnxruntime", "ONNX export", "network in torch", "torch module"),
    *("network in C", "C export", "NumPy file", "`s(x)`"),
)
CALLS = ("batch", "one point")

Times = dict[tuple[str, ...], float]  # nanoseconds a point, by way and call; then "baseline"


def measure(network: Network, s: pws.Surrogate, baseline: Baseline | None) -> Times:
    """Each contender is first checked against the network."""
    model, x = onnx.load(network.path), points_in(network.box, POINTS)
    single, reference = x.astype(np.float32), in_onnxruntime(model)
    ways = {"network in onnxruntime": (reference, reference, single), **ways_to_run(s, x, batch=1)}
    if network.name in CHAINS:
        ways["network in torch"] = in_torch(model), in_torch(model), torch.tensor(single)
    truth, compiled_c = reference(single[:SINGLES]), in_c(s)
    for way, (*runs, points) in {**ways, "C export": (compiled_c, x)}.items():
        for run in runs:
            error = np.abs(np.asarray(run(points[:SINGLES])) - truth).max(axis=0)
            if not (error <= 1.05 * s.report.max_error + 1e-5 * s.report.output_range).all():
                raise SystemExit(f"{network.name}: {way} is off by {error}")
    timers = {**timers_of(ways), ("C export", "batch"): at_best_batch(compiled_c, x)}
    if baseline and not s.smooth:
        timers |= {(*key, "baseline"): timer for key, timer in baseline.timers(s, x).items()}
    times = best_times(dict(sorted(timers.items())))  # each beside its baseline
    in_plain_c = time_in_c(s, network.path, x)
    times["C export", "one point"] = in_plain_c["surrogate"]
    times["network in C", "one point"] = in_plain_c["network"]
    return times


def times_table(surrogates: dict[str, pws.Surrogate], times: dict[str, Times]) -> str:
    def cell(found: Times, way: str) -> str:
        figures = [found.get((way, call)) for call in CALLS]
        words = [f"{ns:,.{int(ns < 10)}f}" if ns else "–" for ns in figures]
        return " / ".join(words) if any(figures) else ""

    rows = [[way, *(cell(found, way) for found in times.values())] for way in ROWS]
    rows = [row for row in rows if any(row[1:])]
    shapes = ["surrogate", *map(shape_of, surrogates.values())]
    return table(["ns a point: in a batch / alone", *times], [shapes, *rows])


def gains_table(times: dict[str, Times]) -> str:
    """How many times faster than the baseline."""
    gains = {
        name: {key[:2]: ns / found[key[:2]] for key, ns in found.items() if "baseline" in key}
        for name, found in times.items()
    }
    gains = {name: found for name, found in gains.items() if found}
    rows = []
    for key in next(iter(gains.values())):
        figures = [found[key] for found in gains.values()]
        rows.append([", ".join(key), *(f"{g:.2f}" for g in [*figures, geometric_mean(figures)])])
    return table(["times faster than the baseline", *gains, "geometric mean"], rows)


def main() -> None:
    parser = speed_command_line(__doc__)
    parser.add_argument(
        "--baseline", type=Path, metavar="FOLDER", help="a checkout to compare with"
    )
    parser.add_argument(
        "--smooth", nargs="*", default=SMOOTH, metavar="NAME", help="also time these as smooth"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    surrogates, times = {}, {}
    with Baseline(arguments.baseline) if arguments.baseline else nullcontext() as baseline:
        for network in chosen_networks(arguments, NETWORKS):
            for smooth in [False, *[True] * (network.name in arguments.smooth)]:
                name = network.name + ", smooth" * smooth
                surrogates[name] = compiled(network, arguments.cache, smooth)
                with threadpool_limits(1):
                    times[name] = measure(network, surrogates[name], baseline)
    publish(times_table(surrogates, times), "speed.md", "times", arguments.update_docs)
    if arguments.baseline and times:
        print(gains_table(times))


if __name__ == "__main__":
    main()
