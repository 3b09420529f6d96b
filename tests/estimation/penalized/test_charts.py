"""Reference tables, Q statistics, cross-validation and the plot of the terms."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell import BoxCoxElliptical, diagnostics, plots


def test_the_lms_formula_gives_the_table_where_truncation_is_slight(lms):
    text = lms.reference_table({"x": [0.1, 0.5, 0.9]}, q=[0.025, 0.5], z=[-2, 2]).to_csv(
        index=False
    )
    table = pd.read_csv(io.StringIO(text))
    lines = {"P2.5": special.ndtri(0.025), "P50": 0, "z-2": -2, "z+2": 2}
    assert list(table) == ["x", "L", "M", "S", "LMS_error", *lines]
    for name, z in lines.items():
        usual = table["M"] * (1 + table["L"] * table["S"] * z) ** (1 / table["L"])
        assert_allclose(table[name], usual, rtol=1e-5)


def test_the_table_says_when_truncation_shows():
    law = stats.truncnorm(-1 / 0.7, np.inf, 10, 7)
    res = BoxCoxElliptical(law.rvs(500, random_state=0), family="normal", lmbda=1).fit()
    with pytest.warns(ValueWarning, match="ignores truncation"):
        (row,) = res.reference_table(q=0.2).itertuples()
    exact = stats.truncnorm(-1 / row.S, np.inf, row.M, row.M * row.S).ppf(0.2)
    assert_allclose(row.P20, exact, rtol=1e-8)
    assert_allclose(row.LMS_error, 1 - row.M * (1 + row.S * special.ndtri(0.2)) / exact, rtol=1e-6)


def test_a_joint_table_has_each_response_in_turn(girls):
    res = BoxCoxElliptical.from_formula("height + weight ~ s(age)", girls, lmbda=0).fit()
    table = res.reference_table({"age": [4, 8]}, q=0.9)
    assert table["response"].tolist() == ["height", "height", "weight", "weight"]
    typed = table["mu"] * np.exp(table["scale"] * stats.t.ppf(0.9, table["df"]))
    assert_allclose(table["P90"], typed, rtol=1e-8)
    with pytest.raises(ValueError, match="needs a grid"):
        res.reference_table()
    with pytest.raises(ValueError, match="z must be"):
        res.reference_table({"age": [4]}, z=97)


def test_q_statistics(lms, skewed):
    table = diagnostics.q_statistics(lms, "x", bins=20).loc["y"]
    groups = [z for _, z in lms.resid["y"].groupby(pd.qcut(skewed["x"], 20), observed=True)]
    assert_allclose(table["mean"][:20], [z.mean() * np.sqrt(200) for z in groups])
    exact = [special.ndtri(stats.chi2.cdf(199 * z.var(), 199)) for z in groups]
    assert_allclose(table["variance"][:20], exact, atol=2e-3)
    shape = [stats.normaltest(z).statistic for z in groups]
    assert_allclose(table.loc["Q", ["skewness", "kurtosis"]].sum(), sum(shape))
    assert_allclose(table.loc["df", "mean"], 19 - lms.edf.iloc[0])
    assert (table.loc["pvalue"].dropna() > 0.01 / 4).all()

    flat = BoxCoxElliptical.from_formula("y ~ s(x)", skewed, family="normal").fit()
    pvalues = diagnostics.q_statistics(flat, "x").loc[("y", "pvalue")]
    assert pvalues["variance"] < 1e-6 and pvalues["skewness"] < 1e-3


def test_cross_validation_against_least_squares(wave):
    model = BoxCoxElliptical.from_formula("y ~ x", wave, family="normal", lmbda=0)
    found, logs, z = bcell.cross_validate(model, "ward", q=0.9), np.empty(600), np.empty(600)
    for ward in range(7):
        out, y = (wave["ward"] == ward).to_numpy(), np.log(wave["y"])
        errors = y - np.polyval(np.polyfit(wave["x"][~out], y[~out], 1), wave["x"])
        sd = errors[~out].std(ddof=0)
        logs[out], z[out] = (stats.norm(0, sd).logpdf(errors) - y)[out], errors[out] / sd
    assert_allclose(found.logpdf, logs, atol=1e-6)
    assert_allclose(found.log_score, logs.sum(), rtol=1e-8)
    assert_allclose(found.coverage["observed"], np.mean(z < special.ndtri(0.9)))


def test_cross_validation_by_rows_and_by_groups(wave):
    model = BoxCoxElliptical.from_formula(
        "grouped ~ s(z) + re(site)", wave, family="normal", lmbda=0
    )
    rows, sites = bcell.cross_validate(model), bcell.cross_validate(model, groups="site")
    assert_allclose(rows.zscores.std(), 1, atol=0.1)
    # A new site has no intercept of its own, and its cases lie further out.
    assert sites.zscores.std().iloc[0] > 1.4 and sites.log_score < rows.log_score - 100
    assert_allclose(bcell.cross_validate(model, n_jobs=2).log_score, rows.log_score, rtol=1e-9)
    with pytest.raises(ValueError, match="only 2 groups"):
        bcell.cross_validate(model, groups="g")


def test_the_plot_of_the_terms(lognormal, wave):
    data = wave.assign(y=wave["y"] * wave["grouped"])
    res = lognormal("y ~ s(x) + re(site)", data, dispersion="~ s(x, z)")
    curve, surface, sites = plots.terms(res, fig=Figure()).axes
    x, y = curve.lines[-1].get_data()
    assert np.abs(y - 0.5 * np.sin(2 * np.pi * x)).mean() < 0.05
    assert surface.get_ylabel() == "z" and len(sites.lines[-1].get_xdata()) == 25
    assert len(plots.centiles(res, "x", fig=Figure()).axes) == 1
    with pytest.raises(ValueError, match="must name some of"):
        plots.terms(res, "s(age)", fig=Figure())
