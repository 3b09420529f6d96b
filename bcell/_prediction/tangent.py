"""Marginal quantiles of nearby laws, to first order, without solving for them again.

With every wall turned to the upper side, a quantile ``c`` of coordinate k keeps the ratio of
two orthant probabilities fixed: one with the limits h, and one with ``c`` in place of ``h_k``.
Their gradients give its slopes in all the other limits and correlations at once.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bcell._distributions.batch import Batch
from bcell._distributions.rowwise import RowLaws
from bcell._normalizer import orthant
from bcell._typing import Array
from bcell.transform import from_log, to_log


def _walls(laws: RowLaws | Batch) -> Array:
    """Return the distances to the walls, capped so that their differences are finite."""
    assert laws.lmbda is not None
    size = np.maximum(np.abs(laws.lmbda), 1e-100)
    return np.asarray((1 + laws.lmbda * laws.centre) / (size * laws.scale))


def regular(laws: RowLaws, q: Array, logs: Array) -> bool:
    """Tell whether the quantiles are clear of the far tails, and of the walls by many steps."""
    with np.errstate(over="ignore"):
        room = np.exp(laws.lmbda[:, None] * (logs - laws.log_nu[:, :, None]))
    return bool(np.minimum(q, 1 - q).min() > 1e-5 and room.min() > 3e-3 and room.max() < 1e6)


class Tangent:
    """The quantiles of `laws` at the levels `q`, as a function of laws of the same family."""

    def __init__(self, laws: RowLaws, q: Array, logs: Array) -> None:
        self._laws, self._q, self._sign = laws, q, np.where(laws.lmbda > 0, -1.0, 1.0)
        self._arguments = self._arguments_of(laws)
        self._z = self._standard(laws, logs)
        self._slopes = laws._by_scale(self._slopes_at).reshape(-1, *logs.shape[1:], self._size)

    @property
    def _size(self) -> int:
        return int(self._arguments.shape[1])

    def _folded(self, corr: Array) -> Array:
        return np.asarray(corr * np.outer(self._sign, self._sign))

    def _arguments_of(self, laws: RowLaws) -> Array:
        pairs = self._folded(laws.corr)[np.triu_indices(len(laws.corr), 1)]
        return np.hstack([_walls(laws), np.tile(pairs, (len(laws.scale), 1))])

    @staticmethod
    def _standard(laws: RowLaws, logs: Array) -> Array:
        w = from_log(logs - laws.log_nu[:, :, None], laws.lmbda[:, None])
        return np.asarray((w - laws.centre[:, None]) / laws.scale[:, :, None])

    def _slopes_at(self, batch: Batch) -> Array:
        laws = replace(self._laws, log_nu=np.zeros(batch.scale.shape), scale=batch.scale)
        c = self._standard(laws, np.log(laws.quantile(self._q))) * self._sign[:, None]
        corr, h = self._folded(laws.corr), np.where(laws.lmbda == 0, np.inf, _walls(laws))
        whole = orthant(h, corr, [batch.law], order=1)
        slopes = np.empty((*c.shape, self._size))
        for k, level in np.ndindex(*c.shape[1:]):
            limits = np.where(np.arange(batch.p) == k, c[:, k, level, None], h)
            part = orthant(limits, corr, [batch.law], order=1)
            assert whole.gradient is not None and part.gradient is not None
            density = part.gradient[0, :, k].copy()
            part.gradient[0, :, k] = 0
            change = (part.value / whole.value).T * whole.gradient[0] - part.gradient[0]
            slopes[:, k, level] = self._sign[k] * change / density[:, None]
        return slopes.reshape(len(batch), -1)

    def logs(self, laws: RowLaws) -> Array:
        """Return the log quantiles of nearby laws, as (rows, responses, levels)."""
        change = self._arguments_of(laws) - self._arguments
        # A wall at lambda = 0 is absent, and one that crosses 0 is far off on both sides.
        change[:, : len(laws.corr)] *= laws.lmbda * self._laws.lmbda > 0
        z = self._z + (self._slopes @ change[:, None, :, None])[..., 0]
        w = laws.centre[:, None] + laws.scale[:, :, None] * z
        return np.asarray(laws.log_nu[:, :, None] + to_log(w, laws.lmbda[:, None]))
