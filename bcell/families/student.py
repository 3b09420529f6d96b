"""Student's t generator, ``g(u) = (1 + u / df)**(-(df + p) / 2)`` in p dimensions.

It is the law of a standard normal vector divided by t, where ``df t**2`` is chi-squared with df
degrees of freedom.

- The constant is ``c = Gamma((df + p) / 2) / (Gamma(df / 2) (df pi)**(p / 2))``. It is computed in
  `_special.student_constant`.
- The radius R makes ``B = R**2 / (df + R**2)`` a beta variable, with shapes p / 2 and df / 2.
- A margin is t with the same df.
- Given m coordinates with squared length q, the others are t with df + m degrees of freedom, times
  ``sqrt((df + q) / (df + m))``.

The shape is estimated as ``tau = 1 / df``, in which the density is smooth down to the normal's at
``tau = 0``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._derived import Scaled
from bcell.families._special.student_constant import (
    log_constant,
    log_constant_slopes,
    power_series,
)
from bcell.families._spherical import LEAST_LOG_NODE, POWER_RADIUS, Mixing, Spherical, Tail
from bcell.families.base import Family, Shape
from bcell.families.normal import NormalLaw

#: The coefficients of the first two derivatives of ``phi(x) = log(1 + x) / x``, as power series.
_PHI_FIRST = tuple((-1) ** j * j / (j + 1) for j in range(1, 10))
_PHI_SECOND = tuple((-1) ** j * j * (j - 1) / (j + 1) for j in range(2, 11))
#: They replace the closed forms where both tau and ``x = tau u`` are this small, since those then
#: cancel.
_SMALL_TAU = 1e-3
_SMALL_X = 0.01
#: Beyond this df, the inverse of the incomplete beta function cannot be relied on.
_NEARLY_NORMAL_DF = 1e9
#: Beyond this df the law's probabilities are the normal's to rounding.
_NORMAL_DF = 1e18
#: An array of df is cut to this. The density's far tail needs more than `_NORMAL_DF`, and the
#: square of this is still a float.
_LARGEST_DF = 1e100
#: Beyond this many times ``1 + df + p``, the radius has the tail of a pure power, and the inverse
#: of the incomplete beta function would underflow.
_POWER_TAIL_FACTOR = 1e10
#: The mixing rule ends where its log density has fallen by this much, so as to leave out less than
#: ``exp(-36)``.
_MIXING_DEPTH = 38


def _any(flags: Any) -> Any:
    """Tell whether a flag, or any in an array, is set. It is cheaper than `np.any` for one flag."""
    return flags.any() if isinstance(flags, np.ndarray) else flags


def _at_most(df: Any, largest: float) -> Any:
    """Cut a df, or an array of them. It is cheaper than `np.minimum` for one df."""
    return np.minimum(df, largest) if isinstance(df, np.ndarray) else min(df, largest)


class StudentLaw(Spherical):
    """The standard t law, at a finite df or an array of them."""

    consistent = True

    def __init__(self, dim: int, df: Any) -> None:
        self.dim = dim
        self.df = df
        self.student_df = df

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return Tail(index=self.df)

    # The density.

    def _log_density(self, u: Any) -> Any:
        df = self.df
        return log_constant(self.dim, 1 / df) - 0.5 * (df + self.dim) * np.log1p(u / df)

    def log_density(self, u: Array) -> Array:
        return np.asarray(self._log_density(u))

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the log density with its two derivatives in u.

        They are ``-(df + p) / (2 (df + u))`` and ``(df + p) / (2 (df + u)**2)``.
        """
        minus_reciprocal = -1 / (self.df + u)
        in_u = 0.5 * (self.df + self.dim) * minus_reciprocal
        return self._log_density(u), in_u, in_u * minus_reciprocal

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the log density's derivatives in tau, in tau twice, and in tau and u.

        With ``x = tau u``, ``A = log(1 + x) / tau`` and ``w = u / (1 + x)``, the log density is
        ``log c - (A + p log(1 + x)) / 2``. Let a prime be a derivative in tau. Then ``w' = -w**2``,

            A' = (w - A) / tau,    A'' = -(w**2 + 2 A') / tau,

        and the three results are

            (log c)' - (A' + p w) / 2,
            (log c)'' - (A'' - p w**2) / 2,
            (u - p) / (2 (1 + x)**2).

        For small tau and x, ``A = u phi(x)`` gives A' and A'' as ``u**2`` and ``u**3`` times the
        series of phi's derivatives.
        """
        dim = self.dim
        df = self.df
        tau = 1 / df
        x = tau * u
        shrink = 1 / (1 + x)
        w = u * shrink
        w_squared = w * w
        a_first = (w - np.log1p(x) * df) * df
        a_second = (w_squared + 2 * a_first) * -df

        is_light = tau < _SMALL_TAU
        if _any(is_light):
            cancels = is_light & (x < _SMALL_X)
            small_x = x[cancels]
            small_u = np.broadcast_to(u, x.shape)[cancels]
            a_first[cancels] = small_u * small_u * power_series(small_x, _PHI_FIRST)
            a_second[cancels] = small_u * small_u * small_u * power_series(small_x, _PHI_SECOND)

        constant_first, constant_second = log_constant_slopes(dim, tau)
        in_tau = constant_first - 0.5 * (a_first + dim * w)
        in_tau_tau = constant_second - 0.5 * (a_second - dim * w_squared)
        in_tau_u = 0.5 * (u - dim) * shrink * shrink
        return in_tau, in_tau_tau, in_tau_u

    # The radius.

    def radial_cdf(self, r: Array) -> Array:
        cdf = _beta_probability(self.dim, r, self.df, upper=False)
        return np.where(r > POWER_RADIUS, 1 - self.radial_sf(r), cdf)

    def radial_sf(self, r: Array) -> Array:
        sf: Array = _radial_sf(self.dim, r, _at_most(self.df, _NORMAL_DF))
        return sf

    def _radius_from_beta(self, beta: Array, complement: Array) -> Array:
        """Return ``sqrt(df B / (1 - B))``. B and 1 - B are given apart, each with its digits."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.sqrt(self.df * beta / complement))

    def _radius_from_normal(self, r: Array) -> Array:
        """Return the quantile that goes with the normal law's `r`, to first order in 1 / df.

        Its square is ``r**2 (1 + (r**2 - p + 2) / (2 df))``.
        """
        return np.asarray(r * np.sqrt(1 + (r * r - self.dim + 2) / (2 * self.df)))

    def radial_ppf(self, probability: Array) -> Array:
        if self.df > _NEARLY_NORMAL_DF:
            return self._radius_from_normal(NormalLaw(self.dim).radial_ppf(probability))
        beta = special.betaincinv(self.dim / 2, self.df / 2, probability)
        complement = special.betainccinv(self.df / 2, self.dim / 2, probability)
        return self._radius_from_beta(beta, complement)

    def radial_isf(self, probability: Array) -> Array:
        """Invert `radial_sf` through the beta variable B, and as a pure power in the far tail."""
        if self.df > _NEARLY_NORMAL_DF:
            return self._radius_from_normal(NormalLaw(self.dim).radial_isf(probability))
        beta = special.betainccinv(self.dim / 2, self.df / 2, probability)
        complement = special.betaincinv(self.df / 2, self.dim / 2, probability)
        radius = self._radius_from_beta(beta, complement)

        # Beyond the edge, P(R > r) = P(R > edge) (r / edge)**-df.
        edge = _POWER_TAIL_FACTOR * (1 + self.df + self.dim)
        sf_at_edge = self.radial_sf(np.array(edge))
        with np.errstate(all="ignore"):
            far_radius = edge * (sf_at_edge / probability) ** (1 / self.df)
            return np.where(probability < sf_at_edge, far_radius, radius)

    # Margins, conditional laws, the mixing law and draws.

    def _marginal(self, dim: int) -> Spherical:
        return StudentLaw(dim, self.df)

    def conditional(self, dim: int, q: float) -> Spherical:
        conditional_df = self.df + self.dim - dim
        return Scaled(StudentLaw(dim, conditional_df), math.sqrt((self.df + q) / conditional_df))

    def mixing(self) -> Mixing | None:
        if isinstance(self.df, np.ndarray):
            return None
        return _trapezoidal_rule(self.df)

    def cdf(self, z: Array) -> Array:
        if np.any(np.abs(z) > POWER_RADIUS):
            return super().cdf(z)
        return np.asarray(special.stdtr(self.df, z))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((size, self.dim))
        chi_squared = np.maximum(rng.chisquare(self.df, size), np.finfo(float).tiny)
        t = np.sqrt(chi_squared / self.df)
        return np.asarray(normal / t[:, None])


