import json

import numpy as np
import onnx
import pytest

from tests.factories import dense_network, random_points, random_surrogate
from tests.graphs import run as run_model


def test_a_networks_optima_and_range_agree(run):
    y = run_model(onnx.load("net.onnx"), random_points([(-2, 2), (0, 1)], 20_000))
    least, most, both = (
        run(f"{command} net.onnx --domain a=-2:2,b=0:1 --json --threads 1")
        for command in ("minimize", "maximize", "bounds")
    )
    assert least.code == most.code == both.code == 0
    assert least.json["inputs"] == ["a", "b"]
    assert least.json["bound"] <= y.min() < least.json["value"] + 0.02
    assert most.json["bound"] >= y.max() > most.json["value"] - 0.02
    assert both.json["low"] + both.json["high"] == [least.json["bound"], most.json["bound"]]


def test_a_region_and_a_named_output(run, folder):
    onnx.save(dense_network((2, 4, 2)), "two.onnx")
    (folder / "region.json").write_text(
        json.dumps({"box": [[0, 1]] * 2, "A_eq": [[1, 1]], "b_eq": [1]})
    )
    line = "maximize two.onnx --domain region.json --output 'y[1]'"
    assert sum(run(f"{line} --json").json["x"]) == pytest.approx(1)
    assert run(line).out.startswith("maximum of y[1]: ")


def test_a_surrogate(run):
    s = random_surrogate(degree=2, outputs=2)
    s.save("s.pws")
    assert run("minimize s.pws --output 1 --json").json["value"] == s.minimize(1).value
    found = run("bounds s.pws --domain 0:1,0:2 --outputs y1 --json").json
    assert found["low"] + found["high"] == np.array(s.bounds([(0, 1), (0, 2)]))[:, 1].tolist()


def test_an_open_gap_exits_with_3(run):
    onnx.save(dense_network((4, 24, 24, 1), "Sin"), "hard.onnx")
    done = run("minimize hard.onnx --domain -4:4,-4:4,-4:4,-4:4 --time-limit 1e-9")
    assert (done.code, "gap not closed" in done.out, "warning:" in done.err) == (3, True, True)


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("minimize net.onnx", "--domain"),
        ("minimize s.pws --domain 0:1,0:1", "--domain"),
        ("bounds s.pws --gap 0.1", "--gap"),
        ("maximize net.onnx --domain 0:1,0:1 --output 0,1", "--output"),
    ],
)
def test_a_flag_that_is_missing_or_out_of_place(run, line, flag):
    done = run(line)
    assert (done.code, flag in done.err) == (2, True)
