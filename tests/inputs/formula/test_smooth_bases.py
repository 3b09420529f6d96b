"""The bases of smooths have the properties that define them, by direct sums and integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from bcell._formula.learning.smooth_bases import demmler_reinsch_basis, with_two_penalties
from bcell._formula.smooths import b_splines

#: On evenly spaced values with equal counts the rank is the value, and the penalty's weight is 1.
EVEN = np.linspace(0, 1, 201)
ONES = np.ones(len(EVEN))
MIDPOINTS = (np.arange(20_000) + 0.5) / 20_000


def roughness_matrix(margin, weights=1.0):
    """Return the integrals over (0, 1) of the weighted products of second derivatives."""
    splines = b_splines(margin.knots, margin.cyclic)
    second = BSpline(splines.t, splines.c @ margin.coding, 3)(MIDPOINTS, 2)
    return (second.T * weights) @ second / len(MIDPOINTS)


@pytest.mark.parametrize("period", [None, (0.0, 30.0)])
def test_the_functions_are_orthonormal_over_the_cases(period):
    rng = np.random.default_rng(0)
    x = rng.gamma(3, 2, 300)
    counts = rng.integers(1, 5, 300)
    margin = demmler_reinsch_basis("x", x, counts, 8, 14, period).margin
    values = margin.at(np.repeat(x, counts), straight=False)
    assert_allclose(values.T @ values / counts.sum(), np.eye(8), atol=1e-9)
    assert_allclose(values[:, 0], 1)
    if period is None:
        cases = np.repeat(x, counts)
        assert_allclose(values[:, 1], (cases - cases.mean()) / cases.std(), atol=1e-9)


@pytest.mark.parametrize("period", [None, (0.0, 1.0)])
def test_the_penalty_is_the_integral_of_the_squared_second_derivative(period):
    basis = demmler_reinsch_basis("x", EVEN, ONES, 8, 14, period)
    integrals = roughness_matrix(basis.margin)
    unit = np.median(integrals.diagonal()[basis.roughness > 0])
    assert_allclose(integrals / unit, np.diag(basis.roughness), atol=1e-4)
    assert (np.diff(basis.roughness) >= 0).all()


def test_the_two_penalties_share_that_integral_between_the_ends():
    basis = demmler_reinsch_basis("x", EVEN, ONES, 8, 40, None)
    unit = np.median(roughness_matrix(basis.margin).diagonal()[2:])
    margin, (low, high) = with_two_penalties(basis)
    assert_allclose(roughness_matrix(margin) / unit, np.diag(low + high), atol=1e-4)
    taper = (1 - MIDPOINTS) ** 3 / (MIDPOINTS**3 + (1 - MIDPOINTS) ** 3)
    assert_allclose(roughness_matrix(margin, taper) / unit, np.diag(low), atol=1e-3)
    values = margin.at(EVEN, straight=False)
    assert_allclose((values**2).mean(axis=0), 1)
    assert_allclose(values[:, 1:].mean(axis=0), 0, atol=1e-9)
