"""A fit notices that the user's code in its formula no longer does what it did."""

import io
import json
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell import BoxCoxElliptical
from bcell._formula.evaluation.bytecode import names_in

DATA = bcell.datasets.load_metals()[:200].assign(patient=[f"p{i}" for i in range(200)])
NEW = DATA[:3]
SOURCE = """
import functools, types
import numpy as np, pandas as pd

UNIT, CUT, CAP, CALLS, OTHER = 10.0, 195.0, 500, 0, 1
SCORES = {"Male": 1.0, "Female": 3.0}
DOSES = {f"p{i}": 1.0 + i % 7 for i in range(200)}
TABLE = pd.DataFrame({"dose": DOSES, "other": 0})
settings = types.SimpleNamespace(unit=10.0)

def in_units(age):
    return age / UNIT

def through_another(age):
    return np.sqrt(in_units(age))

def above(x):
    return np.where(x > CUT, "high", "low")

def scored(sex):
    return sex.map(SCORES)

def by_attribute(age):
    return age / settings.unit

def capped(age):
    return np.minimum(age, CAP)

def dose(patient):
    return patient.map(DOSES)

def from_table(patient):
    return patient.map(TABLE["dose"])

def counting(age):
    global CALLS
    CALLS += 1
    return age / UNIT

class Scaler:
    unit = 10.0
    def apply(self, age):
        return age / self.unit

scaler, partly, each = Scaler(), functools.partial(in_units), np.vectorize(in_units)
"""


@pytest.fixture
def user(monkeypatch):
    module = types.ModuleType("user_terms")
    exec(SOURCE, vars(module))
    monkeypatch.setitem(sys.modules, "user_terms", module)
    return module


def fit(user, formula, **options):
    names = vars(user) | {"terms": user}
    model = BoxCoxElliptical.from_formula(
        formula, DATA, family="normal", lmbda=0, eval_env=names, **options
    )
    return model.fit()


def copies(res):
    """The fit, and what is loaded from its files with and without data."""
    yield res
    yield bcell.from_state(json.loads(json.dumps(res.to_state())))
    res.save(file := io.BytesIO(), remove_data=True)
    yield bcell.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("term", "change", "restore", "named"),
    [
        ("in_units(age)", "UNIT = 10.001", "UNIT = 10", "'UNIT'"),
        ("bs(through_another(age), df=4)", "UNIT = 11", "UNIT = 10.0", "'UNIT'"),
        ("terms.in_units(age)", "UNIT = 20", "UNIT = 10.0", "'UNIT'"),
        ("age.apply(in_units):sex", "UNIT = 20", "UNIT = 10.0", "'UNIT'"),
        ("above(selenium)", "CUT = 196", "CUT = 195", "'CUT'"),
        ("scored(sex)", "SCORES['Male'] = 2", "SCORES['Male'] = 1.0", "'SCORES'"),
        ("by_attribute(age)", "settings.unit = 5", "settings.unit = 10", "'settings.unit'"),
        (
            "through_another(age)",
            "old, in_units = in_units, lambda age: age / 3",
            "in_units = old",
            "its code",
        ),
    ],
)
def test_a_changed_term_is_refused_until_it_is_restored(user, term, change, restore, named):
    res = fit(user, f"lead ~ {term}")
    fits = list(copies(res))
    exec(change, vars(user))
    for own in fits:
        with pytest.raises(ValueError, match=f"no longer gives.*{named}"):
            own.predict(NEW)
    exec(restore, vars(user))
    for own in fits:
        assert_allclose(own.predict(NEW), res.fittedvalues[:3])


@pytest.mark.parametrize("term", ["scaler.apply(age)", "partly(age)", "each(age)"])
def test_objects_are_followed_too(user, term):
    res = fit(user, f"lead ~ {term}")
    user.UNIT = user.scaler.unit = 20
    with pytest.raises(ValueError, match="no longer gives"):
        res.predict(NEW)


