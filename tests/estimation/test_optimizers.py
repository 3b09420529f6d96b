"""statsmodels' arguments of `fit`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bcell import BoxCoxElliptical
from bcell._estimation.search.statsmodels_optimizers import METHODS


@pytest.fixture(scope="module")
def model(diet):
    return BoxCoxElliptical.from_formula("protein ~ age", diet[:900])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_maximum(model, method, capsys):
    seen = []
    res = model.fit(method=method, callback=seen.append)
    assert res.converged
    assert_allclose(model.score(res.params) * res.bse, 0, atol=1e-3)
    assert_allclose(res.llf, model.fit().llf, rtol=0, atol=1e-7)
    assert len(seen) > 1
    assert_allclose(seen[-1], res.params)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("method", ["newton", "bfgs", "nm"])
def test_too_few_iterations_are_reported(model, method):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        res = model.fit([3, 0, 1, 1, 3], method=method, maxiter=1)
    assert not res.converged and not res.mle_retvals["converged"]
    assert "did not converge" in str(res.summary())
    assert_allclose(res.llf, model.loglike(res.params), rtol=1e-10)


def test_no_iterations_return_the_start(model):
    start = np.array([4.4, -0.002, 0.3, 0.25, 9])
    assert_allclose(model.fit(start, maxiter=0, warn_convergence=False).params, start, rtol=1e-9)


@pytest.mark.parametrize("start", [[0, 0, 0, 1, np.inf], [30, 1, -5, 1e-6, 0.3], [1, 1, 1, 1, 1]])
def test_a_poor_start_does_no_harm(model, start):
    assert_allclose(model.fit(start_params=start).llf, model.fit().llf, rtol=0, atol=1e-7)


def test_tol_sets_the_gradient_test(model):
    assert model.fit(tol=1e-16).mle_retvals["decrement"] < 1e-16


def test_disp_and_retall(model, capsys):
    res = model.fit(disp=True, retall=True)
    assert "terminated successfully" in capsys.readouterr().out
    assert np.all(np.diff([model.loglike(x) for x in res.mle_retvals["allvecs"]]) > -1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "simplex"}, "method='simplex' is unknown"),
        ({"start_params": [1, 2]}, "5 parameters"),
        ({"start_params": [4, 0, 0, -1, 5]}, "not positive definite"),
        ({"maxiter": -1}, "maxiter"),
        ({"tol": -1}, "tol"),
        ({"cov_type": "cluster"}, "groups"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**options)
