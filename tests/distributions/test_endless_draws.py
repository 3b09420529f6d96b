"""Draws that would never end are refused before any work."""

import numpy as np
import pytest

from bcell import BoxCoxEllipticalDistribution, TruncatedEllipticalDistribution
from bcell._distributions.frozen.zeros import ZeroAdjustedDistribution

JOINT = BoxCoxEllipticalDistribution([1, 1], 0.5, np.eye(2))
LAWS = [
    JOINT,
    JOINT.marginal(0),
    TruncatedEllipticalDistribution(0, 1, lower=0),
    ZeroAdjustedDistribution(JOINT, np.zeros(2)),
]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("size", [10**12, (10**6, 10**6), np.full(3, 2**32), (0, 10**30)])
def test_too_many_values(law, size):
    with pytest.raises(ValueError, match=r"size=.* values, and the limit is 500,000,000"):
        law.rvs(size)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("name", "value"), [("burn_in", 10**12), ("thin", 10**6), ("size", 2 * 10**8)]
)
def test_too_long_a_chain(law, name, value):
    with pytest.raises(ValueError, match=f"{name}={value}.* the limit is 100,000,000"):
        law.rvs(**{"size": 1000, "method": "gibbs", name: value})
