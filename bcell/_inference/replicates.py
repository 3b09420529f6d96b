"""Refits of one model to many samples, and the account of how they went."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bcell._checks.estimability.incomplete import check_pairs, check_sample
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import solve
from bcell._estimation.problem import Problem
from bcell._estimation.search.multistart import Maximum
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array

_ENDINGS = {"unbounded": "the fit collapsed onto tied or repeated values"}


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
    problem: Problem, logs: Array | None = None, quick: Callable[[], Maximum | None] = lambda: None
) -> Refit:
    """Fit one sample as the original was fitted, unless `quick` finds its maximum.

    `logs` hold any smoothing parameters.
    """
    cells = problem.sample.cells
    if (np.isinf(cells.lower) | (cells.zero & ~np.array(problem.schema.hurdles))).any():
        return Refit(None, "a simulated value was too large or too small to hold")
    try:
        check_refit(problem)
    except ValueError:
        return Refit(None, "the sample could not identify the model, as when it lacks a level")
    try:
        if found := quick():
            return Refit(Estimate.of(found.objective, found.run.x))
        estimate, outcome = solve(problem, False, logs)
    except (ValueError, ArithmeticError) as error:
        return Refit(None, f"the fit raised {error!r}")
    if not outcome.converged:
        return Refit(None, _ENDINGS.get(outcome.status, "the fit did not converge"))
    return Refit(replace(estimate, root=estimate.root[:, :0].copy()))


def limiting_params(estimate: Estimate) -> Array:
    """Return the public parameters, with the infinite limits in place of their stand-ins."""
    layout = estimate.layout
    full, (j, k) = layout.expand(estimate.params), layout.pairs
    for i in np.flatnonzero(estimate.on_ridge):
        if (constant := estimate.constants[i]) is not None:
            at = layout.index["mu"][i, : len(constant)][constant != 0]
            full[at] = -np.sign(estimate.lmbda[i] * constant[constant != 0]) * np.inf
        sigma = np.append(
            layout.intercepts["correlation"][(j == i) | (k == i)], layout.intercepts["scale"][i]
        )
        full[sigma] = np.copysign(np.inf, full[sigma])
    return np.asarray(full[layout.free])


def percentiles(values: Array, levels: Sequence[float]) -> Array:
    """Return `np.quantile` along the first axis, but let infinite values take their rank."""
    if not len(values):
        return np.full((len(levels), *values.shape[1:]), np.nan)
    ranked, at = np.sort(values, axis=0), np.asarray(levels) * (len(values) - 1)
    low, high = ranked[np.floor(at).astype(int)], ranked[np.ceil(at).astype(int)]
    share = (at % 1).reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(invalid="ignore"):
        between = np.where(low == high, low, (1 - share) * low + share * high)
    return np.where(np.isnan(ranked[-1]), np.nan, between)


def spread(values: Array) -> Array:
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

    def __init__(
        self, outcomes: Sequence[Refit], layout: Layout, names: Sequence[str], stacklevel: int
    ) -> None:
        """Collect the refits, and warn of any failures at this level of the stack."""
        values = np.full((len(outcomes), len(names)), math.nan)
        limits, status = np.zeros(values.shape, dtype=bool), []
        self._estimates: list[Estimate] = []
        for i, (estimate, failure) in enumerate(outcomes):
            if estimate is not None:
                # Keep copies that share one layout and have not cached a Jacobian each.
                self._estimates.append(replace(estimate, layout=layout))
                used = replace(estimate, layout=layout)
                values[i], limits[i] = limiting_params(used), used.at_limit
            status.append(failure or ("boundary" if limits[i].any() else "converged"))
        self._failures = Counter(failure for _, failure in outcomes if failure)
        self._values = values[[not failure for _, failure in outcomes]]
        self.params = pd.DataFrame(values, columns=list(names)).rename_axis("replicate")
        self.status = pd.Series(status, index=self.params.index, name="status")
        self.at_boundary = pd.Series(limits.sum(axis=0), index=list(names), name="at_boundary")
        self.nrep, self.n_failed = len(outcomes), self._failures.total()
        self.n_boundary = int(limits.any(axis=1).sum())
        if self.n_failed:
            reasons = "; ".join(f"in {n}, {why}" for why, n in self._failures.most_common())
            warnings.warn(
                f"{self.n_failed} of {self.nrep} replicates failed: {reasons}. They are NaN in "
                f"params and listed in status. Errors and intervals use the rest, and may be too "
                f"narrow if more than a few in a hundred failed. A simpler model, or merging rare "
                f"levels, fails less often.",
                ConvergenceWarning,
                stacklevel=stacklevel,
            )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.nrep} replicates, {self.n_failed} failed, "
            f"{self.n_boundary} at a boundary; see summary_frame()>"
        )

    def _frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        counts = {"at_boundary": self.at_boundary, "failed": self.n_failed}
        return pd.DataFrame(columns | counts, index=self.params.columns)
