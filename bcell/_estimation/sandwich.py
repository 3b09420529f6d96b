"""How the cases' scores enter a robust covariance.

With I the information and J an estimate of the score's covariance, the *meat*, the sandwich is
``I^-1 J I^-1``. Let case i have the unweighted score s_i and the weight w_i.

- For independent cases (HC0 and HC1), J is ``sum_i w_i**2 s_i s_i'``. A row that stands for f_i
  equal cases has their total weight, so its square is divided by f_i.
- For clusters, or the sampling units of a survey, J is the covariance of the sum of the units'
  totals ``t = sum_i w_i s_i``, as estimated from their spread within strata. If stratum h has G_h
  units, whose totals have the mean m_h, it adds ``G_h / (G_h - 1) sum (t - m_h) (t - m_h)'``.
  Clusters form a single stratum.
- For two cluster variables, J is the sum of theirs, less that of their intersection (Cameron,
  Gelbach and Miller 2011).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bcell._data.surveys import Units, cluster_variables, survey_units
from bcell._estimation.problem import Problem
from bcell._typing import Array
from bcell._util.options import flag, refuse_unknown

#: Each type of covariance, with its `cov_kwds`.
COV_TYPES = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction"),
    "survey": ("strata", "groups"),
}
#: The signs in J of the first cluster variable, the second, and their intersection.
_CLUSTER_SIGNS = (1.0, 1.0, -1.0)


class Sandwich(NamedTuple):
    """The recipe of the covariance of a weighted sum over the cases, such as the score."""

    #: (n,). Without units, the weight of each row's outer product; with them, of its summand.
    weights: Array | None
    #: Each division of the rows into clusters or sampling units.
    units: tuple[Units, ...] = ()
    #: The multiplier of the covariance that each of those divisions gives.
    multipliers: tuple[float, ...] = ()
    #: The small-sample factor on the variance of each parameter. `meat` leaves it out.
    factor: Array | float = 1.0

    def meat(self, blocks: Iterable[tuple[slice, Array]], width: int) -> Array:
        """Return that covariance, as (width, width).

        `blocks` yields slices of the rows, each with its unweighted summands as (rows, width).
        """
        covariance = np.zeros((width, width))
        unit_totals = [np.zeros((len(units.strata), width)) for units in self.units]
        for rows, summands in blocks:
            weighted = summands if self.weights is None else summands * self.weights[rows, None]
            if not self.units:
                covariance += weighted.T @ summands
            for units, totals in zip(self.units, unit_totals, strict=True):
                np.add.at(totals, units.codes[rows], weighted)
        for units, totals, multiplier in zip(
            self.units, unit_totals, self.multipliers, strict=True
        ):
            covariance += multiplier * units.covariance(totals)
        return covariance

    @property
    def counts(self) -> tuple[int | None, int]:
        """The numbers of units and of strata; of two cluster variables, the coarser's."""
        return min((units.counts for units in self.units), default=(None, 1))


def sandwich_for(problem: Problem, cov_type: str, keywords: Mapping[str, Any]) -> Sandwich | None:
    """Return the recipe of a robust covariance, or None for the observed information."""
    _check_keywords(cov_type, keywords)
    if cov_type == "nonrobust":
        return None
    if cov_type == "HC0":
        return independent_cases(problem)
    if cov_type == "HC1":
        factor = _small_sample_factor(problem, problem.nobs)
        return independent_cases(problem)._replace(factor=factor)
    if cov_type == "survey":
        units = survey_units(problem.sample, keywords.get("strata"), keywords.get("groups"))
        return Sandwich(problem.weights, (units,), (1.0,))
    return _clustered(problem, keywords)


def _check_keywords(cov_type: str, keywords: Mapping[str, Any]) -> None:
    """Refuse `cov_kwds` that this type of covariance does not take."""
    if not isinstance(keywords, Mapping):
        raise TypeError(
            f"cov_kwds must be a dict, such as {{'groups': ...}}, not a {type(keywords).__name__}."
        )
    if keywords and not COV_TYPES[cov_type] and keywords.keys() <= {"strata", "groups"}:
        wanted = "survey" if "strata" in keywords else "cluster"
        raise TypeError(
            f"cov_type={cov_type!r} takes no keywords. For these cov_kwds pass cov_type={wanted!r}."
        )
    known = COV_TYPES[cov_type] or ["no keywords"]
    refuse_unknown(keywords, f"cov_kwds for cov_type={cov_type!r}", known)


def independent_cases(problem: Problem) -> Sandwich:
    """Return the recipe of HC0."""
    if problem.weights is None:
        return Sandwich(None)
    counts = problem.sample.freq_weights
    if counts is None:
        return Sandwich(problem.weights**2)
    return Sandwich(problem.weights**2 / counts)


def _clustered(problem: Problem, keywords: Mapping[str, Any]) -> Sandwich:
    """Return the recipe for one or two cluster variables."""
    groups = keywords.get("groups")
    if groups is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}, a label a row.")
    divisions = tuple(Units.of(codes) for codes in cluster_variables(problem.sample, groups))
    signs = _CLUSTER_SIGNS[: len(divisions)]
    if flag(keywords.get("use_correction", True), "use_correction"):
        factor = _small_sample_factor(problem, problem.nobs - 1)
        return Sandwich(problem.weights, divisions, signs, factor)
    # The covariance of G units has the correction G / (G - 1) built in, which this takes out.
    multipliers = tuple(
        sign * (1 - 1 / len(units.strata)) for sign, units in zip(signs, divisions, strict=True)
    )
    return Sandwich(problem.weights, divisions, multipliers)


def _small_sample_factor(problem: Problem, numerator: int) -> Array:
    """Return ``numerator / (n - k)`` for each free parameter, where n is the number of cases.

    A case gives a value of every response, so k counts the parameters that the response would have
    alone, apart from the coefficients of smooths. Correlations and shapes take the mean of k over
    the responses.
    """
    layout = problem.layout
    counted = layout.free[~problem.in_smooth]
    n_shape_parameters = np.isin(layout.index["shape"], counted).sum()
    k_by_response = np.isin(layout.blocks, counted).sum(axis=1) + n_shape_parameters
    k = np.full(layout.size, k_by_response.mean())
    k[layout.blocks] = k_by_response[:, None]
    return np.asarray(numerator / (problem.nobs - k[layout.free]))
