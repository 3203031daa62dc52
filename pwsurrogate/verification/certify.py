"""Certificates: proven bounds of the distance between a network and a tree."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import ModelError
from pwsurrogate.base.files import PathLike
from pwsurrogate.base.pickles import pickled_by_name
from pwsurrogate.core.box import Box
from pwsurrogate.core.certificate import Certificate
from pwsurrogate.core.piecewise import Piecewise, function_digest
from pwsurrogate.core.tree import Tree
from pwsurrogate.graph.reading import read_network
from pwsurrogate.models.loading import open_source
from pwsurrogate.models.source import Source
from pwsurrogate.parallel.job import Job, Progress
from pwsurrogate.verification.arguments import check_surrogate, positive_number, proof_job
from pwsurrogate.verification.branching import State, search
from pwsurrogate.verification.climbing import climb
from pwsurrogate.verification.enclosures.boxes import Boxes
from pwsurrogate.verification.enclosures.enclosure import Encloser
from pwsurrogate.verification.error_bound import (
    ErrorBound,
    ErrorFindings,
    Goal,
    WithinGap,
    WithinTolerance,
    rounding_floor,
)

FIRST_POINTS = 4096
# Shares of an output's range below which two bounds count as equal, in float32 and in float64.
# Without them, a surrogate that is exact but for rounding would be refined for ever.
COARSE_RESOLUTION, FINE_RESOLUTION = 1e-6, 1e-10


@pickled_by_name
def certify(
    surrogate: Piecewise,
    model: Any,
    *,
    gap: float = 0.1,
    time_limit: float | None = 600.0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: Progress | bool | None = None,
    trust: bool = False,
    weights: PathLike | None = None,
    input_shapes: Any = None,
) -> Certificate:
    """Prove a bound of |model - surrogate| over the surrogate's whole domain.

    Parameters
    ----------
    surrogate : Surrogate
    model : torch module, exported program, ONNX model, or the path of one
        As for `compile`, as are `trust`, `weights` and `input_shapes`.
    gap : float
        Stop when each upper bound is within this share of an error that was attained. If the
        surrogate's tolerance lies between the two, go on to prove it, down to a tenth of the gap.
    time_limit : float
        Seconds. At the limit, and after Ctrl-C, the bound is looser but as valid.
    threads : int, optional
        By default all cores.
    executor : concurrent.futures.Executor, optional
        Runs the tasks. The result is the same with any workers.
    progress : bool, optional
        A progress line. By default it is on in a terminal or notebook.

    Returns
    -------
    Certificate
        `surrogate.with_certificate(certificate)` keeps it with the surrogate and in its file.
    """
    check_surrogate(surrogate, "certify(surrogate, model)")
    gap = positive_number(gap, "gap")
    with proof_job(time_limit, threads, executor, progress) as job:
        source = open_source(
            model,
            surrogate.domain,
            outputs=surrogate.kept_outputs,
            trust=trust,
            weights=weights,
            input_shapes=input_shapes,
        )
        prover = Prover(source, surrogate.domain)
        return prover.certify(surrogate.tree, gap, job, surrogate.report.tolerance)


class Prover:
    """Proofs about one network over one domain. Refuses at once a network that it cannot read."""

    def __init__(self, source: Source, domain: Box) -> None:
        network, self._runtime_error = read_network(source, domain)
        self._name, self._domain = source.name, domain
        self._encloser, self._hash = Encloser(network, domain), network.digest()
        self._points = np.random.default_rng(0).uniform(-1, 1, (FIRST_POINTS, len(domain.free)))
        share = COARSE_RESOLUTION if source.epsilon > FINE_RESOLUTION else FINE_RESOLUTION
        self._negligible = share * np.ptp(network(domain.from_unit(self._points)), axis=0)

    def certify(
        self, tree: Tree, gap: float, job: Job, tolerance: Floats | None = None
    ) -> Certificate:
        """Bounds within `gap` of each other, and within `tolerance` where that is near at hand."""
        rounding, negligible = self._rounding(tree), self._negligible
        if tolerance is not None:
            negligible = np.minimum(negligible, gap * tolerance / 4)
        resolution = np.maximum(rounding, negligible)
        state, upper = self._search(tree, WithinGap(gap, resolution, tolerance), job)
        lower = state.findings.lower
        reached = upper <= lower + np.maximum(gap * lower, resolution)
        return self._certificate(tree, state, upper, bool(reached.all()))

    def prove(self, tree: Tree, allowed: Floats, job: Job) -> tuple[Certificate, Floats]:
        """Prove errors within (outputs,) `allowed`; `converged` says whether that succeeded.

        If not, the (k, d) witnesses in unit coordinates include about the worst point of every cell
        that is past the allowed error or too near to it. There may be none after a time limit, or
        where `allowed` is below the rounding terms.
        """
        state, upper = self._search(tree, WithinTolerance(allowed, self._rounding(tree)), job)
        proven = bool((upper <= allowed).all())
        witnesses = state.findings.excess.points
        return self._certificate(tree, state, upper, proven), witnesses[: 0 if proven else None]

    def _rounding(self, tree: Tree) -> Floats:
        if tree.n_outputs != len(self._negligible):
            raise ModelError(
                f"{self._name} has {len(self._negligible)} outputs, but the surrogate has "
                f"{tree.n_outputs}; give the model that it was compiled from"
            )
        return rounding_floor(self._encloser, tree, self._points)

    def _search(self, tree: Tree, goal: Goal, job: Job) -> tuple[State[ErrorFindings], Floats]:
        problem = ErrorBound(self._encloser, tree, goal)
        boxes = Boxes.around(self._domain, self._domain, tree.n_leaves, tree.n_outputs)
        promising = climb(problem.errors, FIRST_POINTS, tree.dimension)
        state = start = State(boxes, problem.observe(promising))
        for state in search(problem, start, job):
            job.show(f"proving: {state.n_boxes:,} boxes bounded, {len(state.open):,} open")
        findings = state.findings
        return state, np.vstack([state.open.bounds, findings.closed, findings.lower]).max(axis=0)

    def _certificate(
        self, tree: Tree, state: State[ErrorFindings], upper: Floats, converged: bool
    ) -> Certificate:
        return Certificate(
            upper,
            state.findings.lower,
            state.findings.witness,
            self._runtime_error,
            self._hash,
            function_digest(tree, self._domain),
            converged,
            state.n_boxes,
        )
