"""A quantity needs only its value to get standard errors and intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bcell import BoxCoxElliptical
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.reading.given import read_query
from bcell._prediction.uncertainty.intervals import with_intervals
from bcell._results import fit_of


class QuartileRatio(Quantity):
    """The upper quartile over the lower one."""

    def linked(self, law, query):
        logs = law.log_quantiles(np.array([0.25, 0.75]), query.targets)
        return np.diff(logs, axis=2)


def test_a_new_quantity_has_the_errors_of_its_closed_form(lognormal, table, new):
    """The log ratio is 2 z sigma, and the estimate of sigma has the variance sigma**2 / 2n."""
    fit = fit_of(lognormal)
    query = read_query(fit.problem, new, None, {})
    prediction = with_intervals(fit, QuartileRatio.of(fit.problem.layout, query), query)

    design = np.vander(table["x"], 2)
    squares = np.linalg.lstsq(design, np.log(table[["a", "b"]]), rcond=None)[1]
    log_ratio = 2 * stats.norm.ppf(0.75) * np.sqrt(squares / len(table))
    error = log_ratio / np.sqrt(2 * len(table))
    ends = log_ratio[:, None] + error[:, None] * stats.norm.ppf([0.025, 0.975])
    assert_allclose(prediction.predicted.iloc[0], np.exp(log_ratio), rtol=1e-6)
    assert_allclose(prediction.se.iloc[0], np.exp(log_ratio) * error, rtol=1e-5)
    assert_allclose(prediction.conf_int().iloc[0], np.exp(ends).ravel(), rtol=1e-5)


def test_a_bootstrap_explains_an_infinite_mean_once_in_each_call(table, new):
    res = BoxCoxElliptical.from_formula("a + b ~ x", table, family="normal", lmbda=[0, -0.5]).fit()
    replicates = res.bootstrap(3, random_state=0)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="^The mean of 'b' is infinite") as caught:
            replicates.get_prediction(new, "mean")
        assert [warning.filename for warning in caught] == [__file__]
