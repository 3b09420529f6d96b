"""Labels that read the same are pointed out, and tables survive being saved."""

import ast
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell import datasets
from bcell._data.new_cases.covariates import read_new_rows
from bcell._input import sample_from_arrays, sample_from_formula

pytestmark = pytest.mark.usefixtures("engine")
LABEL = "Non-fumé 1"
TWINS = [
    "non-fumé 1",
    "NON-FUMÉ 1",
    " Non-fumé 1",
    "Non-fumé  1\t",
    "Non-fumé1",
    "Non-fumé 1.",
    "Non-fumé\u00a01",
    "Non-fume\u0301 1",
    "Non\u2013fumé 1",
    "\ufeffNon-fumé 1\u200b",
    "Non-fumé \uff11",
]


def read(text, data, **options):
    return sample_from_formula(text, data, namespace={}, **options)


@pytest.fixture
def data(data):
    return data.assign(g=data["g"].replace("a", LABEL))


@pytest.mark.parametrize("twin", TWINS)
def test_twins_warn_in_a_fit_and_are_named_in_new_data(data, twin):
    typed = data.assign(g=data["g"].mask(data["code"] == 1, twin))
    with pytest.warns(
        ValueWarning, match="'g' has labels that differ only in case, spacing"
    ) as caught:
        assert read("y ~ g", typed).rows.exog[0].shape == (90, 4)
    advised = ast.literal_eval(re.search(r"replace\((.*?})\)", str(caught[0].message))[1])
    assert read("y ~ g", typed.replace(advised)).rows.exog[0].shape == (90, 3)
    with pytest.raises(ValueError, match=r"Did you mean 'Non-fum(é|\\xe9) 1'\? The two differ"):
        read_new_rows(read("y ~ g", data).schema, typed)


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
@pytest.mark.parametrize("options", [{"text": "y ~ C(g, Sum):x"}, {"dispersion": "~ g"}])
def test_twins_warn_wherever_levels_are_made(data, dtype, options):
    data.loc[100:110, "g"] = "B "
    with pytest.warns(ValueWarning, match="'B ' and 'b'"):
        read(**{"text": "y ~ 1", "data": data.astype({"g": dtype})} | options)


def test_twins_that_print_alike_are_spelt_out(data):
    data.loc[100:110, "g"] = "Non-fume\u0301 1"
    with pytest.warns(ValueWarning, match=re.escape(r"'Non-fume\u0301 1' and 'Non-fum\xe9 1'")):
        read("y ~ g", data)


def test_a_number_beside_its_text_and_a_blank(data):
    with pytest.warns(ValueWarning, match="1 and '1'"):
        read("y ~ C(code)", data.assign(code=["1"] * 9 + data["code"].tolist()[9:]))
    with pytest.raises(ValueError, match=r"Did you mean 2\?.*one of them is text"):
        read_new_rows(
            read("y ~ C(code)", data.astype({"code": "category"})).schema, {"code": ["2"]}
        )
    with pytest.warns(ValueWarning, match="blank label, ' '"):
        read("y ~ g", data.assign(g=data["g"].replace("b", " ")))


def test_twins_that_are_declared_or_merged_are_silent(data):
    data["g"] = data["g"].map({LABEL: "AA", "b": "Aa", "c": "bb"})
    assert read("y ~ C(g, levels=['AA', 'Aa', 'bb'])", data).rows.exog[0].shape == (90, 3)
    assert read("y ~ g.str.lower()", data).rows.exog[0].shape == (90, 2)


@pytest.mark.parametrize("term", ["I(g == 'b')", "g.isin(['b'])", "np.where('b' != g, x, 0)"])
def test_a_term_that_misses_a_twin(data, term):
    typed = data.assign(g=data["g"].mask(data["code"] == 1, "B"))
    with pytest.warns(ValueWarning, match="looks for 'b', and 'g' has 'B'"):
        read(f"y ~ {term}", typed)
    schema = read(f"y ~ {term}", data).schema
    with pytest.warns(ValueWarning, match="looks for 'b'"):
        read_new_rows(schema, typed)


def test_twin_groups(data):
    with pytest.warns(ValueWarning, match="'m' and 'M '.*separate groups"):
        read("y ~ x", data).align(["m", "M ", "f"] * 30, "groups")


def test_mistyped_levels_and_columns_in_new_data(data):
    schema = read("y ~ g + age", data).schema
    with pytest.raises(ValueError, match=f"Did you mean '{LABEL}'"):
        read_new_rows(schema, {"g": "Non-fumeur 1", "age": 30})
    with pytest.raises(ValueError, match=r"'age'. Did you mean 'Age '"):
        read_new_rows(schema, {"g": "b", "Age ": 30})


METALS = datasets.load_metals()[:60]


