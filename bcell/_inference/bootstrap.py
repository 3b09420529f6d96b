"""The bootstrap: of cases, of clusters, of a survey's units, or from the fitted laws.

This file checks the request and summarises the replicates. `bootstrap_samples` draws each one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.surveys import Units, clusters_of, survey_units
from bcell._estimation.fit import Fit
from bcell._estimation.search.refits import warm_starts
from bcell._inference.bootstrap_samples import NonparametricReplicate, ParametricReplicate
from bcell._inference.replicates import (
    Refit,
    Replicates,
    limiting_params,
    percentiles,
    standard_deviation,
)
from bcell._prediction.answers.predict import read_request
from bcell._prediction.uncertainty.prediction_results import PredictionResults
from bcell._typing import Array
from bcell._util import options, parallel
from bcell._util.messages import warn


def _interval_levels(alpha: float) -> list[float]:
    return [options.significance(alpha) / 2, 1 - alpha / 2]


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
        super().__init__(outcomes, fit.problem.layout, fit.problem.names)
        self._fit = fit
        self.method = method
        self.bse = pd.Series(standard_deviation(self._values), index=self.params.columns)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, one row a parameter. `alpha` of 0.05 gives 95%."""
        limits = percentiles(self._values, _interval_levels(alpha))
        return pd.DataFrame(limits.T, index=self.params.columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, errors and intervals, with the counts of limits and failures."""
        limits = self.conf_int(alpha)
        estimate = limiting_params(self._fit.estimate)
        return self._frame(
            {"estimate": estimate, "se": self.bse, "ci_lower": limits[0], "ci_upper": limits[1]}
        )

    def get_prediction(
        self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any
    ) -> PredictionResults:
        """Predict as the fit's `get_prediction` does, but with percentile intervals."""
        quantity, query = read_request(self._fit.problem, exog, which, {"q": q, **kwargs})
        # Predictions come on the scale of their link: first the fit's own, then each replicate's.
        at_each = quantity.at_each([self._fit.estimate, *self._estimates], query)
        linked = next(at_each)
        request = f"exog, with {len(linked):,} rows in each of {len(self._estimates):,} replicates,"
        options.VALUES.check(len(self._estimates) * linked.size, request)
        draws = np.empty((len(self._estimates), *linked.shape))
        for draw, replicate in zip(draws, at_each, strict=True):
            draw[:] = quantity.natural(replicate)

        def limits(alpha: float) -> Array:
            return np.moveaxis(percentiles(draws, _interval_levels(alpha)), 0, -1)

        values = quantity.natural(linked)
        return PredictionResults(query, quantity.columns, values, standard_deviation(draws), limits)


def _checked_method(fit: Fit, method: str | None, groups: Any, strata: Any) -> str:
    """Return the method that was named or that the arguments imply, or refuse the request."""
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
        method = _default_method(fit, groups, strata)
    method = options.one_of(method, "method", ("cases", "clusters", "parametric", "survey"))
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
        options.VALUES.check(draws, "method='parametric', with these freq_weights,")
    if not fit.outcome.converged:
        raise ValueError("The fit did not converge, so it has no estimate to bootstrap.")
    return method


def _default_method(fit: Fit, groups: Any, strata: Any) -> str:
    if strata is not None or fit.settings.cov_type == "survey":
        return "survey"
    return "cases" if groups is None else "clusters"


def _units_to_resample(fit: Fit, method: str, groups: Any, strata: Any) -> Array | Units | None:
    """Return each row's cluster, or a survey's design, or None if cases are resampled."""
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
    n_units, _ = design.counts
    if groups is None and n_units < len(design.codes):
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
    sample = fit.problem.sample
    nrep = options.count(nrep, "nrep", 2, options.FITS)
    method = _checked_method(fit, method, groups, strata)
    units = _units_to_resample(fit, method, groups, strata)

    # Workers need the matrices, and none of the labels.
    rows = replace(sample.rows, index=None)
    problem = fit.problem.on(replace(sample, rows=rows, frame=None, given_index=None, source=None))
    replicate: ParametricReplicate | NonparametricReplicate
    if method == "parametric":
        replicate = ParametricReplicate(problem, fit.estimate)
    else:
        smoothing = fit.estimate.smoothing
        log_smoothing = None if smoothing is None else smoothing.logs
        replicate = NonparametricReplicate(problem, units, log_smoothing, warm_starts(fit))
    seeds = parallel.seeds(random_state, nrep)
    refits = parallel.run(replicate, seeds, n_jobs, progress, "bootstrap")
    return BootstrapResults(fit, refits, method)
