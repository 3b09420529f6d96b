"""K from SciPy's distribution functions, for ``normalizer="scipy"``.

SciPy does not say how accurate a value is, so each is held against our own, which the
derivatives need anyway.
"""

from __future__ import annotations

import math
import warnings
from functools import cache

import numpy as np
import scipy
from scipy import stats

from bcell._probability.faces.derivatives import Orthant
from bcell._typing import Array

#: The usual error of SciPy's values, and the least that is reported for them.
_USUAL_ERROR = 1e-4
#: A value with a larger relative error would move the log-likelihood of 2,000 cases by 0.6.
_WORST_ERROR = 3e-4
#: Points for each wall: SciPy's default, and what the rows of a call share for second tries.
_POINTS, _MORE_POINTS = 1000, 32_000
#: A wall that cuts off less is left out. SciPy's normal CDF goes wrong at huge finite limits.
_NEGLIGIBLE = 1e-17
#: A t law with this df stands in for the normal, where that cannot be seeded or given points.
_NORMAL_DF = 1e10
_SEEDED_NORMAL = np.lib.NumpyVersion(scipy.__version__) >= "1.17.0"


def from_scipy(own: Orthant, limits: Array, corr: Array, df: float) -> Orthant:
    """Return our `own` result with SciPy's values, and with their distance from ours as error."""
    shift, more = np.zeros(len(limits)), _MORE_POINTS // max(len(limits), 1)
    for i, (h, value) in enumerate(zip(limits, own.value[0], strict=True)):
        matrix = corr if corr.ndim == 2 else corr[i]
        shift[i] = _cdf(h, matrix, df) - value
        if not abs(shift[i]) <= _USUAL_ERROR * value + own.error and more > _POINTS:
            shift[i] = _cdf(h, matrix, df, more) - value
        if not abs(shift[i]) <= _WORST_ERROR * value + own.error:
            _warn(df)
            return own
    error = own.error + float(np.abs(shift).max(initial=0))
    least = _USUAL_ERROR * float(own.value[0].min(initial=1)) * (limits.shape[1] > 1)
    return own._replace(value=own.value + shift, error=max(error, least))


def _warn(df: float) -> None:
    family = "the normal family" if df == math.inf else f"df = {df:.2g}"
    warnings.warn(
        f"SciPy's probabilities are too inaccurate for this model ({family}), so bcell used its "
        f"own. The results can be trusted, but normalizer='scipy' is no independent check of "
        f"them. Leave that option out.",
        RuntimeWarning,
        stacklevel=2,
    )


def _cdf(limits: Array, corr: Array, df: float, points: int = _POINTS) -> float:
    walls = stats.t.sf(limits, df) > _NEGLIGIBLE
    h, corr = limits[walls], corr[np.ix_(walls, walls)]
    if len(h) < 2:
        return float(stats.t.cdf(h, df).prod())
    if df == math.inf and _SEEDED_NORMAL and points == _POINTS:
        return float(stats.multivariate_normal(cov=corr, allow_singular=True, seed=0).cdf(h))
    if df < 1 and _misreads_small_df():
        h = h / math.sqrt(df)
    options = {"maxpts": points * len(h), "allow_singular": True, "random_state": 0}
    return float(stats.multivariate_t.cdf(h, shape=corr, df=min(df, _NORMAL_DF), **options))


@cache
def _misreads_small_df() -> bool:
    """Tell whether SciPy's t CDF at h is, for df < 1, the true one at ``h * sqrt(df)``.

    SciPy 1.17 divides the limits by ``max(1, sqrt(df))`` where it should by ``sqrt(df)``. The
    fault is looked for, so that a release without it is not corrected twice.
    """
    df = 0.25
    # By symmetry, a limit of 0 on an uncorrelated coordinate halves the probability.
    found = 2 * stats.multivariate_t.cdf([1, 0], shape=np.eye(2), df=df, random_state=0)
    right, misread = stats.t.cdf([1, math.sqrt(df)], df)
    return bool(abs(found - misread) < abs(found - right))
