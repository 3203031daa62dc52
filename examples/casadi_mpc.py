"""Nonlinear model-predictive control of a stirred-tank reactor, in CasADi and in closed loop.

A network learns how the reactor's state changes in one sample time. Its smooth surrogate is the
controller's model, and takes the reactor to a steady state that is unstable without control.
Needs CasADi and scikit-learn. With `--picture FILE` it also draws the run, with matplotlib.
"""

import argparse

import casadi
import numpy as np
from sklearn.neural_network import MLPRegressor

import pwsurrogate as pws

DOMAIN = {"conversion": (0.1, 0.7), "temperature": (0.5, 4.0), "coolant": (-3.0, 3.0)}  # scaled
LOW, HIGH = np.transpose(list(DOMAIN.values()))
COLD, TARGET = np.array([0.144, 0.886]), np.array([0.447, 2.752])  # both steady at coolant 0
SAMPLE_TIME, HORIZON, STEPS = 0.2, 12, 40
TYPICAL_CHANGE = np.array([0.05, 0.4])


def reactor(state: np.ndarray, coolant: np.ndarray) -> np.ndarray:
    """The state one sample time later, with an exothermic reaction of first order."""
    conversion, temperature = state.T
    for _ in range(20):
        rate = 0.072 * (1 - conversion) * np.exp(temperature / (1 + temperature / 20))
        heating = 8 * rate - temperature + 0.3 * (coolant - temperature)
        conversion = conversion + SAMPLE_TIME / 20 * (rate - conversion)
        temperature = temperature + SAMPLE_TIME / 20 * heating
    return np.stack([conversion, temperature], axis=-1)


def trained_network():
    """A function from rows of (conversion, temperature, coolant) to the change of the state."""
    history = np.random.default_rng(0).uniform(LOW, HIGH, (600, 3))
    changes = reactor(history[:, :2], history[:, 2]) - history[:, :2]
    middle, half = (HIGH + LOW) / 2, (HIGH - LOW) / 2
    network = MLPRegressor(
        hidden_layer_sizes=(16,), activation="tanh", solver="lbfgs", max_iter=3000, random_state=0
    ).fit((history - middle) / half, changes / TYPICAL_CHANGE)
    return lambda x: network.predict((x - middle) / half) * TYPICAL_CHANGE


def controller(change: casadi.Function):
    """A function from the measured state to the next coolant setting and Ipopt's iterations."""
    opti = casadi.Opti()
    x, u, now = opti.variable(2, HORIZON + 1), opti.variable(1, HORIZON), opti.parameter(2)
    opti.subject_to(x[:, 0] == now)
    for k in range(HORIZON):
        opti.subject_to(x[:, k + 1] == x[:, k] + change(casadi.vertcat(x[:, k], u[k])))
        opti.subject_to(opti.bounded(LOW, casadi.vertcat(x[:, k + 1], u[k]), HIGH))
    misses = casadi.diag([5, 1]) @ (x - casadi.repmat(TARGET, 1, HORIZON + 1))
    opti.minimize(casadi.sumsqr(misses) + 0.02 * casadi.sumsqr(u))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    opti.set_initial(x, casadi.repmat(COLD, 1, HORIZON + 1))

    def decide(state: np.ndarray) -> tuple[float, int]:
        opti.set_value(now, state)
        solution = opti.solve()
        opti.set_initial(solution.value_variables())
        return solution.value(u[0]), solution.stats()["iter_count"]

    return decide


def draw(run: np.ndarray, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(3, sharex=True, layout="constrained")
    times = SAMPLE_TIME * np.arange(len(run))
    for axis, name, values, target in zip(axes, DOMAIN, run.T, [*TARGET, 0], strict=True):
        axis.plot(times, values, drawstyle="steps-post" if name == "coolant" else "default")
        axis.axhline(target, color="grey", linestyle=":")
        axis.set_ylabel(name)
    axes[-1].set_xlabel("time, in residence times")
    figure.savefig(path)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--picture", metavar="FILE", help="draw the closed loop to this file")
picture = parser.parse_args().picture

s = pws.compile(trained_network(), DOMAIN, tol=1e-3, smooth=True)
print(f"{s.n_parameters} parameters; slopes within {s.report.slope_error.max():.2%} (RMS)")

decide, state, run = controller(s.to_casadi()), COLD, []
for step in range(STEPS):
    coolant, iterations = decide(state)
    run.append([*state, coolant])
    if step % 5 == 0:
        print(f"step {step:2}: state {state.round(3)}, coolant {coolant:5.2f}", end="")
        print(f" after {iterations} iterations")
    state = reactor(state, coolant)
print(f"final state {state.round(3)}, target {TARGET}")
if picture:
    draw(np.array(run), picture)
