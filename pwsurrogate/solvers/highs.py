"""The adapter for HiGHS."""

import threading
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np

from pwsurrogate.core.arrays import Floats
from pwsurrogate.core.errors import SolverError
from pwsurrogate.solvers.adapter import Adapter, Addition
from pwsurrogate.solvers.program import Features, Program
from pwsurrogate.solvers.run import Run, Settings, Solution


class HighsAdapter(Adapter):
    name = "highs"
    label = "HiGHS"
    offers = Features()

    def add(self, program: Program, known: Sequence[Any], addition: Addition) -> None:
        model, new = self.model, slice(len(known), None)
        first, first_row = model.getNumCol(), model.getNumRow()
        names = program.column_names(addition.prefix)[new]
        columns = np.arange(first, first + len(names), dtype=np.int32)
        _check(model.addVars(len(names), program.lower[new], program.upper[new]), "the variables")
        for column, name in enumerate(names, first):
            model.passColName(column, name)
            addition.variables.append(highspy.highs_var(column, model))
        if (whole := columns[program.integer[new]]).size:
            model.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        places = np.append([variable.index for variable in known], columns).astype(np.int32)
        matrix = program.matrix
        rows = (matrix.nnz, matrix.indptr[:-1], places[matrix.indices], matrix.data)
        _check(
            model.addRows(program.n_rows, program.row_lower, program.row_upper, *rows), "the rows"
        )
        addition.constraints = program.row_names(addition.prefix)
        for row, name in enumerate(addition.constraints, first_row):
            model.passRowName(row, name)

    def values(self, variables: Sequence[Any]) -> Floats | None:
        info = self.model.getInfo()
        if not info.valid or info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        return np.array(self.model.getSolution().col_value)[[v.index for v in variables]]


def _check(status: Any, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS refused {what}")


def _load(program: Program) -> tuple[Any, list[Any]]:
    model: Any = highspy.Highs()
    model.silent()
    HighsAdapter(model).add(program, (), added := Addition(""))
    n = program.n_columns
    model.changeColsCost(n, np.arange(n, dtype=np.int32), program.cost)
    model.changeObjectiveOffset(program.offset)
    if (squared := np.flatnonzero(program.squares)).size:
        starts = np.searchsorted(squared, np.arange(n + 1))
        hessian = (starts, squared, 2 * program.squares[squared])
        triangular = highspy.HessianFormat.kTriangular
        _check(model.passHessian(n, len(squared), triangular, *hessian), "the objective")
    return model, added.variables


def solve(program: Program, settings: Settings, run: Run) -> Solution:
    model, variables = _load(program)
    options = {
        "time_limit": run.job.remaining,
        "threads": run.job.threads,
        "random_seed": settings.seed,
        "mip_rel_gap": settings.gap,
        "mip_abs_gap": settings.absolute_gap,
        "mip_max_nodes": settings.node_limit,
        "mip_feasibility_tolerance": settings.tolerance,
        "primal_feasibility_tolerance": settings.tolerance,
    }
    for option, value in options.items():
        if value is not None:
            _check(model.setOptionValue(option, value), f"{option}={value}")
    mixed = program.integer.any()
    if settings.start is not None and mixed:
        given = np.flatnonzero(~np.isnan(settings.start)).astype(np.int32)
        model.setSolution(len(given), given, settings.start[given])
    _optimize(model, run)

    kinds = highspy.HighsModelStatus
    status = {
        kinds.kOptimal: "optimal",
        kinds.kInfeasible: "infeasible",
        kinds.kTimeLimit: run.stopped,
        kinds.kInterrupt: run.stopped,
        kinds.kSolutionLimit: "node_limit",
    }.get(model.getModelStatus())
    if status is None:
        raise SolverError(f"HiGHS ended with '{model.modelStatusToString(model.getModelStatus())}'")
    info = model.getInfo()
    objective = info.objective_function_value
    bound = info.mip_dual_bound if mixed else objective if status == "optimal" else -np.inf
    return run.finish(status, HighsAdapter(model).values(variables), objective, bound)


def _optimize(model: Any, run: Run) -> None:
    stop = threading.Event()

    def poll(event: Any) -> None:
        event.interrupt(stop.is_set())

    def record(event: Any) -> None:
        run.record(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound)

    def optimize() -> None:
        try:
            model.run()
        finally:
            model.resetGlobalScheduler(False)  # each calling thread has workers of its own

    for callback in (model.cbMipInterrupt, model.cbSimplexInterrupt, model.cbIpmInterrupt):
        callback.subscribe(poll)
    for callback in (model.cbMipInterrupt, model.cbMipImprovingSolution):
        callback.subscribe(record)
    run.watch(optimize, stop.set)
