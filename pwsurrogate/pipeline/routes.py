"""The ways from a request to a measured tree: with a model to ask, on fixed points, on data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.core.certificate import Certificate
from pwsurrogate.core.report import MipReport
from pwsurrogate.core.tree import Tree
from pwsurrogate.options import TRIAL, Options
from pwsurrogate.parallel.job import Job
from pwsurrogate.pipeline.arguments import Request
from pwsurrogate.sampling.measure import Measurement, measure, measure_on_rows
from pwsurrogate.sampling.oracle import Oracle
from pwsurrogate.search.state.sketch import Sketch
from pwsurrogate.search.strategy.adaptive import AdaptiveSearch
from pwsurrogate.search.strategy.search import search_samples

# Shares of the tolerance: what the leaves aim at, and what a measurement may show. The rest is for
# peaks that no hunt has found, for float32 exports, and for the room that a proof needs.
AIM, ACCEPTED = 0.95, 0.98
TIGHTER = (0.9, 0.65, 0.45)  # aims on fixed points, in turn, since samples understate the maximum
HELD_OUT = 5  # one row in this many


@dataclass(frozen=True)
class Fitted:
    tree: Tree
    measurement: Measurement
    n_samples: int
    cut_short: bool = False  # by the clock or by Ctrl-C
    mip: MipReport | None = None
    certificate: Certificate | None = None
    leaf_penalty: float = 0.0
    slope_error: Floats | None = None

    def miss(self, request: Request) -> float:
        """The largest error over its tolerance; 0 where there is no tolerance."""
        if request.tolerance is None:
            return 0.0
        found = self.measurement
        return float((found.max_error / request.tolerance.allowed(found.low, found.high)).max())


def fitting_time(job: Job) -> Job:
    """The job, less the time that measuring the result will need."""
    return job.within(job.remaining - min(0.2 * job.remaining, 20.0))


def measuring_time(job: Job) -> Job:
    """After Ctrl-C, or a fit that overran, a measurement still gets a moment."""
    return Job(0.4) if job.remaining < 0.4 else job.within(0.9 * job.remaining)


def _fresh(request: Request, attempt: int = 0) -> np.random.Generator:
    """Random numbers that share nothing with those of the fit."""
    return np.random.default_rng([request.options.seed, 2, attempt])


def measured(
    tree: Tree,
    oracle: Oracle,
    known: tuple[Floats, Floats],
    request: Request,
    job: Job,
    attempt: int = 0,
) -> Measurement:
    job.show("measuring the error")
    return measure(tree, oracle, known, _fresh(request, attempt), measuring_time(job))


def fit_model(oracle: Oracle, u: Floats | None, request: Request, job: Job) -> Fitted:
    """`u` are the only points to fit, where the user has fixed them."""
    if u is not None:
        return _fit_points(oracle, u, request, job)
    if request.method == "exact":
        return _fit_exactly(oracle, request, job)
    return _fit_adaptively(oracle, request, job)


def _fit_exactly(oracle: Oracle, request: Request, job: Job) -> Fitted:
    from pwsurrogate.graph.linear_regions import exact_tree

    tree = exact_tree(
        oracle.source, oracle.chart.box, request.options.max_leaves, fitting_time(job)
    )
    nothing = np.empty((0, tree.dimension)), np.empty((0, tree.n_outputs))
    return Fitted(tree, measured(tree, oracle, nothing, request, job), 0)


def _fit_adaptively(oracle: Oracle, request: Request, job: Job) -> Fitted:
    """Search, measure, and put back what the measurement finds over the tolerance."""
    stage = fitting_time(job)
    search = AdaptiveSearch(oracle, request.tolerance, AIM, request.options, stage)
    tree, unused, penalty = search.run(stage), 0, float(request.options.leaf_penalty)
    for attempt in range(8):
        before = oracle.n_evaluations
        found = measured(tree, oracle, search.known_points(), request, job, attempt)
        fitted = Fitted(tree, found, before - unused, search.search.cut_short, leaf_penalty=penalty)
        unused += oracle.n_evaluations - before
        if request.tolerance is None or fitted.miss(request) <= ACCEPTED or stage.expired:
            break
        over = found.worst_errors > ACCEPTED * request.tolerance.allowed(found.low, found.high)
        if not search.reaches_aim() or not over.any():
            break
        tree = search.repair(found.worst_points[over.any(axis=1)], stage)
    return fitted


def _fit_points(oracle: Oracle, u: Floats, request: Request, job: Job) -> Fitted:
    """Fit the model's values at these points alone, and measure against the model."""
    y = oracle.leading(u, job.within(job.remaining / 2), at_least=16)
    cut_short, u = len(y) < len(u), u[: len(y)]
    request = _with_penalty(u, y, request, job)

    def attempt(aim: float) -> Fitted:
        stage = fitting_time(job)
        if request.method == "mip":  # its trees are small, and quick to measure
            stage = job.within(max(job.remaining - 1, 0.9 * job.remaining))
        tree, mip = fit_samples(u, y, request, aim, stage)
        late = cut_short or (mip is None and stage.expired)
        return Fitted(tree, measured(tree, oracle, (u, y), request, job), len(u), late, mip)

    return _tighten(attempt, request, job)


