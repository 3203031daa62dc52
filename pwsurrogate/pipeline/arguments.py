"""The options of `compile` and `fit`, checked, with their defaults worked out."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from pwsurrogate.base.errors import InputError
from pwsurrogate.base.limits import (
    MAX_COEFFICIENTS,
    MAX_DEGREE,
    MAX_DEPTH,
    MAX_FREE_INPUTS,
    MAX_TERMS,
    check_limit,
)
from pwsurrogate.core.basis import n_terms
from pwsurrogate.options import Options, Tolerance
from pwsurrogate.parallel.job import available_cores

DEFAULT_TOLERANCE = 1e-2
DEFAULT_TIME_LIMIT = 300.0
SMALL_SAMPLE = 1000  # with a depth, up to this many fixed points go to the integer program
MOST_THREADS = 1024


@dataclass(frozen=True)
class Request:
    options: Options  # `loss` is empty, and `method` may be "auto", until `for_problem`
    tolerance: Tolerance | None
    method: str
    time_limit: float
    threads: int
    executor: Executor | None

    def for_problem(self, dimension: int, outputs: int, n_samples: int | None) -> "Request":
        """Settle what depends on the problem. `n_samples` is None where the search picks them."""
        options, tolerance, method = self.options, self.tolerance, self.method
        check_limit(dimension, MAX_FREE_INPUTS, "free inputs", "fix some with low == high")
        if (
            tolerance
            and tolerance.absolute is not None
            and len(tolerance.absolute) not in (1, outputs)
        ):
            raise InputError(
                f"atol has {len(tolerance.absolute)} values, but there are {outputs} outputs; "
                "give one number, or one for each output"
            )
        if n_samples is not None and options.min_leaf > n_samples:
            raise InputError(f"min_leaf={options.min_leaf} is more than the {n_samples} samples")
        if method == "auto":
            small = (
                options.depth is not None and n_samples is not None and n_samples <= SMALL_SAMPLE
            )
            method = "mip" if small else "search"
        if method == "mip":
            degree = 1 if options.degree is None else options.degree
            if options.depth is None and options.max_leaves is not None:
                options = replace(options, depth=(options.max_leaves - 1).bit_length())
            options = replace(options, degree=degree)
        terms = n_terms(dimension, options.degree or 0)
        check_limit(terms, MAX_TERMS, "coefficients in one polynomial", "take a lower degree")
        if tolerance is None and options.max_leaves is not None:
            coefficients = options.max_leaves * terms * outputs
            check_limit(coefficients, MAX_COEFFICIENTS, "coefficients", "take fewer leaves")
        loss = options.loss or ("max" if tolerance else "mae" if method == "mip" else "mse")
        return replace(self, options=replace(options, loss=loss), method=method)


def read_request(given: dict[str, Any]) -> Request:
    """Check the keyword arguments of `compile` or `fit`."""
    options = Options(
        loss="" if given["loss"] is None else _choice(given, "loss", "max", "mae", "mse"),
        degree=None if _is_auto(given["degree"]) else _whole(given, "degree", 0, MAX_DEGREE),
        splits=_choice(given, "splits", "oblique", "axis"),
        max_leaves=None if given["max_leaves"] is None else _whole(given, "max_leaves", 1),
        depth=None if given["depth"] is None else _whole(given, "depth", 0),
        min_leaf=_whole(given, "min_leaf", 1),
        leaf_penalty=_penalty(given),
        prefer=_choice(given, "prefer", "size", "speed"),
        seed=_whole(given, "seed", 0),
        solver=_choice(given, "solver", "auto", "highs", "gurobi", "scip", "dp", "sweep"),
        formulation=_choice(given, "formulation", "strong", "paper"),
        coefficient_bound=_positive(given, "coefficient_bound", finite=False),
        program_file=given["program_file"],
    )
    check_limit(options.depth or 0, MAX_DEPTH, "levels of depth")
    method = _method(given, options)
    tolerance = _tolerance(given, options)
    if given.get("certify") and tolerance is None:
        raise InputError("certify=True proves a tolerance; give tol or atol, or call certify()")
    if given.get("certify") and (method == "mip" or given["samples"] is not None):
        raise InputError(
            "certify=True adds samples until the tolerance is proven, so it goes with neither "
            "samples= nor the integer program; leave those out, or call certify() on the result"
        )
    if (executor := given["executor"]) is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}"
        )
    time_limit = _positive(given, "time_limit", finite=False) or math.inf
    threads = (
        available_cores() if given["threads"] is None else _whole(given, "threads", 1, MOST_THREADS)
    )
    return Request(options, tolerance, method, time_limit, threads, executor)


def _method(given: dict[str, Any], options: Options) -> str:
    method = _choice(given, "method", "auto", "search", "mip", "exact")
    names = "solver", "formulation", "coefficient_bound", "program_file"
    asked = [name for name in names if getattr(options, name) != getattr(Options(), name)]
    if asked and method in ("search", "exact"):
        raise InputError(f"{asked[0]} is an option of method='mip', not of method={method!r}")
    method = "mip" if asked else method
    if method == "mip" and options.depth is None and options.max_leaves is None:
        raise InputError("the integer program needs the tree's size; give depth, such as depth=2")
    if method == "exact":
        if "samples" not in given:
            raise InputError("method='exact' reads a network's weights; use compile(), not fit()")
        clashes = {
            "samples": given["samples"] is not None,
            "degree": options.degree not in (None, 1),
            "splits": options.splits == "axis",
            "depth": options.depth is not None,
            "leaf_penalty": bool(options.leaf_penalty),
        }
        for name in (name for name, clash in clashes.items() if clash):
            raise InputError(f"method='exact' takes the network's own regions; leave out {name}")
    return method


def _tolerance(given: dict[str, Any], options: Options) -> Tolerance | None:
    relative, absolute = _positive(given, "tol"), None
    if given["atol"] is not None:
        try:
            absolute = np.atleast_1d(np.asarray(given["atol"], float))
        except (TypeError, ValueError):
            absolute = np.array([np.nan])
        if absolute.ndim != 1 or not (np.isfinite(absolute) & (absolute > 0)).all():
            raise InputError(
                f"atol must be a positive number, or one for each output, not {given['atol']!r}"
            )
    if relative is not None or absolute is not None:
        if options.leaf_penalty:
            raise InputError("a tolerance and leaf_penalty both decide the tree's size; give one")
        return Tolerance(relative, absolute)
    sized = options.max_leaves is not None or options.depth is not None or options.leaf_penalty
    return None if sized and given["method"] != "exact" else Tolerance(DEFAULT_TOLERANCE, None)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _penalty(given: dict[str, Any]) -> float | str:
    value = given["leaf_penalty"]
    if _is_auto(value):
        return "auto"
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"leaf_penalty must be a number from 0 up, or 'auto', not {value!r}")
    return float(value)


def _choice(given: dict[str, Any], name: str, *choices: str) -> str:
    if not isinstance(value := given[name], str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def _whole(given: dict[str, Any], name: str, least: int, most: float = math.inf) -> int:
    value = given[name]
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"from {least} " + ("up" if most == math.inf else f"to {most}")
        other = ", or 'auto'" if name == "degree" else ""
        raise InputError(f"{name} must be a whole number {span}{other}, not {value!r}")
    return int(value)


def _positive(given: dict[str, Any], name: str, finite: bool = True) -> float | None:
    if (value := given[name]) is None:
        return None
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not number > 0 or (finite and number == math.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return number
