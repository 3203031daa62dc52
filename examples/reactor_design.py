"""Design a stirred reactor over a trained network, with HiGHS. Needs scikit-learn.

The reactions are A -> B -> C, and B is the product. A tanh network, which has no mixed-integer
linear form, stands in for the plant. Above 350 K the reactor needs a steam jacket.
"""

import highspy
import numpy as np
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pwsurrogate as pws

DOMAIN = {"temperature": (320.0, 380.0), "residence_time": (1.0, 20.0)}  # K, minutes
WASTE_LIMIT = 0.12


def plant(x: np.ndarray) -> np.ndarray:
    """The shares of the feed that leave as B and as C."""
    temperature, time = x.T
    first = 0.30 * np.exp(7000 * (1 / 350 - 1 / temperature)) * time
    second = 0.03 * np.exp(9000 * (1 / 350 - 1 / temperature)) * time
    product = first / (1 + first) / (1 + second)
    return np.column_stack([product, second * product])


def design(s: pws.Surrogate, band: bool) -> tuple[float, np.ndarray]:
    """The highest profit, and the temperature and residence time that give it."""
    model = highspy.Highs()
    model.silent()
    x = {name: model.addVariable(low, high, name=name) for name, (low, high) in DOMAIN.items()}
    jacket = model.addBinary(name="jacket")

    link = pws.embed(s, model, x, band=band)
    product, waste = link.outputs

    model.addConstr(waste <= WASTE_LIMIT)
    model.addConstr(x["temperature"] <= 350 + 30 * jacket)
    model.maximize(100 * product - 1.5 * x["residence_time"] - 3 * jacket)
    return model.getObjectiveValue(), link.solution()[0]


runs = np.random.default_rng(0).uniform(*np.transpose(list(DOMAIN.values())), (600, 2))
perceptron = MLPRegressor(
    hidden_layer_sizes=(24, 24), activation="tanh", solver="lbfgs", max_iter=2000, random_state=0
)
network = make_pipeline(StandardScaler(), perceptron).fit(runs, plant(runs))

s = pws.compile(network.predict, DOMAIN, atol=5e-3, degree=1)
profit, best = design(s, band=False)
product, waste = network.predict(best[None])[0]
print(f"{s.n_leaves} leaves; run at {best[0]:.1f} K for {best[1]:.1f} min; profit {profit:.2f}")
print(f"there the network gives product {product:.3f} and waste {waste:.3f}")

ceiling, _ = design(s, band=True)
print(f"within the surrogate's measured error, no design of the network beats {ceiling:.2f}")
