"""Rerun the paper's experiments, and print and draw them beside its own figures."""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import onnxruntime

import pwsurrogate as pws
from benchmarks import paper_figures
from benchmarks.harness import DOCS, publish, table
from benchmarks.paper_cases import (
    DENOISING,
    REGRESSIONS,
    Function,
    Regression,
    denoising,
    max_norm,
    moved,
    one_norm,
)

NETWORKS = Path(__file__).parent / "paper_networks"
PAGE = "paper.md"
JUDGE_POINTS = 1000  # along each axis
SQUARE = [(-1, 1), (-1, 1)]
FIGURES = {"norms": ("1-norm", "max-norm"), "cone": ("cone",), "networks": ("paper_",)}


@dataclass(frozen=True)
class Outcome:
    surrogate: pws.Surrogate
    seconds: float
    errors: tuple[float, float, float]  # max, mean, median

    @property
    def proven(self) -> bool:
        return self.surrogate.report.mip.status == "optimal"


def measure(fit: Callable[[], pws.Surrogate], points: np.ndarray, truth: np.ndarray) -> Outcome:
    began = time.perf_counter()
    surrogate = fit()
    seconds = time.perf_counter() - began
    errors = np.abs(surrogate(points)[:, 0] - truth) / np.abs(truth).max()
    return Outcome(surrogate, seconds, (errors.max(), errors.mean(), np.median(errors)))


def medians(outcomes: Sequence[Outcome]) -> tuple[float, np.ndarray]:
    seconds = median(outcome.seconds for outcome in outcomes)
    return seconds, np.median([outcome.errors for outcome in outcomes], axis=0)


def grid(box: Sequence[tuple[float, float]], size: int) -> np.ndarray:
    ticks = [np.linspace(low, high, size) for low, high in box]
    return np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)


def network(path: Path) -> Function:
    session = onnxruntime.InferenceSession(path)
    name = session.get_inputs()[0].name
    return lambda x: session.run(None, {name: x.astype(np.float32)})[0].ravel().astype(float)


def run_regression(
    case: Regression, folder: Path, seed: int, **options: object
) -> tuple[Outcome, Function, np.ndarray]:
    """The outcome, the truth and the samples."""
    if case.function is None:
        model, box = folder / f"{case.subject}.onnx", [(-2, 2), (-2, 2)]
        function, samples = network(model), grid(box, 15)
    else:
        model = function = moved(case.function, seed) if case.turned else case.function
        box, samples = SQUARE, np.random.default_rng(seed).uniform(-1, 1, (250, 2))
    options = {"time_limit": case.target.seconds, **options}
    shape = {"splits": case.splits, "depth": case.depth, "degree": case.degree}
    fit = partial(
        pws.compile, model, box, samples=samples, method="mip", seed=seed, progress=False, **shape
    )
    points = grid(box, JUDGE_POINTS)
    return measure(partial(fit, **options), points, function(points)), function, samples


def regression_row(
    case: Regression, outcomes: Sequence[Outcome], cold: Outcome | None
) -> list[str]:
    seconds, errors = medians(outcomes)
    target, proofs = case.target, sum(outcome.proven for outcome in outcomes)
    gap = median(outcome.surrogate.report.mip.gap for outcome in outcomes)
    goals = {f"{target.seconds:g} s": seconds <= target.seconds}
    if target.proven:
        goals["proven"] = 2 * proofs > len(outcomes)
    for name, limit, error in (
        ("max", target.max_error, errors[0]),
        ("mean", target.mean_error, errors[1]),
        ("gap", target.gap, gap),
    ):
        if limit < np.inf:
            goals[f"{name} ≤ {limit:.2g}"] = error <= limit
    return [
        case.name,
        case.paper_time or "–",
        three(case.paper_errors, ".1e") if case.paper_errors else "–",
        f"{cold.errors[1]:.1e}" if cold else "–",
        f"{seconds:.1f} s",
        three(errors, ".1e"),
        f"{proofs} of {len(outcomes)}",
        f"{gap:.0%}",
        verdict(goals),
    ]


def three(errors: Sequence[float], style: str) -> str:
    return " / ".join(format(error, style) for error in errors)


def verdict(goals: dict[str, bool]) -> str:
    """The last cell of a row, which is printed but is no part of the docs."""
    return ", ".join(goals) + (": met" if all(goals.values()) else ": **missed**")


