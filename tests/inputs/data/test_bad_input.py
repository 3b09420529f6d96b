"""What is refused at a fit, whether it comes as arrays or through a formula."""

import re

import numpy as np
import pandas as pd
import pytest

from bcell._checks.estimability.identification import check_rows
from bcell._input import sample_from_arrays, sample_from_formula
from bcell.datasets import load_diet


def refused(*phrases, error=ValueError):
    return pytest.raises(error, match=".*".join(map(re.escape, phrases)))


@pytest.fixture(params=["arrays", "formula"])
def read(request):
    def arrays(data, responses=("y", "w"), covariates=("x", "z"), **options):
        return sample_from_arrays(
            data[list(responses)], data[list(covariates)].assign(one=1), **options
        )

    def formula(data, responses=("y", "w"), covariates=("x", "z"), missing="none", **options):
        text = f"{' + '.join(responses)} ~ {' + '.join(covariates)}"
        return sample_from_formula(text, data, namespace={}, missing=missing, **options)

    return arrays if request.param == "arrays" else formula


def test_real_zeros(read):
    diet = load_diet()
    zeros = diet.index[diet["fiber"] <= 0]
    with refused(f"'fiber' has {len(zeros)} values <= 0 (first at row {zeros[0]})", "drop those"):
        read(diet, ["fiber"], ["age"])


@pytest.mark.parametrize(
    ("column", "value", "what", "way_out"),
    [
        ("w", 0.0, "values <= 0", "drop those rows"),
        ("w", -1.0, "values <= 0", "drop those rows"),
        ("w", np.nan, "missing values", "missing='drop'"),
        ("z", np.nan, "missing values", "missing='drop'"),
        ("w", None, "missing values", "missing='drop'"),
        ("w", np.inf, "infinite values", "Correct them"),
        ("z", -np.inf, "infinite values", "Correct them"),
        ("w", "1,5", "non-numeric values", "decimal point"),
        ("w", "low", "non-numeric values", "Convert other text"),
        ("z", "1,5", "non-numeric values", "decimal point"),
        ("z", "<0.2", "non-numeric values", "Convert text"),
    ],
)
def test_bad_values_are_named_counted_and_found(read, data, column, value, what, way_out):
    data[column] = data[column].astype(float if isinstance(value, float) else object)
    data.loc[[104, 150], column] = value
    with refused(f"'{column}' has 2 {what} (first at row 104", way_out):
        read(data)


@pytest.mark.parametrize("column", ["w", "x"])
def test_a_column_read_with_decimal_commas(read, data, column):
    data[column] = [f"{value:.3f}".replace(".", ",") for value in data[column]]
    with refused(f"'{column}' has 90 non-numeric values (first at row 100"):
        read(data)


def test_numpy_rows_are_counted_in_the_callers_table(data):
    y = data[["y", "w"]].to_numpy(copy=True)
    y[2, 0], y[7, 1] = np.nan, 0
    with refused("column 1 of endog has 1 value <= 0 (first at row 7)"):
        sample_from_arrays(y, missing="drop")


def test_infinity_is_not_dropped_as_missing(read, data):
    data.loc[101, "x"] = np.inf
    with refused("'x' has 1 infinite value"):
        read(data, missing="drop")


@pytest.mark.parametrize("column", ["w", "x"])
@pytest.mark.parametrize(
    ("values", "what"),
    [(pd.date_range("2020", periods=90), "dates"), (np.arange(90) + 1j, "complex")],
)
def test_values_that_are_not_real_numbers(read, data, column, values, what):
    data[column] = values
    with refused(f"'{column}' holds {what}"):
        read(data)


def test_categories_in_exog_point_to_formulas(data):
    with refused("'sex' has 90 non-numeric values", "from_formula"):
        sample_from_arrays(data["y"], data[["x", "sex"]])


def test_constant_response(read, data):
    with refused("'w' is constant: all 90 values are 2.5", "leave it out"):
        read(data.assign(w=2.5))


@pytest.mark.parametrize(
    "make",
    [
        lambda y: y,
        lambda y: 1e8 * y,
        lambda y: y**-2.5,
        lambda y: 32 + 1.8 * y,
        lambda y: (y / 3).astype("float32"),
    ],
)
@pytest.mark.parametrize("copies", [1, 60])
def test_perfectly_related_responses(read, data, make, copies):
    data = pd.concat([data] * copies, ignore_index=True)
    with refused("'w' is perfectly related to 'y'", f"all {len(data)} rows", "Drop one"):
        read(data.assign(w=make(data["y"])))


@pytest.mark.parametrize("total", ["y + w", "y / w ** 2"])
def test_a_response_made_of_two_others(read, data, total):
    with refused("'total' is perfectly related to 'y', 'w'"):
        read(data.assign(total=data.eval(total)), ["y", "w", "total"])


