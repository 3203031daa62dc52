import ast
import runpy

import numpy as np
import pandas as pd
import pytest

import pwsurrogate as pws
from tests.export.runners import numpy_file
from tests.factories import Frame, random_points, random_surrogate, random_tree, surrogate_of


def test_the_file_imports_numpy_alone_and_keeps_names(tmp_path):
    names = ["it's", 'a "b"\n', "µ"]
    s = surrogate_of(random_tree(3, degree=3), dict.fromkeys(names, (0, 1)), output_names=("\\",))
    s.to_numpy(tmp_path / "s.py")
    text = (tmp_path / "s.py").read_text("utf-8")
    imports = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert [ast.unparse(node) for node in imports] == ["import numpy as np"]
    assert max(map(len, text.splitlines())) <= 100
    module = runpy.run_path(tmp_path / "s.py")
    assert (module["INPUTS"], module["OUTPUTS"]) == (names, ["\\"])
    x = random_points(s.domain, 5)
    np.testing.assert_allclose(module["predict"](pd.DataFrame(x, columns=names)[names[::-1]]), s(x))


def test_predict_takes_the_shapes_that_the_surrogate_takes(tmp_path):
    s = random_surrogate([(0, 1)], outputs=2)
    s.to_numpy(tmp_path / "s.py")
    predict, jacobian = map(runpy.run_path(tmp_path / "s.py").get, ["predict", "jacobian"])
    for x in (0.5, [0.5], [[0.5]], [0.1, 0.2, 0.3], [], np.linspace(0, 1, 20_000)):
        np.testing.assert_allclose(predict(x), s(x), atol=1e-12, strict=True)
        np.testing.assert_allclose(jacobian(x), s.jacobian(x), strict=True)
    with pytest.raises(ValueError, match="in row 19999"):
        predict(np.linspace(0, 1.00001, 20_000))
    with pytest.raises(ValueError, match="shape"):
        predict([[0.1, 0.2]])
    with pytest.raises(ValueError, match=r"'x0' is 2.0 in row 1"):
        predict([0.5, 2])


def test_a_frame_is_read_as_the_surrogate_reads_it(tmp_path):
    x = np.array([[0.1, 0.9], [0.3, 0.4]])
    for domain in ([(0, 1), (0, 1)], {"speed": (0, 1), "mass": (0, 1)}):
        s = random_surrogate(domain)
        s.to_numpy(tmp_path / "s.py")
        predict = runpy.run_path(tmp_path / "s.py")["predict"]
        for columns in (None, ["Mass ", "SPEED"], ["x1", "x0"], ["speed", "weight"]):
            frame = pd.DataFrame(x, columns=columns)
            if s.domain.names and columns in (["x1", "x0"], ["speed", "weight"]):
                with pytest.raises(ValueError, match="exactly one column named"):
                    predict(frame)
            else:
                np.testing.assert_allclose(predict(frame), s(frame))


def test_rows_dicts_and_masks_are_read_as_the_surrogate_reads_them(tmp_path):
    s = random_surrogate({"speed": (0, 1), "mass": (0, 1)})
    predict = numpy_file(s, tmp_path, outside="nan")["predict"]
    row, masked = (
        pd.Series({"mass": 0.1, "speed": 0.8}),
        np.ma.masked_less([[0.1, 0.9], [1, 1]], 0.5),
    )
    for x in (row, pd.Series([0.1, 0.8]), {"mass": [0.1, 0.2], "speed": 0.8}, masked):
        np.testing.assert_allclose(predict(x), s(x, outside="nan"), strict=True)


def test_the_opening_words_tell_a_proof_from_a_measurement(tmp_path):
    s = surrogate_of(random_tree(outputs=2), [(0, 1), (0, 1)], max_error=0.1)
    assert "measured and not proven: 0.1, 0.1" in numpy_file(s, tmp_path)["__doc__"]
    bounds = [0.12301, np.inf], [0, 0], np.zeros((2, 2)), [0, 0]
    proven = s.with_certificate(pws.Certificate(*bounds, "", s.digest(), True, 1))
    words = numpy_file(proven, tmp_path)["__doc__"]
    assert "not proven" not in words
    assert "rounding: 0.124, Infinity." in words


def test_a_frame_that_is_not_of_pandas_goes_by_name_too(tmp_path):
    s = random_surrogate({"speed": (0, 1), "mass": (0, 1)})
    predict, wanted = numpy_file(s, tmp_path)["predict"], s([[0.8, 0.1], [0.9, 0.2]])
    unnamed = Frame(column_0=[0.8, 0.9], column_1=[0.1, 0.2])
    for frame in (Frame(mass=[0.1, 0.2], speed=[0.8, 0.9]), unnamed):
        np.testing.assert_allclose(s(frame), wanted)
        np.testing.assert_allclose(predict(frame), wanted)
    fitted = pws.fit(unnamed, [1, 1], {"speed": (0.5, 1), "mass": (0, 0.5)}, max_leaves=1)
    assert fitted.domain.names == ("speed", "mass")
    for call in (s, predict):
        with pytest.raises(ValueError, match="one column named 'speed'"):
            call(Frame(mass=[0.1], velocity=[0.8]))
