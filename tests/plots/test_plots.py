"""What the plots draw, read back from their artists."""

import io
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from bcell import (
    BoundaryWarning,
    BoxCoxElliptical,
    BoxCoxEllipticalDistribution,
    datasets,
    families,
    plots,
)

SIGMA = np.array([[0.3, 0.2], [0.2, 0.5]])


@pytest.fixture(scope="module")
def data():
    return datasets.load_metals().dropna()[:250]


@pytest.fixture(scope="module")
def res(data):
    formula = "lead + selenium ~ age + sex"
    return BoxCoxElliptical.from_formula(formula, data, family="normal", lmbda=0).fit()


@pytest.fixture(scope="module")
def law():
    return BoxCoxEllipticalDistribution([2, 5], [0, 0], SIGMA, family=families.Normal())


def artist(ax, kind):
    return next(c for c in ax.collections if isinstance(c, kind))


def points(ax):
    return np.asarray(artist(ax, PathCollection).get_offsets())


def test_contours_enclose_their_probabilities(law):
    ax = plots.contours(law, q=[0.5, 0.95], log=True, fig=Figure()).axes[0]
    for path, q in zip(artist(ax, ContourSet).get_paths(), [0.95, 0.5], strict=True):
        w = np.log(path.vertices / [2, 5])
        assert_allclose(stats.chi2.cdf((w @ np.linalg.inv(SIGMA) * w).sum(axis=1), 2), q, atol=0.01)


def test_contours_at_given_heights_and_in_the_order_asked(law):
    ax = plots.contours(law, levels=[0.01], responses=[1, 0], fig=Figure()).axes[0]
    y = artist(ax, ContourSet).get_paths()[0].vertices[:, ::-1]
    density = stats.multivariate_normal(np.log([2, 5]), SIGMA).pdf(np.log(y)) / y.prod(axis=1)
    assert_allclose(density, 0.01, rtol=0.02)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y2", "y1")


@pytest.mark.parametrize("log", [False, True])
def test_marginal_curves_and_bars_are_densities_on_their_axis(data, log):
    fit = BoxCoxElliptical(data["lead"], family="normal", lmbda=0).fit()
    ax = plots.marginals(fit, log=log, fig=Figure()).axes[0]
    x, height = ax.lines[0].get_data()
    law = stats.lognorm(np.log(data["lead"]).std(ddof=0), scale=stats.gmean(data["lead"]))
    assert_allclose(height, law.pdf(x) * (x if log else 1), rtol=1e-5)
    bars, edges, _ = ax.patches[0].get_data()
    assert_allclose(bars @ np.diff(np.log(edges) if log else edges), 1)


@pytest.mark.parametrize("dispersion", [None, "~ age"])
def test_cases_move_to_the_same_centiles_of_the_law_drawn(data, dispersion):
    fit = BoxCoxElliptical.from_formula(
        "lead + selenium ~ age", data, family="normal", dispersion=dispersion
    ).fit()
    ax = plots.contours(fit, {"age": 70}, fig=Figure()).axes[0]
    assert ax.get_xlabel() == "lead (adjusted)"
    assert_allclose(fit.zscores(points(ax), {"age": 70}), fit.resid, atol=1e-8)


def test_a_pair_matrix_has_the_lower_triangle(data):
    fit = BoxCoxElliptical(data[["lead", "selenium", "manganese"]], family="normal").fit()
    axes = plots.contours(fit, fig=Figure()).axes
    assert [ax.get_xlabel() for ax in axes] == ["", "", "", "lead", "selenium", "manganese"]
    assert_allclose(points(axes[4]), data[["selenium", "manganese"]])


