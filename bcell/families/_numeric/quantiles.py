"""Radial quantiles of laws that have no formula for them."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._spherical import Spherical

_GRID = np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(709.0))


class Inverted(Spherical):
    """A law whose quantiles are solved from the log odds of ``R <= r``."""

    @abstractmethod
    def _log_odds(self, x: Array) -> Array:
        """Return ``log(P(R <= r) / P(R > r))`` at ``r = exp(x)``."""

    def _level(self, x: Array) -> Array:
        # The odds grow at most doubly exponentially, so this is close to linear in x.
        with np.errstate(all="ignore"):
            return np.asarray(np.arcsinh(np.clip(self._log_odds(x), -1e300, 1e300)))

    @cached_property
    def _levels(self) -> Array:
        return np.maximum.accumulate(self._level(_GRID))

    def _solve(self, log_odds: Array) -> Array:
        """Find the radii by the Anderson-Bjorck method, which keeps a bracket."""
        target = np.arcsinh(np.ravel(log_odds))
        above = np.searchsorted(self._levels, target)
        out = np.where(np.isnan(target), np.nan, np.where(above == 0, -np.inf, np.inf))
        todo = np.flatnonzero((above > 0) & (above < len(_GRID)))
        above, target = above[todo], target[todo]
        a, b = _GRID[above - 1], _GRID[above]
        fa, fb = self._levels[above - 1] - target, self._levels[above] - target
        for count in range(200):
            if not len(todo):
                break
            x = b - fb * (b - a) / (fb - fa) if count < 12 or count % 2 else 0.5 * (a + b)
            out[todo], fx = x, self._level(x) - target
            left = (np.abs(fx) > 2e-15) & (np.abs(x - b) > 4e-16 * (1 + np.abs(x)))
            todo, target, a, b, fa, fb, x, fx = (
                v[left] for v in (todo, target, a, b, fa, fb, x, fx)
            )
            same, damp = (fx > 0) == (fb > 0), 1 - fx / fb
            a, fa = np.where(same, a, b), np.where(same, fa * np.where(damp > 0, damp, 0.5), fb)
            b, fb = x, fx
        return np.asarray(np.exp(out).reshape(np.shape(log_odds)))

    def radial_ppf(self, q: Array) -> Array:
        return self._solve(special.logit(q))

    def radial_isf(self, q: Array) -> Array:
        return self._solve(-special.logit(q))
