"""A surrogate's values as a table."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.files import PathLike, replacing
from pwsurrogate.base.printing import printable

ROWS_AT_ONCE = 10_000

_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]")


def csv_lines(names: Sequence[str], values: Floats) -> Iterator[str]:
    """A header, then the rows at full precision, in pieces that end with a line."""
    header = io.StringIO()
    cells = [_as_text(name) for name in names]
    # A spreadsheet may split at semicolons instead, so a name that has one stays in quotes.
    quoting: Literal[0, 1] = (
        csv.QUOTE_ALL if any(";" in cell for cell in cells) else csv.QUOTE_MINIMAL
    )
    csv.writer(header, lineterminator="\n", quoting=quoting).writerow(cells)
    yield header.getvalue()
    for start in range(0, len(values), ROWS_AT_ONCE):
        rows = values[start : start + ROWS_AT_ONCE].tolist()
        yield "".join(",".join(map(repr, row)) + "\n" for row in rows)


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless a quote comes first."""
    return "'" * bool(_FORMULA.match(name)) + printable(name)


def write_values(path: PathLike, names: Sequence[str], values: Floats) -> None:
    """Write a .npy file, or else CSV in UTF-8, atomically."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        if Path(path).suffix.lower() == ".npy":
            np.save(file, values)
        else:
            file.writelines(piece.encode() for piece in csv_lines(names, values))
