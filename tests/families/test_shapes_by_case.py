"""A family's functions with a shape for each case, against one law at a time and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bcell.families import ContaminatedNormal, Family, PowerExponential, Slash, StudentT

INDICES = [0.1, 0.7, 2, 9, 33, 34, 120, 999, 1001, 1e5, 1e12, 1e300, np.inf]
CASES = [
    (StudentT(), [INDICES]),
    (Slash(), [INDICES]),
    (PowerExponential(), [[0.1, 0.15, 0.5, 1, 2.5, 30]]),
    (ContaminatedNormal(), [[1e-12, 0.1, 0.5, 0.99, 0.3], [1e4, 0.05, 1, 3, 0.999]]),
]


def crossed(values, count):
    u = np.geomspace(1e-6, 1e4, count)
    return np.tile(u, len(values[0])), [np.repeat(np.array(own, float), count) for own in values]


@pytest.mark.parametrize("count", [7, 90])
@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize(("family", "values"), CASES, ids=lambda x: getattr(x, "name", ""))
def test_closed_forms_agree_with_each_law(family, values, dim, count):
    u, values = crossed(values, count)
    found = family.slopes(dim, u, *values)
    for own, expected in zip(found, Family.slopes(family, dim, u, *values), strict=True):
        assert_allclose(own, expected, rtol=1e-12, atol=1e-13)
    tails = family.radial_sf(dim, u**0.5, *values)
    assert_allclose(tails, Family.radial_sf(family, dim, u**0.5, *values), rtol=1e-11, atol=1e-17)
    for i in range(0, len(u), 1 + count // 4):
        floats = [float(own[i]) for own in values]
        one = family.slopes(dim, float(u[i]), *floats)
        assert_allclose(one, np.array(found)[:, i], rtol=1e-12, atol=1e-13)
        assert_allclose(family.radial_sf(dim, float(u[i]) ** 0.5, *floats), tails[i], rtol=1e-11)


def test_t_against_scipy():
    u, (df,) = crossed([INDICES[:9]], 7)
    assert_allclose(StudentT().slopes(1, u, df)[0], stats.t.logpdf(u**0.5, df), rtol=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
@pytest.mark.parametrize(("family", "values"), [CASES[0], CASES[2]], ids=["t", "powerexp"])
def test_shape_slopes_against_differences(family, values, dim):
    (shape,), step = family.shapes, 1e-6
    for u in 0.01, 0.9, 3.0, 12.0:
        natural = np.array(values[0], float)
        working, cases = np.array([shape.working(x) for x in natural]), np.full(len(natural), u)
        found = np.array(family.shape_slopes(dim, cases, natural))
        nearby = [shape.natural(working + k * step) for k in range(3)]
        table = [
            [
                (own := family.slopes(dim, cases, x))[0],
                family.shape_slopes(dim, cases, x)[0],
                own[1],
            ]
            for x in nearby
        ]
        changes = np.tensordot([-1.5, 2, -0.5], table, 1) / step
        assert_allclose(found, changes, rtol=1e-6, atol=1e-6)
        for x, expected in zip(natural.tolist(), found.T, strict=True):
            one = np.ravel(family.shape_slopes(dim, cases[:1], x))
            assert_allclose(one, expected, rtol=1e-11, atol=1e-11)
