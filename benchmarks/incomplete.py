"""Bias and coverage with censored or missing responses, beside substitution and dropping rows."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from statsmodels.tools.sm_exceptions import ModelWarning

from bcell import BoundaryWarning, BoxCoxElliptical, BoxCoxEllipticalDistribution
from bcell.families import Normal, StudentT

N, SLOPE, AT, CORRELATION = 500, 0.3, 1.0, 0.6
SIGMA = np.outer(*[[0.5, 0.6]] * 2) * np.array([[1, CORRELATION], [CORRELATION, 1]])
LAWS = {
    name: BoxCoxEllipticalDistribution([10, 10], [0.2, -0.2], SIGMA, family=family)
    for name, family in {"normal": Normal(), "t": StudentT(6)}.items()
}
#: The share of each response that is below its limit; None is for gaps in the first response.
SHARES = {"30% censored": 0.3, "60% censored": 0.6, "40% missing at random": None}


def draw(family: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x = np.c_[np.ones(n), rng.standard_normal(n)]
    return LAWS[family].rvs(n, random_state=rng) * np.exp(SLOPE * x[:, 1:]), x


def analyses(
    y: np.ndarray, x: np.ndarray, limits: np.ndarray | None, rng: np.random.Generator
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each way to treat the table, with the model's arguments."""
    if limits is None:
        # The higher the second response, the likelier it is that the first is missing.
        gaps = rng.random(N) < special.expit(2 * np.log(y[:, 1] / 10) - 0.6)
        y, whole = np.where(gaps[:, None] & [True, False], np.nan, y), ~gaps
        yield "bcell", {"endog": y, "exog": x, "missing": "marginalize"}
    else:
        whole = (y > limits).all(axis=1)
        yield "bcell", {"endog": y, "exog": x, "censor_below": dict(enumerate(limits))}
        yield "LOD/√2", {"endog": np.where(y > limits, y, limits / np.sqrt(2)), "exog": x}
    yield "rows dropped", {"endog": y[whole], "exog": x[whole]}


def replicate(
    family: str, limits: np.ndarray | None, naive: bool, seed: np.random.SeedSequence
) -> dict[str, np.ndarray]:
    """Return, by analysis, the estimate and interval of the slope, correlation and centile."""
    rng, found = np.random.default_rng(seed), {}
    for name, arguments in analyses(*draw(family, N, rng), limits, rng):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            warnings.simplefilter("ignore", ModelWarning)
            res = BoxCoxElliptical(**arguments, family=family).fit()
        tables = (
            res.get_prediction([[1, AT]], which, q).summary_frame().to_numpy()[0, [0, 2, 3]]
            for which, q in (("correlation", None), ("quantile", 0.95))
        )
        found[name] = np.array([[res.params[1], *res.conf_int()[1]], *tables])
        if not naive:
            break
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(LAWS))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--naive", type=int, default=200, help="replicates of the other analyses")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    print("| family | data | analysis | slope | correlation | 95th centile |\n" + "|---" * 6 + "|")
    for family in args.families:
        centile = LAWS[family].marginal(0).ppf(0.95) * np.exp(SLOPE * AT)
        truth = np.array([SLOPE, CORRELATION, centile])
        many = draw(family, 10**6, np.random.default_rng(0))[0]
        for i, (title, share) in enumerate(SHARES.items()):
            limits = None if share is None else np.quantile(many, share, axis=0)
            seeds = enumerate(np.random.SeedSequence(i).spawn(args.replicates))
            work = (delayed(replicate)(family, limits, j < args.naive, seed) for j, seed in seeds)
            results = Parallel(args.jobs)(work)
            for name in results[0]:
                estimate, low, high = np.transpose(
                    [r[name] for r in results if name in r], (2, 0, 1)
                )
                bias = np.median(estimate, axis=0) / truth - 1
                covered = np.mean((low < truth) & (truth < high), axis=0)
                cells = (f"{b:+.1%}, {c:.1%} |" for b, c in zip(bias, covered, strict=True))
                print(f"| {family} | {title} | {name} |", *cells, flush=True)
