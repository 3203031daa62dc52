import csv
import io
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import pwsurrogate as pws
from tests.factories import random_points, random_surrogate

DOMAIN = {"speed": (-3, 3), "angle": (0, 1)}


@pytest.fixture
def s(folder):
    s = random_surrogate(DOMAIN, degree=2, outputs=2)
    s.save("s.pws")
    return s


@pytest.fixture
def x(folder):
    x = random_points(DOMAIN, 20)
    np.savetxt("points.csv", x[:, ::-1], delimiter=";", header="Angle;Speed", comments="")
    return x


def test_eval_gives_every_digit_in_every_form(run, s, x):
    printed = run("eval s.pws points.csv")
    assert (printed.code, printed.err) == (0, "")
    assert np.array_equal(np.loadtxt(io.StringIO(printed.out), delimiter=",", skiprows=1), s(x))
    assert run("eval s.pws points.csv --json").json["y"] == s(x).tolist()
    run("eval s.pws points.csv -o y.csv")
    assert Path("y.csv").read_text() == printed.out
    np.save("x.npy", x)
    run("eval s.pws x.npy -o y.npy")
    assert np.array_equal(np.load("y.npy"), s(x))


def test_eval_outside_the_domain(run, s):
    Path("far.csv").write_text("0,0.5\n9,0.5\n")
    refused = run("eval s.pws far.csv")
    assert (refused.code, refused.out) == (1, "")
    assert "speed" in refused.err
    assert run("eval s.pws far.csv --outside nan --json").json["y"][1] == [None, None]
    assert run("eval s.pws far.csv --outside clip --json").json["y"][1] == s([3, 0.5]).tolist()


def test_names_stay_text_in_csv_and_on_the_terminal(run, x):
    names = ("=1+1", "@cmd", 'a,"b";c', "[/bold]\x1b[2J", "Höhe")
    replace(random_surrogate(DOMAIN, outputs=5), output_names=names).save("s.pws")
    header = next(csv.reader(io.StringIO(run("eval s.pws points.csv").out)))
    assert header == ["'=1+1", "'@cmd", 'a,"b";c', "[/bold]\\x1b[2J", "Höhe"]
    assert "[/bold]\\x1b[2J" in run("info s.pws").out
    assert run("info s.pws --json").json["output_names"] == list(names)


def test_info_names_things_as_python_does(run, s):
    shown = run("info s.pws --json")
    for name in ("n_inputs", "n_outputs", "n_leaves", "depth", "degree", "n_parameters"):
        assert shown.json[name] == getattr(s, name)
    assert shown.json["report"]["max_error"] == s.report.max_error.tolist()
    assert run("info s.pws").out.startswith(repr(s))


def test_each_export_gets_the_flags_that_its_format_takes(run, s, x):
    done = run("export s.pws -o a.onnx -o a.py -o a.c --dtype float64 --name lift --outside clip")
    assert done.code == 0
    x[0] = 9
    expected = s(x, outside="clip")
    assert np.allclose(onnxruntime.InferenceSession("a.onnx").run(None, {"x": x})[0], expected)
    assert np.allclose(runpy.run_path("a.py")["predict"](x), expected)
    assert "void lift(" in Path("a.c").read_text()
    assert "name does not apply" in run("export s.pws -o b.onnx --name lift").err


def test_report_draws_the_model_where_it_is_given(run):
    random_surrogate().save("s.pws")
    assert run("report s.pws --json").json["files"] == ["s.html"]
    assert "Surrogate − model" not in Path("s.html").read_text("utf-8")
    assert run("report s.pws --model net.onnx -o full.html").code == 0
    assert "Surrogate − model" in Path("full.html").read_text("utf-8")
    assert pws.load("s.pws").n_leaves == 8


def test_the_tuning_flags_give_the_files_that_python_gives(run, s):
    flags = "--batch 1 --derivatives 2 --compact --header"
    done = run(f"export s.pws -o a.c -o a.onnx {flags} --json")
    assert done.json["files"] == ["a.c", "a.h", "a.onnx"]
    Path("python").mkdir()
    s.to_c("python/a.c", derivatives=2, compact=True, header=True)
    s.to_onnx("python/a.onnx", batch=1)
    for name in done.json["files"]:
        assert Path(name).read_bytes() == Path("python", name).read_bytes()


@pytest.mark.parametrize("flags", ["a.py --compact", "a.c --derivatives 3", "a.onnx --batch 0"])
def test_a_tuning_flag_that_cannot_apply_is_refused(run, s, flags):
    name, flag, *_ = flags.split()
    refused = run(f"export s.pws -o {flags}")
    assert refused.code == 1
    assert flag.strip("-") in refused.err
    assert not Path(name).exists()
