"""What a penalised fit has besides its coefficients."""

from __future__ import annotations

from typing import NamedTuple

from bcell._typing import Array


class TermSummary(NamedTuple):
    """One smooth or set of random intercepts, in the order of `Problem.term_names`."""

    edf: float
    statistic: float  #: approximately chi-squared on `df` if the term is 0
    df: float
    sd: float | None  #: of random intercepts
    cramped: bool  #: whether the data ask for a larger basis
    contradicted: bool = False  #: whether they run against its being monotone


class Intercepts(NamedTuple):
    """One of `Layout.random`, with a row for each level and a last one of 0 for a new level."""

    values: Array
    shared: Array  #: their rows of `Estimate.root`
    own: Array  #: a root of the further covariance of one level's effects, if they are eliminated


class Smoothing(NamedTuple):
    logs: Array  #: of the smoothing parameters
    df: float  #: effective, of all the parameters together
    penalty: Array  #: on the square of each public parameter
    terms: tuple[TermSummary, ...]
    intercepts: tuple[Intercepts, ...]
