"""Time bcell beside its alternatives, in one process: construction, fit and standard errors.

The comparison with the PyPI package gamlss (GPL) runs only if that is installed.
"""

from __future__ import annotations

import argparse
import importlib.util
import time
import tracemalloc
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special, stats
from statsmodels.base.model import GenericLikelihoodModel

import bcell
from bcell import BoxCoxElliptical
from bcell._probability.orthant.dispatch import refined_probability
from bcell.families import StudentT

NUTRIENTS = ["protein", "fiber", "fat", "sugars"]


def timed(work: Callable[[], Any], budget: float = 1.0) -> tuple[float, Any]:
    """Return the median time of as many runs as the budget allows, and the result."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 200:
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = work()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def with_errors(model: Any, **options: Any) -> Any:
    res = model.fit(**options)
    res.bse  # noqa: B018 - part of the work that is timed
    return res


def report(work: str, ours: float, theirs: float, note: str) -> None:
    print(f"| {work} | {ours:.3g} s | {theirs:.3g} s | {theirs / ours:.3g} | {note} |", flush=True)


def report_range(work: str, pairs: list[tuple[float, float, float]]) -> None:
    """Report on several tables, each with our time, the other's, and our lead in llf."""
    ours, theirs, lead = np.transpose(pairs)
    low, middle, high = np.quantile(theirs / ours, [0, 0.5, 1])
    times = f"{np.median(ours):.3g} s | {np.median(theirs):.3g} s"
    note = f"{len(pairs)} tables; llf higher by {lead.min():.2g} to {lead.max():.2g}"
    print(f"| {work} | {times} | {middle:.3g} ({low:.3g} to {high:.3g}) | {note} |", flush=True)


def gamlss_pair(formula: str, data: Any, **formulas: str) -> tuple[float, float, float]:
    import gamlss

    names = {"dispersion": "sigma_formula", "lmbda": "nu_formula", "shape": "tau_formula"}
    options = {names[key]: value for key, value in formulas.items()}

    def other() -> Any:
        fit = gamlss.gamlss(formula, family=gamlss.BCTo(), data=data, trace=False, **options)
        fit.vcov()
        return fit

    ours, res = timed(lambda: with_errors(BoxCoxElliptical.from_formula(formula, data, **formulas)))
    theirs, fit = timed(other)
    return ours, theirs, res.llf + fit.G_deviance / 2


def against_gamlss() -> None:
    if importlib.util.find_spec("gamlss") is None:
        print("gamlss is not installed.")
        return
    diet, metals = bcell.datasets.load_diet(), bcell.datasets.load_metals()
    jobs = [(diet, y, ["age", "sex", "bmi"]) for y in (*NUTRIENTS, "energy")]
    jobs += [(metals, y, ["age", "sex"]) for y in ("lead", "manganese")]
    everywhere = dict.fromkeys(["dispersion", "lmbda", "shape"], "~ age")
    for work, formulas in ("regression", {}), ("age in every parameter", everywhere):
        pairs = []
        for table, y, covariates in jobs:
            data = table.loc[table[y] > 0, [y, *covariates]].dropna().astype({"sex": object})
            pairs.append(gamlss_pair(f"{y} ~ {' + '.join(covariates)}", data, **formulas))
        report_range(f"{work}, against gamlss", pairs)


class Typed(GenericLikelihoodModel):
    """The likelihood as one would type it: log mu, lambda, a Cholesky factor and log df."""

    def loglikeobs(self, params: np.ndarray) -> np.ndarray:
        y, p = self.endog, self.endog.shape[1]
        mu, lmbda, df = np.exp(params[:p]), params[p : 2 * p], np.exp(params[-1])
        root = np.zeros((p, p))
        root[np.tril_indices(p)] = params[2 * p : -1]
        sigma = root @ root.T
        signed = sigma * np.outer(np.sign(lmbda), np.sign(lmbda))
        law = {"df": df, "allow_singular": True}
        mass = stats.multivariate_t.cdf(1 / np.abs(lmbda), shape=signed, random_state=0, **law)
        density = stats.multivariate_t.logpdf(special.boxcox(y / mu, lmbda), shape=sigma, df=df)
        return density + np.log(y / mu) @ lmbda - np.log(y).sum(axis=1) - np.log(mass)

    def loglike(self, params: np.ndarray) -> float:
        return self.loglikeobs(params).sum()


def typed_fit(y: np.ndarray) -> Any:
    logs, p = np.log(y), y.shape[1]
    root = np.linalg.cholesky(np.cov(logs.T))[np.tril_indices(p)]
    start = np.r_[logs.mean(axis=0), np.full(p, 0.1), root, np.log(8)]
    return with_errors(Typed(y), start_params=start, method="bfgs", maxiter=500, disp=False)


