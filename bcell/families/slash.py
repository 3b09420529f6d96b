"""The slash generator: the law of a standard normal vector divided by ``t = U**(1 / nu)``.

U is uniform, and nu is the tail index. `Slash` calls that q, but here, as in every law, q is the
squared length of given coordinates. In p dimensions let ``a = (p + nu) / 2``, ``x = u / 2`` and

    J(a, x) = a * integral over 0 < s < 1 of s**(a - 1) exp(-x s) ds.

- The density is ``c J(a, x)``, with ``c = (2 pi)**(-p / 2) nu / (p + nu)``. That is the mean of the
  normal densities over ``s = t**2``.
- The radius R exceeds r more often than a normal vector's does. By parts, with ``x = r**2 / 2``,

      P(R > r) = Q(p / 2, x) + x**(p / 2) J(a, x) / (a Gamma(p / 2)),

  where Q is the gamma law's survival function. The second term is called the excess below. The
  quantiles are solved numerically.
- A margin is slash with the same nu.
- Given m coordinates with squared length q, the density of t on (0, 1) is proportional to
  ``t**(nu + m - 1) exp(-q t**2 / 2)``. So the others are slash with the index nu + m if q is 0, and
  another scale mixture otherwise.

The shape is estimated as 1 / nu, and the derivatives in it are finite differences.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._mixing.atoms import discretise, short_rule
from bcell.families._numeric.laws import ConditionalLaw
from bcell.families._numeric.quantiles import Inverted
from bcell.families._special.incomplete_gamma import log_gamma_sf, log_laplace_of_beta
from bcell.families._spherical import LEAST_LOG_NODE, POWER_RADIUS, Mixing, Spherical, Tail
from bcell.families.base import Family, Shape
from bcell.families.normal import NormalLaw, normal_radial_sf

#: Beyond this index the law is the normal one to rounding.
_NORMAL_INDEX = 1e18
#: Once x exceeds 2 a by this much, ``exp(-x)`` is nothing beside J.
_FAR_PAST_MODE = 800
#: From this index on, t stays so near 1 that one Gauss-Laguerre rule covers its law.
_LAGUERRE_INDEX = 10
#: A node of that rule with less weight is lost in rounding.
_LEAST_WEIGHT = 1e-16
#: The panels of the other rule end where the mass beyond them is ``exp(-32)``.
_PANELS_DEPTH = 32
#: The atoms of a conditional law of t end where its log density has fallen by about this much.
_ATOMS_DEPTH = 40
#: The exponential of this is still a float.
_LARGEST_EXPONENT = 700

_legendre = cache(special.roots_sh_legendre)
_laguerre = cache(special.roots_laguerre)


class SlashLaw(Inverted):
    """The standard slash law, at a finite tail index or an array of them."""

    consistent = True

    def __init__(self, dim: int, nu: Any) -> None:
        self.dim = dim
        self.nu = nu

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return Tail(index=self.nu)

    # The density.

    def _log_constant(self) -> Any:
        return -0.5 * self.dim * math.log(2 * math.pi) - np.log1p(self.dim / self.nu)

    def log_density(self, u: Array) -> Array:
        log_generator = log_laplace_of_beta((self.dim + self.nu) / 2, 0.5 * u)
        return np.asarray(self._log_constant() + log_generator)

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the log density and its two derivatives, from one special function.

        Write J_k for ``J(a + k, x)``. The first two derivatives of J_0 in u are

            -a J_1 / (2 (a + 1))    and    a J_2 / (4 (a + 2)).

        Only J_2 is evaluated. The ratios J_1 / J_2 and J_0 / J_1 follow from

            J_k = exp(-x) + x J_(k+1) / (a + k + 1),

        which adds positive terms, and so is stable downwards.
        """
        a = (self.dim + self.nu) / 2
        x = 0.5 * u
        log_j2 = log_laplace_of_beta(a + 2, x)
        exp_over_j2 = np.exp(np.minimum(-x - log_j2, 0))
        exp_over_j2 = np.where(x <= 2 * a + _FAR_PAST_MODE, exp_over_j2, 0.0)
        j1_over_j2 = exp_over_j2 + x / (a + 2)
        j0_over_j1 = exp_over_j2 / j1_over_j2 + x / (a + 1)

        in_u = (-0.5 * a / (a + 1)) / j0_over_j1
        in_uu = (0.25 * a / (a + 2)) / j1_over_j2 / j0_over_j1 - in_u * in_u
        log_density = self._log_constant() + log_j2 + np.log(j1_over_j2) + np.log(j0_over_j1)
        return log_density, in_u, in_uu

    # The radius.

    def _x_and_log_excess(self, r: Any) -> tuple[Any, Any]:
        """Return ``x = r**2 / 2``, and the log of what the slash adds to the normal's tail.

        Beyond `POWER_RADIUS`, x stays as it is there, and the excess falls as ``r**-nu``.
        """
        a = (self.dim + self.nu) / 2
        capped = np.minimum(r, POWER_RADIUS)
        x = 0.5 * capped * capped
        with np.errstate(divide="ignore"):
            log_power = self.dim * np.log(capped / math.sqrt(2))
            log_power = log_power - self.nu * np.log(np.maximum(r / POWER_RADIUS, 1))
        log_divisor = math.lgamma(self.dim / 2) + np.log(a)
        return x, log_power + log_laplace_of_beta(a, x) - log_divisor

    def radial_cdf(self, r: Array) -> Array:
        x, log_excess = self._x_and_log_excess(r)
        normal_cdf = special.gammainc(self.dim / 2, x)
        return np.asarray(np.maximum(normal_cdf - np.exp(log_excess), 0))

    def radial_sf(self, r: Array) -> Array:
        _, log_excess = self._x_and_log_excess(r)
        sf: Array = np.minimum(normal_radial_sf(self.dim, r) + np.exp(log_excess), 1)
        return sf

    def radial_logsf(self, r: Array) -> Array:
        x, log_excess = self._x_and_log_excess(r)
        cdf = self.radial_cdf(r)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_sf = np.logaddexp(log_gamma_sf(self.dim / 2, x), log_excess)
            log_sf = np.where(r == np.inf, -np.inf, log_sf)
            return np.where(cdf < 0.5, np.log1p(-cdf), log_sf)

    # Margins, conditional laws, the mixing law and draws.

    def _marginal(self, dim: int) -> Spherical:
        return SlashLaw(dim, self.nu)

    def conditional(self, dim: int, q: float) -> Spherical:
        at_centre = SlashLaw(dim, self.nu + self.dim - dim)
        return at_centre if q == 0 else _ConditionalSlash(at_centre, q)

    def mixing(self) -> Mixing | None:
        if isinstance(self.nu, np.ndarray):
            return None
        if self.nu >= _LAGUERRE_INDEX:
            return _laguerre_rule(self.nu)
        return _panel_rule(self.nu)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((size, self.dim))
        minus_log_t = rng.standard_exponential(size) / self.nu
        stretch = np.exp(np.minimum(minus_log_t, _LARGEST_EXPONENT))
        return np.asarray(normal * stretch[:, None])


