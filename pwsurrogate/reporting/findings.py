"""What a surrogate's records say, in words and rows that the text and the HTML page share."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Literal

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.printing import counted, printable
from pwsurrogate.core.box import Box
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.core.report import MipReport

DIGITS = 3


@dataclass(frozen=True)
class Finding:
    """Whether the tolerance holds, and on what grounds."""

    kind: Literal["proven", "measured", "missed", "unjudged"]
    headline: str
    grounds: str


def judge(s: Piecewise) -> Finding:
    """The verdict. A point that certification found outweighs a measurement that missed it."""
    report, proof, tolerance = s.report, s.certificate, s.report.tolerance
    if tolerance is None:
        grounds = "The error is measured, not proven."
        if proof is not None:
            grounds = "A bound of the error is proven over the whole domain."
        return Finding("unjudged", "No tolerance was set", grounds)
    found = report.max_error if proof is None else np.maximum(report.max_error, proof.lower)
    refuted = proof is not None and bool((proof.lower > tolerance).any())
    if refuted or (not report.met and (found > tolerance).any()):
        return Finding("missed", "TOLERANCE MISSED", _excess(s, found, tolerance))
    if proof is not None and (proof.upper <= tolerance).all():
        return Finding("proven", "Tolerance proven", "The bound holds over the whole domain.")
    if not report.met:
        grounds = "No larger error was found, but the run ended before it could confirm that."
        return Finding("missed", "TOLERANCE NOT CONFIRMED", grounds)
    grounds = "The error is measured, not proven."
    if proof is not None:
        grounds = "The error is measured; the bound that is proven lies above the tolerance."
    return Finding("measured", "Tolerance met", grounds)


def _excess(s: Piecewise, found: Floats, tolerance: Floats) -> str:
    ratios = _ratios(found, tolerance)
    worst = int(np.argmax(ratios))
    name, ratio = printable(s.output_names[worst]), ratios[worst]
    if not np.isfinite(ratio):
        return f"The error of {name} reaches {number(found[worst])}, where none is allowed."
    times = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    size = "just over" if times == "1" else f"{times} times"
    return f"The error of {name} is {size} the tolerance."


def _ratios(error: Floats, scale: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(error == 0, 0.0, error / scale)


def worst_outputs(s: Piecewise, count: int) -> list[int]:
    """The outputs, in order, whose error is largest beside their tolerance, or else their range."""
    report = s.report
    scale = report.output_range if report.tolerance is None else report.tolerance
    return sorted(np.argsort(-_ratios(report.max_error, scale), kind="stable")[:count].tolist())


def error_table(s: Piecewise, outputs: list[int]) -> list[list[str]]:
    """A header, then one row for each of these outputs."""
    rows = [_error_row(s, o) for o in outputs]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def _error_row(s: Piecewise, o: int) -> dict[str, str]:
    report, digits = s.report, _digits(s, o)
    row = {
        "output": printable(s.output_names[o]),
        "max error": number(report.max_error[o], digits),
        "of range": percentage(report.max_error[o], report.output_range[o]),
    }
    if report.tolerance is not None:
        row["tolerance"] = number(report.tolerance[o], digits)
    if s.certificate is not None:
        row["proven bound"] = upper_bound(s.certificate.upper[o], digits)
    return row | {"rmse": number(report.rmse[o]), "max jump": number(report.max_jump[o])}


def _digits(s: Piecewise, o: int) -> int:
    """The fewest with which the error and its bound are printed on their side of the tolerance."""
    if s.report.tolerance is None:
        return DIGITS
    allowed, figures = s.report.tolerance[o], [(s.report.max_error[o], number)]
    if s.certificate is not None:
        figures.append((s.certificate.upper[o], upper_bound))
    for digits in range(DIGITS, 17):
        shown = float(number(allowed, digits))
        if all((float(form(v, digits)) <= shown) == (v <= allowed) for v, form in figures):
            break
    return digits


def certificate_table(s: Piecewise, outputs: list[int]) -> list[list[str]]:
    """A header, then what is proven of each of these outputs; no rows without a certificate."""
    if (proof := s.certificate) is None:
        return []
    rows = [
        [
            printable(s.output_names[o]),
            upper_bound(proof.upper[o], _digits(s, o)),
            number(proof.lower[o]),
            number(proof.runtime_error[o]),
            point(proof.witness[o]),
        ]
        for o in outputs
    ]
    return [["output", "proven bound", "attained", "runtime rounding", "attained at"], *rows]


def proof_scope(s: Piecewise) -> str:
    """What the certificate says and what it leaves out."""
    if s.certificate is None:
        return "There is none: every error here is measured, and sampling can miss a narrow spike."
    scope = (
        "The bound holds over the whole domain, for the network in real arithmetic; "
        "the runtime's rounding is measured and comes on top."
    )
    early = " The proof stopped early, so more time may tighten the bound."
    return scope + ("" if s.certificate.converged else early)


def domain_table(domain: Box) -> list[list[str]]:
    """A header, then each input's bounds."""
    rows = [
        [printable(label), exact(low), exact(high)]
        for label, (low, high) in zip(domain.labels, domain, strict=True)
    ]
    return [["input", "low", "high"], *rows]


def shape(s: Piecewise) -> str:
    fixed = s.n_inputs - len(s.domain.free)
    inputs = counted(s.n_inputs, "input") + (f" ({fixed} fixed)" if fixed else "")
    return f"{inputs}, {counted(s.n_outputs, 'output')}"


def degrees(s: Piecewise) -> str:
    lowest = int(s.tree.degrees.min())
    return str(lowest) if lowest == s.degree else f"{lowest} to {s.degree}"


def size(s: Piecewise) -> str:
    leaves = counted(s.n_leaves, "leaf", "leaves")
    parameters = counted(s.n_parameters, "parameter")
    return f"{leaves} of degree {degrees(s)}, depth {s.depth}, {parameters}"


def notes(s: Piecewise) -> list[tuple[str, str]]:
    """Labelled remarks on how the errors were measured and how the fit ended."""
    report = s.report
    remarks = [
        ("Measured on", report.evidence),
        ("Integer program", _program(report.mip) if report.mip else ""),
        ("Leaf penalty", number(report.leaf_penalty) if report.leaf_penalty else ""),
        ("Stopped", report.stopped),
    ]
    return [(label, printable(text)) for label, text in remarks if text]


def _program(mip: MipReport) -> str:
    status = "proven optimal" if mip.status == "optimal" else f"not proven optimal ({mip.status})"
    figures = f"loss {number(mip.objective)}, bound {number(mip.bound)}, gap {mip.gap:.1%}"
    return f"{status} by {mip.solver}; {figures}" + (f"; scope: {mip.scope}" if mip.scope else "")


def number(value: float, digits: int = DIGITS) -> str:
    return f"{value:.{digits}g}"


def upper_bound(value: float, digits: int = DIGITS) -> str:
    """Rounded up, so that what is printed is a bound too."""
    rounded = Context(prec=digits, rounding=ROUND_CEILING).create_decimal(repr(float(value)))
    return number(float(rounded), digits)


def percentage(error: float, whole: float) -> str:
    return f"{100 * error / whole:.3g}%" if whole > 0 else "-"


def exact(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def point(x: Floats) -> str:
    return "(" + ", ".join(map(exact, x)) + ")"
