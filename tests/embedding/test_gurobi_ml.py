import subprocess
import sys

import gurobi_ml
import numpy as np
import pandas as pd
import pytest

import pwsurrogate as pws
from tests.embedding.hosts import Gurobi
from tests.factories import random_surrogate

S = random_surrogate({"flow": (0, 2), "heat": (-1, 1)})


def test_a_surrogate_is_a_predictor(capsys):
    host = Gurobi()
    x = host.model.addMVar((2, 2), lb=[0, -1], ub=[2, 1])
    before = host.size()
    added = gurobi_ml.add_predictor_constr(host.model, S, x, formulation="indicator")
    with pytest.raises(gurobi_ml.exceptions.NoSolutionError):
        added.get_error()
    assert host.optimum(added.output.sum()) == pytest.approx(2 * S.minimize().value, abs=1e-4)
    assert added.get_error().max() < 1e-5
    assert added.input_values == pytest.approx(x.X)
    assert added.output_values == pytest.approx(added.output.X)
    added.print_stats()
    assert "Output has shape (2, 1)" in capsys.readouterr().out
    added.remove()
    with pytest.raises(pws.InputError, match="has 2 inputs"):
        gurobi_ml.add_predictor_constr(host.model, S, x[:, :1])
    assert host.size() == before


def test_a_frame_with_a_constant_column():
    host = Gurobi()
    frame = pd.DataFrame({"heat": [0.5, -0.5], "flow": host.variables([(1, 1), (2, 2)])})
    y = host.model.addMVar(2, lb=-np.inf)
    gurobi_ml.add_predictor_constr(host.model, S, frame, y)
    host.optimum(y.sum())
    assert y.X.tolist() == pytest.approx(S([[1, 0.5], [2, -0.5]])[:, 0], abs=1e-6)


@pytest.mark.parametrize("order", ["gurobi_ml, tests.factories", "tests.factories, gurobi_ml"])
def test_either_package_may_be_imported_first(order, request):
    script = (
        f"import {order}, gurobipy\n"
        "model, s = gurobipy.Model(), tests.factories.random_surrogate()\n"
        "print(gurobi_ml.add_predictor_constr(model, s, model.addMVar(2, ub=1)).output.shape)"
    )
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath)
    assert done.stdout.endswith("(1, 1)\n"), done.stderr