def _beta_probability(dim: int, r: Any, df: Any, upper: bool) -> Array:
    """Return ``P(R > r)`` if `upper`, or else ``P(R <= r)``, from the beta variable B.

    The incomplete beta function is given B where that is below 1/2, and 1 - B elsewhere, since the
    smaller of the two has all its digits.
    """
    if upper:
        from_beta = special.betaincc
        from_complement = special.betainc
    else:
        from_beta = special.betainc
        from_complement = special.betaincc
    with np.errstate(over="ignore"):
        odds, half_df = np.broadcast_arrays(r * r / df, df / 2)  # the odds are B / (1 - B)
    near = odds < 1
    far = ~near
    probability = np.empty(odds.shape)
    probability[near] = from_beta(dim / 2, half_df[near], odds[near] / (1 + odds[near]))
    probability[far] = from_complement(half_df[far], dim / 2, 1 / (1 + odds[far]))
    return probability


def _radial_sf(dim: int, r: Any, df: Any) -> Any:
    """Return ``P(R > r)``, which falls as ``r**-df`` beyond `POWER_RADIUS`.

    One and two dimensions have cheaper forms than the incomplete beta function.
    """
    if _any(r > POWER_RADIUS):
        excess = np.maximum(r / POWER_RADIUS, 1)
        return _radial_sf(dim, np.minimum(r, POWER_RADIUS), df) * excess**-df
    if dim == 1:
        return 2 * special.stdtr(df, -r)
    if dim == 2:
        return np.exp(-0.5 * df * np.log1p(r * r / df))
    return _beta_probability(dim, r, df, upper=True)


