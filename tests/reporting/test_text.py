from dataclasses import replace

import numpy as np
import pytest

from pwsurrogate import Certificate, MipReport
from pwsurrogate.reporting.findings import judge, upper_bound
from pwsurrogate.reporting.text import details
from tests.factories import random_surrogate


def judged(error, tolerance=None, met=True, proof=None, outputs=1, **report):
    s = random_surrogate(outputs=outputs)
    full = np.ones(outputs)
    allowed = None if tolerance is None else tolerance * full
    s = replace(
        s, report=replace(s.report, max_error=error * full, tolerance=allowed, met=met, **report)
    )
    if proof is None:
        return s
    lower, upper = proof
    bounds = upper * full, lower * full, np.zeros((outputs, 2)), 0 * full
    return s.with_certificate(Certificate(*bounds, "abc", s.digest(), True, 1))


@pytest.mark.parametrize(
    ("s", "kind", "words"),
    [
        (judged(0.5), "unjudged", "measured, not proven"),
        (judged(0.5, 1), "measured", "Tolerance met. The error is measured, not proven"),
        (judged(2.5, 1, met=False), "missed", "TOLERANCE MISSED. The error of y0 is 2.5 times"),
        (judged(1.0001, 1, met=False), "missed", "just over the tolerance"),
        (judged(1, 0, met=False), "missed", "where none is allowed"),
        (judged(0.5, 1, met=False), "missed", "NOT CONFIRMED"),
        (judged(0.5, 1, proof=(0.6, 0.7)), "proven", "Tolerance proven"),
        (judged(0.5, 1, proof=(0.6, 1.2)), "measured", "proven lies above the tolerance"),
        (judged(0.5, 1, proof=(0.6, np.inf)), "measured", "proven lies above the tolerance"),
        (judged(0.5, 1, proof=(3, 4)), "missed", "3 times the tolerance"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_verdict_claims_no_more_than_is_known(s, kind, words):
    assert judge(s).kind == kind
    assert words in repr(s).splitlines()[1]


@pytest.mark.parametrize("stopped", ["", "Ctrl-C"])
def test_a_refuted_tolerance_is_not_met_until_its_certificate_is_replaced(stopped):
    refuted = judged(0.5, 1, proof=(3, 4), stopped=stopped)
    assert not refuted.report.met
    proof = replace(refuted.certificate, lower=[0.6], upper=[0.7])
    report = refuted.with_certificate(proof).report
    assert (report.met, report.stopped, report.max_error[0]) == (True, stopped, 0.5)
    assert not judged(0.5, 1, met=False, proof=(3, 4)).with_certificate(None).report.met


def test_a_printed_bound_is_still_a_bound():
    values = 10.0 ** np.random.default_rng(0).uniform(-20, 20, 500)
    assert all(value <= float(upper_bound(value)) <= 1.011 * value for value in values)


@pytest.mark.parametrize("value", [1.9912, 1.99201, 1.99203, 1.9931])
def test_rounding_never_moves_a_figure_across_the_tolerance(value):
    row = repr(judged(value, 1.99202, proof=(1, value))).splitlines()[3].split()
    error, tolerance, bound = (float(row[column]) for column in (1, 3, 4))
    assert (error <= tolerance) == (bound <= tolerance) == (value <= 1.99202)


def test_only_a_proof_is_called_optimal():
    assert "proven optimal by dp" in repr(judged(1, mip=MipReport("optimal", 1, 1, 0, "dp")))
    stopped = repr(judged(1, mip=MipReport("time_limit", 2, 1, 0.5, "highs")))
    assert "not proven optimal (time_limit) by highs; loss 2, bound 1, gap 50.0%" in stopped


def test_the_summary_stays_short_and_shows_the_worst_output():
    s = judged(np.where(np.arange(100) == 77, 9, 0.1), 1, False, outputs=100, stopped="no time")
    assert len(repr(s).splitlines()) < 15
    assert "\n  y77 " in repr(s)
    assert "Stopped: no time" in repr(s)
    assert all(f"\n  {name} " in details(s) for name in s.output_names)


def test_a_name_cannot_steer_the_terminal():
    text = details(replace(judged(1), output_names=("a\x1b[2J\nTolerance proven\u202e",)))
    assert "a\\x1b[2J\\nTolerance proven\\u202e" in text


@pytest.mark.parametrize(
    ("fields", "shares", "words"),
    [
        ({"rtol_share": [0.9]}, None, "Tolerance met. The error is measured, not proven"),
        ({"rtol_share": [2.0], "met": False}, None, "MISSED. The error of y0 is 2 times what rtol"),
        ({"rtol_share": [0.9]}, ([0.99], [0.9]), "Tolerance proven"),
        ({"rtol_share": [0.9]}, ([1.1], [0.9]), "lies above the tolerance"),
        ({"rtol_share": [0.9]}, ([1.6], [1.5]), "MISSED. The error of y0 is 1.5 times"),
        ({"rtol_share": [0.9]}, (None, None), "Tolerance met"),
        ({"rmse_goal": [1.0]}, (None, None), "RMSE goal met"),
        ({"rmse_goal": [1.0], "rmse": [3.0], "met": False}, None, "RMSE GOAL MISSED"),
        ({"network_parameters": 5}, None, "larger than the network, which has 5 parameters"),
        ({"slower": True}, None, "slower than the network"),
        ({"tol_in_reach": 0.25}, None, "In reach: about tol=0.25"),
    ],
)
def test_other_goals_and_remarks(fields, shares, words):
    s = random_surrogate()
    s = replace(s, report=replace(s.report, **fields))
    if shares:
        proof = Certificate([1.0], [1.0], [[0, 0]], [0.0], "", s.digest(), True, 1, None, *shares)
        s = s.with_certificate(proof)
    assert words in repr(s)
