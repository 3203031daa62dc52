"""The measured errors that an export states, and leaves room for."""

from dataclasses import replace

import numpy as np

from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.core.report import Report


def witnessed_report(s: Piecewise) -> Report:
    """The report, with any worse point that the proof came upon and the samples had missed."""
    report, proof = s.report, s.certificate
    if proof is None:
        return report
    met, share = report.met, report.rtol_share
    if report.tolerance is not None:
        met &= not (proof.lower > report.tolerance).any()
    if share is not None and proof.rtol_share_lower is not None:
        met &= not (proof.rtol_share_lower > 1).any()
        share = np.fmax(share, proof.rtol_share_lower)
    error = np.fmax(report.max_error, proof.lower)
    return replace(report, max_error=error, rtol_share=share, met=met)
