"""Marginal quantiles of nearby laws, to first order, without solving for them again.

With every wall turned to the upper side, a quantile ``c`` of coordinate k keeps the ratio of
two orthant probabilities fixed: one with the limits h, and one with ``c`` in place of ``h_k``.
Their gradients give its slopes in the other limits, the correlations and the shapes at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bcell._probability.orthant.by_row import by_shapes
from bcell._typing import Array
from bcell.families._spherical import Spherical
from bcell.families._varying import law_by_row
from bcell.families.base import Family
from bcell.transform import from_log, to_log

#: Below this tail probability, the absolute error of an orthant would show in the slopes.
_LEAST_TAIL = 1e-5
#: Within this range of ``(y / nu)**lmbda``, a small step leaves a quantile clear of its wall.
_ROOM = 3e-3, 1e6


class Form(NamedTuple):
    """The parameters of rows of laws, but for nu."""

    lmbda: Array  #: (1 or n, p)
    centre: Array
    scale: Array
    corr: Array
    family: Family
    shapes: Array | None

    @property
    def law(self) -> Spherical:
        """The spherical law of the rows."""
        p = len(self.centre)
        return (
            self.family.law(p) if self.shapes is None else law_by_row(self.family, p, self.shapes)
        )

    @property
    def sign(self) -> Array:
        """The factors that turn every wall to the upper side."""
        return np.where(self.lmbda > 0, -1.0, 1.0)

    @property
    def walls(self) -> Array:
        """The distances to the walls, capped so that their differences are finite."""
        size = np.maximum(np.abs(self.lmbda), 1e-100)
        return np.asarray((1 + self.lmbda * self.centre) / (size * self.scale))

    def arguments(self, sign: Array) -> Array:
        """Return the walls, the correlations turned by `sign` and any working shapes, by row."""
        j, k = np.triu_indices(len(self.centre), 1)
        parts = [self.walls, self.corr[..., j, k] * sign[:, j] * sign[:, k]]
        parts += [] if self.shapes is None else [self.law.working.T]
        return np.hstack([np.broadcast_to(part, (len(sign), part.shape[1])) for part in parts])

    def standard(self, t: Array) -> Array:
        """Return ``Z`` at (rows, responses, levels) values of ``log(y / nu)``."""
        w = from_log(t, self.lmbda[:, :, None])
        return np.asarray((w - self.centre[:, None]) / self.scale[:, :, None])


def regular(lmbda: Array, q: Array, t: Array) -> bool:
    """Tell whether the quantiles are clear of the far tails, and of the walls by many steps."""
    with np.errstate(over="ignore"):
        room = np.exp(lmbda[..., None] * t)
    clear = (room > _ROOM[0]) & (room < _ROOM[1])
    return bool(np.minimum(q, 1 - q).min() > _LEAST_TAIL and clear.all())


def slopes(form: Form, t: Array) -> Array:
    """Return the slopes of the standardised quantiles `t` in `Form.arguments`, on a last axis."""
    sign, p = form.sign, len(form.centre)
    c, corr = sign[:, :, None] * form.standard(t), form.corr * sign[:, None] * sign[:, :, None]
    corr = corr[0] if len(corr) == 1 else corr
    h = np.broadcast_to(np.where(form.lmbda == 0, np.inf, form.walls), t.shape[:2])
    law = form.law

    def gradient(limits: Array) -> Array:
        """Return the slopes of the log of an orthant's probability."""
        table = by_shapes(limits, corr, law, 1)[0]
        return np.asarray(table[:, 1:] / table[:, :1])

    whole = gradient(h)
    out = np.empty((*t.shape, whole.shape[1]))
    for k, level in np.ndindex(*t.shape[1:]):
        part = gradient(np.where(np.arange(p) == k, c[..., level], h))
        own = np.arange(whole.shape[1]) == k
        out[:, k, level] = sign[:, [k]] * (whole - part * ~own) / part[:, [k]]
    return out


class Tangent:
    """The quantiles `t` of some laws, with their `slopes`, as a function of the laws' form."""

    def __init__(self, form: Form, t: Array, slopes: Array) -> None:
        self._lmbda, self._slopes, self._z = form.lmbda, slopes, form.standard(t)
        self._sign = np.broadcast_to(form.sign, t.shape[:2])
        self._arguments = form.arguments(self._sign)

    def at(self, form: Form) -> Array:
        """Return the quantiles of nearby laws, as (rows, responses, levels)."""
        change = form.arguments(self._sign) - self._arguments
        # A wall at lambda = 0 is absent, and one that crosses 0 is far off on both sides.
        change[:, : len(form.centre)] *= form.lmbda * self._lmbda > 0
        z = self._z + (self._slopes @ change[:, None, :, None])[..., 0]
        return to_log(form.centre[:, None] + form.scale[:, :, None] * z, form.lmbda[:, :, None])
