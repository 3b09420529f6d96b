"""Radial quantiles of laws that have no formula for them.

The log odds of ``R <= r`` are tabulated once, on a grid of ``x = log r``. A quantile is then
bracketed by a cell of the grid, and found within it by the secant method.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.roots import Secant, invert_log_odds
from bcell.families._spherical import Spherical

#: Log radii, densest near 0, which reach as far as a radius is a float.
_GRID = np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(709.0))
#: Log odds are cut to this size, so that a chord through them has a slope.
_LARGEST_ODDS = 1e300
#: One more secant step leaves only rounding, once the log odds are this near for their size.
_TOLERANCE = 1e-12
#: Below this log, r in one dimension and r**2 in more are lost in rounding beside 1.
_LOG_ROUNDING = -40


class Inverted(Spherical):
    """A law whose quantiles are solved from the log odds of ``R <= r``."""

    def _log_narrowest_scale(self) -> float:
        """Return the log of the least radius over which the density changes near the centre."""
        return 0.0

    def _log_odds(self, x: Array) -> Array:
        """Return ``log(P(R <= r) / P(R > r))`` at ``r = exp(x)``.

        This default is for a density that is smooth at the centre. Near 0 its CDF is proportional
        to ``r**dim``, and is continued so, since the square of the radius would underflow.
        """
        floor = _LOG_ROUNDING / min(self.dim, 2) + self._log_narrowest_scale()
        r = np.exp(np.maximum(x, floor))
        log_odds = np.log(self.radial_cdf(r) / self.radial_sf(r))
        return np.asarray(log_odds + self.dim * np.minimum(x - floor, 0))

    def _finite_log_odds(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(np.clip(self._log_odds(x), -_LARGEST_ODDS, _LARGEST_ODDS))

    @cached_property
    def _odds_on_grid(self) -> Array:
        """The log odds at `_GRID`, kept from falling by rounding so that they can be searched."""
        return np.maximum.accumulate(self._finite_log_odds(_GRID))

    def _radii(self, log_odds: Array) -> Array:
        """Return the radii with these log odds, which are 0 or infinite beyond the grid."""
        target = np.ravel(log_odds)
        above = np.searchsorted(self._odds_on_grid, target)
        radii = np.where(above == 0, 0.0, np.inf)
        radii[np.isnan(target)] = np.nan
        on_grid = (above > 0) & (above < len(_GRID))
        radii[on_grid] = np.exp(self._log_radii_in_cells(target[on_grid], above[on_grid]))
        return radii.reshape(np.shape(log_odds))

    def _log_radii_in_cells(self, target: Array, above: Array) -> Array:
        """Solve for log odds that lie between the grid's points ``above - 1`` and `above`."""
        low = _GRID[above - 1]
        high = _GRID[above]
        start = np.interp(np.arcsinh(target), np.arcsinh(self._odds_on_grid), _GRID)
        # The first chord runs to the further end, since the start may be the nearer one itself.
        further = np.where(start - low > high - start, above - 1, above)
        secant = Secant(self._finite_log_odds, _GRID[further], self._odds_on_grid[further])
        tolerance = _TOLERANCE * (1 + np.abs(target))
        return invert_log_odds(secant, target, start, (low, high), tolerance).x

    def radial_ppf(self, probability: Array) -> Array:
        return self._radii(special.logit(probability))

    def radial_isf(self, probability: Array) -> Array:
        return self._radii(-special.logit(probability))