def test_the_dispersion_and_the_responses_are_checked(user):
    fits = fit(user, "lead ~ 1", dispersion="~ in_units(age)"), fit(user, "in_units(lead) ~ 1")
    user.UNIT = 20
    for res in fits:
        with pytest.raises(ValueError, match="'in_units"):
            res.zscores(NEW)


@pytest.mark.parametrize(
    ("term", "change", "named"),
    [
        ("capped(age)", "CAP = 90", "'CAP'"),
        ("dose(patient)", "DOSES['p1'] = 9", "'DOSES'"),
        ("from_table(patient)", "TABLE['dose'] *= 2", "TABLE"),
    ],
)
def test_a_change_that_the_made_up_rows_cannot_show_warns(user, term, change, named):
    fits = list(copies(fit(user, f"lead ~ {term}")))
    exec(change, vars(user))
    for res in fits:
        with pytest.warns(ValueWarning, match=named):
            res.predict(NEW)


def test_no_alarm_without_a_change(user):
    res = fit(user, "lead ~ counting(age) + from_table(patient)")
    user.OTHER = user.TABLE["other"] = 2
    for own in copies(res):
        assert_allclose(own.predict(NEW), res.fittedvalues[:3])


@pytest.mark.parametrize(
    "body", ["x['a', 'b']", "{'a': x, 'b': x}", "x['a':'b']", "x in {'a', 'b'}", "x(a=1, b=2)"]
)
def test_names_are_found_however_python_folds_them(body):
    assert names_in(eval(f"lambda x: {body}").__code__) == {"a", "b"}


def test_a_mention_that_another_python_did_not_see_is_no_change(user):
    exec("def twice(age): return in_units(age) * {'UNIT': 2, 'other': age}['UN' + it]", vars(user))
    user.it = "IT"
    res = fit(user, "lead ~ twice(age)")
    text = json.dumps(res.to_state())
    once = re.sub(r'("UNIT", \["\w+"), "\w+"', r"\1", text)
    assert once != text
    assert_allclose(bcell.from_state(json.loads(once)).predict(NEW), res.fittedvalues[:3])


def test_a_function_with_a_variable_that_has_no_value_yet(user):
    def halved(age):
        return age / 2 if len(age) else later

    user.halved = halved
    assert_allclose(fit(user, "lead ~ halved(age)").model.exog[:, 1], DATA["age"] / 2)
    later = None


def test_a_file_without_data_has_no_case(user):
    odd = DATA["selenium"] + np.pi / 1000
    model = BoxCoxElliptical.from_formula(
        "lead ~ in_units(x) + dose(patient)", DATA.assign(x=odd), eval_env=vars(user), lmbda=0
    )
    text = json.dumps(model.fit().to_state(remove_data=True)["schema"])
    assert not [value for value in odd if f"{value:.3f}"[:-1] in text]
    assert not [name for name in DATA["patient"] if f'"{name}"' in text]


def test_a_look_up_table_is_no_variable_and_is_not_shared_silently(user):
    user.doses = user.TABLE["dose"]
    res = fit(user, "lead ~ patient.map(doses)")
    assert_allclose(res.model.exog[:, 1], 1 + np.arange(200) % 7)
    with pytest.warns(ValueWarning, match="keeps all of it"):
        res.save(io.BytesIO(), remove_data=True)


@pytest.mark.parametrize("name", ["format1_terms.json", "format1_baselines.json"])
def test_stored_fits_give_the_answers_that_they_gave(user, name):
    """The files are the record of released formats. If this fails, mend the reader."""
    stored = json.loads((Path(__file__).parents[2] / "data" / name).read_text())
    for then in stored["fits"].values():
        res = bcell.from_state(then["state"])
        assert_allclose(res.predict(stored["new"]), then["median"], rtol=1e-10)
        assert_allclose(res.bse, then["bse"], rtol=1e-10)
        assert "Converged" in str(res.summary())
    user.UNIT = 20
    with pytest.raises((ValueWarning, ValueError), match=r"in_units\(age\)' no longer gives"):
        bcell.from_state(stored["fits"]["function"]["state"]).predict(stored["new"])
