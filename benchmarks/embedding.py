"""Optimising over a surrogate, beside optimising over the network itself.

The cases for --only are peers, formulations, building and optimum. The peers need omlt and
gurobi-machinelearning, and take four times --limit.
"""

import gc
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gurobipy
import numpy as np
import onnxruntime

import pwsurrogate as pws
from benchmarks.embedding_problems import Outcome, by_gurobi_ml, by_omlt, by_surrogate, new_model
from benchmarks.harness import Network, command_line, publish, read_manifest, table

TARGETS = {"A": (0.3, 100), "B": (3, 20)}  # seconds, and times faster than the network
FORMULATION_LIMIT = 5.0


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - start


def compiled(network: Network, **options: Any) -> pws.Surrogate:
    return pws.compile(network.path, network.box, progress=False, **options)


def peers(networks: dict[str, Network], limit: float) -> str:
    network = networks["peaks_relu"]
    by_surrogate(compiled(network, max_leaves=8, degree=1), "A", "HiGHS", limit)  # loads the code
    s, compile_seconds = timed(compiled, network, tol=1e-2, degree=1)
    session = onnxruntime.InferenceSession(network.path)

    def row(problem: str, way: str, outcome: Outcome, ratio: str) -> list[str]:
        true = "none found"
        if outcome.x is not None:
            feed = {session.get_inputs()[0].name: outcome.x.astype(np.float32)}
            true = f"{session.run(None, feed)[0].sum():.3f}"
        seconds = f"{outcome.seconds:.2f}" if outcome.closed else f"not closed in {limit:g}"
        value = "" if outcome.x is None else f"{outcome.value:.3f}"
        return [problem, way, seconds, value, f"{outcome.bound:.3f}", true, ratio]

    rows = []
    for problem, (seconds, factor) in TARGETS.items():
        ours = by_surrogate(s, problem, "HiGHS", limit)
        rows.append(row(problem, f"**surrogate, HiGHS** (target {seconds} s)", ours, ""))
        for way, solve in (("OMLT, HiGHS", by_omlt), ("gurobi-machinelearning", by_gurobi_ml)):
            try:
                peer = solve(network, problem, limit)
            except gurobipy.GurobiError as error:
                rows.append([problem, f"network, {way}", str(error), "", "", "", ""])
                continue
            ratio = f"{'' if peer.closed else 'over '}{peer.seconds / ours.seconds:,.0f}"
            rows.append(row(problem, f"network, {way}", peer, f"{ratio} (target {factor})"))
    header = ["problem", "model", "seconds", "objective", "bound", "network there", "times slower"]
    return (
        f"{table(header, rows)}\n\nCompiling took {compile_seconds:.1f} s and gave {s.n_leaves} "
        f"leaves, with a measured error of {s.report.max_error[0]:.3f}."
    )


def formulations(networks: dict[str, Network], limit: float) -> str:
    def cell(s: pws.Surrogate, library: str, formulation: str) -> str:
        try:
            outcome = by_surrogate(s, "B", library, FORMULATION_LIMIT, formulation)
        except pws.SolverError as error:
            return "past the pip licence" if "licence" in str(error) else "not offered"
        return f"{outcome.seconds:.2f}" if outcome.closed else f"over {FORMULATION_LIMIT:g}"

    rows, names = [], ("hull", "bigm", "indicator")
    for leaves, degree, libraries in ((64, 1, "HiGHS SCIP Gurobi"), (16, 3, "SCIP Gurobi")):
        s = compiled(networks["peaks_relu"], max_leaves=leaves, degree=degree)
        for library in libraries.split():
            rows.append([s.n_leaves, degree, library, *(cell(s, library, name) for name in names)])
    return table(["leaves", "degree", "solver", *names], rows)


def building(networks: dict[str, Network], limit: float) -> str:
    s = compiled(networks["peaks_relu"], max_leaves=100, degree=1)

    def seconds(library: str, copies: int) -> float:
        fresh = replace(s, tree=replace(s.tree))  # nothing is remembered of its cells
        model, x = new_model(library, s.domain, copies)
        gc.collect()
        return timed(pws.embed, fresh, model, x)[1]

    rows = []
    for library, target in (("HiGHS", 2), ("SCIP", 2), ("Pyomo", 10)):
        few, many = (np.median([seconds(library, n) for _ in range(3)]) for n in (100, 1000))
        rows.append([library, f"{few:.2f} (target {target})", f"{many:.2f}", f"{many / few:.1f}"])
    header = ["library", "100 copies, seconds", "1,000 copies, seconds", "ratio (target 12)"]
    return table(header, rows)


def optimum(networks: dict[str, Network], limit: float) -> str:
    rows = []
    for network in networks.values():
        if len(network.box) != 2 or network.tol is None:
            continue
        s = compiled(network, tol=network.tol)
        axes = [np.linspace(low, high, 1501) for low, high in network.box]
        lowest = s(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))[:, 0].min()
        best, seconds = timed(s.minimize, 0)
        figures = f"{seconds:.3f}", f"{best.value - best.bound:.1e}", f"{lowest - best.bound:.1e}"
        rows.append([network.name, s.n_leaves, s.degree, *figures])
    header = ["network", "leaves", "degree", "seconds (target 1)", "value − bound"]
    return table([*header, "least of a 1501² grid − bound"], rows)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--limit", type=float, default=60.0, help="seconds for each peer's solve")
    arguments = parser.parse_args()
    networks = read_manifest(arguments.folder)
    for case in (peers, formulations, building, optimum):
        if not arguments.only or case.__name__ in arguments.only:
            text = case(networks, arguments.limit)
            publish(text, "embedding.md", case.__name__, arguments.update_docs)


if __name__ == "__main__":
    main()
