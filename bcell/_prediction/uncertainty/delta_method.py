"""Standard errors of predictions, by the delta method.

A prediction is differenced in each of a row's linear predictors, which stay regular on the ridge
and at the normal limit. The designs then apply as they do to a score, so the number of
differences does not grow with the number of covariates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.estimate import Estimate, laws_of
from bcell._likelihood.cases.whitening import row_blocks
from bcell._likelihood.parameters.predictors import Predictors
from bcell._prediction.quantities.base import PARAMETERS, Quantity
from bcell._prediction.query import Query
from bcell._typing import Array
from bcell._util.progress import each

#: Of a difference, relative to a change that matters.
_STEP = 1e-4
#: A step in a correlation goes at most this share of the way to a singular matrix. A smaller one
#: would magnify the rounding error of K.
_TOWARDS_SINGULAR = 3e-3
#: The most gradient entries to hold at once.
_BLOCK = 4_000_000
#: So many of their products with the covariance's root stay in the processor's cache.
_IN_CACHE = 200_000


class _Differences:
    """A quantity's derivatives in the linear predictors of some rows."""

    def __init__(
        self,
        quantity: Quantity,
        estimate: Estimate,
        predictors: Predictors,
        query: Query,
        here: Array,
    ) -> None:
        self.quantity, self.estimate, self.predictors = quantity, estimate, predictors
        self.layout, self.query, self.here = estimate.layout, query, here
        self.parameters = parameters = predictors(estimate.coefficients)
        self.linked: Callable[[RowLaws], Array] = partial(quantity.linked, query=query)
        if quantity.which == "quantile" and not query.given:
            laws = laws_of(self.layout, parameters, query.rows.offset)
            self.linked = laws.nearby_log_quantiles(quantity.q, here)
        self.centre = cache(self._centre)
        family = self.layout.family
        log_size = parameters.log_scale + family.log_scale(
            self.layout.p, *family.values_at(parameters.shape)
        )
        #: Of each transformed response: its typical size, and the least that a row has.
        self.size, self.least = np.exp(log_size.mean(axis=1)), np.exp(log_size.min(axis=1))
        #: The typical size of each response's log residuals.
        self.spread = self.size / np.hypot(1, self.size * np.abs(parameters.lmbda).mean(axis=1))

    def _slope(
        self, moved: Callable[[float], RowLaws], step: float, one_sided: bool = False
    ) -> Array:
        ahead, other = self.linked(moved(step)), self.linked(moved((2 if one_sided else -1) * step))
        change = 4 * ahead - other - 3 * self.here if one_sided else ahead - other
        return np.asarray(change / (2 * step))

    def _along(self, k: int, step: float, one_sided: bool = False, **direction: float) -> Array:
        """Differentiate along a change in one member's intercepts."""

        def moved(length: float) -> RowLaws:
            coefficients = self.estimate.coefficients.copy()
            for name, amount in direction.items():
                coefficients[self.layout.intercepts[name][k]] += length * amount
            return laws_of(self.layout, self.predictors(coefficients), self.query.rows.offset)

        return self._slope(moved, step, one_sided)

    def mu(self, k: int) -> Array:
        if k not in self.query.given and self.query.between is None:
            own = np.equal(self.query.targets, k)[:, None]
            return np.broadcast_to(0 if self.quantity.which in PARAMETERS else own, self.here.shape)

        def moved(length: float) -> RowLaws:
            mu = self.parameters.log_nu + length * (np.arange(self.layout.p) == k)[:, None]
            return laws_of(self.layout, self.parameters._replace(log_nu=mu), self.query.rows.offset)

        return self._slope(moved, _STEP * self.spread[k])

    def scale(self, k: int) -> Array:
        return self._along(k, _STEP, scale=1)

    def _centre(self, k: int) -> Array:
        if self.estimate.on_ridge[k] and not self.estimate.in_corner[k]:
            # The centre stays on the wall there, so it moves only as `lmbda` moves it.
            return np.zeros(self.here.shape)
        lmbda, centre = self.estimate.lmbda[k], self.parameters.centre[k, 0]
        to_wall = (1 + lmbda * centre) / abs(lmbda) if centre else math.inf
        # Mu and sigma have no value beyond the wall, while the law goes on smoothly through it.
        room = to_wall if self.quantity.which in ("mu", "scale") else max(to_wall, self.least[k])
        return self._along(k, _STEP * min(self.size[k], room), centre=1)

    def lmbda(self, k: int) -> Array:
        # Near the ridge the wall must keep its distance, or its derivative would swamp the rest.
        centre, step = self.parameters.centre[k, 0], _STEP / self.spread[k]
        if not centre:
            return self._along(k, step, lmbda=1)
        ratio = centre / self.estimate.lmbda[k]
        return np.asarray(self._along(k, step, lmbda=1, centre=-ratio) + ratio * self.centre(k))

    def correlation(self, pair: int) -> Array:
        if "correlation" in self.layout.varying:
            return self._along(pair, _STEP, correlation=1)
        least = np.linalg.eigvalsh(self.estimate.correlation[0])[0]
        return self._along(pair, min(_STEP, _TOWARDS_SINGULAR * least), correlation=1)

    def shape(self, i: int) -> Array:
        reciprocal = (
            self.layout.shapes[i].link == "reciprocal" and "shape" not in self.layout.varying
        )
        return self._along(i, _STEP, reciprocal and self.parameters.shape[i, 0] < _STEP, shape=1)

    def zero(self, k: int) -> Array:
        return self._along(k, _STEP, zero=1)

    def gradient(self) -> dict[str, Array]:
        """Return the derivatives by predictor, as (members, rows, columns, levels)."""
        found, wanted = {}, []
        for name, index in self.layout.index.items():
            found[name] = np.zeros((len(index), *self.here.shape))
            uncertain = self.estimate.root[index].any(axis=(1, 2))
            wanted += [(name, k) for k in np.flatnonzero(uncertain).tolist()]
        slopes = each(lambda own: getattr(self, own[0])(own[1]), wanted, "standard errors")
        for (name, k), slope in zip(wanted, slopes, strict=True):
            found[name][k] = slope
        return {name: values for name, values in found.items() if len(values)}


