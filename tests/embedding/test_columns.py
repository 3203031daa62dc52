"""Variables as each library's users hold them."""

import gurobipy as gp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pwsurrogate as pws
from tests.embedding.hosts import Gurobi, Highs, Pyomo, Scip
from tests.factories import random_surrogate

S = random_surrogate({"flow": (0, 2), "heat": (-1, 1)}, leaves=6, outputs=2)
NAMES = ["flow", "heat"]
POINTS = np.array([[0.3, -0.5], [1.1, 0.2], [1.9, 0.7]])
BY_NAME = {(t, name): POINTS[t, j] for t in range(3) for j, name in enumerate(NAMES)}

pytestmark = pytest.mark.filterwarnings("error::pwsurrogate.SurrogateWarning")


def check(host, x, points, y=None):
    link = pws.embed(S, host.model, x, y)
    host.optimum(link.outputs.sum())
    found_x, found_y = link.solution()
    assert found_x == pytest.approx(points)
    assert found_y == pytest.approx(S(points), abs=1e-6)


def test_gurobi():
    host = Gurobi()
    model = host.model
    x = model.addMVar((3, 2), lb=POINTS, ub=POINTS)
    check(host, x, POINTS, model.addMVar((3, 2), lb=-99))
    check(host, x[1], POINTS[1], model.addVars(2, lb=-99))
    check(host, [x[0, 0], x[2, 1]], np.array([0.3, 0.7]))
    check(host, [x[0, :1], x[2, 1]], np.array([0.3, 0.7]))
    check(host, 0.5 * x + 0.1, 0.5 * POINTS + 0.1)
    check(host, np.array(x.tolist()), POINTS)
    check(host, {"heat": x[:, 1], "flow": 1.0}, np.column_stack([np.ones(3), POINTS[:, 1]]))
    check(host, pd.DataFrame({"heat": x[:, 1].tolist(), "flow": POINTS[:, 0]}), POINTS)
    check(host, pd.Series({"heat": x[0, 1].item(), "flow": 0.3}), POINTS[0])
    check(host, model.addVars(3, NAMES[::-1], lb=BY_NAME, ub=BY_NAME), POINTS)
    check(host, model.addVars(3, 2, lb=POINTS.tolist(), ub=POINTS.tolist()), POINTS)
    check(host, gp.tupledict(Heat=x[0, 1], Flow=x[0, 0]), POINTS[0])
    with pytest.raises(pws.InputError, match="must name each input"):
        pws.embed(S, model, pd.DataFrame(x.tolist(), columns=["a", "b"]))
    check(host, gp.tupledict(a=x[0, 0], b=x[0, 1]), POINTS[0])


def test_a_semicontinuous_variable_may_be_zero():
    host = Gurobi()
    flow = host.model.addVar(1.5, 2, vtype="S")
    link = pws.embed(S, host.model, [flow, 0.5])
    assert host.optimum(flow + 0 * link.outputs[0]) == pytest.approx(0)


def test_highs():
    host = Highs()
    flat = POINTS.ravel().tolist()
    x = host.model.addVariables(3, 2, lb=flat, ub=flat, out_array=True)
    check(host, x, POINTS)
    check(host, 0.5 * x[1], 0.5 * POINTS[1])
    check(host, host.model.addVariables(range(3), NAMES, lb=flat, ub=flat), POINTS)


def test_scip():
    host = Scip()
    x = host.model.addMatrixVar((3, 2), lb=POINTS, ub=POINTS)
    halved = 0.5 * x
    check(host, x, POINTS)
    check(host, halved, 0.5 * POINTS)
    check(host, {1: x[0, 1], 0: x[0, 0]}, POINTS[0])


def test_pyomo():
    host = Pyomo()
    m = host.model
    m.x = pyo.Var([0, 1, 2], NAMES[::-1], bounds=lambda _, *key: (BY_NAME[key],) * 2)
    m.turned = pyo.Var(NAMES, [0, 1, 2], bounds=lambda _, name, t: (BY_NAME[t, name],) * 2)
    m.one = pyo.Var([1, 2], bounds=lambda _, j: (POINTS[0, j - 1],) * 2)
    m.y = pyo.Var([0, 1, 2], ["first", "second"])
    m.half = pyo.Expression([1, 2], rule=lambda m, j: m.one[j] / 2)
    check(host, m.x, POINTS, m.y)
    check(host, m.turned, POINTS)
    check(host, m.one, POINTS[0])
    check(host, m.half, POINTS[0] / 2)
    check(host, m.turned[:, 1], POINTS[1])


def test_pyomo_parameters_and_fixed_variables_may_change_between_solves():
    host = Pyomo()
    m = host.model
    m.flow, m.heat = pyo.Param(initialize=0.25, mutable=True), pyo.Var()
    m.heat.fix(0.5)
    m.stage = pyo.Block([0], rule=lambda block, _: None)
    link = pws.embed(S, m.stage[0], [2 * m.flow, m.heat])
    for flow, heat in POINTS.tolist():
        m.flow = flow / 2
        m.heat.fix(heat)
        assert host.optimum(link.outputs[0]) == pytest.approx(S([flow, heat])[0], abs=1e-6)


def test_pyomo_rules_and_abstract_models():
    def rule(block):
        block.x = pyo.Var([0, 1], bounds=(0, 1))
        pws.embed(S, block, block.x)

    abstract = pyo.AbstractModel()
    abstract.unit = pyo.Block(rule=rule)
    assert len(abstract.create_instance().unit.pws0.output) == 2
    with pytest.raises(pws.InputError, match="not constructed"):
        pws.embed(S, abstract, [0, 0])


def test_one_input_may_be_a_bare_variable():
    host, s = Gurobi(), random_surrogate([(0, 1)], leaves=3)
    link = pws.embed(s, host.model, host.variable(0.5, 0.5), host.variable())
    assert host.optimum(link.outputs[0]) == pytest.approx(s([0.5])[0])
