"""A checked sample with a model for it: the step from names and tables to arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._inputs import Sample, Schema
from bcell._inputs.levels import SmallLevel, small_levels
from bcell._inputs.relations import Relation, derived_responses
from bcell._typing import Array
from bcell.estimation.brief import brief_maximum
from bcell.estimation.cases import Cases, prepare
from bcell.estimation.fit import Fit, Sandwich, conclude, find
from bcell.estimation.layout import Layout
from bcell.estimation.likelihood import Likelihood
from bcell.estimation.maximum import Maximum
from bcell.estimation.search import Visit
from bcell.estimation.truncation import Rule
from bcell.estimation.working import Objective
from bcell.families.base import Family
from bcell.options import refuse_unknown

_TWO_WAY = (
    "If one is nested in the other, pass the coarser. Otherwise you need two-way clustering, "
    "which statsmodels.stats.sandwich_covariance.cov_cluster_2groups(results, first, second) "
    "gives. One label for each pair would leave the standard errors too small."
)


class Cautions(NamedTuple):
    """What is known before the fit to leave some parameters without meaning."""

    relations: list[Relation]
    levels: list[SmallLevel]


def layout_for(schema: Schema, lmbda: Array, family: Family, diagonal: bool) -> Layout:
    """Return the layout of a model on these designs."""
    widths = tuple(len(design.names) for design in schema.location)
    slopes = 0 if schema.dispersion is None else len(schema.dispersion.names)
    return Layout(widths, slopes, lmbda, family, diagonal)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a fit needs. Cheap to make, and what parallel workers are sent."""

    sample: Sample
    layout: Layout
    normalizer: str = "auto"

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.sample, self.layout, self.normalizer)

    @cached_property
    def nobs(self) -> int:
        return self.sample.nobs

    @cached_property
    def weights(self) -> Array | None:
        """Counts times sampling weights, the latter scaled to a mean of 1."""
        counts, weights = self.sample.freq_weights, self.sample.weights
        if weights is None:
            return counts
        weights = weights / weights.max() * (1 if counts is None else counts)
        return np.asarray(weights * (self.nobs / weights.sum()))

    @cached_property
    def cases(self) -> Cases:
        rows = self.sample.rows
        return prepare(
            self.sample.endog, rows.exog, rows.exog_dispersion, rows.offset, self.weights
        )

    @cached_property
    def objective(self) -> Objective:
        return Objective(Likelihood(self.layout, self.cases, Rule(self.normalizer)))

    def log_jacobians(self) -> Array:
        """Return what turns each case's log density of log y into that of y."""
        offset = self.sample.rows.offset
        return np.asarray(
            -self.cases.log_y.sum(axis=0) - (0 if offset is None else offset.sum(axis=1))
        )

    @cached_property
    def log_jacobian(self) -> float:
        """The weighted sum of `log_jacobians`: add it to an objective's value to get llf."""
        values = self.log_jacobians()
        return float(values.sum() if self.weights is None else values @ self.weights)

    def sandwich(self, cov_type: str, keywords: Mapping[str, Any]) -> Sandwich | None:
        """Return the recipe of a robust covariance, or None for the observed information."""
        known = ("groups", "use_correction") if cov_type == "cluster" else ()
        refuse_unknown(keywords, f"cov_kwds for cov_type={cov_type!r}", known or ["no keywords"])
        counts, weights = self.sample.freq_weights, self.weights
        if cov_type == "nonrobust":
            return None
        if cov_type == "HC0":
            return Sandwich(
                None if weights is None else weights**2 / (1 if counts is None else counts)
            )
        if keywords.get("groups") is None:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}, a label a row.")
        codes = self.clusters(keywords["groups"])
        corrected = keywords.get("use_correction", True)
        return Sandwich(weights, codes, self._small_sample(codes.max() + 1) if corrected else 1.0)

    def _small_sample(self, groups: int) -> Array:
        """Return statsmodels' factor G / (G - 1) (n - 1) / (n - k) for each parameter.

        A case gives a value of every response, so k counts the parameters that the response
        would have alone. Correlations and shapes take the mean over the responses.
        """
        layout, n = self.layout, self.nobs
        own = (layout.position[layout.blocks] >= 0).sum(axis=1) + layout.shape.size
        k = np.full(layout.size, own.mean())
        k[layout.blocks] = own[:, None]
        return np.asarray(groups / (groups - 1) * (n - 1) / (n - k[layout.free]))

    def clusters(self, groups: Any) -> Array:
        """Return cluster labels, one a row, as codes from 0."""
        codes, labels = pd.factorize(self.sample.align(groups, "groups", _TWO_WAY))
        if (missing := np.flatnonzero(codes < 0)).size:
            index = self.sample.rows.index
            raise ValueError(
                f"'groups' has {missing.size} missing labels (first at row "
                f"{missing[0] if index is None else index[missing[0]]}). Label or drop those rows."
            )
        if len(labels) < 2:
            raise ValueError("'groups' has a single cluster. Clustering needs at least two.")
        return np.asarray(codes)

    @cached_property
    def cautions(self) -> Cautions:
        return Cautions(list(derived_responses(self.sample)), list(small_levels(self.sample)))

    def brief_maximum(self, visit: Visit = None) -> Maximum | None:
        """Return the end of a brief search if the data would only waste the whole one."""
        relations, levels = self.cautions
        if not relations and not any(level.exact for level in levels):
            return None
        return brief_maximum(self.objective, any(relation.logs for relation in relations), visit)

    def solve(self, errors: bool = True) -> Fit:
        """Fit with every default, and no warnings."""
        sandwich = None if self.sample.weights is None else self.sandwich("HC0", {})
        return conclude(
            self.brief_maximum() or find(self.objective), self.log_jacobian, sandwich, errors
        )