def test_a_response_that_the_covariates_explain(read, data):
    with refused("'w' is exactly explained by 'x'"):
        read(data.assign(w=np.exp(1 + data["x"])))


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_collinear_covariates(read, data, scale):
    data["both"] = scale * (data["x"] - 2 * data["z"])
    with refused("collinear: 'both' is a linear combination of 'x', 'z'", "Drop that column"):
        read(data, covariates=["x", "z", "both"])


def test_zero_and_constant_covariates(read, data):
    with refused("collinear: 'z' is zero in all 90 rows"):
        read(data.assign(z=0.0))
    with refused("collinear", "'z'"):
        read(data.assign(z=3.0))


def test_close_relations_are_not_refused(read, data):
    cases = [
        data.assign(w=data["y"] * np.exp(1e-4 * data["age"] / 50)),
        data.assign(y=1e-8 * data["y"], w=1e8 * data["w"], x=1e8 * data["x"], z=1e-8 * data["z"]),
        data.assign(y=1e9 + data["y"], w=1e9 + data["w"], x=1.7e9 + data["x"]),
        data.assign(y=np.r_[1e30, data["y"][1:]], w=np.r_[1e30, data["w"][1:]]),
        data.assign(y=1e300 * data["y"], w=1e-300 * data["w"]),
    ]
    for case in cases:
        np.testing.assert_array_equal(read(case).endog, case[["y", "w"]])


def test_one_row_in_many_breaks_a_relation(read):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.lognormal(size=9000), "x": rng.normal(size=9000), "z": 0.0})
    data["w"] = data["y"]
    data.loc[8999, "w"] *= 2
    data.loc[4321, "z"] = 1
    assert read(data).endog.shape == (9000, 2)


@pytest.mark.parametrize("n", [0, 1, 5])
def test_too_few_rows(read, data, n):
    with refused("Too few rows"):
        read(data.iloc[:n])


def test_nothing_left_names_the_cause(read, data):
    with refused("Too few rows", "'z' has 90 missing values"):
        read(data.assign(z=np.nan), missing="drop")


def test_rows_against_parameters(read, data):
    data.loc[100, "y"] = np.nan
    sample = read(data.iloc[:12], missing="drop")
    check_rows(sample, 10)
    with refused("11 rows (1 more were left out)", "11 parameters", "at least 12"):
        check_rows(sample, 11)
    with refused("22 rows", "22 parameters"):
        check_rows(read(data.iloc[1:12], freq_weights=[2] * 11), 22)


@pytest.mark.parametrize("name", ["offset", "weights", "freq_weights", "exog_dispersion"])
def test_lengths_and_indexes_that_differ(read, data, name):
    with refused(f"{name} has 89 rows but", "has 90"):
        read(data, **{name: data["age"].to_numpy()[1:]})
    with refused(f"and {name} differ in 90 rows (first at position 0: 100 against 189)", "Align"):
        read(data, **{name: data["age"].iloc[::-1]})


def test_exog_must_match_endog(data):
    with refused("exog has 89 rows but endog has 90"):
        sample_from_arrays(data["y"], data[["x"]].iloc[1:])
    with refused("The indexes of endog and exog differ"):
        sample_from_arrays(data["y"], data[["x"]].reset_index(drop=True))


def test_duplicate_names(read, data):
    with refused("2 columns named 'y'"):
        sample_from_arrays(data[["y", "y"]])
    with refused("columns named 'x'"):
        read(pd.concat([data, data["z"].rename("x")], axis=1))


def test_limit_on_responses(read):
    wide = pd.DataFrame(np.random.default_rng(2).lognormal(size=(70, 52))).add_prefix("v")
    assert read(wide, wide.columns[:50], ["v51"]).endog.shape == (70, 50)
    with refused("51 responses, and the limit is 50"):
        read(wide, wide.columns[:51], ["v51"])


def test_unknown_missing(read, data):
    with refused("'none', 'drop', 'raise' or 'marginalize', not 'omit'"):
        read(data, missing="omit")


@pytest.mark.parametrize(
    ("endog", "phrase", "error"),
    [
        (None, "endog must be an array", TypeError),
        ("y ~ x", "from_formula", TypeError),
        (np.ones((9, 2, 2)), "shape (9, 2, 2)", ValueError),
        ([[1, 2], [3]], "differ in length", ValueError),
        (np.ones((9, 0)), "no response", ValueError),
        ([], "Too few rows", ValueError),
        (3.0, "Too few rows", ValueError),
    ],
)
def test_what_is_not_a_table(endog, phrase, error):
    with refused(phrase, error=error):
        sample_from_arrays(endog)
