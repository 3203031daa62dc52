"""What a picture of a surrogate holds. matplotlib and the HTML page each draw it in their way."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import ModelError
from pwsurrogate.base.printing import counted, printable
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.models.source import Source
from pwsurrogate.reporting.findings import exact, number
from pwsurrogate.reporting.slices import Slice

PIXELS = 256  # along each side of a plane
CURVE_POINTS = 1201

CELL_COLOURS = ("#cfe0f2", "#f7dfc4", "#d3ebd3", "#eed3e2", "#f5efc6", "#dcd7ef", "#cbeae8")
VALUE_COLOURS = ("#2a1a5e", "#28509b", "#1f8a9e", "#48b784", "#b4d95a", "#fdf08a")
SIGNED_ERROR_COLOURS = ("#1c4f94", "#7fb0d9", "#fafafa", "#f0a07c", "#a8202a")
ERROR_COLOURS = ("#fffaf0", "#fbd9a0", "#f0955a", "#c8402f", "#741423")


@dataclass(frozen=True)
class Scale:
    """An axis or a colour bar. A narrow range far from zero is drawn less its `origin`."""

    name: str
    low: float  # less the origin
    high: float
    origin: float = 0.0

    @classmethod
    def over(cls, name: str, low: float, high: float) -> "Scale":
        low, high = float(low), float(high)
        if low == high:
            margin = abs(low) / 10 or 1.0
            return cls(name, low - margin, high + margin)
        if high - low > 1e-2 * max(abs(low), abs(high)):
            return cls(name, low, high)
        origin = round(low, -math.ceil(math.log10(high - low)) - 1)
        return cls(name, low - origin, high - origin, origin)

    @property
    def shift(self) -> str:
        """What follows the name where the origin is not zero."""
        return f" {'−+'[self.origin < 0]} {exact(abs(self.origin))}" if self.origin else ""

    def share(self, values: Floats) -> Floats:
        """0 at the low end and 1 at the high end, of values less the origin."""
        return (values - self.low) / (self.high - self.low)

    def at_unit(self, u: Floats) -> Floats:
        return self.low + (u + 1) / 2 * (self.high - self.low)


@dataclass(frozen=True)
class Panel:
    """A curve of (n,) values, or an image of (rows, columns) values from the bottom up."""

    title: str
    values: Floats  # less the scale's origin
    scale: Scale | None  # None: the values are indices of colours
    colours: tuple[str, ...]
    levels: tuple[float, ...] = ()  # where the tolerance lies


@dataclass(frozen=True)
class Scene:
    axes: list[Scale]
    cells: list[Floats]  # corners in [-1, 1] along the axes
    panels: list[Panel]
    caption: str


def compose(view: Slice, output: int, source: Source | None = None) -> Scene:
    """The cells, the surface and the error; on a line the cells are the curves' background."""
    s, domain = view.s, view.s.domain
    name = printable(s.output_names[output])
    if not view.axes:
        value = s.tree.evaluate(np.empty((1, 0)))[0, output]
        return Scene([], [], [], f"Every input is fixed, and {name} is {exact(value)}")
    shape = (PIXELS, PIXELS) if len(view.axes) == 2 else (CURVE_POINTS,)
    u = view.grid(shape[0])
    leaf = s.tree.apply(u)
    values = s.tree.evaluate(u, leaf)[:, output].reshape(shape)
    cells = view.cells()

    panels = [_cells(view, cells)] if len(view.axes) == 2 else []
    panels.append(_surface(name, values))
    if source is not None:
        error = values - source(domain.from_unit(u))[:, output].reshape(shape)
        panels.append(_error(s, output, error, signed=True))
    elif s.report.leaf_errors is not None:
        panels.append(_error(s, output, s.report.leaf_errors[leaf, output].reshape(shape)))
    axes = [
        Scale.over(printable(domain.labels[j]), domain.low[j], domain.high[j]) for j in view.inputs
    ]
    return Scene(axes, cells, panels, view.caption())


def _cells(view: Slice, cells: list[Floats]) -> Panel:
    total, side = view.s.n_leaves, 2 * PIXELS
    part = f"{len(cells):,} of " if 0 < len(cells) < total else ""
    colour = view.s.tree.apply(view.grid(side)).reshape(side, side) % len(CELL_COLOURS)
    return Panel(part + counted(total, "cell"), colour.astype(np.float64), None, CELL_COLOURS)


def _surface(name: str, values: Floats) -> Panel:
    low, high = values.min(), values.max()
    if high - low <= 8 * np.spacing(abs(low)):  # a constant, but for rounding
        high = low
    scale = Scale.over(name, low, high)
    return Panel("Surrogate", values - scale.origin, scale, VALUE_COLOURS)


def _error(s: Piecewise, output: int, error: Floats, signed: bool = False) -> Panel:
    allowed = 0.0 if s.report.tolerance is None else float(s.report.tolerance[output])
    largest = float(np.abs(error).max())
    reach = max(largest, allowed) or 1.0
    levels = (allowed, -allowed)[: 1 + signed] if allowed else ()
    if signed:
        title = f"Surrogate − model; largest drawn: {number(largest)}"
        return Panel(title, error, Scale("error", -reach, reach), SIGNED_ERROR_COLOURS, levels)
    title = "Largest measured error of each cell"
    return Panel(title, error, Scale("error", 0.0, reach), ERROR_COLOURS, levels)


def source_behind(s: Piecewise, model: Any) -> Source | None:
    """The model that `s` stands for, with the outputs that `s` kept."""
    if model is None:
        return None
    from pwsurrogate.models.loading import open_source
    from pwsurrogate.models.model_source import ModelSource

    opened = isinstance(model, ModelSource)
    source = model if opened else open_source(model, s.domain, outputs=s.kept_outputs)
    if len(source.output_names) != s.n_outputs:
        raise ModelError(
            f"{source.name} has {counted(len(source.output_names), 'output')}, but the surrogate "
            f"has {s.n_outputs}; give the model that it was compiled from"
        )
    return source
