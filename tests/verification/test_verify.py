import numpy as np
import pytest
from onnx import numpy_helper
from scipy.optimize import Bounds, LinearConstraint, milp

import pwsurrogate as pws
from tests.factories import dense_network, random_points
from tests.graphs import Graph, fitted_surrogate, network_of, run, spiked_network

BOX = [(-1, 1), (-0.5, 1.5)]


@pytest.fixture
def claim(tmp_path):
    def write(condition, *boxes, outputs=2):
        boxes = boxes or [BOX]
        names = [f"X_{i}" for i in range(len(boxes[0]))] + [f"Y_{i}" for i in range(outputs)]
        parts = [
            " ".join(f"(<= {low} X_{i} {high})" for i, (low, high) in enumerate(box))
            for box in boxes
        ]
        lines = [f"(declare-const {name} Real)" for name in names]
        lines.append("(assert (or " + " ".join(f"(and {part})" for part in parts) + "))")
        (path := tmp_path / "p.vnnlib").write_text("\n".join([*lines, f"(assert {condition})"]))
        return path

    return write


def assert_violated(verdict, model, unsafe, box=BOX):
    assert verdict.status == "violated"
    low, high = np.transpose(box)
    assert ((low <= verdict.counterexample) & (verdict.counterexample <= high)).all()
    y = run(model, verdict.counterexample[None])[0]
    np.testing.assert_allclose(verdict.outputs, y, atol=1e-6)
    assert unsafe(verdict.counterexample, y)


def highest_by_mip(model, d):
    """The maximum of min(y0, y1) of a ReLU perceptron over [-1, 1]^d, by big-M in HiGHS."""
    arrays = [numpy_helper.to_array(w).astype(float) for w in model.graph.initializer]
    n = d + 2 * sum(len(bias) for bias in arrays[1:-1:2]) + 1
    unit, first, rows = np.eye(n), d, []
    values, size = unit[:d], np.ones(d)
    low, high, whole = np.r_[-np.ones(d), np.zeros(n - d)], np.ones(n), np.zeros(n)
    for weights, bias in zip(arrays[:-2:2], arrays[1:-2:2], strict=True):
        sums, size = weights.T @ values, np.abs(weights).T @ size + np.abs(bias)
        neurons, switches = first + np.arange(2 * len(bias)).reshape(2, -1)
        values, on = unit[neurons], size[:, None] * unit[switches]
        high[neurons], whole[switches], first = size, 1, switches[-1] + 1
        rows += [
            LinearConstraint(values - sums, lb=bias),
            LinearConstraint(values - sums + on, ub=bias + size),
            LinearConstraint(values - on, ub=0),
        ]
    low[-1], high[-1] = -np.inf, np.inf
    rows.append(LinearConstraint(unit[-1] - arrays[-2].T @ values, ub=arrays[-1]))
    options = {"mip_rel_gap": 1e-7}
    return -milp(
        -unit[-1], constraints=rows, integrality=whole, bounds=Bounds(low, high), options=options
    ).fun


@pytest.mark.parametrize("seed", range(6))
def test_answers_turn_at_the_optimum_of_a_mip(claim, seed):
    model, box = dense_network((4, 6, 6, 5, 5, 5, 2), "Relu", seed), [(-1, 1)] * 4
    best = highest_by_mip(model, 4)

    def ask(level):
        return pws.verify(model, claim(f"(and (>= Y_0 {level}) (>= Y_1 {level}))", box))

    assert ask(best + 1e-4).status == "holds"
    assert_violated(ask(best - 1e-4), model, lambda x, y: y.min() >= best - 1e-4, box)


@pytest.mark.parametrize("certified", [False, True])
@pytest.mark.parametrize("block", ["tanh", "silu", "product", "max_pool"])
def test_answers_turn_at_the_maximum_on_a_fine_grid(claim, block, certified):
    model, s = network_of(block), None
    if certified:
        s = fitted_surrogate(model, BOX)
        s = s.with_certificate(pws.certify(s, model))
    x = np.stack(np.meshgrid(*(np.linspace(*ends, 401) for ends in BOX)), -1).reshape(-1, 2)
    y = run(model, x)
    best = (y[:, 0] - 2 * y[:, 1] + x[:, 0] / 2).max()

    def ask(level):
        condition = f"(or (>= (+ Y_0 (* -2 Y_1) (/ X_0 2)) {level}) (<= Y_1 -100))"
        return pws.verify(model, claim(condition), surrogate=s)

    assert ask(best + 0.02).status == "holds"
    level = best - 1e-5
    assert_violated(ask(level), model, lambda x, y: y[0] - 2 * y[1] + x[0] / 2 >= level)


def test_a_spike_in_the_second_of_two_boxes(claim):
    model = spiked_network((0.377, 2.21), 4e-4, height=20.0)
    first, second = [(-1, 1), (-1, 1)], [(-1, 1), (2, 3)]
    assert pws.verify(model, claim("(>= Y_0 10)", first, outputs=1)).status == "holds"
    verdict = pws.verify(model, claim("(>= Y_0 10)", first, second, outputs=1))
    assert_violated(verdict, model, lambda x, y: y[0] >= 10, second)


