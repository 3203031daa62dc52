"""What a compile costs: the first run, threads, growth with samples and leaves, and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time

import pwsurrogate as pws
from benchmarks.harness import KEPT_OUTPUTS, Network, command_line, publish, read_manifest, table

PROGRAM = """
import json, re, sys
import pwsurrogate as pws
path, box, options = json.loads(sys.argv[1])
s = pws.compile(path, box, **options)
s(s.domain.centre[None])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def in_new_process(network: Network, cache: str | None = None, **options) -> tuple[float, float]:
    """Seconds from start to exit, and peak memory in GB, on Linux."""
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    command = [sys.executable, "-W", "ignore", "-c", PROGRAM]
    command.append(json.dumps([str(network.path), network.box, options]))
    start = time.perf_counter()
    kilobytes = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return time.perf_counter() - start, int(kilobytes) / 1e6


def seconds(network: Network, **options) -> float:
    start = time.perf_counter()
    pws.compile(network.path, network.box, **options)
    return time.perf_counter() - start


def main() -> None:
    parser = command_line(__doc__)
    arguments = parser.parse_args()
    networks = read_manifest(arguments.folder)
    peaks, rows = networks["peaks_tanh"], []
    with tempfile.TemporaryDirectory() as cache:
        first, _ = in_new_process(peaks, cache, tol=peaks.tol)
    rows.append(["first run, kernels compiled, `peaks_tanh`", f"{first:.1f} s", "30 s"])
    seconds(peaks, tol=0.05)
    cases = [
        (name, {"tol": networks[name].tol}) for name in ("peaks_tanh", "peaks_wide", "docking")
    ]
    cases += [("peaks_tanh", {"max_leaves": size, "degree": 1}) for size in (64, 640)]
    by_case = []
    for name, options in cases:
        one, two = (
            min(seconds(networks[name], threads=n, **options) for _ in range(3)) for n in (1, 2)
        )
        call = ", ".join(f"{key}={value}" for key, value in options.items())
        result = f"{one / two:.2f}× ({one:.1f} s, {two:.1f} s)"
        rows.append([f"two threads over one, `{name}`, `{call}`", result, "1.6×"])
        by_case.append(two)
    few, many = by_case[-2:]
    rows.append(["640 leaves over 64", f"{many / few:.1f}× ({few:.1f} s, {many:.1f} s)", "12×"])
    few, many = (
        seconds(peaks, samples=pws.Sobol(n), max_leaves=64, degree=1) for n in (10**5, 10**6)
    )
    result = f"{many / few:.1f}× ({few:.1f} s, {many:.1f} s)"
    rows.append(["a million samples over 100,000, at 64 leaves", result, "12×"])
    memory = {}
    for name in arguments.only or networks:
        tol = networks[name].tol
        options = {"tol": tol} if tol else {"max_leaves": 64}
        memory[name] = in_new_process(networks[name], outputs=KEPT_OUTPUTS.get(name), **options)[1]
    most = max(memory, key=memory.get)
    rows.append(
        [
            f"peak memory, highest of {len(memory)} networks (`{most}`)",
            f"{memory[most]:.2f} GB",
            "2 GB",
        ]
    )
    publish(table(["", "measured", "target"], rows), "benchmarks.md", "cost", arguments.update_docs)


if __name__ == "__main__":
    main()
