"""Dates and durations mean the same in any unit, zone and type, and never become levels unseen."""

import datetime as dt
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.schema import Schema
from bcell._input import sample_from_formula
from bcell._tables import json_values as plain

pytest.importorskip("pyarrow")
DAYS = np.random.default_rng(0).permutation(40) * 9.0
Y = np.random.default_rng(1).lognormal(size=40)
START = pd.Timestamp("2020-01-01")
DURATIONS = pd.Series(pd.to_timedelta(DAYS, unit="D")).dt.as_unit("us")
DATES = (START + DURATIONS).dt.as_unit("us")
SPLINE = "cr(x, df=3, constraints='center')"
DURATION_FORMS = [
    *(DURATIONS.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
    DURATIONS.astype("duration[s][pyarrow]"),
    pd.Series([dt.timedelta(days) for days in DAYS], dtype=object),
]
DATE_FORMS = [
    *(DATES.dt.as_unit(unit) for unit in ("s", "ns")),
    DATES.astype("timestamp[ms][pyarrow]"),
    DATES.astype("date32[pyarrow]"),
    DATES.astype(object),
    DATES.dt.date,
    DATES.dt.to_period("D"),
]


def read(term, x, **names):
    return sample_from_formula(
        f"y ~ {term}", pd.DataFrame({"y": Y, "x": x}), namespace={"pd": pd} | names
    )


def columns(sample):
    return sample.rows.exog[0]


def new_columns(sample, x):
    """Return the design of new rows, by a schema that has been stored."""
    schema = Schema.from_state(json.loads(json.dumps(sample.schema.to_state())))
    return read_new_rows(schema, {"x": x}).exog[0]


def years(age):
    return age.astype("int64") / 3.15576e13


@pytest.mark.parametrize("term", [SPLINE, "bs(x, df=4)", "poly(x, 2)", "standardize(x)"])
@pytest.mark.parametrize("forms", [DURATION_FORMS, DATE_FORMS], ids=["durations", "dates"])
def test_a_transform_is_that_of_the_days_in_every_form(term, forms):
    expected = columns(read(term, DAYS))
    shift = len(term)
    for i, fitted in enumerate(forms):
        sample = read(term, fitted)
        assert_allclose(columns(sample), expected, atol=1e-9)
        for new in forms[(i + shift) % len(forms)], forms[0].astype([str, "category"][i % 2]):
            assert_allclose(new_columns(sample, new[:9]), expected[:9], atol=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        "center(x)",
        "te(x)",
        "poly(x, 1, raw=True)",
        "x.astype('int64')",
        "np.log1p(x.astype('int64'))",
        "years(x)",
        "bs(x, knots=[1e13])",
        "I(years(x) > 0.5)",
    ],
)
def test_a_term_on_the_scale_of_ticks_warns_and_keeps_that_scale(term):
    with pytest.warns(ValueWarning, match="'x' holds durations, counted in microseconds"):
        sample = read(term, DURATIONS, years=years)
    for new in DURATION_FORMS[0], DURATION_FORMS[-1]:
        assert_allclose(read_new_rows(sample.schema, {"x": new}).exog[0], columns(sample))


@pytest.mark.parametrize("term", [SPLINE, "I(x / pd.Timedelta(days=1))", "x.dt.total_seconds()"])
def test_detail_finer_than_the_fits_unit_is_kept(term):
    seconds = pd.to_timedelta(DAYS, unit="s")
    new = pd.to_timedelta([1.5, 20.25], unit="s")
    expected = new_columns(read(term, seconds.as_unit("ns")), new)
    assert_allclose(new_columns(read(term, seconds.as_unit("s")), new), expected)


def test_durations_that_the_term_itself_makes():
    """Pandas chooses their unit by whether the numbers are whole."""
    sample = read("standardize(pd.to_timedelta(x, unit='D'))", DAYS.astype(int))
    assert_allclose(new_columns(sample, [0.1])[0, 1], (0.1 - DAYS.mean()) / DAYS.std())


def test_constants_and_knots_may_be_dates_and_durations():
    knots = [START + pd.Timedelta(days=100), np.datetime64("2020-07-19")]
    sample = read("bs(x, knots=knots, lower_bound=start)", DATES, knots=knots, start=START)
    assert_allclose(columns(sample), columns(read("bs(x, knots=[100, 200])", DAYS)), atol=1e-12)
    sample = read("standardize(x + lag)", DURATION_FORMS[0], lag=dt.timedelta(3))
    assert_allclose(new_columns(sample, DURATIONS), columns(sample))


def test_a_missing_duration_is_no_number():
    with pytest.warns(ValueWarning, match="start of a lag"):
        sample = read("standardize(x.diff())", DATES)
    steps = np.diff(DAYS)
    assert_allclose(columns(sample)[:, 1], (steps - steps.mean()) / steps.std())
    assert np.isnan(new_columns(read(SPLINE, DATES), [None, START])[:, 1]).tolist() == [True, False]


