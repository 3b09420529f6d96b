"""A laboratory's qualifiers, and the bins of pandas.cut, against the lognormal's likelihood."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bcell import BoxCoxElliptical

PLAIN = {"family": "normal", "lmbda": 0}
LAW = stats.lognorm(1)
VALUES = np.random.default_rng(0).lognormal(size=60)


def loglike_of(cell, **options):
    """Return the log-likelihood of one cell under `LAW`."""
    return BoxCoxElliptical([cell, *VALUES], **PLAIN, **options).loglikeobs([0, 1])[0]


@pytest.fixture(scope="module")
def fitted():
    return BoxCoxElliptical(VALUES, **PLAIN).fit()


@pytest.mark.parametrize(
    "cell", ["<0.5 U", "0.5 U", "0.5U", "0.5 UJ", "5e-1 u", "0.5 (U)", "< 0.5 J", "ND (0.5)"]
)
def test_a_non_detect(cell, fitted):
    assert_allclose(loglike_of(cell), LAW.logcdf(0.5))
    assert fitted.logpdf([cell]) == fitted.logpdf(["<0.5"])


@pytest.mark.parametrize("cell", ["0.7 J", "0.7J", "0.7 J+", "0.7 J-", "J 0.7"])
def test_an_estimate(cell):
    assert_allclose(loglike_of(cell), LAW.logpdf(0.7))


def test_a_qualifier_alone_takes_the_limit():
    assert_allclose(loglike_of("U", censor_below=0.4), LAW.logcdf(0.4))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("0.5 R", "qualifier R marks a result that was rejected"),
        ("R", "qualifier R marks"),
        ("0.5 B", "qualifier B marks"),
        ("0.5E", "qualifier E marks"),
        ("0.5 NJ", "qualifier NJ marks"),
        ("0.5 X", "Only the qualifiers U, UJ"),
        (">0.5 U", "'>0.5 U'"),
        ("0,5 U", "with a comma"),
        ("0 U", "negative or zero bound"),
        ("U", "without a limit"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(cell, message):
    with pytest.raises(ValueError, match=message):
        loglike_of(cell)


def test_a_column_of_qualifiers_gets_advice_that_works():
    low = VALUES <= 0.5
    marks = np.where(low, np.resize(["U", "UJ"], 60), np.resize(["J", None, ""], 60))
    data = pd.DataFrame({"y": np.maximum(VALUES, 0.5), "mark": marks})
    with pytest.raises(ValueError, match="holds a laboratory's qualifiers") as refusal:
        BoxCoxElliptical.from_formula("y ~ 1", data, censor_below="mark")
    flags = eval(re.search(r"data\['mark'\]\.isin\(.*?\)", str(refusal.value))[0])
    model = BoxCoxElliptical.from_formula("y ~ 1", data, censor_below=flags, **PLAIN)
    assert_allclose(model.loglikeobs([0, 1]), np.where(low, LAW.logcdf(0.5), LAW.logpdf(VALUES)))


def test_arithmetic_on_laboratory_text_gets_its_own_advice():
    data = {"hg": ["<0.5", *VALUES]}
    with pytest.raises(ValueError, match=r"'hg' has.*response that stands by itself.*units"):
        BoxCoxElliptical.from_formula("I(hg * 1000) ~ 1", data)


def test_two_limits_for_one_response_are_refused():
    with pytest.raises(ValueError, match="keys, 'y', 0, are the same response"):
        BoxCoxElliptical(VALUES, censor_below={"y": 1, 0: 2})


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        *(([0, 1, 2, 50], {"include_lowest": True, "precision": p}) for p in (0, 1, 2, 5, 15)),
        ([0, 1, 2, np.inf], {"right": False}),
        ([-np.inf, 1, 2, np.inf], {}),
    ],
)
def test_bins(edges, options, fitted):
    bins = pd.Series(pd.cut(VALUES, edges, **options))
    expected = np.log(np.diff(LAW.cdf(edges)))[bins.cat.codes]
    for cells in bins, bins.astype(str), bins.astype(object):
        assert_allclose(BoxCoxElliptical(cells, **PLAIN).loglikeobs([0, 1]), expected)
    assert fitted.logpdf([bins.cat.categories[0]]) == fitted.logpdf(["<1"])


def test_bins_whose_lowest_edge_pandas_chose_below_zero():
    for bins in pd.qcut(VALUES / 4, 3, precision=1), pd.cut(np.r_[1e-4, VALUES], 4):
        assert bins.categories[0].left < 0
        expected = np.log(LAW.cdf(bins.categories.right) - LAW.cdf(bins.categories.left))
        model = BoxCoxElliptical(pd.Series(bins), **PLAIN)
        assert_allclose(model.loglikeobs([0, 1]), expected[bins.codes])
    with pytest.raises(ValueError, match="negative or zero bound"):
        BoxCoxElliptical(pd.Series(pd.cut(VALUES, [-5, 1, 2, 50])))
