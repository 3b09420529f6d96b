"""The bands of centiles against known curves and the exact interval of a normal quantile."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell import BoxCoxElliptical, plots

GRID = np.linspace(0, 1, 41)


@pytest.mark.parametrize("rise", [0, 0.4], ids=["level", "spurt"])
def test_bands_cover_on_average_along_the_curve(lognormal, rise):
    def log_median(x):
        return 1 + rise * special.expit(20 * (x - 0.6))

    rng, x, levels = np.random.default_rng(0), np.linspace(0, 1, 300), [0.03, 0.5, 0.97]
    true, covered = np.exp(log_median(GRID)[:, None] + 0.2 * special.ndtri(levels)), []
    for _ in range(100):
        data = pd.DataFrame({"x": x, "y": rng.lognormal(log_median(x), 0.2)})
        res = lognormal("y ~ s(x)", data, dispersion="~ s(x)")
        band = res.get_prediction({"x": GRID}, "quantile", levels).conf_int()
        low, high = np.moveaxis(np.reshape(np.asarray(band), (*true.shape, 2)), -1, 0)
        covered.append((low < true) & (true < high))
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("level", [0.01, 0.1, 0.9, 0.97])
def test_a_band_leans_as_the_noncentral_t_interval_does(lognormal, wave, level):
    data = wave[:40].assign(y=np.exp(wave["noise"]))
    line, centre = smf.ols("noise ~ x", data).fit(), {"x": [data["x"].mean()]}
    pivot = stats.nct(line.df_resid, special.ndtri(level) * np.sqrt(40))
    exact = data["noise"].mean() + pivot.ppf([0.025, 0.975]) * np.sqrt(line.scale / 40)
    found = lognormal("y ~ s(x, df=1.01)", data).get_prediction(centre, "quantile", level)
    value, se, *ends = np.ravel(found.summary_frame())
    symmetric = np.log(value) + np.array([-1.96, 1.96]) * se / value
    # The exact one also allows for the skewness of the estimated scale, which the band does not.
    gained = (np.log(ends) - symmetric) / (exact - symmetric)
    assert ((gained > 1 / 3) & (gained < 1)).all()


def test_bands_are_nested_and_pass_smoothly_through_the_median(chart):
    levels = [1e-6, 0.03, 0.5 - 1e-13, 0.5, 0.5 + 1e-7, 0.97]
    found = chart.get_prediction({"age": [2, 11, 19]}, "quantile", levels)
    ends = np.array([found.conf_int(alpha) for alpha in (0.999, 0.05, 1e-12)])
    ends = ends.reshape(3, 3, 2, len(levels), 2)
    assert (np.diff(ends, axis=0) * [-1, 1] > 0).all()
    median = chart.get_prediction({"age": [2, 11, 19]}).conf_int()
    for near in 2, 3, 4:
        assert_allclose(ends[1, :, :, near].reshape(3, 4), median, rtol=1e-6)


def test_an_endless_band_is_drawn_to_the_top():
    x = np.linspace(0, 1, 60)
    data = {"x": x, "y": np.exp(x + 0.05 * stats.t(1.5).rvs(60, random_state=1))}
    res, level = BoxCoxElliptical.from_formula("y ~ s(x)", data, lmbda=0).fit(), 1 - 1e-5
    assert np.isinf(np.ravel(res.get_prediction({"x": [0.5]}, "quantile", level).conf_int())[1])
    panel = plots.centiles(res, "x", q=[level], points=False, fig=Figure()).axes[0]
    (band,) = panel.collections[0].get_paths()
    assert band.vertices[:, 1].max() >= panel.get_ylim()[1]
