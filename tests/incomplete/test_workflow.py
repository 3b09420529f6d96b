"""What follows an incomplete fit: tests, comparisons, the bootstrap, plots and saving."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bcell
from bcell import BoxCoxElliptical, diagnostics, plots
from bcell._data.incomplete.recensoring import censored_again
from bcell._util.bounds import Bounds

PLAIN = {"family": "normal", "lmbda": 0}
STORED = json.loads((Path(__file__).parents[1] / "data" / "format2_incomplete.json").read_text())


def test_only_fits_of_the_same_cells_are_compared(whole):
    y = whole["a"]
    exact, low, other, text, idle = (
        BoxCoxElliptical(own, censor_below=limit, **PLAIN).fit()
        for own, limit in (
            (y.clip(3), None),
            (y, 3),
            (y, 3.0000001),
            (y.astype(object).mask(y <= 3, "<3"), None),
            (y.clip(3), 1),
        )
    )
    for same in [low, text], [exact, idle]:
        assert_allclose(bcell.compare(same)["delta_aic"], 0, atol=1e-6)
    with pytest.raises(ValueError, match="different censored, missing or zero cells"):
        bcell.compare([exact, low])
    with pytest.raises(ValueError, match="limits"):
        bcell.compare([other, low])
    with pytest.raises(ValueError, match="different data"):
        BoxCoxElliptical(y, censor_below=3, family="normal").fit().compare_lr_test(exact)


def test_candidates_use_the_same_cells(spoilt, options):
    fits = bcell.fit_candidates("a + b + c ~ x", spoilt, families="normal", **options)
    joint = BoxCoxElliptical.from_formula(
        "a + b + c ~ x", spoilt, diagonal=True, **PLAIN, **options
    )
    assert fits["Ind-LN"].llf == pytest.approx(joint.fit().llf)
    assert list(bcell.compare(fits).index[[0, -1]]) == ["BCN", "Ind-LN"]
    assert "c: logit P(zero)" in str(fits["Ind-BCN"].summary())
    assert (fits["Ind-BCN"].predict({"x": 3}, "quantile", 0.3) == 0).iloc[0].tolist() == [0, 0, 1]


def test_the_zero_models_slopes_can_be_tested(mixed, spoilt, options):
    model = BoxCoxElliptical.from_formula(
        "a + b + c ~ x", spoilt, family="normal", **options | {"zeros": True}
    )
    statistic, _, df = mixed.compare_lr_test(model.fit())
    wald = mixed.wald_test_terms().table.loc["zero[c]:x", "statistic"]
    assert df == 1 and statistic == pytest.approx(wald, rel=0.2)


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        ([0, 5, 0, 2, 3], [1, 5, np.inf, 4, 6], [[3, 0, 0, 8, 1], [3, 1, np.inf, 8.5, 3]]),
        ([0, 4, 0, 2, 1], [1, 8, np.inf, 4, 2], [[2, 0, 0, 8, 1], [4, 1, np.inf, 8.5, 2]]),
    ],
    ids=["overlapping", "bins"],
)
def test_new_values_are_censored_as_the_old_were(lower, upper, expected):
    old, limits = Bounds(*np.array([lower, upper], float)[..., None]), Bounds(1, 8.5)
    found = censored_again(np.array([[3], [0.5], [2], [8.2], [1.5]]), old, limits)
    assert np.array(found)[..., 0].tolist() == expected


def test_a_parametric_bootstrap_of_unequal_bins_is_centred():
    y = np.exp(np.random.default_rng(0).normal(0, 0.8, 300))
    res = BoxCoxElliptical(pd.Series(pd.cut(y, [0, 0.5, 1, 2, 4, np.inf])), **PLAIN).fit()
    boot = res.bootstrap(40, "parametric", random_state=1)
    assert (abs(boot.params.mean() - res.params) < 0.5 * res.bse).all()


@pytest.mark.parametrize("method", ["parametric", "cases"])
def test_the_bootstrap_sees_what_censoring_costs(whole, method):
    y = np.exp(np.random.default_rng(0).normal(size=300))
    res = BoxCoxElliptical([x if x > 2 else "<2" for x in y], **PLAIN).fit()
    assert res.bse[0] > 2 * np.sqrt(res.params[1] / 300)
    assert_allclose(res.bootstrap(60, method, random_state=0).bse, res.bse, rtol=0.25)


def test_a_parametric_bootstrap_with_everything(mixed):
    boot = mixed.bootstrap(2, "parametric", random_state=0)
    assert boot.n_failed == 0 and (abs(boot.params - mixed.params) < 5 * mixed.bse).all(axis=None)


def test_coverage_and_influence(mixed):
    table = diagnostics.coverage(mixed, [0.1, 0.5, 0.9])
    assert_allclose(table["observed"], table["nominal"], atol=0.04)
    assert diagnostics.cooks_distance(mixed).sum() == pytest.approx(1, rel=0.2)


def marked(ax):
    green = [c for c in ax.collections if to_hex(c.get_facecolor()[0]) == "#009e73"]
    return np.vstack([np.empty((0, 2)), *(own.get_offsets() for own in green)])


def test_plots_mark_the_censored_cases(mixed, spoilt):
    censored = spoilt[~spoilt["a"].between(3, 15)]
    a, b, c = plots.centiles(mixed, "x", alpha=None, fig=Figure()).axes
    assert sorted(map(tuple, marked(a))) == sorted(
        zip(censored.x, censored.a.clip(3, 15), strict=True)
    )
    assert len(b.collections[0].get_offsets()) == spoilt["b"].count()
    assert (c.collections[0].get_offsets()[:, 1] == 0).sum() == (spoilt["c"] == 0).sum()
    counts = [len(ax.collections) for ax in plots.worm(mixed, fig=Figure()).axes]
    assert counts == [4, 2, 3, 3]
    ax = plots.marginals(mixed, fig=Figure()).axes[2]
    heights, edges, _ = ax.patches[0].get_data()
    widths = np.diff(np.log(edges) if ax.get_xscale() == "log" else edges)
    assert ax.get_xlabel() == "c > 0 (adjusted)" and heights @ widths == pytest.approx(1)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(mixed, spoilt, remove_data):
    mixed.save(file := io.BytesIO(), remove_data=remove_data)
    back = bcell.load(io.BytesIO(file.getvalue()))
    assert str(back.summary()) == str(mixed.summary())
    assert_frame_equal(back.impute(spoilt[:20]), mixed.impute()[:20])
    assert bcell.compare([back, mixed])["delta_aic"].tolist() == [0, 0]
    if not remove_data:
        assert back.model.loglike(back.params) == pytest.approx(mixed.llf)


@pytest.mark.parametrize("name", STORED)
def test_stored_fits_open_with_the_same_answers(name):
    res, new = bcell.from_state(STORED[name]["state"]), pd.DataFrame(STORED[name]["new"])
    found = res.get_prediction(new, "quantile", 0.9).summary_frame(), res.logpdf(new)
    for own, then in zip(found, STORED[name]["then"], strict=True):
        assert_allclose(own, then, rtol=1e-6)
    if res.model.endog is not None:
        assert res.logpdf().sum() == pytest.approx(res.llf)
