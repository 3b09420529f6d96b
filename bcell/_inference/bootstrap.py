"""The bootstrap: of cases, of clusters, or from the fitted law."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.incomplete.recensoring import censored_again
from bcell._data.surveys import Units, clusters_of, survey_units
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Problem
from bcell._estimation.search.refits import WarmStart, reweighted_maximum, warm_starts
from bcell._inference.replicates import (
    Refit,
    Replicates,
    limiting_params,
    percentiles,
    refit,
    spread,
)
from bcell._prediction.answers.predict import read_request
from bcell._prediction.query import Query
from bcell._prediction.uncertainty.prediction_results import PredictionResults
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util import parallel as _parallel
from bcell._util.messages import warn


@dataclass(frozen=True, eq=False)
class _Resample:
    """Refit to cases, clusters or a survey's units, drawn with replacement and counted."""

    problem: Problem
    clusters: Array | Units | None
    logs: Array | None  #: of the smoothing parameters. Repeated cases would pass for detail
    known: list[WarmStart]  #: of the original cases' likelihood, if they can spare a search

    def __call__(self, seed: np.random.SeedSequence) -> Refit:
        rng, sample = np.random.default_rng(seed), self.problem.sample
        own = np.ones(len(sample.endog)) if sample.freq_weights is None else sample.freq_weights
        counts: Array
        if self.clusters is None:
            counts = rng.multinomial(self.problem.nobs, own / own.sum())
        elif isinstance(self.clusters, Units):
            counts = self.clusters.resampled(rng) * own
        else:
            size = self.clusters.max() + 1
            counts = np.bincount(rng.integers(size, size=size), minlength=size)[self.clusters] * own
        drawn = np.flatnonzero(counts)
        sample = replace(sample.take(drawn), freq_weights=counts[drawn].astype(float))
        problem = self.problem.on(sample)
        assert problem.weights is not None
        if not self.known:
            return refit(problem, self.logs)
        quick = partial(
            reweighted_maximum, self.problem.objective, self.known, drawn, problem.weights
        )
        return refit(problem, quick=quick)


@dataclass(frozen=True, eq=False)
class _Redraw:
    """Refit to new responses from the fitted law, at the same covariates, limits and gaps."""

    problem: Problem
    estimate: Estimate

    def __call__(self, seed: np.random.SeedSequence) -> Refit:
        sample = self.problem.sample
        if sample.freq_weights is not None:
            each = np.repeat(np.arange(len(sample.endog)), sample.freq_weights.astype(int))
            sample = replace(sample.take(each), freq_weights=None)
        laws = Query(sample.schema, sample.rows).laws(self.estimate)
        y, bounds = laws.sample(np.random.default_rng(seed)), None
        if sample.bounds is not None and sample.limits is not None:
            bounds = censored_again(y, sample.bounds, sample.limits)
        sample = replace(sample, endog=y if bounds is None else bounds.values, bounds=bounds)
        return refit(self.problem.on(sample))


def _tails(alpha: float) -> list[float]:
    return [_options.significance(alpha) / 2, 1 - alpha / 2]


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

    def __init__(self, fit: Fit, outcomes: list[Refit], method: str) -> None:
        super().__init__(outcomes, fit.problem.layout, fit.problem.names, stacklevel=5)
        self._fit, self.method = fit, method
        self.bse = pd.Series(spread(self._values), index=self.params.columns)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, one row a parameter. `alpha` of 0.05 gives 95%."""
        return pd.DataFrame(percentiles(self._values, _tails(alpha)).T, index=self.params.columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, errors and intervals, with the counts of limits and failures."""
        limits, estimate = self.conf_int(alpha), limiting_params(self._fit.estimate)
        return self._frame(
            {"estimate": estimate, "se": self.bse, "ci_lower": limits[0], "ci_upper": limits[1]}
        )

    def get_prediction(
        self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any
    ) -> PredictionResults:
        """Predict as the fit's `get_prediction` does, but with percentile intervals."""
        quantity, query = read_request(self._fit.problem, exog, which, {"q": q, **kwargs})
        at_each = quantity.at_each([self._fit.estimate, *self._estimates], query)
        linked = next(at_each)
        request = f"exog, with {len(linked):,} rows in each of {len(self._estimates):,} replicates,"
        _options.VALUES.check(len(self._estimates) * linked.size, request)
        draws = np.empty((len(self._estimates), *linked.shape))
        for draw, replicate in zip(draws, at_each, strict=True):
            draw[:] = quantity.natural(replicate)

        def limits(alpha: float) -> Array:
            return np.moveaxis(percentiles(draws, _tails(alpha)), 0, -1)

        values = quantity.natural(linked)
        return PredictionResults(query, quantity.columns, values, spread(draws), limits)


