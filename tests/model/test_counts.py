"""`freq_weights` give what repeated rows give, and clusters are corrected response by response."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance as sandwich
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell import BoxCoxElliptical, datasets
from bcell._input import sample_from_formula

DATA = datasets.load_metals()[:150].assign(site=np.arange(150) % 15)
DATA["n"] = np.where(DATA["age"] > 60, 7, DATA["site"] % 3)
REPEATED = DATA.loc[DATA.index.repeat(DATA["n"])].reset_index(drop=True)
METALS = ["lead", "selenium", "manganese", "cadmium", "mercury"]


class Median:
    def memorize_chunk(self, x):
        self.median = np.median(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.median


NAMES = {"pd": pd, "np": np, "less_median": patsy.stateful_transform(Median)}


@pytest.mark.parametrize(
    "side",
    [
        "bs(selenium, df=7)",
        "bs(age, df=5, lower_bound=0, upper_bound=100)",
        "cr(age, df=4, constraints='center')",
        "cc(age, df=3, constraints='center')",
        "te(cr(age, df=3), cr(selenium, df=3), constraints='center')",
        "center(age) + standardize(selenium, ddof=1)",
        "bs(age, knots=np.quantile(age, [0.3, 0.5]))",
        "I(age - age.mean()) + I(selenium / selenium.std())",
        "pd.qcut(selenium, 3)",
        "bs(age.rank(), df=4)",
        "less_median(age)",
    ],
)
def test_designs_are_those_of_the_repeated_rows(side):
    sample = sample_from_formula(f"lead ~ {side}", DATA, freq_weights="n", namespace=NAMES)
    expected = patsy.dmatrix(side, REPEATED, patsy.EvalEnvironment([NAMES]))
    repeated = np.repeat(sample.rows.exog[0], sample.freq_weights.astype(int), axis=0)
    assert_allclose(repeated, expected, atol=1e-11)


def test_polynomials_are_orthonormal_over_the_cases():
    sample = sample_from_formula("lead ~ 0 + poly(age, 3)", DATA, freq_weights="n", namespace={})
    x, counts = sample.rows.exog[0], sample.freq_weights
    assert_allclose((x.T * counts) @ x, np.eye(3), atol=1e-12)
    assert_allclose(counts @ x, 0, atol=1e-12)


def test_huge_counts_need_no_memory():
    counts = DATA["n"] * 10**9
    sample = sample_from_formula("lead ~ bs(age, df=4)", DATA, freq_weights=counts, namespace={})
    knots = sample.schema.location[0].factors[0].steps[0]["learnt"]["knots"]
    assert knots[1] == REPEATED["age"].median()
    with pytest.warns(ValueWarning, match="takes each of them once"):
        sample_from_formula("lead ~ I(age - age.mean())", DATA, freq_weights=counts, namespace={})


def test_a_lag_cannot_be_counted_and_says_so():
    with pytest.warns(ValueWarning, match="whatever freq_weights says"):
        sample = sample_from_formula(
            "lead ~ age.shift(1).fillna(0)", DATA, freq_weights="n", namespace={}
        )
    assert_allclose(sample.rows.exog[0][:, 1], DATA["age"].shift(1).fillna(0)[DATA["n"] > 0])


def test_a_frequency_table_needs_cases_not_rows():
    y, counts = np.array([1.0, 3.0]), [30, 10]
    res = BoxCoxElliptical(y, family="normal", lmbda=0, freq_weights=counts).fit()
    logs = np.log(np.repeat(y, counts))
    assert_allclose(res.params, [logs.mean(), logs.var()])


@pytest.mark.parametrize(
    "covariance",
    [
        lambda res, d: sandwich.cov_white_simple(res),
        lambda res, d: sandwich.cov_white_simple(res, use_correction=False),
        lambda res, d: sandwich.cov_cluster(res, d["site"].to_numpy()),
        lambda res, d: sandwich.cov_cluster_2groups(res, d["site"].to_numpy(), d["age"] // 9)[0],
        lambda res, d: sandwich.cov_hac(res),
        lambda res, d: sandwich.cov_nw_groupsum(res, 2, d["site"].to_numpy(), use_correction="hac"),
        lambda res, d: res.model.fit(cov_type="cluster", cov_kwds={"groups": "site"}).cov_params(),
        lambda res, d: res.covjhj,
    ],
)
def test_sandwiches_are_those_of_the_repeated_rows(covariance):
    used = DATA[DATA["n"] > 0]
    counted, repeated = (
        covariance(BoxCoxElliptical.from_formula("lead ~ age", d, family="normal", **k).fit(), d)
        for d, k in ((used, {"freq_weights": "n"}), (REPEATED, {}))
    )
    assert_allclose(counted, repeated, rtol=1e-5)


def clustered(formula, data=DATA[:40], **keywords):
    model = BoxCoxElliptical.from_formula(formula, data, family="normal", lmbda=0, diagonal=True)
    return model.fit(cov_type="cluster", cov_kwds={"groups": "site", **keywords})


@pytest.mark.parametrize(
    "formula",
    ["lead ~ age", f"{' + '.join(METALS)} ~ age", ["lead ~ age", "selenium ~ bs(age, df=9) + sex"]],
)
def test_a_clustered_error_does_not_depend_on_the_other_responses(formula):
    d = DATA[:40]
    ols = sm.OLS(np.log(d["lead"]), sm.add_constant(d["age"]))
    expected = ols.fit(cov_type="cluster", cov_kwds={"groups": d["site"]}).bse
    # Least squares does not count the variance among its parameters.
    assert_allclose(clustered(formula).bse[:2], expected * np.sqrt(38 / 37), rtol=1e-6)


@pytest.mark.parametrize(
    "groups", [DATA[["site", "age"]], ["site", "sex"], (DATA["site"], DATA["age"])]
)
def test_two_cluster_variables_are_not_to_be_crossed_in_a_bootstrap(groups):
    with pytest.raises(ValueError, match="two-way") as caught:
        clustered("lead ~ age").bootstrap(5, groups=groups)
    assert "ngroup" not in str(caught.value)
