"""The room that a region's conditions leave for rounding."""

import numpy as np

import pwsurrogate as pws


def test_rounding_excuses_no_point_that_is_far_outside():
    start = 1.7e9  # Unix times, which float32 holds to a minute or two
    region = pws.Region([(start, start + 3600)] * 2, [[1, -1]], [0])
    assert region.contains([start + 2000.1, start + 2000.1])
    assert not region.contains([start + 2000, start + 1990])


def test_a_fixed_input_keeps_its_room():
    region = pws.Region([(0, 1e-6), (0, 1e-6), (0.1, 0.1)], A_eq=[[1, 1, 1]], b_eq=[0.1 + 1e-6])
    assert region.contains(np.float32([4e-7, 6e-7, 0.1]))
    assert not region.contains([4e-7, 7e-7, 0.1])
