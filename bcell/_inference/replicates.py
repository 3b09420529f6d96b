"""Refits of one model to many samples, and the account of how they went."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bcell._checks.estimability.incomplete import check_pairs
from bcell._checks.sample import check_sample
from bcell._estimation.estimate import Estimate
from bcell._estimation.fitting import fit_with_defaults
from bcell._estimation.problem import Problem
from bcell._estimation.run import Run
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array
from bcell._util.messages import warn


class Refit(NamedTuple):
    """One replicate: its estimate without a covariance, or else why it has none."""

    estimate: Estimate | None
    failure: str = ""


def check_refit(problem: Problem) -> None:
    """Refuse some of a model's rows, or new responses, if they cannot identify it."""
    check_sample(problem.sample)
    if not problem.layout.diagonal:
        check_pairs(problem.sample)


def refit(
    problem: Problem,
    log_smoothing: Array | None = None,
    shortcut: Callable[[], Run | None] | None = None,
) -> Refit:
    """Fit one sample as the original was fitted, and report a failure instead of raising it.

    `log_smoothing` holds the smoothing parameters fixed. `shortcut` is a cheaper way to the
    maximum, which may give up by returning None.
    """
    cells = problem.sample.cells
    overflowed = np.isinf(cells.lower)
    underflowed = cells.zero & ~np.array(problem.schema.has_zero_model)
    if (overflowed | underflowed).any():
        return Refit(None, "a simulated value was too large or too small to hold")
    try:
        check_refit(problem)
    except ValueError:
        return Refit(None, "the sample could not identify the model, as when it lacks a level")

    try:
        run = None if shortcut is None else shortcut()
        if run is not None:
            return Refit(Estimate.of(run.objective, run.x))
        estimate, outcome = fit_with_defaults(problem, errors=False, log_smoothing=log_smoothing)
    except (ValueError, ArithmeticError) as error:
        return Refit(None, f"the fit raised {error!r}")
    if outcome.status == "unbounded":
        return Refit(None, "the fit collapsed onto tied or repeated values")
    if not outcome.converged:
        return Refit(None, "the fit did not converge")
    # Thousands of replicates are kept, and none needs its covariance.
    return Refit(replace(estimate, root=estimate.root[:, :0].copy()))


def limiting_params(estimate: Estimate) -> Array:
    """Return the public parameters, with infinities where ``params`` only comes close to them.

    That is so on the ridge, where a response's dispersion has grown without bound. Its row of
    Sigma is then infinite, and its log mu has gone to -inf if lambda > 0 and to +inf if not.
    """
    layout = estimate.layout
    params = layout.full_vector(estimate.params)
    first_of_pair, second_of_pair = layout.pairs
    for response in np.flatnonzero(estimate.on_ridge):
        # These coefficients of mu's design give 1 in every row. Usually they pick the intercept.
        constant = estimate.constants[response]
        if constant is not None:
            in_constant = constant != 0
            intercepts = layout.index["mu"][response, : len(constant)][in_constant]
            params[intercepts] = -np.sign(estimate.lmbda[response] * constant[in_constant]) * np.inf
        in_pair = (first_of_pair == response) | (second_of_pair == response)
        covariances = layout.intercepts["correlation"][in_pair]
        row_of_sigma = np.append(covariances, layout.intercepts["scale"][response])
        params[row_of_sigma] = np.copysign(np.inf, params[row_of_sigma])
    return np.asarray(params[layout.free])


def percentiles(values: Array, levels: Sequence[float]) -> Array:
    """Return `np.quantile` along the first axis, but let infinite values take their rank.

    Of n sorted values, numbered from 0, a level's quantile is at the rank ``level (n - 1)``, by
    linear interpolation. NumPy's formula for that gives NaN beside an infinite value.
    """
    if not len(values):
        return np.full((len(levels), *values.shape[1:]), np.nan)
    ordered = np.sort(values, axis=0)
    ranks = np.asarray(levels) * (len(values) - 1)
    below = ordered[np.floor(ranks).astype(int)]  # (levels, ...)
    above = ordered[np.ceil(ranks).astype(int)]
    fraction = (ranks % 1).reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(invalid="ignore"):
        quantiles = np.where(below == above, below, (1 - fraction) * below + fraction * above)
    # Sorting puts any NaN last.
    return np.where(np.isnan(ordered[-1]), np.nan, quantiles)


def standard_deviation(values: Array) -> Array:
    """Return the standard deviation along the first axis; infinite if any value is."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    infinite = np.isinf(values)
    with np.errstate(over="ignore"):
        deviation = np.where(infinite, 0, values).std(axis=0, ddof=1)
    return np.where(infinite.any(axis=0), np.inf, deviation)


class Replicates:
    """The estimates from many samples.

    Attributes
    ----------
    params : DataFrame
        One row a replicate. A parameter at a limit has that limit, which may be infinite. A
        replicate that failed is a row of NaN.
    status : Series
        For each replicate "converged", "boundary", or why it failed.
    at_boundary : Series
        For each parameter, the number of replicates in which it was at a limit.
    nrep, n_failed, n_boundary : int
    """

    def __init__(self, refits: Sequence[Refit], layout: Layout, names: Sequence[str]) -> None:
        """Collect the refits, and warn if any failed."""
        values = np.full((len(refits), len(names)), math.nan)
        at_limit = np.zeros(values.shape, dtype=bool)
        status = []
        self._estimates: list[Estimate] = []
        for i, (estimate, failure) in enumerate(refits):
            if estimate is None:
                status.append(failure)
                continue
            # The estimates that are kept share one layout. Their parameters are read from a
            # copy, since reading them caches a Jacobian.
            self._estimates.append(replace(estimate, layout=layout))
            copy = replace(estimate, layout=layout)
            values[i] = limiting_params(copy)
            at_limit[i] = copy.at_limit
            status.append("boundary" if at_limit[i].any() else "converged")

        #: The rows of `params` that did not fail.
        self._values = values[[refit.estimate is not None for refit in refits]]
        self.params = pd.DataFrame(values, columns=list(names)).rename_axis("replicate")
        self.status = pd.Series(status, index=self.params.index, name="status")
        self.at_boundary = pd.Series(at_limit.sum(axis=0), index=list(names), name="at_boundary")
        self.nrep = len(refits)
        self.n_boundary = int(at_limit.any(axis=1).sum())

        failures = Counter(refit.failure for refit in refits if refit.estimate is None)
        self.n_failed = failures.total()
        if self.n_failed:
            reasons = "; ".join(f"in {count}, {why}" for why, count in failures.most_common())
            warn(
                f"{self.n_failed} of {self.nrep} replicates failed: {reasons}. They are NaN in "
                f"params and listed in status. Errors and intervals use the rest, and may be too "
                f"narrow if more than a few in a hundred failed. A simpler model, or merging rare "
                f"levels, fails less often.",
                ConvergenceWarning,
            )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.nrep} replicates, {self.n_failed} failed, "
            f"{self.n_boundary} at a boundary; see summary_frame()>"
        )

    def _frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        """Return a table with a row for each parameter, ending in the counts of trouble."""
        counts = {"at_boundary": self.at_boundary, "failed": self.n_failed}
        return pd.DataFrame(columns | counts, index=self.params.columns)
