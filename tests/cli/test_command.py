import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.factories import random_surrogate

BOX = "--domain=-3:3,-3:3"
BAD_INPUT = {
    "compile net.onnx --domain=0:1,0:1,0:1 -o old.pws": "3 intervals",
    "compile net.onnx --domain=1:0,0:1 -o old.pws": "low > high",
    "compile net.onnx --domain=nan:1,0:1 -o old.pws": "finite",
    "compile net.onnx --domain box.json -o old.pws": "cannot read box.json",
    f"compile missing.onnx {BOX} -o old.pws": "missing.onnx",
    f"compile empty.onnx {BOX} -o old.pws": "empty",
    f"compile half.onnx {BOX} -o old.pws": "half.onnx",
    f"compile net.onnx {BOX} --tol -1 -o old.pws": "tol",
    f"compile net.onnx {BOX} --degree 9 -o old.pws": "degree",
    f"compile net.onnx {BOX} --loss huber -o old.pws": "huber",
    f"compile net.onnx {BOX} --samples grid:100000 -o old.pws": "limit",
    f"compile net.onnx {BOX} -o net.onnx": "would be lost",
    # The model is missing too: the output is checked first.
    f"compile missing.onnx {BOX} -o nowhere/s.pws": "nowhere",
    f"compile missing.onnx {BOX} -o s.txt": "suffix",
    f"compile missing.onnx {BOX} -o s.c --name 'not a name'": "not a name",
    f"compile missing.onnx {BOX} -o s.c --dtype int8": "int8",
    f"compile missing.onnx {BOX} -o s.c --outside wrap": "wrap",
    "fit points.csv --target z -o old.pws": "no column 'z'",
    "fit points.csv --target a --inputs a,b -o old.pws": "both an input and a target",
    "info half.pws": "half.pws",
    "info net.onnx": "net.onnx",
    "info .": "cannot read",
    "export half.pws -o net.onnx": "half.pws",
    "eval old.pws net.onnx": "net.onnx",
    "eval old.pws points.csv -o points.csv": "would be lost",
    "eval old.pws points.csv -o y.xlsx": ".csv or .npy",
    "eval old.pws points.csv --encoding klingon": "klingon",
    "eval old.pws points.csv --inputs a,b --threads 0": "threads",
    "report old.pws -o old.pws": ".html",
    "report . ": "cannot read",
    "certify old.pws net.onnx -o net.onnx": ".pws",
    "certify old.pws net.onnx --gap -1": "gap",
    "verify net.onnx points.csv": "line 1",
    "demo -o net.onnx": "cannot make the folder",
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("line", BAD_INPUT)
def test_bad_input_gets_one_error_and_touches_no_file(run, folder, line):
    random_surrogate().save("old.pws")
    Path("empty.onnx").touch()
    Path("half.onnx").write_bytes(Path("net.onnx").read_bytes()[:150])
    Path("half.pws").write_bytes(Path("old.pws").read_bytes()[:150])
    Path("points.csv").write_text("a,b\n0,1\n1,0.5\n")
    before = contents(folder)
    failed = run(line)
    assert (failed.code, failed.out) == (1, "")
    assert failed.err.startswith("error: ")
    assert failed.err.count("\n") == 1
    assert BAD_INPUT[line] in failed.err
    assert "unexpected" not in failed.err
    assert contents(folder) == before


@pytest.mark.parametrize(
    "line",
    [
        "",
        "frobnicate",
        "compile net.onnx",
        f"compile net.onnx {BOX} --tol small",
        f"compile net.onnx {BOX} --degree high",
        f"compile net.onnx {BOX} --samples 15",
        f"compile net.onnx {BOX} --atol 1,x",
        f"compile net.onnx {BOX} --input-shapes 2y2",
        "export s.pws",
    ],
)
def test_usage_errors_exit_with_2(run, line):
    failed = run(line)
    assert (failed.code, failed.out) == (2, "")
    assert "Usage: pwsurrogate" in failed.err


def test_an_error_for_machines_and_for_developers(run):
    assert run("info missing.pws --json").json["type"] == "FileError"
    assert "Traceback" in run("info missing.pws --debug").err


@pytest.mark.parametrize("line", ["--help", "--version", "compile --help", "demo --help"])
def test_help_loads_nothing_heavy(line):
    command = [sys.executable, "-X", "importtime", "-m", "pwsurrogate", *line.split()]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {row.rpartition("|")[2].strip() for row in run.stderr.splitlines()}
    assert "pwsurrogate" in run.stdout
    assert "typer" in loaded
    assert not loaded & {"torch", "numba", "numpy", "onnx"}


def test_a_closed_pipe_and_a_narrow_encoding_are_no_errors(folder):
    random_surrogate({"速度": (0, 1)}).save("s.pws")
    np.save("x.npy", np.linspace(0, 1, 50_000))
    program = [sys.executable, "-m", "pwsurrogate"]
    narrow = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert rb"\u901f" in subprocess.check_output([*program, "info", "s.pws"], env=narrow)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*program, "eval", "s.pws", "x.npy"], **pipes) as process:
        assert process.stdout.readline() == b"y0\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