def _trapezoidal_rule(df: float) -> Mixing:
    """Return a rule for the divisor t, with equal steps in ``y = log t``.

    The density of y is proportional to ``exp(df (y - (exp(2 y) - 1) / 2))``, with its mode at 0.
    It is analytic in a strip about the real axis, so the trapezoidal rule converges geometrically.
    The log density falls as ``df y**2`` near the mode, so at large df the step shrinks with its
    width. Further out it falls as ``df |y|`` to the left and as ``df exp(2 y) / 2`` to the right,
    and the two ends follow those rates.
    """
    step = 1 / math.sqrt(44 + 4.5 * df)
    normal_reach = math.sqrt(_MIXING_DEPTH / df)
    left_reach = _MIXING_DEPTH / df + min(normal_reach, 0.5 + normal_reach / 2)
    left_reach = min(left_reach, -LEAST_LOG_NODE)
    right_reach = min(normal_reach, 0.5 * math.log(2 + 100 / df))

    y = step * np.arange(-math.ceil(left_reach / step), math.ceil(right_reach / step) + 1)
    weights = np.exp(df * (y - 0.5 * np.expm1(2 * y)))
    if left_reach == -LEAST_LOG_NODE:
        # The first node takes the weights of all the steps that were cut off: a geometric series.
        weights[0] /= -math.expm1(-df * step)
    return Mixing(np.exp(y), weights / weights.sum())


class StudentLimit(NormalLaw):
    """The t law at infinite df: the normal, which also knows its derivatives in tau."""

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return `StudentLaw.shape_slopes` at tau = 0: w = u, A' = -u**2 / 2, A'' = 2 u**3 / 3."""
        constant_first, constant_second = log_constant_slopes(self.dim, 0.0)
        in_tau = constant_first + u * (0.25 * u - 0.5 * self.dim)
        in_tau_tau = constant_second + u * u * (0.5 * self.dim - u / 3)
        in_tau_u = 0.5 * (u - self.dim)
        return in_tau, in_tau_tau, in_tau_u


class StudentT(Family):
    """Student's t family, with generator ``(1 + u / df) ** (-(df + p) / 2)``.

    Parameters
    ----------
    df : float, optional
        Degrees of freedom, any positive number; infinity gives the normal family.
        None estimates it, between 0.2 and infinity.

    Examples
    --------
    >>> from bcell.families import StudentT
    >>> StudentT(4.5).df
    4.5
    """

    name = "t"
    abbreviation = "t"
    consistent = True
    shapes = (
        Shape(
            "df", "reciprocal", limits=(0.2, math.inf), starts=(8.0, 2.0, 0.7), normal_at=math.inf
        ),
    )

    def __init__(self, df: float | None = None) -> None:
        super().__init__(df)

    @property
    def df(self) -> float | None:
        """The degrees of freedom, or None if they are to be estimated."""
        return self.values[0]

    def build_law(self, dim: int, *values: Any) -> Spherical:
        (df,) = values
        if isinstance(df, np.ndarray):
            return StudentLaw(dim, np.minimum(df, _LARGEST_DF))
        if df > _NORMAL_DF:
            return StudentLimit(dim)
        return StudentLaw(dim, df)
