"""The commands that make a surrogate: `compile` and `fit`."""

import re
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pwsurrogate as pws
from pwsurrogate.cli.command import Outcome
from pwsurrogate.cli.flags import (
    ExportFlags,
    FitFlags,
    Inputs,
    Model,
    ModelFlags,
    RunFlags,
    TableFlags,
    argument,
    given,
    option,
    parsed,
)
from pwsurrogate.cli.results import Destinations, built

if TYPE_CHECKING:
    from pwsurrogate.readers.csv_file import Dialect

_DOMAIN = (
    "low:high for each input, as in -3:3,0:1 or speed=0:30,mass=5; or a .json or .vnnlib file; or "
    "a .csv or .npy table, for the range of its columns."
)
Output = Annotated[
    list[Path] | None,
    option("FILE", "Write a .pws, .onnx, .py, .c or .pt2 file. May be repeated.", "--output", "-o"),
]


def compile_model(
    model: Model,
    domain: Annotated[str, option("BOX", _DOMAIN)],
    output: Output = None,
    inputs: Inputs = None,
    outputs: Annotated[
        list[str] | None,
        option(
            "LIST", "The outputs to keep: indices like 0,2, or tensor names (name:7 if digits)."
        ),
    ] = None,
    samples: Annotated[
        str | None,
        option("DESIGN", "Fit these points alone: grid:15, uniform:500, sobol:512 or a table."),
    ] = None,
    certify: Annotated[
        bool, typer.Option("--certify", help="Refine until the tolerance is proven.")
    ] = False,
    *,
    fitting: FitFlags,
    run: RunFlags,
    loading: ModelFlags,
    exports: ExportFlags,
    tables: TableFlags,
) -> Outcome:
    """Compile a network over a box of inputs.

    Ctrl-C stops the run and writes the best surrogate so far.
    """
    from pwsurrogate.domains.reading import read_domain

    start = time.monotonic()
    options = fitting.options() | loading.options()
    destinations = Destinations(output or [], exports)
    destinations.check(model, domain, samples, loading.weights)
    box = read_domain(domain, inputs, tables.dialect())
    options |= given(outputs=_kept(outputs), samples=_design(samples, box, tables.dialect()))
    with run.options() as running:
        s = pws.compile(model, box, certify=certify, **options, **running)
        destinations.write_or_rescue(s)
    return built(s, destinations.paths, time.monotonic() - start)


def _kept(outputs: list[str] | None) -> list[Any] | None:
    if not outputs:
        return None
    entries = [entry.strip() for text in outputs for entry in text.split(",")]
    return [int(e) if re.fullmatch(r"-?[0-9]+", e) else e.removeprefix("name:") for e in entries]


def _design(text: str | None, box: "pws.Box", dialect: "Dialect") -> Any:
    from pwsurrogate.readers.tables import read_points

    if text is None:
        return None
    if Path(text).exists() or re.search(r"\.[A-Za-z]+$", text):
        return read_points(text, box, dialect=dialect)

    def parse(text: str) -> tuple[str, int]:
        if not (match := re.fullmatch(r"(grid|uniform|sobol)[:=(](-?\d+)\)?", text.lower())):
            raise ValueError(text)
        return match[1].title(), int(match[2])

    design = parsed(text, "--samples", parse, "grid:N, uniform:N, sobol:N or a file")
    return design and getattr(pws, design[0])(design[1])


def fit_table(
    data: Annotated[Path, argument("TABLE", "A .csv or .npy file with one sample in each row.")],
    target: Annotated[
        list[str],
        option("NAMES", "The output columns; without a header, their positions from 0."),
    ],
    output: Output = None,
    inputs: Inputs = None,
    domain: Annotated[str | None, option("BOX", f"{_DOMAIN} Default: the data's range.")] = None,
    *,
    fitting: FitFlags,
    run: RunFlags,
    exports: ExportFlags,
    tables: TableFlags,
) -> Outcome:
    """Fit a table of data with no model behind it.

    The inputs are all other columns of numbers, unless --inputs or a domain names them.
    """
    from pwsurrogate.domains.reading import read_domain
    from pwsurrogate.readers.tables import read_table

    start = time.monotonic()
    options = fitting.options()
    destinations = Destinations(output or [], exports)
    destinations.check(data, domain)
    box = None if domain is None else read_domain(domain, dialect=tables.dialect())
    table = read_table(data, target, inputs, tables.dialect(), box)
    with run.options() as running:
        s = pws.fit(table, None, box, **options, **running)
        destinations.write_or_rescue(s)
    return built(s, destinations.paths, time.monotonic() - start)
