"""Tails so heavy that the median radius is astronomic, and floats cannot hold all the mass.

Every elliptical law gives a cone at its centre the probability that the normal law does.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcell import TruncatedEllipticalDistribution, families
from bcell._distributions.rowwise import rays
from bcell._probability.box.records import Box
from bcell._probability.box.with_derivatives import log_box_density
from bcell._probability.sampled.remote_box import log_remote_box

HEAVY = [families.StudentT(0.001), families.StudentT(0.01), families.Slash(0.02)]


def equicorrelated(m, rho):
    return rho + (1 - rho) * np.eye(m)


def positive_orthant(m, rho):
    """Sheppard's formula, which holds for up to three coordinates."""
    pairs = m * (m - 1) / 2
    return 0.5**m + pairs * np.arcsin(rho) / (2 ** (m - 1) * np.pi)


@pytest.mark.parametrize("family", HEAVY, ids=repr)
@pytest.mark.parametrize(("m", "rho"), [(2, -1 + 1e-8), (2, -1 + 1.5e-7), (3, -0.5 + 1e-7)])
def test_narrow_cone(family, m, rho):
    law = TruncatedEllipticalDistribution(np.zeros(m), equicorrelated(m, rho), family=family)
    assert_allclose(law.logsf(np.zeros(m)), np.log(positive_orthant(m, rho)), rtol=0, atol=1e-8)


@pytest.mark.parametrize("family", HEAVY, ids=repr)
def test_thin_strip_is_half_of_its_margin(family):
    law = TruncatedEllipticalDistribution([0, 0], np.eye(2), family=family)
    line = family.law(1)
    margin = np.diff(line.cdf(np.array([1, 1.01])))
    assert_allclose(law.probability([1, 0], [1.01, np.inf]), margin / 2, rtol=1e-7)


@pytest.mark.parametrize("family", HEAVY, ids=repr)
@pytest.mark.parametrize(("m", "rho"), [(1, 0), (2, 0.3), (2, -1 + 1e-12)])
def test_cone_with_derivatives(family, m, rho):
    lower = np.zeros((1, m))
    corr = equicorrelated(m, rho)[None]
    box = Box(lower[:, :0], lower, lower + np.inf, corr, np.zeros(1), family.law(m))
    logs = log_box_density(box, 1)
    probability = positive_orthant(m, rho)
    assert_allclose(logs.value, np.log(probability), rtol=0, atol=1e-7)
    if m == 2:
        in_rho = 1 / (2 * np.pi * np.sqrt((1 - rho) * (1 + rho)))
        assert_allclose(logs.gradient[0, 4], in_rho / probability, rtol=1e-6)


def test_sampling_owns_up_to_the_mass_that_it_cannot_reach():
    low = np.zeros(2)
    with pytest.raises(ValueError, match="may be off by"):
        log_remote_box(families.StudentT(0.001).law(2), np.eye(2), low, low + np.inf, 0)


@pytest.mark.parametrize("family", HEAVY, ids=repr)
def test_ray_from_the_centre_has_the_radial_tail(family):
    law = family.law(2)
    radius = np.array([3.0])
    log_mass = rays.log_mass(law, np.zeros((1, 3)), radius, np.array([np.inf]))
    assert_allclose(2 * np.pi * np.exp(log_mass), law.radial_sf(radius), rtol=1e-9)
