"""The bootstrap: of cases, of clusters, or from the fitted law."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bcell import options, parallel
from bcell._prediction import PredictionResults
from bcell._prediction.cases import Query
from bcell._prediction.quantities import read_request
from bcell._typing import Array
from bcell.estimation.estimate import Estimate
from bcell.fitted import Fitted
from bcell.problem import Problem
from bcell.replicates import Outcome, Replicates, limiting_params, percentiles, refit, spread


@dataclass(frozen=True, eq=False)
class _Resample:
    """Refit to cases or clusters drawn with replacement. Repeats become counts."""

    problem: Problem
    clusters: Array | None

    def __call__(self, seed: np.random.SeedSequence) -> Outcome:
        rng, sample = np.random.default_rng(seed), self.problem.sample
        own = np.ones(len(sample.endog)) if sample.freq_weights is None else sample.freq_weights
        counts: Array
        if self.clusters is None:
            counts = rng.multinomial(self.problem.nobs, own / own.sum())
        else:
            size = self.clusters.max() + 1
            counts = np.bincount(rng.integers(size, size=size), minlength=size)[self.clusters] * own
        drawn = np.flatnonzero(counts)
        sample = replace(sample.take(drawn), freq_weights=counts[drawn].astype(float))
        return refit(replace(self.problem, sample=sample))


@dataclass(frozen=True, eq=False)
class _Redraw:
    """Refit to new responses from the fitted law, at the same covariates."""

    problem: Problem
    estimate: Estimate

    def __call__(self, seed: np.random.SeedSequence) -> Outcome:
        sample = self.problem.sample
        if sample.freq_weights is not None:
            each = np.repeat(np.arange(len(sample.endog)), sample.freq_weights.astype(int))
            sample = replace(sample.take(each), freq_weights=None)
        laws = Query(sample.schema, sample.rows).laws(self.estimate)
        sample = replace(sample, endog=laws.sample(np.random.default_rng(seed)))
        return refit(replace(self.problem, sample=sample))


def _tails(alpha: float) -> list[float]:
    return [options.significance(alpha) / 2, 1 - alpha / 2]


class _Percentiles(PredictionResults):
    """Predictions whose errors and intervals come from the replicates."""

    def __init__(self, query: Query, levels: Array | None, logs: Array, draws: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            self._draws = np.exp(draws)
            super().__init__(query, levels, logs, spread(np.exp(draws - logs)), float)

    def _limits(self, alpha: float) -> Array:
        return np.moveaxis(percentiles(self._draws, _tails(alpha)), 0, -1)


class BootstrapResults(Replicates):
    """What ``results.bootstrap`` returns.

    Attributes
    ----------
    params : DataFrame
        One row a replicate, NaN if it failed. A parameter at a limit has that limit, such as
        ``inf`` for df, and takes its rank in the intervals.
    bse : Series
        The standard deviations of the replicates; infinite if any replicate is.
    status : Series
        For each replicate "converged", "boundary", or why it failed.
    at_boundary : Series
        For each parameter, the number of replicates in which it was at a limit.
    nrep, n_failed, n_boundary : int
    method : str

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets
    >>> res = BoxCoxElliptical(datasets.load_metals()["lead"][:300], family="normal").fit()
    >>> res.bootstrap(20, random_state=1)
    <BootstrapResults: 20 replicates, 0 failed, 0 at a boundary; see summary_frame()>
    """

    def __init__(self, results: Fitted, outcomes: list[Outcome], method: str) -> None:
        super().__init__(outcomes, results._layout, results._names)
        self._results, self.method = results, method
        self.bse = pd.Series(spread(self._values), index=self.params.columns)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, one row a parameter. `alpha` of 0.05 gives 95%."""
        return pd.DataFrame(percentiles(self._values, _tails(alpha)).T, index=self.params.columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, errors and intervals, with the counts of limits and failures."""
        limits, estimate = self.conf_int(alpha), limiting_params(self._results._estimate)
        return self._frame(
            {"estimate": estimate, "se": self.bse, "ci_lower": limits[0], "ci_upper": limits[1]}
        )

    def get_prediction(
        self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any
    ) -> PredictionResults:
        """Predict as the fit's `get_prediction` does, but with percentile intervals."""
        quantity, query = read_request(self._results.model, exog, which, {"q": q, **kwargs})
        logs = quantity.at(self._results._estimate, query)
        draws = np.empty((len(self._estimates), *logs.shape))
        for draw, estimate in zip(draws, self._estimates, strict=True):
            draw[:] = quantity.at(estimate, query)
        return _Percentiles(query, quantity.levels, logs, draws)


class Bootstrapping(Fitted):
    """The bootstrap."""

    def _scheme(self, method: str | None, groups: Any) -> str:
        if method is None and groups is None and self.cov_type == "cluster":
            raise ValueError(
                "The fit has clustered standard errors. Pass the same groups to resample the "
                "clusters, or method='cases' to ignore them."
            )
        method = ("cases" if groups is None else "clusters") if method is None else method
        method = options.one_of(method, "method", ("cases", "clusters", "parametric"))
        if method == "clusters" and groups is None:
            raise ValueError("method='clusters' needs groups: a label a row, or a column's name.")
        if method != "clusters" and groups is not None:
            raise ValueError(f"method={method!r} would ignore groups. Use method='clusters'.")
        if method == "parametric" and self._weighted:
            raise ValueError(
                "Draws from the fitted law would ignore the design behind the sampling weights. "
                "Use method='cases' or 'clusters'."
            )
        if not self.converged:
            raise ValueError("The fit did not converge, so it has no estimate to bootstrap.")
        return method

    def bootstrap(
        self,
        nrep: int = 1000,
        method: str | None = None,
        *,
        groups: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit to resampled data, for percentile intervals of parameters and predictions.

        Parameters
        ----------
        nrep : int, default 1000
            The number of replicates.
        method : {"cases", "clusters", "parametric"}, optional
            Draw cases or whole clusters with replacement, or draw new responses from the fitted
            law at the same covariates. By default "clusters" with `groups`, else "cases".
        groups : array_like or str, optional
            A cluster label for each row, or the name of a column of a formula's data.
        random_state : int or Generator, optional
            The same seed gives the same numbers for any `n_jobs` and any joblib backend.
        n_jobs : int, optional
            The number of workers, or -1 for every core. By default one, or as an enclosing
            ``joblib.parallel_config`` says.
        progress : bool, optional
            Show a bar. By default long runs do, on a terminal or in a notebook.

        Returns
        -------
        bcell.resampling.BootstrapResults
            Replicates that fail are counted there, and give one `ConvergenceWarning`.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> metals = datasets.load_metals()[:300]
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", metals, family="normal").fit()
        >>> boot = res.bootstrap(20, random_state=1)
        >>> boot.get_prediction({"age": [30, 60]}, which="quantile", q=0.9).conf_int().shape
        (2, 2)
        """
        problem = self.model._problem
        nrep, method = options.count(nrep, "nrep", 2), self._scheme(method, groups)
        clusters = None if groups is None else problem.clusters(groups)
        # Workers need the matrices, and none of the labels.
        rows = replace(problem.sample.rows, index=None)
        bare = replace(problem.sample, rows=rows, frame=None, given_index=None, source=None)
        problem = replace(problem, sample=bare)
        work = (
            _Redraw(problem, self._estimate)
            if method == "parametric"
            else _Resample(problem, clusters)
        )
        seeds = parallel.seeds(random_state, nrep)
        found = BootstrapResults(
            self, parallel.run(work, seeds, n_jobs, progress, "bootstrap"), method
        )
        found._warn()
        return found
