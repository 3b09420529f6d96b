"""The arrays behind the plots, against geometry and simulation."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from bcell.plots._numerics.order_statistics import normal_envelope
from bcell.plots._numerics.polygons import centre_of_gravity, polygon_between

NORMALS = np.array([[1, 0], [0, 1], [np.sqrt(0.5), np.sqrt(0.5)]])


def test_a_square_less_a_corner_has_its_centre_of_gravity():
    # The triangle beyond x + y = 3 has the area 1/2, and its centre at (5/3, 5/3).
    corners = polygon_between(NORMALS, np.zeros(3), np.array([2, 2, 3 * np.sqrt(0.5)]))
    assert_allclose(corners, [[0, 0], [2, 0], [2, 1], [1, 2], [0, 2]], atol=1e-8)
    assert_allclose(centre_of_gravity(corners), (4 * 1 - 0.5 * 5 / 3) / 3.5, atol=1e-8)


def test_limits_that_contradict_each_other_leave_no_polygon():
    assert len(polygon_between(NORMALS, np.array([0, 0, 2]), np.array([1, 1, 3]))) == 0


def test_the_envelope_holds_the_least_the_middle_and_the_greatest_of_a_sample():
    samples = np.sort(np.random.default_rng(0).normal(size=(20_000, 9)), axis=1)
    envelope = normal_envelope(9, alpha=0.2)
    for rank, point in [(1, 0), (5, len(envelope.quantiles) // 2), (9, -1)]:
        assert_allclose(stats.norm.cdf(envelope.quantiles[point]), (rank - 0.5) / 9)
        z = samples[:, rank - 1]
        shares_outside = [np.mean(z < envelope.lower[point]), np.mean(z > envelope.upper[point])]
        assert_allclose(shares_outside, 0.1, atol=0.01)
