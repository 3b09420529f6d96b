"""The mass of a batch of truncated laws: when it is handed on, and when it is found afresh."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from bcell._distributions.truncated import laws
from bcell._distributions.truncated.quantiles import quantiles
from bcell.families import Normal

SCALE = np.array([[0.5], [1.0], [3.0]])


@pytest.fixture
def batch():
    """Normal laws with the wall at -1, whose mass is Phi(1 / scale)."""
    return laws.TruncatedLaws.boxcox(Normal().law(1), np.eye(1), np.zeros(1), SCALE, np.ones(1))


@pytest.fixture
def integrals(monkeypatch):
    """The number of rows in each integral for a mass."""
    sizes = []
    log_box = laws.log_box

    def counted(law, corr, low, high, q):
        sizes.append(len(low))
        return log_box(law, corr, low, high, q)

    monkeypatch.setattr(laws, "log_box", counted)
    return sizes


def test_rows_keep_a_known_mass(batch, integrals):
    rows = np.array([2, 0, 2, 1])
    taken = batch.normalized().take(rows).normalized()
    assert_allclose(taken.log_mass, special.log_ndtr(1 / SCALE[rows, 0]))
    assert integrals == [3]


def test_other_laws_have_their_own_mass(batch):
    known = batch.normalized()
    assert_allclose(known.changed(scale=2 * SCALE).log_mass, special.log_ndtr(0.5 / SCALE[:, 0]))
    upper_halves = known.within(np.zeros((3, 1)), np.full((3, 1), np.inf))
    assert_allclose(upper_halves.log_mass, np.log(0.5))


def test_quantiles_take_one_integral_for_the_mass(batch, integrals):
    quantiles(batch, [0], np.array([-30.0, 0.0, 5.0]))
    assert integrals == [3]
