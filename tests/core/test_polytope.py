import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from pwsurrogate.core.polytope import Polytope, cell_vertices
from tests.factories import random_tree


@pytest.mark.parametrize("axis", [False, True])
@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_vertices_attain_the_optimum_of_a_linear_program(dimension, axis):
    tree = random_tree(dimension, leaves=12, axis=axis)
    rng = np.random.default_rng(0)
    for vertices, (rows, limits) in zip(cell_vertices(tree), tree.cells(), strict=True):
        for cost in rng.normal(size=(3, dimension)):
            best = linprog(cost, rows, limits, bounds=(-1, 1)).fun
            assert (vertices @ cost).min() == pytest.approx(best, abs=1e-8)


def test_cuts_through_corners_keep_the_volume():
    parts = [Polytope.unit_box(3)]
    for normal in ([1.0, -1, 0], [0.0, 1, -1], [1.0, 1, 0]):
        parts = [half for part in parts for half in part.cut(np.array(normal), 0.0)]
    solid = [p.vertices for p in parts if np.linalg.matrix_rank(p.vertices - p.vertices[:1]) == 3]
    assert sum(ConvexHull(vertices).volume for vertices in solid) == pytest.approx(8)
    assert all(len(ConvexHull(vertices).vertices) == len(vertices) for vertices in solid)


def test_a_cut_that_misses_leaves_one_side_empty():
    whole, empty = Polytope.unit_box(2).cut(np.array([1.0, 0]), 2.0)
    assert (len(whole.vertices), len(empty.vertices)) == (4, 0)
    assert len(empty.cut(np.array([0.0, 1]), 0.0)[0].vertices) == 0
