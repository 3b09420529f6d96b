"""Means of truncated elliptical laws, and the advice that goes with a mean that does not exist."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from bcell import BoxCoxEllipticalDistribution, families
from bcell import TruncatedEllipticalDistribution as Truncated
from bcell._distributions.frozen.zeros import ZeroAdjustedDistribution

INF = np.inf
CAUCHY = families.StudentT(1)


def student_mean(df, low, high):
    """Return the mean of a t variable between two values, from the antiderivative."""
    ends = np.array([low, high])
    with np.errstate(invalid="ignore"):
        heights = np.nan_to_num((df + ends**2) / (df - 1) * stats.t.pdf(ends, df))
    return (heights[0] - heights[1]) / (stats.t.sf(low, df) - stats.t.sf(high, df))


@pytest.mark.parametrize(("low", "high"), [(-INF, INF), (0, INF), (-1, 2), (-INF, -3), (30, INF)])
def test_one_normal_coordinate(low, high):
    law = Truncated(5, 4, 5 + 2 * low, 5 + 2 * high)
    assert_allclose(law.mean(), stats.truncnorm.mean(low, high, 5, 2), rtol=1e-11)


@pytest.mark.parametrize("df", [1.001, 1.5, 30])
@pytest.mark.parametrize("low", [-3, 0, 1e4])
def test_a_mean_that_barely_exists(df, low):
    found = Truncated(0, 1, low, family=families.StudentT(df)).mean()
    assert_allclose(found, student_mean(df, low, INF), rtol=2e-8)


@pytest.mark.parametrize(("df", "trim"), [(0.2, (0.3, 0.999)), (0.5, (0.1, 0.8)), (3, (0.99, 1))])
def test_trimmed_means(df, trim):
    found = Truncated(0, 1, family=families.StudentT(df)).mean(trim)
    assert_allclose(found, student_mean(df, *stats.t.ppf(trim, df)), rtol=1e-8)


def test_a_normal_orthant_by_tallis_formula():
    corr = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    mass = 1 / 8 + np.arcsin(corr[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    precision = np.linalg.inv(corr)
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    faces = 1 / 4 + np.arcsin(partial[[1, 0, 0], [2, 2, 1]]) / (2 * np.pi)
    expected = corr @ faces * stats.norm.pdf(0) / mass
    law = Truncated(np.zeros(3), corr, lower=0)
    assert_allclose(law.mean(), expected, rtol=1e-8)
    assert_allclose(law.marginal([2, 0]).mean(), expected[[2, 0]], rtol=1e-8)


def test_a_rectangle_in_every_family(family):
    loc, dispersion = np.array([0.3, -1]), np.array([[2, 0.8], [0.8, 1]])
    law = Truncated(loc, dispersion, [1, -0.5], [3, 1.5], family)
    nodes, weights = special.roots_legendre(40)
    points = np.stack(np.meshgrid(2 + nodes, 0.5 + nodes, indexing="ij"), axis=-1)
    squares = ((points - loc) @ np.linalg.inv(dispersion) * (points - loc)).sum(axis=-1)
    density = np.exp(family.law(2).log_density(squares)) * np.outer(weights, weights)
    assert_allclose(law.mean(), np.tensordot(density, points) / density.sum(), rtol=1e-8)


def test_a_confined_or_given_coordinate_thins_a_tail():
    # The Cauchy density in the plane is proportional to (1 + x**2 + y**2)**-1.5.
    first = integrate.quad(lambda y: (1 + y * y) ** -0.5, -1, 1)[0]
    strip = Truncated([0, 0], np.eye(2), [0, -1], [INF, 1], CAUCHY)
    assert_allclose(strip.mean(), [first / (np.pi / 2), 0], rtol=1e-7, atol=1e-12)
    assert_allclose(strip.conditional({1: 1}).mean(), [np.sqrt(2)], rtol=1e-7)


def test_means_that_do_not_exist():
    law = Truncated(np.zeros(3), np.eye(3), [0, -INF, -INF], [INF, 0, INF], CAUCHY)
    with pytest.warns(RuntimeWarning, match="coordinate 1 is infinite.* 2 is undefined") as caught:
        assert_array_equal(law.mean(), [INF, -INF, np.nan])
    assert [warning.filename for warning in caught] == [__file__]


NO_MEAN = BoxCoxEllipticalDistribution(1, -0.5, 0.2)


@pytest.mark.parametrize(
    ("law", "trim", "advised"),
    [
        (NO_MEAN, None, 0.99),
        (NO_MEAN, (0.01, 1), (0.01, 0.99)),
        (NO_MEAN, (0.99, 1), (0.99, 0.9999)),
        (ZeroAdjustedDistribution(NO_MEAN, np.zeros(1)), (0.9, 1), (0.9, 0.999)),
        (Truncated(0, 1, family=CAUCHY), None, (0.01, 0.99)),
        (Truncated(0, 1, family=CAUCHY), 0.9, (0.01, 0.9)),
        (Truncated(0, 1, family=CAUCHY), (0, 0.01), (0.0001, 0.01)),
        (Truncated(0, 1, 0, family=CAUCHY), (0.95, 1), (0.95, 0.999)),
    ],
)
def test_the_advice_keeps_the_values_that_were_asked_for(law, trim, advised):
    with pytest.warns(RuntimeWarning, match="The mean of") as caught:
        assert not np.isfinite(law.mean(trim))
    text = re.search(r"trim=(\(.*\)|[\d.]+)", str(caught[0].message))[1]
    assert ast.literal_eval(text) == advised
    assert np.isfinite(law.mean(advised))


def test_a_law_with_zeros_names_the_response_that_has_no_mean():
    positive = BoxCoxEllipticalDistribution([1, 1], [0, -0.5], np.eye(2))
    with pytest.warns(RuntimeWarning, match="The mean of response 1 is"):
        found = ZeroAdjustedDistribution(positive, np.zeros(2)).mean()
    assert_allclose(found, [np.exp(0.5) / 2, INF])


def test_a_box_at_infinity_beside_a_wall_at_the_centre():
    law = Truncated([0, 0], np.eye(2), lower=0, family=CAUCHY)
    # So far out the radius exceeds r with chance 1 / r, and the mean of a cosine is 2 / pi.
    assert_allclose(law.marginal(0).probability([1e60, INF]), [2e-60 / np.pi, 0], rtol=1e-7)
