"""`embed`: a surrogate as constraints in the user's optimisation model."""

import gc
import importlib
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import InputError, SolverError, SurrogateWarning
from pwsurrogate.base.pickles import pickled_by_name
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.embedding.assembly import Assembly, Placement, assemble
from pwsurrogate.embedding.columns import Columns, input_table, object_array, output_table
from pwsurrogate.embedding.confinement import NAMED, Confinement
from pwsurrogate.embedding.expressions import ExpressionReader, Expressions
from pwsurrogate.optimum.leaf_cells import cells_within
from pwsurrogate.solvers.adapter import Adapter, Addition

FORMULATIONS = ("hull", "bigm", "indicator")
SOLVER_TOLERANCE = 1e-6
SMALL_RANGE = 100 * SOLVER_TOLERANCE
ON_A_CUT = 2e-5  # in unit coordinates: how far a solver's default tolerances let a point stray

# The package and class of a model, and the module and class of its adapter.
_HOSTS = {
    ("gurobipy", "Model"): ("gurobi", "GurobiAdapter"),
    ("highspy", "Highs"): ("highs", "HighsAdapter"),
    ("pyscipopt", "Model"): ("scip", "ScipAdapter"),
    ("pyomo", "BlockData"): ("pyomo", "PyomoAdapter"),
}
_next_numbers: "WeakKeyDictionary[Any, int]" = WeakKeyDictionary()


@pickled_by_name
@dataclass(frozen=True)
class LinkStats:
    """What an embedding added to its model.

    Attributes
    ----------
    formulation : str
        "hull", "bigm" or "indicator".
    n_points : int
    n_leaves : int
        Leaves that the variables' bounds left in play, summed over the points.
    n_variables, n_binaries, n_constraints : int
        `n_variables` includes the binaries. A constraint with two limits counts once.
    band : str or None
        Which error the outputs may stray by: "proven" or "measured".
    band_width : tuple of float
        That error for each output; zeros without a band.
    """

    formulation: str
    n_points: int
    n_leaves: int
    n_variables: int
    n_binaries: int
    n_constraints: int
    band: str | None
    band_width: tuple[float, ...]


@dataclass(frozen=True)
class _Placed:
    """An embedding as it stands in its model."""

    adapter: Adapter
    addition: Addition
    request: Placement
    known: list[Any]  # the variables of `request`'s expressions
    made: list[Any]  # the new output variables, flat; none where y was given
    witness: Any  # a new variable: where it has no value, the model is not solved


class Link:
    """A surrogate within a model. Made by `embed`.

    Attributes
    ----------
    inputs, outputs : ndarray of the library's variables
        Of shape (inputs,) and (outputs,) for one point; a batch has one row for each point.
    stats : LinkStats
    """

    def __init__(
        self, inputs: np.ndarray, outputs: np.ndarray, stats: LinkStats, placed: _Placed
    ) -> None:
        self.inputs = inputs
        self.outputs = outputs
        self.stats = stats
        self._placed: _Placed | None = placed

    def solution(self) -> tuple[Floats, Floats]:
        """`(x, y)` after a solve, shaped as for `s(x)`. x is clipped to the domain."""
        x, y = self._solution(self._in_model())
        return (x[0], y[0]) if self.outputs.ndim == 1 else (x, y)

    def error(self) -> Floats:
        """|y - s(x)| after a solve, shaped like `outputs`.

        On a cut either side's value is right, so there it is the distance from the nearer one.
        """
        placed = self._in_model()
        points = zip(*self._solution(placed), strict=True)
        errors = [_error(placed.request.surrogate, x, y) for x, y in points]
        return np.reshape(errors, self.outputs.shape)

    def remove(self) -> None:
        """Take everything that `embed` added out of the model. A second call does nothing."""
        if self._placed is not None:
            self._placed.adapter.remove(self._placed.addition)
            self._placed = None

    def __repr__(self) -> str:
        return f"<Link{' (removed)' * (self._placed is None)}: {self.stats}>"

    def _in_model(self) -> _Placed:
        if self._placed is None:
            raise SolverError("this embedding was removed from its model; embed it again")
        return self._placed

    @staticmethod
    def _solution(placed: _Placed) -> tuple[Floats, Floats]:
        request, domain = placed.request, placed.request.surrogate.domain
        values = placed.adapter.values([*placed.known, *placed.made, placed.witness])
        if values is None:
            raise SolverError("the model has no solution; solve it first, and check its status")
        x = np.clip(request.x.evaluate(values), domain.low, domain.high)
        if request.y is not None:
            return x, request.y.evaluate(values)
        return x, values[len(placed.known) : -1].reshape(len(x), -1)


