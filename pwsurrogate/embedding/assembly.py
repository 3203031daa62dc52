"""A batch of copies of a tree, tied to the user's expressions, as one program."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from weakref import WeakKeyDictionary, ref

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.core.tree import Tree
from pwsurrogate.embedding.expressions import Expressions
from pwsurrogate.embedding.formulations import NEGLIGIBLE, formulate
from pwsurrogate.embedding.pieces import Pieces, pieces_within
from pwsurrogate.solvers.program import Program, ProgramBuilder

OUTPUT_MARGIN = 1e-8  # of its range, around a new output variable: room for a solver's rounding
REMEMBERED_BOXES = 16  # for each tree, since a loop over time steps embeds the same box again

_Template = Callable[[tuple[float, ...], str], tuple[Pieces, Program]]
_templates: "WeakKeyDictionary[Tree, _Template]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Placement:
    """What is to be embedded. The program's first `n_known` columns are the user's variables."""

    surrogate: Piecewise
    n_known: int
    x: Expressions
    y: Expressions | None
    low: Floats  # (points, inputs) where each point may lie, within the domain
    high: Floats
    band: Floats  # (outputs,)


@dataclass(frozen=True)
class Assembly:
    program: Program
    outputs: Ints | None  # (points, outputs) columns that were made for y
    witness: int  # a column that stands in a row, so that every solver gives it a value
    n_pieces: int


def assemble(request: Placement, formulation: str) -> Assembly:
    """One copy for each point. Points with the same bounds share the work of finding theirs."""
    surrogate, domain = request.surrogate, request.surrogate.domain
    builder = ProgramBuilder()
    builder.variables("known", request.n_known)
    shape = (len(request.low), surrogate.n_outputs)
    p, v = np.full(request.low.shape, -1), np.empty(shape, np.int64)
    middle, scale, n_pieces = np.empty(shape), np.empty(shape), 0
    groups: dict[tuple[float, ...], list[int]] = {}
    for point, box in enumerate(np.hstack([*map(domain.to_unit, (request.low, request.high))])):
        groups.setdefault(tuple(box.tolist()), []).append(point)
    for corners, points in groups.items():
        pieces, template = _template(surrogate.tree)(corners, formulation)
        columns = builder.include(template, len(points))
        p[np.ix_(np.array(points), domain.free[pieces.moving])] = columns[:, : pieces.dimension]
        v[points] = columns[:, pieces.dimension : pieces.dimension + pieces.n_outputs]
        middle[points], scale[points] = pieces.middle, pieces.scale
        n_pieces += len(pieces) * len(points)

    _tie_inputs(builder, request, p)
    level = middle - (0 if request.y is None else request.y.constants)
    size = _row_size(level, scale, _rough_ranges(surrogate.tree))
    limits = {"lower": (level - request.band) / size, "upper": (level + request.band) / size}
    rows = builder.rows("output", shape, [(-_kept(scale / size), v)], **limits)
    outputs = None
    if request.y is None:
        reach = scale * (1 + OUTPUT_MARGIN) + request.band
        outputs = _output_columns(builder, surrogate.output_names, middle - reach, middle + reach)
        builder.entries(rows, 1 / size, outputs)
    else:
        _add_expressions(builder, rows, request.y, size)
    return Assembly(builder.build(), outputs, int(v[0, 0]) + shape[1], n_pieces)


def _template(tree: Tree) -> _Template:
    if tree not in _templates:
        weak = ref(tree)  # the cache must not keep its own key alive

        @lru_cache(REMEMBERED_BOXES)
        def template(corners: tuple[float, ...], formulation: str) -> tuple[Pieces, Program]:
            pieces = pieces_within(weak(), *np.reshape(corners, (2, -1)))  # type: ignore[arg-type]
            return pieces, formulate(pieces, formulation)

        _templates[tree] = template
    return _templates[tree]


def _tie_inputs(builder: ProgramBuilder, request: Placement, p: Ints) -> None:
    """x = low + (high - low) p, for each x that is not a constant."""
    x, width = request.x, request.high - request.low
    tied = (np.diff(x.matrix.indptr) > 0).reshape(p.shape)
    origin = request.low - x.constants
    size = _row_size(origin, width, np.where(p >= 0, 2 * request.surrogate.domain.radius, 0))
    level = (origin / size)[tied]
    rows = np.full(p.shape, -1)
    rows[tied] = builder.rows("input", len(level), lower=level, upper=level)
    builder.entries(rows[p >= 0], -_kept(width / size)[p >= 0], p[p >= 0])
    _add_expressions(builder, rows, x, size)


def _add_expressions(builder: ProgramBuilder, rows: Ints, table: Expressions, size: Floats) -> None:
    entries = table.matrix.tocoo()
    builder.entries(rows.flat[entries.row], entries.data / size.flat[entries.row], entries.col)


def _row_size(origin: Floats, width: Floats, whole: Floats) -> Floats:
    """What to divide `x - width * p = origin` by: a power of two, so that no digit is lost.

    A wide row shares its size between both entries. Where x's `whole` range is narrow, the row is
    blown up until a solver's tolerance is small beside that, but not beside the origin's rounding.
    """
    size = np.maximum(np.where(whole > 0, np.minimum(whole, 1), 1), np.sqrt(width) * (width > 1))
    return np.exp2(np.round(np.log2(np.clip(np.maximum(size, 1e-8 * np.abs(origin)), 1e-6, 1e7))))


def _rough_ranges(tree: Tree) -> Floats:
    constants, others = tree.coefficients[:, :, 0], np.abs(tree.coefficients[:, :, 1:])
    return np.ptp(constants, axis=0) + others.sum(axis=2).max(axis=0)


def _kept(entries: Floats) -> Floats:
    return np.where(entries < NEGLIGIBLE, 0.0, entries)


def _output_columns(
    builder: ProgramBuilder, names: tuple[str, ...], low: Floats, high: Floats
) -> Ints:
    """Named after the outputs, in the letters that every file format takes as part of a name."""
    columns = []
    for o, name in enumerate(names):
        word = "" if name == f"y{o}" else "_" + re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
        columns.append(
            builder.variables(f"y{o}{word}", len(low), lower=low[:, o], upper=high[:, o])
        )
    return np.column_stack(columns)
