"""Checks of the arguments that `certify` and `verify` share."""

import sys
from concurrent.futures import Executor
from numbers import Integral, Real

from pwsurrogate.core.errors import InputError
from pwsurrogate.core.job import Job, Progress, available_cores
from pwsurrogate.core.piecewise import Piecewise


def positive_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def check_surrogate(surrogate: object, usage: str) -> None:
    if not isinstance(surrogate, Piecewise):
        raise InputError(
            f"{usage} needs a Surrogate, not {type(surrogate).__name__}; "
            "make one with compile() or load()"
        )


def proof_job(
    time_limit: float,
    threads: int | None,
    executor: Executor | None,
    progress: Progress | bool | None,
) -> Job:
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise InputError(f"threads must be a positive whole number or None, not {threads!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if progress is True:
        progress = _print_progress
    if progress and not callable(progress):
        raise InputError(f"progress must be True, False or a callable, not {progress!r}")
    seconds = positive_number(time_limit, "time_limit")
    return Job(seconds, threads or available_cores(), executor, progress or None)


def _print_progress(text: str, done: float | None) -> None:
    print(text, file=sys.stderr)
