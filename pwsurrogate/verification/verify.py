"""Decides VNN-LIB properties of a network."""

import os
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwsurrogate.base.arrays import Floats, FrozenArrays
from pwsurrogate.base.errors import InputError, ModelError, SurrogateWarning
from pwsurrogate.base.files import PathLike
from pwsurrogate.base.pickles import pickled_by_name
from pwsurrogate.core.box import Box
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.graph.layers import LayerGraph
from pwsurrogate.graph.reading import read_network, trace_source
from pwsurrogate.models.loading import open_source
from pwsurrogate.models.source import Source
from pwsurrogate.parallel.job import Job, Progress
from pwsurrogate.readers.vnnlib import Property, UnsafeBox, read_property
from pwsurrogate.verification.arguments import check_surrogate, proof_job
from pwsurrogate.verification.branching import search
from pwsurrogate.verification.climbing import climb
from pwsurrogate.verification.safety import Safety, SafetyFindings

FIRST_POINTS = 16_384  # tried in all the regions together, before any proof
FIRST_NUMBERS = 2**23  # fewer points for a larger network


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Verdict(FrozenArrays):
    """The answer to a property.

    Attributes
    ----------
    status : str
        "holds": proven, for the network in real arithmetic, that no input is unsafe.
        "violated": the model's own runtime gives unsafe outputs at `counterexample`.
        "unknown": neither; `evidence` says why.
    counterexample : (inputs,) ndarray or None
    outputs : (outputs,) ndarray or None
        What the runtime gives at `counterexample`.
    evidence : str
        What the answer rests on, in words.
    used_surrogate : bool
        Whether the surrogate's certificate took part.
    n_boxes : int
        Boxes that the proof bounded.
    """

    status: str
    counterexample: Floats | None
    outputs: Floats | None
    evidence: str
    used_surrogate: bool = False
    n_boxes: int = 0

    def __post_init__(self) -> None:
        self._freeze("counterexample", "outputs")


@pickled_by_name
def verify(
    model: Any,
    property: PathLike,
    *,
    surrogate: Piecewise | None = None,
    time_limit: float | None = 600.0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: Progress | bool | None = None,
    trust: bool = False,
    weights: PathLike | None = None,
    input_shapes: Any = None,
) -> Verdict:
    """Decide whether any input meets the unsafe condition of a VNN-LIB file.

    Parameters
    ----------
    model : torch module, exported program, ONNX model, or the path of one
    property : path
    surrogate : Surrogate, optional
        With a certificate for this model, it settles the parts of the property where it has room.
    time_limit : float
        Seconds. At the limit, and after Ctrl-C, the answer is "unknown".

    The other options are as for `certify`.
    """
    if not isinstance(property, str | os.PathLike):
        raise InputError(f"property must be the path of a VNN-LIB file, not {property!r}")
    if surrogate is not None:
        check_surrogate(surrogate, "verify(model, property, surrogate=...)")
    with proof_job(time_limit, threads, executor, progress) as job:
        claim = read_property(property)
        hull = claim.hull()
        source = open_source(model, hull, trust=trust, weights=weights, input_shapes=input_shapes)
        if len(source.output_names) != claim.n_outputs:
            raise InputError(
                f"{property} declares {claim.n_outputs} outputs, but {source.name} has "
                f"{len(source.output_names)}; declare one Y_i for each"
            )
        network, _ = read_network(source, hull)
        if surrogate is not None and not _applies(surrogate, source, claim):
            surrogate = None
        found = _attack(claim, network, source, job)
        return found or _decide(claim, network, source, surrogate, job)


