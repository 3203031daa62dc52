"""The RMSE of 64 affine leaves on each network's first output, beside other trees.

All get the same terms: depth 6, at least 30 points in a leaf, and 32,768 Sobol points.
"""

import time

import numpy as np
from scipy.stats import qmc

import pwsurrogate as pws
from benchmarks.harness import command_line, publish, read_manifest, table
from benchmarks.judge import Caller, judging_points

# Of hyperplanetree and the Hinge Regression Tree, over the output's range. These are recorded
# figures, since neither is on PyPI.
RECORDED = {
    "peaks_tanh": (1.91e-2, 2.71e-2),
    "peaks_relu": (1.93e-2, 2.65e-2),
    "pendulum": (7.51e-4, 7.20e-4),
    "marabou_fc1": (1.71e-3, 1.05e-1),
    "vdp_density": (1.85e-2, 1.85e-2),
    "cartpole_relu": (8.17e-3, 5.29e-3),
    "docking": (3.43e-3, 2.26e-3),
    "acasxu_1_1": (1.84e-2, 1.82e-2),
    "attitude_sigmoid": (7.16e-4, 6.51e-4),
}
DEPTH, MIN_LEAF, SAMPLES, POINTS = 6, 30, 2**15, 100_000


def linear_tree(x: np.ndarray, y: np.ndarray):
    """Its fitted `predict`. It calls a method that scikit-learn 1.6 turned into a function."""
    from lineartree import LinearTreeRegressor
    from sklearn.linear_model import LinearRegression
    from sklearn.utils.validation import validate_data

    class Regressor(LinearTreeRegressor):
        def _validate_data(self, *arguments, force_all_finite=True, **options):
            return validate_data(self, *arguments, ensure_all_finite=force_all_finite, **options)

    tree = Regressor(LinearRegression(), max_depth=DEPTH, min_samples_leaf=MIN_LEAF)
    # Standardised, since it rounds its losses to five decimals.
    middle, spread, scale = x.mean(axis=0), x.std(axis=0), y.std() / 1000
    tree.fit((x - middle) / spread, (y - y.mean()) / scale)
    return lambda points: tree.predict((points - middle) / spread) * scale + y.mean()


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    networks, rows, factors = read_manifest(arguments.folder), [], []
    for name in arguments.only or [name for name in RECORDED if name in networks]:
        network, model = networks[name], Caller(networks[name].path)
        unit = qmc.Sobol(len(network.box), seed=arguments.seed).random(SAMPLES)
        x = qmc.scale(unit, *np.transpose(network.box))
        terms = {"depth": DEPTH, "min_leaf": MIN_LEAF, "degree": 1, "samples": x}
        start = time.perf_counter()
        s = pws.compile(network.path, network.box, outputs=[0], seed=arguments.seed, **terms)
        seconds = time.perf_counter() - start
        fresh = judging_points(network, POINTS)[:POINTS]
        y, peer = model(fresh)[:, 0], linear_tree(x, model(x)[:, 0])
        ours, theirs = (
            np.sqrt(np.mean((v - y) ** 2)) / np.ptp(y) for v in (s(fresh)[:, 0], peer(fresh))
        )
        factors.append(min(theirs, *RECORDED[name]) / ours)
        errors = (f"{error:.2e}" for error in (ours, theirs, *RECORDED[name]))
        rows.append([name, *errors, f"{factors[-1]:.2f}", f"{seconds:.1f}"])
        print(*rows[-1], flush=True)
    means = {"geometric mean": np.exp(np.log(factors).mean()), "median": np.median(factors)}
    rows += [[label, "", "", "", "", f"**{mean:.2f}**", ""] for label, mean in means.items()]
    header = "network, RMSE, linear-tree, hyperplanetree, HRT, times below the best, seconds"
    publish(table(header.split(", "), rows), "benchmarks.md", "accuracy", arguments.update_docs)


if __name__ == "__main__":
    main()
