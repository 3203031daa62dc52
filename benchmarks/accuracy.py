"""The RMSE of 64 affine leaves on each network's first output, beside the best peer's."""

import time

import numpy as np

import pwsurrogate as pws
from benchmarks.harness import command_line, publish, read_manifest, table
from benchmarks.judge import Caller, judging_points

# The lowest of linear-tree, hyperplanetree and the Hinge Regression Tree, over the output's range,
# at depth 6 on 32,768 Sobol points. Recorded figures: the last two cannot be installed from PyPI.
BEST_PEER = {
    "peaks_tanh": ("hyperplanetree", 1.91e-2),
    "peaks_relu": ("hyperplanetree", 1.93e-2),
    "pendulum": ("HRT", 7.20e-4),
    "marabou_fc1": ("hyperplanetree", 1.71e-3),
    "vdp_density": ("hyperplanetree, HRT", 1.85e-2),
    "cartpole_relu": ("HRT", 5.29e-3),
    "docking": ("HRT", 2.26e-3),
    "acasxu_1_1": ("HRT", 1.82e-2),
    "attitude_sigmoid": ("HRT", 6.51e-4),
}
POINTS = 100_000


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    networks, rows, factors = read_manifest(arguments.folder), [], []
    for name in arguments.only or BEST_PEER:
        network, (peer, theirs) = networks[name], BEST_PEER[name]
        start = time.perf_counter()
        options = {"max_leaves": 64, "degree": 1, "outputs": [0], "seed": arguments.seed}
        s = pws.compile(network.path, network.box, **options)
        seconds = time.perf_counter() - start
        x = judging_points(network, POINTS)[:POINTS]
        y = Caller(network.path)(x)[:, :1]
        ours = np.sqrt(np.mean((s(x) - y) ** 2)) / np.ptp(y)
        factors.append(theirs / ours)
        rows.append(
            [name, f"{ours:.2e}", f"{theirs:.2e}", peer, f"{factors[-1]:.2f}", f"{seconds:.1f}"]
        )
    rows.append(["geometric mean", "", "", "", f"**{np.exp(np.log(factors).mean()):.2f}**", ""])
    header = ["network", "RMSE", "best peer's", "peer", "times lower", "seconds"]
    publish(table(header, rows), "benchmarks.md", "accuracy", arguments.update_docs)


if __name__ == "__main__":
    main()
