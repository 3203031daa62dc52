"""Fit and prove in turn, until the tolerance is proven."""

from dataclasses import replace

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.parallel.job import Job
from pwsurrogate.pipeline.arguments import Request
from pwsurrogate.pipeline.routes import Fitted, fit_model, fitting_time, measured
from pwsurrogate.sampling.oracle import Oracle
from pwsurrogate.search.strategy.adaptive import AdaptiveSearch
from pwsurrogate.verification.certify import Prover

PROOF_AIM = 0.9  # of the tolerance: a proof needs room between the error and its bound
MOST_ROUNDS = 40
GAP = 0.1


def fit_and_prove(oracle: Oracle, u: Floats | None, request: Request, job: Job) -> Fitted:
    """The certificate is always that of the returned tree, also where it proves too little."""
    assert request.tolerance is not None
    prover, stage = Prover(oracle.source, oracle.chart.box), fitting_time(job)
    if u is not None or request.method == "exact":  # nothing to refine
        fitted = fit_model(oracle, u, request, job.within(0.7 * job.remaining))
        allowed = request.tolerance.allowed(oracle.low, oracle.high)
        return replace(fitted, certificate=prover.certify(fitted.tree, GAP, stage, allowed))
    search = AdaptiveSearch(oracle, request.tolerance, PROOF_AIM, request.options, stage)
    tree = search.run(stage.within(0.7 * stage.remaining))
    for rounds_left in reversed(range(MOST_ROUNDS)):
        allowed = request.tolerance.allowed(oracle.low, oracle.high)
        certificate, witnesses = prover.prove(tree, allowed, stage)
        proven = bool((certificate.upper <= allowed).all())
        if (
            proven
            or stage.expired
            or not (len(witnesses) and rounds_left and search.reaches_goal())
        ):
            break
        tree = search.repair(witnesses, stage.within(0.7 * stage.remaining))
    if proven and (certificate.upper > (1 + GAP) * certificate.lower).any():
        # That proof stopped at the tolerance; a moment more brings it near the true error.
        tight = prover.certify(tree, GAP, stage.within(max(job.elapsed, 5.0)), allowed)
        certificate = tight if (tight.upper <= allowed).all() else certificate
    u, y = search.known_points()
    worst = oracle.chart.to_unit(certificate.witness)
    known = np.vstack([u, worst]), np.vstack([y, oracle.leading(worst, job, at_least=len(worst))])
    n_samples, late = oracle.n_evaluations, search.search.cut_short or stage.expired
    found = measured(tree, oracle, known, request, job)
    return Fitted(tree, found, n_samples, late and not proven, certificate=certificate)
