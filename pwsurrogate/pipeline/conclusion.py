"""The report of a fit, and the warning that says what kept it from its goal."""

import warnings

import numpy as np

from pwsurrogate.base.arrays import Floats
from pwsurrogate.base.errors import SurrogateWarning, ToleranceWarning
from pwsurrogate.core.report import Report
from pwsurrogate.parallel.job import Job
from pwsurrogate.pipeline.arguments import Request
from pwsurrogate.pipeline.routes import Fitted
from pwsurrogate.search.state.rules import MOST_LEAVES


def conclude(
    fitted: Fitted,
    request: Request,
    names: tuple[str, ...],
    noise: Floats | float,
    fixed_samples: bool,
    job: Job,
) -> Report:
    """`noise` is the model's own rounding error. Warns where the fit fell short."""
    found, allowed, problem = fitted.measurement, None, ""
    if request.tolerance is not None:
        allowed = request.tolerance.allowed(found.low, found.high)
        problem = _miss(found.max_error, allowed, names, "missed", "an error")
        if not problem and fitted.certificate is not None:
            upper = fitted.certificate.upper
            problem = _miss(upper, allowed, names, "not proven", "a proven bound")
        if not problem and not found.complete and (fitted.cut_short or fixed_samples):
            problem = "the tolerance is not confirmed: no hunt for the worst point has finished"
    cause, advice = _interruption(fitted, request, job)
    if problem and not cause:
        noisy = allowed is not None and bool(
            (found.max_error < 16 * noise)[found.max_error > allowed].any()
        )
        cause, advice = _obstacle(fitted, request, noisy, fixed_samples)
    if problem:
        warnings.warn(f"{problem}. Stopped by {cause}; {advice}", ToleranceWarning, stacklevel=3)
    elif cause and (fitted.mip is None or job.interrupted):  # a program's status says it already
        message = f"the fit was stopped by {cause}, and returns its best tree so far"
        warnings.warn(message, SurrogateWarning, stacklevel=3)
    return Report(
        max_error=found.max_error,
        rmse=found.rmse,
        output_range=found.high - found.low,
        max_jump=found.max_jump,
        met=not problem,
        method=request.method,
        tolerance=allowed,
        mip=fitted.mip,
        leaf_errors=found.leaf_errors,
        n_samples=fitted.n_samples,
        evidence=found.evidence,
        stopped=cause,
        leaf_penalty=fitted.leaf_penalty,
        slope_error=fitted.slope_error,
    )


def _miss(errors: Floats, allowed: Floats, names: tuple[str, ...], verdict: str, what: str) -> str:
    o = int(np.argmax(errors / allowed))
    if errors[o] <= allowed[o]:
        return ""
    return (
        f"the tolerance is {verdict}: output {names[o]!r} has {what} of {errors[o]:.3g}, "
        f"where {allowed[o]:.3g} is allowed"
    )


def _interruption(fitted: Fitted, request: Request, job: Job) -> tuple[str, str]:
    if job.interrupted:
        return "Ctrl-C", "run it again and let it finish"
    late = fitted.cut_short or not fitted.measurement.complete
    if late or (fitted.mip is not None and fitted.mip.status == "time_limit"):
        advice = "raise time_limit, loosen the tolerance or narrow the domain"
        return f"the time limit of {request.time_limit:g} s", advice
    return "", ""


def _obstacle(
    fitted: Fitted, request: Request, noisy: bool, fixed_samples: bool
) -> tuple[str, str]:
    options, tree = request.options, fitted.tree
    if tree.n_leaves >= (options.max_leaves or MOST_LEAVES):
        return f"the cap of {tree.n_leaves:,} leaves", "raise max_leaves or the degree"
    if options.depth is not None and (tree.depth >= options.depth or fitted.mip is not None):
        return f"the cap of depth {options.depth}", "raise depth or the degree"
    if noisy:
        return "the model's own rounding error", "loosen the tolerance, or run the model in float64"
    if fixed_samples:
        return (
            "the given samples, which are too few or too noisy",
            "add samples (with a model, leave out samples=), or give a size or "
            "leaf_penalty='auto' in place of a tolerance",
        )
    if options.min_leaf > 1:
        return f"min_leaf={options.min_leaf}", "lower min_leaf"
    return (
        "an error that more leaves did not lower",
        "the model may jump or be noisy: narrow the domain, or loosen the tolerance",
    )
