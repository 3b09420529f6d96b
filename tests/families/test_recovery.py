"""Every family is fitted to its own draws."""

import numpy as np
from numpy.testing import assert_allclose

from bcell import BoxCoxElliptical, BoxCoxEllipticalDistribution


def test_a_fit_recovers_the_parameters(family):
    law = BoxCoxEllipticalDistribution([5, 4], [-0.5, 0.5], [[0.2, 0.08], [0.08, 0.3]], family)
    y = law.rvs(4000, random_state=0)
    res = BoxCoxElliptical(y, family=family.with_values([None] * len(family.shapes))).fit()
    truth = np.array([np.log(5), np.log(4), -0.5, 0.5, 0.2, 0.08, 0.3, *family.values])
    assert res.converged
    assert_allclose((res.params - truth) / res.bse, 0, atol=3.5)
    assert (res.bse < 0.2 * np.abs(truth)).all()
    # The likelihood and the frozen law are separate implementations of one density.
    assert_allclose(res.get_distribution().logpdf(y).sum(), res.llf, rtol=1e-9)