def _laguerre_rule(nu: float) -> Mixing:
    """Return the Gauss-Laguerre rule for ``t = exp(-v / nu)``, where v is standard exponential.

    The larger nu is, the less t varies, and the fewer nodes it needs.
    """
    if nu > 300:
        n_nodes = 8
    elif nu > 30:
        n_nodes = 16
    else:
        n_nodes = 32
    v, weights = _laguerre(n_nodes)
    kept = weights > _LEAST_WEIGHT
    return Mixing(np.exp(-v[kept] / nu), weights[kept] / weights[kept].sum())


def _panel_rule(nu: float) -> Mixing:
    """Return a rule of Gauss-Legendre panels in ``y = -log t``, of density ``nu exp(-nu y)``.

    The integrands are analytic in a strip about the axis of y, so a panel needs nodes in proportion
    to the digits that its share of the mass calls for. The last node takes the mass beyond them.
    """
    width = min(2.0, 8 / nu)
    end = min(_PANELS_DEPTH / nu, -LEAST_LOG_NODE)
    starts = np.arange(0, end, width)
    nodes_per_log_accuracy = 0.2 + 0.26 * width

    nodes_by_panel = []
    unit_weights_by_panel = []
    for start in starts:
        log_accuracy = _PANELS_DEPTH - nu * start
        unit_nodes, unit_weights = _legendre(2 + int(log_accuracy * nodes_per_log_accuracy))
        nodes_by_panel.append(start + width * unit_nodes)
        unit_weights_by_panel.append(unit_weights)

    y = np.concatenate(nodes_by_panel)
    weights = nu * width * np.concatenate(unit_weights_by_panel) * np.exp(-nu * y)
    weights[-1] += math.exp(-nu * (starts[-1] + width))
    return Mixing(np.exp(-y), weights / weights.sum())


