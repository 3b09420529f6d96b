"""Standard errors of predictions, by the delta method in working coordinates.

Those coordinates stay regular on the ridge and at the normal limit. The coefficients of mu
and of the dispersion act through one number a row and response, so the number of differences
does not grow with the number of covariates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bcell._distributions.rowwise import RowLaws
from bcell._prediction.cases import Query
from bcell._prediction.quantities import Quantity
from bcell._typing import Array
from bcell.estimation.estimate import Estimate
from bcell.estimation.working import bounds, gauge_of

_STEP = 1e-4
#: The most gradient entries to hold at once.
_BLOCK = 4_000_000


def _room(estimate: Estimate) -> tuple[Array, Array]:
    """Return how far each core coordinate is from its lower and its upper bound."""
    layout = estimate.layout
    lower, upper = bounds(layout, gauge_of(estimate.basis))
    full = layout.expand(estimate.x)
    return full - lower, upper - full


def _slope(
    f: Callable[[float], Array], here: Array, step: float, room: tuple[float, float] | None = None
) -> Array:
    """Differentiate `f` at 0 to second order, from one side if the other has no room."""
    if room is None or min(room) > step:
        return np.asarray((f(step) - f(-step)) / (2 * step))
    step = step if room[1] > room[0] else -step
    return np.asarray((4 * f(step) - f(2 * step) - 3 * here) / (2 * step))


def _gradients(
    quantity: Quantity, estimate: Estimate, query: Query, here: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield core positions, a slope in what they add up to, and their multipliers by row."""
    layout, rows, laws = estimate.layout, query.rows, query.laws(estimate)
    unit, ones = np.eye(layout.p), np.ones((len(rows), 1))

    logs: Callable[[RowLaws], Array] = partial(quantity.logs, query=query)
    if quantity.which == "quantile" and not query.given:
        logs = laws.nearby_log_quantiles(quantity.q, here)

    def shifted(k: int, step: float) -> Array:
        return logs(replace(laws, log_nu=laws.log_nu + step * unit[k]))

    def widened(k: int, step: float) -> Array:
        return logs(replace(laws, scale=laws.scale * np.exp(step * unit[k])))

    def moved(index: int, step: float) -> Array:
        x = estimate.x.copy()
        x[layout.position[index]] += step
        return logs(query.laws(replace(estimate, x=x)))

    for k, exog in enumerate(rows.exog):
        if k in query.given:
            slope = _slope(
                partial(shifted, k), here, _STEP * math.exp(estimate.core[layout.rho[k]])
            )
        else:
            slope = unit[k, query.targets][None, :, None]
        yield layout.beta[k, : exog.shape[1]], slope, exog
        if rows.exog_dispersion is not None:
            slope = _slope(partial(widened, k), here, _STEP)
            yield layout.gamma[k], slope, rows.exog_dispersion - estimate.centre

    below, above = _room(estimate)
    # A step in one correlation must leave the whole matrix positive definite.
    careful = _STEP * min(1, 100 * np.linalg.eigvalsh(estimate.corr)[0]) if layout.p > 2 else _STEP
    for index in (*layout.kappa[layout.estimated], *layout.rho, *layout.corr, *layout.shape):
        if estimate.root[layout.position[index]].any():
            step = careful if index in layout.corr else _STEP
            slope = _slope(partial(moved, index), here, step, (below[index], above[index]))
            yield np.array([index]), slope, ones


def log_errors(quantity: Quantity, estimate: Estimate, query: Query, logs: Array) -> Array:
    """Return the standard errors of `logs`; NaN where they or their neighbours are infinite."""
    errors, layout = np.full(logs.shape, np.nan), estimate.layout
    usable = np.flatnonzero(query.usable & np.isfinite(logs).any(axis=(1, 2)))
    if np.isnan(estimate.root).any():
        return errors
    size = max(1, _BLOCK // (math.prod(logs.shape[1:]) * len(estimate.x)))
    for start in range(0, len(usable), size):
        at = usable[start : start + size]
        here = logs[at]
        gradient = np.zeros((*here.shape, len(estimate.x)))
        with np.errstate(invalid="ignore"):
            for index, slope, by in _gradients(quantity, estimate, query.take(at), here):
                gradient[..., layout.position[index]] = slope[..., None] * by[:, None, None, :]
            errors[at] = np.linalg.norm(gradient @ estimate.root, axis=-1)
    return np.where(np.isfinite(logs) & np.isfinite(errors), errors, np.nan)