@pickled_by_name
def embed(
    s: Piecewise,
    model: Any,
    x: Any,
    y: Any = None,
    *,
    formulation: str = "auto",
    band: bool = False,
) -> Link:
    """Add the constraint y = s(x) to an optimisation model. An error leaves the model as it was.

    Parameters
    ----------
    s : Surrogate
    model : gurobipy.Model, Pyomo block, pyscipopt.Model or highspy.Highs
    x : variables, numbers and linear expressions
        Of shape (inputs,) or (points, inputs): lists, arrays, the library's own containers, or a
        mapping by input name. They are confined to the domain, and leaves that their present bounds
        exclude are left out, so embed again after widening a bound.
    y : optional
        The outputs, held likewise. By default they are made, with tight bounds.
    formulation : "auto", "hull", "bigm" or "indicator"
    band : bool
        Let y lie anywhere within the surrogate's error of s(x): the proven error where it has a
        certificate, else the measured one. `stats.band` says which.
    """
    if not isinstance(s, Piecewise):
        raise InputError(f"embed takes a Surrogate, not a {type(s).__name__}; compile it first")
    if s.smooth or s.region_chart is not None:
        kind = "with smooth=True" if s.smooth else "over a Region"
        raise InputError(f"embed does not take a surrogate that was compiled {kind}")
    adapter = _adapter_for(model)
    candidates = _candidates(formulation, adapter, s)
    evidence, band_width = _band(s, band)

    labels, names = s.domain.labels, s.output_names
    table, single = input_table(adapter, x, Columns("x", "input", labels, bool(s.domain.names)))
    reader = ExpressionReader(adapter)
    inputs, outputs, given = reader.read(table, "x", labels), None, None
    if y is not None:
        given = output_table(adapter, y, Columns("y", "output", names, False), len(table))
        outputs = reader.read(given, "y", names)
    known = reader.variables
    box = Confinement(adapter, known, inputs, s.domain)
    request = Placement(s, len(known), inputs, outputs, box.low, box.high, band_width)
    chosen, assembly = _first_admitted(request, candidates, adapter)
    box.warn(stacklevel=2)
    _warn_of_small_outputs(s, outputs)

    program, addition = assembly.program, Addition(_fresh_prefix(adapter))
    with _all_or_nothing(adapter, addition):
        adapter.add(program, known, addition)
    variables = known + addition.variables
    made = [] if assembly.outputs is None else [variables[j] for j in assembly.outputs.flat]
    stats = LinkStats(
        formulation=chosen,
        n_points=len(table),
        n_leaves=assembly.n_pieces,
        n_variables=len(addition.variables),
        n_binaries=int(program.integer.sum()),
        n_constraints=program.n_rows + len(program.products),
        band=evidence,
        band_width=tuple(band_width.tolist()),
    )
    items = adapter.pack(object_array(made)).reshape(len(table), -1) if given is None else given
    placed = _Placed(adapter, addition, request, known, made, variables[assembly.witness])
    return Link(table[0], items[0], stats, placed) if single else Link(table, items, stats, placed)


def _adapter_for(model: Any) -> Adapter:
    for kind in type(model).__mro__:
        if host := _HOSTS.get((kind.__module__.partition(".")[0], kind.__name__)):
            return getattr(importlib.import_module(f"pwsurrogate.solvers.{host[0]}"), host[1])(
                model
            )
    raise InputError(
        f"cannot embed in a {type(model).__name__}; give a gurobipy.Model, a Pyomo model or single "
        "block, a pyscipopt.Model or a highspy.Highs"
    )


