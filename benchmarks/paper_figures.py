"""The paper's figures, redrawn as small PNG files."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import pwsurrogate as pws
from benchmarks.paper_cases import SIDE, Function

PANEL_INCHES = 2.1
_PIXELS = 300


def save(figure: Figure, path: Path) -> None:
    """With a palette, which takes a third of the space."""
    figure.savefig(buffer := BytesIO(), format="png", dpi=90)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(96).save(path, optimize=True)
    print(f"drew {path}")


def panels(rows: int, columns: int, inches: float = PANEL_INCHES) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(inches * columns, inches * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_regressions(
    path: Path, rows: Sequence[tuple[str, Function, np.ndarray, pws.Surrogate, pws.Surrogate]]
) -> None:
    """A row for each (name, truth, samples, tree of the published program, our tree)."""
    figure, axes = panels(len(rows), 4)
    for row, (name, function, samples, published, ours) in zip(axes, rows, strict=True):
        ticks = [np.linspace(low, high, _PIXELS) for low, high in ours.domain]
        points = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
        truth = function(points).reshape(_PIXELS, _PIXELS)
        levels = np.linspace(truth.min(), truth.max(), 13)
        row[0].contourf(*ticks, truth, levels, extend="both")
        row[0].plot(*samples.T, "+", color="red", markersize=2, markeredgewidth=0.5)
        for panel, tree in zip(row[1:3], (published, ours), strict=True):
            panel.contourf(*ticks, tree(points).reshape(truth.shape), levels, extend="both")
            leaf = tree.apply(points).reshape(truth.shape)
            for k in range(tree.n_leaves - 1):
                panel.contour(*ticks, leaf == k, [0.5], colors="black", linewidths=0.8)
        error = np.abs(ours(points).reshape(truth.shape) - truth) / np.abs(truth).max()
        shown = row[3].imshow(
            error, origin="lower", cmap="Reds", vmin=0, vmax=max(error.max(), 1e-6)
        )
        figure.colorbar(shown, shrink=0.8).ax.tick_params(labelsize=7)
        titles = name, "the published program", "pwsurrogate", "its error"
        for panel, title in zip(row, titles, strict=True):
            _bare(panel, title)
    save(figure, path)


def draw_denoising(path: Path, columns: dict[int, dict[str, np.ndarray]]) -> None:
    """A column for each scenario, with a picture under each title."""
    figure, axes = panels(4, len(columns), 1.8)
    for column, (scenario, images) in zip(axes.T, columns.items(), strict=True):
        low, high = images["truth"].min() - 0.5, images["truth"].max() + 0.5
        for panel, (title, image) in zip(column, images.items(), strict=True):
            panel.imshow(image.reshape(SIDE, SIDE), vmin=low, vmax=high)
            _bare(panel, f"{scenario}: {title}")
    save(figure, path)


def draw_progress(path: Path, runs: dict[str, pws.MipReport]) -> None:
    """Incumbent and bound over time."""
    figure = Figure(figsize=(6.5, 2.8), layout="constrained")
    panel = figure.subplots()
    for name, report in runs.items():
        seconds, incumbent, bound = np.transpose(report.history)
        (line,) = panel.step(seconds, incumbent, ".-", where="post", label=f"{name}: incumbent")
        panel.step(seconds, bound, ":", where="post", color=line.get_color(), label="its bound")
    panel.set(xscale="log", xlabel="seconds", ylabel="mean absolute error")
    panel.legend(fontsize=8)
    save(figure, path)


def _bare(panel: Axes, title: str) -> None:
    panel.set(xticks=[], yticks=[], aspect="equal")
    panel.set_title(title, fontsize=9)
