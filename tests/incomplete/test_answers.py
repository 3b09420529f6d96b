"""Scores, conditional laws and imputation for incomplete cases, and predictions with zeros."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

from bcell import BoxCoxElliptical, diagnostics, families


@pytest.fixture(scope="module")
def truncated(whole):
    model = BoxCoxElliptical(
        whole[["a", "b", "c"]], family=families.StudentT(7), lmbda=[0.6, -0.5, 0.5]
    )
    return model.fit()


@pytest.fixture(scope="module")
def with_zeros(spoilt):
    options = {"family": "normal", "lmbda": 0, "zeros": "~ x"}
    return BoxCoxElliptical.from_formula("a + c ~ x", spoilt, **options).fit()


def parts(own, x):
    """Return the share of zeros in c, and the law of its positive values."""
    zero = special.expit(own["zero[c]:Intercept"] + own["zero[c]:x"] * x)
    median = np.exp(own["c:Intercept"] + own["c:x"] * x)
    return zero, stats.lognorm(np.sqrt(own["dispersion[c,c]"]), scale=median)


def regression(res, k, given):
    """Return the normal law of one log response, given others."""
    mean, sigma, at = res.params.to_numpy()[:3], res.dispersion.to_numpy(), list(given)
    slopes = np.linalg.solve(sigma[np.ix_(at, at)], sigma[at, k])
    centre = mean[k] + slopes @ (np.log(list(given.values())) - mean[at])
    return stats.norm(centre, np.sqrt(sigma[k, k] - slopes @ sigma[at, k]))


def test_a_missing_response_leaves_the_margin_of_the_others(lognormal):
    case, mean, sigma = {"a": 9, "b": None, "c": 2}, lognormal.params[:3:2], lognormal.dispersion
    law, logs = stats.multivariate_normal(mean, sigma.iloc[::2, ::2]), np.log([9, 2])
    u = (logs - law.mean) @ np.linalg.solve(law.cov, logs - law.mean)
    assert_allclose(lognormal.joint_score(case).iloc[0, :2], [u, stats.chi2.sf(u, 2)])
    assert_allclose(lognormal.logpdf(case), law.logpdf(logs) - logs.sum())
    z = (logs[1] - (own := regression(lognormal, 2, {0: 9})).mean()) / own.std()
    assert_allclose(lognormal.zscores(case, given=["a", "b"]), [[z]])
    assert np.isnan(lognormal.joint_score(dict.fromkeys("abc", np.nan))).all(axis=None)


def test_given_a_censored_response_against_quadrature(truncated):
    pair = truncated.get_distribution().marginal([0, 1])
    found = truncated.predict(which="quantile", q=0.8, given={"a": "<3", "c": np.nan}).iloc[0, 0]
    # In cube roots the density is smooth enough for Gauss's rule.
    nodes, weights = special.roots_sh_legendre(40)
    grid = np.stack(np.meshgrid(3 * nodes**3, found * nodes**3), axis=-1)
    below = 27 * found * (weights * nodes**2) @ pair.pdf(grid) @ (weights * nodes**2)
    assert below / pair.marginal(0).cdf(3) == pytest.approx(0.8, abs=1e-5)
    z = truncated.zscores({"a": "<3", "b": found, "c": None}, given=["a", "c"])
    assert_allclose(z, special.ndtri(0.8), atol=1e-8)


@pytest.mark.parametrize("cells", ["missing", "two missing", "censored"])
def test_scores_of_incomplete_cases_have_their_laws_under_truncation(truncated, cells):
    y = pd.DataFrame(truncated.get_distribution().rvs(1200, random_state=3), columns=list("abc"))
    y["b"] = np.nan if "missing" in cells else y["b"].astype(object).mask(y["b"] > 5, ">5")
    y["c"] = np.nan if cells == "two missing" else y["c"]
    assert stats.kstest(truncated.joint_score(y)["pvalue"], "uniform").pvalue > 0.01
    assert (
        stats.kstest(truncated.zscores(y).iloc[:, int(cells == "censored")], "norm").pvalue > 0.01
    )


def test_the_joint_score_of_a_margin_falls_to_zero_at_either_end(truncated):
    cases = {"a": [1e-15, 1e15, 5, 5], "b": [5, 5, 1e-15, 1e15], "c": None}
    assert (truncated.joint_score(cases)["pvalue"] < 1e-6).all()


def test_residuals_are_within_their_ranges_and_follow_their_rows(mixed, spoilt):
    z, a = mixed.resid, spoilt["a"]
    low, high = (special.ndtri(mixed.probability(upper={"a": x})["a"]) for x in (3, 15))
    assert (z["a"] < low).equals(a <= 3) and (z["a"] > high).equals(a >= 15)
    assert (z["c"] < special.ndtri(mixed.predict(which="zero")["c"])).equals(spoilt["c"] == 0)
    assert z["b"].isna().equals(spoilt["b"].isna())
    assert min(stats.kstest(z[y].dropna(), "norm").pvalue for y in z) > 0.05
    assert_frame_equal(mixed.zscores(spoilt[::-3]), z[::-3])
    assert_frame_equal(mixed.joint_score(spoilt[:40]), mixed.joint_score()[:40], rtol=1e-5)
    assert_allclose(mixed.logpdf(spoilt).sum(), mixed.llf)


def test_scores_in_the_middle_of_a_range_and_of_cases_that_come_alone(lognormal):
    law = stats.norm(lognormal.params.iloc[0], np.sqrt(lognormal.dispersion.iloc[0, 0]))
    case, middle = {"a": "<3", "b": None, "c": None}, special.ndtri(law.cdf(np.log(3)) / 2)
    assert lognormal.zscores(case, randomize=False)["a"].item() == pytest.approx(middle)
    assert lognormal.joint_score(case, randomize=False).iloc[0, 0] == pytest.approx(middle**2)
    alone = [lognormal.zscores({"a": "<1e9", "b": b, "c": 5}).iloc[0, 0] for b in range(1, 41)]
    assert stats.kstest(alone, "norm").pvalue > 0.01


def test_imputed_medians_against_the_truncated_normal(lognormal):
    cases = {"a": 9, "b": ["<4", pd.Interval(6, 7), None, ">1e4"], "c": 2}
    law = regression(lognormal, 1, {0: 9, 2: 2})
    ends = law.sf(np.log([[1e-300, 6, 1e-300, 1e4], [4, 7, np.inf, np.inf]]))
    filled = lognormal.impute(cases)
    assert_allclose(filled["b"], np.exp(law.isf(ends.mean(axis=0))), rtol=1e-8)
    assert (filled[["a", "c"]] == [9, 2]).all(axis=None)


def test_imputed_draws_are_joint_and_carry_the_estimates_uncertainty(lognormal):
    cases = pd.DataFrame({"a": np.full(500, 9.0), "b": np.nan, "c": np.nan})
    logs = np.log(lognormal.impute(cases, n=60, random_state=0))
    sigma = lognormal.dispersion.to_numpy()
    given = sigma[1:, 1:] - np.outer(sigma[0, 1:], sigma[0, 1:]) / sigma[0, 0]
    assert_allclose(np.cov(logs[:, :, 1:].reshape(-1, 2).T), given, atol=0.03)
    se = lognormal.get_prediction(given={"a": 9}).summary_frame()["b"].iloc[0]
    expected = np.hypot(se["se"] / se["predicted"], np.sqrt(given[0, 0] / 500))
    assert 0.7 < logs[:, :, 1].mean(axis=1).std() / expected < 1.3


def test_imputed_cells_keep_within_their_bounds(mixed, spoilt):
    tables = mixed.impute(n=2, random_state=1)
    assert_frame_equal(tables[0], mixed.impute(n=1, random_state=1)[0])
    for filled in mixed.impute(), *tables:
        assert filled["c"].equals(spoilt["c"]) and (filled["b"] > 0).all()
        assert filled["a"].clip(3, 15).equals(spoilt["a"].clip(3, 15)) and filled["a"].min() > 0
        assert filled["b"].where(spoilt["b"].notna()).equals(spoilt["b"])


def test_a_missing_cell_may_be_a_zero(with_zeros):
    cases = pd.DataFrame({"a": np.nan, "c": np.nan, "x": np.repeat([-1, 3], 500)})
    (low, law), high = parts(with_zeros.params, -1), parts(with_zeros.params, 3)[0]
    assert_allclose(with_zeros.impute(cases)["c"][[0, 999]], [law.ppf((0.5 - low) / (1 - low)), 0])
    drawn = np.array(with_zeros.impute(cases, n=10, random_state=0))[:, :, 1] == 0
    assert_allclose(drawn.reshape(10, 2, 500).mean(axis=(0, 2)), [low, high], atol=0.05)


def test_predictions_include_the_zeros(with_zeros):
    x, q = np.array([-1, 0.5, 2]), np.array([0.2, 0.5, 0.9])
    (zero, law), new = parts(with_zeros.params, x), {"x": x}
    assert_allclose(with_zeros.predict(new, "zero"), np.c_[0 * x, zero])
    expected = law.ppf(np.maximum((q[:, None] - zero) / (1 - zero), 0)).T
    assert_allclose(with_zeros.predict(new, "quantile", q)["c"], expected)
    assert_allclose(with_zeros.predict(new, "mean")["c"], (1 - zero) * law.mean())
    s = np.sqrt(with_zeros.params["dispersion[c,c]"])
    part = law.mean() * special.ndtr(special.ndtri((0.9 - zero) / (1 - zero)) - s)
    assert_allclose(with_zeros.predict(new, "mean", trim=0.9)["c"], (1 - zero) * part / 0.9)
    assert_allclose(with_zeros.probability(new, upper=0)["c"], zero)
    assert_allclose(with_zeros.probability(new, upper=4)["c"], zero + (1 - zero) * law.cdf(4))
    assert_allclose(with_zeros.probability(new, lower=0, upper=4)["c"], (1 - zero) * law.cdf(4))
    assert not with_zeros.median_ratios().loc[("c", "x"), "exact"]


def test_draws_the_frozen_law_and_joint_probabilities_agree(mixed):
    y, law = mixed.rvs({"x": 0.5}, 100_000, 0)[:, 0], mixed.get_distribution({"x": 0.5})
    for lower, upper in ([-1, -1, -1], [6, 9, 4]), ([2, -1, 0], [9, np.inf, 8]), (-1, [6, 9, 0]):
        share = ((y > lower) & (y <= upper)).all(axis=1).mean()
        found = mixed.probability({"x": 0.5}, lower=lower, upper=upper, joint=True).item()
        assert found == pytest.approx(share, abs=0.005) == law.probability(lower, upper)
    assert_allclose(law.ppf([0.1, 0.6, 0.9]), np.quantile(y, [0.1, 0.6, 0.9], axis=0), rtol=0.03)
    assert_allclose((law.rvs(20_000, 1) == 0).mean(axis=0), law.zero, atol=0.01)
    assert_allclose(law.mean(0.95), np.sort(y, axis=0)[:95_000].mean(axis=0), rtol=0.02)
    assert_allclose(law.logpdf([4, 5, 0]), mixed.logpdf({"a": 4, "b": 5, "c": 0, "x": 0.5}))


def test_the_frozen_law_against_scipy(with_zeros):
    (zero, law), joint = parts(with_zeros.params, 1), with_zeros.get_distribution({"x": 1})
    margin, x = joint.marginal(1), np.array([-1, 0, 3])
    assert_allclose(margin.cdf(x), [0, zero, zero + (1 - zero) * law.cdf(3)])
    assert_allclose(margin.pdf(x), [0, zero, (1 - zero) * law.pdf(3)])
    assert_allclose(margin.isf(1e-12), law.isf(1e-12 / (1 - zero)))
    assert_allclose(margin.moment(2), (1 - zero) * law.moment(2))
    assert_allclose(joint.cov()[1, 1], margin.moment(2) - margin.mean() ** 2)
    assert_allclose(joint.cov()[0, 1], joint.moment([1, 1]) - joint.mean().prod())
    assert_allclose(joint.conditional({1: 0}).median(), joint.median()[:1])
    given = with_zeros.predict({"x": 1}, "quantile", 0.8, given={"a": 7})
    assert_allclose(joint.conditional({0: 7}).ppf(0.8), given.iloc[0])


def test_intervals_with_zeros(with_zeros, spoilt):
    logit = smf.logit("z ~ x", spoilt.assign(z=1 * (spoilt["c"] == 0))).fit(disp=False)
    new = pd.DataFrame({"x": [-1, 1.0, 3]})
    shares = with_zeros.get_prediction(new, "zero").summary_frame()
    assert_allclose(shares["c"], logit.get_prediction(new).summary_frame(), rtol=1e-4)
    assert (shares["a"] == 0).all(axis=None)
    level = shares["c", "predicted"][1] - 0.01
    # Plain random draws would miss the upper end by as much as the tolerance.
    normal = stats.qmc.MultivariateNormalQMC(with_zeros.params, with_zeros.cov_params(), seed=0)
    draws = normal.random(2**15)
    own = pd.DataFrame(draws, columns=with_zeros.params.index).to_dict("series")
    zero, law = parts(own, 1.0)
    for q in level, 0.9:
        ends = np.quantile(law.ppf(np.maximum((q - zero) / (1 - zero), 0)), [0.025, 0.975])
        found = with_zeros.get_prediction(new[1:2], "quantile", q).conf_int()["c"]
        assert_allclose(found, [ends], rtol=0.05)


def test_case_weights_and_distances_of_incomplete_cases(spoilt):
    y, family = spoilt[["a", "b"]], families.StudentT(5)
    res = BoxCoxElliptical(y, family=family, lmbda=0, missing="marginalize").fit()
    u = ((np.log(y["a"]) - res.params.iloc[0]) ** 2 / res.params.iloc[2])[y["b"].isna()]
    assert_allclose(diagnostics.case_weights(res)[u.index], 6 / (5 + u))
    table = diagnostics.mahalanobis(res)
    ranks = (table["zscore"].rank() - 0.5)[u.index] / 400
    assert_allclose(table.loc[u.index, ["distance", "expected"]].T, [u, stats.f.ppf(ranks, 1, 5)])