class ByLevel(NamedTuple):
    """The part of some rows' error that only rows of the same level of ``re`` share."""

    codes: Array
    size: int
    root: Array


def _carried(
    estimate: Estimate, predictors: Predictors, gradient: dict[str, Array]
) -> tuple[Array, ByLevel | None]:
    """Return each row's gradient in the linear predictors times a root of their covariance."""
    shared, levels = predictors.by_case(gradient).T @ estimate.root, None
    intercepts = estimate.smoothing.intercepts if estimate.smoothing else ()
    for effect, found in zip(estimate.layout.random, intercepts, strict=True):
        slope, codes = gradient[effect.predictor][effect.member, :, None], predictors.codes(effect)
        shared += slope * found.shared[codes]
        if found.own.any():
            own = slope * found.own[codes] + (levels.root if levels else 0)
            levels = ByLevel(codes, len(found.own), own)
    return shared, levels


def gradients(
    quantity: Quantity, estimate: Estimate, query: Query, linked: Array
) -> Iterator[tuple[Array, tuple[int, int], Array, ByLevel | None]]:
    """Yield some rows, a column and level of `linked`, and its gradients there as by `_carried`."""
    usable = np.flatnonzero(query.usable & np.isfinite(linked).any(axis=(1, 2)))
    if np.isnan(estimate.root).any():
        return
    width = max(math.prod(linked.shape[1:]) * estimate.layout.size, estimate.root.shape[1])
    size = max(1, _BLOCK // width)
    for start in range(0, len(usable), size):
        part = query.take(at := usable[start : start + size])
        predictors = estimate.predictors(part.rows.designs)
        gradient = quantity.slopes(predictors, estimate.coefficients, part, linked[at])
        with np.errstate(invalid="ignore"):
            if gradient is None:
                gradient = _Differences(quantity, estimate, predictors, part, linked[at]).gradient()
        for rows in row_blocks(len(at), max(1, _IN_CACHE // estimate.root.shape[1])):
            for j, level in np.ndindex(*linked.shape[1:]):
                slopes = {name: values[:, rows, j, level] for name, values in gradient.items()}
                with np.errstate(invalid="ignore"):
                    found = _carried(estimate, predictors.take(rows), slopes)
                yield at[rows], (j, level), *found


def _lengths(rows: Array) -> Array:
    """Return the norm of each row, without the large array of squares that `norm` would make."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def errors_and_contrasts(
    quantity: Quantity, estimate: Estimate, query: Query, linked: Array, *, contrasted: bool
) -> tuple[Array, Array]:
    """Return the `standard_errors`, and if asked those of each later level less the first."""
    errors, contrasts = np.full((2, *linked.shape), np.nan)
    for at, (j, level), shared, levels in gradients(quantity, estimate, query, linked):
        whole = np.hstack([shared, levels.root]) if levels else shared
        if level == 0:
            first = whole
        elif contrasted:
            with np.errstate(invalid="ignore"):
                contrasts[at, j, level] = _lengths(whole - first)
        errors[at, j, level] = _lengths(whole)
    return np.where(np.isfinite(linked) & np.isfinite(errors), errors, np.nan), contrasts


def standard_errors(quantity: Quantity, estimate: Estimate, query: Query, linked: Array) -> Array:
    """Return the standard errors of `linked`; NaN where they or their neighbours are infinite."""
    return errors_and_contrasts(quantity, estimate, query, linked, contrasted=False)[0]
