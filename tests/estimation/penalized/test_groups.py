"""A smooth beside groups, sites and other covariates."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import stats

from bcell import BoxCoxElliptical, diagnostics, plots


def children(seed, n=1500):
    """Both sexes have the same law."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.uniform(0, 18, n), "sex": rng.choice(["F", "M"], n)})
    median = 9.4 - 6 * np.exp(-1.5 * data["age"]) + 2 * data["age"]
    return data.assign(y=median * rng.lognormal(0, 0.1, n))


def fit(formula, data):
    return BoxCoxElliptical.from_formula(formula, data, family="normal", lmbda=0).fit()


@pytest.fixture(scope="module")
def younger_girls():
    return fit("y ~ s(age, by=sex)", children(0).query("sex == 'M' or age < 12"))


def test_levels_are_compared_at_the_same_ages(younger_girls):
    (row,) = younger_girls.median_ratios().itertuples()
    assert 0.97 < row.ci_lower < 1 < row.ci_upper < 1.03
    assert not row.exact


def test_a_levels_centiles_end_with_its_cases(younger_girls):
    panel = plots.centiles(younger_girls, "age", {"sex": "F"}, fig=Figure()).axes[0]
    assert 11.9 < panel.lines[0].get_xdata().max() < 12


@pytest.mark.parametrize(
    ("one", "each"), [("s(age)", "s(age, by=sex)"), ("bs(age, df=8)", "bs(age, df=8) * sex")]
)
def test_q_statistics_count_the_groups_curves_as_one(one, each):
    """The ranges pool the sexes, so a second curve takes nothing more from their means."""
    tables = (
        diagnostics.q_statistics(fit(f"y ~ {f}", children(0)), "age", bins=20) for f in (one, each)
    )
    pooled, apart = (table.loc[("y", "df"), "mean"] for table in tables)
    assert pooled - 0.5 < apart < pooled + 2.5


def test_a_new_site_is_drawn_with_the_cases_of_all():
    res = fit("y ~ s(age) + re(site)", children(0, 300).assign(site=list("abcde") * 60))
    panel = plots.centiles(res, "age", {"site": "new"}, alpha=None, fig=Figure()).axes[0]
    assert sum(len(own.get_offsets()) for own in panel.collections) == 300


def test_a_levels_curve_is_tested_as_it_would_be_alone():
    data = children(1, 600).query("sex == 'M' or age < 9")
    data = data.assign(y=np.exp(data["age"] / 200) * stats.lognorm(0.1).rvs(len(data), 0))
    both = fit("y ~ s(age, by=sex)", data).wald_test_terms(scalar=True).table["statistic"]
    alone = fit("y ~ s(age)", data.query("sex == 'M'")).wald_test_terms(scalar=True).table
    # The two fits differ in the scale, which one of them pools.
    assert both["y:s(age, by=sex)[M]"] == pytest.approx(alone["statistic"]["y:s(age)"], rel=0.2)


@pytest.fixture(scope="module")
def confounded():
    """The response falls with x, but x goes with z, with which it rises."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    z = x + rng.normal(3, 1, 500)
    return pd.DataFrame({"x": x, "z": z, "y": rng.lognormal(0.3 * z - 0.03 * x, 0.2)})


@pytest.mark.parametrize("other", ["z", "s(z)"])
def test_a_smooth_is_tested_apart_from_a_correlated_covariate(confounded, other):
    line = smf.ols("np.log(y) ~ x + z", confounded).fit()
    table = fit(f"y ~ s(x) + {other}", confounded).wald_test_terms(scalar=True).table
    assert table["statistic"]["y:s(x)"] == pytest.approx(line.tvalues["x"] ** 2, rel=0.1)


@pytest.mark.filterwarnings("ignore:The data clearly run against")
def test_a_smooth_is_monotone_beside_a_correlated_covariate(confounded):
    line, slopes = smf.ols("np.log(y) ~ x + z", confounded).fit(), {}
    for direction in "increasing", "decreasing":
        res = fit(f"y ~ s(x, monotone='{direction}') + z", confounded)
        slopes[direction] = np.diff(np.log(res.predict({"x": [-2, -1, 0, 1, 2], "z": 3})["y"]))
    assert slopes["increasing"].min() > -1e-7
    assert slopes["decreasing"] == pytest.approx(line.params["x"], abs=0.005)


def test_sites_that_do_not_differ_in_spread_are_seldom_said_to():
    def pvalue(seed, sd):
        rng, site = np.random.default_rng(seed), np.arange(400) // 4
        y = rng.lognormal(0, 0.3 * rng.lognormal(0, sd, 100)[site])
        data, plain = {"site": site, "y": y}, {"family": "normal", "lmbda": 0}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups of .* are small")
            res = BoxCoxElliptical.from_formula(
                "y ~ 1", data, dispersion="~ re(site)", **plain
            ).fit()
        return res.wald_test_terms(scalar=True).table["pvalue"].iloc[-1]

    assert sum(pvalue(seed, 0) < 0.05 for seed in range(20)) <= 3
    assert pvalue(0, 0.6) < 1e-3


def test_a_curve_does_not_follow_the_noise_of_clusters():
    found, site = [], np.arange(1000) // 10
    for seed in range(20):
        rng = np.random.default_rng(seed)
        v, level = rng.normal(size=(2, 100))[:, site]
        data = {"site": site, "v": v, "y": rng.lognormal(0.3 * level, 0.3)}
        model = BoxCoxElliptical.from_formula("y ~ s(v)", data, family="normal", lmbda=0)
        res = model.fit(cov_type="cluster", cov_kwds={"groups": "site"}, use_t=True)
        found.append([res.edf.iloc[0], res.wald_test_terms(scalar=True).table["pvalue"].iloc[-1]])
    edf, pvalues = np.transpose(found)
    assert np.median(edf) < 2 and (pvalues < 0.05).sum() <= 4
