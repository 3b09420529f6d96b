"""Tables that hold z-scores against the standard normal law: coverage, and the Q statistics."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bcell._prediction import empirical
from bcell._typing import Array

#: The tests of skewness and kurtosis need this many cases.
LEAST_CASES = 20
_MOMENTS = ["mean", "variance", "skewness", "kurtosis"]


def coverage_table(
    z: Array,
    responses: Sequence[Hashable],
    levels: Array,
    alpha: float,
    case_weights: empirical.CaseWeights,
    labels: Any = None,
    title: Hashable = "group",
) -> pd.DataFrame:
    """Return the weighted share of cases below each centile, with Wilson's interval.

    Parameters
    ----------
    z : ndarray
        The z-scores, (n, responses), with NaN for those that do not count.
    responses : sequence
        The labels of its columns.
    levels : ndarray
        The levels of the centiles.
    alpha : float
        One less the level of the intervals.
    case_weights : CaseWeights
    labels : array_like, optional
        Each row's group, to report the groups separately.
    title : optional
        The name of the groups' level in the table's index.
    """
    weights, counts = case_weights
    critical = stats.norm.isf(alpha / 2)
    group_labels = pd.Series(np.zeros(len(z)) if labels is None else labels)
    codes, groups = pd.factorize(group_labels, sort=True)

    keys = []
    lines = []
    for response, scores in zip(responses, z.T, strict=True):
        for code, group in enumerate(groups):
            counted = (codes == code) & ~np.isnan(scores)
            if not counted.any():
                continue
            n_cases = int(counts[counted].sum())
            n_effective = empirical.effective_size(weights[counted], counts[counted])
            for level in levels.tolist():
                is_below = scores[counted] <= special.ndtri(level)
                share = np.average(is_below, weights=weights[counted])
                lower, upper = _wilson_interval(share, n_effective, critical)
                keys.append((response, group, level))
                lines.append((level, share, lower, upper, n_cases))
    if not lines:
        raise ValueError("No case has its covariates and a response to count. Check for NaN.")

    index: pd.Index = pd.MultiIndex.from_tuples(keys, names=["response", title, "q"])
    if labels is None:
        index = index.droplevel(1)
    columns = ["nominal", "observed", "ci_lower", "ci_upper", "n"]
    return pd.DataFrame(lines, index=index, columns=columns)


def _wilson_interval(share: float, n: float, c: float) -> Array:
    """Return the ends of the score interval for a binomial share (Wilson 1927).

    For a share s of n cases, and the normal critical value c, they are

        (n s + c**2 / 2 -+ c sqrt(n s (1 - s) + c**2 / 4)) / (n + c**2).
    """
    middle = n * share + c**2 / 2
    half_width = c * np.sqrt(n * share * (1 - share) + c**2 / 4)
    ends = (middle + np.array([-half_width, half_width])) / (n + c**2)
    return np.asarray(np.clip(ends, 0, 1))


def q_table(groups: dict[str, Array], curve_df: Sequence[float]) -> pd.DataFrame:
    """Return one response's Q statistics (Royston and Wright 2000), given each group's z-scores.

    Each group has a normal score for each of its first four moments. A moment's Q is the sum of
    the squares of its scores. It is referred to a chi-squared law on the number of groups, less
    what the fit has used up for that moment. `curve_df` holds the degrees of freedom of the curves
    of mu, the scale, lambda and the tails. They are taken off for the four moments in that order,
    except that the scale's d degrees of freedom take off only (d + 1) / 2.
    """
    scores = [_moment_scores(z) for z in groups.values()]
    table = pd.DataFrame(scores, index=list(groups), columns=_MOMENTS)
    q = (table**2).sum(min_count=1)

    mu_df, scale_df, lmbda_df, tails_df = curve_df
    df = table.count() - np.array([mu_df, (scale_df + 1) / 2, lmbda_df, tails_df])
    df = df.where(df > 0)
    tests = pd.DataFrame({"Q": q, "df": df, "pvalue": special.chdtrc(df, q)})

    table["n"] = [len(z) for z in groups.values()]
    return pd.concat([table, tests.T])


def _moment_scores(z: Array) -> list[float]:
    """Return normal scores for the mean, variance, skewness and kurtosis of a standard sample.

    The sample variance is a chi-squared variable over its n - 1 degrees of freedom. Its cube root
    is nearly normal, with the variance v = 2 / (9 (n - 1)) and the mean 1 - v (Wilson and Hilferty
    1931). The score of the mean is ``sqrt(n) mean``. Those of the skewness and the kurtosis are
    SciPy's `skewtest` and `kurtosistest`.
    """
    n = len(z)
    if n < LEAST_CASES:
        return [math.nan] * len(_MOMENTS)
    of_mean = z.mean() * math.sqrt(n)
    v = 2 / (9 * (n - 1))
    of_variance = (z.var(ddof=1) ** (1 / 3) - 1 + v) / math.sqrt(v)
    return [of_mean, of_variance, stats.skewtest(z).statistic, stats.kurtosistest(z).statistic]