def test_a_saturated_output_is_proven_without_following_its_kinks(claim):
    g = Graph(8)
    model = g.model(g("Clip", g.dense(g("Tanh", g.dense("x", 8, 16)), 16, 2, gain=3), -1.0, 1.0))
    beyond = claim("(or (>= Y_0 1.00001) (<= Y_1 -1.00001))", [(-2, 2)] * 8)
    verdict = pws.verify(model, beyond, time_limit=20)
    assert verdict.status == "holds"
    assert verdict.n_boxes < 100


def test_many_inputs(claim):
    model, box = dense_network((100, 20, 20, 2), "Relu"), [(0.49, 0.51)] * 100
    seen = run(model, random_points(box, 20_000))[:, 0]
    far, near = seen.mean() + 60 * seen.std(), seen.mean() + 8 * seen.std()
    assert pws.verify(model, claim(f"(>= Y_0 {far})", box)).status == "holds"
    verdict = pws.verify(model, claim(f"(>= Y_0 {near})", box), time_limit=20)
    assert_violated(verdict, model, lambda x, y: y[0] >= near, box)


def test_a_single_point_and_no_condition(claim):
    model, point = network_of("tanh"), [(0.1, 0.1), (0.2, 0.2)]
    value = run(model, [[0.1, 0.2]])[0, 0]
    assert pws.verify(model, claim(f"(>= Y_0 {value + 1e-4})", point)).status == "holds"
    assert pws.verify(model, claim(f"(<= Y_0 {value + 1e-4})", point)).status == "violated"
    assert pws.verify(model, claim("true")).status == "violated"


def test_a_violation_that_the_runtime_does_not_show_is_not_reported(claim):
    """In real arithmetic the output is x, but float32 rounds it to 0."""
    g = Graph(1)
    model = g.model(g("Sub", g("Relu", g("Add", "x", 1e4)), 1e4))
    verdict = pws.verify(model, claim("(>= Y_0 1e-4)", [(0, 2e-4)], outputs=1), time_limit=0.3)
    assert (verdict.status, verdict.counterexample) == ("unknown", None)


def test_a_time_limit_gives_unknown(claim):
    model, box = dense_network((6, 40, 40, 40, 40, 2), "Relu"), [(-3, 3)] * 6
    level = run(model, random_points(box, 100_000))[:, 0].max() + 1
    verdict = pws.verify(model, claim(f"(>= Y_0 {level})", box), time_limit=1e-9)
    assert verdict.status == "unknown"
    assert "time limit" in verdict.evidence


class TestWithSurrogate:
    model = spiked_network((1.5, 0.5), 0.01, height=20.0)

    @pytest.fixture
    def s(self):
        s = fitted_surrogate(self.model, BOX, degree=3)
        return s.with_certificate(pws.certify(s, self.model))

    def test_with_room_the_certificate_alone_decides(self, claim, s):
        level = s(random_points(BOX, 10_000)).max() + 0.1
        verdict = pws.verify(self.model, claim(f"(>= Y_0 {level})", outputs=1), surrogate=s)
        assert verdict.status == "holds"
        assert verdict.evidence == "proven from the surrogate's certificate"

    def test_outside_its_domain_it_is_not_asked(self, claim, s):
        wider = claim("(>= Y_0 10)", [(-1, 2), (0, 1)], outputs=1)
        with pytest.warns(pws.SurrogateWarning, match="outside the surrogate's domain"):
            verdict = pws.verify(self.model, wider, surrogate=s)
        assert (verdict.status, verdict.used_surrogate) == ("violated", False)

    def test_another_networks_certificate_is_refused(self, claim, s):
        other = spiked_network((0.5, 0.5), 0.01, height=20.0)
        with pytest.raises(pws.ModelError, match="another network"):
            pws.verify(other, claim("(>= Y_0 10)", outputs=1), surrogate=s)

    def test_a_measured_error_is_not_trusted(self, claim, s):
        other = spiked_network((0.5, 0.5), 1e-4, height=20.0)
        with pytest.warns(pws.SurrogateWarning, match="no certificate"):
            verdict = pws.verify(
                other, claim("(>= Y_0 10)", outputs=1), surrogate=s.with_certificate(None)
            )
        assert verdict.status == "violated"

    def test_kept_outputs(self, claim):
        model = network_of("tanh", outputs=3)
        s = fitted_surrogate(model, BOX, kept_outputs=(2,))
        s = s.with_certificate(pws.certify(s, model))
        top = run(model, random_points(BOX, 10_000)).max(axis=0) + 0.1
        verdict = pws.verify(model, claim(f"(>= Y_2 {top[2]})", outputs=3), surrogate=s)
        assert (verdict.status, verdict.used_surrogate) == ("holds", True)
        with pytest.warns(pws.SurrogateWarning, match="does not keep"):
            verdict = pws.verify(model, claim(f"(>= Y_0 {top[0]})", outputs=3), surrogate=s)
        assert (verdict.status, verdict.used_surrogate) == ("holds", False)


def test_a_property_of_another_shape_is_refused(claim):
    with pytest.raises(pws.InputError, match="declares 2 outputs"):
        pws.verify(dense_network(), claim("(>= Y_0 1)"))
    with pytest.raises(pws.DomainError):
        pws.verify(dense_network((3, 4, 2)), claim("(>= Y_0 1)"))
