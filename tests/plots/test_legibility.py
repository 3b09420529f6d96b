"""Awkward fits stay legible: nothing collides, is cut off, or is drawn far from the data."""

import pickle
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from bcell import BoxCoxElliptical, BoxCoxEllipticalDistribution, families, plots
from bcell.plots._numerics.pair_density import pair_density, quantile_grid

LONG = "usual_daily_intake_of_protein_from_animal_sources_in_grams"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, noise = rng.random(80), rng.normal(size=(3, 80))
    table = pd.DataFrame({"x": x, "z": x + 0.1 * noise[0], "g": np.where(x < 0.5, "p", "q")})
    return table.assign(a=np.exp(9 + x + noise[1]), b=np.exp(0.3 * x + 0.1 * noise[2]))


def lognormal(formula, data, **options):
    return BoxCoxElliptical.from_formula(formula, data, family="normal", lmbda=0, **options).fit()


@pytest.fixture(scope="module")
def res(data):
    return lognormal("a + b ~ x", data)


def apart(boxes):
    return not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def contour_points(ax):
    lines = [own for own in ax.collections if isinstance(own, ContourSet)][-1]
    return np.vstack([path.vertices for path in lines.get_paths()])


@pytest.mark.parametrize("log", [False, True])
def test_ticks_have_room_in_a_small_panel(res, log):
    fig = plots.marginals(res, responses="a", log=log, fig=Figure(figsize=(2, 2)))
    fig.draw_without_rendering()
    labels = fig.axes[0].get_xticklabels()
    assert len(labels) > 1 and apart(label.get_window_extent() for label in labels)


def test_centile_labels_stay_apart_and_in_order_after_pickling(res):
    fig = pickle.loads(pickle.dumps(plots.centiles(res, responses="a", log=False, fig=Figure())))
    fig.set_size_inches(6, 2)
    fig.draw_without_rendering()
    texts = fig.axes[0].texts
    heights = [text.get_transform().transform(text.get_position())[1] for text in texts]
    assert [text.get_text() for text in texts] == ["3%", "10%", "25%", "50%", "75%", "90%", "97%"]
    assert np.diff(heights).min() > texts[0].get_size() * fig.dpi / 72


def test_contours_are_whole_and_the_key_is_above_everything(res):
    ax = plots.contours(res, log=True, fig=Figure()).axes[0]
    ax.figure.draw_without_rendering()
    x, y = ax.transData.transform(
        np.vstack([contour_points(ax), ax.collections[0].get_offsets()])
    ).T
    assert ax.bbox.x0 < x.min() < x.max() < ax.bbox.x1
    assert ax.bbox.y0 < y.min() < y.max() < ax.get_legend().get_window_extent().y0


def test_bands_are_whole_also_on_a_shared_axis(data):
    fit, axes = lognormal("b ~ x + g", data[:40]), Figure().subplots(1, 2, sharey=True)
    for ax, group in zip(axes, "pq", strict=True):
        plots.centiles(fit, "x", {"g": group}, points=False, ax=ax)
    bands = np.vstack([own.get_paths()[0].vertices for ax in axes for own in ax.collections])
    low, high = axes[0].get_ylim()
    assert low < bands[:, 1].min() and bands[:, 1].max() < high


def test_a_skewed_response_with_zeros_has_a_log_axis_that_reaches_0(data):
    fit = lognormal("a ~ x", data.assign(a=data["a"] * (data.index % 4 > 0)), zeros=True)
    ax = plots.centiles(fit, alpha=None, fig=Figure()).axes[0]
    assert ax.get_yscale() == "symlog" and ax.get_ylim()[0] < 0 == ax.get_yticks()[0]


def test_curves_follow_the_steep_start_where_the_cases_crowd(data):
    table = data.assign(age=20 * data["x"] ** 3 + 0.01)
    fit = lognormal("b ~ np.log(age)", table)
    x, y = plots.centiles(fit, q=0.5, alpha=None, fig=Figure()).axes[0].lines[0].get_data()
    assert_allclose(np.interp(table["age"], x, y), fit.predict()["b"], rtol=1e-3)


def test_adjusted_cases_are_explained(res):
    fig = plots.marginals(res, {"x": 0.25}, fig=Figure(layout="constrained"))
    assert fig.get_supxlabel().endswith("its own centile at x = 0.25.")
    ax = Figure().add_subplot()
    assert not plots.contours(res, ax=ax).get_supxlabel()
    assert "at the average covariates" in ax.get_legend().get_title().get_text()
    assert not plots.centiles(res, alpha=None, fig=Figure(layout="constrained")).get_supxlabel()


def test_long_names_are_wrapped_to_their_panel(data):
    fit = lognormal(f"{LONG} ~ 1", data.rename(columns={"a": LONG}))
    ax = plots.marginals(fit, fig=Figure(figsize=(3, 3))).axes[0]
    assert ax.get_xlabel().replace("\n", "") == LONG
    assert ax.xaxis.label.get_window_extent().width < ax.figure.bbox.width


def test_many_worms_fit_on_a_page():
    y = np.exp(np.random.default_rng(0).normal(size=(60, 6)))
    fig = plots.worm(BoxCoxElliptical(y, family="normal", lmbda=0).fit(), by=np.arange(60) % 2)
    plt.close(fig)
    assert len(fig.axes) == 14 and fig.get_figheight() < 10


def test_a_surface_is_drawn_only_near_its_cases(data):
    fit = lognormal("b ~ s(x, z)", data)
    cases = data[["x", "z"]].to_numpy()
    ax = plots.terms(fit, fig=Figure()).axes[0]
    assert_allclose(ax.collections[0].get_offsets(), cases)
    assert cdist(contour_points(ax), cases).min(axis=1).max() < 0.15
    fit.remove_data()
    everywhere = contour_points(plots.terms(fit, fig=Figure()).axes[0])
    assert cdist(everywhere, cases).min(axis=1).max() > 0.3


@pytest.mark.parametrize("family", [families.StudentT(3), families.PowerExponential(0.7)])
def test_the_interpolated_density_of_a_pair_is_that_of_the_law(family):
    sigma = 0.3 * np.array([[1, 0.8, 0.9], [0.8, 1, 0.6], [0.9, 0.6, 1]])
    law = BoxCoxEllipticalDistribution([2, 5, 3], [0.5, -0.3, 1.5], sigma, family=family)
    x, y = quantile_grid(law, 1), quantile_grid(law, 0)
    found = pair_density(law, (1, 0), x, y)[25:120:13, 25:120:13]
    points = np.stack(np.meshgrid(x[25:120:13], y[25:120:13]), axis=-1).reshape(-1, 2)
    # No accuracy is sought far outside every contour, at a ten-millionth of the peak.
    assert_allclose(found.ravel(), law.marginal([1, 0]).pdf(points), rtol=0.04, atol=1e-8)
