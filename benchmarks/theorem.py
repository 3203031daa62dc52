"""The paper's theorem, measured: the largest error against the size of the tree, by degree.

For trees of depth l with leaves of degree N in n inputs it states, for any m > 1,

    error <= C1 * N^-m + C2 * l^(-2 / (n - 1)).
"""

import argparse
from pathlib import Path

import numpy as np

import pwsurrogate as pws
from benchmarks.harness import DOCS, publish, table
from benchmarks.paper import SQUARE, grid
from benchmarks.paper_cases import Function
from benchmarks.paper_figures import panels, save

DEGREES = (1, 2, 3, 5)
FIRST_FITTED_DEPTH = 3  # shallower trees are not yet in the regime of a rate


def smooth(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * x[:, 0] + x[:, 1] ** 2) * np.cos(2 * x[:, 1])


def kinked(x: np.ndarray) -> np.ndarray:
    """Tame and Lipschitz, with a kink along a circle, which no finite set of cuts follows."""
    return np.abs((x**2).sum(axis=1) - 0.5) + 0.25 * smooth(x)


FUNCTIONS = {"smooth": smooth, "kinked": kinked}


def errors_by_depth(function: Function, degree: int, depths: range) -> np.ndarray:
    """Rows of (leaves, largest error over the range), judged on points that the fit never saw."""
    points = grid(SQUARE, 700)
    truth, rows = function(points), []
    for depth in depths:
        s = pws.compile(function, SQUARE, depth=depth, degree=degree, loss="max", progress=False)
        error = max(np.abs(s(points)[:, 0] - truth).max(), s.report.max_error[0])
        rows.append((s.n_leaves, error / np.ptp(truth)))
    return np.array(rows)


def slope(sizes: np.ndarray, errors: np.ndarray) -> str:
    return f"{np.polyfit(np.log(sizes), np.log(errors), 1)[0]:.1f}"


def draw(path: Path, results: dict[str, dict[int, np.ndarray]], depths: np.ndarray) -> None:
    figure, axes = panels(1, len(results), 3.8)
    for panel, (name, curves) in zip(axes[0], results.items(), strict=True):
        for degree, curve in curves.items():
            panel.loglog(*curve.T, ".-", label=f"degree {degree}")
        # The theorem gives no constants; its curve starts at the first error of degree 1.
        stated = curves[DEGREES[0]][0, 1] * (depths / depths[0]) ** -2.0
        panel.loglog(2**depths, stated, "k--", label="the theorem's depth⁻²")
        panel.set(title=name, xlabel="leaves", ylabel="largest error / range")
        panel.legend(fontsize=8)
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="unused: both functions are formulas")
    parser.add_argument("--only", nargs="+", choices=list(FUNCTIONS), metavar="NAME")
    parser.add_argument("--depth", type=int, default=8, choices=range(4, 13), metavar="4..12")
    parser.add_argument("--images", type=Path, default=Path("build/images"), help="for the figure")
    parser.add_argument(
        "--update-docs", action="store_true", help="rewrite docs/paper.md's results"
    )
    arguments = parser.parse_args()
    span = range(1, arguments.depth + 1)
    depths, rows = np.array(span), []
    fitted, shown = depths >= FIRST_FITTED_DEPTH, depths % 2 == 0
    results: dict[str, dict[int, np.ndarray]] = {name: {} for name in arguments.only or FUNCTIONS}
    for name, curves in results.items():
        for degree in DEGREES:
            curves[degree] = errors_by_depth(FUNCTIONS[name], degree, span)
            leaves, errors = curves[degree].T
            rates = slope(leaves[fitted], errors[fitted]), slope(depths[fitted], errors[fitted])
            rows.append([name, degree, *(f"{e:.1e}" for e in errors[shown]), *rates, "-2"])
            print(*rows[-1], sep=" | ", flush=True)
    header = ["function", "degree", *(f"≤ {2**depth} leaves" for depth in depths[shown])]
    header += ["exponent in leaves", "exponent in depth", "the theorem's, in depth"]
    publish(table(header, rows), "paper.md", "theorem", arguments.update_docs)
    images = DOCS / "images" if arguments.update_docs else arguments.images
    draw(images / "theorem.png", results, depths)


if __name__ == "__main__":
    main()
