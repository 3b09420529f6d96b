"""``K = P(Z < h)`` from SciPy's distribution functions, for ``normalizer="scipy"``.

SciPy does not say how accurate a value is, so each is compared with bcell's own, which the
derivatives need anyway.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import scipy
from scipy import stats

from bcell._probability.correlation import of_rows
from bcell._probability.integral import Integral
from bcell._typing import Array
from bcell._util.messages import warn

#: The usual relative error of SciPy's values, and the least that is reported for them.
_USUAL_ERROR = 1e-4
#: A value with a larger relative error would move the log-likelihood of 2,000 cases by 0.6.
_WORST_ERROR = 3e-4
#: SciPy's default number of points for each wall.
_POINTS = 1000
#: The points for each wall that the rows of a call share among them for second tries.
_MORE_POINTS = 32_000
#: A wall that cuts off less is left out. SciPy's normal CDF goes wrong at huge finite limits.
_NEGLIGIBLE = 1e-17
#: A t law with this df replaces the normal, where that cannot be seeded or given more points.
_NORMAL_DF = 1e10
_NORMAL_TAKES_SEED = np.lib.NumpyVersion(scipy.__version__) >= "1.17.0"


def with_scipy_values(ours: Integral, limits: Array, corr: Array, df: float) -> Integral:
    """Return `ours` with SciPy's values for the t law with `df`, which is infinite for the normal.

    Their largest distance from ours is added to the error. A value that is unusually far off is
    tried again with more points. If it is still too far off, `ours` is returned with a warning.

    `ours` is bcell's K at the `limits`, (R, m), with the correlations (m, m) or (R, m, m).
    """
    rows, m = limits.shape
    our_error = float(ours.error.max(initial=0))
    more_points = _MORE_POINTS // max(rows, 1)
    differences = np.zeros(rows)
    for i, value in enumerate(ours.value):
        matrix = of_rows(corr, i)
        differences[i] = _cdf(limits[i], matrix, df) - value
        is_usual = abs(differences[i]) <= _USUAL_ERROR * value + our_error
        if not is_usual and more_points > _POINTS:
            differences[i] = _cdf(limits[i], matrix, df, more_points) - value
        if not abs(differences[i]) <= _WORST_ERROR * value + our_error:
            _warn_of_inaccuracy(df)
            return ours

    error = our_error + float(np.abs(differences).max(initial=0))
    if m > 1:
        error = max(error, _USUAL_ERROR * float(ours.value.min(initial=1)))
    return ours._replace(value=ours.value + differences, error=np.full(rows, error))


def _warn_of_inaccuracy(df: float) -> None:
    family = "the normal family" if df == math.inf else f"df = {df:.2g}"
    warn(
        f"SciPy's probabilities are too inaccurate for this model ({family}), so bcell used its "
        f"own. The results can be trusted, but normalizer='scipy' is no independent check of "
        f"them. Leave that option out.",
        RuntimeWarning,
    )


def _cdf(limits: Array, corr: Array, df: float, points: int = _POINTS) -> float:
    """Return SciPy's value for one row, with a fixed seed and so many `points` for each wall."""
    matters = stats.t.sf(limits, df) > _NEGLIGIBLE
    h = limits[matters]
    corr = corr[np.ix_(matters, matters)]
    if len(h) < 2:
        return float(stats.t.cdf(h, df).prod())
    if df == math.inf and _NORMAL_TAKES_SEED and points == _POINTS:
        return float(stats.multivariate_normal(cov=corr, allow_singular=True, seed=0).cdf(h))
    if df < 1 and _misreads_small_df():
        h = h / math.sqrt(df)
    value = stats.multivariate_t.cdf(
        h,
        shape=corr,
        df=min(df, _NORMAL_DF),
        maxpts=points * len(h),
        allow_singular=True,
        random_state=0,
    )
    return float(value)


@cache
def _misreads_small_df() -> bool:
    """Tell whether SciPy's t CDF at h is, for df < 1, the true one at ``h * sqrt(df)``.

    SciPy 1.17 divides the limits by ``max(1, sqrt(df))`` where it should by ``sqrt(df)``. The
    fault is looked for, so that a release without it is not corrected twice.
    """
    df = 0.25
    # By symmetry, a limit of 0 on an uncorrelated coordinate halves the probability.
    answer = 2 * stats.multivariate_t.cdf([1, 0], shape=np.eye(2), df=df, random_state=0)
    right = stats.t.cdf(1, df)
    misread = stats.t.cdf(math.sqrt(df), df)
    return bool(abs(answer - misread) < abs(answer - right))
