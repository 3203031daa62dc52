"""Evaluation speed: against the network, against peers at equal error, and on small networks."""

import importlib.util
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import pwsurrogate as pws
from benchmarks.harness import DOCS, Network, command_line, publish, read_manifest, table
from benchmarks.speed_peers import PEERS, Fitted
from benchmarks.speed_timing import Run, at_best_batch, best_seconds, in_c, in_onnxruntime, in_torch
from pwsurrogate.core.box import as_box

POINTS = 65_536
TOLERANCE = 1e-3
REPEATS = 200  # of a call on one point, to outlast the clock's own cost
SMALL_TIME_LIMIT = 15
IN_ONNXRUNTIME = ("pwsurrogate, ONNX export", "distilled network")

# Each way to run a surrogate: what it is held against, and the speed-up that is the target.
HEADLINE = ("peaks_tanh", "peaks_wide")
TARGETS = {
    "`s(x)`": ("network in onnxruntime", 30, 300),
    "C export": ("network in onnxruntime", 30, 300),
    "ONNX export": ("network in onnxruntime", 5, 50),
    "torch module": ("network in torch", 2, 20),
    "`s(x)`, one point": ("network in onnxruntime, one point", 4, 15),
}


@dataclass(frozen=True)
class Result:
    method: str
    fitted: Fitted
    build_seconds: float
    error: float  # the largest, as a fraction of the output's range
    ns: float  # a point


def points_in(network: Network, n: int, seed: int = 0) -> Any:
    """Random points that float32 holds, so that every contender gets the very same ones."""
    box = as_box(network.box)
    x = np.random.default_rng(seed).uniform(box.low, box.high, (n, len(box)))
    return x.astype(np.float32).astype(np.float64)


def compiled(network: Network, tol: float, **options: Any) -> pws.Surrogate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pws.SurrogateWarning)  # the tables say so
        return pws.compile(
            network.path, network.box, tol=tol, prefer="speed", threads=1, progress=False, **options
        )


def shape_of(s: pws.Surrogate) -> str:
    missed = "" if s.report.met else ", tolerance missed"
    return f"{s.n_leaves:,} leaves, degree {s.degree}{missed}"


def export_times(network: Network, s: pws.Surrogate) -> dict[str, float]:
    """Nanoseconds a point. Each contender is first checked against the network."""
    model, x = onnx.load(network.path), points_in(network, POINTS)
    single, tensor = x.astype(np.float32), torch.tensor(x, dtype=torch.float32)
    reference = in_onnxruntime(model)
    runs = {
        "network in onnxruntime": (reference, single),
        "network in torch": (in_torch(model), tensor),
        "`s(x)`": (partial(s, threads=1), x),
        "C export": (in_c(s), x),
        "ONNX export": (in_onnxruntime(s.to_onnx()), single),
        "torch module": (s.to_torch(), tensor),
    }
    for name, (run, points) in runs.items():
        error = np.abs(np.asarray(run(points)) - reference(single)).max()
        if not error <= 1.05 * s.report.max_error.max():
            raise SystemExit(f"{network.name}: {name} is off by {error:.3g}")
    calls = {name: at_best_batch(run, points) for name, (run, points) in runs.items()}
    counts = dict.fromkeys(calls, POINTS)
    for name, run, points in [
        ("network in onnxruntime, one point", reference, list(single[:REPEATS, None])),
        ("`s(x)`, one point", s, list(x[:REPEATS])),
    ]:
        calls[name], counts[name] = partial(_each, run, points), REPEATS
    return {name: 1e9 * t / counts[name] for name, t in best_seconds(calls, budget=1).items()}


def _each(run: Run, points: list[Any]) -> None:
    for point in points:
        run(point)


def targets_table(surrogates: dict[str, pws.Surrogate], times: dict[str, dict[str, float]]) -> str:
    header = ["", *(title for name in times for title in (f"{name}, ns", "speed-up (target)"))]
    rows = [["surrogate", *(cell for s in surrogates.values() for cell in (shape_of(s), ""))]]
    for way in next(iter(times.values())):
        rows.append([way])
        for name, ns in times.items():
            verdict = ""
            if way in TARGETS:
                baseline, *targets = TARGETS[way]
                gain, target = ns[baseline] / ns[way], targets[HEADLINE.index(name)]
                verdict = f"{gain:.1f}× ({target}×{'' if gain >= target else ', missed'})"
            rows[-1] += [f"{ns[way]:,.1f}", verdict]
    return table(header, rows)


