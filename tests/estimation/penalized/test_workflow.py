"""What is done with a penalised fit, what is refused, and its stored form."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bcell
from bcell import BoxCoxElliptical, diagnostics

STORED = json.loads((Path(__file__).parents[2] / "data" / "format2_smooth.json").read_text())


def test_the_summary_has_a_line_for_each_smooth(chart):
    text = str(chart.summary())
    assert "s(age)[0]" not in text and "Effective Parameters" in text
    for name, edf in chart.edf.items():
        assert re.search(rf"{re.escape(name)} +{edf:.2f} ", text)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(lognormal, wave, remove_data):
    res = lognormal("y + grouped ~ s(x, by=g) + re(site)", dispersion="~ s(z)")
    back = bcell.from_state(json.loads(json.dumps(res.to_state(remove_data), allow_nan=False)))
    new = wave[5:9].assign(site=[0, 1, 2, 99])
    bands = (r.get_prediction(new, "quantile", 0.9).summary_frame() for r in (res, back))
    assert_frame_equal(*bands)
    assert str(back.summary()) == str(res.summary())
    assert_frame_equal(back.random_effects["y:re(site)"], res.random_effects["y:re(site)"])
    if not remove_data:
        assert_allclose(back.model.fit().llf, res.llf, rtol=1e-9)


@pytest.mark.parametrize("name", STORED)
def test_stored_fits_give_the_answers_that_they_gave(name):
    res, then = bcell.from_state(STORED[name]["state"]), STORED[name]
    found = res.get_prediction(then["new"], "quantile", 0.9)
    # The file's intervals are symmetric on the log scale, so they only repeat these two.
    predicted, se = np.reshape(then["band"], (-1, 4)).T[:2]
    assert_allclose(np.ravel(found.predicted), predicted, rtol=1e-4)
    assert_allclose(np.ravel(found.se), se, rtol=1e-4)
    assert_allclose(res.logpdf(then["new"]), then["logpdf"], rtol=1e-7)
    assert (res.edf.to_dict(), res.aic) == (then["edf"], then["aic"])


def test_candidates_and_their_comparison(wave):
    fits = bcell.fit_candidates("y + grouped ~ s(x)", wave, families="normal")
    line = BoxCoxElliptical.from_formula("y + grouped ~ x", wave, family="normal").fit()
    assert bcell.compare({**fits, "line": line}).index[-1] == "line"
    assert list(fits["Ind-BCN"].edf.index) == ["y:s(x)", "grouped:s(x)"]


@pytest.mark.parametrize("method", ["parametric", "cases"])
def test_the_bootstrap_agrees_with_the_band(lognormal, method):
    res, new = lognormal("y ~ s(x)"), {"x": np.linspace(0.1, 0.9, 9)}
    found = res.bootstrap(40, method=method, random_state=0).get_prediction(new).se
    assert 0.7 < np.mean(found / res.get_prediction(new).se) < 1.1


def test_influence_finds_a_planted_outlier(lognormal, wave):
    res = lognormal("y ~ s(x)", wave.assign(y=wave["y"].mask(wave.index == 7, 40)))
    assert diagnostics.cooks_distance(res).idxmax() == 7


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.profile("y:Intercept"),
        lambda res: res.profile_interval("y:Intercept"),
        lambda res: res.compare_lr_test(res),
        lambda res: res.llr_pvalue,
        lambda res: res.bsejac,
        lambda res: res.bootstrap(5),
        diagnostics.cooks_distance,
    ],
)
def test_what_has_no_meaning_says_so(lognormal, call):
    with pytest.raises(ValueError, match="no valid meaning"):
        call(lognormal("y ~ s(x) + re(site)"))


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("pb(x)", r"write s\(x\)"),
        ("s(g)", r"s\(x, by=group\)"),
        ("s(x, bs='cr')", "no option 'bs'"),
        ("s(x, 10)", "options by name"),
        ("s(x, k=2)", "k must be"),
        ("s(x, df=0.5)", "df must be"),
        ("s(x, k=5, df=8)", "more than its 4 columns"),
        ("s(x, monotone=True)", "'increasing' or 'decreasing'"),
        ("s(x, z, cyclic=True)", "for one variable"),
        ("s(x, by=z)", "600 levels"),
        ("s(x):g", "interaction"),
        ("s(x) - 1", "needs its intercept"),
        ("s(0 * x)", "is constant"),
        *((f"re(site{sign}ward)", "for nested ones") for sign in ",/*+|:"),
    ],
)
def test_bad_terms(lognormal, side, message):
    with pytest.raises(ValueError, match=message):
        lognormal(f"y ~ {side}")


def test_the_callers_own_function_wins_and_the_module_does_not(wave):
    def fit(side):
        return BoxCoxElliptical.from_formula(
            f"y ~ {side}", wave, family="normal", lmbda=0, eval_env={"s": np.sqrt, "re": re}
        ).fit()

    assert_allclose(fit("s(x)").llf, fit("np.sqrt(x)").llf)
    assert list(fit("re(site)").edf.index) == ["y:re(site)"]


def test_each_engine_reads_the_terms(lognormal, wave, engine):
    res = lognormal("y ~ s(x, by=g, df=1) + re(ward)")
    assert list(res.edf.index) == ["y:s(x, by=g, df=1)[u]", "y:s(x, by=g, df=1)[v]", "y:re(ward)"]
    assert_allclose(res.fittedvalues, lognormal("y ~ x * g + re(ward)").fittedvalues, rtol=1e-3)
