"""A surrogate as an ONNX graph of standard operators.

Every value is a row with one entry per point, and every look-up is a `GatherElements` on a flat
table, since onnxruntime runs `Gather` and reductions across rows several times slower.
"""

import json
from functools import reduce

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper

from pwsurrogate.base.files import PathLike, write_bytes
from pwsurrogate.base.limits import check_limit
from pwsurrogate.core.horner import horner, horner_scheme
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.evaluation.outside import check_outside
from pwsurrogate.evaluation.routing import Routing
from pwsurrogate.export.onnx.builder import Builder
from pwsurrogate.export.onnx.tensors import (
    coarsest,
    declare,
    read_inputs,
    signature_for,
    write_outputs,
)
from pwsurrogate.export.precision import Precision, choose_precision
from pwsurrogate.export.tables import Reals, Tables, make_tables, routing_for

OPSET, IR_VERSION = 13, 7  # old enough for most runtimes
MAX_TILES = 2**14
REFUSAL = "a_point_is_outside_the_domain"  # the runtime's error names the node that fails


def to_onnx(
    s: Piecewise,
    path: PathLike | None = None,
    *,
    batch: int | None = None,
    outside: str = "nan",
    dtype: DTypeLike | None = None,
) -> onnx.ModelProto:
    """Build the graph, and write it to `path` if that is given."""
    check_outside(outside)
    signature = signature_for(s, dtype)
    inputs = coarsest(signature.inputs)
    precision = choose_precision(s, inputs, coarsest(signature.outputs))
    tensors = signature.inputs + signature.outputs
    if any(spec.dtype in ("float64", "int32", "int64") for spec in tensors):
        precision = Precision("float64", precision.warning)
    precision.warn()
    routing = routing_for(s, outside, MAX_TILES)
    tables = make_tables(s, routing, outside, precision.arithmetic, inputs)
    size = tables.coefficients.nbytes + tables.centres.nbytes + 2 * tables.planes.nbytes
    check_limit(size, onnx.checker.MAXIMUM_PROTOBUF, "bytes in an ONNX file", "use fewer leaves")

    graph = Builder(spec.name for spec in tensors)
    x = read_inputs(graph, signature.inputs, precision.arithmetic)
    u = [_to_unit(graph, tables, x[i], j, outside) for j, i in enumerate(s.domain.free)]
    leaf = _find_leaf(graph, tables, routing, u) if s.n_leaves > 1 else None
    y = _polynomials(graph, tables, s.degree, u, leaf)
    y = graph.op("Add", y, _penalty(graph, tables, x, outside))
    write_outputs(graph, y, signature.outputs, precision.arithmetic)

    model = helper.make_model(
        helper.make_graph(
            graph.nodes,
            "surrogate",
            [declare(spec) for spec in signature.inputs],
            [declare(spec) for spec in signature.outputs],
            list(graph.constants.values()),
        ),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="pwsurrogate",
    )
    facts = {
        "inputs": s.domain.labels,
        "outputs": s.output_names,
        "domain": list(s.domain),
        "outside": outside,
        "max_error": s.report.max_error.tolist(),
    }
    helper.set_model_props(model, {f"pwsurrogate.{k}": json.dumps(v) for k, v in facts.items()})
    if path is not None:
        write_bytes(path, model.SerializeToString())
    return model


def _within(graph: Builder, x: str, bounds: Reals) -> str:
    return graph.op(
        "And", graph.op("GreaterOrEqual", x, bounds[0]), graph.op("LessOrEqual", x, bounds[1])
    )


def _penalty(graph: Builder, tables: Tables, x: list[str], outside: str) -> str:
    """0 for an accepted point. Another gets NaN, or for "raise" a look-up that must fail."""
    checks = [_within(graph, row, tables.accepted[:, i]) for i, row in enumerate(x)]
    accepted = reduce(lambda a, b: graph.op("And", a, b), checks)
    zero, nan = np.array([0, np.nan], tables.accepted.dtype)
    if outside == "raise":
        index = graph.cast(graph.op("Not", accepted), np.int32)
        return graph.op("GatherElements", zero[None], index, label=REFUSAL)
    return graph.op("Where", accepted, zero, nan)


def _to_unit(graph: Builder, tables: Tables, x: str, j: int, outside: str) -> str:
    u = graph.op("Div", graph.op("Sub", x, tables.centre[j]), tables.radius[j])
    clamped = graph.op("Clip", u, *tables.unit[:, j])
    if outside != "extrapolate":
        return clamped
    return graph.op("Where", _within(graph, x, tables.inside[:, j]), clamped, u)


def _find_leaf(graph: Builder, tables: Tables, routing: Routing, u: list[str]) -> str:
    if routing.side == 1:
        count = graph.op("Shape", u[0]) if u else np.array([1])
        return _walk(graph, tables, routing, u, graph.op("Expand", routing.starts, count))
    one, scale = np.array([1, routing.tile_scale], tables.planes.dtype)
    along = [graph.cast(graph.op("Mul", graph.op("Add", row, one), scale), np.int32) for row in u]
    side = np.int32(routing.side)
    tile = reduce(lambda a, b: graph.op("Add", graph.op("Mul", a, side), b), along)
    tile = graph.op("Clip", tile, np.int32(0), np.int32(len(routing.starts) - 1))  # for NaN
    node = graph.op("GatherElements", graph.index_table(routing.starts), tile)
    if routing.levels < 2 or (routing.starts >= routing.n_leaves).mean() > 0.7:
        return _walk(graph, tables, routing, u, node)
    # Most points are at their leaf already, so it pays to pick out the others.
    waiting = graph.op("NonZero", graph.op("GreaterOrEqual", node, np.int32(routing.n_leaves)))
    waiting = graph.reshape(waiting, -1)
    start, *rows = (graph.op("GatherElements", row, waiting) for row in [node, *u])
    return graph.op("ScatterElements", node, waiting, _walk(graph, tables, routing, rows, start))


def _walk(graph: Builder, tables: Tables, routing: Routing, u: list[str], node: str) -> str:
    children = graph.index_table(routing.children.ravel()) if routing.levels else ""
    for _ in range(routing.levels):
        *normal, offset = (graph.op("GatherElements", column, node) for column in tables.planes.T)
        products = [graph.op("Mul", a, b) for a, b in zip(normal, u, strict=True)]
        height = reduce(lambda a, b: graph.op("Add", a, b), products) if u else tables.planes[0, 0]
        right = graph.cast(graph.op("Greater", height, offset), np.int32)
        slot = graph.op("Add", graph.op("Add", node, node), right)
        node = graph.op("GatherElements", children, slot)
    return node


def _polynomials(
    graph: Builder, tables: Tables, degree: int, u: list[str], leaf: str | None
) -> str | Reals:
    """(outputs, n) values; `leaf` is None where there is only one."""
    outputs = tables.coefficients.shape[2]
    centres: list[str | Reals] = list(tables.centres.T)
    if leaf is not None:
        centres = [graph.op("GatherElements", column, leaf) for column in centres]
        leaf = graph.reshape(leaf, 1, -1)
        if outputs > 1:
            leaf = graph.op("Expand", leaf, np.array([outputs, 1]))
    w = [graph.op("Sub", row, centre) for row, centre in zip(u, centres, strict=True)]

    def coefficient(term: int) -> str | Reals:
        table = tables.coefficients[:, term].T
        return table if leaf is None else graph.op("GatherElements", table, leaf, axis=1)

    return horner(
        horner_scheme(len(u), degree),
        coefficient,
        lambda a, j, b: graph.op("Add", graph.op("Mul", a, w[j]), b),
    )