def test_centiles_show_the_predictions_and_the_matching_cases(res, data):
    ax = plots.centiles(res, "age", {"sex": "Male"}, responses="lead", q=0.9, fig=Figure()).axes[0]
    x, y = ax.lines[0].get_data()
    expected = res.get_prediction({"age": x, "sex": "Male"}, "quantile", 0.9).summary_frame()[
        "lead"
    ]
    assert (x[0], x[-1]) == (data["age"].min(), data["age"].max())
    assert_allclose(y, expected["predicted"])
    band = ax.collections[1].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == x[50], 1]), expected.iloc[50, 2:])
    assert_allclose(points(ax), data.query("sex == 'Male'")[["age", "lead"]])


def test_centiles_adjust_the_cases_for_other_numeric_covariates(data):
    fit = BoxCoxElliptical.from_formula("lead ~ age + selenium", data, family="normal").fit()
    ax = plots.centiles(fit, "age", fig=Figure()).axes[0]
    shift = fit.params["lead:selenium"] * (data["selenium"].median() - data["selenium"])
    assert_allclose(points(ax)[:, 1], data["lead"] * np.exp(shift), rtol=1e-4)
    assert ax.get_ylabel() == "lead (adjusted)"


def test_centiles_hold_a_named_offset_at_its_median(data):
    table = data.assign(shift=np.log(data["selenium"]))
    fit = BoxCoxElliptical.from_formula("lead ~ age", table, family="normal", offset="shift").fit()
    ax = plots.centiles(fit, q=0.5, fig=Figure()).axes[0]
    middle = table["shift"].median()
    assert ax.get_title() == f"shift = {middle:.4g}"
    assert_allclose(points(ax)[:, 1], data["lead"] * np.exp(middle - table["shift"]), rtol=1e-4)
    unshifted = plots.centiles(fit, q=0.5, offset=0, fig=Figure()).axes[0]
    assert_allclose(unshifted.lines[0].get_ydata(), ax.lines[0].get_ydata() / np.exp(middle))


def test_the_contours_key_names_each_line(law):
    ax = plots.contours(law, q=[0.95, 0.5], fig=Figure()).axes[0]
    key, lines = ax.get_legend(), artist(ax, ContourSet)
    assert [text.get_text() for text in key.get_texts()] == ["50%", "95%"]
    assert_allclose([line.get_color() for line in key.get_lines()], lines.get_edgecolor()[::-1])


def test_a_log_axis_is_for_data_that_a_linear_one_would_squeeze():
    z = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    fit = BoxCoxElliptical(np.exp(np.c_[0.2 * z, 1.5 * np.roll(z, 70)]), family="normal", lmbda=0)
    assert [ax.get_xscale() for ax in plots.marginals(fit.fit(), fig=Figure()).axes] == [
        "linear",
        "log",
    ]


def test_the_profile_reaches_both_ends_of_its_interval():
    y = 10 * stats.gamma.ppf((np.arange(60) + 0.5) / 60, 0.5) ** -0.7
    with pytest.warns(BoundaryWarning):
        fit = BoxCoxElliptical(y, family="normal").fit()
    heights = plots.profile(fit, fig=Figure()).axes[0].lines[0].get_ydata()
    assert max(heights[0], heights[-1]) < 1e-3 - stats.chi2.isf(0.05, 1) / 2


def test_centiles_without_a_formula_or_without_data(data):
    exog = data[["age"]].assign(const=1, square=data["age"] ** 2)
    fit = BoxCoxElliptical(data["lead"], exog, family="normal").fit()
    with pytest.raises(ValueError, match="no formula, so exog must give 'square'"):
        plots.centiles(fit, "age", fig=Figure())
    fit.remove_data()
    rows = {"age": [60, 20, 40], "square": [3600, 400, 1600]}
    x, y = plots.centiles(fit, "age", rows, q=0.5, fig=Figure()).axes[0].lines[0].get_data()
    assert x.tolist() == [20, 40, 60]
    assert_allclose(y, fit.predict(rows)["lead"].iloc[[1, 2, 0]])


