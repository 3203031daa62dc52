"""The kernels behind `s(x)`: a general one, and one that is specialised to a tree's shape.

Both do the same operations in the same order, so their results agree to the last bit. They share
this file with their intrinsics, since the disk cache watches only a kernel's own file.

Their tables are:

- `frame` (inputs, 9): for each input the columns named below, the free inputs first;
- `planes`, `children`, `starts`: as in `Routing`;
- `leaves` (leaves, dimension + terms·outputs): a centre, then `centred_coefficients`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pwsurrogate.core.horner import horner, horner_scheme
from pwsurrogate.core.jit import kernel

# Columns of `frame`: where the input stands in x; the accepted bounds; the bounds beyond which it
# is left unclamped; the unit map; and its bounds in the unit box.
COLUMN, LOW, HIGH, CLAMP_LOW, CLAMP_HIGH, CENTRE, RADIUS, UNIT_LOW, UNIT_HIGH = range(9)
BLOCK = 256  # points in flight: enough to hide the latency of loads, few enough for the L1 cache
LANES = 4  # outputs in one vector


def _array(dtype: Any, ndim: int, readonly: bool = True) -> Any:
    return types.Array(dtype, ndim, "C", readonly=readonly)


def _compiled(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """One version, which takes read-only and writable arrays alike."""
    dispatcher: Any = kernel(function)
    if hasattr(dispatcher, "disable_compile"):  # a plain function under NUMBA_DISABLE_JIT
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
    return dispatcher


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


def _evaluate_points(
    x: Any, frame: Any, planes: Any, children: Any, leaves: Any, steps: Any, y: Any
) -> int:
    """Write the values at the flat points `x` to the flat `y`. Count the points not accepted."""
    inputs, dimension, terms = len(frame), planes.shape[1] - 1, len(steps)
    outputs = (leaves.shape[1] - dimension) // terms
    work = np.empty(dimension + terms)  # the point, then Horner's partial sums
    rejected = 0
    for i in range(len(x) // inputs):
        accepted = True
        for j in range(inputs):
            value = x[i * inputs + int(frame[j, COLUMN])]
            accepted &= frame[j, LOW] <= value <= frame[j, HIGH]
            if j < dimension:
                work[j] = (value - frame[j, CENTRE]) / frame[j, RADIUS]
                if frame[j, CLAMP_LOW] <= value <= frame[j, CLAMP_HIGH]:
                    work[j] = min(max(work[j], frame[j, UNIT_LOW]), frame[j, UNIT_HIGH])
        rejected += not accepted
        node = len(leaves) if len(leaves) > 1 else 0
        while node >= len(leaves):
            height = 0.0
            for j in range(dimension):
                height += planes[node, j] * work[j]
            node = children[node, int(height > planes[node, dimension])]
        for j in range(dimension):
            work[j] -= leaves[node, j]
        for o in range(outputs):
            for t in range(terms):
                work[dimension + t] = leaves[node, dimension + t * outputs + o]
            for t in range(terms - 1, 0, -1):
                into = dimension + steps[t, 0]
                work[into] = _multiply_add(work[dimension + t], work[steps[t, 1]], work[into])
            y[i * outputs + o] = work[dimension] if accepted else np.nan
    return rejected


@cache
def point_kernel() -> Callable[..., int]:
    """The kernel for any tree, one point after another. It takes a plain routing."""
    floats, table = _array(types.float64, 1), _array(types.float64, 2)
    routing, steps = (table, _array(types.int32, 2)), _array(types.int64, 2)
    result = _array(types.float64, 1, readonly=False)
    return _compiled(_evaluate_points, floats, table, *routing, table, steps, result)


@intrinsic(prefer_literal=True)
def _polynomial(
    typing: Any, shape: Any, leaves: Any, leaf: Any, u: Any, i: Any, output: Any, y: Any, at: Any
) -> Any:
    """y[at:] = up to LANES outputs of `leaf`, from `output` on, at the point u[i::BLOCK].

    `shape` is the literal (dimension, degree, outputs), so this unrolls into straight-line code.
    """
    dimension, degree, outputs = (item.literal_value for item in shape)
    scheme, lanes = horner_scheme(dimension, degree), min(outputs, LANES)
    vector = ir.VectorType(ir.DoubleType(), lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def address(array: int, index: Any) -> Any:
            data = context.make_array(signature.args[array])(context, builder, values[array]).data
            return builder.gep(data, [index])

        def shifted(pointer: Any, by: int) -> Any:
            return builder.gep(pointer, [context.get_constant(types.intp, by)])

        def broadcast(value: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))

        width = context.get_constant(types.intp, dimension + len(scheme) * outputs)
        row, point = address(1, builder.mul(values[2], width)), address(3, values[4])
        w = [
            broadcast(
                builder.fsub(builder.load(shifted(point, j * BLOCK)), builder.load(shifted(row, j)))
            )
            for j in range(dimension)
        ]
        first = builder.gep(row, [values[5]])
        total = horner(
            scheme,
            lambda t: builder.load(
                builder.bitcast(shifted(first, dimension + t * outputs), vector.as_pointer()),
                align=8,
            ),
            lambda a, j, b: _emit_multiply_add(builder, a, w[j], b),
        )
        builder.store(total, builder.bitcast(address(6, values[7]), vector.as_pointer()), align=8)

    index = types.intp
    return types.void(shape, leaves, index, u, index, index, y, index), emit


@cache
def block_kernel(inputs: int, dimension: int, degree: int, outputs: int) -> Callable[..., int]:
    """As `point_kernel`, for trees of one shape and a grid routing. It clamps every point.

    A block of points goes through three passes, none with a branch that depends on a point.
    """
    lanes = min(outputs, LANES)
    index = np.uint64  # numba tests a signed index for being negative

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
        u = np.empty((dimension + 1) * BLOCK)
        nodes, waiting = np.empty(BLOCK, np.uint32), np.empty(BLOCK, np.uint32)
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

            # 3. Horner's scheme. The last vector of outputs may overlap the one before it.
            for i in range(count):
                for group in range((outputs + lanes - 1) // lanes):
                    o = min(group * lanes, outputs - lanes)
                    leaf, into = nodes[index(i)], (first + i) * outputs + o
                    _polynomial((dimension, degree, outputs), leaves, leaf, u, i, o, y, into)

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
    return _compiled(evaluate_blocks, floats, table, *routing, table, result)
