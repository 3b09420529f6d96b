"""What the summary shows."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import bcell
from bcell import BoxCoxElliptical, families
from bcell._report.tabulation import number


@pytest.fixture(scope="module")
def metals():
    return bcell.datasets.load_metals()[:300]


@pytest.fixture(scope="module")
def fit(metals):
    return BoxCoxElliptical.from_formula("lead + selenium ~ age", metals).fit()


def cells(summary, label):
    """Return what follows a label on the first line that it starts."""
    line = next(line for line in str(summary).splitlines() if line.startswith(label + " "))
    return line.removeprefix(label).split()


def prose(summary):
    return " ".join(str(summary).split())


def test_order_and_numbers(fit):
    text = str(fit.summary(alpha=0.1))
    parts = ["AIC", "lead: log mu", "selenium: log mu", "lambda[lead]", "dispersion[lead,", "\ndf "]
    assert sorted(parts, key=text.index) == parts
    name = "lambda[lead]"
    row = [fit.params, fit.bse, fit.tvalues, fit.pvalues, *fit.conf_int(0.1).T.to_numpy()]
    expected = [np.asarray(column)[4] for column in row]
    assert_allclose(np.array(cells(text, name), dtype=float), expected, atol=5.1e-4)
    assert "[0.05" in text and f"{fit.aic:.3f}" in text and "Margins" not in text


def test_no_test_of_a_variance_or_of_df(fit):
    assert len(cells(fit.summary(), "dispersion[lead,lead]")) == 2
    assert len(cells(fit.summary(), "df")) == 2


def test_log_normal_margins_and_correlation(metals):
    endog = metals[["lead", "selenium"]]
    summary, logs = BoxCoxElliptical(endog, family="normal", lmbda=0).fit().summary(), np.log(endog)
    mu, sd, r = np.exp(logs["lead"].mean()), logs["lead"].std(ddof=0), logs.corr().iloc[0, 1]
    low, high = stats.lognorm(sd, scale=mu).ppf([0.25, 0.75])
    expected = [mu, mu * sd / 300**0.5, mu, 0.75 * (high - low) / mu]
    assert_allclose(np.array(cells(summary, "lead"), dtype=float), expected, atol=6e-5)
    shown = np.array(cells(summary, "dispersion[lead,selenium]")[2:], dtype=float)
    assert_allclose(shown, [r, (1 - r * r) / 300**0.5], atol=6e-5)
    assert cells(summary, "lambda[lead]") == ["0.0000", "fixed"]


def test_long_names_stay_whole_within_100_columns(metals):
    names = {"lead": "blood_lead_concentration_" * 2, "selenium": "sélénium_sanguin_" * 3}
    exog = pd.DataFrame({"const": 1.0, "age_at_the_examination_" * 3: metals["age"] * 1e9})
    res = BoxCoxElliptical(metals[list(names)].rename(columns=names), exog, family="normal").fit()
    text = str(res.summary())
    assert max(map(len, text.splitlines())) <= 100
    assert all(name in text for name in [*names.values(), *exog])


def test_limits():
    light = np.exp(np.random.default_rng(0).beta(4, 4, 200))
    summary = BoxCoxElliptical(light, lmbda=0).fit().summary()
    assert cells(summary, "df") == ["inf", "at", "limit"] and "the normal fit" in prose(summary)
    y = pd.read_csv(Path(__file__).parents[1] / "data" / "ridge.csv")["a"]
    with pytest.warns(bcell.BoundaryWarning):
        summary = BoxCoxElliptical(y, family="normal").fit().summary()
    assert cells(summary, "a")[:3] == ["at", "limit", "10.3924"]
    assert "infinite dispersion for 'a'" in prose(summary) and "nan" not in str(summary)


def test_notes(fit, metals):
    assert "is the ratio of medians" in prose(fit.summary())
    res = BoxCoxElliptical.from_formula(
        "lead ~ age", metals, dispersion="~ sex", weights="age", family=families.StudentT(9)
    ).fit()
    text = prose(res.summary())
    assert "is the ratio of medians" not in text and "lead: log scale" in text
    assert "AIC: n/a" in text and "sandwich" in text and "df 9.0000 fixed" in text
    with pytest.warns(ConvergenceWarning):
        text = prose(fit.model.fit(maxiter=1).summary())
    assert "Converged: False" in text and "did not converge" in text


def test_other_formats_escape_names(fit):
    summary = fit.summary(yname=["<Pb>", "Se_50%"], title="A & B")
    assert "lambda[&lt;Pb&gt;]" in summary.as_html() and "<Pb>" not in summary._repr_html_()
    assert r"Se\_50\%" in summary.as_latex() and r"A \& B" in summary.as_latex()
    assert "dispersion[<Pb>,Se_50%]" in [r[0] for r in csv.reader(io.StringIO(summary.as_csv()))]
    with pytest.raises(ValueError, match="Give 10"):
        fit.summary(xname=["one"])


def test_numbers_keep_three_digits():
    for value in np.outer([1.2345, -9.99999], 10.0 ** np.arange(-120, 121)).ravel():
        assert len(number(value)) <= 10
        assert_allclose(float(number(value)), value, rtol=5e-3)


@pytest.mark.parametrize("name", ["=1+2", "+x", "-1", "@age", " =cmd", "a;=1", "b\n=2"])
def test_names_stay_text_in_a_spreadsheet(name):
    metals = bcell.datasets.load_metals()[:100]
    exog = metals[["age"]].set_axis([name], axis=1).assign(const=1.0)
    res = BoxCoxElliptical(metals["lead"].rename(name), exog, family="normal").fit()
    summary = res.summary(title=name)
    for text in (summary.as_csv(), "".join(table.as_csv() for table in summary.tables)):
        rows = list(csv.reader(io.StringIO(text)))
        shown = f"'{name}" if name.strip()[0] in "=+-@" else name
        assert rows[0] == [shown]
        assert [row[0] for row in rows if row[0].lstrip().startswith(tuple("=+-@"))] == []
        assert [float(row[1]) for row in rows if row[0] == "const"] == [
            pytest.approx(res.params.iloc[1], abs=1e-4)
        ]
        assert res.params.iloc[1] < 0
        assert float(rows[1][3]) == pytest.approx(res.llf, abs=1e-3)
