import inspect
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import typer

import pwsurrogate as pws
from pwsurrogate.cli import app
from tests.factories import dense_network, random_points

BOX = [(-3, 3), (-3, 3)]
COMPILE = "compile net.onnx --domain=-3:3,-3:3"


def in_onnxruntime(path, x):
    return onnxruntime.InferenceSession(path).run(None, {"x": x.astype(np.float32)})[0]


@pytest.mark.parametrize("command", ["compile", "fit", "certify", "verify"])
def test_every_option_has_a_flag(command):
    parameters = inspect.signature(getattr(pws, command)).parameters.values()
    options = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
    flags = {p.name for p in typer.main.get_command(app).commands[command].params}
    assert {"scheduler" if name == "executor" else name for name in options} <= flags


def test_compile_meets_the_tolerance_in_every_file(run):
    done = run(f"{COMPILE} --tol 1e-2 -o fast.onnx -o net.pws --json --progress")
    assert (done.code, done.json["verdict"]) == (0, "measured")
    assert re.match(r"\[\d+ s", done.err)
    s, x = pws.load("net.pws"), random_points(BOX, 20_000)
    assert done.json["n_parameters"] == s.n_parameters
    y = in_onnxruntime("net.onnx", x)
    for fast in (s(x), in_onnxruntime("fast.onnx", x)):
        assert np.abs(fast - y).max() <= 1e-2 * s.report.output_range[0]


def test_flags_give_what_the_same_options_give(run):
    flags = (
        "--samples grid:9 --depth 2 --degree 1 --splits axis --method search --loss mae --seed 3"
    )
    assert run(f"compile net.onnx --domain -3:3,-3:3 {flags} -o net.pws").code == 0
    options = {"depth": 2, "degree": 1, "splits": "axis", "method": "search", "loss": "mae"}
    s = pws.compile("net.onnx", BOX, samples=pws.Grid(9), seed=3, **options)
    assert pws.load("net.pws").digest() == s.digest()


def test_a_miss_is_loud_and_still_written(run):
    missed = run(f"{COMPILE} --tol 1e-4 --max-leaves 2 --degree 1 -o net.pws")
    assert missed.code == 3
    assert "TOLERANCE MISSED" in missed.out
    assert missed.err.startswith("warning: ")
    assert not pws.load("net.pws").report.met


def test_outputs_tolerances_and_a_domain_from_a_table(run):
    onnx.save(dense_network((2, 4, 3)), "net.onnx")
    Path("log.csv").write_text("b;a;y\n0;-1;7\n0,5;1;8\n")
    done = run("compile net.onnx --domain log.csv --inputs a,b --outputs 2,0 --atol 0.1,0.2 --json")
    assert done.json["domain"] == {"low": [-1, 0], "high": [1, 0.5], "names": ["a", "b"]}
    assert (done.json["report"]["tolerance"], done.json["files"]) == ([0.1, 0.2], [])


def test_a_factory_with_weights_and_a_pickle(run):
    Path("nets.py").write_text(
        "import torch\ndef make():\n    print('chatter')\n    return torch.nn.Linear(2, 1)\n"
    )
    network = torch.nn.Linear(2, 1)
    torch.save(network.state_dict(), "weights.pt")
    torch.save(network, "whole.pt")
    refused = run("compile whole.pt --domain=0:1,0:1")
    assert (refused.code, "--trust" in refused.err) == (1, True)
    for model in ("nets.py:make --weights weights.pt --input-shapes 2", "whole.pt --trust"):
        assert run(f"compile {model} --domain=0:1,0:1 -o s.pws --json").json["met"]
        assert pws.load("s.pws")([1, 1]) == pytest.approx(network(torch.ones(2)).item(), abs=1e-2)


@pytest.mark.parametrize("factory", ["nets.py:make", "nets:make"])
def test_an_export_does_not_replace_the_code_of_the_factory(run, factory):
    Path("nets.py").write_text(code := "def make():\n    return lambda x: 2 * x\n")
    refused = run(f"compile {factory} --domain=0:1 -o nets.py")
    assert (refused.code, "would be lost" in refused.err) == (1, True)
    assert Path("nets.py").read_text() == code


def test_a_real_cluster_gives_the_local_tree(run):
    from distributed import LocalCluster

    line = f"{COMPILE} --max-leaves 3 --degree 1"
    with LocalCluster(
        n_workers=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
    ) as cluster:
        assert run(f"{line} --scheduler {cluster.scheduler_address} -o far.pws").code == 0
        assert cluster.scheduler.n_tasks > 0
    run(f"{line} -o near.pws")
    assert pws.load("far.pws").digest() == pws.load("near.pws").digest()


