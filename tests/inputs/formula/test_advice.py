"""Formulas in R's idiom, and names that need quoting, get the way that works here."""

import math
import re

import pytest
from numpy.testing import assert_array_equal
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._input import sample_from_formula

pytestmark = pytest.mark.usefixtures("engine")
ODD = ["blood.lead", "BMI (kg/m2)", "lead µg/dL", "%fat", "dose [mg]", "age-code"]


@pytest.fixture
def read(data):
    data = data.assign(male=1 * (data["sex"] == "m"), old=data["age"] > 50, lead_µg=data["w"])
    data = data.rename(columns={"lead_μg": "lead_\u00b5g"}).assign(**dict.fromkeys(ODD, data["w"]))
    return lambda text, **options: sample_from_formula(
        text, data, namespace={"math": math}, **options
    )


@pytest.mark.parametrize(
    ("side", "advice"),
    [
        ("I(age^2)", "I(x**2)"),
        ("bs(age^2, df=4)", "I(x**2)"),
        ("I(male^2):x", "I(x**2)"),
        ("age^2", "**2)"),
        ("x + np.log(x)**2", "I(np.log(x)**2)"),
        ("I(age > 30 & age)", "brackets"),
        ("I(age | code)", "brackets"),
        ("I(~male)", "I(x == 0)"),
        ("age-code", 'Q("age-code")'),
    ],
)
def test_what_fits_as_another_model_warns(read, side, advice):
    with pytest.warns(SpecificationWarning, match=re.escape(advice)) as caught:
        read(f"y ~ 0 + {side}")
    assert [w.filename for w in caught] == [__file__]


def test_the_fit_that_warns_is_still_made(read, data):
    with pytest.warns(SpecificationWarning):
        sample = read("y ~ 1", dispersion="~ I(age^2)")
    assert_array_equal(sample.rows.designs["scale"][0][:, 0], data["age"] ^ 2)


@pytest.mark.parametrize(
    "side", ["(1|code)", "(age|code)", "age|code", "male|flag", "(1|g)", "x|z"]
)
def test_a_bar_between_terms(read, side):
    with pytest.raises((SpecificationWarning, ValueError), match=r"\(1\|site\).*dispersion="):
        read(f"y ~ z + {side}")


@pytest.mark.parametrize(
    "side",
    [
        "I(flag | old)",
        "I(flag ^ old)",
        "I(~flag)",
        "I((age > 30) & ~(x > 5))",
        "I(male | old)",
        "g.isin({'a'} | {'b'})",
        "(x + z)**2",
        "Q('age-code') - 1",
        "lead_\u00b5g",
    ],
)
def test_what_is_meant_stays_silent(read, side):
    assert len(read(f"y ~ {side}").endog) == 90


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ I(x^2)", "I(x**2)"),
        ("y ~ factor(code)", "C(x)"),
        ("y ~ as.factor(code)", "C(x)"),
        ("y ~ relevel(g, 'b')", "Treatment("),
        ("y ~ ns(x, 3)", "cr(x, df=3, constraints='center')"),
        ("y ~ splines::ns(x, 3)", "cr(x"),
        ("y ~ pb(x)", "write s(x)"),
        ("cbind(y, w) ~ x", "'lead + selenium ~ age'"),
        ("y, w ~ x", "with +"),
        ("y ~ offset(np.log(x))", "offset="),
        ("y ~ log1p(x)", "np.log1p"),
        ("y ~ math.log(x)", "np.log"),
        ("log(y) ~ x", "lmbda=0"),
        ("np.log(y) ~ x", "lmbda=0"),
        ("y ~ ifelse(flag, x, 0)", "np.where"),
        ("y ~ bs(x, knots=c(3, 6))", "knots=[30, 60]"),
        ("y ~ poly(x, 2, raw=TRUE)", "True and False"),
        ("y ~ I(g %in% 'a')", "isin"),
        ("y ~ I(!flag)", "~ for not"),
        ("y ~ I(age > 30 & age < 50)", "brackets"),
        ("y ~ .", "List them"),
        ("y ~ np.sqrt(blood.lead)", 'Q("blood.lead")'),
        *((f"y ~ x + {name}", f'Q("{name}")') for name in ODD[1:-1]),
        ("BMI (kg/m2) ~ x", 'Q("BMI (kg/m2)")'),
    ],
)
def test_what_fails_names_the_way_that_works(read, formula, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        read(formula)


@pytest.mark.parametrize("keyword", ["dispersion", "lmbda", "shape", "correlation", "zeros"])
def test_an_offset_elsewhere_is_not_sent_to_mu(read, keyword):
    with pytest.raises(ValueError, match=r"Only mu takes an offset.*ordinary term") as caught:
        read("y + w ~ x", **{keyword: "~ offset(np.log(x))"})
    assert "offset=" not in str(caught.value)


def test_a_minus_on_the_left(read):
    with pytest.warns(SpecificationWarning, match=re.escape("I(a - b)")):
        assert read("y - w ~ x - 1").schema.responses == ("y",)


def test_a_condition_that_no_row_meets(read):
    with pytest.raises((SpecificationWarning, ValueError), match=r"False in every|zero in all"):
        read("y ~ x + I(sex == 'Male')")


def test_the_warnings_of_one_factor_come_before_the_refusal_of_a_later_one(data):
    data["sex"] = data["sex"].mask(data.index % 7 == 0, "M")
    text = "y ~ I(age & code) + sex + bs(x, df=1)"
    with pytest.warns() as caught, pytest.raises(ValueError, match="df of at least 3"):
        sample_from_formula(text, data, namespace={})
    first, second = (str(warning.message) for warning in caught)
    assert "bitwise AND" in first
    assert "labels that differ only in case" in second
