"""The four modelling libraries behind the few verbs that the tests need."""

import gurobipy as gp
import highspy
import numpy as np
import pyomo.environ as pyo
import pyscipopt


class Host:
    def variables(self, box):
        return [self.variable(low, high) for low, high in box]

    def optimum(self, objective, sign=1):
        """The least of `objective` for sign 1 and the greatest for -1; None if infeasible."""
        value = self.minimize(sign * objective)
        return None if value is None else sign * value


class Gurobi(Host):
    env = None

    def __init__(self):
        Gurobi.env = Gurobi.env or gp.Env(params={"OutputFlag": 0, "Threads": 1, "MIPGap": 1e-7})
        self.model = gp.Model(env=Gurobi.env)

    def variable(self, low=-np.inf, high=np.inf, name=""):
        return self.model.addVar(low, high, name=name)

    def require(self, constraint):
        self.model.addConstr(constraint)

    def bound(self, variable, low, high):
        variable.LB, variable.UB = low, high

    def bounds(self, variable):
        return variable.LB, variable.UB

    def minimize(self, objective):
        self.model.setObjective(objective)
        self.model.optimize()
        return self.model.ObjVal if self.model.Status == gp.GRB.OPTIMAL else None

    def size(self):
        model = self.model
        model.update()
        return model.NumVars, model.NumConstrs + model.NumQConstrs + model.NumGenConstrs

    def write(self, path):
        self.model.write(str(path))


class Highs(Host):
    def __init__(self):
        self.model = highspy.Highs()
        self.model.silent()
        self.model.setOptionValue("mip_rel_gap", 1e-7)

    def variable(self, low=-np.inf, high=np.inf, name=None):
        return self.model.addVariable(low, high, name=name)

    def require(self, constraint):
        self.model.addConstr(constraint)

    def bound(self, variable, low, high):
        self.model.changeColBounds(variable.index, low, high)

    def bounds(self, variable):
        return self.model.getCol(variable.index)[2:4]

    def minimize(self, objective):
        self.model.minimize(objective)
        solved = self.model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return self.model.getObjectiveValue() if solved else None

    def size(self):
        return self.model.getNumCol(), self.model.getNumRow()

    def write(self, path):
        self.model.writeModel(str(path))


class Scip(Host):
    def __init__(self):
        self.model = pyscipopt.Model()
        self.model.hideOutput()
        self.model.setParam("limits/gap", 1e-7)

    def variable(self, low=-np.inf, high=np.inf, name=""):
        self.model.freeTransform()
        return self.model.addVar(name, lb=max(low, -1e20), ub=min(high, 1e20))

    def require(self, constraint):
        self.model.freeTransform()
        self.model.addCons(constraint)

    def bound(self, variable, low, high):
        self.model.freeTransform()
        self.model.chgVarLb(variable, None)
        self.model.chgVarUb(variable, high)
        self.model.chgVarLb(variable, low)

    def bounds(self, variable):
        return variable.getLbOriginal(), variable.getUbOriginal()

    def minimize(self, objective):
        self.model.freeTransform()
        self.model.setObjective(objective)
        self.model.optimize()
        return self.model.getObjVal() if self.model.getStatus() in ("optimal", "gaplimit") else None

    def size(self):
        return self.model.getNVars(False), self.model.getNConss(False)

    def write(self, path):
        self.model.writeProblem(str(path), verbose=False)


class Pyomo(Host):
    """Solved by HiGHS, or by Gurobi where there are products."""

    def __init__(self):
        self.model = pyo.ConcreteModel()
        self.model.rules = pyo.ConstraintList()
        self.model.goal = pyo.Objective(expr=0)
        self.count = 0

    def variable(self, low=-np.inf, high=np.inf, name=None):
        self.count += 1
        variable = pyo.Var(bounds=(float(low), float(high)))
        self.model.add_component(name or f"x{self.count}", variable)
        return variable

    def require(self, constraint):
        self.model.rules.add(constraint)

    def bound(self, variable, low, high):
        variable.bounds = float(low), float(high)

    def bounds(self, variable):
        return variable.bounds

    def minimize(self, objective):
        self.model.goal.expr = objective
        blocks = self.model.block_data_objects()
        if any(block.component("product") is not None for block in blocks):
            solver, options = pyo.SolverFactory("gurobi_direct"), {"MIPGap": 1e-7, "Threads": 1}
        else:
            solver, options = pyo.SolverFactory("appsi_highs"), {"mip_rel_gap": 1e-7}
        result = solver.solve(self.model, options=options, load_solutions=False)
        if not pyo.check_optimal_termination(result):
            return None
        self.model.solutions.load_from(result)
        return pyo.value(self.model.goal)

    def size(self):
        return self.model.nvariables(), self.model.nconstraints()

    def write(self, path):
        self.model.write(str(path), io_options={"symbolic_solver_labels": True})


HOSTS = [Gurobi, Highs, Scip, Pyomo]
