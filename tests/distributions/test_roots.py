"""The solver that inverts every distribution function, against SciPy's closed-form quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from bcell._util.roots import Secant, invert_log_odds, slope_from_density
from bcell.families import Normal, PowerExponential, StudentT
from bcell.families._varying import law_by_row

ODDS = np.array([-600, -100, -20, -3, -0.4, 0.1, 1, 7, 40, 250, 600])
#: Laws of x whose log odds grow linearly, quadratically and exponentially.
LAWS = [stats.logistic(3, 0.01), stats.norm(-2, 5), stats.gumbel_r(), stats.laplace(1, 2)]


def log_odds_of(law):
    def log_odds(x):
        with np.errstate(all="ignore"):
            return law.logcdf(x) - law.logsf(x)

    return log_odds


def with_density(law, asked):
    def log_odds(equations, x):
        asked.append(equations)
        value = log_odds_of(law)(x)
        with np.errstate(all="ignore"):
            return value, slope_from_density(value, law.logpdf(x))

    return log_odds


def quantiles(law, odds):
    tail = special.expit(-np.abs(odds))
    return np.where(odds < 0, law.ppf(tail), law.isf(tail))


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_newton_from_an_open_bracket(law):
    asked = []
    start = np.zeros(len(ODDS))
    roots = invert_log_odds(with_density(law, asked), ODDS, start, (-np.inf, np.inf), 1e-7, 1.0)
    assert roots.converged.all()
    assert_allclose(roots.x, quantiles(law, ODDS), rtol=1e-13)
    assert len(asked) < 20
    assert len(asked[-1]) < len(ODDS)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_secant_in_a_wide_bracket(law):
    low = np.full(len(ODDS), -2000.0)
    secant = Secant(log_odds_of(law), low, log_odds_of(law)(low))
    roots = invert_log_odds(secant, ODDS, np.zeros(len(ODDS)), (low, 2000.0), 1e-12)
    assert roots.converged.all()
    assert_allclose(roots.x, quantiles(law, ODDS), rtol=1e-13)


@pytest.mark.parametrize("factor", [np.nan, 0.0, 1e-3])
def test_bisection_makes_up_for_a_useless_slope(factor):
    law = stats.norm()

    def log_odds(equations, x):
        value, slope = with_density(law, [])(equations, x)
        return value, factor * slope

    roots = invert_log_odds(log_odds, ODDS, np.zeros(len(ODDS)), (-50.0, 50.0), 1e-16)
    assert_allclose(roots.x, quantiles(law, ODDS), rtol=1e-12)


def test_roots_out_of_reach():
    def flat(equations, x):
        return np.zeros(len(x)), np.zeros(len(x))

    target = np.array([-1.0, 1.0])
    line = (-np.inf, np.inf)
    assert not invert_log_odds(flat, target, np.zeros(2), line, 1e-7, 1.0).converged.any()
    assert_array_equal(invert_log_odds(flat, target, np.zeros(2), line, 1e-7, 1e290).x, line)


def test_no_equations_cost_nothing():
    assert invert_log_odds(None, np.empty(0), np.empty(0), (0.0, 1.0), 1e-7).x.shape == (0,)


def test_radii_with_shapes_by_row():
    odds = ODDS[1:-2]
    df = np.linspace(1, 30, len(odds))
    log_radii = law_by_row(StudentT(), 2, df[:, None]).log_radius(odds)
    # In two dimensions P(R > r) = (1 + r**2 / df)**(-df / 2).
    squares = df * np.expm1(-2 / df * special.log_expit(-odds))
    assert_allclose(np.exp(2 * log_radii), squares, rtol=1e-12)


def test_radii_from_tables():
    # With beta = 1 a conditional law is normal, and other values of beta take tables.
    law = PowerExponential(1 + 1e-13).law(3).conditional(2, 1.0)
    levels = special.expit(ODDS[:5])
    assert_allclose(law.radial_isf(levels), stats.rayleigh.isf(levels), rtol=1e-9)
    assert_allclose(law.radial_ppf(levels), stats.rayleigh.ppf(levels), rtol=1e-9)


def test_radii_whose_tail_underflows():
    odds = np.array([691, 1e4, 1e13, 1e200])
    assert_allclose(Normal().law(2).log_radius(odds), 0.5 * np.log(2 * odds), rtol=1e-14)
