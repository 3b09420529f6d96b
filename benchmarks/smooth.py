"""Penalised fits in simulation: the bands' coverage, the tests' size, and small groups."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell import BoxCoxElliptical

LEVELS, DF = np.array([0.03, 0.5, 0.97]), 8
GRID = np.linspace(0.02, 0.98, 49)
#: log mu, the scale and lambda, for x between 0 and 1.
TRUTHS: dict[str, Callable[[Any], tuple[Any, Any, Any]]] = {
    "infancy": lambda x: (3 + np.sqrt(x + 0.01), 0.05 + 0 * x, 1 + 0 * x),
    "growth spurt": lambda x: (
        2.5 + x + 0.4 * special.expit(20 * (x - 0.6)),
        0.12 + 0.1 * np.exp(-20 * (x - 0.6) ** 2),
        -1.2 * np.sin(2.5 * x),
    ),
    "laboratory value": lambda x: (0.5 * np.sin(4 * x), 0.5 - 0.2 * x, 0.3 - 0.6 * x),
    "no change": lambda x: (1 + 0 * x, 0.3 + 0 * x, 0.3 + 0 * x),
}


def quantile(truth: str, family: str, x: Any, level: Any) -> Any:
    """Return the true quantile, from SciPy's law cut at the wall."""
    log_mu, scale, lmbda = TRUTHS[truth](x)
    law = stats.t(DF) if family == "t" else stats.norm()
    mass = law.cdf(1 / (scale * np.abs(lmbda) + 1e-300))
    z = law.ppf(level * mass + (lmbda > 0) * (1 - mass))
    return np.exp(log_mu) * special.inv_boxcox(scale * z, lmbda)


def fitted(formula: str, data: pd.DataFrame, **options: Any) -> tuple[Any, bool]:
    """Return a fit, and whether it gave a warning about the model."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = BoxCoxElliptical.from_formula(formula, data, **options).fit()
    return res, any(own.category is SpecificationWarning for own in caught)


def chart(truth: str, family: str, n: int, seed: np.random.SeedSequence) -> list[float]:
    rng = np.random.default_rng(seed)
    x = np.r_[0, 1, rng.random(n - 2)]
    data = pd.DataFrame({"x": x, "y": quantile(truth, family, x, rng.random(n))})
    others = dict.fromkeys(["dispersion", "lmbda"] + ["shape"] * (family == "t"), "~ s(x)")
    res, warned = fitted("y ~ s(x)", data, family=family, **others)
    band = res.get_prediction({"x": GRID}, "quantile", LEVELS).conf_int()
    true = quantile(truth, family, GRID[:, None], LEVELS)
    low, high = np.moveaxis(np.reshape(np.asarray(band), (*true.shape, 2)), -1, 0)
    pvalues = res.wald_test_terms(scalar=True).table["pvalue"].filter(like="s(x)")
    covered = ((low < true) & (true < high)).mean(axis=0)
    return [*covered, res.converged, warned, *(pvalues.iloc[:3] < 0.05)]


def bands(replicates: int, jobs: int) -> None:
    print("| truth | family | n | 3rd | 50th | 97th | converged | basis warns | 3 tests at 5% |")
    for i, truth in enumerate(TRUTHS):
        for family, n in ("normal", 300), ("normal", 3000), ("t", 300), ("t", 3000):
            seeds = np.random.SeedSequence([i, n]).spawn(replicates)
            rows = Parallel(jobs)(delayed(chart)(truth, family, n, seed) for seed in seeds)
            shares = (f"{share:.1%} |" for share in np.mean(rows, axis=0))
            print(f"| {truth} | {family} | {n} |", *shares, flush=True)


def grouped(size: int, model: dict[str, Any], seed: np.random.SeedSequence) -> list[float]:
    rng, site = np.random.default_rng(seed), np.arange(900) // size
    z = rng.standard_t(DF, 900) if model["family"] == "t" else rng.standard_normal(900)
    y = np.exp(rng.normal(0, 0.3, 900)[site] + 0.3 * z)
    res, warned = fitted("y ~ re(site)", pd.DataFrame({"y": y, "site": site}), **model)
    ends = np.log(np.ravel(res.predict({"site": [-1]}, "quantile", q=[0.03, 0.97])))
    true = 0.6 * (stats.t(DF) if model["family"] == "t" else stats.norm).ppf(0.97)
    effects = res.random_effects["y:re(site)"]
    spread = np.sqrt((effects**2).sum(axis=1).mean())
    return [np.sqrt(res.dispersion.iloc[0, 0]) / 0.3, spread / 0.3, np.ptp(ends) / true, 1 + warned]


def groups(replicates: int, jobs: int) -> None:
    print("| model | cases in a group | scale | intercepts' sd | 3rd to 97th centile | warns |")
    models = {
        "log-normal": {"family": "normal", "lmbda": 0},
        "normal": {"family": "normal"},
        "t": {"family": "t"},
    }
    for name, model in models.items():
        for size in 3, 10, 30:
            seeds = np.random.SeedSequence(size).spawn(replicates)
            rows = Parallel(jobs)(delayed(grouped)(size, model, seed) for seed in seeds)
            print(f"| {name} | {size} |", *(f"{x - 1:+.1%} |" for x in np.mean(rows, axis=0)))


if __name__ == "__main__":
    parts = {"bands": bands, "groups": groups}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.replicates, args.jobs)
