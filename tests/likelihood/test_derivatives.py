"""The likelihood against SciPy, and its derivatives against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell import BoxCoxElliptical, families
from bcell._estimation.local.starts import usual_start
from bcell._likelihood.terms import normalizer, normalizer_interpolation

N = 70
RNG = np.random.default_rng(0)
X, Z = np.c_[np.ones(N), RNG.normal(3, 2, N)], RNG.normal(1, 1, (N, 2))
MODELS = {
    "one response": (1, {}),
    "regression": (2, {"exog": X, "freq_weights": RNG.integers(1, 4, N)}),
    "dispersion": (2, {"exog": X, "exog_dispersion": Z, "offset": 0.1 * Z[:, 0]}),
    "fixed lambdas": (3, {"lmbda": [0, 0.7, None], "exog_dispersion": Z[:, :1].round()}),
    "own designs": (2, {"exog": {"y1": X, "y2": X[:, 1:]}, "diagonal": True}),
    "four responses": (4, {}),
    "lambda": (1, {"exog": X, "exog_lmbda": Z, "freq_weights": RNG.integers(1, 4, N)}),
    "correlation": (2, {"exog_correlation": Z[:, :1].round(), "exog_lmbda": {"y2": Z.round()}}),
    "three correlations": (3, {"lmbda": [None, 0, None], "exog_correlation": Z[:, :1].round()}),
    "correlation and one wall": (2, {"lmbda": [None, 0], "exog_correlation": Z[:, :1].round()}),
}
EVERYTHING = dict.fromkeys(["exog_dispersion", "exog_lmbda", "exog_shape"], Z[:, 1:].round())


def build(draw, name, family):
    p, options = MODELS[name]
    return BoxCoxElliptical(draw(2, N, [0.9, -0.6, 0.5, 0.3][:p]), family=family, **options)


def assert_derivatives(f, gradient, hessian, x, units):
    for direction in np.random.default_rng(1).standard_normal((2, len(x))) * units:
        up, down = x + 1e-5 * direction, x - 1e-5 * direction
        assert_allclose(gradient(x) @ direction, (f(up) - f(down)) / 2e-5, rtol=2e-5, atol=1e-5)
        change = (gradient(up) - gradient(down)) / 2e-5 * units
        assert_allclose(hessian(x) @ direction * units, change, atol=2e-4 * np.abs(change).max())


def assert_working_derivatives(objective, x):
    assert_derivatives(
        objective.value,
        lambda x: objective.expand(x).gradient,
        lambda x: objective.expand(x).hessian,
        x,
        objective.units(x),
    )


def assert_public_derivatives(model):
    params = model.start_params * 1.03 + 0.001
    units = 0.3 * np.abs(params) + 0.01
    assert_derivatives(model.loglike, model.score, model.hessian, params, units)
    step = 1e-6 * units
    change = (model.loglikeobs(params + step) - model.loglikeobs(params - step)) / 2
    assert_allclose(model.score_obs(params) @ step, change, rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["normal", "t", "slash", "powerexp"])
def test_every_kind_of_model(draw, name, kind):
    model = build(draw, name, kind)
    assert_public_derivatives(model)
    objective = model._problem.objective
    x = usual_start(objective) + 0.02
    assert_working_derivatives(objective, x)
    first, second = (objective.expand(x, order=k) for k in (1, 2))
    assert_allclose(first.gradient, second.gradient, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("family", ["t", "slash", "powerexp", families.ContaminatedNormal()])
def test_covariates_in_every_parameter(draw, family, p):
    options = EVERYTHING | ({"exog_correlation": Z[:, 1:].round()} if p > 1 else {})
    y = draw(2, N, [0.9, -0.6, 0.5][:p])
    model = BoxCoxElliptical(y, X, family=family, weights=np.arange(1, N + 1), **options)
    params = model.start_params
    params[params == 0] = np.resize([0.1, -0.2, 0.15], (params == 0).sum())
    assert_derivatives(model.loglike, model.score, model.hessian, params, 0.3 * np.abs(params))
    objective = model._problem.objective
    assert_working_derivatives(objective, usual_start(objective) + 0.1)


@pytest.mark.parametrize("name", ["one response", "regression"])
def test_a_rounded_cusp(draw, name):
    objective = build(draw, name, "powerexp")._problem.objective.but(cusp_rounding=0.1)
    assert_working_derivatives(objective, usual_start(objective) + 0.02)


def test_every_family(draw, family):
    assert_public_derivatives(build(draw, "regression", family))


def test_two_shapes(draw):
    assert_public_derivatives(build(draw, "regression", families.ContaminatedNormal()))


@pytest.mark.parametrize("lmbda", [-0.8, -1e-7, 0.0, 1e-4, 1.3])
def test_one_response_against_scipy_through_lambda_zero(draw, lmbda):
    y = draw(3, N, 0.5)[:, 0]
    model = BoxCoxElliptical(y, X, exog_dispersion=Z[:, :1])
    params = np.array([2, 0.05, lmbda, 0.3, 4.5, 0.2])
    mu, sigma = np.exp(X @ params[:2]), np.sqrt(0.3) * np.exp(0.2 * Z[:, 0])
    expected = stats.t.logpdf(special.boxcox(y / mu, lmbda), 4.5, scale=sigma)
    expected += lmbda * np.log(y / mu) - np.log(y)
    expected -= stats.t.logcdf(1 / (abs(lmbda) * sigma), 4.5) if lmbda else 0
    assert_allclose(model.loglikeobs(params), expected, rtol=1e-10)
    assert_derivatives(model.loglike, model.score, model.hessian, params, np.full(6, 0.1))


def test_interpolating_between_rows_loses_nothing(draw, monkeypatch):
    y, z = draw(4, 150, [0.9, -0.6, 0.5]), np.linspace(-2, 2, 150)[:, None]
    params = np.append(BoxCoxElliptical(y).start_params, [0.3, -0.2, 0.1])
    integrated = []
    orthant_probability = normalizer.orthant_probability

    def counted(limits, *arguments):
        integrated.append(len(limits))
        return orthant_probability(limits, *arguments)

    def evaluate():
        """A model chooses its route once, so each route needs a new model."""
        model = BoxCoxElliptical(y, exog_dispersion=z)
        integrated.clear()
        return model.loglikeobs(params), model.hessian(params), max(integrated)

    monkeypatch.setattr(normalizer, "orthant_probability", counted)
    values, hessian, rows = evaluate()
    monkeypatch.setattr(normalizer_interpolation, "_MANY", 1000)
    exact_values, exact_hessian, exact_rows = evaluate()
    assert rows < exact_rows == len(y)
    assert_allclose(values, exact_values, rtol=0, atol=1e-10)
    assert_allclose(hessian, exact_hessian, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("wrong", [{2: -1.0}, {3: 0.0}, {0: np.nan}])
def test_outside_the_model(draw, wrong):
    model = BoxCoxElliptical(draw(3, N, 0.5))
    params = model.start_params
    params[list(wrong)] = list(wrong.values())
    assert model.loglike(params) == -np.inf
    with pytest.raises(ValueError, match="outside the model"):
        model.score(params)


def spoilt(y):
    """Return the first response censored at both ends, gaps in the second, zeros in the last."""
    y, rows = y.copy(), np.arange(N)
    options = {"censor_below": {0: np.where(rows % 2, 7, 9)}, "censor_above": {0: 14}}
    if y.shape[1] > 1:
        y[rows % 5 == 0, -1], y[rows % 7 == 1, 1] = 0, np.nan
        options |= {"missing": "marginalize", "exog_zeros": Z}
    return {"endog": y} | options


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "t") for name in MODELS]
    + [
        (name, kind)
        for name in ("regression", "lambda")
        for kind in ("normal", "slash", "powerexp")
    ],
)
def test_incomplete_cases(draw, name, kind):
    p, options = MODELS[name]
    data = spoilt(draw(2, N, [0.9, -0.6, 0.5, 0.3][:p]))
    model = BoxCoxElliptical(family=kind, **data, **options)
    assert_public_derivatives(model)
    assert_working_derivatives(
        model._problem.objective, usual_start(model._problem.objective) + 0.02
    )


@pytest.mark.parametrize("family", ["t", families.ContaminatedNormal()])
def test_incomplete_cases_with_covariates_in_every_parameter(draw, family):
    options = EVERYTHING | spoilt(draw(2, N, [0.9, -0.6])) | {"exog_correlation": Z[:, 1:].round()}
    objective = BoxCoxElliptical(exog=X, family=family, **options)._problem.objective
    assert_working_derivatives(objective, usual_start(objective) + 0.1)


@pytest.mark.parametrize("family", ["powerexp", families.PowerExponential(0.4)])
def test_incomplete_cases_with_a_rounded_cusp(draw, family):
    model = BoxCoxElliptical(family=family, **spoilt(draw(2, N, [0.9, -0.6])))
    objective = model._problem.objective.but(cusp_rounding=0.1)
    assert_working_derivatives(objective, usual_start(objective) + 0.02)


@pytest.mark.parametrize("n", [40, 200], ids=["K for each row", "K interpolated"])
def test_one_wall_beside_a_varying_correlation(draw, n):
    """K is then the same in every row, although the rows' parameters differ."""
    y = draw(5, n, [0.6, 0.1])
    x = np.linspace(-1, 1, n)

    def scipy_llf(params):
        log_mu, (lmbda, sigma11, sigma12, sigma22, df, slope) = params[:2], params[2:]
        scales = np.sqrt([sigma11, sigma22])
        rho = np.tanh(np.arctanh(sigma12 / scales.prod()) + slope * x)
        ratios = y / np.exp(log_mu)
        z = special.boxcox(ratios, [lmbda, 0]) / scales
        laws = (stats.multivariate_t(shape=[[1, r], [r, 1]], df=df) for r in rho)
        densities = sum(law.logpdf(row) for law, row in zip(laws, z, strict=True))
        jacobian = lmbda * np.log(ratios[:, 0]).sum() - np.log(y * scales).sum()
        return densities + jacobian - n * stats.t.logcdf(1 / abs(lmbda * scales[0]), df)

    model = BoxCoxElliptical(y, lmbda=[None, 0], exog_correlation=x)
    params = np.array([2.2, 2.4, 0.9, 0.3, 0.05, 0.2, 5, 0.4])
    assert_allclose(model.loglike(params), scipy_llf(params), rtol=1e-10)
    assert_derivatives(scipy_llf, model.score, model.hessian, params, 0.3 * params)
    res = model.fit()
    assert res.converged
    assert res.llf > scipy_llf(params)