def _applies(surrogate: Piecewise, source: Source, claim: Property) -> bool:
    """Refuses a certificate of another network. Warns of a surrogate that cannot help."""
    certificate, kept, hull = surrogate.certificate, surrogate.kept_outputs, claim.hull()
    if certificate is not None and (
        max(kept or [0]) >= claim.n_outputs
        or surrogate.n_inputs != claim.n_inputs
        or certificate.network_hash != trace_source(source, kept).digest()
    ):
        raise ModelError(
            f"the surrogate's certificate was proven for another network than {source.name}; "
            "certify the surrogate against this one, or leave it out"
        )
    rows = np.vstack([each.rows for region in claim.regions for each in region.unsafe])
    needed = np.flatnonzero(rows[:, claim.n_inputs :].any(axis=0))
    if certificate is None or not np.isfinite(certificate.upper).all():
        reason = "the surrogate has no certificate with a finite bound"
    elif (hull.low < surrogate.domain.low).any() or (hull.high > surrogate.domain.high).any():
        reason = "the property reaches outside the surrogate's domain"
    elif kept is not None and not np.isin(needed, kept).all():
        reason = "the property is about outputs that the surrogate does not keep"
    else:
        return True
    warnings.warn(f"{reason}, so the network alone decides", SurrogateWarning, stacklevel=3)
    return False


def _attack(claim: Property, network: LayerGraph, source: Source, job: Job) -> Verdict | None:
    """Look for a counterexample in every region, before any of them takes up the time."""
    for region in claim.regions:
        numbers = network.n_values + sum(len(each.limits) for each in region.unsafe)
        count = max(min(FIRST_POINTS, FIRST_NUMBERS // numbers) // len(claim.regions), 8)
        problem = Safety(network, region, None)
        tried = problem.observe(climb(problem.margins, count, len(region.box.free)), -np.inf)
        if (verdict := _confirmed(tried.suspects, region, source)) or job.expired:
            return verdict
    return None


def _decide(
    claim: Property, network: LayerGraph, source: Source, surrogate: Piecewise | None, job: Job
) -> Verdict:
    findings, n_boxes = SafetyFindings(np.empty((0, claim.n_inputs)), np.empty(0)), 0
    for number, region in enumerate(claim.regions, start=1):
        problem = Safety(network, region, surrogate)
        state = start = problem.start(findings)
        for state in search(problem, start, job):
            job.show(f"proving region {number}: {len(state.open):,} boxes open")
            if verdict := _confirmed(state.findings.suspects, region, source):
                return replace(verdict, n_boxes=n_boxes + state.n_boxes)
        findings = replace(state.findings, suspects=findings.suspects, margins=findings.margins)
        n_boxes += state.n_boxes
        if len(state.open) or (job.expired and number < len(claim.regions)):
            cause = "interrupted" if job.interrupted else "the time limit came first; raise it"
            return Verdict("unknown", None, None, cause, findings.used_surrogate, n_boxes)
    status, evidence = _conclusion(findings)
    return Verdict(status, None, None, evidence, findings.used_surrogate, n_boxes)


def _conclusion(findings: SafetyFindings) -> tuple[str, str]:
    if findings.undecided:
        return "unknown", "the network comes within rounding of the unsafe condition"
    means = {
        "the surrogate's certificate": findings.used_surrogate,
        "the network's enclosures": findings.used_network,
    }
    return "holds", "proven from " + " and ".join(name for name, used in means.items() if used)


def _confirmed(suspects: Floats, region: UnsafeBox, source: Source) -> Verdict | None:
    """The verdict "violated", if the runtime itself finds one of the points unsafe."""
    if not len(suspects):
        return None
    x = suspects if source.epsilon < np.finfo(np.float32).eps else _in_float32(suspects, region.box)
    y = source(x)
    for k in np.flatnonzero(region.unsafe_at(x, y)):
        alone = source(x[[k]])  # a runtime may round differently in a batch
        if region.unsafe_at(x[[k]], alone)[0]:
            return Verdict("violated", x[k], alone[0], "confirmed by the model's own runtime")
    return None


def _in_float32(x: Floats, box: Box) -> Floats:
    """Numbers that the runtime takes unchanged, wherever the box has some nearby."""
    with np.errstate(over="ignore"):
        rounded = x.astype(np.float32)
    rounded = np.where(rounded < box.low, np.nextafter(rounded, np.float32(np.inf)), rounded)
    rounded = np.where(rounded > box.high, np.nextafter(rounded, np.float32(-np.inf)), rounded)
    return np.where((rounded >= box.low) & (rounded <= box.high), rounded, x)
