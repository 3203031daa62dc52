"""The workspace of a HiGHS model: the model read as a program."""

from dataclasses import replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pwsurrogate.base.arrays import Ints
from pwsurrogate.base.errors import SolverError
from pwsurrogate.solvers.highs import HighsAdapter
from pwsurrogate.solvers.program import ProgramBuilder
from pwsurrogate.solvers.run import Solution
from pwsurrogate.solvers.workspaces.workspace import SetAside, Workspace


class HighsWorkspace(Workspace):
    whole = linear_objective = True

    def __init__(self, adapter: HighsAdapter, aside: SetAside) -> None:
        super().__init__(adapter, aside)
        model, kinds = adapter.model, highspy.HighsVarType
        if model.getHessianNumNz() or model.getNumLinearObjectives():
            raise SolverError(
                "HiGHS takes only one linear objective beside the binaries that a network needs; "
                "use one, or a SCIP, Gurobi or Pyomo model"
            )
        lp = model.getLp()
        columns, rows = np.ones(lp.num_col_, bool), np.ones(lp.num_row_, bool)
        for own_columns, own_rows in map(adapter.locate, aside.additions):
            columns[own_columns] = rows[own_rows] = False
        columns[[variable.index for variable in aside.outputs]] = True
        self._kept = kept = np.flatnonzero(columns)
        self.sign = int(lp.sense_)
        kind = np.array([*map(int, lp.integrality_)] or [0] * lp.num_col_)[kept]
        self._read(
            kept.tolist(),
            np.array([lp.col_lower_, lp.col_upper_])[:, kept],
            np.isin(kind, [int(kinds.kInteger), int(kinds.kSemiInteger)]),
            _matrix(lp)[np.flatnonzero(rows)][:, kept],
            np.array([lp.row_lower_, lp.row_upper_])[:, rows],
            (np.array(lp.col_cost_)[kept], lp.offset_),
        )
        semi = np.isin(kind, [int(kinds.kSemiContinuous), int(kinds.kSemiInteger)])
        if semi.any():
            self._switch(np.flatnonzero(semi))

    def _switch(self, semi: Ints) -> None:
        """lower * on <= variable <= upper * on, for each semicontinuous one."""
        linear, builder = self.linear, ProgramBuilder()
        lower, upper = linear.lower.copy(), linear.upper.copy()
        if not np.isfinite(upper[semi]).all():
            raise SolverError("a semicontinuous variable has no upper bound; give it one")
        builder.variables("known", linear.n_columns)
        on = builder.binaries("on", len(semi))
        builder.rows("least", len(semi), [(1, semi), (-lower[semi], on)], lower=0)
        builder.rows("most", len(semi), [(1, semi), (-upper[semi], on)], upper=0)
        lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)
        self.linear = replace(linear, lower=lower, upper=upper)
        self.linear = self.joined(builder.build())

    def hand_over(self, found: Solution | None) -> float:
        """HiGHS works out a given solution's objective only in a postsolve, here one of nothing."""
        model = self._adapter.model
        model.clearSolver()
        if found is None or found.values is None:
            return np.inf
        solution, every = highspy.HighsSolution(), np.zeros(model.getNumCol())
        every[self._kept] = found.values[: len(self._kept)]
        solution.col_value = every
        options = {"output_flag": False, "presolve_reduction_limit": 0}
        before = {name: model.getOptionValue(name)[1] for name in options}
        try:
            for name, value in options.items():
                model.setOptionValue(name, value)
            model.presolve()
            if model.getModelPresolveStatus() == highspy.HighsPresolveStatus.kNotReduced:
                model.postsolve(solution)
            if not np.array_equal(model.getSolution().col_value, every):
                model.setSolution(solution)
        finally:
            for name, value in reversed(before.items()):
                model.setOptionValue(name, value)
        return found.objective


def _matrix(lp: Any) -> sparse.csr_array:
    stored = lp.a_matrix_
    by_column = stored.format_ == highspy.MatrixFormat.kColwise
    parts = np.array(stored.value_, float), np.array(stored.index_, int), stored.start_
    kind = sparse.csc_array if by_column else sparse.csr_array
    return sparse.csr_array(kind(parts, shape=(lp.num_row_, lp.num_col_)))
