"""Simulation studies, and what they and ``results.bootstrap`` return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution
from bcell._estimation.problem import Problem
from bcell._inference.bootstrap import BootstrapResults
from bcell._inference.replicates import Refit, Replicates, percentiles, refit
from bcell._input import checked_problem, sample_from_arrays
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array
from bcell._util import options, parallel
from bcell.families.base import Family

__all__ = ["BootstrapResults", "SimulationResults", "simulate"]


@dataclass(frozen=True, eq=False)
class _Experiment:
    """Fit the model to one sample from the distribution."""

    problem: Problem
    distribution: BoxCoxEllipticalDistribution
    keywords: dict[str, Any]

    def __call__(self, seed: np.random.SeedSequence) -> Refit:
        sample = self.problem.sample
        rng = np.random.default_rng(seed)
        draws = self.distribution.rvs(len(sample.endog), random_state=rng, **self.keywords)
        sample = replace(sample, endog=np.reshape(draws, sample.endog.shape))
        return refit(self.problem.on(sample))


def _truth(distribution: BoxCoxEllipticalDistribution, layout: Layout) -> Array:
    """Return the distribution's value of each free parameter, with mu in place of its log."""
    values = np.full(layout.size, np.nan)
    positions = layout.intercepts
    # A law on the ridge, or a margin that has left the class, has no mu and no dispersion.
    sigma = np.broadcast_to(getattr(distribution, "dispersion", np.nan), (layout.p, layout.p))
    values[positions["mu"]] = getattr(distribution, "mu", np.nan)
    values[positions["scale"]] = sigma.diagonal()
    values[positions["correlation"]] = sigma[layout.pairs]
    values[positions["lmbda"]] = distribution.lmbda
    if type(distribution.family) is type(layout.family):
        shapes = zip(distribution.family.values, layout.family.values, strict=True)
        values[positions["shape"]] = [true for true, fixed in shapes if fixed is None]
    return np.asarray(values[layout.free])


class SimulationResults(Replicates):
    """What `simulate` returns.

    Attributes
    ----------
    params : DataFrame
        One row a replicate, NaN if it failed. It has ``mu[y1]`` in place of that response's
        intercept. A parameter at a limit has that limit, such as ``inf`` for df.
    truth : Series
        The distribution's own values; NaN for a parameter that it does not have.
    status : Series
        For each replicate "converged", "boundary", or why it failed.
    at_boundary : Series
        For each parameter, the number of replicates in which it was at a limit.
    nrep, n_failed, n_boundary : int

    Examples
    --------
    >>> from bcell import BoxCoxEllipticalDistribution, families, resampling
    >>> law = BoxCoxEllipticalDistribution([8.0], [0.0], [[0.5]], family=families.Normal())
    >>> resampling.simulate(law, 50, 10, lmbda=0, random_state=1)
    <SimulationResults: 10 replicates, 0 failed, 0 at a boundary; see summary_frame()>
    """

    def __init__(
        self,
        problem: Problem,
        distribution: BoxCoxEllipticalDistribution,
        outcomes: list[Refit],
    ) -> None:
        layout = problem.layout
        p = layout.p
        names = [f"mu[{y}]" for y in problem.schema.responses] + problem.names[p:]
        super().__init__(outcomes, layout, names)
        self.truth = pd.Series(_truth(distribution, layout), index=names)
        with np.errstate(over="ignore"):
            self.params[names[:p]] = np.exp(self.params[names[:p]])
            self._values[:, :p] = np.exp(self._values[:, :p])

    def summary_frame(self) -> pd.DataFrame:
        """Return each estimator's median bias, median absolute deviation and interquartile range.

        The columns are "true", "MB", "MAD" (with no factor of 1.4826), "IQR", and the counts of
        replicates "at_boundary" and "failed". Those at a boundary count with their limits.
        """
        low, median, high = percentiles(self._values, [0.25, 0.5, 0.75])
        mad = percentiles(np.abs(_difference(self._values, median)), [0.5])[0]
        bias = _difference(median, self.truth.to_numpy())
        return self._frame(
            {"true": self.truth, "MB": bias, "MAD": mad, "IQR": _difference(high, low)}
        )


def _difference(a: Any, b: Any) -> Any:
    """Return ``a - b``, which is 0 where both are at the same infinite limit."""
    with np.errstate(invalid="ignore"):
        return np.where(a == b, 0.0, a - b)


def simulate(
    distribution: BoxCoxEllipticalDistribution,
    nobs: int,
    nrep: int = 1000,
    *,
    family: str | Family | None = None,
    lmbda: Any = None,
    rvs_kwds: Mapping[str, Any] | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SimulationResults:
    """Fit a model to many samples from a known distribution.

    For a regression, ``results.bootstrap(method="parametric")`` does this at a fit's estimates.

    Parameters
    ----------
    distribution : BoxCoxEllipticalDistribution
    nobs, nrep : int
        The size of each sample, and the number of samples.
    family : str or Family, optional
        The family to fit; by default the distribution's, with its shapes estimated.
    lmbda : float or sequence, optional
        As for `BoxCoxElliptical`: None estimates every lambda, and 0 fits the log model.
    rvs_kwds : dict, optional
        Options of the distribution's `rvs`, such as ``{"method": "gibbs"}``.
    random_state, n_jobs, progress
        As for ``results.bootstrap``.

    Returns
    -------
    SimulationResults
        Replicates that fail are counted there, and give one `ConvergenceWarning`.

    Examples
    --------
    >>> from bcell import BoxCoxEllipticalDistribution, families, resampling
    >>> law = BoxCoxEllipticalDistribution([8.0], [0.3], [[0.5]], family=families.Normal())
    >>> study = resampling.simulate(law, 200, 10, random_state=1)
    >>> list(study.summary_frame().index)
    ['mu[y1]', 'lambda[y1]', 'dispersion[y1,y1]']
    """
    if not isinstance(distribution, BoxCoxEllipticalDistribution):
        raise TypeError(
            f"distribution must be a BoxCoxEllipticalDistribution, but is a "
            f"{type(distribution).__name__}. A fit gives one through get_distribution()."
        )
    nobs = options.count(nobs, "nobs")
    nrep = options.count(nrep, "nrep", 2, options.FITS)
    options.VALUES.check(nobs * distribution.dim, "nobs")
    keywords = dict(rvs_kwds or {})
    if {"size", "random_state"} & set(keywords):
        raise TypeError("rvs_kwds cannot set size or random_state. Pass nobs and random_state.")
    if family is None:
        family = distribution.family.with_values([None] * len(distribution.family.shapes))
    # Any regular sample will do to check the arguments and to lay out the model.
    placeholder = np.random.default_rng(0).lognormal(size=(nobs, distribution.dim))
    names = [f"y{k + 1}" for k in range(placeholder.shape[1])]
    sample = sample_from_arrays(pd.DataFrame(placeholder, columns=names), lmbda=lmbda)
    problem = checked_problem(sample, family, lmbda, False, "auto")
    work = _Experiment(problem, distribution, keywords)
    outcomes = parallel.run(work, parallel.seeds(random_state, nrep), n_jobs, progress, "simulate")
    return SimulationResults(problem, distribution, outcomes)
