"""The cases that plots draw: moved ones keep their centiles, and counted ones are repeated."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from bcell import BoxCoxElliptical, plots
from bcell._prediction import empirical

OPTIONS = {"family": "normal", "lmbda": [0.5, -0.4]}
GRID = np.linspace(0, 1, 11)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, v, shift = rng.random((3, 120))
    y = np.exp(x[:, None] + 0.2 * np.exp(v - x)[:, None] * rng.normal(size=(120, 2)))
    g = rng.choice(["p", "q"], 120, p=[0.6, 0.4])
    return pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "x": x, "v": v, "shift": shift / 9, "g": g})


def points(ax):
    return np.asarray(
        next(c for c in ax.collections if isinstance(c, PathCollection)).get_offsets()
    )


def drawn(fit, *args, **kwargs):
    """Return the cases' x and responses on a chart of centiles."""
    axes = plots.centiles(fit, *args, q=0.5, alpha=None, fig=Figure(), **kwargs).axes
    return points(axes[0])[:, 0], np.column_stack([points(ax)[:, 1] for ax in axes])


@pytest.mark.parametrize(
    ("location", "dispersion"),
    [("x + v", "v"), ("x", "v"), ("v", "x + v"), ("bs(x, df=4) * v + g", "x + v + g")],
)
def test_cases_keep_their_centiles_at_held_covariates(data, location, dispersion):
    fit = BoxCoxElliptical.from_formula(
        f"a + b ~ {location}", data, dispersion=f"~ {dispersion}", offset="shift", **OPTIONS
    ).fit()
    x, y = drawn(fit, "x")
    row = {"x": x, "v": data["v"].median(), "shift": data["shift"].median(), "g": "p"}
    shown = data["g"] == "p" if "g" in location else slice(None)
    assert_allclose(fit.zscores(y, row), fit.resid[shown], atol=1e-8)


@pytest.mark.parametrize("formula", [False, True])
def test_cases_move_to_arrays_that_are_given_along_the_curve(data, formula):
    arrays = {"exog_dispersion": data["v"].to_numpy(), "offset": data["shift"].to_numpy()}
    if formula:
        model = BoxCoxElliptical.from_formula("a + b ~ x", data, **arrays, **OPTIONS)
    else:
        model = BoxCoxElliptical(data[["a", "b"]], data[["x"]].assign(c=1), **arrays, **OPTIONS)
    fit = model.fit()
    x, y = drawn(fit, "x", {"x": GRID}, exog_dispersion=1 - GRID, offset=GRID / 2)
    found = fit.zscores(y, {"x": x}, exog_dispersion=1 - x, offset=x / 2)
    assert_allclose(found, fit.resid, atol=1e-8)


def test_a_function_of_x_moves_no_case_but_another_covariate_does(data):
    exog = data[["x"]].assign(c=1, square=data["x"] ** 2)
    fit = BoxCoxElliptical(data[["a", "b"]], exog, **OPTIONS).fit()
    assert np.array_equal(drawn(fit, "x", {"x": GRID, "square": GRID**2})[1], data[["a", "b"]])
    fit = BoxCoxElliptical(data[["a", "b"]], exog, exog_dispersion=data[["v"]], **OPTIONS).fit()
    x, y = drawn(fit, "x", {"x": GRID, "square": GRID**2, "v": GRID / 2})
    assert_allclose(fit.zscores(y, {"x": x, "square": x**2, "v": x / 2}), fit.resid, atol=1e-8)


def test_a_far_outlier_keeps_its_centile(data):
    table = data.assign(a=np.append(1e6, data["a"][1:]), w=np.append(1e-9, np.ones(119)))
    fit = BoxCoxElliptical.from_formula(
        "a ~ x", table, dispersion="~ v", weights="w", family="normal", lmbda=0
    ).fit()
    assert fit.resid.iloc[0, 0] > 20
    # The logs of a log-normal fit are stretched about their median by the ratio of the scales.
    stretch = np.exp(fit.params["dispersion[a]:v"] * (0.9 - table["v"]))
    median = fit.predict()["a"]
    spread = (table["a"] / median) ** stretch
    assert_allclose(drawn(fit, "x", {"v": 0.9})[1][:, 0], median * spread, rtol=1e-8)
    row = {"x": 0.5, "v": 0.9}
    edges = plots.marginals(fit, row, fig=Figure()).axes[0].patches[0].get_data().edges
    assert_allclose(edges[-1], fit.predict(row).iloc[0, 0] * spread[0], rtol=1e-8)


@pytest.mark.parametrize("weights", [None, "v"])
def test_counts_draw_what_repeated_rows_draw(data, weights):
    counts = 1 + 3 * (data["g"] == "q") + 2 * (data["v"] > 0.7) + 2 * (data["x"] > 0.7)
    options = {"dispersion": "~ v", "weights": weights, **OPTIONS}
    fits = [
        BoxCoxElliptical.from_formula("a + b ~ x + g", table, freq_weights=own, **options).fit()
        for table, own in [(data, counts), (data.loc[data.index.repeat(counts)], None)]
    ]
    for plot, keywords in [
        (plots.centiles, {"x": "x", "alpha": None}),
        (plots.worm, {"by": "x", "bins": 2}),
        (plots.contours, {}),
        (plots.marginals, {}),
    ]:
        figures = [plot(fit, fig=Figure(), **keywords) for fit in fits]
        for counted, repeated in zip(*(figure.axes for figure in figures), strict=True):
            assert counted.get_title() == repeated.get_title()
            assert_allclose(counted.axis(), repeated.axis(), rtol=1e-4)
            if plot is plots.marginals:
                bars = [ax.patches[0].get_data().values for ax in (counted, repeated)]
                assert_allclose(*bars, rtol=1e-4)
            else:
                marks = [np.sort(points(ax), axis=0) for ax in (counted, repeated)]
                assert_allclose(*marks, rtol=1e-4, atol=1e-5)


def test_quantiles_with_counts_are_those_of_repeated_values():
    rng, q = np.random.default_rng(0), np.linspace(0, 1, 23)
    values, counts = rng.normal(size=9), rng.integers(1, 5, 9)
    expected = np.quantile(np.repeat(values, counts), q)
    assert_allclose(empirical.quantiles(values, q, counts.astype(float)), expected)


def test_huge_counts_are_drawn_in_proportion(data):
    counts = np.full(120, 10**9)
    fit = BoxCoxElliptical(data["a"], family="normal", lmbda=0, freq_weights=counts).fit()
    x = np.sort(points(plots.qq(fit, fig=Figure()).axes[0])[:, 0])
    assert len(x) < 101_000
    assert_allclose(stats.norm.cdf(x), (np.arange(len(x)) + 0.5) / len(x), atol=1e-9)