def fit_rows(u: Floats, y: Floats, request: Request, job: Job) -> Fitted:
    """Fit all the rows. A second fit without a fifth of them shows the error on unseen rows."""
    request = _with_penalty(u, y, request, job)
    held = _fresh(request).permutation(len(u)) < len(u) // HELD_OUT
    quick = replace(request.options, solver=TRIAL, formulation="strong", program_file=None)

    def attempt(aim: float) -> Fitted:
        stage = job.within((0.8 if request.method == "mip" else 0.55) * job.remaining)
        tree, mip = fit_samples(u, y, request, aim, stage)
        late, residual = mip is None and stage.expired, None
        if held.sum() >= 2 and (~held).sum() >= request.options.min_leaf and not job.interrupted:
            job.show("fitting again without the held-out rows")
            like, stage = replace(request, options=quick), job.within(0.8 * job.remaining)
            twin, _ = fit_samples(u[~held], y[~held], like, aim, stage)
            residual = y[held] - twin.evaluate(u[held])
        return Fitted(
            tree, measure_on_rows(tree, u, y, residual, _fresh(request), job), len(u), late, mip
        )

    return _tighten(attempt, request, job)


def _tighten(attempt: Callable[[float], Fitted], request: Request, job: Job) -> Fitted:
    best = attempt(TIGHTER[0])
    for aim in TIGHTER[1:] if request.method == "search" else ():
        if not 1 < best.miss(request) < 4 or job.remaining < 3 * job.elapsed:
            break
        best = min(best, attempt(aim), key=lambda fitted: fitted.miss(request))
    penalty = request.options.leaf_penalty
    return replace(best, leaf_penalty=0.0 if penalty == "auto" else float(penalty))


def fit_samples(
    u: Floats, y: Floats, request: Request, aim: float, job: Job
) -> tuple[Tree, MipReport | None]:
    if u.shape[1] == 0:
        centre = {"mse": y.mean(axis=0), "mae": np.median(y, axis=0)}
        middle = y.min(axis=0) / 2 + y.max(axis=0) / 2
        value = centre.get(request.options.loss, middle)
        return Sketch.leaf(0, y.shape[1], 0).tree(shift=value), None
    scale = _scale(y, request)
    if request.method == "mip":
        from pwsurrogate.mip import fit_optimal

        return fit_optimal(u, y, scale, request.options, job)
    aim = aim if request.tolerance else None
    return search_samples(u, y, scale, request.options, job, aim), None


def _scale(y: Floats, request: Request) -> Floats:
    """What each output's error is divided by. An objective or a penalty is in output units."""
    if request.method == "mip" or request.options.leaf_penalty:
        return np.ones(y.shape[1])
    if request.tolerance is not None:
        return request.tolerance.allowed(y.min(axis=0), y.max(axis=0))
    scale = np.ptp(y, axis=0)
    return np.where(scale > 0, scale, scale.max() or 1.0)


def _with_penalty(u: Floats, y: Floats, request: Request, job: Job) -> Request:
    if request.options.leaf_penalty != "auto" or u.shape[1] == 0:
        return request
    from pwsurrogate.search.strategy.penalty import choose_penalty

    def trial(u: Floats, y: Floats, scale: Floats, options: Options, job: Job) -> Tree:
        return fit_samples(u, y, replace(request, options=options), 1.0, job)[0]

    job.show("choosing the leaf penalty by cross-validation")
    price = choose_penalty(u, y, _scale(y, request), request.options, job, trial)
    return replace(request, options=replace(request.options, leaf_penalty=price))
