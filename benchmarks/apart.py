"""One compile in a process of its own, by this checkout or by another one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import Network

ROOT = Path(__file__).parent.parent
PROGRAM = """
import json, re, sys, time
import numpy as np
import pwsurrogate as pws
path, box, options, warm = json.loads(sys.argv[1])
if warm:
    pws.compile(lambda x: np.sin(x).sum(axis=1), [(0, 4)] * 2)
start = time.perf_counter()
s = pws.compile(path, box, **options)
seconds = time.perf_counter() - start
s(s.domain.centre[None])
kilobytes = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
rmse = (s.report.rmse / np.maximum(s.report.output_range, 1e-300)).max()
print(json.dumps([seconds, int(kilobytes) / 1e6, s.n_parameters, rmse, s.report.met]))
"""


@dataclass(frozen=True)
class Run:
    whole_seconds: float  # from the start of the process to its exit
    seconds: float  # of the call
    gigabytes: float  # at the peak, on Linux
    parameters: int
    rmse: float  # over the range, in the worst output
    met: bool


def compile_apart(network: Network, checkout: Path = ROOT, cold: bool = False, **options) -> Run:
    """A `cold` run finds no kernel in the cache. Any other loads them before the call."""
    command = [sys.executable, "-W", "ignore", "-c", PROGRAM]
    command.append(json.dumps([str(network.path.resolve()), network.box, options, not cold]))
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        environment |= {"NUMBA_CACHE_DIR": empty} if cold else {}
        start = time.perf_counter()
        output = subprocess.check_output(command, env=environment, cwd=empty)
        return Run(time.perf_counter() - start, *json.loads(output))
