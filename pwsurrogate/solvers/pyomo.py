"""The adapter for Pyomo blocks. It builds models; solving them is the user's choice."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import InputError
from pwsurrogate.base.extras import require
from pwsurrogate.solvers.adapter import Adapter, Addition, Linear, finite, sparse_rows
from pwsurrogate.solvers.program import Features, Program

pyo, expr, repn, fbbt = (
    require(f"pyomo.{module}", extra="pyomo", purpose="a Pyomo model")
    for module in ("environ", "core.expr", "repn", "contrib.fbbt.fbbt")
)


class PyomoAdapter(Adapter):
    """Mutable parameters and fixed variables may change between solves, so their values are never
    built in: an expression that holds one counts as a variable of its own, without bounds.
    """

    label, offers = "Pyomo", Features(products=True)

    def __init__(self, model: Any) -> None:
        if not model.parent_component().is_constructed():
            raise InputError(
                "the Pyomo block is not constructed yet; use a ConcreteModel or a block attached "
                "to one, or embed inside a block's rule"
            )
        super().__init__(model)

    def add(self, program: Program, known: Sequence[Any], addition: Addition) -> None:
        self.model.add_component(addition.prefix.rstrip("_"), block := pyo.Block(concrete=True))
        names = [name for name, count in program.column_blocks for _ in range(count)]
        addition.variables = _variables(block, program, names, len(known))
        variables = [*known, *addition.variables]
        opaque = {k for k, item in enumerate(known) if not item.is_variable_type()}
        term, linear = expr.MonomialTermExpression, expr.LinearExpression

        rows: dict[str, list[Any]] = {}
        labels = (name for name, count in program.row_blocks for _ in range(count))
        for name, (entries, columns, lower, upper) in zip(
            labels, sparse_rows(program), strict=True
        ):
            pairs = zip(entries, map(variables.__getitem__, columns), strict=True)
            if opaque.isdisjoint(columns):
                total = linear([term(pair) for pair in pairs])
            else:
                total = sum(entry * item for entry, item in pairs)
            row = (total, lower) if lower == upper else (finite(lower), total, finite(upper))
            rows.setdefault(name, []).append(row)
        for result, left, right in program.products.tolist():
            product = variables[left] * variables[right] - variables[result]
            rows.setdefault("product", []).append((product, 0))
        for name, listed in rows.items():
            indices = pyo.RangeSet(0, len(listed) - 1)
            block.add_component(name, pyo.Constraint(indices, rule=dict(enumerate(listed))))

    def remove(self, addition: Addition) -> None:
        self.model.del_component(addition.prefix.rstrip("_"))

    def names(self) -> Iterable[str]:
        return [f"{name}_" for name in self.model.component_map()]

    def unpack(self, container: Any) -> Any:
        if _is_pyomo(container, "is_indexed") and container.is_indexed():
            return {index: container[index] for index in container}
        if type(container).__name__ == "IndexedComponent_slice":
            return list(container)
        return container

    def linear(self, item: Any) -> Linear | None:
        if not _is_pyomo(item, "is_numeric_type") or not item.is_numeric_type():
            return None
        if item.is_variable_type():
            return Linear([item], [1.0])
        if item.is_expression_type(expr.ExpressionType.RELATIONAL):
            return None
        if item.is_constant():
            return Linear(constant=pyo.value(item))
        if item.polynomial_degree() not in (0, 1):
            return None
        fixed = any(variable.fixed for variable in expr.identify_variables(item))
        if fixed or any(True for _ in expr.identify_mutable_parameters(item)):
            return Linear([item], [1.0])
        form = repn.generate_standard_repn(item, quadratic=False)
        return Linear(form.linear_vars, form.linear_coefs, form.constant)

    def key(self, variable: Any) -> Hashable | None:
        root = self.model.model()
        parts = expr.identify_variables(variable)
        return id(variable) if root is None or all(p.model() is root for p in parts) else None

    def bounds(self, variables: Sequence[Any]) -> Floats:
        def declared(item: Any) -> tuple[float | None, float | None]:
            if not item.is_variable_type():
                return None, None
            # A bound that is a mutable parameter may be widened later, too.
            steady = [pyo.is_constant(bound) for bound in (item.lower, item.upper)]
            return item.lb if steady[0] else None, item.ub if steady[1] else None

        return _as_array(map(declared, variables))

    def reach(self, variables: Sequence[Any]) -> Floats:
        return _as_array(map(fbbt.compute_bounds_on_expr, variables))

    def name(self, variable: Any) -> str:
        return str(variable)

    def values(self, variables: Sequence[Any]) -> Floats | None:
        values = [pyo.value(variable, exception=False) for variable in variables]
        return None if None in values else np.array(values, float)


def _is_pyomo(item: Any, method: str) -> bool:
    return type(item).__module__.startswith("pyomo.") and hasattr(type(item), method)


def _variables(block: Any, program: Program, names: list[str], first: int) -> list[Any]:
    """The columns from `first` on, as one indexed variable for each name."""
    columns: dict[str, list[int]] = {}
    for column, name in enumerate(names[first:], first):
        columns.setdefault(name, []).append(column)
    lower, upper = program.lower.tolist(), program.upper.tolist()
    integer, binary = program.integer.tolist(), program.binary.tolist()
    made: list[Any] = [None] * len(names)
    for name, members in columns.items():
        block.add_component(name, indexed := pyo.Var(pyo.RangeSet(0, len(members) - 1)))
        for j, variable in zip(members, indexed.values(), strict=True):
            if integer[j]:
                variable.domain = pyo.Binary if binary[j] else pyo.Integers
            variable.bounds = finite(lower[j]), finite(upper[j])
            made[j] = variable
    return made[first:]


def _as_array(pairs: Iterable[tuple[float | None, float | None]]) -> Floats:
    bounds = np.array(list(pairs), float).reshape(-1, 2)
    return np.where(np.isnan(bounds), [-math.inf, math.inf], bounds).T
