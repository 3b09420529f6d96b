"""Student's t generator, ``(1 + u / df) ** (-(df + p) / 2)``, in terms of ``tau = 1 / df``."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from bcell._typing import Array
from bcell.families.base import Family, Shape
from bcell.families.normal import NormalLaw
from bcell.families.spherical import POWER_RADIUS, Mixing, Scaled, Spherical, Tail

# log(Gamma(a + 1/2) / (Gamma(a) sqrt(a))) at a = 1 / (2 tau): coefficients of tau, tau**3, ...
_HALF_STEP = (-1 / 4, 1 / 24, -1 / 20, 17 / 112, -31 / 36, 691 / 88)
# The first two derivatives of log1p(x) / x, as power series.
_FIRST = [(-1) ** j * j / (j + 1) for j in range(1, 10)]
_SECOND = [(-1) ** j * j * (j - 1) / (j + 1) for j in range(2, 11)]
# Beyond this df, the inverse of the incomplete beta function cannot be relied on.
_NEARLY_NORMAL = 1e9


def _log_constant(tau: float, dim: int) -> tuple[float, float, float]:
    """Return log c and two derivatives in tau, without the cancellation of gammaln at huge df."""
    value, first, second = -0.5 * dim * math.log(2 * math.pi), 0.0, 0.0
    for j in range(dim % 2, dim - 1, 2):
        ratio = j / (1 + j * tau)
        value, first, second = value + math.log1p(j * tau), first + ratio, second - ratio**2
    if dim % 2 and tau < 0.03:
        for j, c in zip(range(1, 12, 2), _HALF_STEP, strict=True):
            value += c * tau**j
            first += c * j * tau ** (j - 1)
            second += c * j * (j - 1) * tau ** max(j - 2, 0)
    elif dim % 2:
        a = 0.5 / tau
        slope = float(special.psi(a + 0.5) - special.psi(a)) - 0.5 / a
        bend = float(special.zeta(2, a + 0.5) - special.zeta(2, a)) + 0.5 / a**2
        value += math.lgamma(a + 0.5) - math.lgamma(a) - 0.5 * math.log(a)
        first -= 2 * a**2 * slope
        second += 4 * a**4 * bend + 8 * a**3 * slope
    return value, first, second


def _log1p_slopes(u: Array, tau: float) -> tuple[Array, Array]:
    """Return the first two derivatives of ``log1p(tau u) / tau`` in tau."""
    x = tau * u
    if tau == 0:
        return -0.5 * u * u, (2 / 3) * u * u * u
    ratio = u / (1 + x)
    first = (ratio - np.log1p(x) / tau) / tau
    second = -(ratio * ratio + 2 * first) / tau
    if tau < 1e-3:
        near = x < 0.01
        first[near] = u[near] ** 2 * polyval(x[near], _FIRST)
        second[near] = u[near] ** 3 * polyval(x[near], _SECOND)
    return first, second


class StudentLimit(NormalLaw):
    """The t law at infinite df: the normal, which also knows its slope in tau."""

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        return _shape_slopes(u, 0.0, self.dim, _log_constant(0.0, self.dim))


def _shape_slopes(
    u: Array, tau: float, dim: int, constant: tuple[float, float, float]
) -> tuple[Array, Array, Array]:
    first, second = _log1p_slopes(u, tau)
    shrink = 1 / (1 + tau * u)
    ratio = u * shrink
    return (
        constant[1] - 0.5 * (first + dim * ratio),
        constant[2] - 0.5 * (second - dim * ratio * ratio),
        0.5 * (u - dim) * shrink * shrink,
    )


class StudentLaw(Spherical):
    """The standard t law. ``R**2 / (R**2 + df)`` is beta with shapes ``dim / 2, df / 2``."""

    def __init__(self, dim: int, df: float) -> None:
        self.dim, self.df, self.student_df = dim, df, df
        self.tail = Tail(index=df)
        self._constant = _log_constant(1 / df, dim)

    def log_density(self, u: Array) -> Array:
        return np.asarray(self._constant[0] - 0.5 * (self.df + self.dim) * np.log1p(u / self.df))

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        inverse = 1 / (self.df + u)
        first = -0.5 * (self.df + self.dim) * inverse
        return self.log_density(u), first, -first * inverse

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        return _shape_slopes(u, 1 / self.df, self.dim, self._constant)

    def _radial(self, r: Array, upper: bool) -> Array:
        # Each side uses the beta argument that is small there, and so is exact.
        a, b = self.dim / 2, self.df / 2
        same, other = special.betainc, special.betaincc
        inner, outer = (other, same) if upper else (same, other)
        with np.errstate(over="ignore"):
            odds = np.asarray(r * r / self.df)
        near = odds < 1
        out = np.empty(odds.shape)
        out[near] = inner(a, b, odds[near] / (1 + odds[near]))
        out[~near] = outer(b, a, 1 / (1 + odds[~near]))
        return out

    def radial_cdf(self, r: Array) -> Array:
        return np.where(r > POWER_RADIUS, 1 - self.radial_sf(r), self._radial(r, upper=False))

    def radial_sf(self, r: Array) -> Array:
        if np.any(r > POWER_RADIUS):
            excess = np.maximum(r / POWER_RADIUS, 1)
            return np.asarray(self.radial_sf(np.minimum(r, POWER_RADIUS)) * excess**-self.df)
        if self.dim == 1:
            return np.asarray(2 * special.stdtr(self.df, -r))
        if self.dim > 2:
            return self._radial(r, upper=True)
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(-0.5 * self.df * np.log1p(r * r / self.df)))

    def _radius(self, share: Array, rest: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.sqrt(self.df * share / rest))

    def _from_normal(self, r: Array) -> Array:
        """Return the quantile that goes with the normal's, to first order in ``1 / df``."""
        return np.asarray(r * np.sqrt(1 + (r * r - self.dim + 2) / (2 * self.df)))

    def radial_ppf(self, q: Array) -> Array:
        if self.df > _NEARLY_NORMAL:
            return self._from_normal(NormalLaw(self.dim).radial_ppf(q))
        a, b = self.dim / 2, self.df / 2
        return self._radius(special.betaincinv(a, b, q), special.betainccinv(b, a, q))

    def radial_isf(self, q: Array) -> Array:
        if self.df > _NEARLY_NORMAL:
            return self._from_normal(NormalLaw(self.dim).radial_isf(q))
        a, b = self.dim / 2, self.df / 2
        near = self._radius(special.betainccinv(a, b, q), special.betaincinv(b, a, q))
        # Far out the tail is a pure power, and the beta variable would underflow.
        edge = 1e10 * (1 + self.df + self.dim)
        at_edge = self.radial_sf(np.array(edge))
        with np.errstate(all="ignore"):
            return np.where(q < at_edge, edge * (at_edge / q) ** (1 / self.df), near)

    def marginal(self, dim: int) -> Spherical:
        return StudentLaw(dim, self.df)

    def conditional(self, dim: int, q: float) -> Spherical:
        df = self.df + self.dim - dim
        return Scaled(StudentLaw(dim, df), math.sqrt((self.df + q) / df))

    def mixing(self) -> Mixing:
        # x = log t has density exp(df (x - expm1(2x) / 2)), analytic in a strip, so the
        # trapezoidal rule converges geometrically. The ends leave out less than exp(-36).
        df = self.df
        step = 1 / math.sqrt(44 + 4.5 * df)
        reach = math.sqrt(38 / df)
        low = min(38 / df + min(reach, 0.5 + reach / 2), 350)
        high = min(reach, 0.5 * math.log(2 + 100 / df))
        x = step * np.arange(-math.ceil(low / step), math.ceil(high / step) + 1)
        weights = np.exp(df * (x - 0.5 * np.expm1(2 * x)))
        if low == 350:
            weights[0] /= -math.expm1(-df * step)  # the geometric tail that exp(x) cannot hold
        return Mixing(np.exp(x), weights / weights.sum())

    def cdf(self, z: Array) -> Array:
        if np.any(np.abs(z) > POWER_RADIUS):
            return super().cdf(z)
        return np.asarray(special.stdtr(self.df, z))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((size, self.dim))
        chi2 = np.maximum(rng.chisquare(self.df, size), np.finfo(float).tiny)
        return np.asarray(normal / np.sqrt(chi2 / self.df)[:, None])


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
    shapes = (Shape("df", "reciprocal", (0.2, math.inf), (8.0, 2.0, 0.7), normal_at=math.inf),)

    def __init__(self, df: float | None = None) -> None:
        super().__init__(df)

    @property
    def df(self) -> float | None:
        """The degrees of freedom, or None if they are to be estimated."""
        return self.values[0]

    def _law(self, dim: int, *values: float) -> Spherical:
        # Beyond 1e18 the two laws agree to rounding.
        return StudentLimit(dim) if values[0] > 1e18 else StudentLaw(dim, values[0])
