"""A richer model of the dispersion ends no lower than one nested in it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels import datasets as public

from bcell import BoundaryWarning, BoxCoxElliptical, datasets


def quietly(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        return model.fit(**options)


def typed_llf(params, y, x, z):
    """Return the Box-Cox normal log-likelihood of one response at the public parameters."""
    k = x.shape[1]
    ratio, lmbda = y / np.exp(x @ params[:k]), params[k]
    sigma = np.sqrt(abs(params[k + 1])) * np.exp(z @ params[k + 2 :])
    density = stats.norm.logpdf(special.boxcox(ratio, lmbda), scale=sigma)
    mass = special.log_ndtr(1 / np.abs(lmbda * sigma))
    return np.sum(density + lmbda * np.log(ratio) - np.log(y) - mass)


@pytest.fixture(scope="module")
def boys():
    data = datasets.load_growth().query("sex == 'Male'")
    return data.assign(bmi=data.weight / (data.height / 100) ** 2)


@pytest.mark.parametrize(
    ("response", "family", "dispersions"),
    [
        # The parabola has an ordinary maximum, but below the fit of the line.
        ("bmi", "t", ["~ age", "~ age + I(age**2)"]),
        # The parabola has no ordinary maximum but the ridge of a constant dispersion.
        ("waist", "normal", [None, "~ age", "~ age + I(age**2)", "~ bs(age, df=3)"]),
        # The highest maximum of the last model is easily missed.
        ("bmi", "normal", ["~ age", "~ bs(age, df=3)", "~ bs(age, df=4)"]),
    ],
)
def test_a_chain_never_falls(boys, response, family, dispersions):
    formula = f"{response} ~ bs(age, df=4)"
    fits = [
        quietly(BoxCoxElliptical.from_formula(formula, boys, dispersion=d, family=family))
        for d in dispersions
    ]
    assert all(res.converged for res in fits)
    assert (np.diff([res.llf for res in fits]) > 0).all()
    young = boys.query("age <= 4")[response].dropna()
    centile = fits[-1].predict(pd.DataFrame({"age": [3]}), which="quantile", q=0.97)
    assert young.quantile(0.9) < np.ravel(centile)[0] < young.max()


def test_a_chain_of_arrays_on_the_ridge_never_falls(boys):
    # With a straight line for mu, the dispersion's slopes bend the median on the ridge.
    data = boys.dropna(subset="height")[:500]
    age = (data.age.to_numpy() - 10) / 5
    z = np.c_[age, age**2, age**3, np.maximum(age, 0) ** 3, np.maximum(age + 1, 0) ** 3]
    exog = np.c_[np.ones(len(age)), age]
    models = (
        BoxCoxElliptical(data.height, exog, exog_dispersion=z[:, :d], family="normal")
        for d in range(2, 6)
    )
    assert (np.diff([quietly(model).llf for model in models]) > 0).all()


def test_a_partial_ridge_is_reached_and_reported(boys):
    data = boys.dropna(subset="waist")
    model = BoxCoxElliptical.from_formula(
        "waist ~ bs(age, df=4)", data, dispersion="~ bs(age, df=4)", family="normal"
    )
    with pytest.warns(BoundaryWarning):
        res = model.fit()
    assert res.converged and not res.mle_retvals["unbounded"] and np.isfinite(res.bse).all()
    x = np.asarray(model.exog)
    assert_allclose(typed_llf(res.params.to_numpy(), data.waist, x, x[:, 1:]), res.llf, rtol=1e-9)
    assert abs((res.zscores().to_numpy() > stats.norm.ppf(0.9)).mean() - 0.1) < 0.025


def test_the_ordinary_maximum_is_the_one_that_scipy_climbs_to():
    data = datasets.load_growth().dropna(subset="height")[:300]
    y, z = data.height.to_numpy(), (data[["age"]].to_numpy() - 10) / 5
    x = np.c_[np.ones(len(y)), z]
    model = BoxCoxElliptical(y, x, exog_dispersion=z, family="normal")
    res, highest = quietly(model), quietly(model, highest=True)
    start = [*np.linalg.lstsq(x, np.log(y), rcond=None)[0], 1, 0.01, 0]
    options = {"xatol": 1e-7, "fatol": 1e-8, "maxfev": 5000}
    typed = optimize.minimize(
        lambda v: -typed_llf(v, y, x, z), start, method="Nelder-Mead", options=options
    )
    assert_allclose(res.llf, -typed.fun, rtol=0, atol=1e-5)
    assert_allclose(res.mle_retvals["passed_over"], typed_llf(highest.params, y, x, z) + typed.fun)
    # A start at the remote maximum adds to the search, and does not hide the ordinary one.
    assert_allclose(quietly(model, start_params=highest.params).llf, res.llf, rtol=0, atol=1e-6)


def test_a_second_slope_keeps_the_ordinary_maximum():
    data = datasets.load_growth().dropna(subset="height")[:300]
    one, two = (
        quietly(BoxCoxElliptical.from_formula("height ~ age", data, dispersion=d, family="normal"))
        for d in ("~ age", "~ age + sex")
    )
    assert two.llf > one.llf and two.mle_retvals["passed_over"] > 0
    slope = stats.linregress(data.age, np.log(data.height)).slope
    assert_allclose(two.params["height:age"], slope, rtol=0.1)


@pytest.mark.parametrize("columns", ["poverty single urban", "hs_grad single urban"])
def test_a_curved_way_into_a_corner_is_followed_to_its_end(columns):
    y = public.statecrime.load_pandas().data[columns.split()].to_numpy()
    with pytest.warns(BoundaryWarning):
        res = BoxCoxElliptical(y, family="normal").fit()
    assert res.converged and "dispersion[y1,y3]" in res.at_boundary
    apart = sum(quietly(BoxCoxElliptical(column, family="normal")).llf for column in y.T)
    assert res.llf > apart
