"""Values for the censored and missing cells, from their law given the rest of the case."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bcell._distributions.rowwise.conditional import Given
from bcell._distributions.sampling.exact import uniform
from bcell._estimation.estimate import Estimate
from bcell._prediction.query import Query
from bcell._typing import Array
from bcell._util.bounds import Bounds

#: The most by which the log of a shape varies from draw to draw. Its standard error is far larger
#: where the tails are normal, and the likelihood there is level, not quadratic.
_SHAPE_SPREAD = 1.0
#: A drawn correlation matrix keeps at least this share of the estimate's least eigenvalue.
_LEAST_EIGENVALUE = 0.05


def _nearby(estimate: Estimate, query: Query, rng: np.random.Generator) -> Estimate:
    """Return coefficients drawn from their normal approximation, and kept inside the model."""
    layout, root = estimate.layout, estimate.root
    noise, at, smoothing = rng.standard_normal(root.shape[1]), layout.intercepts, estimate.smoothing
    step = root @ noise
    if "shape" in layout.varying:
        design = estimate.predictors(query.rows.designs).designs["shape"][0]
        for own in layout.index["shape"]:
            largest = np.linalg.norm(root[own].T @ design, axis=0).max()
            step[own] /= max(largest / _SHAPE_SPREAD, 1)
    if "correlation" not in layout.varying:
        own, least = at["correlation"], np.linalg.eigvalsh(estimate.correlation[0])[0]
        while (
            np.linalg.eigvalsh(layout.matrix(estimate.coefficients[own] + step[own]))[0]
            < _LEAST_EIGENVALUE * least
        ):
            step[own] /= 2
    coefficients = estimate.coefficients + step
    for own, shape in zip(at["shape"], layout.shapes, strict=True):
        if "shape" not in layout.varying:
            coefficients[own] = np.clip(coefficients[own], *shape.bounds)
    if smoothing and smoothing.intercepts:
        by_level = rng.standard_normal(max(found.own.shape for found in smoothing.intercepts))
        drawn = tuple(
            x._replace(values=x.values + x.shared @ noise + (x.own * by_level[: len(x.own)]).sum(1))
            for x in smoothing.intercepts
        )
        smoothing = smoothing._replace(intercepts=drawn)
    return replace(estimate, coefficients=coefficients, smoothing=smoothing)


def imputed(
    estimate: Estimate, query: Query, cells: Bounds, rng: np.random.Generator | None = None
) -> Array:
    """Return the responses with medians in their cells, or with draws if there is an `rng`.

    The cells of a row that lacks a covariate are NaN.
    """
    wanted = cells.censored | cells.missing
    out = np.where(wanted, np.nan, cells.values)
    if (at := np.flatnonzero(query.usable & wanted.any(axis=1))).size:
        query, cells = query.take(at), cells.take(at)
        if rng is None:
            out[at] = Given(query.laws(estimate), cells).medians()
        else:
            given = Given(query.laws(_nearby(estimate, query, rng)), cells)
            levels = uniform(rng, cells.lower.size).reshape(cells.lower.shape)
            out[at] = given.drawn(wanted[at], levels).values
    return out
