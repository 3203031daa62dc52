"""Design a reactor with a separator and a recycle, as a smooth nonlinear program in Pyomo.

    feed -> mixer -> reactor -> separator -> product, waste
              ^                     |
              +------ recycle ------+-> purge

A network gives the shares of the reactor's inflow that leave as product and as waste. Its smooth
surrogate adds no binaries, so Ipopt solves the flowsheet. Needs Pyomo, scikit-learn, and either the
`ipopt` program or CasADi, which has Ipopt inside.
"""

import tempfile

import numpy as np
import pyomo.environ as pyo
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pwsurrogate as pws

DOMAIN = {"temperature": (320.0, 380.0), "residence_time": (1.0, 20.0)}  # K, minutes
DEMAND, PURGE = 10.0, 0.05  # kmol of product a minute; the share of unreacted feed that is lost


def reactor(x: np.ndarray) -> np.ndarray:
    """A -> B -> C in a stirred tank: the shares of the inflow that leave as B and as C."""
    temperature, time = x.T
    first = 0.30 * np.exp(7000 * (1 / 350 - 1 / temperature)) * time
    second = 0.03 * np.exp(9000 * (1 / 350 - 1 / temperature)) * time
    product = first / (1 + first) / (1 + second)
    return np.column_stack([product, second * product])


def flowsheet(s: pws.Surrogate) -> tuple[pyo.ConcreteModel, pws.Link]:
    m = pyo.ConcreteModel()
    m.setting = pyo.Var(list(DOMAIN), bounds=DOMAIN, initialize=lambda _, k: np.mean(DOMAIN[k]))
    m.feed, m.inflow, m.recycle = (pyo.Var(bounds=(0, 100), initialize=DEMAND) for _ in range(3))

    link = pws.embed(s, m, m.setting)
    product, waste = link.outputs

    m.mixer = pyo.Constraint(expr=m.inflow == m.feed + m.recycle)
    m.separator = pyo.Constraint(expr=m.recycle == (1 - PURGE) * m.inflow * (1 - product - waste))
    m.demand = pyo.Constraint(expr=m.inflow * product == DEMAND)
    volume = m.inflow * m.setting["residence_time"]
    heating = m.inflow * (m.setting["temperature"] - 300)
    m.cost = pyo.Objective(expr=5 * m.feed + 0.3 * m.recycle + 0.08 * volume + 0.01 * heating)
    return m, link


def solve_with_ipopt(m: pyo.ConcreteModel) -> None:
    if (ipopt := pyo.SolverFactory("ipopt")).available(exception_flag=False):
        pyo.assert_optimal_termination(ipopt.solve(m))
        return
    import casadi

    read = casadi.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        path, symbols = m.write(f"{folder}/flowsheet.nl")
        read.import_nl(path)
    problem = {"x": casadi.vertcat(*read.x), "f": read.f, "g": casadi.vertcat(*read.g)}
    options = {"error_on_fail": True, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    limits = {"lbx": read.x_lb, "ubx": read.x_ub, "lbg": read.g_lb, "ubg": read.g_ub}
    found = casadi.nlpsol("ipopt", "ipopt", problem, options)(x0=read.x_init, **limits)
    for k, value in enumerate(found["x"].elements()):
        m.solutions.symbol_map[symbols].bySymbol[f"v{k}"].set_value(value, skip_validation=True)


runs = np.random.default_rng(0).uniform(*np.transpose(list(DOMAIN.values())), (600, 2))
perceptron = MLPRegressor(
    hidden_layer_sizes=(24, 24), activation="tanh", solver="lbfgs", max_iter=2000, random_state=0
)
network = make_pipeline(StandardScaler(), perceptron).fit(runs, reactor(runs))

s = pws.compile(network.predict, DOMAIN, atol=1e-3, smooth=True)
model, link = flowsheet(s)
solve_with_ipopt(model)
best, shares = link.solution()
print(f"{s.n_leaves} leaves, {link.stats.n_binaries} binaries; cost {pyo.value(model.cost):.2f}")
print(f"run at {best[0]:.1f} K for {best[1]:.2f} min")
print(f"feed {model.feed.value:.2f} and recycle {model.recycle.value:.2f} kmol/min")
print(f"product's share: surrogate {shares[0]:.4f}, network {network.predict([best])[0, 0]:.4f}")
