"""The line or plane through the domain that a picture shows, and the cells that it meets."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import DomainError, InputError
from pwsurrogate.base.printing import printable
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.core.polytope import Polytope
from pwsurrogate.readers.sheet import find_names
from pwsurrogate.reporting.findings import exact

MAX_OUTLINED_CELLS = 3000  # more outlines would blacken the picture
NAMED_POSITIONS = 8


@dataclass(frozen=True)
class Slice:
    """The tree's unit coordinates `axes` vary, and the others stay at `through`."""

    s: Piecewise
    axes: list[int]
    through: Floats

    @property
    def inputs(self) -> list[int]:
        return self.s.domain.free[self.axes].tolist()

    def grid(self, n: int) -> Floats:
        """Unit points, n along each axis, the first axis varying fastest."""
        # On a plane these are the centres of pixels; a curve runs from bound to bound.
        ticks = np.linspace(-1, 1, n) * (1 - 1 / n if len(self.axes) == 2 else 1)
        u = np.tile(self.through, (n ** len(self.axes), 1))
        for axis, values in zip(self.axes, np.meshgrid(*[ticks] * len(self.axes)), strict=True):
            u[:, axis] = values.ravel()
        return u

    def cells(self) -> list[Floats]:
        """The corners of each cell in the slice, in order around it; none if there are too many."""
        tree = self.s.tree
        rest = self.through.copy()
        rest[self.axes] = 0
        cells: list[Floats] = []
        stack = [(tree.root, Polytope.unit_box(len(self.axes)))]
        while stack and len(cells) <= MAX_OUTLINED_CELLS:
            node, cell = stack.pop()
            if len(cell.vertices) <= len(self.axes):
                continue
            if node < 0:
                cells.append(_in_order(cell.vertices))
                continue
            normal = tree.normals[node, self.axes]
            offset = tree.offsets[node] - tree.normals[node] @ rest
            children = tree.children[node].tolist()
            if normal.any():
                stack.extend(zip(children, cell.cut(normal, offset), strict=True))
            else:  # the cut is parallel to the slice
                stack.append((children[int(offset < 0)], cell))
        return cells if len(cells) <= MAX_OUTLINED_CELLS else []

    def caption(self) -> str:
        """Where the other free inputs stand; empty where there are none."""
        domain = self.s.domain
        x = domain.from_unit(self.through)
        others = [j for j in domain.free.tolist() if j not in self.inputs]
        positions = [
            f"{printable(domain.labels[j])} = {_rounded(x[j], domain.radius[j])}"
            for j in others[:NAMED_POSITIONS]
        ]
        more = ", ..." if len(others) > NAMED_POSITIONS else ""
        return f"Slice at {', '.join(positions)}{more}" if others else ""


def _rounded(value: float, radius: float) -> str:
    return exact(round(float(value), 3 - int(np.floor(np.log10(radius)))) + 0.0)


def _in_order(vertices: Floats) -> Floats:
    away = vertices - vertices.mean(axis=0)
    return vertices[np.argsort(np.arctan2(away[:, -1], away[:, 0]))]


def choose_slice(
    s: Piecewise,
    output: int,
    inputs: Sequence[int | str] | None = None,
    at: ArrayLike | None = None,
) -> Slice:
    """By default through the centre, along the two inputs that move `output` the most."""
    through = np.zeros(s.tree.dimension) if at is None else _unit_point(s, at)
    if inputs is None:
        return Slice(s, _liveliest_axes(s, output), through)
    if isinstance(inputs, str | Integral):
        inputs = [inputs]  # type: ignore[list-item]
    chosen = [position(key, s.domain.labels, "input") for key in inputs]
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise InputError(f"inputs must be one input or two different ones, not {inputs!r}")
    free = s.domain.free.tolist()
    for j in chosen:
        if j not in free:
            raise InputError(f"input {s.domain.labels[j]!r} is fixed; draw along a free one")
    return Slice(s, [free.index(j) for j in chosen], through)


def position(key: object, labels: Sequence[str], noun: str) -> int:
    """The input or output with this name or index."""
    if isinstance(key, str):
        return find_names([key], labels, "the surrogate", noun)[0]
    if not isinstance(key, Integral) or not -len(labels) <= int(key) < len(labels):
        raise InputError(
            f"the surrogate has no {noun} {key!r}; give a name, or an index below {len(labels)}"
        )
    return int(key) % len(labels)


def _unit_point(s: Piecewise, at: ArrayLike) -> Floats:
    advice = f"at must be a point of the domain, with a number for each of its {s.n_inputs} inputs"
    try:
        x = np.asarray(at, np.float64).reshape(s.n_inputs)
    except (TypeError, ValueError) as error:
        raise InputError(advice) from error
    low, high = s.domain.rounded_outward()
    if not (inside := (low <= x) & (x <= high)).all():
        j = int(np.argmin(inside))
        raise DomainError(f"{advice}; {s.domain.labels[j]!r} = {x[j]} lies outside")
    return np.clip(s.domain.to_unit(x), -1, 1)


def _liveliest_axes(s: Piecewise, output: int) -> list[int]:
    if (dimension := s.tree.dimension) <= 2:
        return list(range(dimension))
    points, others = np.random.default_rng(0).uniform(-1, 1, (2, 256, dimension))
    before = s.tree.evaluate(points)[:, output]
    effects = []
    for axis in range(dimension):
        moved = np.where(np.arange(dimension) == axis, others, points)
        effects.append(np.abs(s.tree.evaluate(moved)[:, output] - before).mean())
    return sorted(np.argsort(effects, kind="stable")[-2:].tolist())
