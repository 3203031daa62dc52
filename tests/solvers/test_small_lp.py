import numpy as np
import pytest
from scipy.optimize import linprog

from pwsurrogate.solvers.small_lp import lower_bounds, solve_stacked


@pytest.mark.parametrize(("dimension", "count"), [(1, 3), (2, 6), (5, 9), (12, 20), (3, 0)])
@pytest.mark.parametrize("degenerate", [False, True])
def test_optima_match_highs(dimension, count, degenerate):
    """Small whole numbers give ties, parallel rows, zero rows and single feasible points."""
    rng = np.random.default_rng(dimension)
    cost, rows, limits = (
        rng.integers(-1, 2, shape).astype(float) if degenerate else rng.normal(size=shape)
        for shape in [(40, dimension), (40, count, dimension), (40, count)]
    )
    limits += rng.integers(0, 2, (40, 1))
    bounds, found = lower_bounds(cost, rows, limits), solve_stacked(cost, rows, limits)
    for k in range(40):
        reference = linprog(cost[k], rows[k], limits[k], bounds=(-1, 1))
        assert found.feasible[k] == reference.success
        if reference.success:
            assert reference.fun - 1e-9 <= bounds[k] <= reference.fun + 1e-13
            assert cost[k] @ found.point[k] == pytest.approx(reference.fun, abs=1e-9)
        else:
            assert bounds[k] == np.inf
