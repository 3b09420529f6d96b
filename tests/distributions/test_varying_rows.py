"""Rows that differ in every parameter, against SciPy and against one frozen law a row."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell import BoxCoxEllipticalDistribution as BoxCox
from bcell._distributions.rowwise.laws import RowLaws
from bcell._util.bounds import Bounds
from bcell.families import ContaminatedNormal, Normal, PowerExponential, Slash, StudentT

Q = np.array([0.03, 0.5, 0.97])
#: Each family, with its shapes at the two ends of the rows.
ENDS = {
    "normal": (Normal(), [], []),
    "t": (StudentT(5), [3], [30]),
    "slash": (Slash(5), [2], [8]),
    "powerexp": (PowerExponential(1), [0.7], [1.4]),
    "contaminated": (ContaminatedNormal(0.1, 4), [0.05, 6], [0.3, 0.7]),
}


def rows(n, p, name="t"):
    """Return laws along a curve on which lambda crosses 0, and is 0 in the middle row."""
    x = np.linspace(-1, 1, n)[:, None]
    x[n // 2] = 0
    lmbda = np.hstack([x, 0.5 - x * x, 0.8 + 0.3 * x])[:, :p]
    scale = np.exp(0.3 * np.sin(2 * x + np.arange(p))) * [0.4, 0.5, 0.3][:p]
    loading = np.hstack([0.7 + 0 * x, 0.2 + 0.7 * x, -0.5 * np.cos(x)])[:, :p]
    corr = np.where(np.eye(p), 1, loading[:, None] * loading[:, :, None])
    family, first, last = ENDS[name]
    shapes = np.geomspace(first, last, n) if first else None
    return RowLaws(np.cos(x + np.arange(p)), lmbda, np.zeros(p), scale, corr, family, shapes)


def alone(laws, i):
    family = laws.family if laws.shapes is None else laws.family.with_values(laws.shapes[i])
    dispersion = laws.corr[i] * np.outer(laws.scale[i], laws.scale[i])
    return BoxCox(np.exp(laws.log_nu[i]), laws.lmbda[i], dispersion, family)


def second(laws, y):
    return laws.given(Bounds.of(y).only([1]))


def check(laws, picked):
    y = laws.sample(np.random.default_rng(1))
    quantiles, given = laws.quantile(Q), np.exp(second(laws, y).log_quantiles(Q, [0]))
    mass, density, box = laws.mass, laws.logpdf(y), laws.probability(0.5 * y, y)
    tails, given_tails = np.exp(laws.log_tails(y)), np.exp(second(laws, y).log_tails(y, [0]))
    scores, radii = (
        np.array(laws.joint_scores(y)),
        laws.radial_ppf(np.full(len(y), 0.9), y.shape[1]),
    )
    for i in picked:
        law, own = alone(laws, i), laws.take(np.array([i]))
        part, margin = law.conditional({1: y[i, 1]}).marginal(0), law.marginal(1)
        for found, expected in [
            (quantiles[i], law.ppf(Q).T),
            (given[i, 0], part.ppf(Q)),
            ([mass[i], np.exp(density[i])], [law.mass, law.pdf(y[i])]),
            (box[i], law.probability(0.5 * y[i], y[i])),
            (tails[:, i, 1], [margin.cdf(y[i, 1]), margin.sf(y[i, 1])]),
            (given_tails[:, i, 0], [part.cdf(y[i, 0]), part.sf(y[i, 0])]),
            (scores[:, [i]], own.joint_scores(y[[i]])),
            (radii[i], law.family.law(law.dim).radial_ppf(np.array(0.9))),
            (laws.frozen(i).pdf(y[i]), law.pdf(y[i])),
        ]:
            assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("name", ENDS)
def test_two_responses(name):
    check(rows(41, 2, name), [0, 20, 30])


@pytest.mark.parametrize("name", ["t", "contaminated"])
def test_three_responses(name):
    check(rows(7, 3, name), [1, 3])


def test_crowds_of_equal_rows():
    check(rows(2, 2).take(np.arange(1000) % 2), [0, 999])


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("name", ["t", "slash", "powerexp", "contaminated"])
def test_far_tails_are_those_of_each_row_alone(name, p):
    laws = rows(7, p, name)
    y = np.exp(laws.log_nu + np.array([[-300, 90, -8, 20, -40, 5, 150]]).T * [1, 0.01][:p])

    def answers(laws, y):
        quantiles = laws.log_quantiles(np.array([1e-12, 1 - 1e-9]), [0])[:, 0]
        return np.column_stack(
            [*laws.log_tails(y), *laws.joint_scores(y), laws.logpdf(y), quantiles]
        )

    expected = np.vstack([answers(laws.take(i), y[i]) for i in np.arange(7)[:, None]])
    assert_allclose(answers(laws, y), expected, rtol=1e-8, atol=1e-300)


def test_no_rows():
    laws, y = rows(3, 2).take(np.arange(0)), np.empty((0, 2))
    assert laws.quantile(Q).shape == (0, 2, 3)
    assert laws.logpdf(y).shape == laws.mass.shape == laws.joint_scores(y)[0].shape == (0,)
    assert laws.sample(np.random.default_rng(0), 4).shape == (4, 0, 2)


def test_one_response_against_scipy():
    n = 301
    laws = rows(n, 1)
    laws.shapes[:2] = [[np.inf], [1e300]]
    lmbda, scale, nu = laws.lmbda, laws.scale, np.exp(laws.log_nu)
    df = np.minimum(laws.shapes, 1e18)
    with np.errstate(divide="ignore"):
        cut = stats.t.sf(1 / np.abs(lmbda * scale), df)
    y = laws.sample(np.random.default_rng(0))
    z = special.boxcox(y / nu, lmbda) / scale
    cdf = (stats.t.cdf(z, df) - cut * (lmbda > 0)) / (1 - cut)
    density = stats.t.pdf(z, df) * (y / nu) ** lmbda / (y * scale * (1 - cut))
    levels = Q * (1 - cut) + cut * (lmbda > 0)
    points = stats.t.ppf(levels, df)
    # Older releases of SciPy solve for that to eight digits only.
    points -= (stats.t.cdf(points, df) - levels) / stats.t.pdf(points, df)
    assert_allclose(np.exp(laws.log_tails(y)), [cdf, 1 - cdf], rtol=1e-9)
    assert_allclose(np.exp(laws.logpdf(y)), density[:, 0], rtol=1e-9)
    assert_allclose(laws.quantile(Q)[:, 0], nu * special.inv_boxcox(scale * points, lmbda), 1e-9)
    assert_allclose(np.exp(laws.joint_scores(y)[2]), 2 * np.minimum(cdf, 1 - cdf)[:, 0], 1e-9)
    assert_allclose(laws.case_weights(y), ((df + 1) / (df + z * z))[:, 0], rtol=1e-12)
    assert stats.kstest(cdf[:, 0], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("power", [0.5, -2.0])
def test_next_to_the_ridge(power):
    """At a huge scale, ``(y / nu)**lmbda / |lmbda scale|`` is half t."""
    lmbda, df = power * np.linspace(1, 1.2, 40)[:, None], np.linspace(3, 6, 40)[:, None]
    log_nu = -np.log(np.abs(lmbda) * 1e30) / lmbda
    laws = RowLaws(log_nu, lmbda, np.zeros(1), np.array([[1e30]]), np.eye(1), StudentT(4), df)
    expected = stats.t.isf(0.5 * (Q if power < 0 else 1 - Q), df) ** (1 / lmbda)
    assert_allclose(laws.quantile(Q)[:, 0], expected, rtol=1e-9)
    assert_allclose(np.exp(laws.log_tails(expected[:, :1])[0]), Q[0], rtol=1e-9)


def test_moved_values_keep_their_centiles():
    laws = rows(5, 2)
    y = laws.sample(np.random.default_rng(0))
    moved = laws.moved(y, laws.take(np.array([1])))
    for i, k in np.ndindex(y.shape):
        level = alone(laws, i).marginal(k).cdf(y[i, k])
        assert_allclose(alone(laws, 1).marginal(k).cdf(moved[i, k]), level, rtol=1e-8)


def test_several_draws_a_row_follow_that_row():
    laws = rows(5, 2)
    y = laws.sample(np.random.default_rng(0), 2000)
    assert y.shape == (2000, 5, 2)
    for i in range(5):
        assert stats.kstest(y[:, i, 0], alone(laws, i).marginal(0).cdf).pvalue > 1e-3


def test_means_say_why_some_are_infinite():
    laws = rows(5, 1, "normal")
    logs, reason = laws.log_means(0, (0, 1))
    assert np.isinf(logs).tolist() == [True, True, False, False, False]
    assert "lambda" in reason
    assert_allclose(np.exp(logs[2:]), [alone(laws, i).mean()[0] for i in (2, 3, 4)], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "p"), [("t", 1), ("t", 2), ("t", 3), ("contaminated", 2), ("powerexp", 1)]
)
def test_nearby_quantiles_have_the_true_slopes(name, p):
    laws = rows(5, p, name)
    nearby = laws.nearby_log_quantiles(Q, laws.log_quantiles(Q))
    for change in (
        lambda h: {"lmbda": laws.lmbda + h, "scale": laws.scale * (1 + h)},
        lambda h: {"corr": laws.corr + h * (1 - np.eye(p)), "log_nu": laws.log_nu + h},
        lambda h: {"shapes": laws.shapes * (1 + h)},
    ):
        up, down = (replace(laws, **change(h)) for h in (1e-4, -1e-4))
        expected = up.log_quantiles(Q) - down.log_quantiles(Q)
        assert_allclose(nearby(up) - nearby(down), expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("level", [1e-6, 0.5, 0.97])
def test_the_quantiles_of_thousands_of_rows_are_scipys(level):
    """So many rows start from an interpolated quantile."""
    laws = rows(3000, 1)
    lmbda, scale, t = laws.lmbda[:, 0], laws.scale[:, 0], stats.t(laws.shapes[:, 0])
    with np.errstate(divide="ignore"):
        cut = t.sf(1 / np.abs(lmbda * scale))
    expected = cut * (lmbda > 0) + level * (1 - cut)
    log_ratio = laws.log_quantiles(np.array([level]))[:, 0, 0] - laws.log_nu[:, 0]
    z = log_ratio * special.exprel(lmbda * log_ratio) / scale
    assert_allclose(t.cdf(z), expected, rtol=1e-9)
