"""Whole suites of VNN-COMP, each instance within its own time limit, on all cores.

A suite is a folder with an instances.csv of the columns onnx, vnnlib, time_limit and expected,
which is "sat" or "unsat". Times include reading the model and the property.
"""

import argparse
import csv
import time
from pathlib import Path

import numpy as np

import pwsurrogate as pws
from benchmarks.harness import publish, table

STATUS = {"unsat": "holds", "sat": "violated"}


def suite_row(folder: Path, only: list[str] | None) -> list[object] | None:
    with (folder / "instances.csv").open(newline="") as file:
        instances = list(csv.DictReader(file))
    chosen = [
        each
        for each in instances
        if not only
        or any(word in f"{folder.name}/{each['onnx']}/{each['vnnlib']}" for word in only)
    ]
    if not chosen:
        return None
    paths = [(folder / each["onnx"], folder / each["vnnlib"]) for each in chosen]
    pws.verify(*paths[0], time_limit=1)  # loads the kernels, outside the timings
    seconds, decided, wrong = [], 0, 0
    for each, files in zip(chosen, paths, strict=True):
        start, limit = time.perf_counter(), float(each["time_limit"])
        status = pws.verify(*files, time_limit=limit).status
        seconds.append(time.perf_counter() - start)
        decided += status != "unknown" and seconds[-1] <= limit
        wrong += status not in ("unknown", STATUS[each["expected"]])
        if status != STATUS[each["expected"]]:
            print(each["onnx"], each["vnnlib"], status, "where", each["expected"], "is expected")
    times = sum(seconds), np.median(seconds), max(seconds)
    return [folder.name, len(chosen), decided, wrong, *(f"{each:.1f}" for each in times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", type=Path, nargs="+", help="folders with an instances.csv")
    parser.add_argument(
        "--only", nargs="+", metavar="WORD", help="the instances with one of these in their paths"
    )
    parser.add_argument("--update-docs", action="store_true", help="rewrite the table in docs/")
    arguments = parser.parse_args()
    rows = filter(None, (suite_row(folder, arguments.only) for folder in arguments.suites))
    header = ["suite", "instances", "decided", "wrongly", "seconds in all", "median", "longest"]
    publish(table(header, rows), "proofs.md", "vnncomp", arguments.update_docs)


if __name__ == "__main__":
    main()
