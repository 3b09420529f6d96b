"""The likelihood of incomplete cases, and its maxima, against quadrature, R and statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bcell
from bcell import BoxCoxElliptical, datasets, families

#: Each case's likelihood, by quadrature of the joint density over its intervals.
CASES = json.loads((Path(__file__).parent / "cases.json").read_text())
CLASSES = {"t": families.StudentT, "slash": families.Slash, "powerexp": families.PowerExponential}


def cell(low, high):
    high = np.inf if high is None else high
    return low if low == high else np.nan if (low, high) == (0, np.inf) else pd.Interval(low, high)


@pytest.mark.parametrize("row", CASES, ids=lambda r: f"{r['family']}-{r['shape']}-{len(r['mu'])}")
def test_each_case_against_quadrature(row):
    y = pd.DataFrame([list(map(cell, *e)) for e in zip(row["lower"], row["upper"], strict=True)])
    family = CLASSES[row["family"]](row["shape"]) if row["shape"] else "normal"
    sigma = np.array(row["dispersion"])[np.triu_indices(len(row["mu"]))]
    model = BoxCoxElliptical(y, family=family, missing="marginalize")
    found = model.loglikeobs(np.r_[np.log(row["mu"]), row["lmbda"], sigma])
    assert_allclose(found, row["loglikeobs"], rtol=0, atol=10 * row["tolerance"])


def test_against_survreg():
    res = BoxCoxElliptical.from_formula(
        "mercury ~ sex + age", datasets.load_metals(), family="normal", lmbda=0, censor_below=0.28
    ).fit()
    assert_allclose(res.llf, -7336.2106132, atol=1e-6)
    assert_allclose(res.bse[:3], [0.0513277, 0.0318137, 0.0009034], rtol=1e-4)
    found = res.predict({"age": 50, "sex": "Male"}, "quantile", [0.03, 0.5, 0.97])
    assert_allclose(found, [[0.0897709, 0.7166877, 5.721692]], rtol=1e-5)


@pytest.mark.parametrize(
    ("load", "rows", "formula", "options", "llf"),
    [
        ("metals", "age < 35", "cadmium + mercury ~ sex", "censor_below", -1850.32872),
        ("growth", "age <= 5", "height + waist ~ center(age)", "missing", -3747.14981),
    ],
)
def test_joint_maxima_against_quadrature_maximised_by_bfgs(load, rows, formula, options, llf):
    values = {"censor_below": {"cadmium": 0.1, "mercury": 0.28}, "missing": "marginalize"}
    given = {options: values[options]}
    data = getattr(datasets, f"load_{load}")().query(rows)
    res = BoxCoxElliptical.from_formula(formula, data, family="normal", **given).fit()
    assert res.converged and -1e-3 < res.llf - llf < 0.01


def test_a_joint_fit_with_zeros_is_the_maximum_of_the_typed_likelihood():
    data = datasets.load_diet().query("age >= 70 and energy > 0")
    y, male = data[["energy", "alcohol"]].to_numpy(), (data["sex"] == "Male").to_numpy()
    zero = y[:, 1] == 0

    def typed(params):
        mu = np.exp(params[[0, 2]] + male[:, None] * params[[1, 3]])
        lmbda, sd = params[4:6], np.sqrt(params[[6, 8]])
        r, h, ratio = params[7] / sd.prod(), 1 / (lmbda * sd), np.where(y > 0, y / mu, 1)
        z, root = special.boxcox(ratio, lmbda) / sd, np.sqrt(1 - r * r)
        jacobian = (lmbda - 1) * np.log(ratio) - np.log(mu * sd)
        drinks = stats.norm.logpdf(z[:, 1], r * z[:, 0], root) + jacobian[:, 1]
        second = np.where(zero, special.log_ndtr((h[1] + r * z[:, 0]) / root), drinks)
        mass = integrate.quad(
            lambda x: stats.norm.pdf(x) * special.ndtr((h[1] + r * x) / root), -h[0], 9
        )
        odds = (params[9] + params[10] * male + params[11] * data["age"]) * np.where(zero, 1, -1)
        first = stats.norm.logpdf(z[:, 0]) + jacobian[:, 0]
        return (first + second - np.log(mass[0]) + special.log_expit(odds)).sum()

    options = {"family": "normal", "zeros": "~ sex + age"}
    res = BoxCoxElliptical.from_formula("energy + alcohol ~ sex", data, **options).fit()
    params, axes = res.params.to_numpy(), np.linalg.cholesky(res.cov_params()).T
    assert typed(params) == pytest.approx(res.llf, abs=1e-6)
    # A tenth of a standard error either way loses 0.005.
    ends = [typed(params + step * axis) for axis in axes for step in (-0.1, 0.1)]
    assert_allclose(ends, res.llf - 0.005, rtol=0, atol=3e-4)


def test_a_limit_far_in_the_tail_keeps_its_relative_accuracy(whole):
    y = [*whole["a"], "<1e-9", ">1e7"]
    for family, law in ("normal", stats.norm()), (families.StudentT(40), stats.t(40)):
        found = BoxCoxElliptical(y, family=family, lmbda=0).loglikeobs([1.0, 0.25])[-2:]
        z = (np.log([1e-9, 1e7]) - 1) / 0.5
        assert_allclose(found, [law.logcdf(z[0]), law.logsf(z[1])], rtol=1e-10)


def test_a_thin_interval_is_a_density_times_its_width(whole):
    y, params = whole["a"].to_numpy(), [1.5, 0.4, 0.5, 6]
    exact = BoxCoxElliptical(y).loglikeobs(params)
    for share in 1e-5, 1e-12:
        cells = pd.arrays.IntervalArray.from_arrays(y * (1 - share), y * (1 + share))
        found = BoxCoxElliptical(pd.Series(cells)).loglikeobs(params)
        assert_allclose(found, exact + np.log(cells.length), atol=1e-8)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_one_response_with_zeros_is_a_logit_beside_its_positive_values(spoilt, cov_type):
    res = BoxCoxElliptical.from_formula("c ~ x", spoilt, zeros="~ x + g", family="normal")
    res = res.fit(cov_type=cov_type)
    logit = smf.logit("z ~ x + g", spoilt.assign(z=1 * (spoilt["c"] == 0)))
    logit = logit.fit(disp=False, cov_type=cov_type)
    positive = BoxCoxElliptical.from_formula("c ~ x", spoilt.query("c > 0"), family="normal")
    positive = positive.fit(cov_type=cov_type)
    assert list(res.params.index[4:]) == [f"zero[c]:{name}" for name in logit.params.index]
    assert_allclose(res.params, np.r_[positive.params, logit.params], rtol=1e-4, atol=1e-5)
    assert_allclose(res.bse, np.r_[positive.bse, logit.bse], rtol=1e-4)
    assert_allclose([res.llf, res.llnull], np.add(*[[r.llf, r.llnull] for r in (positive, logit)]))
    assert res.df_model == 4


def test_a_monotone_gap_gives_andersons_estimates(spoilt):
    res = BoxCoxElliptical(spoilt[["a", "b"]], family="normal", lmbda=0, missing="marginalize")
    res, logs = res.fit(), np.log(spoilt[["a", "b"]])
    line, variance = smf.ols("b ~ a", logs).fit(), logs["a"].var(ddof=0)
    (first, slope), mean = line.params, logs["a"].mean()
    sigma = [variance, slope * variance, line.ssr / line.nobs + slope**2 * variance]
    assert_allclose(res.params, [mean, first + slope * mean, *sigma], rtol=1e-5)


def test_counts_are_repeated_rows(spoilt, options):
    counts, table = np.resize([1, 3, 2], 150), spoilt[:150]
    counted, repeated = (
        BoxCoxElliptical.from_formula("a + c ~ x", rows, family="normal", **options, **more).fit()
        for rows, more in (
            (table, {"freq_weights": counts}),
            (table.loc[table.index.repeat(counts)], {}),
        )
    )
    assert_allclose(counted.params, repeated.params, rtol=1e-4, atol=1e-5)
    assert_allclose(counted.bse, repeated.bse, rtol=1e-4)
    assert counted.summary().tables[1].data == repeated.summary().tables[1].data
    assert_allclose(bcell.compare([counted, repeated])["delta_aic"], 0, atol=1e-6)


def test_an_offset_moves_the_limits_with_the_values(whole):
    shift = 0.3 * whole["x"]
    kept = {"family": "normal", "lmbda": 0.5}
    res = BoxCoxElliptical(whole["a"], offset=shift, censor_below=3, **kept).fit()
    ratio = BoxCoxElliptical(whole["a"] / np.exp(shift), censor_below=3 / np.exp(shift), **kept)
    assert_allclose(res.params, ratio.fit().params, rtol=1e-5)
    assert_allclose(res.llf, ratio.loglike(res.params) - shift[whole["a"] > 3].sum())


def test_rounded_values_have_a_maximum_as_intervals(whole):
    y = np.ceil(whole["a"] / 4) * 4
    with pytest.warns(Warning, match="IntervalArray"):
        BoxCoxElliptical(y).fit()
    cells = pd.Series(pd.arrays.IntervalArray.from_arrays(y - 4, y))
    res = BoxCoxElliptical(cells, family=families.StudentT(7), lmbda=0.6).fit()
    mu, sigma = np.exp(res.params.iloc[0]), np.sqrt(res.params.iloc[1])
    cdf = stats.t.cdf(special.boxcox(np.array([y - 4, y]) / mu, 0.6) / sigma, 7)
    expected = np.log(np.diff(cdf, axis=0) / stats.t.cdf(1 / (0.6 * sigma), 7)).sum()
    assert res.converged and res.llf == pytest.approx(expected)


def test_every_family_fits_and_its_laws_give_the_same_likelihood(family, spoilt, options):
    res = BoxCoxElliptical.from_formula(
        "a + c ~ x", spoilt[:80], family=family, lmbda=[0.6, 0.3], **options
    ).fit()
    assert res.converged and np.isfinite(res.bse).all()
    assert_allclose(res.logpdf(), res.model.loglikeobs(res.params), atol=1e-7)