class _ConditionalSlash(ConditionalLaw):
    """The scale mixture whose t has a density proportional to ``t**(nu - 1) exp(-q t**2 / 2)``.

    `at_centre` is the law at q = 0. Its index nu already counts the given coordinates, and its
    generator at ``q + u`` is this law's at u.
    """

    def __init__(self, at_centre: SlashLaw, q: float) -> None:
        super().__init__(at_centre, at_centre.dim, q)
        self._nu = at_centre.nu

    def _marginal(self, dim: int) -> Spherical:
        return _ConditionalSlash(SlashLaw(dim, self._nu), self._q)

    def conditional(self, dim: int, q: float) -> Spherical:
        return SlashLaw(self.dim, self._nu).conditional(dim, self._q + q)

    @cached_property
    def _mixing_rule(self) -> Mixing:
        """A rule condensed from atoms in y, the distance of log t from its mode.

        The mode has ``t**2 = min(nu / q, 1)``. So the log density of y is, but for a constant,
        ``nu y - min(nu, q) (exp(2 y) - 1) / 2``, up to the y at which t is 1.
        """
        nu = self._nu
        q = self._q
        mode = min(0.5 * math.log(nu / q), 0.0)

        def log_density(y: Array) -> Array:
            return np.asarray(nu * y - 0.5 * min(nu, q) * np.expm1(2 * y))

        low = -_ATOMS_DEPTH / nu - math.sqrt(_ATOMS_DEPTH / nu)
        high = min(-mode, 4.0)
        atoms = discretise(log_density, np.linspace(low, high, 2 + int(high - low)))
        return short_rule(mode + atoms.nodes, atoms.log_weights)

    def mixing(self) -> Mixing:
        return self._mixing_rule


class Slash(Family):
    """The slash family: a normal vector divided by ``U**(1 / q)``, with ``U`` uniform.

    Its generator is the integral of ``t**(p + q - 1) exp(-u t**2 / 2)`` over ``0 < t < 1``.

    Parameters
    ----------
    q : float, optional
        The tail index, any positive number; infinity gives the normal family.
        None estimates it, between 0.2 and infinity.

    Examples
    --------
    >>> from bcell.families import Slash
    >>> Slash(2).q
    2.0
    """

    name = "slash"
    abbreviation = "S"
    consistent = True
    shapes = (
        Shape(
            "q", "reciprocal", limits=(0.2, math.inf), starts=(5.0, 1.5, 0.6), normal_at=math.inf
        ),
    )

    def __init__(self, q: float | None = None) -> None:
        super().__init__(q)

    @property
    def q(self) -> float | None:
        """The tail index, or None if it is to be estimated."""
        return self.values[0]

    def build_law(self, dim: int, *values: Any) -> Spherical:
        (nu,) = values
        if isinstance(nu, np.ndarray):
            return SlashLaw(dim, np.minimum(nu, _NORMAL_INDEX))
        if nu > _NORMAL_INDEX:
            return NormalLaw(dim)
        return SlashLaw(dim, nu)
