"""A surrogate as one C99 file: constant tables, no allocation, no state and no library calls."""

from string import Template
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pwsurrogate.base.files import PathLike, write_bytes
from pwsurrogate.core.basis import exponents
from pwsurrogate.core.horner import Scheme, horner, horner_scheme
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.evaluation.outside import check_outside
from pwsurrogate.evaluation.routing import Routing
from pwsurrogate.export.c import template as c_template
from pwsurrogate.export.c.names import check_function_name, quoted
from pwsurrogate.export.precision import choose_precision, float_dtype
from pwsurrogate.export.source_text import describe, wrap
from pwsurrogate.export.tables import Reals, Tables, make_tables, routing_for, smallest_index

MAX_TILES = 2**14
STACK_BYTES = 10_000  # the most that the batch form may use
MAX_PADDING = 1.25  # of a polynomial's coefficients, for the sake of splitting it in halves
C_TYPES = {"float64": "double", "float32": "float"}


def write_c(
    s: Piecewise,
    path: PathLike,
    *,
    derivatives: int = 0,
    compact: bool = False,
    header: bool = False,
    name: str = "predict",
    dtype: DTypeLike = "float64",
    outside: str = "nan",
) -> None:
    check_function_name(name)
    check_outside(outside)
    dtype = float_dtype(dtype, ".c")
    precision = choose_precision(s, dtype, dtype)
    precision.warn()
    routing = routing_for(s, outside, MAX_TILES)
    tables = make_tables(s, routing, outside, precision.arithmetic, dtype)
    io, real, dimension = C_TYPES[dtype], C_TYPES[precision.arithmetic], s.tree.dimension

    halves = _halves(s, tables.coefficients)
    scheme, coefficients = halves or (horner_scheme(dimension, s.degree), tables.coefficients)
    form = c_template.BY_HALVES if halves else c_template.BY_OUTPUT
    status = c_template.WITH_STATUS if outside == "raise" else c_template.WITHOUT_STATUS
    products = " + ".join(f"plane[{j}] * {_u(j)}" for j in range(dimension)) or "u[0 * gap]"
    point_bytes = (dimension + 2) * tables.planes.itemsize + 6
    program = Template(Template(c_template.PROGRAM).safe_substitute(form, **status)).substitute(
        comment=_comment(s, outside, widened=io != real),
        name=name,
        io=io,
        real=real,
        inputs=s.n_inputs,
        outputs=s.n_outputs,
        leaves=s.n_leaves,
        dimension=dimension,
        width=max(dimension, 1),
        last=dimension - 1,
        block=int(np.clip(STACK_BYTES // point_bytes // 16 * 16, 16, 256)),
        sums=coefficients.shape[2],
        tables=_tables(name, real, tables, routing, coefficients),
        to_unit=_statements(_to_unit(s, tables)),
        well_inside=_statements(_well_inside(s, tables)),
        admit=_statements(_admit(s, tables, outside)),
        tile=_statements(_tile(tables, routing)),
        height=_statements([f"const {real} height = {products};"]),
        offsets=_statements(_offsets(real, dimension, scheme)),
        horner=_horner(scheme, coefficients.shape[2], "" if halves or io == real else f"({io})"),
    )
    write_bytes(path, program.encode())


def _comment(s: Piecewise, outside: str, widened: bool) -> str:
    lines = describe(s, outside, "gets NaN, and a status that is not 0")
    if widened:
        lines.append("The arithmetic is in double, since float is too coarse for this surrogate.")
    lines.append("")
    for i, (label, (low, high)) in enumerate(zip(s.domain.labels, s.domain, strict=True)):
        lines.append(f"x[{i}]: {quoted(label)}, from {low} to {high}")
    lines += [f"y[{o}]: {quoted(str(label))}" for o, label in enumerate(s.output_names)]
    return "\n".join(f" * {line}".rstrip() for line in lines)


def _u(j: int) -> str:
    return f"u[{j} * gap]"


def _within(i: int, bounds: Reals) -> str:
    return f"x[{i}] >= {_number(bounds[0])} && x[{i}] <= {_number(bounds[1])}"


def _to_unit(s: Piecewise, tables: Tables) -> list[str]:
    """A product, where `s(x)` divides: it is much quicker, and differs in the last bit alone."""
    lines = []
    for j, i in enumerate(s.domain.free):
        with np.errstate(over="ignore"):
            scale = 1 / tables.radius[j]
        scaled = f"* {_number(scale)}" if np.isfinite(scale) else f"/ {_number(tables.radius[j])}"
        lines.append(f"{_u(j)} = (x[{i}] - {_number(tables.centre[j])}) {scaled};")
    return lines or ["(void)x;", f"{_u(0)} = 0;"]


def _well_inside(s: Piecewise, tables: Tables) -> list[str]:
    fixed = np.setdiff1d(np.arange(s.n_inputs), s.domain.free)
    limits = 0.9999 * np.square(tables.unit).min(axis=0)
    tests = [f"{_u(j)} * {_u(j)} < {_number(limit)}" for j, limit in enumerate(limits)]
    tests += [_within(i, tables.accepted[:, i]) for i in fixed]
    unused = ["(void)x;"] * (not len(fixed)) + ["(void)u;", "(void)gap;"] * (not len(limits))
    return [*unused, f"return {' && '.join(tests)};"]


def _admit(s: Piecewise, tables: Tables, outside: str) -> list[str]:
    lines = []
    for j, i in enumerate(s.domain.free):
        low, high = map(_number, tables.unit[:, j])
        clamp = f"{_u(j)} = {_u(j)} > {low} ? ({_u(j)} < {high} ? {_u(j)} : {high}) : {low};"
        inside = f"if ({_within(i, tables.inside[:, j])}) " if outside == "extrapolate" else ""
        lines.append(inside + clamp)
    tests = " && ".join(_within(i, tables.accepted[:, i]) for i in range(s.n_inputs))
    return [*(lines or ["(void)u;", "(void)gap;"]), f"return {tests};"]


def _tile(tables: Tables, routing: Routing) -> list[str]:
    if routing.side == 1:
        return ["(void)u;", "(void)gap;", "return 0;"]
    scale = _number(tables.planes.dtype.type(routing.tile_scale))
    first, *rest = (f"(int32_t)(({_u(j)} + 1) * {scale})" for j in range(len(tables.centre)))
    steps = [f"tile = tile * {routing.side} + {along};" for along in rest]
    return [f"int32_t tile = {first};", *steps, "return tile;"]


def _halves(s: Piecewise, coefficients: Reals) -> tuple[Scheme, Reals] | None:
    """One output as even + w·odd in the last coordinate w, whose square becomes a new one.

    The two parts have the same shape, so a compiler loads and computes them as one vector.
    """
    last, scheme = s.tree.dimension - 1, horner_scheme(s.tree.dimension, s.degree)
    if s.n_outputs > 1 or last < 0 or s.degree < 3:
        return None
    even = np.flatnonzero(exponents(last + 1, s.degree)[:, last] % 2 == 0).tolist()
    if 2 * len(even) > MAX_PADDING * len(scheme):
        return None
    place = {term: k for k, term in enumerate(even)}
    times_last = {term: later for term, row in enumerate(scheme) for later, j in row if j == last}
    paired = tuple(
        tuple(
            (place[later], j) if j < last else (place[times_last[later]], last + 1)
            for later, j in scheme[term]
            if j < last or later in times_last
        )
        for term in even
    )
    padded = np.hstack([coefficients[:, :, 0], np.zeros_like(coefficients[:, 0])])
    return paired, padded[:, [(term, times_last.get(term, -1)) for term in even]]


def _offsets(real: str, dimension: int, scheme: Scheme) -> list[str]:
    used = {j for row in scheme for _, j in row}
    lines = [f"{_u(j)} -= centre[{j}];" for j in range(dimension)] or ["(void)u;", "(void)gap;"]
    lines += [f"const {real} w{j} = {_u(j)};" for j in sorted(used - {dimension})]
    square = f"const {real} w{dimension} = {_u(dimension - 1)} * {_u(dimension - 1)};"
    return lines + [square] * (dimension in used)


def _horner(scheme: Scheme, sums: int, cast: str) -> str:
    total = horner(
        scheme,
        lambda term: f"c[{term * sums}]",
        lambda a, j, b: f"{b} + w{j} * ({a})" if "+" in a else f"{b} + w{j} * {a}",
    )
    return wrap(f"sums[k] = {f'{cast}({total})' if cast else total};", " " * 8, " " * 12)


def _tables(name: str, real: str, tables: Tables, routing: Routing, coefficients: Reals) -> str:
    index = f"{smallest_index(len(routing.planes)).name}_t"
    # C has no empty arrays, so a tree with no cut keeps one row that is never read.
    cuts = slice(min(routing.n_leaves, len(routing.planes) - 1), None)
    leaves = np.hstack([tables.centres, coefficients.reshape(routing.n_leaves, -1)])
    arrays: list[tuple[str, str, Any, str]] = [
        (index, "starts", routing.starts, "For each tile of a grid over the domain, a node."),
        (real, "planes", tables.planes[cuts], "Normal and offset of the nodes after the leaves."),
        (index, "children", routing.children[cuts], "Where normal . u <= offset, and elsewhere."),
        (real, "leaves", leaves, "A centre, then for each term its coefficient in each sum."),
    ]
    blocks = []
    for kind, label, array, note in arrays:
        rows = [", ".join(map(_number, row)) for row in np.atleast_2d(array)]
        if array.ndim == 1:
            body = wrap(rows[0], "    ", "    ")
        elif label == "children":
            body = wrap(" ".join(f"{{{row.replace(' ', '')}}}," for row in rows), "    ", "    ")
        else:
            body = "\n".join(wrap(f"{{{row}}},", "    ", "     ") for row in rows)
        shape = "".join(f"[{length}]" for length in array.shape)
        blocks.append(f"/* {note} */\nstatic const {kind} {name}_{label}{shape} = {{\n{body}\n}};")
    return "\n\n".join(blocks)


def _statements(lines: list[str]) -> str:
    return "\n".join(wrap(line, " " * 4, " " * 12) for line in lines)


def _number(value: Any) -> str:
    """The shortest literal that gives this very number back."""
    if value.dtype.kind != "f":
        return str(value)
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    return repr(float(value)) if value.dtype == np.float64 else f"{value!s}f"
