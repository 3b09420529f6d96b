"""Codes for no answer, and non-detects left blank, are named. Sound tables stay silent."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell import BoxCoxElliptical, datasets
from bcell._checks.misread.code_detection import codes_in

METALS = datasets.load_metals()[:600]
ROWS = np.arange(600)
LOW = METALS["mercury"] <= 0.5


def model(formula, table, **options):
    return BoxCoxElliptical.from_formula(formula, table, family="normal", lmbda=0, **options)


def coded(name, *codes):
    """Return the table with the codes, in turn, in the first 8 rows of a column."""
    values = METALS[name].to_numpy(dtype=float, copy=True)
    values[:8] = np.resize(codes, 8)
    return METALS.assign(**{name: values})


@pytest.mark.parametrize(
    ("name", "codes", "typed"),
    [
        ("lead", [99], "99"),
        ("lead", [77, 99], "77 or 99"),
        ("lead", [7777, 9999], "7777 or 9999"),
        ("lead", [999993, 999998], "999993 or 999998"),
        ("lead", [np.float32(99.9)], "99.9"),
        ("lead", [2.0**127], "1.701412e+38"),
        ("age", [99], "99"),
        ("age", [32741], "32741"),
        ("age", [-1], "-1"),
        ("age", [-99, 999], "-99 or 999"),
        ("selenium", [-9, -8], "-9 or -8"),
    ],
)
def test_a_code_is_named_and_the_advice_works(name, codes, typed):
    table = coded(name, *codes)
    with pytest.warns(ValueWarning, match=re.escape(f"'{name}' has {typed} in 8 rows")) as caught:
        assert len(model("lead ~ age + selenium", table).endog) == 600
    advice = re.search(r"column\.replace\(.*\)", str(caught[0].message))[0]
    mended = table.assign(**{name: eval(advice, {"column": table[name], "np": np})})
    assert len(model("lead ~ age + selenium", mended).endog) == 592


def test_codes_are_found_wherever_numbers_enter():
    table = coded("age", 999)
    for job in (
        lambda: model("lead ~ np.log(age)", table),
        lambda: model("lead ~ s(age)", table),
        lambda: model("lead ~ 1", table, dispersion="~ age"),
        lambda: model("I(age / 10) ~ 1", table),
        lambda: model("age ~ 1", table, censor_above=80),
        lambda: model("age ~ 1", table.astype({"age": str})),
        lambda: model("lead ~ age", table[7:], freq_weights=np.full(593, 2)),
        lambda: BoxCoxElliptical(table["lead"], table[["age"]].assign(const=1)),
    ):
        with pytest.warns(Warning) as caught:
            job()
        assert any("'age' has 999 in" in str(warning.message) for warning in caught)
    with pytest.raises(ValueError, match="If -9 is a code for no answer"):
        model("lead ~ 1", coded("lead", -9))


def test_a_doubt_stays_in_the_summary_of_a_stored_fit():
    with pytest.warns(ValueWarning):
        res = model("lead ~ age", coded("lead", 9999)).fit()
    file = io.BytesIO()
    res.save(file)
    summary = bcell.load(io.BytesIO(file.getvalue())).summary()
    assert "'lead' has 9999 in 8 rows" in " ".join(str(summary).split())


def test_codes_that_the_model_provides_for_are_silent():
    table = coded("age", 999)
    for formula in "lead ~ age + I(age == 999)", "lead ~ np.minimum(age, 80)", "lead ~ re(age)":
        assert len(model(formula, table).endog) == 600
    assert len(model("age ~ 1", table, censor_above=999).endog) == 600
    assert len(model("lead ~ age", table, subset=ROWS >= 8).endog) == 592


def test_sound_columns_have_no_codes():
    rng = np.random.default_rng(0)
    columns = [
        np.minimum(rng.integers(20, 110, 500), 99),
        np.minimum(rng.lognormal(8, 1, 500).round(), 9999),
        np.minimum(rng.lognormal(8, 2, 500).round(-2), 1e6),
        np.r_[rng.integers(20, 81, 500), 99],
        *(np.resize(levels, 90) for levels in ([0, 99], [-1, 1], [-1, 0, 1], [0, 1, 2, 3, 9])),
        *(np.resize(levels, 90) for levels in ([11, 33, 99], [9.99, 29.99, 99.99], [-9, 0, 9])),
        *(rng.negative_binomial(0.5, 0.3, 100) for _ in range(200)),
        *((10 * (1 + rng.pareto(1.5, 50))).round() for _ in range(200)),
    ]
    for table in datasets.load_metals(), datasets.load_diet(), datasets.load_growth():
        for _, column in table.select_dtypes("number").items():
            columns += [column, *(column.sample(30, random_state=seed) for seed in range(10))]
    assert [codes for column in columns if (codes := codes_in(np.asarray(column, float)))] == []


def test_a_response_with_statas_labels_or_missing_values():
    file = io.BytesIO()
    table = METALS[["age", "lead"]].assign(lead=METALS["lead"].mask(ROWS == 3))
    table.to_stata(file, write_index=False, value_labels={"age": {80: "80 or older"}})

    def read(**options):
        return pd.read_stata(io.BytesIO(file.getvalue()), **options)

    with pytest.raises(ValueError, match=r"'age' has.*'80 or older'.*convert_categoricals=False"):
        model("age ~ 1", read())
    assert len(model("age ~ 1", read(convert_categoricals=False), censor_above=80).endog) == 600
    with pytest.raises(ValueError, match=r"'lead' has 1 non-numeric.*Stata's.*convert_missing"):
        model("lead ~ 1", read(convert_missing=True))


BLANK = METALS.assign(mercury=METALS["mercury"].mask(LOW))
BATCHES = np.where(ROWS % 2, 0.5, 0.3)


@pytest.mark.parametrize(
    ("blank", "options"),
    [
        (LOW, {"censor_below": 0.5}),
        (LOW, {"censor_below": 0.5, "missing": "marginalize"}),
        (METALS["mercury"] < 0.5, {"censor_below": 0.5}),
        (LOW, {"censor_below": np.where(LOW, 0.5, np.nan)}),
        (LOW & (ROWS % 3 == 0), {"censor_below": np.where(LOW, 0.5, np.nan)}),
        (LOW & (BATCHES == 0.5), {"censor_below": BATCHES}),
        (METALS["mercury"] <= 0.4 + ROWS / 3000, {"censor_below": 0.4 + ROWS / 3000}),
        (METALS["mercury"] > 6, {"censor_above": 6}),
    ],
)
def test_blanks_beyond_a_limit_are_named(blank, options):
    table = METALS.assign(mercury=METALS["mercury"].mask(blank))
    options = {key: {"mercury": x} if "censor" in key else x for key, x in options.items()}
    message = f"'mercury' is blank in {blank.sum()} rows with a limit in {next(iter(options))}"
    with pytest.warns(ValueWarning, match=message):
        model("lead + mercury ~ age", table, **options)
    with pytest.warns(ValueWarning, match=message):
        BoxCoxElliptical(table[["lead", "mercury"]], **{"missing": "drop"} | options)


def test_filling_blanks_with_the_limit_gives_the_censored_model():
    filled = model("mercury ~ 1", BLANK.fillna({"mercury": 0.5}), censor_below=0.5)
    assert filled.loglike([0, 1]) == model("mercury ~ 1", METALS, censor_below=0.5).loglike([0, 1])


def test_samples_that_were_lost_are_silent():
    lost = ROWS % 10 == 0
    table = METALS.assign(mercury=METALS["mercury"].mask(lost))
    for limits in (
        {"censor_below": 0.28},
        {"censor_below": 0.2},
        {"censor_below": 0.05, "censor_above": 100},
        {"censor_below": np.where(lost, np.nan, 0.19)},
    ):
        assert len(model("mercury ~ age", table, **limits).endog) == 540
    assert len(model("mercury ~ age", BLANK, censor_below=np.where(LOW, np.nan, 0.5)).endog) == 402


@pytest.mark.parametrize("spoilt", ["<b>Male</b>&nbsp;", "**Male**", "\x1b[32mMale\x1b[0m"])
def test_a_label_with_markup_is_named(spoilt):
    table = METALS.assign(sex=METALS["sex"].astype(str).mask(ROWS == 0, spoilt))
    with pytest.warns(ValueWarning, match="'sex' has labels that differ only in markup"):
        model("lead ~ sex", table)


@pytest.mark.parametrize(
    "term",
    [
        "age.fillna(50)",
        "age.clip(lower=18)",
        "np.where(sex == 'Male', age, 1 - age)",
        "bs(age, df=3)",
    ],
)
def test_a_term_that_passes_a_code_on_is_no_provision_for_it(term):
    with pytest.warns(ValueWarning, match="'age' has 999 in 8 rows"):
        model(f"lead ~ {term}", coded("age", 999))


def test_codes_that_a_named_list_replaces_are_silent():
    unknown = [998, 999]  # noqa: F841 - the formula reads it
    found = BoxCoxElliptical.from_formula("lead ~ age.replace(unknown, 50)", coded("age", 999))
    assert found.exog[:8, 1].tolist() == [50] * 8


def test_a_code_inside_the_logarithm_of_an_offset_is_named():
    table = coded("selenium", 99999)
    with pytest.warns(ValueWarning, match="before its logarithm, has 99999 in 8 rows"):
        model("lead ~ age", table, offset=np.log(table["selenium"]))


def test_the_top_of_a_price_list_is_no_code_but_that_of_a_short_scale_is():
    assert codes_in(np.resize([9.0, 19, 29, 39, 49, 99], 400)) == []
    assert codes_in(np.resize([1.0, 2, 3, 4, 5, 99], 400)) == [99]
