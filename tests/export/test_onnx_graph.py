import json
from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

import pwsurrogate as pws
from pwsurrogate.core.signature import Signature, TensorSpec
from tests.export.runners import session_of
from tests.factories import random_points, random_surrogate, random_tree, surrogate_of

pytestmark = pytest.mark.filterwarnings("error::pwsurrogate.SurrogateWarning")


def spec(name, shape, axis=0, dtype="float32"):
    return TensorSpec(name, shape, dtype, axis)


SIGNATURES = {
    "rank 4": ([spec("input", (1, 1, 1, 5))], [spec("out:0", (1, 1, 2, 2))]),
    "no batch axis": ([spec("X", (5,), None)], [spec("y_out", (4,), None)]),
    "scalars": ([spec("a", (), None), spec("b", (2, 2), None)], [spec("y", (), None)]),
    "several": (
        [spec("a", (1, 2)), spec("b", (1, 2)), spec("c", (1,))],
        [spec("p", (1, 2)), spec("q", (1, 1)), spec("r", (1,))],
    ),
    "stacked rows": ([spec("X", (1, 5), 0, "float64")], [spec("variable", (4, 1), 0, "float64")]),
    "batch last": ([spec("x", (5, 1), 1)], [spec("y", (3, 1), 1)]),
    "batch between": ([spec("x", (2, 1, 2), 1), spec("t", (1, 1))], [spec("y", (2, 1, 3), 1)]),
    "mixed types": ([spec("a", (1, 2), 0, "float64"), spec("b", (1, 3))], [spec("y", (1, 2))]),
    "our own names": ([spec("pws/Reshape_0", (1, 5))], [spec("_pws/constant_0", (1, 1))]),
}


def tensors_of(rows, specs):
    """Point after point along each batch axis."""
    parts = np.split(rows, np.cumsum([s.size for s in specs])[:-1], axis=1)
    return {
        s.name: np.array(
            part[0].reshape(s.shape)
            if s.batch_axis is None
            else np.concatenate([row.reshape(s.shape) for row in part], s.batch_axis),
            s.dtype,
        )
        for s, part in zip(specs, parts, strict=True)
    }


@pytest.mark.parametrize("case", SIGNATURES)
@pytest.mark.parametrize("batch", [None, 1])
def test_the_export_has_its_sources_tensors_and_order(case, batch):
    inputs, outputs = map(tuple, SIGNATURES[case])
    tree, order = random_tree(5, degree=2, outputs=sum(s.size for s in outputs)), (2, 0, 3, 4, 1)
    domain = [(k, 2 * k + 1) for k in range(5)]
    s = surrogate_of(tree, domain, signature=Signature(inputs, outputs, order))
    session = session_of(s.to_onnx(batch=batch))
    assert [tensor.name for tensor in session.get_inputs()] == [s.name for s in inputs]
    assert [tensor.name for tensor in session.get_outputs()] == [s.name for s in outputs]
    facts = session.get_modelmeta().custom_metadata_map
    assert json.loads(facts["pwsurrogate.inputs"]) == [f"x{i}" for i in order]
    for x in (random_points(domain, 1), random_points(domain, 6)):
        found = session.run(None, tensors_of(x[:, order], inputs))
        for tensor, wanted in zip(found, tensors_of(s(x), outputs).values(), strict=True):
            np.testing.assert_allclose(tensor, wanted, atol=1e-4, strict=True)


def test_a_batch_fixed_at_one_becomes_dynamic():
    signature = Signature((spec("in", (1, 2), None),), (spec("out", (1, 1), None),))
    s = replace(random_surrogate(), signature=signature)
    x = random_points(s.domain, 9).astype(np.float32)
    np.testing.assert_allclose(session_of(s.to_onnx()).run(None, {"in": x})[0], s(x), atol=1e-5)


def test_whole_number_inputs_and_constant_outputs():
    inputs = (spec("x", (1, 1)), spec("mode", (1, 1), 0, "int64"))
    outputs = (spec("version", (1,), None, "int64"), spec("y", (1, 1)))
    tree = replace(random_tree(1, leaves=1, outputs=2), coefficients=[[[3 - 1e-12, 0], [1, 2]]])
    s = surrogate_of(tree, [(0, 1), (2, 2)], signature=Signature(inputs, outputs))
    x = random_points(s.domain, 4)
    s = replace(s, report=replace(s.report, output_range=[0, 4]))
    version, y = session_of(s.to_onnx()).run(None, tensors_of(x, inputs))
    np.testing.assert_array_equal(version, np.array([3]), strict=True)
    np.testing.assert_allclose(y, s(x)[:, 1:], atol=1e-6)


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int32", "uint32", "uint64"])
@pytest.mark.parametrize("batch", [None, 1])
def test_an_input_of_any_integer_type_is_checked(dtype, batch):
    inputs = (spec("mode", (1, 1), 0, dtype), spec("x", (1, 1)))
    signature = Signature(inputs, (spec("y", (1, 1)),))
    s = surrogate_of(random_tree(1), [(1, 1), (0, 1)], signature=signature)
    x = np.array([[1, 0.25], [0, 0.25]])
    (y,) = session_of(s.to_onnx(batch=batch)).run(None, tensors_of(x, inputs))
    np.testing.assert_allclose(y, s(x, outside="nan"), atol=1e-5)


