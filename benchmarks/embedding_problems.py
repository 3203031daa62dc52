"""Problems A and B over a two-input function, in each library.

A minimises the output over the box. B minimises its sum over three points whose coordinates add up
to (-3, 1.5). Every solver has one thread and a relative gap of 1e-4.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gurobi_ml
import gurobipy as gp
import highspy
import numpy as np
import onnx
import pyomo.environ as pyo
import pyscipopt

import pwsurrogate as pws
from benchmarks.harness import Network

POINTS = {"A": 1, "B": 3}
TOTALS = (-3.0, 1.5)
GAP = 1e-4


@dataclass(frozen=True)
class Outcome:
    seconds: float  # to build and solve; the limit itself where the gap did not close
    closed: bool
    value: float
    bound: float
    x: np.ndarray | None  # (points, 2)


def _outcome(start: float, limit: float, closed: bool, value: Any, bound: Any, x: Any) -> Outcome:
    seconds = time.perf_counter() - start if closed else limit
    return Outcome(seconds, closed, math.nan if x is None else value, bound, x)


def new_model(library: str, box: Any, points: int) -> tuple[Any, list[list[Any]]]:
    """A silent model with (points, inputs) variables within the box."""
    add: Callable[[float, float], Any]
    if library == "HiGHS":
        model: Any = highspy.Highs()
        model.silent()
        add = model.addVariable
    elif library == "Gurobi":
        model = gp.Model(env=gp.Env(params={"OutputFlag": 0}))
        add = model.addVar
    elif library == "SCIP":
        model = pyscipopt.Model()
        model.hideOutput()
        return model, [[model.addVar(lb=lo, ub=hi) for lo, hi in box] for _ in range(points)]
    else:
        model, box = pyo.ConcreteModel(), list(box)
        model.x = pyo.Var(range(points), range(len(box)), bounds=lambda _, i, j: tuple(box[j]))
        return model, [list(model.x[i, :]) for i in range(points)]
    return model, [[add(low, high) for low, high in box] for _ in range(points)]


def _couplings(x: list[list[Any]]) -> list[Any]:
    return [sum(p[j] for p in x) == total for j, total in enumerate(TOTALS) if len(x) > 1]


def by_surrogate(
    s: pws.Surrogate, problem: str, library: str, limit: float, formulation: str = "auto"
) -> Outcome:
    start = time.perf_counter()
    model, x = new_model(library, s.domain, POINTS[problem])
    for coupling in _couplings(x):
        (model.addCons if library == "SCIP" else model.addConstr)(coupling)
    link = pws.embed(s, model, x, formulation=formulation)
    solve = {"HiGHS": _highs, "Gurobi": _gurobi, "SCIP": _scip}[library]
    closed, value, bound = solve(model, link.outputs.sum(), limit)
    return _outcome(
        start, limit, closed, value, bound, None if value is None else link.solution()[0]
    )


def _highs(model: Any, objective: Any, limit: float) -> tuple[bool, float | None, float]:
    model.resetGlobalScheduler(True)  # or another thread count from an earlier run is an error
    for option, value in {"time_limit": limit, "threads": 1, "mip_rel_gap": GAP}.items():
        model.setOptionValue(option, value)
    model.minimize(objective)
    info, closed = model.getInfo(), model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    return closed, info.objective_function_value if found else None, info.mip_dual_bound


def _gurobi(model: Any, objective: Any, limit: float) -> tuple[bool, float | None, float]:
    model.Params.TimeLimit, model.Params.Threads, model.Params.MIPGap = limit, 1, GAP
    model.setObjective(objective)
    model.optimize()
    return model.Status == gp.GRB.OPTIMAL, model.ObjVal if model.SolCount else None, model.ObjBound


def _scip(model: Any, objective: Any, limit: float) -> tuple[bool, float | None, float]:
    model.setParams({"limits/time": limit, "limits/gap": GAP})
    model.setObjective(objective)
    model.optimize()
    closed = model.getStatus() in ("optimal", "gaplimit")
    return closed, model.getObjVal() if model.getNSols() else None, model.getDualbound()


def by_gurobi_ml(network: Network, problem: str, limit: float) -> Outcome:
    graph = onnx.load(network.path)
    start = time.perf_counter()
    model, x = new_model("Gurobi", network.box, POINTS[problem])
    for coupling in _couplings(x):
        model.addConstr(coupling)
    added = gurobi_ml.add_predictor_constr(model, graph, inputs := gp.MVar.fromlist(x))
    closed, value, bound = _gurobi(model, added.output.sum(), limit)
    return _outcome(start, limit, closed, value, bound, None if value is None else inputs.X)


def by_omlt(network: Network, problem: str, limit: float) -> Outcome:
    from omlt import OmltBlock
    from omlt.io import load_onnx_neural_network
    from omlt.neuralnet import ReluBigMFormulation
    from pyomo.contrib import appsi

    graph = onnx.load(network.path)
    start = time.perf_counter()
    net = load_onnx_neural_network(graph, input_bounds=dict(enumerate(map(tuple, network.box))))
    model = pyo.ConcreteModel()
    model.copies = OmltBlock(range(POINTS[problem]))
    for block in model.copies.values():
        block.build_formulation(ReluBigMFormulation(net))
    x = [[block.inputs[0], block.inputs[1]] for block in model.copies.values()]
    model.totals = pyo.ConstraintList()
    for coupling in _couplings(x):
        model.totals.add(coupling)
    model.total = pyo.Objective(expr=sum(block.outputs[0] for block in model.copies.values()))
    solver = appsi.solvers.Highs()
    solver.config.time_limit, solver.config.mip_gap, solver.config.load_solution = limit, GAP, False
    solver.highs_options["threads"] = 1
    highspy.Highs.resetGlobalScheduler(True)
    result = solver.solve(model)
    closed = result.termination_condition == appsi.base.TerminationCondition.optimal
    value, found = result.best_feasible_objective, None
    if value is not None:
        result.solution_loader.load_vars()
        found = np.array([[pyo.value(variable) for variable in point] for point in x])
    return _outcome(start, limit, closed, value, result.best_objective_bound, found)
