"""A checked sample with a model for it: the step from names and tables to arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bcell._typing import Array
from bcell.estimation.cases import Cases, prepare
from bcell.estimation.fit import Fit, Sandwich, conclude, find
from bcell.estimation.layout import Layout
from bcell.estimation.likelihood import Likelihood
from bcell.estimation.truncation import Rule
from bcell.estimation.working import Objective
from bcell.families.base import Family
from bcell.inputs import Sample, Schema
from bcell.options import refuse_unknown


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
        counts = self.sample.freq_weights
        return len(self.sample.endog) if counts is None else int(counts.sum())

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
        groups, n = codes.max() + 1, self.nobs
        factor = groups / (groups - 1) * (n - 1) / (n - self.layout.free.size)
        return Sandwich(weights, codes, factor if keywords.get("use_correction", True) else 1.0)

    def clusters(self, groups: Any) -> Array:
        """Return cluster labels, one a row, as codes from 0."""
        codes, labels = pd.factorize(self.sample.align(groups, "groups"))
        if (missing := np.flatnonzero(codes < 0)).size:
            index = self.sample.rows.index
            raise ValueError(
                f"'groups' has {missing.size} missing labels (first at row "
                f"{missing[0] if index is None else index[missing[0]]}). Label or drop those rows."
            )
        if len(labels) < 2:
            raise ValueError("'groups' has a single cluster. Clustering needs at least two.")
        return np.asarray(codes)

    def solve(self, errors: bool = True) -> Fit:
        """Fit with every default, and no warnings."""
        sandwich = None if self.sample.weights is None else self.sandwich("HC0", {})
        return conclude(find(self.objective), self.log_jacobian, sandwich, errors)
