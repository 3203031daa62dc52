"""A surrogate as one C99 file: constant tables, no allocation, no state and no library calls."""

from string import Template
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pwsurrogate.core.files import PathLike, write_bytes
from pwsurrogate.core.horner import horner, horner_scheme
from pwsurrogate.core.outside import check_outside
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.core.routing import Routing
from pwsurrogate.export.c_names import check_function_name, quoted
from pwsurrogate.export.precision import choose_precision, float_dtype
from pwsurrogate.export.source_text import describe, wrap
from pwsurrogate.export.tables import Tables, make_tables, routing_for, smallest_index

MAX_TILES = 2**14
STACK_BYTES = 4096  # about what the batch form may use
C_TYPES = {"float64": "double", "float32": "float"}

PROGRAM = Template("""\
/*
$comment
 */

#include <math.h> /* only for its macros */
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
/* One point x[$inputs] to y[$outputs].$status_note */
$status $name(const $io *x, $io *y);
/* n points, one after another, as x[n][$inputs] to y[n][$outputs].$count_note */
$count ${name}_batch(const $io *x, $io *y, size_t n);
#ifdef __cplusplus
}
#endif

$tables

/* Map x to u, where the domain is [-1, 1] along each free input. 0 if x is to get NaN. */
static inline int ${name}_admit(const $io *x, $real *u)
{
    int accepted = 1;
$admit
    return accepted;
}

/* The first node for u: the leaf that fills its tile, or the first cut that crosses the tile. */
static inline size_t ${name}_start(const $real *u)
{
$start
}

/* The child of a cut on the side of u. */
static inline size_t ${name}_step(size_t node, const $real *u)
{
    const $real *plane = ${name}_planes[node - $leaves];
$height
    return (size_t)${name}_children[node - $leaves][height > plane[$dimension]];
}

/* Horner's scheme about the leaf's centre. */
static inline void ${name}_polynomial(size_t leaf, const $real *u, $io *y)
{
    const $real *centre = ${name}_leaves[leaf];
$offsets
    for (int o = 0; o < $outputs; o++) {
        const $real *c = centre + $dimension + o;
$horner
    }
}

static inline void ${name}_reject($io *y)
{
    for (int o = 0; o < $outputs; o++) y[o] = NAN;
}

$status $name(const $io *x, $io *y)
{
    $real u[$width];
    const int accepted = ${name}_admit(x, u);
    size_t node = ${name}_start(u);
    while (node >= $leaves) node = ${name}_step(node, u);
    ${name}_polynomial(node, u, y);
    if (!accepted) ${name}_reject(y);$return_status
}

/* A block of points goes through each stage together, so no branch depends on a point's leaf. */
$count ${name}_batch(const $io *x, $io *y, size_t n)
{$declare_count
    while (n > 0) {
        const size_t count = n < $block ? n : $block;
        $real u[$block][$width];
        uint32_t node[$block];
        uint8_t waiting[$block], rejected[$block];
        size_t walking = 0, strays = 0;
        for (size_t i = 0; i < count; i++) {
            if (!${name}_admit(x + i * $inputs, u[i])) rejected[strays++] = (uint8_t)i;
            node[i] = (uint32_t)${name}_start(u[i]);
            waiting[walking] = (uint8_t)i;
            walking += node[i] >= $leaves;
        }
        while (walking > 0) {
            size_t still = 0;
            for (size_t k = 0; k < walking; k++) {
                const uint8_t i = waiting[k];
                node[i] = (uint32_t)${name}_step(node[i], u[i]);
                waiting[still] = i;
                still += node[i] >= $leaves;
            }
            walking = still;
        }
        for (size_t i = 0; i < count; i++) ${name}_polynomial(node[i], u[i], y + i * $outputs);
        for (size_t k = 0; k < strays; k++) ${name}_reject(y + (size_t)rejected[k] * $outputs);$add_count
        x += count * $inputs;
        y += count * $outputs;
        n -= count;
    }$return_count
}
""")

# C has no exceptions, so "raise" is a status that the caller must test.
WITH_STATUS = {
    "status": "int",
    "status_note": " Returns 1 for a point outside the domain, else 0.",
    "return_status": "\n    return !accepted;",
    "count": "size_t",
    "count_note": " Returns how many are outside the domain.",
    "declare_count": "\n    size_t outside = 0;",
    "add_count": "\n        outside += strays;",
    "return_count": "\n    return outside;",
}
WITHOUT_STATUS = {**dict.fromkeys(WITH_STATUS, ""), "status": "void", "count": "void"}