def against_typed() -> None:
    diet = bcell.datasets.load_diet()[NUTRIENTS]
    metals = bcell.datasets.load_metals()[["lead", "manganese", "selenium", "cadmium"]]
    tables = [t[(t > 0).all(axis=1)].to_numpy() for t in (diet, metals, diet.iloc[:, ::-1])]
    for p, count in (2, 3), (4, 1):
        pairs = []
        for table, start in product(tables, range(count)):
            y = table[230 * start :][:230, :p]
            ours, res = timed(lambda y=y: with_errors(BoxCoxElliptical(y)))
            theirs, other = timed(lambda y=y: typed_fit(y))
            pairs.append((ours, theirs, res.llf - other.llf))
        report_range(f"p = {p}, n = 230, against the typed likelihood", pairs)


def one_factor_mass(h: np.ndarray, loadings: np.ndarray, df: float) -> float:
    """Return K by quadrature: given the factor and the scale, the walls are independent."""
    z, weights = special.roots_hermitenorm(200)

    def given(t: float) -> float:
        limits = (t * h - z[:, None] * loadings) / np.sqrt(1 - loadings**2)
        density = stats.chi.pdf(t, df, scale=df**-0.5)
        return special.ndtr(limits).prod(axis=1) @ weights / weights.sum() * density

    return integrate.quad(given, 0, np.inf, epsabs=1e-14, epsrel=1e-13)[0]


def normalizer() -> None:
    rng, df = np.random.default_rng(0), 5.5
    for p in (2, 4, 6):
        rows = []
        for _ in range(10):
            h, loadings = rng.uniform(0.5, 3, p), rng.uniform(-0.8, 0.8, p)
            corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
            ours = timed(lambda h=h, c=corr: refined_probability(h, c, StudentT(df).law(p)), 0.1)  # noqa: B023
            theirs = timed(lambda h=h, c=corr: stats.multivariate_t.cdf(h, shape=c, df=df), 0.1)
            exact = one_factor_mass(h, loadings, df)
            rows.append([ours[0], theirs[0], abs(ours[1] - exact), abs(theirs[1] - exact)])
        ours, theirs, *errors = np.mean(rows, axis=0)
        note = f"mean error {errors[0]:.1e} against {errors[1]:.1e}"
        report(f"K, p = {p}, against multivariate_t.cdf", ours, theirs, note)


