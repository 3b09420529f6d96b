"""The models one step simpler than a given one, whose fits are starts for it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.intercepts import correlation_intercepts, shape_intercepts
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array


def _without_covariates(objective: Objective, predictor: str, **changes: Any) -> Objective:
    """Return the model in which one predictor is constant, with any `changes` to its layout."""
    layout = replace(objective.layout.without(predictor), **changes)
    return objective.but(layout=layout, cases=objective.cases.without(predictor))


def with_one_constant(objective: Objective) -> list[Objective]:
    """Return the models that drop the covariates of lambda, the shapes or the correlations."""
    predictors = [predictor for predictor in objective.layout.varying if predictor != "scale"]
    return [_without_covariates(objective, predictor) for predictor in predictors]


def log_model(objective: Objective) -> Objective:
    """Return the model with 0 for every lambda that is estimated."""
    return _without_covariates(objective, "lmbda", lmbda=np.nan_to_num(objective.layout.lmbda))


def simpler(objective: Objective) -> Iterator[Objective]:
    """Yield up to three simpler models.

    They have the normal member of the family; lambda = 0; and a constant scale or, if the scale is
    constant already, a constant mu.
    """
    layout = objective.layout
    normal_shapes = [shape.normal_at for shape in layout.shapes if shape.normal_at is not None]
    if layout.shapes and len(normal_shapes) == len(layout.shapes):
        yield _without_covariates(objective, "shape", family=layout.family_with(normal_shapes))
    if layout.lmbda_is_free.any():
        yield log_model(objective)
    if "scale" in layout.varying:
        yield _without_covariates(objective, "scale")
    elif max(layout.widths["mu"]) > 1 and objective.cases.has_constant.all():
        yield _without_covariates(objective, "mu")


def single_response(objective: Objective, k: int) -> Objective:
    """Return the model of response k alone, with covariates in mu only."""
    cases = objective.cases.response(k, objective.layout.widths["mu"][k])
    return objective.but(layout=objective.layout.response(k), cases=cases)


def model_key(layout: Layout) -> Hashable:
    """Return a key that tells apart the models that are nested in one."""
    return tuple(layout.widths.values()), layout.lmbda.tobytes(), layout.family.values


def embed(source: Objective, x: Array, target: Objective) -> Array:
    """Return the point of `target` that has the same laws as the point x of a simpler model.

    The slopes that the simpler model lacks are 0.
    """
    small = source.layout
    layout = target.layout
    small_coefficients = source.coordinates.coefficients(x)
    coefficients = np.zeros(layout.size)
    for predictor, index in small.index.items():
        if predictor in small.by_response or predictor in small.varying:
            width = index.shape[1]
            coefficients[layout.index[predictor][:, :width]] = small_coefficients[index]

    if small.widths["mu"] != layout.widths["mu"]:
        # A constant mu is a multiple of the combination of columns that is 1 in every row.
        constants = small_coefficients[small.index["mu"]]
        coefficients[layout.index["mu"]] = constants * target.cases.white_constants
    # Correlations and shapes have other links with covariates than without, so they are converted.
    if "correlation" not in small.varying:
        matrix = small.correlation_matrix(small_coefficients[small.intercepts["correlation"]])
        coefficients[layout.intercepts["correlation"]] = correlation_intercepts(layout, matrix)
    if "shape" not in small.varying:
        values = small.family.values_at(small_coefficients[small.index["shape"]])
        value_of = dict(zip(small.family.shapes, values, strict=True))
        shapes = [value_of[shape] for shape in layout.shapes]
        coefficients[layout.intercepts["shape"]] = shape_intercepts(layout, shapes)
    return target.coordinates.from_coefficients(coefficients)
