"""The leaves' table, and Horner's scheme as straight-line code for each order of derivatives."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from pwsurrogate.base.arrays import Ints
from pwsurrogate.core.basis import exponents, n_terms
from pwsurrogate.core.horner import Scheme, centred_coefficients, horner, horner_scheme
from pwsurrogate.export.c.plan import C_TYPES, Plan, Table, coordinate, indices, statements

MAX_PADDING = 1.25  # of a polynomial's coefficients, for the sake of splitting it in halves

# For each derivative that is not zero, named by its sorted axes, the variable that holds it.
Jet = dict[tuple[int, ...], str]

LEAF = """\
/* $note */
static inline void ${name}_leaf$order(int32_t leaf, const $real *u, size_t gap, $real *jet)
{
    const $real *centre = $row;
$body
}"""
NOTES = (
    "A leaf's polynomials by Horner's scheme: jet[k] is output k.",
    "As before, and jet[(1 + j) * $lanes + k] is the slope of output k along u[j].",
    "As before, and then the upper triangle of the Hessian, row by row.",
)


class Polynomials:
    """The tables and functions that end in `NAME_leaf0`, `NAME_leaf1` and `NAME_leaf2`."""

    def __init__(self, plan: Plan) -> None:
        self._plan, tree = plan, plan.s.tree
        self._dimension = tree.dimension
        self._degrees = np.unique(tree.degrees).tolist() if plan.compact else [tree.degree]
        splits = tree.n_outputs == 1 and not plan.compact
        self._halves = _halves(tree.dimension, tree.degree) if splits else None

    @property
    def tables(self) -> list[Table]:
        plan, tree = self._plan, self._plan.s.tree
        rows = centred_coefficients(tree).reshape(tree.n_leaves, -1)
        note = "For each leaf a centre, then for each term its coefficient in each output."
        if self._halves is not None:
            rows = np.pad(rows, [(0, 0), (0, 1)])[:, self._halves[1]]
            note = "For each leaf a centre, then its coefficients in pairs of even and odd."
        spare = np.zeros((tree.n_leaves, plan.lanes - tree.n_outputs))
        rows = plan.reals(np.hstack([tree.centres, rows, spare]))
        if len(self._degrees) == 1:
            return [Table("leaves", rows, note)]
        terms = np.array([n_terms(tree.dimension, degree) for degree in tree.degrees.tolist()])
        lengths = tree.dimension + terms * tree.n_outputs
        return [
            Table("degrees", indices(tree.degrees), "Each leaf's degree."),
            Table("firsts", indices(np.cumsum(lengths) - lengths), "Where each leaf begins."),
            Table("leaves", rows[np.arange(rows.shape[1]) < lengths[:, None]], note),
        ]

    def function(self, order: int) -> tuple[str, int]:
        """Its text, and the multiply-adds of a leaf of the highest degree."""
        plan, name, real = self._plan, self._plan.name, C_TYPES[self._plan.arithmetic]
        used = range(self._dimension if plan.s.degree else 0)
        lines = [f"const {real} w{j} = {coordinate(j)} - centre[{j}];" for j in used]
        lines = lines or ["(void)u;", "(void)gap;"]
        row = f"{name}_leaves[leaf]"
        if self._halves is not None and not order:
            body, count = self._by_halves(self._halves[0])
        elif len(self._degrees) == 1:
            body, count = self._by_outputs(self._degrees[0], order)
        else:
            row = f"{name}_leaves + {name}_firsts[leaf]"
            body = [f"switch ({name}_degrees[leaf]) {{"]
            for degree in self._degrees:
                loop, count = self._by_outputs(degree, order)
                body.append("default:" if degree == self._degrees[-1] else f"case {degree}:")
                body += [f"    {line}" for line in [*loop, "break;"]]
            body.append("}")
        note = plan.fill(NOTES[order])
        text = plan.fill(LEAF, note=note, order=order, row=row, body=statements(lines + body))
        return text, len(used) + count

    def _by_outputs(self, degree: int, order: int) -> tuple[list[str], int]:
        plan, outputs = self._plan, self._plan.s.n_outputs
        stored = [] if self._halves is None else self._halves[1].tolist()
        places = {term: place for place, term in enumerate(stored)}
        scheme = horner_scheme(self._dimension, degree)
        lines, jet, count = self._horner(scheme, lambda t: places.get(t, t * outputs), order)
        axes = range(self._dimension)
        parts = [part for k in range(order + 1) for part in combinations_with_replacement(axes, k)]
        lines += [
            f"jet[{p * plan.lanes} + k] = {jet.get(part, 0)};" for p, part in enumerate(parts)
        ]
        return self._loop(plan.lanes, lines), count * plan.lanes

    def _by_halves(self, scheme: Scheme) -> tuple[list[str], int]:
        last, real = self._dimension - 1, C_TYPES[self._plan.arithmetic]
        lines, jet, count = self._horner(scheme, lambda term: 2 * term, 0)
        body = [
            f"const {real} w{last + 1} = w{last} * w{last};",
            f"{real} halves[2]; /* even and odd in w{last}: they share one vector */",
            *self._loop(2, [*lines, f"halves[k] = {jet[()]};"]),
            f"jet[0] = halves[0] + w{last} * halves[1];",
        ]
        return body, 2 * count + 2

    def _loop(self, lanes: int, lines: list[str]) -> list[str]:
        first = f"const {C_TYPES[self._plan.arithmetic]} *c = centre + {self._dimension} + k;"
        return [
            f"for (int k = 0; k < {lanes}; k++) {{",
            *(f"    {x}" for x in [first, *lines]),
            "}",
        ]

    def _horner(
        self, scheme: Scheme, place: Callable[[int], int], order: int
    ) -> tuple[list[str], Jet, int]:
        """Statements, the jet that they leave, and their multiply-adds."""
        lines: list[str] = []
        count = 0

        def multiply_add(a: Jet, j: int, b: Jet) -> Jet:
            """Of a·w_j + b. By Leibniz's rule each derivative of `a` enters the next along j."""
            nonlocal count
            sums = {axes: [value] for axes, value in b.items()}
            for axes, value in a.items():
                sums.setdefault(axes, []).append(f"w{j} * {value}")
                if len(axes) < order:
                    higher = tuple(sorted((*axes, j)))
                    sums.setdefault(higher, []).append(f"2 * {value}" if j in axes else value)
            jet = {axes: " + ".join(terms) for axes, terms in sums.items()}
            for axes, terms in sums.items():
                if " " in jet[axes]:
                    count += len(terms) - (" " not in terms[0])
                    variable = f"t{len(lines)}"
                    lines.append(
                        f"const {C_TYPES[self._plan.arithmetic]} {variable} = {jet[axes]};"
                    )
                    jet[axes] = variable
            return jet

        def coefficient(term: int) -> Jet:
            return {(): f"c[{place(term)}]"}

        jet = horner(scheme, coefficient, multiply_add)
        return lines, jet, count


def _halves(dimension: int, degree: int) -> tuple[Scheme, Ints] | None:
    """One output as even + w·odd in the last coordinate w, whose square becomes a new one.

    The two parts have the same shape, so a compiler loads and computes them as one vector. Gives
    their scheme, and the terms in the order that they are stored in, with -1 for a zero.
    """
    last, scheme = dimension - 1, horner_scheme(dimension, degree)
    if last < 0 or degree < 3:
        return None
    even = np.flatnonzero(exponents(dimension, degree)[:, last] % 2 == 0).tolist()
    if 2 * len(even) > MAX_PADDING * len(scheme):
        return None
    place = {term: k for k, term in enumerate(even)}
    times_last = {term: later for term, row in enumerate(scheme) for later, j in row if j == last}
    paired = tuple(
        tuple(
            (place[later], j) if j < last else (place[times_last[later]], last + 1)
            for later, j in scheme[term]
            if j < last or later in times_last
        )
        for term in even
    )
    return paired, np.ravel([(term, times_last.get(term, -1)) for term in even])
