"""An option of a model's or a fit's methods is used as it was given, or the user is told."""

import inspect
import typing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell import BoxCoxElliptical, BoxCoxEllipticalResults

DATA = bcell.datasets.load_metals()[:200].assign(site=np.arange(200) % 10)
MODEL = BoxCoxElliptical.from_formula("lead ~ age", DATA, family="normal")
RES = MODEL.fit()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"use_t": "no"}, "use_t"),
        ({"highest": "False"}, "highest"),
        ({"callback": 3}, "callback"),
        ({"cov_type": "cluster", "cov_kwds": "site"}, "cov_kwds must be a dict"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": "site", "use_correction": "no"}},
            "use_correction",
        ),
    ],
)
def test_options_of_the_wrong_type(options, name):
    with pytest.raises(TypeError, match=name):
        MODEL.fit(**options)


@pytest.mark.parametrize("eval_env", ["globals", -2, 10**6])
def test_a_namespace_that_does_not_exist(eval_env):
    with pytest.raises(ValueError, match="eval_env"):
        BoxCoxElliptical.from_formula("lead ~ age", DATA, eval_env=eval_env)


def test_highest_with_a_smooth():
    model = BoxCoxElliptical.from_formula("lead ~ s(age)", DATA, family="normal", lmbda=0)
    with pytest.warns(ValueWarning, match="highest=True has no effect"):
        model.fit(highest=True)


def test_a_start_beyond_a_limit():
    model = BoxCoxElliptical(DATA["lead"], lmbda=0)
    with pytest.warns(ValueWarning, match=r"df = 0\.001.* starts from 0\.2"):
        model.fit([0, 1, 0.001], maxiter=0, warn_convergence=False, skip_hessian=True)
    for df in 0.2, np.inf:
        res = model.fit([0, 1, df], maxiter=0, warn_convergence=False, skip_hessian=True)
        assert_allclose(res.params["df"], df)


def test_labelled_matrices_go_by_name():
    backwards = RES.cov_params().iloc[::-1, ::-1]
    assert_allclose(RES.t_test("lead:age", cov_p=backwards).sd, RES.bse["lead:age"])
    last = pd.DataFrame([[1.0, 0, 0, 0]], columns=backwards.columns)
    assert_allclose(RES.cov_params(last), RES.bse.iloc[-1] ** 2)
    assert_allclose(RES.cov_params(last.iloc[0]), RES.bse.iloc[-1] ** 2)
    assert_allclose(MODEL.reduceparams(RES.params[::-1]), RES.params)
    with pytest.raises(ValueError, match=r"cov_p has shape \(3, 3\)"):
        RES.t_test("lead:age", cov_p=np.eye(3))


def test_arguments_that_displace_each_other():
    assert not RES.cov_params(scale=0).to_numpy().any()
    with pytest.warns(ValueWarning, match="scale is not applied"):
        RES.cov_params(scale=2, cov_p=np.eye(4))
    with pytest.warns(ValueWarning, match="invcov takes the place of cov_p"):
        RES.wald_test("lead:age", cov_p=np.eye(4), invcov=[[1.0]])
    survey = MODEL.fit(cov_type="survey", cov_kwds={"strata": "sex", "groups": "site"})
    with pytest.warns(ValueWarning, match="sampling units are not used"):
        survey.bootstrap(2, strata="sex", random_state=0)


def test_a_formula_shows_every_keyword_of_the_class():
    of_class = set(inspect.signature(BoxCoxElliptical).parameters)
    of_formula = set(inspect.signature(BoxCoxElliptical.from_formula).parameters)
    assert of_class - of_formula == {"endog", "exog"}


def test_no_method_of_the_results_is_typed_as_anything():
    members = vars(BoxCoxEllipticalResults)
    untyped = [
        name
        for name, member in members.items()
        if inspect.isfunction(function := getattr(member, "fget", member))
        and typing.get_type_hints(function).get("return") is typing.Any
        and not name.startswith("_")
    ]
    assert untyped == []


def test_independent_fits_read_a_dict_of_offsets_as_a_joint_fit_does():
    data = DATA[:60].assign(a=0.1, b=DATA["age"] / 100)
    fits = bcell.fit_candidates("lead + selenium ~ age", data, families="normal", offset=["a", "b"])
    offset = {"selenium": "a", "lead": "b"}
    medians = [fits[name].predict(data[:3], offset=offset) for name in ("Ind-LN", "LN")]
    assert_allclose(*medians, rtol=1e-6)
    with pytest.raises(ValueError, match="always added to log mu"):
        fits["Ind-LN"].predict(data[:3], offset={"dispersion": "a"})
