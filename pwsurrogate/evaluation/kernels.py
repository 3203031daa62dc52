"""The kernels behind `s(x)`: a general one, and one that is specialised to a tree's shape.

Both do the same operations in the same order, so their results agree to the last bit. They share
this file with their intrinsics, since the disk cache watches only a kernel's own file.

Their tables are:

- `frame` (inputs, FRAME_WIDTH): for each input the columns named below, the free inputs first;
- `planes`, `children`, `starts`: as in `Routing`;
- `leaves` (leaves, outputs, dimension + terms): a centre, then `centred_coefficients`.

Python pays for every array that it passes, so the general kernel takes them all packed into one.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, from_dtype, types
from numba.core import cgutils

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import kernel
from pwsurrogate.base.limits import MAX_INPUTS, MAX_TERMS
from pwsurrogate.core.horner import horner, horner_scheme
from pwsurrogate.evaluation.routing import Routing

# Columns of `frame`: where the input stands in x; the accepted bounds; the bounds beyond which it
# is left unclamped; the unit map; and its bounds in the unit box.
COLUMN, LOW, HIGH, CLAMP_LOW, CLAMP_HIGH, CENTRE, RADIUS, UNIT_LOW, UNIT_HIGH = range(9)
FRAME_WIDTH = 9
BLOCK = 256  # points in flight: enough to hide the latency of loads, few enough for the L1 cache
LANES = 8  # points in one vector; LLVM splits it where the processor's are shorter
SCRATCH = MAX_INPUTS + MAX_TERMS
JIT_DISABLED = bool(config.DISABLE_JIT)  # type: ignore[attr-defined]

intrinsic: Any = extending.intrinsic  # a call leaves out the first parameter
index = np.uint64  # numba would test a signed index for being negative


def _array(dtype: Any, ndim: int, readonly: bool = True) -> Any:
    return types.Array(dtype, ndim, "C", readonly=readonly)


def _compiled(function: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[..., Any]:
    """The entry point for these argument types. It is quick because it does not check them."""
    if JIT_DISABLED:
        return function
    dispatcher: Any = kernel(function)
    dispatcher.targetoptions.update(options)
    return dispatcher.compile(arguments)


def _emit_multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused wherever the processor can."""
    suffix = f"v{a.type.count}f64" if isinstance(a.type, ir.VectorType) else "f64"
    kind = ir.FunctionType(a.type, [a.type] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.{suffix}")
    return builder.call(function, [a, b, c])


@intrinsic
def _multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _emit_multiply_add(builder, *values)

    return types.float64(types.float64, types.float64, types.float64), emit


@intrinsic
def _scratch(typing: Any) -> Any:
    """Stack memory for a point and its partial sums: far cheaper than an array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=SCRATCH)

    return types.CPointer(types.float64)(), emit


if JIT_DISABLED:  # as under a debugger: the general kernel then runs as plain Python
    _scratch, _multiply_add = lambda: np.empty(SCRATCH), lambda a, b, c: a * b + c


def pack(frames: list[Floats], routing: Routing, steps: Ints, leaves: Floats) -> Floats:
    """The general kernel's one table. It ends with `leaves` and LANES spare numbers."""
    (count, outputs, _), dimension = leaves.shape, routing.planes.shape[1] - 1
    nodes = np.hstack([routing.planes, routing.children.astype(np.int64).view(np.float64)])
    parts = [np.array(frames), nodes, steps.view(np.float64), leaves]
    places = 9 + np.cumsum([0] + [part.size for part in parts[:-1]])
    sizes = np.array([len(frames[0]), dimension, len(steps), outputs, count, *places], np.int64)
    return np.concatenate(
        [sizes.view(np.float64), *(part.ravel() for part in parts), np.zeros(LANES)]
    )


def _evaluate_points(x: Any, table: Any, mode: int, y: Any) -> int:
    """Write the values at the points `x` to `y`, row by row. Count the points not accepted."""
    whole = table.view(np.int64)
    inputs, dimension, terms, outputs, n_leaves = whole[0], whole[1], whole[2], whole[3], whole[4]
    frame, nodes, steps, leaves = whole[5], whole[6], whole[7], whole[8]
    frame += mode * inputs * FRAME_WIDTH
    work = _scratch()
    rejected = 0
    for i in range(x.size // inputs):
        accepted = True
        for j in range(inputs):
            row = frame + j * FRAME_WIDTH
            value = np.float64(x.flat[i * inputs + int(table[row + COLUMN])])
            accepted &= table[row + LOW] <= value <= table[row + HIGH]
            if j < dimension:
                work[j] = (value - table[row + CENTRE]) / table[row + RADIUS]
                if table[row + CLAMP_LOW] <= value <= table[row + CLAMP_HIGH]:
                    work[j] = min(max(work[j], table[row + UNIT_LOW]), table[row + UNIT_HIGH])
        rejected += not accepted
        node = n_leaves if n_leaves > 1 else 0
        while node >= n_leaves:
            row = nodes + node * (dimension + 3)
            height = 0.0
            for j in range(dimension):
                height += table[row + j] * work[j]
            node = whole[row + dimension + 1 + int(height > table[row + dimension])]
        row = leaves + node * outputs * (dimension + terms)
        for j in range(dimension):
            work[j] -= table[row + j]
        for o in range(outputs):
            for t in range(dimension, dimension + terms):
                work[t] = table[index(row + o * (dimension + terms) + t)]
            for t in range(terms - 1, 0, -1):
                into, j = dimension + whole[index(steps + 2 * t)], whole[index(steps + 2 * t + 1)]
                work[into] = _multiply_add(work[dimension + t], work[j], work[into])
            y.flat[i * outputs + o] = work[dimension] if accepted else np.nan
    return rejected


@cache
def point_kernel(dtype: np.dtype[Any], ndim: int) -> Callable[..., int]:
    """The kernel for any tree, one point after another, down a plain routing.

    `x` has this dtype, and both `x` and `y` have so many axes.
    """
    x, table = types.Array(from_dtype(dtype), ndim, "A", readonly=True), _array(types.float64, 1)
    y = _array(types.float64, ndim, readonly=False)
    # Reference counts and letting go of the GIL would cost more than one point's arithmetic.
    return _compiled(_evaluate_points, x, table, types.int64, y, _nrt=False, nogil=False)


def _emit_transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose LANES vectors of LANES numbers in registers, by swapping ever larger blocks."""
    mask = ir.VectorType(ir.IntType(32), LANES)
    rows, size = list(rows), 1
    while size < LANES:
        low = mask([k + LANES - size if k & size else k for k in range(LANES)])
        high = mask([k + LANES if k & size else k + size for k in range(LANES)])
        for k in (k for k in range(LANES) if not k & size):
            pair = rows[k], rows[k + size]
            rows[k], rows[k + size] = (builder.shuffle_vector(*pair, m) for m in (low, high))
        size *= 2
    return rows


@intrinsic(prefer_literal=True)
def _polynomials(typing: Any, shape: Any, leaves: Any, nodes: Any, u: Any, i: Any, o: Any) -> Any:
    """Output `o` at the LANES points from `i` on, written to the spare row of `u`.

    `shape` is the literal (dimension, degree, outputs), so this unrolls into straight-line code.
    Each point's coefficients are loaded as whole vectors and transposed, which beats gathering
    them. The loads run past a row's end, so `leaves` must be followed by LANES numbers.
    """
    dimension, degree, outputs = (item.literal_value for item in shape)
    scheme, vector = horner_scheme(dimension, degree), ir.VectorType(ir.DoubleType(), LANES)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        table, leaf, point = (
            context.make_array(signature.args[k])(context, builder, values[k]).data
            for k in (1, 2, 3)
        )
        number, (first, output) = context.get_value_type(types.intp), values[4:]

        def vector_at(start: Any, offset: int) -> Any:
            return builder.bitcast(builder.gep(start, [number(offset)]), vector.as_pointer())

        def row_of(lane: int) -> Any:
            node = builder.zext(
                builder.load(builder.gep(leaf, [builder.add(first, number(lane))])), number
            )
            row = builder.add(builder.mul(node, number(outputs)), output)
            return builder.gep(table, [builder.mul(row, number(dimension + len(scheme)))])

        rows, point = [row_of(lane) for lane in range(LANES)], builder.gep(point, [first])

        @cache
        def columns(start: int) -> list[Any]:
            loaded = [builder.load(vector_at(row, start), align=8) for row in rows]
            return _emit_transpose(builder, loaded)

        def column(k: int) -> Any:
            return columns(k - k % LANES)[k % LANES]

        w = [
            builder.fsub(builder.load(vector_at(point, j * BLOCK), align=8), column(j))
            for j in range(dimension)
        ]
        total = horner(
            scheme,
            lambda term: column(dimension + term),
            lambda a, j, b: _emit_multiply_add(builder, a, w[j], b),
        )
        builder.store(total, vector_at(point, dimension * BLOCK), align=8)

    return types.void(shape, leaves, nodes, u, types.intp, types.intp), emit


@cache
def block_kernel(inputs: int, dimension: int, degree: int, outputs: int) -> Callable[..., int]:
    """As `point_kernel`, for trees of one shape and a grid routing. It clamps every point.

    A block of points goes through three passes, none with a branch that depends on a point.
    """

    def evaluate_blocks(
        x: Any,
        frame: Any,
        planes: Any,
        children: Any,
        starts: Any,
        side: int,
        tile_scale: float,
        leaves: Any,
        y: Any,
    ) -> int:
        u = np.zeros((dimension + 1) * BLOCK)
        nodes, waiting = np.zeros(BLOCK, np.uint32), np.empty(BLOCK, np.uint32)
        n, rejected = len(x) // inputs, 0
        for first in range(0, n, BLOCK):
            count = min(BLOCK, n - first)

            # 1. Input by input, in vector instructions: check, map to the unit box, find the tile.
            strays = 0
            for i in range(count):
                nodes[index(i)] = 0
            for j in range(inputs):
                low, high = frame[j, LOW], frame[j, HIGH]
                start = first * inputs + int(frame[j, COLUMN])
                row = min(j, dimension) * BLOCK  # fixed inputs share the spare row
                for i in range(count):
                    value = x[index(start + i * inputs)]
                    strays += not ((value >= low) & (value <= high))
                    u[index(row + i)] = value
                if j >= dimension:
                    continue
                centre, radius = frame[j, CENTRE], frame[j, RADIUS]
                low, high = frame[j, UNIT_LOW], frame[j, UNIT_HIGH]
                for i in range(count):
                    value = (u[index(row + i)] - centre) / radius
                    value = value if value > low else low  # NaN too, so that the tile exists
                    value = value if value < high else high
                    u[index(row + i)] = value
                    nodes[index(i)] = nodes[index(i)] * side + np.int32((value + 1) * tile_scale)

            # 2. Jump, then step all points that are not yet at a leaf, until there are none.
            walking = 0
            for i in range(count):
                node = starts[nodes[index(i)]]
                nodes[index(i)] = node
                waiting[index(walking)] = i
                walking += node >= len(leaves)
            while walking:
                still = 0
                for k in range(walking):
                    point = waiting[index(k)]
                    at = nodes[point]
                    height = 0.0
                    for j in range(dimension):
                        normal = planes[index(at * (dimension + 1) + j)]
                        height += normal * u[index(j * BLOCK + point)]
                    right = height > planes[index(at * (dimension + 1) + dimension)]
                    node = children[index(2 * at + right)]
                    nodes[point] = node
                    waiting[index(still)] = point
                    still += node >= len(leaves)
                walking = still

            # 3. Horner's scheme. Lanes beyond `count` hold earlier leaves, and are thrown away.
            for o in range(outputs):
                for i in range(0, count, LANES):
                    _polynomials((dimension, degree, outputs), leaves, nodes, u, i, o)
                for i in range(count):
                    y[index((first + i) * outputs + o)] = u[index(dimension * BLOCK + i)]

            for i in range(first, first + count if strays else first):
                accepted = True
                for j in range(inputs):
                    value = x[index(i * inputs + int(frame[j, COLUMN]))]
                    accepted &= (value >= frame[j, LOW]) & (value <= frame[j, HIGH])
                rejected += not accepted
                for o in range(0 if accepted else outputs):
                    y[index(i * outputs + o)] = np.nan
        return rejected

    # Each shape gets cache files of its own, which two processes cannot then mix up.
    evaluate_blocks.__qualname__ = f"evaluate_blocks_{inputs}_{dimension}_{degree}_{outputs}"
    floats, table, ints = _array(types.float64, 1), _array(types.float64, 2), _array(types.int32, 1)
    routing = (floats, ints, ints, types.int64, types.float64)
    result = _array(types.float64, 1, readonly=False)
    return _compiled(evaluate_blocks, floats, table, *routing, _array(types.float64, 3), result)
