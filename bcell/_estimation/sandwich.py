"""How the cases' scores enter a robust covariance."""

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


class Sandwich(NamedTuple):
    """The recipe of the covariance of a weighted sum over the cases."""

    weights: Array | None  #: of each case's outer product, or of its term within a unit
    units: tuple[Units, ...] = ()
    multipliers: tuple[float, ...] = ()  #: of the covariance that each of those gives
    factor: Array | float = 1.0  #: on the variance of each parameter

    def meat(self, blocks: Iterable[tuple[slice, Array]], width: int) -> Array:
        """Return that covariance, from blocks of rows with their unweighted terms."""
        outer = np.zeros((width, width))
        totals = [np.zeros((len(own.strata), width)) for own in self.units]
        for rows, terms in blocks:
            weighted = terms if self.weights is None else terms * self.weights[rows, None]
            if not self.units:
                outer += weighted.T @ terms
            for own, total in zip(self.units, totals, strict=True):
                np.add.at(total, own.codes[rows], weighted)
        for own, total, multiplier in zip(self.units, totals, self.multipliers, strict=True):
            outer += multiplier * own.covariance(total)
        return outer

    @property
    def counts(self) -> tuple[int | None, int]:
        """The numbers of units and of strata; of two cluster variables, the coarser's."""
        return min((own.counts for own in self.units), default=(None, 1))


def independent_cases(problem: Problem) -> Sandwich:
    """Return the recipe of HC0."""
    counts, weights = problem.sample.freq_weights, problem.weights
    return Sandwich(None if weights is None else weights**2 / (1 if counts is None else counts))


def _small_sample(problem: Problem, less: int) -> Array:
    """Return ``(n - less) / (n - k)`` for each parameter.

    A case gives a value of every response, so k counts the parameters that the response would have
    alone. Correlations and shapes take the mean over the responses.
    """
    layout, n = problem.layout, problem.nobs
    counted = layout.free[~problem.in_smooth]
    own = np.isin(layout.blocks, counted).sum(1) + np.isin(layout.index["shape"], counted).sum()
    k = np.full(layout.size, own.mean())
    k[layout.blocks] = own[:, None]
    return np.asarray((n - less) / (n - k[layout.free]))


def sandwich_for(problem: Problem, cov_type: str, keywords: Mapping[str, Any]) -> Sandwich | None:
    """Return the recipe of a robust covariance, or None for the observed information."""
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
    if cov_type == "nonrobust":
        return None
    if cov_type == "HC0":
        return independent_cases(problem)
    if cov_type == "HC1":
        return independent_cases(problem)._replace(factor=_small_sample(problem, 0))
    groups = keywords.get("groups")
    if cov_type == "survey":
        design = survey_units(problem.sample, keywords.get("strata"), groups)
        return Sandwich(problem.weights, (design,), (1.0,))
    if groups is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}, a label a row.")
    units = tuple(map(Units.of, cluster_variables(problem.sample, groups)))
    # Two variables each count the cases that they share (Cameron, Gelbach and Miller 2011).
    signs = (1.0, 1.0, -1.0)[: len(units)]
    if flag(keywords.get("use_correction", True), "use_correction"):
        return Sandwich(problem.weights, units, signs, _small_sample(problem, 1))
    plain = (sign * (1 - 1 / len(own.strata)) for sign, own in zip(signs, units, strict=True))
    return Sandwich(problem.weights, units, tuple(plain))