def write_c(
    s: Piecewise,
    path: PathLike,
    *,
    name: str = "predict",
    dtype: DTypeLike = "float64",
    outside: str = "nan",
) -> None:
    check_function_name(name)
    check_outside(outside)
    dtype = float_dtype(dtype, tuple(C_TYPES))
    precision = choose_precision(s, dtype, dtype)
    precision.warn()
    routing = routing_for(s, outside, MAX_TILES)
    tables = make_tables(s, routing, outside, precision.arithmetic, dtype)
    io, real, dimension = C_TYPES[dtype], C_TYPES[precision.arithmetic], s.tree.dimension
    products = " + ".join(f"plane[{j}] * u[{j}]" for j in range(dimension)) or "u[0]"
    offsets = [f"const {real} w{j} = u[{j}] - centre[{j}];" for j in range(dimension)]
    program = PROGRAM.substitute(
        WITH_STATUS if outside == "raise" else WITHOUT_STATUS,
        comment=_comment(s, outside, widened=io != real),
        name=name,
        io=io,
        real=real,
        inputs=s.n_inputs,
        outputs=s.n_outputs,
        leaves=s.n_leaves,
        dimension=dimension,
        width=max(dimension, 1),
        block=int(np.clip(STACK_BYTES // (dimension * tables.planes.itemsize + 6), 8, 256)),
        tables=_tables(name, real, tables, routing),
        admit=_statements(_admit(s, tables, outside, real)),
        start=_statements(_start(name, tables, routing)),
        height=_statements([f"const {real} height = {products};"]),
        offsets=_statements(offsets if s.degree and dimension else ["(void)u;"]),
        horner=wrap(f"y[o] = ({io})({_horner(s)});", " " * 8, " " * 12),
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


def _admit(s: Piecewise, tables: Tables, outside: str, real: str) -> list[str]:
    """A point well inside takes two predictable branches for each input, and skips the rest."""

    def within(i: int, bounds: Any) -> str:
        return f"({real})x[{i}] >= {_number(bounds[0])} && ({real})x[{i}] <= {_number(bounds[1])}"

    free = s.domain.free.tolist()
    fixed = sorted(set(range(s.n_inputs)) - set(free))
    lines = [f"accepted &= {within(i, tables.accepted[:, i])};" for i in fixed]
    for j, i in enumerate(free):
        low, high = map(_number, tables.unit[:, j])
        clamp = f"u[{j}] = u[{j}] > {low} ? {high} : {low};"
        if outside == "extrapolate":
            clamp = f"if ({within(i, tables.inside[:, j])}) {clamp}"
        lines += [
            f"u[{j}] = (({real})x[{i}] - {_number(tables.centre[j])}) / {_number(tables.radius[j])};",
            f"if (!(u[{j}] > {low} && u[{j}] < {high})) {{",
            f"    accepted &= {within(i, tables.accepted[:, i])};",
            f"    {clamp}",
            "}",
        ]
    return lines if free else [*lines, "u[0] = 0;"]


def _start(name: str, tables: Tables, routing: Routing) -> list[str]:
    if routing.side == 1:
        return ["(void)u;", f"return (size_t){name}_starts[0];"]
    dimension, scale = len(tables.centre), _number(tables.planes.dtype.type(routing.tile_scale))
    lines = ["int32_t tile = 0;"]
    for j in range(dimension):
        lines.append(f"tile = tile * {routing.side} + (int32_t)((u[{j}] + 1) * {scale});")
    return [*lines, f"return (size_t){name}_starts[tile];"]


def _horner(s: Piecewise) -> str:
    return horner(
        horner_scheme(s.tree.dimension, s.degree),
        lambda term: f"c[{term * s.n_outputs}]",
        lambda a, j, b: f"{b} + w{j} * ({a})" if "+" in a else f"{b} + w{j} * {a}",
    )


def _tables(name: str, real: str, tables: Tables, routing: Routing) -> str:
    index = f"{smallest_index(len(routing.planes)).name}_t"
    # C has no empty arrays, so a tree with no cut keeps one row that is never read.
    cuts = slice(min(routing.n_leaves, len(routing.planes) - 1), None)
    leaves = np.hstack([tables.centres, tables.coefficients.reshape(routing.n_leaves, -1)])
    arrays: list[tuple[str, str, Any, str]] = [
        (index, "starts", routing.starts, "For each tile of a grid over the domain, a node."),
        (real, "planes", tables.planes[cuts], "Normal and offset of the nodes after the leaves."),
        (index, "children", routing.children[cuts], "Where normal . u <= offset, and elsewhere."),
        (real, "leaves", leaves, "A centre, then for each term the coefficient of each output."),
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