def _candidates(formulation: str, adapter: Adapter, s: Piecewise) -> list[str]:
    """The formulations to try, best first; a later one serves where a licence is too small."""
    name = re.sub(r"[-_ ]|convex", "", str(formulation).lower())
    if name not in ("auto", *FORMULATIONS):
        raise InputError(
            f"unknown formulation {formulation!r}; choose 'auto', 'hull', 'bigm' or 'indicator'"
        )
    if s.degree > 1 and not adapter.offers.products:
        raise SolverError(
            f"{adapter.label} takes only linear constraints, but the surrogate's leaves have "
            f"degree {s.degree}; compile with degree=1, or use a SCIP, Gurobi or Pyomo model"
        )
    if name == "indicator" and not adapter.offers.indicators:
        raise SolverError(
            f"{adapter.label} has no indicator constraints; use formulation='hull' or 'bigm'"
        )
    if name != "auto":
        return [name]
    return ["hull", "bigm"] if s.degree <= 1 else ["bigm"]  # benchmarks/embedding.py compares them


def _band(s: Piecewise, band: bool) -> tuple[str | None, Floats]:
    if not isinstance(band, bool | np.bool_):
        raise InputError(f"band must be True or False, not {band!r}")
    if not band:
        return None, np.zeros(s.n_outputs)
    proof = s.certificate
    evidence, width = ("measured", s.report.max_error) if proof is None else ("proven", proof.upper)
    if not np.isfinite(width).all():
        raise InputError(
            f"band=True needs a finite error, but the {evidence} one is {width.tolist()}; "
            "certify the surrogate, with a longer time_limit"
        )
    return evidence, width


def _warn_of_small_outputs(s: Piecewise, y: Expressions | None) -> None:
    """A solver's absolute gap would end the search for such an output's optimum early."""
    spread, gain = s.report.output_range, np.ones(s.n_outputs)
    if y is not None:
        gain = abs(y.matrix).sum(axis=1).reshape(y.constants.shape).max(axis=0)
    small = np.flatnonzero((spread > 0) & (spread < SMALL_RANGE * np.minimum(gain, 1)))
    if small.size:
        named = ", ".join(f"{s.output_names[o]!r} spans {spread[o]:.2g}" for o in small[:NAMED])
        warnings.warn(
            "an output's range is near a solver's tolerance, so a solve may call a poor point "
            f"optimal: {named}. Give such an output as y=[unit * w], and use the variable w",
            SurrogateWarning,
            stacklevel=3,
        )


def _first_admitted(
    request: Placement, candidates: list[str], adapter: Adapter
) -> tuple[str, Assembly]:
    objections = []
    for formulation in candidates:
        assembly = assemble(request, formulation)
        objections.append(adapter.objection(assembly.program, request.n_known))
        if objections[-1] is None:
            return formulation, assembly
    raise SolverError(
        f"{objections[0]}; use a full licence, a HiGHS or SCIP model, tighter bounds on the "
        "inputs, or a surrogate with fewer leaves"
    )


def _fresh_prefix(adapter: Adapter) -> str:
    """`pws0_`, `pws1_`, ... A copied or loaded model may have some already."""
    number = _next_numbers.get(adapter.model)
    if number is None:
        matches = (re.match(r"pws(\d{1,9})_", name) for name in adapter.names())
        number = max((int(match[1]) + 1 for match in matches if match), default=0)
    _next_numbers[adapter.model] = number + 1
    return f"pws{number}_"


@contextmanager
def _all_or_nothing(adapter: Adapter, addition: Addition) -> Iterator[None]:
    """Undo a failed addition. Garbage collection would dominate amid millions of new objects."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    except BaseException:
        adapter.remove(addition)
        raise
    finally:
        if collecting:
            gc.enable()


def _error(s: Piecewise, x: Floats, y: Floats) -> Floats:
    u = s.domain.to_unit(x)
    near = cells_within(s.tree, u - ON_A_CUT, u + ON_A_CUT).leaves
    errors = np.abs(s.tree.evaluate(np.tile(u, (len(near), 1)), near) - y)
    # One leaf serves all outputs. An output on which the leaves agree must not decide by rounding.
    scale = s.report.output_range + SOLVER_TOLERANCE * (1 + np.abs(y))
    return errors[np.argmin(((errors - errors.min(axis=0)) / scale).sum(axis=1))]
