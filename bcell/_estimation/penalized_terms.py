"""What a penalised estimate has besides its coefficients."""

from __future__ import annotations

from typing import NamedTuple

from bcell._typing import Array


class TermSummary(NamedTuple):
    """The summary of one smooth, or of one set of random intercepts."""

    edf: float  #: its effective degrees of freedom
    statistic: float  #: approximately chi-squared on `df` if the term is 0
    df: float
    sd: float | None  #: the standard deviation of random intercepts
    cramped: bool  #: whether the data ask for a larger basis
    contradicted: bool = False  #: whether they run against its being monotone


class Intercepts(NamedTuple):
    """The random intercepts of one of `Layout.random`, with roots of their covariance.

    Each array has a row for each level, and a last one of 0 for a new level.
    """

    values: Array
    #: Their rows of `Estimate.root`: the covariance that they share with the coefficients.
    shared: Array
    #: A root of the further covariance among one level's intercepts in different predictors. It is
    #: 0 except for the grouping with the most levels.
    level_root: Array


class Smoothing(NamedTuple):
    """The penalties of a fit, and what they left of each term."""

    logs: Array  #: the logs of the smoothing parameters
    df: float  #: the effective degrees of freedom of all the parameters together
    penalty: Array  #: each public parameter's weight S_j in the penalty ``sum_j S_j b_j**2 / 2``
    terms: tuple[TermSummary, ...]  #: in the order of `Problem.term_names`
    intercepts: tuple[Intercepts, ...]
