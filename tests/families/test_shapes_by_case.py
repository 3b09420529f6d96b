"""A family's functions with a shape for each case, against one law at a time and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bcell.families import ContaminatedNormal, PowerExponential, Slash, StudentT
from bcell.families._varying import law_at, law_by_row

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
    law = law_by_row(family, dim, np.column_stack(values))
    found, tails = np.array(law.slopes(u)), law.radial_sf(u**0.5)
    for start, each in zip(range(0, len(u), count), law.each_row()[::count], strict=True):
        rows = slice(start, start + count)
        assert_allclose(found[:, rows], each.slopes(u[rows]), rtol=1e-12, atol=1e-13)
        assert_allclose(tails[rows], each.radial_sf(u[rows] ** 0.5), rtol=1e-11, atol=1e-17)
        for i in range(start, start + count, 1 + count // 4):
            assert_allclose(each.slopes(float(u[i])), found[:, i], rtol=1e-12, atol=1e-13)
            assert_allclose(each.radial_sf(float(u[i]) ** 0.5), tails[i], rtol=1e-11)


def with_shape(family, dim, values):
    return law_by_row(family, dim, values[:, None])


def test_contaminated_normal_against_scipy():
    u, (share, inflation) = crossed(CASES[3][1], 7)
    law = law_by_row(ContaminatedNormal(), 1, np.column_stack([share, inflation]))
    r, weights = u**0.5, np.array([1 - share, share])
    parts = stats.norm(scale=[np.ones(len(u)), inflation**0.5])
    assert_allclose(np.exp(law.log_density(u)), (weights * parts.pdf(r)).sum(axis=0), rtol=1e-11)
    assert_allclose(law.radial_sf(r), 2 * (weights * parts.sf(r)).sum(axis=0), rtol=1e-11)


@pytest.mark.parametrize("working", [[0.25], [0.1, 0.25, 0.5]], ids=["shared", "by row"])
def test_a_margin_has_derivatives_in_the_estimated_shape(working):
    tau, u, step = np.array(working), np.array([0.3, 2.0, 9.0]), 1e-5
    law = law_at(StudentT(), 3, tau[None]).marginal(1)
    up, down = (stats.t.logpdf(u**0.5, 1 / (tau + sign * step)) for sign in (1, -1))
    assert_allclose(law.derivatives(u, 1).in_shapes[0][0], (up - down) / (2 * step), rtol=1e-6)
    nearby, weights = law.nearby(1)
    assert_allclose((weights @ nearby.log_density(u[None]))[1], (up - down) / (2 * step), rtol=1e-6)


def test_t_against_scipy():
    u, (df,) = crossed([INDICES[:9]], 7)
    assert_allclose(
        with_shape(StudentT(), 1, df).slopes(u)[0], stats.t.logpdf(u**0.5, df), rtol=1e-12
    )


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
@pytest.mark.parametrize(("family", "values"), [CASES[0], CASES[2]], ids=["t", "powerexp"])
def test_shape_slopes_against_differences(family, values, dim):
    (shape,), step = family.shapes, 1e-6
    for u in 0.01, 0.9, 3.0, 12.0:
        natural = np.array(values[0], float)
        working, cases = np.array([shape.working(x) for x in natural]), np.full(len(natural), u)
        found = np.array(with_shape(family, dim, natural).shape_slopes(cases))
        nearby = [shape.natural(working + k * step) for k in range(3)]
        table = [
            [
                (own := with_shape(family, dim, x).slopes(cases))[0],
                with_shape(family, dim, x).shape_slopes(cases)[0],
                own[1],
            ]
            for x in nearby
        ]
        changes = np.tensordot([-1.5, 2, -0.5], table, 1) / step
        assert_allclose(found, changes, rtol=1e-6, atol=1e-6)
        for x, expected in zip(natural.tolist(), found.T, strict=True):
            one = np.ravel(family.with_values([x]).law(dim).shape_slopes(cases[:1]))
            assert_allclose(one, expected, rtol=1e-11, atol=1e-11)