def test_fit_keeps_the_names_of_the_columns(run):
    x = random_points(BOX, 200)
    table = np.column_stack([x[:, 0], np.abs(x[:, 0]) + x[:, 1], x[:, 1]])
    np.savetxt("data.csv", table, delimiter=",", header="load,Stress,wind")
    assert run("fit data.csv --target stress --degree 1 --max-leaves 2 -o data.pws").code == 0
    s = pws.load("data.pws")
    assert (s.domain.names, s.output_names) == (("load", "wind"), ("Stress",))
    assert np.allclose(s([[-2, 1], [1, 1]]), [[3], [2]])


def test_a_result_that_cannot_be_written_is_rescued(run):
    os.mkdir("out")
    Path("nets.py").write_text(
        "import os\ndef make():\n    os.rmdir('out')\n    return lambda x: 2 * x\n"
    )
    failed = run("compile nets.py:make --domain=0:1 -o out/s.pws")
    rescue = Path(re.search("kept in (.*)", failed.err)[1])
    assert failed.code == 1
    assert pws.load(rescue)([0.25]) == pytest.approx(0.5)
    shutil.rmtree(rescue.parent)


def test_ctrl_c_writes_the_best_so_far(folder):
    onnx.save(dense_network((4, 64, 64, 1), "Relu"), "hard.onnx")
    line = (
        "compile hard.onnx --domain=-3:3,-3:3,-3:3,-3:3 --tol 1e-6 --degree 1 -o s.pws --progress"
    )
    with subprocess.Popen(
        [sys.executable, "-m", "pwsurrogate", *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts a job in the background with the signal ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any("leaves" in line for line in process.stderr)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in err) == (3, False)
    assert "Ctrl-C" in out
    assert pws.load("s.pws").n_leaves > 1


def test_the_demo_measures_what_it_prints(run):
    done = run("demo -o made --steps 50 --tol 1e-2 --json")
    assert done.code == 0
    assert 0 < done.json["fresh_error"] <= 0.0105
    assert done.json["speedup"] == done.json["network_ns"] / done.json["surrogate_ns"]
    x = random_points(BOX, 100)
    assert np.allclose(
        in_onnxruntime("made/peaks.onnx", x), pws.load("made/peaks.pws")(x), atol=0.1
    )
    assert sorted(done.json["files"]) == sorted(map(str, Path("made").iterdir()))


@pytest.fixture
def log(folder):
    """Rows along the diagonal, in log.csv; and with a positive target, in data.csv."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (300, 1)) + rng.uniform(-0.2, 0.2, (300, 2))
    np.savetxt("log.csv", x, delimiter=",", header="a,b", comments="")
    np.savetxt("data.csv", np.c_[x, np.exp(x[:, 0])], delimiter=",", header="a,b,y", comments="")
    return x


def test_a_smooth_surrogate_around_a_log_and_its_info_as_a_domain(run, log):
    done = run("compile net.onnx --domain log.csv --around 0.1 --smooth -o s.pws --json")
    s = pws.load("s.pws")
    assert (done.code, done.json["smooth"], s.smooth) == (0, True, True)
    assert s.region == pws.Region.around("log.csv", margin=0.1)
    assert np.abs(s(log) - in_onnxruntime("net.onnx", log)).max() <= s.report.tolerance[0]
    Path("info.json").write_text(run("info s.pws --json").out)
    assert run("compile net.onnx --domain info.json --rmse 0.01 -o again.pws").code == 0
    again = pws.load("again.pws")
    assert again.region == s.region
    assert again.report.rmse[0] <= 0.01 * again.report.output_range[0]
    assert again.report.rmse_goal is not None


def test_fit_around_its_own_rows_to_a_relative_tolerance(run, log):
    assert run("fit data.csv --target y --around 0 --rtol 0.02 -o s.pws").code == 0
    s = pws.load("s.pws")
    np.testing.assert_allclose(s(log)[:, 0], np.exp(log[:, 0]), rtol=0.02)
    assert not s.region.contains([1.5, -1.5])


def test_around_needs_a_table(run):
    refused = run(f"{COMPILE} --around 0.05")
    assert refused.code == 1
    assert "--around needs a table" in refused.err


def test_warm_up(run):
    done = run("warm-up --threads 1 --json")
    assert (done.code, done.json["warnings"]) == (0, [])
    assert done.json["seconds"] > 0
    refused = run("warm-up --threads 0")
    assert refused.code == 1
    assert "threads" in refused.err
