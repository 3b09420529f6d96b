"""What the functions of `statsmodels.stats.sandwich_covariance` get from a model.

They compute ``H^-1 S H^-1``, where H is ``model.hessian`` and S is a sum of outer products of the
scores of ``model.jac``. That is the covariance only at a regular maximum of the likelihood itself,
so other fits are refused.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bcell._estimation.estimate import Estimate
from bcell._estimation.local.cusp import rests_on_cusp
from bcell._estimation.problem import Problem
from bcell._likelihood import boundary
from bcell._typing import Array
from bcell._util.messages import listing

USE_COV_TYPE = (
    "Use fit(cov_type='HC0'), or cov_type='cluster' with cov_kwds={'groups': ...}, and then "
    "cov_params()."
)


def _not_applicable(reason: str) -> ValueError:
    return ValueError(
        f"statsmodels' sandwich functions do not apply, since {reason}. {USE_COV_TYPE}"
    )


def need_no_penalty(problem: Problem) -> None:
    """Refuse a penalised model, whose smoothness is not among the parameters."""
    if problem.schema.penalized:
        raise _not_applicable("they would leave out the penalty of s() or re()")


def need_regular_point(problem: Problem, x: Array) -> None:
    """Refuse a point x, in the optimiser's coordinates, whose Hessian gives no covariance."""
    objective = problem.objective
    if rests_on_cusp(objective, x):
        raise _not_applicable("the density has a cusp, so that a few cases make up the Hessian")
    # The ridge is the limit of infinite dispersion. Kappa, which is lambda times the spread of the
    # log residuals, is 1 or -1 there. The finite parameters that a fit reports for it lie just
    # short of it.
    near_ridge = 1 - np.abs(objective.kappa(x)) < 2 * boundary.LEAST_GAP
    if (objective.coordinates.has_ridge & near_ridge).any():
        raise _not_applicable("the fit is at the limit of infinite dispersion")
    at_limit = np.flatnonzero(Estimate.of(objective, x).at_limit)
    if at_limit.size:
        names = listing([problem.names[i] for i in at_limit])
        raise _not_applicable(f"the fit is at a limit of {names}")


@dataclass(frozen=True, eq=False)
class CountedScores:
    """Stands for the scores of the repeated rows in `statsmodels.stats.sandwich_covariance`.

    Those functions ask the model for ``jac(params)`` and do four things with it, which are all
    that this offers. Really repeating the rows would not match the user's cluster labels. Giving
    the model ``freq_weights``, as GLM does, leaves wrong the small-sample factors and the lags.
    """

    scores: Array  #: (rows, parameters), of one case of each row
    counts: Array  #: (rows,), the frequency weights
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        """The n and k of the small-sample factors."""
        return int(self.counts.sum()), self.scores.shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Each row's total, from which sums over clusters or periods are made."""
        return np.asarray(self.scores * self.counts[:, None], dtype)

    @property
    def T(self) -> Array:
        """The left factor of ``np.dot(x.T, x)``, the sum over cases of the outer products."""
        return self.scores.T

    def __getitem__(self, cases: slice) -> Array:
        """A run of cases, for a lag."""
        row_of_case = np.repeat(np.arange(len(self.counts)), self.counts)
        return np.asarray(self.scores[row_of_case[cases]])
