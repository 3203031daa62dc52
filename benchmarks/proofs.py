"""Certificates, certified compilation, exact compilation and properties, beside their targets.

Marabou takes part where `python -m maraboupy` runs. The other three parts need nothing more.
"""

import importlib.util
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import onnx
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator

import pwsurrogate as pws
from benchmarks.harness import Network, command_line, publish, read_manifest, table

T = TypeVar("T")
Row = list[object]

# Seconds in which the upper bound should come within 10% of the lower one.
GAP_TARGETS = {
    **dict.fromkeys(["paper_mixed", "paper_relu", "lindex", "pendulum", "marabou_fc1"], 3),
    **{"peaks_relu": 3, "peaks_tanh": 10, "heat_exchanger": 10},
    **dict.fromkeys(["peaks_wide", "vdp_density", "cartpole_relu"], 120),
}
TWICE_TARGETS = {"docking": 600, "attitude_sigmoid": 600}  # for a bound of twice the tolerance
EXACT = ("paper_relu", "pendulum", "marabou_fc1", "peaks_relu")
PROPERTY_SECONDS = 116
PARTS = ("certificates", "certified", "exact", "properties")


def timed(call: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    start = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - start


def verdict(met: object) -> str:
    return "yes" if met else "**no**"


class Surrogates:
    """Each network compiled once at its tolerance, and kept in a folder if one is given."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._compiled: dict[str, pws.Surrogate] = {}

    def __getitem__(self, network: Network) -> pws.Surrogate:
        path = self._folder and self._folder / f"{network.name}.pws"
        if path and path.exists():
            return pws.load(path)
        if network.name not in self._compiled:
            self._compiled[network.name] = pws.compile(network.path, network.box, tol=network.tol)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._compiled[network.name].save(path)
        return self._compiled[network.name]


def certificate_row(network: Network, s: pws.Surrogate) -> Row:
    tolerance = s.report.tolerance
    limit = {**GAP_TARGETS, **TWICE_TARGETS}[network.name]
    gap = 0.1
    if network.name in TWICE_TARGETS:
        gap = 2 / max((s.report.max_error / tolerance).max(), 1) - 1
        s = without_tolerance(s)
    proof, seconds = timed(pws.certify, s, network.path, gap=gap, time_limit=limit)
    if network.name in TWICE_TARGETS:
        goal, met = "upper ≤ 2 tol", (proof.upper <= 2 * tolerance).all()
    else:
        goal, met = "upper ≤ 1.1 lower", (proof.upper <= 1.1 * proof.lower).all()
    return [
        network.name,
        s.n_leaves,
        f"{(proof.upper / tolerance).max():.3f}",
        f"{(proof.upper / proof.lower).max():.3f}",
        f"{(proof.runtime_error / tolerance).max():.0e}",
        f"{proof.n_boxes:,}",
        f"{seconds:.2f}",
        f"{goal} in {limit} s",
        verdict(met and seconds <= limit),
    ]


def without_tolerance(s: pws.Surrogate) -> pws.Surrogate:
    """So that `certify` stops at its gap, and does not go on to prove the tolerance."""
    return replace(s, report=replace(s.report, tolerance=None))


def certified_row(network: Network, plain: pws.Surrogate) -> Row:
    s, seconds = timed(pws.compile, network.path, network.box, tol=network.tol, certify=True)
    ratio = s.n_parameters / plain.n_parameters
    proven = (s.certificate.upper <= s.report.tolerance).all()
    sizes = f"{plain.n_parameters:,}", f"{s.n_parameters:,}", f"{ratio:.2f}"
    return [network.name, *sizes, f"{seconds:.1f}", verdict(proven and ratio <= 1.3)]


def in_float64(path: Path, x: np.ndarray) -> np.ndarray:
    """By ONNX's reference implementation, with every weight widened."""
    model = onnx.load(path)
    constants = [a.t for node in model.graph.node for a in node.attribute if a.HasField("t")]
    for tensor in [*model.graph.initializer, *constants]:
        if tensor.data_type == onnx.TensorProto.FLOAT:
            widened = numpy_helper.to_array(tensor).astype(np.float64)
            tensor.CopyFrom(numpy_helper.from_array(widened, tensor.name))
    weights = {tensor.name for tensor in model.graph.initializer}
    (name,) = (entry.name for entry in model.graph.input if entry.name not in weights)
    return ReferenceEvaluator(model).run(None, {name: x})[0].reshape(len(x), -1)


def exact_row(network: Network) -> Row:
    s, seconds = timed(pws.compile, network.path, network.box, method="exact")
    x = np.random.default_rng(1).uniform(s.domain.low, s.domain.high, (200_000, s.n_inputs))
    y = in_float64(network.path, x)
    span = np.ptp(y, axis=0)
    error, upper = (
        (np.abs(s(x) - y) / span).max(),
        (pws.certify(s, network.path).upper / span).max(),
    )
    figures = f"{s.n_leaves:,}", f"{error:.0e}", f"{upper:.0e}", f"{seconds:.1f}"
    return [network.name, *figures, verdict(error <= 1e-9 and seconds <= 30)]


def properties(folder: Path, networks: dict[str, Network]) -> Iterator[tuple[Network, Path]]:
    """A property belongs to the networks whose names begin with the same word."""
    for path in sorted(folder.glob("*.vnnlib")):
        for name, network in networks.items():
            if name.split("_")[0] == path.name.split("_")[0]:
                yield network, path


def marabou(network: Path, claim: Path, limit: float) -> tuple[str | None, str]:
    """Its answer, and its time for the table."""
    if importlib.util.find_spec("maraboupy") is None:
        return None, "not installed"
    command = [sys.executable, "-m", "maraboupy", network, claim, "--verbosity", "0"]
    try:
        run, seconds = timed(subprocess.run, command, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return None, f"over {limit:g}"
    for word, status in (("unsat", "holds"), ("sat", "violated")):
        if word in run.stdout.split():
            return status, f"{seconds:.2f}"
    return None, "failed"


def property_row(network: Network, claim: Path, peer_limit: float) -> Row:
    ours, seconds = timed(pws.verify, network.path, claim, threads=1, time_limit=PROPERTY_SECONDS)
    theirs, their_time = marabou(network.path, claim, peer_limit)
    met = ours.status != "unknown" and theirs in (None, ours.status)
    figures = f"{ours.n_boxes:,}", f"{seconds:.2f}", theirs or "none", their_time
    return [claim.stem, ours.status, *figures, verdict(met)]


def warm_up(networks: dict[str, Network]) -> None:
    """Compiles the numba kernels, or loads them from their cache, outside the timings."""
    for name in {"paper_mixed", "paper_relu"} & set(networks):
        network = networks[name]
        pws.compile(network.path, network.box, tol=0.01, certify=True)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the compiled surrogates")
    parser.add_argument("--peer-limit", type=float, default=40, help="seconds for each Marabou run")
    arguments = parser.parse_args()
    networks = read_manifest(arguments.folder)
    warm_up(networks)
    chosen = {name: each for name, each in networks.items() if name in (arguments.only or networks)}
    surrogates = Surrogates(arguments.cache)

    def among(names: Any) -> list[Network]:
        return [chosen[name] for name in names if name in chosen]

    planar = [name for name, each in chosen.items() if len(each.box) == 2 and each.tol]
    tables: dict[str, tuple[str, Iterator[Row]]] = {
        "certificates": (
            "network,leaves,upper / tol,upper / lower,float32 / tol,boxes,seconds,target,met",
            (certificate_row(n, surrogates[n]) for n in among([*GAP_TARGETS, *TWICE_TARGETS])),
        ),
        "certified": (
            "network,parameters,with certify=True,ratio,seconds,proven with a ratio ≤ 1.3",
            (certified_row(n, surrogates[n]) for n in among(planar)),
        ),
        "exact": (
            "network,leaves,measured error,proven error,seconds,within 1e-9 in 30 s",
            map(exact_row, among(EXACT)),
        ),
        "properties": (
            "property,answer,boxes,seconds,Marabou's answer,its seconds,decided in 116 s",
            (
                property_row(*pair, arguments.peer_limit)
                for pair in properties(arguments.folder, chosen)
            ),
        ),
    }
    for part in arguments.parts:
        header, rows = tables[part]
        publish(table(header.split(","), rows), "proofs.md", part, arguments.update_docs)


if __name__ == "__main__":
    main()
