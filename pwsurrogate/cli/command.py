"""What every command shares: groups of flags, `--json`, warnings, errors and exit codes."""

import inspect
import io
import json
import math
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, fields, is_dataclass
from enum import IntEnum
from typing import Annotated, Any

import typer

from pwsurrogate.base.errors import SurrogateError, SurrogateWarning
from pwsurrogate.base.printing import printable


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    USAGE = 2
    UNMET = 3


@dataclass(frozen=True)
class Outcome:
    """A command's result, for people and for machines."""

    text: str | Iterator[str]  # all of it, or piece by piece with its line ends
    record: dict[str, Any]
    code: Exit = Exit.DONE


@dataclass(frozen=True)
class OutputFlags:
    json: Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")] = (
        False
    )
    debug: Annotated[bool, typer.Option("--debug", help="Show an error's traceback.")] = False


def as_command(function: Callable[..., Outcome]) -> Callable[..., None]:
    """A command for typer, in which a parameter that is a dataclass stands for one flag a field."""
    declared = inspect.signature(function).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in declared.items() if is_dataclass(p.annotation)
    }
    parameters = [p for name, p in declared.items() if name not in groups]
    for group in [*groups.values(), OutputFlags]:
        parameters += inspect.signature(group).parameters.values()

    def command(**values: Any) -> None:
        def gather(group: Any) -> Any:
            return group(**{field.name: values.pop(field.name) for field in fields(group)})

        gathered = {name: gather(group) for name, group in groups.items()}
        flags = gather(OutputFlags)
        raise typer.Exit(_run(lambda: function(**values, **gathered), flags))

    command.__doc__ = function.__doc__
    command.__annotations__ = {p.name: p.annotation for p in parameters}
    by_keyword = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters]
    command.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    return command


def _run(work: Callable[[], Outcome], flags: OutputFlags) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the console
    # Standard output is for the result alone, whatever a user's model prints.
    with _warning_lines(flags.debug) as warned, redirect_stdout(sys.stderr):
        try:
            outcome = work()
        except typer.BadParameter:
            raise
        except (Exception, KeyboardInterrupt) as error:
            if flags.debug:
                traceback.print_exc()
            message = _explain(error)
            _say("error", message)
            outcome = Outcome("", {"error": message, "type": type(error).__name__}, Exit.FAILED)
    try:
        _print(outcome, warned, flags.json)
    except OSError as error:
        # Or the interpreter would fail once more, as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has seen enough
            _say("error", f"cannot write to standard output: {error.strerror}")
            return int(Exit.FAILED)
    return int(outcome.code)


def _explain(error: BaseException) -> str:
    if isinstance(error, SurrogateError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted before there was a result"
    if isinstance(error, MemoryError):
        return "out of memory; ask for fewer samples, fewer leaves or a lower degree"
    if isinstance(error, OSError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}; --debug shows where it arose"


def _say(label: str, message: str) -> None:
    print(f"{label}:", "\n".join(map(printable, message.splitlines())), file=sys.stderr)


@contextmanager
def _warning_lines(foreign: bool) -> Iterator[list[str]]:
    """Show each of our warnings once, as a line; those of other libraries only if asked."""
    seen: list[str] = []

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if (foreign or issubclass(category, SurrogateWarning)) and str(message) not in seen:
            seen.append(str(message))
            _say("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", SurrogateWarning)
        warnings.showwarning = show
        yield seen


def _print(outcome: Outcome, warned: list[str], as_json: bool) -> None:
    if as_json:
        print(json.dumps(plain(outcome.record | {"warnings": warned}), allow_nan=False))
    elif not isinstance(outcome.text, str):
        sys.stdout.writelines(outcome.text)
    elif outcome.text:
        print(outcome.text)
    sys.stdout.flush()


def plain(value: Any) -> Any:
    """Records, arrays and paths as strict JSON holds them: what is not finite becomes null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