@pytest.mark.parametrize("dtype", [None, object, "timestamp[s, tz=Europe/Paris][pyarrow]"])
def test_the_same_instant_in_another_zone(dtype):
    instants = (DATES + pd.to_timedelta(DAYS % 24, unit="h")).dt.tz_localize("UTC")
    local = instants.dt.tz_convert("Europe/Paris")
    sample = read("x.map(lambda time: time.hour)", local.astype(dtype or local.dtype))
    for new in instants.dt.tz_convert("Asia/Tokyo"), local.astype(str):
        assert_allclose(new_columns(sample, new)[:, 1], local.dt.hour)
    with pytest.warns(ValueWarning, match="time zone, Europe/Paris, only in the fit"):
        assert_allclose(new_columns(sample, ["2020-06-01 08:00"]), [[1, 8]])
    with pytest.raises(ValueError, match="skip or repeat"):
        new_columns(sample, ["2020-10-25 02:30"])


def test_dates_from_polars():
    pl = pytest.importorskip("polars")
    sample = read(SPLINE, DATES)
    assert_allclose(new_columns(sample, pl.Series(DATES.dt.date.tolist())), columns(sample))


@pytest.mark.parametrize(
    ("fitted", "new", "wanted"),
    [
        (DURATIONS, [60], "durations"),
        (DURATIONS, ["60"], "durations"),
        (DURATIONS, DATES, "durations"),
        (DATES, [2020], "dates"),
        (DATES, ["03/04/2020"], "dates"),
        (DATES, DURATIONS, "dates"),
    ],
)
def test_new_values_of_another_sort_are_refused(fitted, new, wanted):
    with pytest.raises(ValueError, match=f"'x' held {wanted} in the fit"):
        new_columns(read(SPLINE, fitted), new)


def test_a_term_that_fails_on_durations_says_so():
    with pytest.raises(ValueError, match=r"np.log\(x\).*'x' holds durations"):
        read("np.log(x)", DURATIONS)


@pytest.mark.parametrize(
    "x",
    [
        DATES.dt.date,
        DATES.dt.date.astype("category"),
        DATES.dt.tz_localize("UTC").astype(object),
        DATES.dt.to_period("D"),
        *(DATES.dt.strftime(form) for form in ("%Y-%m-%d", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y")),
        DURATION_FORMS[-1],
        DURATIONS.astype(str),
        (START + pd.to_timedelta(pd.Series(DAYS), unit="min")).dt.time,
    ],
)
def test_dates_as_levels_warn_and_the_advice_gives_a_slope(x):
    half = np.arange(40) // 2
    data = pd.DataFrame({"x": x.take(half).reset_index(drop=True).astype(x.dtype)})
    with pytest.warns(ValueWarning, match="20 categories.*'x' holds (date|duration|time)") as said:
        read("x", data["x"])
    advised = re.search(r"make a column of (.*=1\))", str(said[0].message))[1]
    assert_allclose(np.corrcoef(eval(advised), DAYS[half])[0, 1], 1)
    assert columns(read("C(x)", data["x"])).shape == (40, 20)


def test_a_few_waves_are_levels():
    for x in DATES.dt.to_period("Q"), DATES.dt.strftime("%Y-%m"):
        assert columns(read("x", x)).shape[1] == x.nunique()


def test_levels_that_are_dates_are_found_in_another_type():
    dates = DATES.take(np.arange(40) % 4).reset_index(drop=True)
    sample = read("C(x)", dates.dt.date)
    assert_allclose(new_columns(sample, dates), columns(sample))


def stored_without_units(term, x):
    """Return a fit, and its state as releases wrote it before they recorded units."""
    table = pd.DataFrame({"y": Y, "x": x})
    options = {"family": "normal", "lmbda": 0, "eval_env": {"lag": dt.timedelta(3)}}
    res = bcell.BoxCoxElliptical.from_formula(f"y ~ {term}", table, **options).fit()
    state = res.to_state()
    (factor,) = state["schema"]["designs"][0]["factors"]
    factor["kinds"] = {"dict": [["x", "label"]]}
    factor["constants"] = plain.untyped(factor["constants"])
    (step,) = factor["steps"]
    step["dict"] = [entry for entry in step["dict"] if entry[0] != "units"]
    return res, state


@pytest.mark.parametrize("term", [SPLINE, "standardize(x + lag)"])
def test_a_fit_that_was_stored_without_its_unit(term):
    res, state = stored_without_units(term, DURATIONS)
    assert_allclose(bcell.from_state(state).predict({"x": DURATION_FORMS[0]}), res.fittedvalues)
    with pytest.warns(ValueWarning, match="does not say how long"):
        predicted = bcell.from_state(state | {"data": None}).predict({"x": DURATIONS})
    assert_allclose(predicted, res.fittedvalues)


def test_what_such_a_fit_cannot_convert_warns():
    state = stored_without_units(SPLINE, DURATIONS)[1]
    with pytest.warns(ValueWarning, match="does not say how long"):
        bcell.from_state(state | {"data": None}).predict({"x": [60]})
    state = stored_without_units("standardize(x + lag)", DURATIONS.dt.as_unit("s"))[1]
    with pytest.warns(ValueWarning, match="no longer gives the values"):
        bcell.from_state(state)


def test_a_spline_of_dates_as_text_says_how_to_convert_them():
    with pytest.raises(ValueError, match=r"holds dates as text.* pandas.to_datetime"):
        bcell.BoxCoxElliptical.from_formula("y ~ bs(x, df=4)", {"x": DATES.astype(str), "y": Y})
