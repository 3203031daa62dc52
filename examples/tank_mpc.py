"""Model-predictive control of a conical tank, with one copy of the surrogate for each time step.

A network predicts the next level from the level and the pump's setting. The Pyomo model is built
once; each sample time only sets the measured level. At the end, one plan is solved to the network's
own optimum, to show what the surrogate costs. Needs Pyomo, scikit-learn and skl2onnx.
"""

import numpy as np
import pyomo.environ as pyo
from skl2onnx import to_onnx
from sklearn.neural_network import MLPRegressor

import pwsurrogate as pws

DOMAIN = {"level": (0.2, 2.0), "pump": (0.0, 1.0)}  # metres, share of full speed
HORIZON, TARGET, MAX_MOVE = 4, 1.4, 0.25


def tank(x: np.ndarray) -> np.ndarray:
    """The level one sample time later."""
    level, pump = x.T
    for _ in range(10):
        level = level + 0.05 * (pump**2 - 0.45 * np.sqrt(level)) / (0.8 + 0.5 * level**2)
    return level


def controller(s: pws.Surrogate) -> tuple[pyo.ConcreteModel, pws.Link]:
    m = pyo.ConcreteModel()
    steps = range(HORIZON)
    m.level = pyo.Var(range(HORIZON + 1), bounds=DOMAIN["level"])
    m.pump = pyo.Var(range(-1, HORIZON), bounds=DOMAIN["pump"])  # pump[-1] is the last setting
    m.miss = pyo.Var(steps)

    now = {"level": [m.level[t] for t in steps], "pump": [m.pump[t] for t in steps]}
    link = pws.embed(s, m, now, [m.level[t + 1] for t in steps])

    m.move = pyo.Constraint(
        steps, rule=lambda m, t: (-MAX_MOVE, m.pump[t] - m.pump[t - 1], MAX_MOVE)
    )
    m.above = pyo.Constraint(steps, rule=lambda m, t: m.miss[t] >= m.level[t + 1] - TARGET)
    m.below = pyo.Constraint(steps, rule=lambda m, t: m.miss[t] >= TARGET - m.level[t + 1])
    m.cost = pyo.Objective(expr=sum(m.miss[t] + 0.01 * m.pump[t] for t in steps))
    return m, link


history = np.random.default_rng(0).uniform(*np.transpose(list(DOMAIN.values())), (600, 2))
perceptron = MLPRegressor(
    hidden_layer_sizes=(16,), activation="tanh", solver="lbfgs", max_iter=2000, random_state=0
).fit(history, tank(history))
network = to_onnx(perceptron, history[:1])

s = pws.compile(network, DOMAIN, atol=5e-3, degree=1)
model, link = controller(s)
solver = pyo.SolverFactory("appsi_highs")
level, pump = 0.8, 0.5
print(f"{s.n_leaves} leaves; target {TARGET} m")
for step in range(6):
    model.level[0].fix(level)
    model.pump[-1].fix(pump)
    solver.solve(model)
    pump = float(np.clip(model.pump[0].value, *DOMAIN["pump"]))
    level = float(tank(np.array([level, pump])))
    print(f"step {step}: pump {pump:.2f}, level {level:.3f} m")

print(f"last plan with the surrogate: pump {pump:.3f}, cost {pyo.value(model.cost):.4f}")
result = pws.solve(model, {link: network})
print(f"with the network itself: pump {model.pump[0].value:.3f}; {result}")
