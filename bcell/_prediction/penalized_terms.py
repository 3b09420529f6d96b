"""The penalised terms of a fit, each by itself and on the scale of its link."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bcell._data.predictors import LEVELS
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Curve
from bcell._typing import Array


def curve_at(fit: Fit, curve: Curve, *covariates: Array) -> tuple[Array, Array]:
    """Return a smooth's values at some values of its covariates, and their standard errors."""
    columns, at = curve.smooth.at(*covariates), fit.problem.layout.free[curve.positions]
    errors = np.linalg.norm(columns @ fit.estimate.root[at], axis=1)
    return columns @ fit.estimate.coefficients[at], errors


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return, by term, each level's intercept and its standard error."""
    smoothing, problem, found = fit.estimate.smoothing, fit.problem, {}
    intercepts = smoothing.intercepts if smoothing else ()
    for name, effect, own in zip(
        problem.effect_names(), problem.layout.random, intercepts, strict=True
    ):
        (design,) = problem.schema.designs[LEVELS]
        assert design is not None
        levels = pd.Index(design.factors[effect.column].levels, name="level", tupleize_cols=False)
        errors = np.linalg.norm(np.hstack([own.shared, own.own]), axis=1)
        found[name] = pd.DataFrame({"effect": own.values[:-1], "se": errors[:-1]}, index=levels)
    return found
