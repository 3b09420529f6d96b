"""How often 95% Wald intervals cover the truth at n = 500."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed

from bcell import BoundaryWarning, BoxCoxElliptical, BoxCoxEllipticalDistribution
from bcell.families import Normal, StudentT

N, SLOPE, AT = 500, 0.2, 1.0
SIGMA = np.array([[0.2, 0.1], [0.1, 0.3]])
# lambda, the true family, and the family that is fitted
MODELS = {
    "normal, p = 1": ([0.4], Normal(), "normal"),
    "t(6), p = 1": ([0.4], StudentT(6), "t"),
    "normal, p = 2": ([0.4, -0.3], Normal(), "normal"),
    "t(6), p = 2": ([0.4, -0.3], StudentT(6), "t"),
}


def covered(name: str, seed: np.random.SeedSequence) -> list[float]:
    """Return whether the first response's intercept, slope, lambda and 0.9 quantile are covered."""
    (lmbda, family, fitted), rng = MODELS[name], np.random.default_rng(seed)
    p = len(lmbda)
    law = BoxCoxEllipticalDistribution(np.full(p, 10), lmbda, SIGMA[:p, :p], family=family)
    x = np.c_[np.ones(N), rng.standard_normal(N)]
    y = law.rvs(N, random_state=rng).reshape(N, p) * np.exp(SLOPE * x[:, 1:])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        res = BoxCoxElliptical(y, x, family=fitted).fit()
    band = res.get_prediction([[1, AT]], which="quantile", q=0.9)
    low, high = np.vstack(
        [res.conf_int()[[0, 1, 2 * p]], np.reshape(band.conf_int(), (-1, 2))[0]]
    ).T
    truth = [np.log(10), SLOPE, lmbda[0], law.marginal(0).ppf(0.9) * np.exp(SLOPE * AT)]
    hits = np.where(np.isnan(low), np.nan, (low < truth) & (truth < high))
    return [*hits, abs(res.lmbda[0] - lmbda[0]) > 0.6, np.isnan(low).any()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    print(
        "| model | intercept | slope | λ | 0.9 quantile | λ off by over 0.6 | ridge |\n"
        + "|---" * 7
        + "|"
    )
    for i, name in enumerate(MODELS):
        seeds = np.random.SeedSequence(i).spawn(args.replicates)
        hits = Parallel(args.jobs)(delayed(covered)(name, seed) for seed in seeds)
        print(f"| {name} |", *(f"{share:.1%} |" for share in np.nanmean(hits, axis=0)), flush=True)
