import pickle
from dataclasses import replace

import numpy as np
import pytest

import pwsurrogate as pws
from pwsurrogate.base.files import replacing
from pwsurrogate.core.basis import exponents, monomials
from pwsurrogate.core.box import as_box
from tests.factories import random_surrogate, random_tree


@pytest.mark.parametrize(("dimension", "degree"), [(1, 8), (2, 3), (5, 2)])
def test_a_tree_evaluates_the_polynomial_of_the_cell_that_holds_the_point(dimension, degree):
    tree = random_tree(dimension, 7, degree, outputs=2, mixed=True)
    u = np.random.default_rng(0).uniform(-1, 1, (200, dimension))
    for point, y in zip(u, tree.evaluate(u), strict=True):
        (k,) = (
            k for k, (rows, limits) in enumerate(tree.cells()) if (rows @ point <= limits).all()
        )
        z = (point - tree.centres[k]) / tree.radii[k]
        terms = np.prod(z ** exponents(dimension, degree), axis=1)
        assert monomials(z[None], degree)[0] == pytest.approx(terms)
        assert y == pytest.approx(tree.coefficients[k] @ terms)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"children": [[1, -1], [0, -2]]}, "binary tree"),
        ({"children": [[1, -1], [-2, -9]]}, "binary tree"),
        ({"offsets": [0.0]}, "offsets have shape"),
        ({"offsets": [0.0, np.nan]}, "not all finite"),
        ({"radii": np.zeros((3, 2))}, "not all positive"),
        ({"degrees": [1, 0, 1]}, "above its degree"),
    ],
)
def test_a_malformed_tree_is_refused(change, message):
    with pytest.raises(pws.InputError, match=message):
        replace(random_tree(2, 3), **change)


def test_a_surrogate_stays_immutable_through_pickling():
    s = random_surrogate()
    copy = pickle.loads(pickle.dumps(s))
    assert (copy([0.5, 1]) == s([0.5, 1])).all()
    with pytest.raises(ValueError, match="read-only"):
        copy.tree.coefficients[0] = 0
    with pytest.raises(AttributeError):
        copy.leaves = None


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ([(1, 0)], "low > high"),
        ({"speed": (0, np.nan)}, "'speed' has bounds"),
        ([(0, np.inf)], "finite"),
        ((0, 1), r"one \(low, high\) pair"),
        ([(0, 1), (2,)], "cannot read"),
        ([], "shape"),
    ],
)
def test_a_bad_domain_is_named(domain, message):
    with pytest.raises(pws.DomainError, match=message):
        as_box(domain)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail_midway():
        with replacing(tmp_path / "file") as scratch:
            scratch.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "file").write_text("old")
    with pytest.raises(pws.FileError, match="No space"):
        fail_midway()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_every_public_name_can_be_imported():
    assert all(getattr(pws, name).__name__ == name for name in pws.__all__)
