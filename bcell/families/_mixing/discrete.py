"""Mixtures of finitely many normal laws with a common centre.

Component j has the precision T_j and the probability w_j. In p dimensions the density at the
squared radius u is

    f(u) = sum over j of w_j (T_j / (2 pi))**(p / 2) exp(-T_j u / 2).

- The radius R has ``P(R <= r) = sum over j of w_j F(r sqrt(T_j))``, where F is the CDF of a
  standard normal vector's length. The quantiles are solved numerically.
- A margin has the same precisions and probabilities.
- Given m coordinates with squared length q, the probabilities are proportional to
  ``w_j T_j**(m / 2) exp(-T_j q / 2)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._mixing.atoms import short_rule
from bcell.families._numeric.quantiles import Inverted
from bcell.families._spherical import Mixing, Spherical, Tail
from bcell.families.normal import NormalLaw

#: About this many pairs of a point and a component are held at once, which bounds the memory.
_PAIRS_PER_BLOCK = 2**17
#: Takes the place of an infinite u, whose product with an excess of 0 would be NaN.
_LARGEST_U = 1e308
#: Up to this many components are their own mixing rule. More are condensed.
_FEW_COMPONENTS = 20


def in_blocks(f: Callable[[Array], Array], x: Array, n_components: int) -> Array:
    """Apply `f`, which pairs every point with every component, within a bounded memory.

    `f` takes (n,) points to (..., n) values. The result is (..., *x.shape).
    """
    n_blocks = 1 + np.size(x) * n_components // _PAIRS_PER_BLOCK
    blocks = np.array_split(np.ravel(x), n_blocks)
    values = np.concatenate([f(block) for block in blocks], axis=-1)
    return values.reshape(values.shape[:-1] + np.shape(x))


def mixture_slopes(
    u: Any, log_peaks: Array, excess: Array, least_precision: Any
) -> tuple[Array, Array, Array]:
    """Return log f(u) and its first two derivatives, ``-E[T | u] / 2`` and ``Var[T | u] / 4``.

    The moments are under the components' posterior probabilities, which are their shares of f(u).

    Parameters
    ----------
    log_peaks
        The logs of the terms of f(0). The components run along the first axis, and the other axes
        broadcast against `u`.
    excess
        Likewise, each precision less `least_precision`. The widest component's decay is thus taken
        out of the sum, so that its term stays finite at any u.
    """
    with np.errstate(over="ignore"):
        log_terms = log_peaks - 0.5 * excess * np.minimum(u, _LARGEST_U)
        largest = log_terms.max(axis=0)
        posterior = np.exp(log_terms - largest)
        total = posterior.sum(axis=0)
        log_density = largest + np.log(total) - 0.5 * least_precision * u
    posterior /= total
    mean_excess = (posterior * excess).sum(axis=0)
    in_uu = 0.25 * (posterior * (excess - mean_excess) ** 2).sum(axis=0)
    return log_density, -0.5 * (mean_excess + least_precision), in_uu


class DiscreteMixtureLaw(Inverted):
    """The law of ``N / sqrt(T)``, where T takes the values `precisions`.

    `log_weights` are the logs of their probabilities, up to a constant.
    """

    consistent = True

    def __init__(self, dim: int, precisions: Array, log_weights: Array) -> None:
        self.dim = dim
        self._precisions = precisions
        self._log_weights = log_weights - np.logaddexp.reduce(log_weights)

    @cached_property
    def _least_precision(self) -> float:
        return float(self._precisions.min())

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return Tail(power=2.0, rate=0.5 * self._least_precision)

    # The density.

    @cached_property
    def _log_peaks(self) -> Array:
        """The logs of the terms of f(0)."""
        log_normal_peaks = 0.5 * self.dim * np.log(self._precisions / (2 * math.pi))
        return np.asarray(self._log_weights + log_normal_peaks)

    def log_density(self, u: Array) -> Array:
        return self.slopes(u)[0]

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        log_peaks = self._log_peaks[:, None]
        excess = (self._precisions - self._least_precision)[:, None]

        def of_block(block: Array) -> Array:
            return np.array(mixture_slopes(block, log_peaks, excess, self._least_precision))

        log_density, in_u, in_uu = in_blocks(of_block, u, len(self._precisions))
        return log_density, in_u, in_uu

    # The radius.

    def _by_component(self, of_normal: Callable[[Array], Array], r: Array) -> Array:
        """Return a function of the standard normal's radius at ``r sqrt(T)``, (components, n)."""
        with np.errstate(over="ignore", invalid="ignore"):
            return of_normal(np.outer(np.sqrt(self._precisions), r))

    def _mean_probability(self, of_normal: Callable[[Array], Array], r: Array) -> Array:
        """Return the sum over j of ``w_j of_normal(r sqrt(T_j))``, in the shape of `r`."""

        def of_block(block: Array) -> Array:
            probabilities = self._by_component(of_normal, block)
            # Dividing by the same sum makes a certain event's probability exactly 1.
            weights = np.exp(self._log_weights)[:, None]
            weights = np.broadcast_to(weights, probabilities.shape).copy()
            return np.asarray((weights * probabilities).sum(axis=0) / weights.sum(axis=0))

        return in_blocks(of_block, r, len(self._precisions))

    def radial_cdf(self, r: Array) -> Array:
        return self._mean_probability(NormalLaw(self.dim).radial_cdf, r)

    def radial_sf(self, r: Array) -> Array:
        return self._mean_probability(NormalLaw(self.dim).radial_sf, r)

    def radial_logsf(self, r: Array) -> Array:
        def of_block(block: Array) -> Array:
            by_component = self._by_component(NormalLaw(self.dim).radial_logsf, block)
            with np.errstate(over="ignore", invalid="ignore"):
                return np.asarray(np.logaddexp.reduce(by_component + self._log_weights[:, None]))

        cdf = self.radial_cdf(r)
        log_sf = in_blocks(of_block, r, len(self._precisions))
        return np.where(cdf < 0.5, special.log1p(-cdf), log_sf)

    def _log_narrowest_scale(self) -> float:
        return -0.5 * math.log(self._precisions.max())

    # Margins, conditional laws, the mixing law and draws.

    def _marginal(self, dim: int) -> Spherical:
        return DiscreteMixtureLaw(dim, self._precisions, self._log_weights)

    def conditional(self, dim: int, q: float) -> Spherical:
        n_given = self.dim - dim
        excess = self._precisions - self._least_precision
        log_tilt = 0.5 * (n_given * np.log(self._precisions) - q * excess)
        return DiscreteMixtureLaw(dim, self._precisions, self._log_weights + log_tilt)

    @cached_property
    def _mixing_rule(self) -> Mixing:
        if len(self._precisions) > _FEW_COMPONENTS:
            return short_rule(0.5 * np.log(self._precisions), self._log_weights)
        return Mixing(np.sqrt(self._precisions), np.exp(self._log_weights))

    def mixing(self) -> Mixing:
        return self._mixing_rule

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        precision = rng.choice(self._precisions, size, p=np.exp(self._log_weights))
        normal = rng.standard_normal((size, self.dim))
        return np.asarray(normal / np.sqrt(precision)[:, None])
