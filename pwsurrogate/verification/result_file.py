"""The result file of VNN-COMP: the answer on the first line, then any counterexample."""

from pwsurrogate.base.arrays import Floats
from pwsurrogate.readers.vnnlib import Property


def counterexample_text(claim: Property, x: Floats, y: Floats) -> str:
    """Each number is written with all its digits, so that a checker reads the very same one."""
    pairs = [
        f"({v}_{k} {value!r})"
        for v, a in (("X", x), ("Y", y))
        for k, value in enumerate(a.tolist())
    ]
    return "sat\n(" + "\n ".join(pairs) + ")\n"
