"""Straight lines in every parameter on a curved truth, which makes the longest searches."""

import numpy as np
import pytest
from scipy import special, stats

from bcell import BoundaryWarning, BoxCoxElliptical
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.options import MAXITER
from bcell._estimation.search import cache, subsamples
from bcell._estimation.search.candidates import Search
from bcell._likelihood.assembly import Likelihood

LINES = {"dispersion": "~ age", "lmbda": "~ age"}


def curved(n):
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 20, n)
    spread = 0.1 + 0.04 * np.sin(age / 4)
    y = np.sqrt(1 + age) * special.inv_boxcox(spread * rng.standard_normal(n), 0.4)
    return {"age": age, "y": y}


def test_looking_points_up_saves_work_and_changes_nothing(monkeypatch):
    calls = []
    expand = Likelihood.expand
    monkeypatch.setattr(Likelihood, "expand", lambda *a, **k: calls.append(0) or expand(*a, **k))

    def fit():
        calls.clear()
        with pytest.warns(BoundaryWarning):
            res = BoxCoxElliptical.from_formula("y ~ age", curved(600), **LINES).fit()
        return res.params, len(calls)

    remembered, few = fit()
    monkeypatch.setattr(cache, "_MOST_ENTRIES", 0)
    afresh, many = fit()
    assert remembered.equals(afresh)
    assert few < 0.7 * many


def test_a_small_subsample_leads_to_the_maximum_of_all_cases(monkeypatch):
    data = curved(8200)
    data["y"] = np.exp(0.05 * data["age"]) * data["y"] / np.sqrt(1 + data["age"])
    model = BoxCoxElliptical.from_formula("y ~ age", data, **LINES)
    objective = model._problem.objective
    assert len(subsamples.subsamples(objective.cases, objective.layout)) == 1
    quick = model.fit()
    monkeypatch.setattr(subsamples, "_PILOT_OF_RICH_MODELS", 8200)
    assert quick.llf == pytest.approx(model.fit().llf, abs=1e-7)


def test_a_run_whose_limit_lies_beyond_every_float_stops_early():
    """Without a slope in mu, one in lambda mimics it ever better as sigma grows."""
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 20, 2000)
    y = np.exp(0.1 * age) * stats.halfnorm.rvs(size=2000, random_state=rng) ** (1 / 8)
    model = BoxCoxElliptical.from_formula(
        "y ~ 1", {"age": age, "y": y}, family="normal", lmbda="~ age"
    )
    objective = model._problem.objective
    run = run_newton(objective, np.array([-3.0, 4.0, 18.0, -0.2]))
    assert run.status == "stalled"
    assert run.iterations < MAXITER / 4


@pytest.mark.filterwarnings("ignore::bcell.BoundaryWarning")
def test_a_fit_from_a_subsample_is_not_below_a_nested_model(monkeypatch):
    """Every higher maximum of the richer model has tails at their limit for some cases."""
    monkeypatch.setattr(subsamples, "_PILOT_OF_RICH_MODELS", 300)
    rng = np.random.default_rng(3)
    age = 20 * rng.random(1300) ** 2
    y = (35 + 22 * (age / 20) ** 0.25) * np.exp(0.03 * rng.standard_normal(1300))
    data = {"age": age, "y": y}
    rich = BoxCoxElliptical.from_formula("y ~ age", data, shape="~ age", **LINES)
    nested = BoxCoxElliptical.from_formula("y ~ age", data, lmbda="~ age")
    options = {"highest": True, "skip_hessian": True}
    assert rich.fit(**options).llf > nested.fit(**options).llf


def test_the_fallback_from_below_a_nested_model_ends_on_all_the_cases(monkeypatch):
    """With two subsamples, the highest run of the search is two stages from the objective."""
    monkeypatch.setattr(subsamples, "_PILOT", 200)
    monkeypatch.setattr(subsamples, "_WORTHWHILE_RATIO", 2)
    monkeypatch.setattr(subsamples, "_SECOND_RATIO", 3)
    monkeypatch.setattr(Search, "nested_floor", lambda *_: np.inf)
    y = np.exp(0.3 * np.random.default_rng(0).standard_normal(1500))
    res = BoxCoxElliptical(y, family="normal", lmbda=0).fit()
    log_y = np.log(y)
    expected = stats.lognorm(log_y.std(), scale=np.exp(log_y.mean())).logpdf(y).sum()
    assert res.llf == pytest.approx(expected, abs=1e-6)