def compare(network: Network) -> list[Result]:
    """The surrogate and each peer in several sizes, judged on points that none has seen."""
    reference, box = in_onnxruntime(onnx.load(network.path)), as_box(network.box)
    x, fresh = points_in(network, POINTS), points_in(network, 4 * POINTS, seed=1)
    truth = np.concatenate([reference(part) for part in np.split(fresh.astype(np.float32), 64)])

    def surrogate(tol: float, exported: bool) -> Fitted:
        s = compiled(network, tol)
        if exported:
            return Fitted(shape_of(s), s.n_parameters, in_onnxruntime(s.to_onnx()), "float32")
        return Fitted(shape_of(s), s.n_parameters, partial(s, threads=1))

    builders: list[tuple[str, Callable[[], Fitted]]] = [
        (method, partial(surrogate, tol, method in IN_ONNXRUNTIME))
        for method in ("pwsurrogate", "pwsurrogate, ONNX export")
        for tol in (1e-2, TOLERANCE, 1e-4)
    ]
    for method, (build, sizes) in PEERS.items():
        if method == "linear-tree" and importlib.util.find_spec("lineartree") is None:
            print("linear-tree is left out; to add it: pip install --no-deps linear-tree")
            continue
        builders += [(method, partial(build, reference, box, size)) for size in sizes]

    built, calls = [], {}
    for k, (method, builder) in enumerate(builders):
        start = time.process_time()
        fitted = builder()
        seconds = time.process_time() - start
        error = np.abs(fitted.run(fresh.astype(fitted.dtype)).ravel() - truth.ravel()).max()
        built.append((method, fitted, seconds, error / np.ptp(truth)))
        points = x.astype(fitted.dtype)
        batched = method in IN_ONNXRUNTIME  # the others pay for each call, not for memory
        calls[k] = at_best_batch(fitted.run, points) if batched else partial(fitted.run, points)
    return [Result(*built[k], 1e9 * t / POINTS) for k, t in best_seconds(calls).items()]


def peers_table(results: dict[str, list[Result]]) -> str:
    """Each method's smallest size within the tolerance, or else its most accurate."""
    rows = []
    for name, found in results.items():
        for method in dict.fromkeys(result.method for result in found):
            own = [result for result in found if result.method == method]
            within = [result for result in own if result.error <= TOLERANCE]
            best = within[0] if within else min(own, key=lambda result: result.error)
            error = f"{best.error:.1e}" + ("" if within else ", not reached")
            cost = [f"{best.fitted.n_parameters:,}", f"{best.ns:,.1f}", f"{best.build_seconds:.2f}"]
            rows.append([name, method, best.fitted.size, error, *cost])
    header = ["network", "method", "size", "max error", "parameters", "ns a point", "build, s"]
    return table(header, rows)


def draw(results: dict[str, list[Result]], times: dict[str, dict[str, float]], path: Path) -> None:
    figure = Figure(figsize=(5.2 * len(results), 4.2), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (name, found) in zip(panels, results.items(), strict=True):
        methods = dict.fromkeys(result.method for result in found)
        for method, marker in zip(methods, "oPs^Dv", strict=False):
            own = [(result.ns, result.error) for result in found if result.method == method]
            panel.loglog(*zip(*own, strict=True), marker=marker, label=method)
        panel.axvline(times[name]["network in onnxruntime"], color="black", label="the network")
        panel.axhline(TOLERANCE, color="grey", linestyle=":")
        panel.set(title=name, xlabel="nanoseconds a point")
    panels[0].set_ylabel("largest error / output range")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2 * len(results)
    )
    figure.savefig(path, dpi=110)


def small_network_row(network: Network) -> list[str] | None:
    """None for a network that onnxruntime will not run on an (n, inputs) batch as it stands."""
    x = points_in(network, POINTS)
    single = x.astype(np.float32)
    try:
        reference = in_onnxruntime(onnx.load(network.path))
        reference(single[:2])
    except Exception:  # onnxruntime's errors have no common base
        return None
    s = compiled(network, network.tol, time_limit=SMALL_TIME_LIMIT)
    s(x)
    runs = [(reference, single), (partial(s, threads=1), x), (in_onnxruntime(s.to_onnx()), single)]
    seconds = best_seconds({k: at_best_batch(*run) for k, run in enumerate(runs)})
    gains = [f"{seconds[0] / seconds[k]:.1f}×" for k in (1, 2)]
    return [
        network.name,
        f"{network.tol:g}",
        shape_of(s),
        f"{1e9 * seconds[0] / POINTS:,.1f}",
        *gains,
    ]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--no-peers", action="store_true", help="leave out the slowest part")
    parser.add_argument("--plot", type=Path, help="write the plot of error against cost here")
    arguments = parser.parse_args()
    networks = read_manifest(arguments.folder)
    chosen = [networks[name] for name in arguments.only or networks if networks[name].tol]
    show = partial(publish, page="speed.md", update_docs=arguments.update_docs)
    torch.set_num_threads(1)

    if headline := [network for network in chosen if network.name in HEADLINE]:
        surrogates = {network.name: compiled(network, TOLERANCE) for network in headline}
        times = {n.name: export_times(n, surrogates[n.name]) for n in headline}
        show(targets_table(surrogates, times), name="targets")
    if headline and not arguments.no_peers:
        results = {network.name: compare(network) for network in headline}
        if plot := DOCS / "speed.png" if arguments.update_docs else arguments.plot:
            draw(results, times, plot)
        show(f"{peers_table(results)}\n\n![Error against cost](speed.png)", name="peers")
    rows = [small_network_row(network) for network in chosen if network.name not in HEADLINE]
    if any(rows):
        header = ["network", "tol", "surrogate", "network, ns a point", "`s(x)`", "ONNX export"]
        show(table(header, filter(None, rows)), name="small")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
