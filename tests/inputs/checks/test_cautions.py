"""Derived responses and levels too small for a dispersion are named before the search."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    SpecificationWarning,
)

import bcell
from bcell import BoxCoxElliptical, datasets
from bcell._likelihood.objective import Objective

DIET = datasets.load_diet().query("protein > 2 and fiber > 0 and fat > 0")[:300]
PARTS = DIET[["protein", "fat", "fiber"]]
TOTAL = PARTS.sum(axis=1)
BODY = datasets.load_growth().dropna()[:300].eval("bmi = 1e4 * weight / height**2").round(1)
METALS = datasets.load_metals()[:200].assign(site=np.arange(200) % 4)
SUM = "'total' is protein + fat + fiber"


def first_warning(model):
    """Warnings are errors here, so this also shows that the search has not begun."""
    with pytest.raises((CollinearityWarning, SpecificationWarning)) as caught:
        model.fit(callback=lambda _: pytest.fail("the search began"))
    return str(caught.value)


@pytest.mark.parametrize(
    ("y", "relation"),
    [
        (PARTS.assign(total=TOTAL.round(1)), SUM),
        (PARTS.assign(total=TOTAL.round(1).mask(PARTS.index % 50 == 0, 10 * TOTAL)), SUM),
        (PARTS.assign(total=TOTAL.round(-1)), "'total' is "),
        (PARTS.assign(kcal=(4 * PARTS.protein + 9 * PARTS.fat).round()), "4 × protein + 9 × fat"),
        (PARTS.div(TOTAL, axis=0).round(4), "'fiber' is 1 - protein - fat"),
        (PARTS.div(TOTAL / 100, axis=0).round(2), "'fiber' is 100 - protein - fat"),
        (PARTS.assign(ratio=(PARTS.fat / PARTS.protein).round(3)), "'ratio' is protein^-1 × fat"),
        (BODY[["height", "weight", "bmi"]], "height^-2 × weight"),
        (PARTS.assign(z=np.log(PARTS.protein).round(4)), "'z' is the logarithm of 'protein'"),
        (PARTS.assign(z=np.log10(PARTS.protein).round(2)), "of 'protein'"),
        (PARTS.assign(z=np.log1p(PARTS.fiber).round(3)), "'z' is a fixed function of 'fiber'"),
        (PARTS.assign(z=np.sqrt(PARTS.fat).round(2)), "'z' is fat^0.5"),
    ],
)
def test_a_derived_response_is_named_with_its_relation(y, relation):
    assert relation in first_warning(BoxCoxElliptical(y))


def test_relations_with_covariates_and_several_at_once():
    model = BoxCoxElliptical.from_formula("weight + bmi ~ np.log(height)", BODY)
    assert "'bmi' is a product of powers of 'weight' and the covariates" in first_warning(model)
    y = PARTS.assign(total=TOTAL.round(1), z=np.log(PARTS.fat).round(4))
    assert re.search("'total' is .*; 'z' is", first_warning(BoxCoxElliptical(y)))


def test_real_measurements_are_not_called_derived():
    rng = np.random.default_rng(0)
    tables = [datasets.load_diet(), datasets.load_growth(), datasets.load_metals()]
    tables += [getattr(sm.datasets, name).load_pandas().data for name in ("elnino", "copper")]
    tables.append(sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "cpi", "m1"]])
    for table in tables:
        table = table.select_dtypes("number")
        for size in np.repeat([25, 60, 400], 5):
            y = table.sample(rng.integers(2, 4), axis=1, random_state=rng)
            y = y[(y > 0).all(axis=1)]
            y = y.sample(min(size, len(y)), random_state=rng)
            assert BoxCoxElliptical(y)._problem.cautions.relations == [], list(y)


@pytest.mark.parametrize("family", ["normal", "t", "powerexp"])
def test_the_search_is_brief_and_does_not_advise_maxiter(family, monkeypatch):
    calls, expand = [], Objective.expand
    monkeypatch.setattr(Objective, "expand", lambda *a, **k: calls.append(0) or expand(*a, **k))
    with pytest.warns((CollinearityWarning, ConvergenceWarning)) as caught:
        res = BoxCoxElliptical(PARTS.assign(total=TOTAL.round(1)), family=family).fit()
    assert len(calls) < 1000  # The whole search takes over ten times as many.
    assert "maxiter" not in " ".join(str(w.message) for w in caught)
    assert SUM in " ".join(str(bcell.from_state(res.to_state(True)).summary()).split())


def test_a_derived_response_with_a_maximum_still_reaches_it():
    model = BoxCoxElliptical(BODY[["height", "weight", "bmi"]], family="normal")
    with pytest.warns(CollinearityWarning):
        brief, whole = model.fit(), model.fit(maxiter=500)
    assert brief.converged
    assert brief.llf == pytest.approx(whole.llf, abs=1e-4)


def test_candidates_warn_once_and_independent_fits_are_sound():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = bcell.fit_candidates(BODY[["height", "weight", "bmi"]], families="normal")
    assert [w.category for w in caught].count(CollinearityWarning) == 1
    assert "rounding" in str(fits["LN"].summary())
    assert "rounding" not in str(fits["Ind-LN"].summary())


@pytest.mark.parametrize(
    ("site", "rows", "location", "dispersion", "text"),
    [
        (99, 1, "C(site)", "C(site)", "the level 99 of 'C(site)' has 1 case"),
        (-1, 2, "C(site)", "age + C(site)", "the level -1 of 'C(site)' has 2 cases"),
        (99, 1, "age", "C(site, Sum)", "the level 99 of 'C(site, Sum)' has 1 case"),
        (99, 5, "age", "C(site) * sex", "of 'C(site):sex' has"),
        (99, 1, "age", "I(1.0 * (site > 50))", "is 1 has 1 case"),
    ],
)
def test_a_small_level_is_named(site, rows, location, dispersion, text):
    data = METALS.assign(site=METALS["site"].mask(METALS.index < rows, site))
    model = BoxCoxElliptical.from_formula(f"lead ~ {location}", data, dispersion=dispersion)
    assert text in first_warning(model)


def test_a_level_of_tied_values_and_dummies_in_a_table():
    data = METALS.assign(lead=METALS["lead"].mask(METALS["site"] == 2, 0.05))
    model = BoxCoxElliptical.from_formula("selenium + lead ~ C(site)", data, dispersion="C(site)")
    assert "level 2 of 'C(site)' has 50 cases, all with the same 'lead'" in first_warning(model)
    dummies = pd.get_dummies(METALS["site"].mask(METALS.index == 0, -1), drop_first=True)
    model = BoxCoxElliptical(METALS["lead"], exog_dispersion=dummies)
    assert "the group without a column of its own has 1 case" in first_warning(model)


def test_a_small_level_without_its_own_dispersion_is_silent():
    data = METALS.assign(site=METALS["site"].mask(METALS.index == 0, 4))
    options = {"dispersion": "~ site + sex", "family": "normal", "lmbda": 0}
    assert BoxCoxElliptical.from_formula("lead ~ C(site)", data, **options).fit().converged
