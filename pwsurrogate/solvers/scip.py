"""The adapter for SCIP."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pwsurrogate.core.arrays import Floats
from pwsurrogate.core.errors import SolverError
from pwsurrogate.core.extras import require
from pwsurrogate.solvers.adapter import Adapter, Addition, finite, sparse_rows
from pwsurrogate.solvers.program import ALWAYS, Features, Program
from pwsurrogate.solvers.run import Run, Settings, Solution

scip = require("pyscipopt", extra="scip", purpose="SCIP")


class ScipAdapter(Adapter):
    name = "scip"
    label = "SCIP"
    offers = Features(indicators=True, products=True, integer_squares=True)

    def add(self, program: Program, known: Sequence[Any], addition: Addition) -> None:
        model, new = self.model, slice(len(known), None)
        kinds = np.select([program.binary, program.integer], ["B", "I"], "C")[new].tolist()
        names = program.column_names(addition.prefix)[new]
        bounds = program.lower[new].tolist(), program.upper[new].tolist()
        for name, kind, lower, upper in zip(names, kinds, *bounds, strict=True):
            addition.variables.append(model.addVar(name, kind, finite(lower), finite(upper)))
        variables = [*known, *addition.variables]
        self._add_rows(program, variables, addition)
        for k, (result, left, right) in enumerate(program.products.tolist()):
            product = variables[left] * variables[right] - variables[result] == 0
            addition.constraints.append(model.addCons(product, f"{addition.prefix}product_{k}"))

    def _add_rows(self, program: Program, variables: list[Any], addition: Addition) -> None:
        model, made = self.model, addition.constraints
        terms = [scip.scip.Term(variable) for variable in variables]
        switches = program.switch.tolist(), program.switch_value.tolist()
        rows = zip(sparse_rows(program), program.row_names(addition.prefix), *switches, strict=True)
        for (entries, columns, lower, upper), name, switch, value in rows:
            if lower == -math.inf and upper == math.inf:
                continue
            total = scip.Expr({terms[c]: entry for c, entry in zip(columns, entries, strict=True)})
            if switch == ALWAYS:
                made.append(model.addCons(scip.ExprCons(total, finite(lower), finite(upper)), name))
                continue
            for sign, limit, side in ((1, upper, name), (-1, -lower, f"{name}_low")):
                if limit < math.inf:
                    row = sign * total <= limit
                    made.append(model.addConsIndicator(row, variables[switch], value, name=side))

    def values(self, variables: Sequence[Any]) -> Floats | None:
        if not self.model.getNSols():
            return None
        best = self.model.getBestSol()
        return np.array([best[variable] for variable in variables])


class _Recorder(scip.Eventhdlr):  # type: ignore[name-defined]
    def __init__(self, run: Run) -> None:
        self.run = run

    def eventinit(self) -> None:
        events = scip.SCIP_EVENTTYPE
        for event in (events.BESTSOLFOUND, events.NODESOLVED, events.LPSOLVED):
            self.model.catchEvent(event, self)

    def eventexec(self, event: Any) -> None:
        model = self.model
        incumbent = model.getSolObjVal(model.getBestSol()) if model.getNSols() else math.inf
        solving = model.getStage() == scip.SCIP_STAGE.SOLVING
        self.run.record(incumbent, model.getDualbound() if solving else -math.inf)


@contextmanager
def _loaded(program: Program) -> Iterator[tuple[Any, list[Any]]]:
    """A silent model. Its objective must be linear, so each square gets a variable above it."""
    try:
        model = scip.Model()
        model.hideOutput()
        ScipAdapter(model).add(program, (), added := Addition(""))
        variables = added.variables
        terms = [program.cost[j] * variables[j] for j in np.flatnonzero(program.cost)]
        for j in np.flatnonzero(program.squares):
            variables.append(square := model.addVar(f"squared_{j}"))
            model.addCons(variables[j] * variables[j] <= square, f"above_square_{j}")
            terms.append(program.squares[j] * square)
        model.setObjective(scip.quicksum(terms) + program.offset)
        yield model, variables
    except (SolverError, MemoryError):
        raise
    except Exception as error:  # PySCIPOpt has no class for SCIP's errors
        raise SolverError(f"SCIP failed: {error}") from error


def solve(program: Program, settings: Settings, run: Run) -> Solution:
    with _loaded(program) as (model, variables):
        parameters = {
            "limits/time": finite(run.job.remaining),
            "limits/gap": settings.gap,
            "limits/absgap": settings.absolute_gap,
            "limits/totalnodes": settings.node_limit,
            "numerics/feastol": settings.tolerance,
            "randomization/randomseedshift": settings.seed,
            "misc/catchctrlc": False,
        }
        model.setParams({name: value for name, value in parameters.items() if value is not None})
        if settings.start is not None:
            _add_start(model, program, variables, settings.start)
        model.includeEventhdlr(_Recorder(run), "history", "records incumbent and bound")
        run.watch(model.optimizeNogil, lambda: _interrupt(model))

        status = {
            "optimal": "optimal",
            "gaplimit": "optimal",
            "infeasible": "infeasible",
            "timelimit": run.stopped,
            "userinterrupt": run.stopped,
            "totalnodelimit": "node_limit",
        }.get(model.getStatus())
        if status is None:
            raise SolverError(f"SCIP ended with '{model.getStatus()}'")
        values = ScipAdapter(model).values(variables[: program.n_columns])
        objective = math.inf if values is None else program.objective(values)
        return run.finish(status, values, objective, model.getDualbound())


def _interrupt(model: Any) -> None:
    stages = scip.SCIP_STAGE
    if model.getStage() in (stages.PRESOLVING, stages.SOLVING):  # some others print an error
        model.interruptSolve()


def _add_start(model: Any, program: Program, variables: list[Any], start: Floats) -> None:
    start = np.append(start, start[program.squares > 0] ** 2)
    whole = not np.isnan(start).any()
    solution = model.createSol() if whole else model.createPartialSol()
    for variable, value in zip(variables, start.tolist(), strict=True):
        if not math.isnan(value):
            model.setSolVal(solution, variable, value)
    if whole:
        _complete_indicators(model, solution)
    else:
        model.setParam("heuristics/completesol/maxunknownrate", 1.0)
    model.addSol(solution)


def _complete_indicators(model: Any, solution: Any) -> None:
    """SCIP gives each indicator row a slack variable, which a whole start must set too."""
    for constraint in model.getConss():
        if constraint.getConshdlrName() == "indicator":
            row = model.getLinearConsIndicator(constraint)
            terms = zip(model.getConsVals(row), model.getConsVars(row), strict=True)
            excess = sum(value * solution[variable] for value, variable in terms)
            slack = model.getSlackVarIndicator(constraint)
            model.setSolVal(solution, slack, max(excess - model.getRhs(row), 0.0))
