"""Marginal quantiles of nearby laws, to first order, without solving for them again.

With every wall turned to the upper side, a quantile ``c`` of coordinate k keeps the ratio of
two orthant probabilities fixed: one with the limits h, and one with ``c`` in place of ``h_k``.
Their gradients give its slopes in all the other limits and correlations at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bcell._distributions.batch import Batch
from bcell._distributions.quantiles import quantiles
from bcell._normalizer import orthant
from bcell._typing import Array
from bcell.transform import from_log, to_log

#: Below this tail probability, the absolute error of an orthant would show in the slopes.
_LEAST_TAIL = 1e-5
#: Within this range of ``(y / nu)**lmbda``, a small step leaves a quantile clear of its wall.
_ROOM = 3e-3, 1e6


class Form(NamedTuple):
    """The parameters of rows of laws, but for nu and the generator."""

    lmbda: Array  #: (1 or n, p)
    centre: Array
    scale: Array
    corr: Array

    def arguments(self, sign: Array) -> Array:
        """Return the distances to the walls, finite at lambda = 0, and the turned correlations."""
        size = np.maximum(np.abs(self.lmbda), 1e-100)
        walls = (1 + self.lmbda * self.centre) / (size * self.scale)
        j, k = np.triu_indices(len(self.centre), 1)
        pairs = self.corr[..., j, k] * sign[:, j] * sign[:, k]
        return np.hstack([np.broadcast_to(walls, sign.shape), pairs])


def regular(lmbda: Array, q: Array, t: Array) -> bool:
    """Tell whether the quantiles are clear of the far tails, and of the walls by many steps."""
    with np.errstate(over="ignore"):
        room = np.exp(lmbda[..., None] * t)
    clear = (room > _ROOM[0]) & (room < _ROOM[1])
    return bool(np.minimum(q, 1 - q).min() > _LEAST_TAIL and clear.all())


def slopes(batch: Batch, odds: Array) -> Array:
    """Return the slopes of the standardised quantiles in `Form.arguments`."""
    assert batch.lmbda is not None
    every, sign = list(range(batch.p)), np.where(batch.lmbda > 0, -1.0, 1.0)
    t = quantiles(batch, every, odds)
    corr, h = batch.corr * np.outer(sign, sign), np.minimum(-batch.walls[0], batch.walls[1])
    whole = orthant(h, corr, [batch.law], order=1)
    out = np.empty((*t.shape, batch.p * (batch.p + 1) // 2))
    for k, level in np.ndindex(*t.shape[1:]):
        limits = np.where(np.equal(every, k), sign * batch.standard(t[..., level], every), h)
        part = orthant(limits, corr, [batch.law], order=1)
        assert whole.gradient is not None and part.gradient is not None
        density = part.gradient[0, :, k].copy()
        part.gradient[0, :, k] = 0
        change = (part.value / whole.value).T * whole.gradient[0] - part.gradient[0]
        out[:, k, level] = sign[k] * change / density[:, None]
    return out


class Tangent:
    """The quantiles `t` of some laws, with their `slopes`, as a function of the laws' form."""

    def __init__(self, form: Form, t: Array, slopes: Array) -> None:
        self._lmbda, self._slopes = form.lmbda, slopes
        self._sign = np.broadcast_to(np.where(form.lmbda > 0, -1.0, 1.0), t.shape[:2])
        self._arguments = form.arguments(self._sign)
        w = from_log(t, form.lmbda[:, :, None])
        self._z = (w - form.centre[:, None]) / form.scale[:, :, None]

    def at(self, form: Form) -> Array:
        """Return the quantiles of nearby laws, as (rows, responses, levels)."""
        change = form.arguments(self._sign) - self._arguments
        # A wall at lambda = 0 is absent, and one that crosses 0 is far off on both sides.
        change[:, : len(form.centre)] *= form.lmbda * self._lmbda > 0
        z = self._z + (self._slopes @ change[:, None, :, None])[..., 0]
        return to_log(form.centre[:, None] + form.scale[:, :, None] * z, form.lmbda[:, :, None])
