"""Joint Wald tests when the covariance comes from a few clusters or sampling units."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning, ValueWarning

from bcell import BoxCoxElliptical

LOG_NORMAL = {"family": "normal", "lmbda": 0}
RNG = np.random.default_rng(0)
ROW = np.arange(312)
DATA = pd.DataFrame(
    {
        "y": RNG.lognormal(size=312),
        "x": RNG.uniform(size=312),
        "g": ROW // 13 % 4,
        "many": RNG.permutation(ROW % 15),
        "site": ROW % 13,
        "year": ROW // 24,
        "unit": ROW % 24,
    }
)
SITES = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
SURVEY = {"cov_type": "survey", "cov_kwds": {"strata": DATA["unit"] // 2, "groups": "unit"}}
NULL = {f"y:C(g)[T.{level}]": 0 for level in (1, 2, 3)}


def fit(formula, **options):
    return BoxCoxElliptical.from_formula(formula, DATA, **LOG_NORMAL).fit(**options)


def test_balanced_clusters_give_hotellings_exact_test():
    # Every site has every level equally often, so the slopes are means of the sites' contrasts.
    means = np.log(DATA["y"]).groupby([DATA["site"], DATA["g"]]).mean().unstack().to_numpy()
    contrasts = means[:, 1:] - means[:, :1]
    centre = contrasts.mean(axis=0)
    hotelling = 13 * centre @ np.linalg.solve(np.cov(contrasts.T), centre)
    expected = hotelling * (13 - 3) / (3 * 12)
    res = fit("y ~ C(g)", cov_type="survey", cov_kwds={"groups": "site"})
    stored = pickle.loads(pickle.dumps(res))
    stored.remove_data()
    own = res.cov_params()
    inverse = np.linalg.inv(own.loc[list(NULL), list(NULL)])
    for test in (
        res.wald_test(NULL),
        stored.f_test(NULL),
        res.f_test(NULL, cov_p=own),
        res.f_test(NULL, invcov=inverse),
    ):
        assert (test.df_num, test.df_denom) == (3, 10)
        assert_allclose(test.fvalue, expected, rtol=1e-5)
        assert_allclose(test.pvalue, stats.f.sf(expected, 3, 10), rtol=1e-5)
    row = res.wald_test_terms().table.loc["y:C(g)"]
    assert_allclose(row, [expected, stats.f.sf(expected, 3, 10), 3, 10], rtol=1e-5)


@pytest.mark.parametrize("options", [SURVEY, SITES | {"use_t": True}])
def test_one_constraint_is_the_t_test(options):
    res = fit("y ~ x", **options)
    assert_allclose(res.wald_test("y:x").pvalue, res.pvalues["y:x"])


def test_the_size_with_twelve_degrees_of_freedom():
    rng = np.random.default_rng(1)
    unit = np.arange(144) % 24
    design = {"strata": unit // 2, "groups": unit}
    rejected = []
    for _ in range(100):
        values = rng.standard_normal((144, 7)) + rng.standard_normal((24, 7))[unit] / 2
        exog = np.column_stack([np.ones(144), values[:, 1:]])
        model = BoxCoxElliptical(np.exp(values[:, 0]), exog, **LOG_NORMAL)
        res = model.fit(cov_type="survey", cov_kwds=design)
        rejected.append(res.wald_test(np.eye(8)[1:7]).pvalue < 0.05)
    assert 0 < np.mean(rejected) < 0.12


def test_chi_squared_with_few_clusters_warns_and_its_advice_works():
    res = fit("y ~ C(g)", **SITES)
    with pytest.warns(InvalidTestWarning, match="13 clusters give 12 .* f_test") as caught:
        test = res.wald_test(NULL)
    assert caught[0].filename == __file__
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 3))
    with pytest.warns(InvalidTestWarning, match="3 constraints"):
        res.wald_test_terms()
    assert_allclose(res.f_test(NULL).pvalue, stats.f.sf(test.statistic * 10 / 36, 3, 10))
    many = fit("y ~ C(g)", cov_type="cluster", cov_kwds={"groups": ROW // 3})
    assert many.wald_test(NULL).distribution == "chi2"


def test_two_way_clusters_warn_of_a_joint_test():
    res = fit("y ~ C(g)", cov_type="cluster", cov_kwds={"groups": ["site", "many"]})
    with pytest.warns(InvalidTestWarning, match="two-way .* largest of the three"):
        res.f_test(dict(list(NULL.items())[:2]))


@pytest.mark.parametrize("options", [SURVEY, SITES])
def test_more_constraints_than_degrees_of_freedom(options):
    res = fit("y ~ x + C(many)", **options)
    with pytest.raises(ValueError, match=r"14 constraints, since .* 12 degrees of freedom"):
        res.wald_test(np.eye(17)[1:15])
    with pytest.warns(InvalidTestWarning, match=r"no joint test of 'y:C\(many\)'"):
        pvalues = res.wald_test_terms().table["pvalue"]
    assert pvalues.isna().to_dict() == {"y:Intercept": False, "y:C(many)": True, "y:x": False}
    with pytest.warns(ValueWarning, match="rank 1"):
        repeated = res.wald_test(["y:x"] * 14)
    assert_allclose(repeated.pvalue, res.pvalues["y:x"])


@pytest.mark.parametrize("options", [SURVEY, SITES])
def test_a_smooth_has_the_adjusted_test(options):
    res = fit("y ~ s(x, df=4)", **options)
    statistic, rank, pvalue = res.summary2().tables[2].iloc[0][["statistic", "df", "p-value"]]
    assert rank > 1
    assert_allclose(pvalue, stats.f.sf(statistic * (13 - rank) / (12 * rank), rank, 13 - rank))
    assert res.wald_test_terms().table.loc["y:s(x, df=4)", "pvalue"] == pvalue
    assert "adjusted F" in " ".join(str(res.summary()).split())


def test_a_smooth_beyond_the_design_has_no_test():
    res = fit("y ~ s(x, df=6)", cov_type="cluster", cov_kwds={"groups": ROW % 4})
    assert "has no test" in " ".join(str(res.summary()).split())
    with pytest.warns(InvalidTestWarning, match=r"s\(x, df=6\)"):
        assert np.isnan(res.wald_test_terms().table["pvalue"].iloc[-1])


def test_the_summary_says_when_clusters_are_too_few_for_z_tests():
    few = {"cov_type": "cluster", "cov_kwds": {"groups": ROW % 5}}
    assert "use_t=True" in str(fit("y ~ x", **few).summary())
    assert "use_t=True" not in str(fit("y ~ x", **few, use_t=True).summary())
    assert "use_t=True" not in str(fit("y ~ x", **SITES).summary())
