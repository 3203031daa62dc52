import subprocess
import sys

import pytest

import pwsurrogate as pws
from pwsurrogate.export.targets import check_target, export
from tests.factories import random_surrogate


def test_the_suffix_picks_the_writer(tmp_path):
    s = random_surrogate()
    writers = {"s.pws": s.save, "s.ONNX": s.to_onnx, "s.py": s.to_numpy, "s.c": s.to_c}
    for name, write in writers.items():
        export(s, tmp_path / name)
        write(tmp_path / "direct")
        assert (tmp_path / name).read_bytes() == (tmp_path / "direct").read_bytes()
    export(s, tmp_path / "s.c", name="f", dtype="float32", outside="raise")
    assert "int f(const float *x, float *y)" in (tmp_path / "s.c").read_text()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("s.txt", {}, "use one of .pws, .onnx"),
        ("s", {}, "suffix"),
        ("missing/s.c", {}, "does not exist"),
        ("folder.c", {}, "is a folder"),
        ("s.pws", {"outside": "nan"}, "does not apply"),
        ("s.onnx", {"name": "f"}, "only to .c"),
        ("s.py", {"outside": "wrap"}, "must be one of"),
        ("s.c", {"name": "int"}, "taken by C"),
        ("s.c", {"dtype": "float16"}, "dtype must be"),
    ],
)
def test_a_bad_target_is_refused_before_any_work(name, options, message, tmp_path):
    (tmp_path / "folder.c").mkdir()
    with pytest.raises(pws.SurrogateError, match=message):
        check_target(tmp_path / name, **options)


@pytest.mark.parametrize("name", ["s.c", "s.onnx", "s.pt2"])
def test_the_dtype_float_is_refused_as_ambiguous(name, tmp_path):
    with pytest.raises(pws.InputError, match="say float32 or float64"):
        export(random_surrogate(), tmp_path / name, dtype="float")


def test_a_failed_export_keeps_the_old_file(tmp_path):
    (tmp_path / "s.c").write_text("old")
    with pytest.raises(pws.InputError):
        export(random_surrogate(), tmp_path / "s.c", dtype="int8")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_without_torch_the_extra_is_named():
    code = (
        "import sys; sys.modules['torch'] = None\n"
        "from pwsurrogate.export.targets import check_target\n"
        "check_target('s.onnx'); check_target('s.pt2')"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pwsurrogate[torch]" in result.stderr.splitlines()[-1]