@pytest.mark.parametrize(
    ("saved", "reading"),
    [
        ({"encoding": "utf-8-sig", "lineterminator": "\r\n"}, {}),
        ({"encoding": "utf-16", "sep": "\t"}, {"encoding": "utf-16", "sep": "\t"}),
        ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
        ({"quoting": 1}, {"dtype": {"lead": str, "age": float}}),
    ],
)
def test_saved_tables_give_the_same_arrays(saved, reading):
    METALS.to_csv(file := io.BytesIO(), index=False, **saved)
    sample = read("lead ~ sex + age", pd.read_csv(io.BytesIO(file.getvalue()), **reading))
    assert_array_equal(sample.endog[:, 0], METALS["lead"])
    assert_array_equal(sample.rows.exog[0][:, 1:].T, [METALS["sex"] == "Male", METALS["age"]])


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (METALS.to_csv(index=False, sep=";"), "sep=';'"),
        (METALS.to_csv(index=False, sep="\t"), r"sep='\t'"),
        ("sep=,\n" + METALS.to_csv(index=False), "skiprows=1"),
        ("Blood metals,,,,,,\n" + METALS.to_csv(index=False), "skiprows"),
        (METALS.to_csv(index=False).replace(",", ", "), "Did you mean ' lead'"),
    ],
    ids=["semicolons", "tabs", "note", "title", "spaces"],
)
def test_a_misread_table_says_how_to_read_it(text, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        read("lead ~ sex + age", pd.read_csv(io.StringIO(text)))


def test_a_row_of_totals():
    table = pd.concat([METALS, METALS.sum(numeric_only=True).round(1).to_frame("Total").T])
    with pytest.warns(ValueWarning, match="In 'lead', row 'Total' is the sum"):
        read("lead ~ age", table)
    with pytest.warns(ValueWarning, match="row 60 is the sum"):
        sample_from_arrays(table["lead"].to_numpy())
    assert len(read("lead ~ sex", table).endog) == 60


def test_a_row_of_units():
    header, rest = datasets.load_growth()[:60].to_csv(index=False).split("\n", 1)
    table = pd.read_csv(io.StringIO(f"{header}\n,years,cm,kg,cm\n{rest}"))
    with pytest.warns(ValueWarning, match="'age' was read as text because of the value 'years'"):
        read("height ~ sex + age", table)


def from_stata(values, labels):
    table = pd.DataFrame({"y": np.arange(1.0, len(values) + 1), "x": values})
    table.to_stata(file := io.BytesIO(), value_labels={"x": labels}, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


AGES = np.tile(np.arange(61, 81), 3)


@pytest.mark.parametrize("labels", [{80: "80 or older"}, {79: "Refused", 80: "Don't know"}])
def test_a_label_among_numbers_is_named(labels):
    table = from_stata(AGES, labels)
    word = next(iter(labels.values()))
    with pytest.warns(ValueWarning, match=f"20 categories.*'x' has '{word}'"):
        read("y ~ x", table)
    with pytest.warns(ValueWarning, match=f"'x' has '{word}'"):
        read("y ~ 1", table[AGES < 79], dispersion="~ x")
    for term in "np.log(x)", "bs(x, df=4)":
        with pytest.raises(ValueError, match=f"'x' has '{word}'"):
            read(f"y ~ {term}", table)
    for column in table["x"].astype(object), table["x"].astype(str):
        with pytest.raises(ValueError, match=f"'x' has.*{word}"):
            read("y ~ x", table.assign(x=column))
    assert read("y ~ C(x)", table).rows.exog[0].shape == (60, 20)
    numbers = {label: number for number, label in labels.items()}
    advised = table["x"].map(lambda x: numbers.get(x, x)).astype(float)
    assert_array_equal(read("y ~ x", table.assign(x=advised)).rows.exog[0][:, 1], AGES)


@pytest.mark.parametrize(
    ("count", "labels"),
    [
        (11, {0: "No pain", 10: "Worst pain"}),
        (13, {0: "Kindergarten"}),
        (20, {code: f"Region {code}" for code in range(18)}),
    ],
)
def test_honest_factors_are_silent(count, labels):
    table = from_stata(np.arange(60) % count, labels)
    assert read("y ~ x", table).rows.exog[0].shape == (60, count)
    sites = table.assign(x=pd.Categorical(AGES))
    assert read("y ~ x", sites).rows.exog[0].shape == (60, 20)


@pytest.mark.parametrize("form", ["${:,}", "{} kg", "{}%", "{}.0 kg/m2"])
def test_numbers_with_a_unit_warn_and_the_advice_gives_them_back(form):
    table = pd.DataFrame({"y": np.arange(1.0, 61), "x": [form.format(age * 20) for age in AGES]})
    with pytest.warns(ValueWarning, match="'x' holds numbers with a unit") as said:
        read("y ~ x", table)
    advised = re.search(r"convert it with (.*float\))", str(said[0].message))[1]
    assert_array_equal(eval(f"table['x']{advised}"), AGES * 20)


def test_text_from_sas_and_laboratories(data):
    codes = data.assign(x=[b"%d" % code for code in data["code"]])
    assert read("y ~ x", codes).rows.exog[0].shape == (90, 3)
    ages = data.assign(x=[b"%d" % age for age in data["age"]])
    assert_array_equal(read("y ~ x", ages).rows.exog[0][:, 1], data["age"])
    with pytest.raises(ValueError, match="'x' has 90 non-numeric values"):
        read("y ~ x", data.assign(x=[f"{x:.2f} J" for x in data["x"]]))


def test_bins_that_the_formula_makes_of_a_response(data):
    with pytest.raises(ValueError, match=r"gives intervals\. Make them a column"):
        sample_from_formula("pd.cut(y, [0, 1, 2, 50]) ~ x", data, namespace={"pd": pd})


def test_statas_missing_values_in_a_covariate_are_named():
    pd.DataFrame({"y": [1.0, 2, 3], "x": [1.0, np.nan, 2]}).to_stata(file := io.BytesIO())
    table = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    with pytest.raises(ValueError, match="'x' has 1 non-numeric value"):
        read("y ~ x", table)
