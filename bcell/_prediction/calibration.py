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


def coverage_table(
    z: Array,
    responses: Sequence[Hashable],
    levels: Array,
    alpha: float,
    weighting: tuple[Array, Array],
    labels: Any = None,
    title: Hashable = "group",
) -> pd.DataFrame:
    """Return the shares below each level, for `weighting` as from `empirical.weights_of`."""
    (weights, counts), reach = weighting, stats.norm.isf(alpha / 2)
    codes, names = pd.factorize(
        pd.Series(np.zeros(len(z)) if labels is None else labels), sort=True
    )
    keys, rows = [], []
    for label, column in zip(responses, z.T, strict=True):
        for code, group in enumerate(names):
            if not (at := (codes == code) & ~np.isnan(column)).any():
                continue
            n = empirical.effective_size(weights[at], counts[at])
            for level in levels.tolist():
                share = np.average(column[at] <= special.ndtri(level), weights=weights[at])
                half = reach * np.sqrt(n * share * (1 - share) + reach**2 / 4)
                limits = (n * share + reach**2 / 2 + np.array([-half, half])) / (n + reach**2)
                keys.append((label, group, level))
                rows.append((level, share, *np.clip(limits, 0, 1), int(counts[at].sum())))
    if not rows:
        raise ValueError("No case has its covariates and a response to count. Check for NaN.")
    index = pd.MultiIndex.from_tuples(keys, names=["response", title, "q"])
    columns = ["nominal", "observed", "ci_lower", "ci_upper", "n"]
    return pd.DataFrame(
        rows, index=index.droplevel(1) if labels is None else index, columns=columns
    )


def _moment_scores(z: Array) -> list[float]:
    """Return normal scores for the mean, variance, skewness and kurtosis of a standard sample."""
    n = len(z)
    if n < LEAST_CASES:
        return [math.nan] * 4
    # Wilson and Hilferty's cube root of a chi-squared variable.
    variance = 2 / (9 * (n - 1))
    spread = (z.var(ddof=1) ** (1 / 3) - 1 + variance) / math.sqrt(variance)
    return [z.mean() * math.sqrt(n), spread, stats.skewtest(z)[0], stats.kurtosistest(z)[0]]


def q_table(groups: dict[str, Array], used: Sequence[float]) -> pd.DataFrame:
    """Return one response's Q statistics, given each group's z-scores.

    `used` has the degrees of freedom of the curves of mu, the scale, lambda and the tails.
    """
    columns = ["mean", "variance", "skewness", "kurtosis"]
    table = pd.DataFrame([_moment_scores(z) for z in groups.values()], list(groups), columns)
    total = (table**2).sum(min_count=1)
    df = table.count() - np.array([used[0], (used[1] + 1) / 2, used[2], used[3]])
    pvalues = special.chdtrc(df := df.where(df > 0), total)
    table["n"] = [len(z) for z in groups.values()]
    return pd.concat([table, pd.DataFrame({"Q": total, "df": df, "pvalue": pvalues}).T])