def _scheme(fit: Fit, method: str | None, groups: Any, strata: Any) -> str:
    if fit.problem.layout.random:
        raise ValueError(
            "A bootstrap would keep the random intercepts of re() as they are, and so has no valid "
            "meaning. Use conf_int and get_prediction, or leave out re() and resample clusters."
        )
    if method is None and groups is None and strata is None and fit.settings.cov_type == "cluster":
        raise ValueError(
            "The fit has clustered standard errors. Pass the same groups to resample the "
            "clusters, or method='cases' to ignore them."
        )
    if method is None:
        survey = strata is not None or fit.settings.cov_type == "survey"
        method = "survey" if survey else "cases" if groups is None else "clusters"
    method = _options.one_of(method, "method", ("cases", "clusters", "parametric", "survey"))
    if method == "clusters" and groups is None:
        raise ValueError("method='clusters' needs groups: a label a row, or a column's name.")
    if method not in ("clusters", "survey") and groups is not None:
        raise ValueError(f"method={method!r} would ignore groups. Use method='clusters'.")
    if method != "survey" and strata is not None:
        raise ValueError(f"method={method!r} would ignore strata. Use method='survey'.")
    if method == "parametric" and fit.settings.weighted:
        raise ValueError(
            "Draws from the fitted law would ignore the design behind the sampling weights. "
            "Use method='cases' or 'clusters'."
        )
    if method == "parametric":
        # Each case that a row counts gets a draw of its own.
        draws = int(fit.settings.nobs) * fit.problem.layout.p
        _options.VALUES.check(draws, "method='parametric', with these freq_weights,")
    if not fit.outcome.converged:
        raise ValueError("The fit did not converge, so it has no estimate to bootstrap.")
    return method


def _units(fit: Fit, method: str, groups: Any, strata: Any) -> Array | Units | None:
    """Return what is resampled, unless that is the cases."""
    if method != "survey":
        return None if groups is None else clusters_of(fit.problem.sample, groups)
    if fit.settings.cov_type != "survey" or fit.sandwich is None:
        return survey_units(fit.problem.sample, strata, groups)
    (design,) = fit.sandwich.units
    if strata is None:
        if groups is not None:
            raise ValueError(
                "The fit has its survey's design. Leave out groups, or pass strata too, or use "
                "method='clusters' to ignore the strata."
            )
        return design
    if groups is None and design.counts[0] < len(design.codes):
        warn(
            "With strata alone each row is resampled by itself, and the fit's sampling units are "
            "not used. Pass groups too, or leave out strata to use the fit's design.",
            ValueWarning,
        )
    return survey_units(fit.problem.sample, strata, groups)


def bootstrap(
    fit: Fit,
    nrep: int,
    method: str | None,
    groups: Any,
    strata: Any,
    random_state: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> BootstrapResults:
    """Return the refits; the arguments are those of the results' `bootstrap`."""
    problem, sample = fit.problem, fit.problem.sample
    nrep = _options.count(nrep, "nrep", 2, _options.FITS)
    method = _scheme(fit, method, groups, strata)
    clusters = _units(fit, method, groups, strata)
    # Workers need the matrices, and none of the labels.
    rows = replace(sample.rows, index=None)
    problem = problem.on(replace(sample, rows=rows, frame=None, given_index=None, source=None))
    work: _Redraw | _Resample
    if method == "parametric":
        work = _Redraw(problem, fit.estimate)
    else:
        logs = fit.estimate.smoothing.logs if fit.estimate.smoothing else None
        work = _Resample(problem, clusters, logs, warm_starts(fit))
    refits = _parallel.run(work, _parallel.seeds(random_state, nrep), n_jobs, progress, "bootstrap")
    return BootstrapResults(fit, refits, method)
