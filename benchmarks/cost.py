"""What a compile costs: the first run, threads, growth with samples and leaves, and memory."""

import time
from pathlib import Path

import pwsurrogate as pws
from benchmarks.apart import compile_apart
from benchmarks.harness import KEPT_OUTPUTS, Network, command_line, publish, read_manifest, table


def seconds(network: Network, **options) -> float:
    start = time.perf_counter()
    pws.compile(network.path, network.box, **options)
    return time.perf_counter() - start


def first_wait(network: Network, **where) -> float:
    """What a run with no cached kernel takes longer than the same call does with them."""
    cold, warm = (compile_apart(network, cold=cold, tol=network.tol, **where) for cold in (1, 0))
    return cold.seconds - warm.seconds


def ratio(slow: float, quick: float) -> str:
    return f"{slow / quick:.2f}× ({slow:.1f} s, {quick:.1f} s)"


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--baseline", type=Path, help="another checkout, to time its first run")
    arguments = parser.parse_args()
    networks = read_manifest(arguments.folder)
    peaks = networks["peaks_tanh"]
    rows = [["the first run's wait for its kernels", f"{(wait := first_wait(peaks)):.1f} s"]]
    if arguments.baseline:
        theirs = first_wait(peaks, checkout=arguments.baseline)
        print(f"the baseline's wait over ours: {ratio(theirs, wait)}")
    seconds(peaks, tol=0.05)
    times = []
    for options in ({"tol": peaks.tol}, *({"max_leaves": n, "degree": 1} for n in (64, 640))):
        one, two = (min(seconds(peaks, threads=n, **options) for _ in range(2)) for n in (1, 2))
        call = ", ".join(f"{key}={value}" for key, value in options.items())
        rows.append([f"one thread over two, `{call}`", ratio(one, two)])
        times.append(two)
    rows.append(["640 leaves over 64", ratio(times[-1], times[-2])])
    many, few = (
        seconds(peaks, samples=pws.Sobol(n), max_leaves=64, degree=1) for n in (10**6, 10**5)
    )
    rows.append(["a million samples over 100,000, at 64 leaves", ratio(many, few)])
    for name in arguments.only or ["peaks_tanh"]:
        options = {"tol": networks[name].tol} if networks[name].tol else {"max_leaves": 64}
        run = compile_apart(networks[name], outputs=KEPT_OUTPUTS.get(name), **options)
        rows.append([f"peak memory, `{name}`", f"{run.gigabytes:.2f} GB"])
    publish(
        table(["`peaks_tanh`", "measured"], rows), "benchmarks.md", "cost", arguments.update_docs
    )


if __name__ == "__main__":
    main()
