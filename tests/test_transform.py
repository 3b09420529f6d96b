"""The extended Box-Cox transformation."""

from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from bcell.transform import boxcox, inv_boxcox

Y = np.array([0.02, 0.9, 3.0, 40.0])[:, None]
LMBDA = np.array([-2, -0.3, 0, 0.5, 1])


def test_agrees_with_scipy():
    w = special.boxcox(Y / 3, LMBDA)
    assert_allclose(boxcox(Y, LMBDA, 3), w, rtol=1e-14)
    assert_allclose(inv_boxcox(w, LMBDA, 3), Y + 0 * LMBDA, rtol=1e-13)


@pytest.mark.parametrize("lmbda", [-1e-7, -1e-12, 1e-300, 5e-324, 1e-9])
def test_smooth_through_zero(lmbda):
    x = np.log(Y)
    series = x + lmbda * x**2 / 2 + lmbda**2 * x**3 / 6
    assert_allclose(boxcox(Y, lmbda), series, rtol=1e-15)
    assert_allclose(inv_boxcox(series, lmbda), Y, rtol=1e-14)


def test_changes_of_scale_and_centre():
    assert_allclose(boxcox(7 * Y, LMBDA, 2), boxcox(Y, LMBDA, 2 / 7))
    moved = (boxcox(Y, LMBDA, 2) - 0.3) / (1 + 0.3 * LMBDA)
    assert_allclose(moved, boxcox(Y, LMBDA, inv_boxcox(0.3, LMBDA, 2)))


def test_values_whose_powers_or_ratios_overflow():
    assert_allclose(boxcox(1.56e7, 60, 1.5e7), (1.04**60 - 1) / 60, rtol=1e-13)
    assert_allclose(boxcox(1e300, 0, 1e-300), 600 * np.log(10))
    assert_allclose(inv_boxcox(600 * np.log(10), 0, 1e-300), 1e300)


@pytest.mark.parametrize(
    ("y", "lmbda", "mu"),
    [
        (1.5e154, 2.0, 1.0),
        (1 / 1.5e154, -2.0, 1.0),
        (3e54, 2.0, 2e-100),
        (2e-300, -2.0, 3e-146),
        (1e300, 1.0005, 1.4282e-8),
        (2.04, 1000.0, 1.0),
        (1.0, -1000.0, 2.04),
        (1e300, 0.5, 1e-300),
    ],
)
def test_every_transform_that_is_a_float_is_found_and_inverted(y, lmbda, mu):
    power = Decimal(lmbda)
    exact = float(((Decimal(y) / Decimal(mu)) ** power - 1) / power)
    assert 1e299 < abs(exact) < np.inf
    assert_allclose(boxcox(y, lmbda, mu), exact, rtol=1e-12)
    assert_allclose(inv_boxcox(exact, lmbda, mu), y, rtol=1e-12)


def test_a_transform_that_is_no_float_is_infinite():
    assert_array_equal(boxcox([1e155, 1e-155], [2, -2]), [np.inf, -np.inf])


def test_a_large_scale_costs_no_digits():
    assert_allclose(boxcox([3 * 2.0**990, 2.0**988], 2, 2.0**990), [4, -15 / 32], rtol=1e-15)


def test_ends_of_the_range():
    y, w = [[0], [np.inf], [np.nan]], [[-np.inf, -np.inf, -2], [0.5, np.inf, np.inf], [np.nan] * 3]
    assert_array_equal(boxcox(y, [-2, 0, 0.5]), w)
    assert_array_equal(inv_boxcox(w, [-2, 0, 0.5]), np.tile(y, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: boxcox([1, -1], 1), "1 values < 0"),
        (lambda: boxcox(1, np.nan), "'lmbda'"),
        (lambda: boxcox(1, 1, 0), "'mu'"),
        (lambda: boxcox([1, 2, 3], [1, 2]), "broadcast"),
        (lambda: boxcox(1j, 1), "real numbers"),
        (lambda: inv_boxcox(-3, 0.5), "beyond -1 / lmbda"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
