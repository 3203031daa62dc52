"""Pyomo.DAE models, which are declared first and discretised later."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pwsurrogate as pws
from tests.embedding.hosts import solve_with_ipopt
from tests.factories import random_surrogate, random_tree, smoothed, surrogate_of

BOX = {"level": (-1, 1), "pump": (0, 1)}
S = random_surrogate(BOX, leaves=4)

pytestmark = pytest.mark.filterwarnings("error::pwsurrogate.SurrogateWarning")


def declared():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.level, m.pump, m.y = pyo.Var(m.t, bounds=(-1, 1)), pyo.Var(m.t, bounds=(0, 1)), pyo.Var(m.t)
    m.both = pyo.Var(list(BOX), m.t, bounds=lambda _, name, t: BOX[name])
    m.setting = pyo.Var(bounds=(0, 1))
    return m


def discretised_values(m, points):
    """(times, inputs) and (times,) at the largest sum of y."""
    m.cost = pyo.Objective(expr=sum(m.y.values()), sense=pyo.maximize)
    pyo.SolverFactory("appsi_highs").solve(m)
    x = [[pyo.value(item) for item in points(t)] for t in m.t]
    return np.array(x), np.array([m.y[t].value for t in m.t])


@pytest.mark.parametrize(
    ("given", "at"),
    [
        (lambda m: {"pump": m.pump, "level": m.level}, lambda m, t: [m.level[t], m.pump[t]]),
        (lambda m: [m.level, m.setting], lambda m, t: [m.level[t], m.setting]),
        (lambda m: m.both, lambda m, t: [m.both[name, t] for name in BOX]),
        (lambda m: [m.both["level", :], m.pump], lambda m, t: [m.both["level", t], m.pump[t]]),
    ],
)
def test_new_time_points_are_linked(given, at):
    m = declared()
    link = pws.embed(S, m, given(m), m.y)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    x, y = discretised_values(m, lambda t: at(m, t))
    assert y == pytest.approx([S.maximize().value] * 4, abs=1e-3)
    assert link.stats.n_points == 4
    assert list(link.outputs[:, 0]) == [m.y[t] for t in m.t]
    assert link.solution()[0] == pytest.approx(x, abs=1e-4)
    link.remove()
    assert m.nconstraints() == 0


def test_a_clone_is_discretised_with_its_own_variables():
    original = declared()
    link = pws.embed(S, original, [original.level, original.pump], original.y)
    m = pyo.TransformationFactory("dae.collocation").create_using(original, nfe=1, ncp=3)
    _, y = discretised_values(m, lambda t: [m.level[t], m.pump[t]])
    assert y == pytest.approx([S.maximize().value] * 4, abs=1e-3)
    assert link.stats.n_points == 2


def test_points_that_are_listed_one_by_one_get_a_warning():
    m = declared()
    with pytest.warns(pws.SurrogateWarning, match="ContinuousSet t.*will not be linked"):
        pws.embed(S, m, [[m.level[t], m.pump[t]] for t in m.t], [m.y[t] for t in m.t])
    with pytest.warns(pws.SurrogateWarning, match="both x and y as whole components"):
        pws.embed(S, m, {"level": m.level, "pump": m.pump})


def test_a_rule_of_the_users_own_needs_no_warning():
    def rule(block, t):
        pws.embed(S, block, [m.level[t], m.pump[t]], m.y[t])

    m = declared()
    m.step = pyo.Block(m.t, rule=rule)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    _, y = discretised_values(m, lambda t: [m.level[t], m.pump[t]])
    assert y == pytest.approx([S.maximize().value] * 3, abs=1e-3)


def test_a_mistake_leaves_the_model_as_it_was():
    m = declared()
    before = list(m.component_map())
    with pytest.raises(pws.InputError, match="has 2 inputs"):
        pws.embed(S, m, [m.level], m.y)
    assert list(m.component_map()) == before


def test_collocation_of_a_smooth_surrogate_integrates_it(tmp_path):
    s = surrogate_of(smoothed(random_tree(leaves=4), 0.4), {"level": (-10, 10), "pump": (0, 1)})
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t, bounds=(-10, 10), initialize=0.5)
    m.rate = DerivativeVar(m.level)
    m.pump = pyo.Expression(m.t, rule=lambda _, t: t)
    m.start = pyo.Constraint(expr=m.level[0] == 0.5)
    link = pws.embed(s, m, {"level": m.level, "pump": m.pump}, m.rate)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    m.cost = pyo.Objective(expr=m.level[1])
    assert solve_with_ipopt(m, tmp_path)
    exact = solve_ivp(lambda t, level: s([level[0], min(t, 1)]), (0, 1), [0.5], rtol=1e-8)
    assert m.level[1].value == pytest.approx(exact.y[0, -1], abs=1e-3)
    assert link.error().max() < 1e-6


def test_a_deactivated_time_point_has_no_solution_of_its_own():
    m = declared()
    link = pws.embed(S, m, [m.level, m.pump], m.y)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    m.pws0[0].deactivate()
    m.y[0].fix(0)
    m.cost = pyo.Objective(expr=sum(m.y.values()))
    pyo.SolverFactory("appsi_highs").solve(m)
    least = S.minimize().value
    assert link.solution()[1][:, 0] == pytest.approx([np.nan, least, least], abs=1e-3, nan_ok=True)
    assert link.error()[:, 0] == pytest.approx([np.nan, 0, 0], abs=1e-5, nan_ok=True)
