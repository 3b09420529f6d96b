"""The shortcut for three or more responses, against solving again at every step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcell import BoxCoxElliptical, BoxCoxEllipticalDistribution, families
from bcell._distributions.rowwise import quantile_slopes


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": families.PowerExponential(1.3), "lmbda": [0, None, 0.8]},
        {"family": "normal", "dispersion": "~ x"},
    ],
)
def test_standard_errors_of_quantiles(options, monkeypatch):
    law = BoxCoxEllipticalDistribution(
        [3, 4, 5], [0.3, -0.6, 0.8], 0.15 * (1 + np.eye(3)), family=families.StudentT(7)
    )
    data = dict(zip("abc", law.rvs(1500, random_state=3).T, strict=True), x=np.arange(1500) % 3)
    res = BoxCoxElliptical.from_formula("a + b + c ~ x", data, **options).fit()
    assert not res.at_boundary
    request = {"exog": {"x": [0, 2]}, "which": "quantile", "q": [0.05, 0.9]}
    monkeypatch.setattr(quantile_slopes, "is_regular", lambda *_: True)
    quick = res.get_prediction(**request).se
    monkeypatch.setattr(quantile_slopes, "is_regular", lambda *_: False)
    assert_allclose(quick, res.get_prediction(**request).se, rtol=1e-4)
