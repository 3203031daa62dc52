"""VNN-LIB files: boxes of inputs, each with the linear conditions that are unsafe in it.

A file's assertions describe a counterexample. They are read with exact fractions, multiplied out
into alternatives, and only then rounded, each number once, to the nearest float.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, pairwise, product

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats
from pwsurrogate.base.errors import InputError
from pwsurrogate.base.files import PathLike
from pwsurrogate.base.limits import MAX_INPUTS, MAX_OUTPUTS, check_limit
from pwsurrogate.core.box import Box
from pwsurrogate.readers.sexpressions import Term, TermError, read_terms

MAX_ALTERNATIVES = 100_000
MAX_ENTRIES = 20_000_000  # numbers in all the alternatives together
MAX_NUMBER_BITS = 20_000  # of an exact intermediate result

_NUMBER = re.compile(r"[+-]?(\d{1,800}(\.\d{0,800})?|\.\d{1,800})([eE][+-]?\d{1,3})?", re.ASCII)
_VARIABLE = re.compile(r"([XY])_(\d{1,9})", re.ASCII | re.IGNORECASE)
_OPPOSITE = {"<=": ">", "<": ">=", ">=": "<", ">": "<="}
_IGNORED = {"set-logic", "set-info", "set-option", "check-sat", "get-model", "get-value", "exit"}


@dataclass(frozen=True, eq=False)
class Conjunction:
    """Unsafe where all of `rows @ [x, y] <= limits` hold, with < where `strict`."""

    rows: Floats  # (conditions, inputs + outputs)
    limits: Floats
    strict: Bools

    def holds_at(self, x: Floats, y: Floats) -> Bools:
        """For (n, inputs) points and their (n, outputs) values."""
        sides = np.hstack([x, y]) @ self.rows.T
        return np.asarray(np.where(self.strict, sides < self.limits, sides <= self.limits).all(1))


@dataclass(frozen=True, eq=False)
class UnsafeBox:
    """A box of inputs. A point of it is unsafe where any of the conjunctions holds."""

    box: Box
    unsafe: tuple[Conjunction, ...]

    def unsafe_at(self, x: Floats, y: Floats) -> Bools:
        """For (n, inputs) points of the box and their (n, outputs) values."""
        return np.asarray(np.any([each.holds_at(x, y) for each in self.unsafe], axis=0))


@dataclass(frozen=True, eq=False)
class Property:
    """It holds if no region has an unsafe point."""

    n_inputs: int
    n_outputs: int
    regions: tuple[UnsafeBox, ...]

    def hull(self) -> Box:
        """The smallest box around all the regions."""
        low = np.min([region.box.low for region in self.regions], axis=0)
        return Box(low, np.max([region.box.high for region in self.regions], axis=0))


Variable = tuple[str, int]  # ("X", 3)
Linear = dict[Variable | None, Fraction]  # the key None holds the constant


@dataclass(frozen=True)
class _Inequality:
    """`side <= 0`, or `side < 0`."""

    side: Linear
    strict: bool


Alternatives = list[tuple[_Inequality, ...]]  # an "or" of "and"s


def read_property(path: PathLike) -> Property:
    """Read a VNN-LIB file. An error names the line at fault."""
    declared: dict[str, Variable] = {}
    assertions = []
    try:
        for command in read_terms(path):
            name, arguments = command.call()
            if name in ("declare-const", "declare-fun"):
                _declare(command, declared)
            elif name == "assert":
                if len(arguments) != 1:
                    raise TermError(command, "assert takes one condition; join several with 'and'")
                assertions.append(_formula(arguments[0], declared, negated=False))
            elif name not in _IGNORED:
                raise TermError(
                    command, f"unknown command {name!r}; VNN-LIB 1 has declare-const and assert"
                )
        return _assemble(_all_of(assertions), declared.values())
    except TermError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _declare(command: Term, declared: dict[str, Variable]) -> None:
    name, arguments = command.call()
    if name == "declare-fun" and len(arguments) == 3 and arguments[1].items == ():
        arguments = arguments[::2]
    if len(arguments) != 2 or arguments[1].word.lower() != "real":
        raise TermError(command, "a declaration reads (declare-const X_0 Real)")
    word = arguments[0].word
    if not (match := _VARIABLE.fullmatch(word)):
        raise TermError(command, f"{word!r} is neither an input X_i nor an output Y_i")
    variable = (match[1].upper(), int(match[2]))
    if declared.setdefault(word, variable) is not variable:
        raise TermError(command, f"{word} is declared twice")


def _formula(term: Term, declared: dict[str, Variable], negated: bool) -> Alternatives:
    if term.word in ("true", "false"):
        return [()] if (term.word == "true") != negated else []
    name, arguments = term.call()
    if name == "not" and len(arguments) == 1:
        return _formula(arguments[0], declared, not negated)
    if name in ("and", "or") and arguments:
        parts = [_formula(argument, declared, negated) for argument in arguments]
    elif name == "=>" and len(arguments) == 2:
        premise, conclusion = arguments
        parts = [_formula(premise, declared, not negated), _formula(conclusion, declared, negated)]
    elif (name == "=" or name in _OPPOSITE) and len(arguments) >= 2:
        sides = [_linear(argument, declared) for argument in arguments]
        parts = [
            [(_compare(left, _OPPOSITE[relation] if negated else relation, right),)]
            for left, right in pairwise(sides)
            for relation in (("<=", ">=") if name == "=" else (name,))
        ]
    else:
        raise TermError(
            term,
            f"{name!r} with {len(arguments)} arguments is no condition; "
            "use and, or, not, =>, or compare two terms with <=, >=, <, > or =",
        )
    return _any_of(parts) if (name in ("or", "=>")) != negated else _all_of(parts)


def _compare(left: Linear, relation: str, right: Linear) -> _Inequality:
    small, large = (left, right) if relation[0] == "<" else (right, left)
    return _Inequality(_sum([small, _scaled(large, Fraction(-1))]), strict=len(relation) == 1)


def _any_of(parts: Sequence[Alternatives]) -> Alternatives:
    check_limit(sum(map(len, parts)), MAX_ALTERNATIVES, "alternatives in a property")
    return list(chain.from_iterable(parts))


def _all_of(parts: Sequence[Alternatives]) -> Alternatives:
    if not all(parts):
        return []
    count = 1
    for part in parts:
        check_limit(count := count * len(part), MAX_ALTERNATIVES, "alternatives in a property")
    length = sum(max(map(len, part)) for part in parts)
    check_limit(count * length, MAX_ENTRIES, "conditions in a property's alternatives")
    return [tuple(chain.from_iterable(choice)) for choice in product(*parts)]


def _linear(term: Term, declared: dict[str, Variable]) -> Linear:
    if term.items is None:
        if term.word in declared:
            return {declared[term.word]: Fraction(1)}
        if not _NUMBER.fullmatch(term.word):
            raise TermError(
                term, f"{term.word[:40]!r} is neither a declared variable nor a number like -0.25"
            )
        return _checked(term, {None: Fraction(term.word)})
    if len(term.items) == 1 and _NUMBER.fullmatch(term.items[0].word):
        return _linear(term.items[0], declared)
    name, arguments = term.call()
    if name not in ("+", "-", "*", "/") or not arguments:
        raise TermError(term, f"{name!r} makes no linear term; use +, -, * or / with arguments")
    first, *rest = (_linear(argument, declared) for argument in arguments)
    if name == "+":
        return _checked(term, _sum([first, *rest]))
    if name == "-":
        minus = Fraction(-1)
        difference = _sum([first, _scaled(_sum(rest), minus)]) if rest else _scaled(first, minus)
        return _checked(term, difference)
    for other in rest:
        if name == "*" and any(other):
            first, other = other, first
        factor = other.get(None, Fraction(0))
        if any(other) or (name == "/" and not factor):
            raise TermError(
                term, "terms must be linear: multiply by numbers, divide by nonzero ones"
            )
        first = _checked(term, _scaled(first, factor if name == "*" else 1 / factor))
    return first


def _checked(term: Term, linear: Linear) -> Linear:
    for value in linear.values():
        if abs(value) > 1e300 or value.denominator.bit_length() > MAX_NUMBER_BITS:
            raise TermError(term, "a number is too large or too long; keep it below 1e300")
    return linear


def _scaled(linear: Linear, factor: Fraction) -> Linear:
    return {key: value * factor for key, value in linear.items()}


def _sum(parts: Iterable[Linear]) -> Linear:
    total: Linear = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total.get(key, 0) + value
    return {key: value for key, value in total.items() if value}


def _count(variables: Iterable[Variable], kind: str) -> int:
    indices = sorted(index for letter, index in variables if letter == kind)
    for expected, index in enumerate(indices):
        if index != expected:
            raise InputError(f"declare {kind}_0 to {kind}_{indices[-1]}, each of them once")
    return len(indices)


def _assemble(alternatives: Alternatives, variables: Iterable[Variable]) -> Property:
    inputs, outputs = _count(variables, "X"), _count(variables, "Y")
    if not inputs:
        raise InputError("no input is declared; begin with (declare-const X_0 Real)")
    check_limit(inputs, MAX_INPUTS, "inputs")
    check_limit(outputs, MAX_OUTPUTS, "outputs")
    regions: dict[tuple[tuple[float, float], ...], list[Conjunction]] = {}
    entries = 0
    for alternative in alternatives:
        conditions = [each for each in alternative if _bounded_input(each) is None or each.strict]
        entries += (len(conditions) + 2) * (inputs + outputs)
        check_limit(entries, MAX_ENTRIES, "numbers in a property's alternatives")
        if bounds := _input_bounds(alternative, inputs):
            regions.setdefault(bounds, []).append(_conjunction(conditions, inputs, outputs))
    if not regions:
        raise InputError(
            "no input meets the assertions; look for a lower bound above its upper one"
        )
    boxes = (Box(*np.transpose(bounds)) for bounds in regions)
    return Property(inputs, outputs, tuple(map(UnsafeBox, boxes, map(tuple, regions.values()))))


def _bounded_input(inequality: _Inequality) -> Variable | None:
    """The input that this is a plain bound of, if it is one."""
    variables = [key for key in inequality.side if key]
    return variables[0] if len(variables) == 1 and variables[0][0] == "X" else None


def _input_bounds(
    alternative: Iterable[_Inequality], inputs: int
) -> tuple[tuple[float, float], ...]:
    """One (low, high) pair for each input, or nothing where they leave no point."""
    lows: dict[int, Fraction] = {}
    highs: dict[int, Fraction] = {}
    for inequality in alternative:
        if variable := _bounded_input(inequality):
            slope = inequality.side[variable]
            bound = -inequality.side.get(None, 0) / slope
            found, tighter = (highs, min) if slope > 0 else (lows, max)
            found[variable[1]] = tighter(bound, found.get(variable[1], bound))
    if any(low > highs.get(i, low) for i, low in lows.items()):
        return ()
    for i in range(inputs):
        for found, side, relation in ((lows, "lower", ">="), (highs, "upper", "<=")):
            if i not in found or abs(found[i]) > 1e300:
                raise InputError(f"X_{i} has no {side} bound; add (assert ({relation} X_{i} ...))")
    return tuple((float(lows[i]), float(highs[i])) for i in range(inputs))


def _conjunction(conditions: Sequence[_Inequality], inputs: int, outputs: int) -> Conjunction:
    rows, limits = np.zeros((len(conditions), inputs + outputs)), np.zeros(len(conditions))
    for k, condition in enumerate(conditions):
        for key, value in condition.side.items():
            if key is None:
                limits[k] = -value
            else:
                rows[k, key[1] + inputs * (key[0] == "Y")] = value
    return Conjunction(rows, limits, np.array([each.strict for each in conditions], bool))
