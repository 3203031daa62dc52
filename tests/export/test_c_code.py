import re
import subprocess

import numpy as np
import pytest

import pwsurrogate as pws
from tests.export.c_runner import STRICT, build_c, call_c, compiler
from tests.factories import random_points, random_surrogate

MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "a.c"
#include "b.c"
int main(void)
{
    const double odd[] = {NAN, INFINITY, -INFINITY, 1e300, -3, 3, 0.5};
    for (size_t n = 1; n < 600; n += 97) {
        double *x = malloc(2 * n * sizeof *x), *y = malloc(n * sizeof *y);
        for (size_t i = 0; i < 2 * n; i++) x[i] = odd[(i + i / 14) % 7];
        first_batch(x, y, n);
        second_batch(x, y, n);
        free(x);
        free(y);
    }
    const double x[2] = {0.5, -1};
    double y[1];
    first(x, y);
    printf("%.17g", y[0]);
    return 0;
}
"""


def test_two_surrogates_share_a_program_and_stay_within_their_arrays(tmp_path):
    s = random_surrogate(leaves=30, degree=3)
    s.to_c(tmp_path / "a.c", name="first")
    s.to_c(tmp_path / "b.c", name="second", outside="extrapolate")
    (tmp_path / "main.c").write_text(MAIN)
    checks = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    subprocess.run([compiler(), *STRICT, *checks, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "main"], env={"ASAN_OPTIONS": "detect_leaks=0"})
    assert float(printed) == pytest.approx(s([0.5, -1])[0], rel=1e-12)


def test_optimised_builds_and_cpp_agree(tmp_path):
    s = random_surrogate(leaves=30, degree=4)
    x = random_points(s.domain, 1000)
    library = build_c(s, tmp_path, flags=["-O3", "-march=native", "-ffp-contract=fast"])
    np.testing.assert_allclose(call_c(library.predict_batch, x, 1, len(x))[0], s(x), atol=1e-12)
    (source,) = tmp_path.glob("*.c")
    subprocess.run(
        [compiler("c++"), "-x", "c++", "-fsyntax-only", "-Wall", "-Werror", source], check=True
    )


def test_raise_is_a_status(tmp_path):
    s = random_surrogate()
    library = build_c(s, tmp_path, outside="raise")
    x = random_points([(-4, 4)] * 2, 1000)
    y, count = call_c(library.predict_batch, x, 1, len(x))
    assert count == (np.abs(x) > 3).any(axis=1).sum() == np.isnan(y).sum()
    assert call_c(library.predict, np.array([[0.0, 3.0]]), 1)[1] == 0
    assert call_c(library.predict, np.array([[0.0, 3.1]]), 1)[1] == 1


def test_float32_needs_no_double_and_no_allocation(tmp_path):
    s = random_surrogate(degree=3)
    build_c(s, tmp_path, dtype=np.float32, flags=["-Wdouble-promotion", "-nostdlib"])
    (source,) = tmp_path.glob("*.c")
    assert "void predict(const float *x, float *y)" in source.read_text()
    assert not re.search("double|malloc", source.read_text())


@pytest.mark.parametrize("name", ["x", "n", "real", "Model_2"])
def test_a_name_may_be_that_of_a_local(name, tmp_path):
    s = random_surrogate()
    x = random_points(s.domain, 3)
    library = build_c(s, tmp_path, name=name, flags=["-Wno-shadow"])
    np.testing.assert_allclose(call_c(library[f"{name}_batch"], x, 1, 3)[0], s(x))


@pytest.mark.parametrize(
    "name", ["", "2d", "a-b", "f(void){}", "größe", "_x", "int", "main", "exp", "y1", "size_t", 3]
)
def test_a_name_that_would_not_compile_is_refused(name, tmp_path):
    with pytest.raises(pws.InputError, match="name"):
        random_surrogate().to_c(tmp_path / "s.c", name=name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", ["float16", int, "real"])
def test_other_dtypes_are_refused(dtype, tmp_path):
    with pytest.raises(pws.InputError, match="float64 or float32"):
        random_surrogate().to_c(tmp_path / "s.c", dtype=dtype)
