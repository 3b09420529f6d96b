"""The penalised terms of a fit, each by itself and on the scale of its link."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bcell._data.predictors import LEVELS
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Curve
from bcell._typing import Array


def curve_at(fit: Fit, curve: Curve, *covariates: Array) -> tuple[Array, Array]:
    """Return a smooth's values at n points, and their standard errors, both (n,).

    With B the smooth's basis at the points, b its coefficients and R R' their covariance, the
    values are B b, and the standard errors are the lengths of the rows of B R.
    """
    basis = curve.smooth.at(*covariates)
    positions = fit.problem.layout.free[curve.positions]
    values = basis @ fit.estimate.coefficients[positions]
    errors = np.linalg.norm(basis @ fit.estimate.root[positions], axis=1)
    return values, errors


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return, by term of ``re``, each level's intercept and its standard error."""
    problem = fit.problem
    smoothing = fit.estimate.smoothing
    all_intercepts = smoothing.intercepts if smoothing else ()
    terms = zip(problem.effect_names(), problem.layout.random, all_intercepts, strict=True)

    tables = {}
    for name, effect, intercepts in terms:
        (design,) = problem.schema.designs[LEVELS]
        assert design is not None
        levels = pd.Index(design.factors[effect.column].levels, name="level", tupleize_cols=False)
        # The error has a part that moves with the coefficients, and a part of the level's own.
        errors = np.linalg.norm(np.hstack([intercepts.shared, intercepts.level_root]), axis=1)
        # The last row stands for a new level.
        columns = {"effect": intercepts.values[:-1], "se": errors[:-1]}
        tables[name] = pd.DataFrame(columns, index=levels)
    return tables
