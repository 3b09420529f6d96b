"""Each kind of predictive law, against a bivariate log-normal law worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell._distributions.rowwise.laws import RowLaws
from bcell._distributions.rowwise.zeros import RowLawsWithZeros
from bcell._util.bounds import Bounds
from bcell.families import Normal

LOG_NU = np.array([[0.0, 0.5], [1.0, -0.5], [-1.0, 0.0]])
SCALE = np.array([0.6, 0.9])
RHO = 0.7
Y = np.array([[0.8, 2.0], [5.0, 0.3], [0.1, 1.5]])
#: The second response is given, if any is. The tests ask about the first.
KNOWN = Bounds.of(Y).only([1])


def row_laws(share_of_zeros):
    corr = np.array([[1, RHO], [RHO, 1]])
    parameters = LOG_NU, np.zeros(2), np.zeros(2), SCALE[None], corr, Normal()
    if not share_of_zeros:
        return RowLaws(*parameters)
    odds = np.tile([special.logit(share_of_zeros), -np.inf], (len(Y), 1))
    return RowLawsWithZeros(*parameters, zero=odds)


@pytest.fixture(params=[0, 0.2], ids=["positive", "with zeros"])
def zeros(request):
    return request.param


@pytest.fixture(params=[False, True], ids=["marginal", "conditional"])
def conditional(request):
    return request.param


@pytest.fixture
def law(zeros, conditional):
    return row_laws(zeros).given(KNOWN) if conditional else row_laws(zeros)


@pytest.fixture
def positive(conditional):
    """The law of the first response's positive values."""
    if not conditional:
        return stats.lognorm(SCALE[0], scale=np.exp(LOG_NU[:, 0]))
    z = (np.log(Y[:, 1]) - LOG_NU[:, 1]) / SCALE[1]
    log_median = LOG_NU[:, 0] + RHO * SCALE[0] * z
    return stats.lognorm(SCALE[0] * np.sqrt(1 - RHO**2), scale=np.exp(log_median))


def test_tails(law, positive, zeros):
    sf = (1 - zeros) * positive.sf(Y[:, 0])
    assert_allclose(np.exp(law.log_tails(Y, [0]))[:, :, 0], [1 - sf, sf], rtol=1e-9)
    assert_allclose(special.expit(law.zero_odds[:, 0]), zeros)


@pytest.mark.parametrize("q", [[0.1, 0.9], [[0.1, 0.9], [0.5, 0.6], [0.3, 0.99]]])
def test_quantiles_at_shared_levels_and_at_each_rows_own(law, positive, zeros, q):
    among_positive = np.maximum(np.broadcast_to(q, (3, 2)) - zeros, 0) / (1 - zeros)
    quantiles = np.exp(law.log_quantiles(np.array(q), [0]))
    assert_allclose(quantiles[:, 0], positive.ppf(among_positive.T).T, rtol=1e-9)


def test_probability_of_a_box(law, positive, zeros):
    lower = np.full(Y.shape, -np.inf)
    upper = Y * [1, np.inf]
    assert_allclose(law.probability(lower, upper), zeros + (1 - zeros) * positive.cdf(Y[:, 0]))
    lower[:, 0] = 0.5 * Y[:, 0]
    between = positive.cdf(Y[:, 0]) - positive.cdf(0.5 * Y[:, 0])
    assert_allclose(law.probability(lower, upper), (1 - zeros) * between)


def test_a_box_that_misses_a_given_value_has_no_probability(zeros):
    upper = Y * [np.inf, 1]
    upper[0, 1] *= 0.9
    law = row_laws(zeros).given(KNOWN)
    assert_allclose(law.probability(np.full(Y.shape, -np.inf), upper), [0, 1, 1])


def test_log_likelihood_of_a_value_and_of_an_interval(law, positive, zeros):
    cells = Bounds.of(Y).only([0])
    assert_allclose(np.exp(law.log_likelihood(cells)), (1 - zeros) * positive.pdf(Y[:, 0]))
    cells.upper[:, 0] = np.inf
    assert_allclose(np.exp(law.log_likelihood(cells)), (1 - zeros) * positive.sf(Y[:, 0]))


def test_conditioning_on_an_interval(law, positive):
    above = Bounds.of(Y).only([0])
    above.upper[:, 0] = np.inf
    law = law.given(above)
    medians = np.exp(law.log_quantiles(np.array([0.5]), [0]))[:, 0, 0]
    assert_allclose(medians, positive.isf(0.5 * positive.sf(Y[:, 0])), rtol=1e-8)
    upper = np.column_stack([medians, np.full(3, np.inf)])
    assert_allclose(law.probability(np.full(Y.shape, -np.inf), upper), 0.5, rtol=1e-8)


def test_draws(law, positive, zeros):
    rows = np.tile(np.arange(3), 400)
    draws = law.take(rows).sample(np.random.default_rng(0), 2)
    assert draws.shape == (2, len(rows), 2)
    first = draws[:, :, 0].reshape(-1, 3)
    assert_allclose((first == 0).mean(), zeros, atol=0.03)
    assert stats.kstest(positive.cdf(first)[first > 0], "uniform").pvalue > 1e-3
