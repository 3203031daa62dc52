"""A neural controller for a small processor: train it, write it as C, and run it in closed loop.

The network balances a pendulum with a weak motor. The C program holds the controller and a
simulation, and its run is compared with the network's own. Needs scikit-learn and a C compiler.
With `--picture FILE` it also draws the run, with matplotlib.
"""

import argparse
import os
import subprocess
from pathlib import Path

import numpy as np
from sklearn.neural_network import MLPRegressor

import pwsurrogate as pws

DOMAIN = {"angle": (-1.0, 1.0), "rate": (-3.0, 3.0)}  # from upright, in rad and rad/s
GRAVITY, MAX_TORQUE = 9.81, 10.0  # both per unit of inertia, in rad/s²
START, STEP, STEPS = (0.7, 0.5), 0.01, 400

MAIN = f"""\
#include <math.h>
#include <stdio.h>
#include "balance.h"

int main(void)
{{
    float state[balance_INPUTS] = {{{START[0]}f, {START[1]}f}}, torque[balance_OUTPUTS];
    for (int k = 0; k < {STEPS}; k++) {{
        balance(state, torque);
        printf("%.9g %.9g %.9g\\n", state[0], state[1], torque[0]);
        state[1] += {STEP}f * ({GRAVITY}f * sinf(state[0]) + torque[0]);
        state[0] += {STEP}f * state[1];
    }}
    return 0;
}}
"""


def train() -> MLPRegressor:
    """Imitate a law that cancels gravity and damps the swing, within the motor's limit."""
    x = np.random.default_rng(0).uniform(*np.transpose(list(DOMAIN.values())), (500, 2))
    wanted = -GRAVITY * np.sin(x[:, 0]) - 9 * x[:, 0] - 4 * x[:, 1]
    network = MLPRegressor(
        hidden_layer_sizes=(24, 24),
        activation="tanh",
        solver="lbfgs",
        max_iter=2000,
        random_state=0,
    )
    return network.fit(x, MAX_TORQUE * np.tanh(wanted / MAX_TORQUE))


def run_network(network: MLPRegressor) -> np.ndarray:
    """The same loop as in C. Each row is an angle, a rate and a torque."""
    (angle, rate), rows = START, []
    for _ in range(STEPS):
        torque = network.predict([[angle, rate]])[0]
        rows.append((angle, rate, torque))
        rate += STEP * (GRAVITY * np.sin(angle) + torque)
        angle += STEP * rate
    return np.array(rows)


def run_c() -> np.ndarray:
    Path("main.c").write_text(MAIN)
    compiler = os.environ.get("CC", "cc")
    subprocess.run([compiler, "-O2", "main.c", "balance.c", "-lm", "-o", "loop"], check=True)
    return np.loadtxt(subprocess.check_output([Path("loop").resolve()], text=True).splitlines())


def draw(in_c: np.ndarray, in_python: np.ndarray, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, sharex=True, figsize=(6.4, 4), layout="constrained")
    seconds = STEP * np.arange(STEPS)
    for axis, column, label in zip(axes, (0, 2), ("angle, rad", "torque, rad/s²"), strict=True):
        axis.plot(seconds, in_python[:, column], color="0.75", linewidth=5, label="network")
        axis.plot(seconds, in_c[:, column], label="surrogate in C")
        axis.set_ylabel(label)
    axes[0].legend()
    axes[1].set_xlabel("time, s")
    figure.savefig(path, dpi=120)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--picture", metavar="FILE", help="draw the closed loop to this file")
picture = parser.parse_args().picture

network = train()
s = pws.compile(network.predict, DOMAIN, atol=0.03)
# "clip" keeps the torque sensible if a disturbance throws the state out of the domain.
s.to_c("balance.c", name="balance", dtype="float32", outside="clip", compact=True, header=True)
print(Path("balance.h").read_text().split("*/")[0] + "*/")

in_c, in_python = run_c(), run_network(network)
error = np.abs(in_c[:, 2] - network.predict(in_c[:, :2])).max()
print(f"largest error of the torque along the run: {error:.3f}")
print(f"largest gap between the two runs: {np.abs(in_c - in_python)[:, 0].max():.4f} rad")
print(f"final angle: {in_c[-1, 0]:.4f} rad")
if error > s.report.tolerance[0] or abs(in_c[-1, 0]) > 0.02:
    raise SystemExit("the controller in C does not follow the network")
if picture:
    draw(in_c, in_python, picture)