def simulated(n: int, p: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    law = bcell.BoxCoxEllipticalDistribution(
        np.full(p, 10), np.linspace(-0.4, 0.6, p), 0.08 * (1 + np.eye(p)), family=StudentT(6)
    )
    x = rng.standard_normal((n, k + 1))
    x[:, 0] = 1
    return law.rvs(n, random_state=rng) * np.exp(x @ rng.normal(0, 0.1, (k + 1, p))), x


def against_lstsq(n: int, p: int, k: int, varying: int = 0) -> None:
    """Time a regression on k covariates, of which the dispersion and lambda have `varying`."""
    y, x = simulated(n, p, k)
    options = dict.fromkeys(
        ["exog_dispersion", "exog_lmbda"] * bool(varying), x[:, 1 : 1 + varying]
    )
    ours, res = timed(lambda: with_errors(BoxCoxElliptical(y, x, **options)))
    theirs, _ = timed(lambda: np.linalg.lstsq(x, np.log(y), rcond=None))
    note = f"{ours / theirs:.3g} times as long; converged {res.converged}"
    if k:
        tracemalloc.start()
        with_errors(BoxCoxElliptical(y, x, **options))
        note += f"; peak {tracemalloc.get_traced_memory()[1] / (y.nbytes + x.nbytes):.2f} x input"
        tracemalloc.stop()
    work = f"n = {n:,}, p = {p}, {k} covariates, {varying} in the dispersion and lambda"
    report(f"{work}, against lstsq", ours, theirs, note)


def with_limits(copies: int) -> None:
    """Time the five metals with their two limits, against the same values taken as exact."""
    metals = pd.concat([bcell.datasets.load_metals()] * copies, ignore_index=True)
    names, limits = list(metals.columns[2:]), {"cadmium": 0.1, "mercury": 0.28}
    # Copies are jittered, so that no two rows are alike.
    y = metals[names] * np.random.default_rng(0).lognormal(0, 0.01, (len(metals), len(names)))
    x = np.c_[np.ones(len(y)), metals["age"], metals["sex"] == "Male"]
    ours, res = timed(lambda: with_errors(BoxCoxElliptical(y, x, censor_below=limits)))
    theirs, _ = timed(lambda: with_errors(BoxCoxElliptical(y, x)))
    tracemalloc.start()
    with_errors(BoxCoxElliptical(y, x, censor_below=limits))
    note = f"converged {res.converged}; peak {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
    tracemalloc.stop()
    report(f"five metals with limits, n = {len(y):,}, against none", ours, theirs, note)


def curved(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate heavy-tailed cases whose median, spread and skewness all bend with age."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(0, 20, n)
    w = (0.1 + 0.04 * np.sin(age / 4)) * rng.standard_t(8, n)
    y = np.sqrt(1 + age) * special.inv_boxcox(w, 0.4 * np.cos(age / 6))
    return pd.DataFrame({"age": age, "y": y}).dropna()


def in_every_parameter(data: pd.DataFrame, term: str) -> Any:
    """Fit one term in mu, the scale, lambda and the shape."""
    others = dict.fromkeys(["dispersion", "lmbda", "shape"], f"~ {term}")
    return with_errors(BoxCoxElliptical.from_formula(f"y ~ {term}", data, **others))


def with_straight_lines(n: int, seed: int) -> None:
    """Time straight lines in every parameter of a curved truth, against smooths."""
    data = curved(n, seed)
    ours, res = timed(lambda: in_every_parameter(data, "age"))
    theirs, _ = timed(lambda: in_every_parameter(data, "s(age)"))
    report(f"four lines, n = {n:,}, against smooths", ours, theirs, f"converged {res.converged}")


def many_bands() -> None:
    """Time a centile's band at 100,000 ages, against the fit of four smooths to 20,000 rows."""
    theirs, res = timed(lambda: in_every_parameter(curved(20_000), "s(age)"))
    ages = {"age": np.linspace(0.1, 19.9, 100_000)}
    ours, _ = timed(lambda: res.get_prediction(ages, which="quantile", q=0.97).conf_int())
    report("a band for 100,000 rows, against the fit", ours, theirs, "")


def with_smooths(n: int) -> None:
    """Time a simulated curve with a smooth of age in every parameter, against one in mu."""
    data = curved(n)

    def fit(*parameters: str) -> Any:
        others = dict.fromkeys(parameters, "~ s(age)")
        return with_errors(BoxCoxElliptical.from_formula("y ~ s(age)", data, **others))

    (ours, res), theirs = timed(lambda: fit("dispersion", "lmbda", "shape")), timed(fit)[0]
    tracemalloc.start()
    fit("dispersion", "lmbda", "shape")
    note = f"converged {res.converged}; peak {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
    tracemalloc.stop()
    report(f"four smooths, n = {n:,}, against one", ours, theirs, note)


def six_responses() -> None:
    """Time the slower methods of an ordinary fit, against the fit."""
    names, diet = [*NUTRIENTS, "carbohydrate", "bmi"], bcell.datasets.load_diet().dropna()
    diet = diet[(diet[names] > 0).all(axis=1)][:2000]
    model = BoxCoxElliptical.from_formula(" + ".join(names) + " ~ age + sex", diet)
    unit, res = timed(lambda: with_errors(model))
    new, short = diet[:3], {"upper": {"protein": 50, "fiber": 10}, "average": True, "alpha": 0.05}
    methods = {
        "zscores": res.zscores,
        "zscores given one response": lambda: res.zscores(given="bmi"),
        "centiles with intervals": lambda: res.get_prediction(which="quantile", q=0.9).se,
        "the same for 3 rows, given one": lambda: res.get_prediction(new, given="bmi").se,
        "trimmed means with intervals": lambda: res.get_prediction(new, "mean", trim=0.99).se,
        "two shares with intervals": lambda: res.probability(**short),
        "their joint share with its interval": lambda: res.probability(joint=True, **short),
        "profile_interval": lambda: res.profile_interval("df"),
        "plots.profile": lambda: bcell.plots.profile(res),
        "plots.contours": lambda: bcell.plots.contours(res, new[:1]),
        "cross_validate": lambda: bcell.cross_validate(model),
        "20 bootstrap fits": lambda: res.bootstrap(20, random_state=0),
        "the law's cov": res.get_distribution(new[:1]).cov,
    }
    for name, work in methods.items():
        report(f"{name}, against the fit", timed(work, 1e-9)[0], unit, "")


PARTS: dict[str, Callable[[], Any]] = {
    "gamlss": against_gamlss,
    "typed": against_typed,
    "normalizer": normalizer,
    "long": lambda: [against_lstsq(n, 4, 10) for n in (10**5, 10**6)],
    "varying": lambda: [against_lstsq(n, 4, 10, 1) for n in (10**5, 10**6)],
    "limits": lambda: [with_limits(copies) for copies in (1, 10, 100)],
    "smooth": lambda: [with_smooths(n) for n in (2000, 20_000, 200_000)],
    "lines": lambda: [with_straight_lines(n, seed) for n in (2000, 20_000) for seed in range(3)],
    "bands": many_bands,
    "longest": lambda: against_lstsq(10**7, 4, 10),
    "wide": lambda: [against_lstsq(2000, p, 0) for p in (10, 20)],
    "methods": six_responses,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    print("| work | bcell | other | speed-up | check |\n|---|---|---|---|---|")
    for part in parser.parse_args().parts:
        PARTS[part]()
