"""The models one step simpler than a given one, whose fits are starts for it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from bcell._likelihood.coordinates import correlation_intercepts, shape_intercepts
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array


def without(objective: Objective, name: str, **changes: object) -> Objective:
    """Return the model in which one predictor is constant, with any `changes` to its layout."""
    layout = replace(objective.layout.without(name), **changes)  # type: ignore[arg-type]
    return objective.but(layout=layout, cases=objective.cases.without(name))


def with_one_constant(objective: Objective) -> list[Objective]:
    """Return the models that hold constant lambda, the shapes or the correlations, in turn."""
    return [without(objective, name) for name in objective.layout.varying if name != "scale"]


def simpler(objective: Objective) -> Iterator[Objective]:
    """Yield the normal member of the family, lambda = 0, and a constant scale or else mu."""
    layout = objective.layout
    normal = [shape.normal_at for shape in layout.shapes]
    if normal and None not in normal:
        family = layout.family_with([value for value in normal if value is not None])
        yield without(objective, "shape", family=family)
    if layout.lmbda_is_free.any():
        yield without(objective, "lmbda", lmbda=np.nan_to_num(layout.lmbda))
    if "scale" in layout.varying:
        yield without(objective, "scale")
    elif max(layout.widths["mu"]) > 1 and objective.cases.has_constant.all():
        yield without(objective, "mu")


def model_key(layout: Layout) -> Hashable:
    """Return what tells apart the models that are nested in one."""
    return tuple(layout.widths.values()), layout.lmbda.tobytes(), layout.family.values


def embed(source: Objective, x: Array, target: Objective) -> Array:
    """Return a point of a simpler model as one of `target`."""
    small, layout = source.layout, target.layout
    own, coefficients = source.coordinates.coefficients(x), np.zeros(layout.size)
    for name, index in small.index.items():
        if name in small.by_response or name in small.varying:
            coefficients[layout.index[name][:, : index.shape[1]]] = own[index]
    if small.widths["mu"] != layout.widths["mu"]:
        coefficients[layout.index["mu"]] = own[small.index["mu"]] * target.cases.ones
    if "correlation" not in small.varying:
        matrix = small.correlation_matrix(own[small.intercepts["correlation"]])
        coefficients[layout.intercepts["correlation"]] = correlation_intercepts(layout, matrix)
    if "shape" not in small.varying:
        values = dict(
            zip(small.family.shapes, small.family.values_at(own[small.index["shape"]]), strict=True)
        )
        shapes = [values[shape] for shape in layout.shapes]
        coefficients[layout.intercepts["shape"]] = shape_intercepts(layout, shapes)
    return target.coordinates.from_coefficients(coefficients)


def margin(objective: Objective, k: int) -> Objective:
    """Return the model of one response alone, with covariates in mu only."""
    layout, width = objective.layout, objective.layout.widths["mu"][k]
    alone = layout.response(k)
    return objective.but(layout=alone, cases=objective.cases.response(k, width))
