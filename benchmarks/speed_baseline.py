"""Another checkout of the package, timed on the same trees in a process of its own.

A tree goes over as plain arrays, since an earlier release may not read today's `.pws` files.
"""

import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

import pwsurrogate as pws
from benchmarks.speed_timing import Timer, timers_of, ways_to_run
from pwsurrogate.core.tree import Tree

TREE = ("normals", "offsets", "children", "centres", "radii", "coefficients", "degrees")
REPORT = ("max_error", "rmse", "output_range", "max_jump", "met", "method", "tolerance")
# The package comes from the other checkout, and the benchmarks from this one.
START = """\
import sys
sys.path.insert(0, sys.argv[1])
import pwsurrogate
sys.path[0] = sys.argv[2]
from benchmarks.speed_baseline import serve
serve()
"""


class Baseline:
    """The process ends when this is left as a context."""

    def __init__(self, checkout: Path) -> None:
        if not (checkout / "pwsurrogate" / "__init__.py").exists():
            raise SystemExit(f"{checkout} is no checkout of pwsurrogate")
        command = [sys.executable, "-c", START, checkout.resolve(), Path(__file__).parent.parent]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __enter__(self) -> "Baseline":
        return self

    def __exit__(self, *error: object) -> None:
        self._process.communicate()

    def timers(self, s: pws.Surrogate, x: Any) -> dict[tuple[str, str], Timer]:
        """As `timers_of(ways_to_run(s, x))`. They replace those of any earlier call."""
        case = {
            "tree": [getattr(s.tree, name) for name in TREE],
            "box": [s.domain.low, s.domain.high],
            "report": [getattr(s.report, name) for name in REPORT],
            "names": s.output_names,
            "x": x,
        }
        return {key: partial(self._ask, key) for key in self._ask(case)}

    def _ask(self, request: Any) -> Any:
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)


def serve() -> None:
    """Answer a case with the names of its timers, and such a name with one turn's time."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    timers = {}
    while sys.stdin.buffer.peek(1):
        request = pickle.load(sys.stdin.buffer)
        if isinstance(request, dict):
            records = (
                Tree(*request["tree"]),
                pws.Box(*request["box"]),
                pws.Report(*request["report"]),
            )
            timers = timers_of(ways_to_run(pws.Surrogate(*records, request["names"]), request["x"]))
        answer = list(timers) if isinstance(request, dict) else timers[request]()
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()
