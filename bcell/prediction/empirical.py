"""The cases of a fit as an empirical law, to hold predictions against."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bcell._typing import Array
from bcell.fitted import Fitted
from bcell.inputs import Sample
from bcell.problem import Problem


def check_results(results: object) -> None:
    """Refuse anything but a fit, such as a model that has not been fitted."""
    if not isinstance(results, Fitted):
        hint = " Pass one response's, from its attribute fits." * hasattr(results, "fits")
        raise TypeError(
            f"This needs the results of a model's fit(), not a {type(results).__name__}.{hint}"
        )


def weights_of(problem: Problem) -> tuple[Array, Array]:
    """Return each row's whole weight, and how many cases it stands for."""
    ones, counts = np.ones(len(problem.sample.endog)), problem.sample.freq_weights
    return ones if problem.weights is None else problem.weights, ones if counts is None else counts


def effective_size(weights: Array, counts: Array) -> float:
    """Return Kish's number of equally weighted cases that would be as informative."""
    return float(weights.sum() ** 2 / (weights**2 / counts).sum())


def plotting_positions(values: Array, weights: Array | None) -> Array:
    """Return the share of the weight below each value, its own counting half."""
    order = np.argsort(values, kind="stable")
    own = np.ones(len(values)) if weights is None else weights[order]
    positions = np.empty(len(values))
    positions[order] = (np.cumsum(own) - own / 2) / own.sum()
    return np.clip(positions, 1e-15, 1 - 1e-15)


def groups_of(sample: Sample, by: Any) -> pd.Series:
    """Return a label for each row of a fit. Ordered categories keep their order."""
    labels = pd.Series(sample.align(by, "by"))
    table = sample.frame if sample.source is None else sample.source
    dtype = getattr(table[by] if isinstance(by, str) and table is not None else by, "dtype", None)
    return (
        labels.astype(dtype) if isinstance(dtype, pd.CategoricalDtype) else labels.infer_objects()
    )