def test_whole_number_outputs_warn_and_do_not_wrap_around():
    tree = replace(random_tree(1, leaves=1), centres=[[0]], radii=[[1]], coefficients=[[[0, 300]]])
    signature = Signature((spec("x", (1, 1)),), (spec("count", (1, 1), 0, "uint8"),))
    with pytest.warns(pws.SurrogateWarning, match="'count' has type uint8.*cannot show NaN"):
        model = surrogate_of(tree, [(-1, 1)], signature=signature).to_onnx()
    (y,) = session_of(model).run(None, {"x": np.float32([[-0.5], [0.101], [1]])})
    assert y.ravel().tolist() == [0, 30, 255]


def test_what_the_source_returns_in_another_form_is_said(tmp_path):
    signature = Signature((spec("X", (1, 2)),), (spec("p", (1, 1)),), None, ("'label' is lost",))
    replace(random_surrogate(), signature=signature).save(tmp_path / "s.pws")
    with pytest.warns(pws.SurrogateWarning, match=r"not replace.*'label' is lost.*\['p'\]") as said:
        pws.load(tmp_path / "s.pws").to_onnx()
    assert [warning.filename for warning in said] == [__file__]


def test_float16_tensors_are_computed_in_float32():
    signature = Signature((spec("x", (1, 2), 0, "float16"),), (spec("y", (1, 1), 0, "float16"),))
    tree = random_tree(leaves=1, degree=6)
    s = surrogate_of(tree, [(-0.3, 0.3)] * 2, max_error=1.0, signature=signature)
    x = np.vstack([random_points(s.domain, 500), s.domain.high]).astype(np.float16)
    assert float(x[-1, 0]) > 0.30001
    (y,) = session_of(s.to_onnx()).run(None, {"x": x})
    assert y.dtype == np.float16
    np.testing.assert_allclose(y, s(x, outside="clip"), rtol=2**-11, atol=1e-5)
    tight = replace(s.report, max_error=[0.0], tolerance=[1e-5])
    with pytest.warns(pws.ToleranceWarning, match="may miss the tolerance of 1e-05.*float16"):
        replace(s, report=tight).to_onnx()


def test_dtype_replaces_the_sources():
    s = replace(random_surrogate(), signature=Signature((spec("a", (1, 2)),), (spec("b", (1, 1)),)))
    x = random_points(s.domain, 9)
    (y,) = session_of(s.to_onnx(dtype=np.float64)).run(["b"], {"a": x})
    np.testing.assert_allclose(y, s(x), rtol=1e-12, strict=True)
    with pytest.raises(pws.InputError, match="dtype"):
        s.to_onnx(dtype="int32")


class GatherElements(OpRun):
    """As the standard defines it. The reference's own fails on a table of more than 63 entries."""

    def _run(self, data, indices, axis=0):
        return (np.take_along_axis(data, indices, axis),)


@pytest.mark.parametrize(("outputs", "batch"), [(1, None), (2, None), (2, 1)])
def test_the_file_is_standard_and_runs_on_the_reference_evaluator(outputs, batch, tmp_path):
    s = random_surrogate({"a b": (0, 1), "é": (2, 3)}, leaves=100, degree=2, outputs=outputs)
    s.to_onnx(tmp_path / "s.onnx", batch=batch)
    model = onnx.load(tmp_path / "s.onnx")
    assert {node.domain for node in model.graph.node} == {""}
    assert onnx.TensorProto.DOUBLE not in {table.data_type for table in model.graph.initializer}
    facts = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert facts["pwsurrogate.inputs"] == ["a b", "é"]
    x = random_points(s.domain, 50).astype(np.float32)
    for part in (x, x[:1], x[1:2]):
        (y,) = ReferenceEvaluator(model, new_ops=[GatherElements]).run(None, {"x": part})
        np.testing.assert_allclose(y, s(part), atol=1e-4)


def test_work_grows_with_depth_not_with_leaves():
    small, large = (random_surrogate([(0, 1)] * 3, leaves=n).to_onnx() for n in (32, 2048))
    assert len(large.graph.node) < 3 * len(small.graph.node)
    shapes = onnx.shape_inference.infer_shapes(large).graph.value_info
    batched = [v.type.tensor_type.shape.dim for v in shapes if "Cast" not in v.name]
    assert max(axis.dim_value for dims in batched for axis in dims) <= 3


def test_the_graph_for_one_point_has_few_operators_and_small_values():
    model = random_surrogate([(0, 1)] * 3, leaves=700, degree=5).to_onnx(batch=1)
    varying = {"x"}
    for node in model.graph.node:
        if varying & set(node.input):
            varying.update(node.output)
    assert len(varying) < 30
    for value in onnx.shape_inference.infer_shapes(model).graph.value_info:
        if value.name in varying:
            assert np.prod([a.dim_value or 1 for a in value.type.tensor_type.shape.dim]) < 1000


@pytest.mark.parametrize("batch", [0, -1, 1.0, "1", True])
@pytest.mark.parametrize("export", ["to_onnx", "to_torch"])
def test_a_bad_batch_is_refused(export, batch):
    with pytest.raises(pws.InputError, match="batch must be a whole number"):
        getattr(random_surrogate(), export)(batch=batch)


@pytest.mark.parametrize("batch", [None, 1])
@pytest.mark.parametrize("sizes", [[1], [1, 1], [2]])
def test_inputs_that_are_rows_with_the_batch_last(sizes, batch):
    inputs = tuple(spec(f"x{k}", (1, size), 1) for k, size in enumerate(sizes))
    signature = Signature(inputs, (spec("y", (1, 1), 1),))
    s = surrogate_of(random_tree(sum(sizes)), [(0, 1)] * sum(sizes), signature=signature)
    x = random_points(s.domain, 6)
    (y,) = session_of(s.to_onnx(batch=batch)).run(None, tensors_of(x, inputs))
    np.testing.assert_allclose(y, s(x).T, atol=1e-4)