def regressions(cases: Sequence[Regression], arguments: argparse.Namespace) -> None:
    rows, pictures = [], {}
    for case in cases:
        runs = [run_regression(case, arguments.folder, seed) for seed in range(arguments.seeds)]
        cold = None
        if not case.turned:
            cold, *_ = run_regression(case, arguments.folder, 0, **published(arguments))
            first, function, samples = runs[0]
            pictures[case.name] = (case.name, function, samples, cold.surrogate, first.surrogate)
        rows.append(regression_row(case, [run[0] for run in runs], cold))
        print(*rows[-1], sep=" | ", flush=True)
    header = [
        "case",
        "paper: time",
        "paper: max / mean / median",
        f"its program, {arguments.cold_seconds:g} s of HiGHS: mean",
        "time",
        "max / mean / median",
        "proven",
        "gap",
    ]
    publish(table(header, [row[:-1] for row in rows]), PAGE, "regression", arguments.update_docs)
    for figure, subjects in FIGURES.items():
        if shown := [row for name, row in pictures.items() if name.startswith(subjects)]:
            paper_figures.draw_regressions(arguments.images / f"paper-{figure}.png", shown)


def published(arguments: argparse.Namespace) -> dict[str, object]:
    return {"formulation": "paper", "solver": "highs", "time_limit": arguments.cold_seconds}


def denoise(scenarios: Sequence[int], arguments: argparse.Namespace) -> None:
    rows, pictures = [], {}
    for scenario in scenarios:
        x, noisy, truth = denoising(scenario)
        known = DENOISING[scenario]
        fit = partial(
            pws.fit, x, noisy, depth=4, degree=0, splits="axis", method="mip", progress=False
        )
        optimal, priced = (
            [
                measure(partial(fit, seed=seed, **options), x, truth)
                for seed in range(arguments.seeds)
            ]
            for options in ({"time_limit": 2}, {"time_limit": 60, "leaf_penalty": "auto"})
        )
        loss = median(np.abs(run.surrogate(x)[:, 0] - noisy).mean() for run in optimal)
        (seconds, errors), (priced_seconds, priced_errors) = medians(optimal), medians(priced)
        goals = {
            "2 s": seconds <= 2,
            f"loss {known.optimum:.6f}": abs(loss - known.optimum) <= 1e-6,
            "auto in 60 s": priced_seconds <= 60,
            "below the paper's mean": priced_errors[1] < known.paper_errors[1],
        }
        cells = three(known.paper_errors, ".3f"), f"{seconds:.1f} s", f"{loss:.9f}"
        after = three(errors, ".3f"), f"{priced_seconds:.1f} s", three(priced_errors, ".3f")
        rows.append([scenario, *cells, *after, verdict(goals)])
        print(*rows[-1], sep=" | ", flush=True)
        pictures[scenario] = {
            "truth": truth,
            "noisy": noisy,
            "optimal fit": optimal[0].surrogate(x),
            'leaf_penalty="auto"': priced[0].surrogate(x),
        }
    errors = "max / mean / median"
    header = ["scenario", f"paper, 1 h: {errors}", "time", "training loss", errors]
    header += ["auto: time", f"auto: {errors}"]
    publish(table(header, [row[:-1] for row in rows]), PAGE, "denoising", arguments.update_docs)
    paper_figures.draw_denoising(arguments.images / "paper-denoising.png", pictures)


def progress(arguments: argparse.Namespace) -> None:
    """The one run that the paper took to a proof."""
    x = np.random.default_rng(0).uniform(-1, 1, (100, 2))
    fit = partial(pws.fit, x, max_norm(x), SQUARE, depth=2, degree=1, method="mip", progress=False)
    runs = {
        "its program on HiGHS": fit(**published(arguments)).report.mip,
        "pwsurrogate": fit().report.mip,
    }
    rows = [["the paper, on Gurobi", "50 min", "optimal", "0"]] + [
        [name, f"{run.history[-1][0]:.2f} s", run.status, f"{run.objective:.1e}"]
        for name, run in runs.items()
    ]
    publish(table(["run", "time", "status", "loss"], rows), PAGE, "proof", arguments.update_docs)
    paper_figures.draw_progress(arguments.images / "paper-progress.png", runs)


def main() -> None:
    names = [case.name for case in REGRESSIONS] + [f"denoise-{k}" for k in DENOISING] + ["proof"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", default=NETWORKS, help="with paper_mixed and paper_relu"
    )
    parser.add_argument("--only", nargs="+", choices=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--cold-seconds", type=float, default=5, help="for each run of the published program"
    )
    parser.add_argument("--images", type=Path, default=Path("build/images"), help="for the figures")
    parser.add_argument(
        "--update-docs", action="store_true", help="rewrite docs/paper.md's results"
    )
    arguments = parser.parse_args()
    if arguments.update_docs:
        arguments.images = DOCS / "images"
    chosen = arguments.only or names

    # Compile the kernels, so that no timing includes that.
    x = np.random.default_rng(0).uniform(-1, 1, (90, 2))
    pws.compile(lambda x: one_norm(x) ** 2, SQUARE, samples=x, depth=2, degree=1, method="mip")
    if cases := [case for case in REGRESSIONS if case.name in chosen]:
        regressions(cases, arguments)
    if scenarios := [k for k in DENOISING if f"denoise-{k}" in chosen]:
        denoise(scenarios, arguments)
    if "proof" in chosen:
        progress(arguments)


if __name__ == "__main__":
    main()
