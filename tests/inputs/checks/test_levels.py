"""Levels with too few cases for a scale, lambda, shape or correlation of their own."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bcell._checks.estimability.small_levels import small_levels
from bcell._data.predictors import PREDICTORS
from bcell._input import sample_from_arrays, sample_from_formula


def with_level(data, cases):
    return data.assign(site=np.where(np.arange(len(data)) < cases, "small", "large"))


def found(text, data, **options):
    return list(small_levels(sample_from_formula(text, data, namespace={}, **options)))


@pytest.mark.parametrize(
    ("key", "most"), [("scale", 3), ("lmbda", 10), ("shape", 20), ("correlation", 6)]
)
def test_the_largest_level_that_is_too_small(data, key, most):
    options = {PREDICTORS[key].formula: "~ x + site"}
    text = f"the level 'small' of 'site' has {most} cases"
    assert found("y + w ~ site", with_level(data, most), **options) == [(text, False, key)]
    assert not found("y + w ~ site", with_level(data, most + 1), **options)
    counted = with_level(data, 2).assign(n=[most - 1, *[1] * 89])
    assert found("y + w ~ site", counted, freq_weights="n", **options)[0].text == text
    assert not found("y + w ~ site", counted, freq_weights=2 * counted["n"], **options)


@pytest.mark.parametrize("key", PREDICTORS)
def test_a_level_that_shares_its_parameter_is_silent(data, key):
    data["code"] = data["code"].mask(data.index == 100, 4)
    if key == "zero":
        data["w"] = data["w"].mask(np.arange(90) % 7 == 3, 0)
    assert not found("y + w ~ C(code)", data, **{PREDICTORS[key].formula: "~ code"})


def test_only_the_responses_of_a_design_count(data):
    data = with_level(data, 40)
    data["w"] = data["w"].mask(data["site"] == "small", 2.0)
    assert not found("y + w ~ site", data, lmbda={"y": "~ site"})
    text = "the level 'small' of 'site' has 40 cases, all with the same 'w'"
    assert found("y + w ~ site", data, lmbda={"w": "~ site"}) == [(text, True, "lmbda")]


def test_each_parameter_is_reported_once(data):
    dummy = pd.Series(np.arange(90) == 0, data.index, name="first")
    tables = {predictor.table: dummy for key, predictor in PREDICTORS.items() if key != "zero"}
    levels = small_levels(
        sample_from_arrays(data[["y", "w"]], dummy.to_frame().assign(c=1), **tables)
    )
    assert [(level.parameter, level.exact) for level in levels] == [
        ("scale", True),
        ("lmbda", True),
        ("shape", False),
        ("correlation", True),
    ]


def test_the_density_beside_mu_is_unbounded_in_lambda():
    """The reason why a lambda's level is exact: mu may come as near to a value as it likes."""
    lmbda, sigma = np.array([1e2, 1e4, 1e6]), 0.3
    ratio = (1 + lmbda * sigma) ** (1 / lmbda)
    z = (ratio**lmbda - 1) / (lmbda * sigma)
    density = ratio**lmbda / sigma * stats.norm.pdf(z) / stats.norm.cdf(1 / (lmbda * sigma))
    assert (density > lmbda / 3).all()


@pytest.mark.parametrize(("location", "centred"), [("site", True), ("1", False)])
@pytest.mark.parametrize("cases", [2, 3, 4])
def test_a_free_dispersion_matrix_is_exact_where_its_estimate_is_singular(
    data, location, centred, cases
):
    data, text = with_level(data, cases), f"y + w + x ~ {location}"
    logs = np.log(data[["y", "w", "x"]].to_numpy())
    residuals = logs[:cases] - (logs[:cases] if centred else logs).mean(axis=0)
    level = found(text, data, dispersion="~ site", correlation="~ site")[-1]
    assert level[1:] == (np.linalg.matrix_rank(residuals, tol=1e-10) < 3, "correlation")
    assert not found(text, data, correlation="~ site")[0].exact


@pytest.mark.parametrize("keyword, n", [("shape", 18), ("lmbda", 10)])
def test_a_continuous_covariate_of_a_small_sample_has_no_levels(keyword, n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.lognormal(size=n), "x": rng.normal(size=n)})
    from_table = sample_from_arrays(data["y"], **{f"exog_{keyword}": data[["x"]]})
    from_formula = sample_from_formula("y ~ 1", data, namespace={}, **{keyword: "~ x"})
    assert list(small_levels(from_table)) == list(small_levels(from_formula)) == []