def test_qq_and_worm_show_the_order_statistics_in_their_envelope(res):
    expected, z = stats.norm.ppf((np.arange(250) + 0.5) / 250), np.sort(res.resid["lead"])
    for plot, trend in [(plots.qq, 0), (plots.worm, 1)]:
        ax = plot(res, responses="lead", fig=Figure()).axes[0]
        x, y = points(ax)[np.argsort(points(ax)[:, 0])].T
        assert_allclose(x, expected)
        assert_allclose(y, z - trend * expected, atol=1e-12)
        band = ax.collections[0].get_paths()[0].vertices
        ends = np.unique(band[band[:, 0] == band[:, 0].max(), 1]) + trend * expected[-1]
        assert_allclose(stats.norm.cdf(ends) ** 250, [0.025, 0.975], rtol=1e-6)


def test_worms_by_a_covariate_share_out_the_cases(res, data):
    axes = plots.worm(res, responses="lead", by="age", bins=3, fig=Figure()).axes
    sizes = [len(points(ax)) for ax in axes]
    assert sizes == pd.qcut(data["age"], 3).value_counts(sort=False).tolist()
    assert axes[0].get_title().startswith("lead, age ")


def test_the_profile_is_box_and_cox_s_when_truncation_is_negligible(data):
    y, values = data["manganese"], [-0.3, 0.0, 0.3]
    fit = BoxCoxElliptical(y, family="normal").fit()
    ax = plots.profile(fit, values=values, fig=Figure()).axes[0]
    top = stats.boxcox_llf(stats.boxcox_normmax(y, method="mle"), y)
    assert_allclose(
        ax.lines[0].get_ydata(), [stats.boxcox_llf(v, y) - top for v in values], atol=1e-4
    )


def test_plots_render_in_the_caller_s_axes_or_subfigure(res):
    fig = Figure()
    left, right = fig.subfigures(1, 2)
    assert plots.surface(res, fig=left) is fig
    assert plots.marginals(res, ax=right.subplots(2)) is fig
    fig.savefig(io.BytesIO(), format="png", dpi=30)
    assert len(fig.axes) == 3


def test_bad_arguments_are_named(res, law, data):
    ax = Figure().add_subplot()
    for call, message in [
        (lambda: plots.qq(res, ax=ax), "3 panels"),
        (lambda: plots.surface(law, ax=ax), "3-D"),
        (lambda: plots.contours(res, ax=ax, fig=ax.figure), "not both"),
        (lambda: plots.contours(res, responses="lead"), "two responses"),
        (lambda: plots.contours(law, {"age": 1}), "no covariates"),
        (lambda: plots.contours(res.model), "Cannot draw"),
        (lambda: plots.centiles(res), "x must name"),
        (lambda: plots.centiles(res, "sex"), "numbers"),
        (lambda: plots.centiles(res, "age", {"gender": "Male"}), "no covariate 'gender'"),
        (lambda: plots.centiles(res, "age", data), "'sex' varies in exog"),
        (lambda: plots.profile(res), "fixed"),
        *(
            (partial(plot, res.model), r"fit\(\)")
            for plot in (plots.centiles, plots.qq, plots.profile)
        ),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize(("right", "x"), [("re(site)", None), ("age + re(site)", "site")])
def test_centiles_against_the_groups_of_random_intercepts_are_explained(data, right, x):
    site = np.arange(len(data)) % 8
    table = data.assign(site=site, lead=data["lead"] * (1 + site))
    fit = BoxCoxElliptical.from_formula(f"lead ~ {right}", table, family="normal", lmbda=0).fit()
    with pytest.raises(ValueError, match="'site' only labels the groups"):
        plots.centiles(fit, x, fig=Figure())


def test_matplotlib_is_needed_only_to_draw():
    code = """
import sys
import bcell
from bcell import plots
assert "matplotlib" not in sys.modules
sys.modules["matplotlib"] = None
plots.marginals(bcell.BoxCoxEllipticalDistribution([1], [0], [[1]], family=bcell.families.Normal()))
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "bcell[plot]"' in run.stderr.splitlines()[-1]
