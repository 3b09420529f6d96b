"""Student's t generator, ``(1 + u / df) ** (-(df + p) / 2)``, in terms of ``tau = 1 / df``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._spherical import POWER_RADIUS, Mixing, Scaled, Spherical, Tail
from bcell.families.base import Family, Shape
from bcell.families.normal import NormalLaw

# log(Gamma(a + 1/2) / (Gamma(a) sqrt(a))) at a = 1 / (2 tau), and its first two derivatives in
# tau, as series in tau**2. The first and the last are to be multiplied by tau.
_HALF_STEP = (-1 / 4, 1 / 24, -1 / 20, 17 / 112, -31 / 36, 691 / 88)
_HALF_STEP_FIRST = tuple((2 * j + 1) * c for j, c in enumerate(_HALF_STEP))
_HALF_STEP_SECOND = tuple(2 * j * c for j, c in enumerate(_HALF_STEP_FIRST))[1:]
#: Below this tau those series are exact, while differences of gamma functions cancel.
_SERIES_TAU = 0.03
# The first two derivatives of log1p(x) / x, as power series.
_FIRST = tuple((-1) ** j * j / (j + 1) for j in range(1, 10))
_SECOND = tuple((-1) ** j * j * (j - 1) / (j + 1) for j in range(2, 11))
#: They replace the closed forms where both tau and x are this small, since those then cancel.
_SMALL_TAU, _SMALL_X = 1e-3, 0.01
#: Beyond this df, the inverse of the incomplete beta function cannot be relied on.
_NEARLY_NORMAL = 1e9
#: Beyond this df the law's probabilities are the normal's to rounding.
_NORMAL = 1e18
#: Stands in for a larger df in the density, whose far tail needs more. Its square is a float.
_INFINITE = 1e100
_LOG_2PI = math.log(2 * math.pi)


def _series(x: Any, coefficients: tuple[float, ...]) -> Any:
    """Sum a power series, without the overhead that `polyval` has for a float."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    return total + coefficients[0]


def _half_step(tau: Any) -> Any:
    if not isinstance(tau, np.ndarray):
        if tau < _SERIES_TAU:
            return tau * _series(tau * tau, _HALF_STEP)
        return math.lgamma(0.5 / tau + 0.5) - math.lgamma(0.5 / tau) + 0.5 * math.log(2 * tau)
    out, heavy = tau * _series(tau * tau, _HALF_STEP), tau >= _SERIES_TAU
    a = 0.5 / tau[heavy]
    out[heavy] = np.log(special.gamma(a + 0.5) * special.rgamma(a) / np.sqrt(a))
    return out


def _half_step_series(tau: Any) -> tuple[Any, Any]:
    square = tau * tau
    return _series(square, _HALF_STEP_FIRST), tau * _series(square, _HALF_STEP_SECOND)


def _half_step_slopes(tau: Any) -> tuple[Any, Any]:
    """Return two derivatives of `_half_step`.

    The gamma function's recurrence carries ``a`` up to where the series holds, which for arrays
    costs a fraction of the polygamma functions.
    """
    largest = float(tau.max(initial=0)) if isinstance(tau, np.ndarray) else tau
    if largest < _SERIES_TAU:
        return _half_step_series(tau)
    steps = 2 * math.ceil(0.5 / _SERIES_TAU - 0.5 / largest)
    shrink = 1 / (1 + steps * tau)
    first, second = _half_step_series(tau * shrink)
    second = (second * shrink - 2 * steps * first) * shrink**3 - 0.5 * (steps * shrink) ** 2
    first = (first * shrink + 0.5 * steps) * shrink
    df = 1 / tau
    for j in range(1, steps):
        # The slope of log1p(j tau), which enters with alternating signs.
        ratio = df / (df / j + 1)
        if j % 2:
            first, second = first - ratio, second + ratio * ratio
        else:
            first, second = first + ratio, second - ratio * ratio
    return first, second


def _log_constant(dim: int, tau: Any) -> Any:
    """Return log c, without the cancellation of gammaln at huge df."""
    value = -0.5 * dim * _LOG_2PI
    for j in range(2 - dim % 2, dim - 1, 2):
        value = value + np.log1p(j * tau)
    return value + _half_step(tau) if dim % 2 else value


def _log_constant_slopes(dim: int, tau: Any) -> tuple[Any, Any]:
    first, second = _half_step_slopes(tau) if dim % 2 else (0.0, 0.0)
    for j in range(2 - dim % 2, dim - 1, 2):
        ratio = j / (1 + j * tau)
        first, second = first + ratio, second - ratio * ratio
    return first, second


def _at_most(df: Any, most: float) -> Any:
    return np.minimum(df, most) if isinstance(df, np.ndarray) else min(df, most)


def _log_density(dim: int, u: Any, df: Any) -> Any:
    return _log_constant(dim, 1 / df) - 0.5 * (df + dim) * np.log1p(u / df)


def _slopes(dim: int, u: Any, df: Any) -> tuple[Array, Array, Array]:
    inverse = -1 / (df + u)
    first = 0.5 * (df + dim) * inverse
    return _log_density(dim, u, df), first, first * inverse


def _shape_slopes(dim: int, u: Array, df: Any) -> tuple[Array, Array, Array]:
    tau = 1 / df
    x = tau * u
    shrink = 1 / (1 + x)
    ratio = u * shrink
    square = ratio * ratio
    # The first two derivatives of log1p(tau u) / tau.
    first = (ratio - np.log1p(x) * df) * df
    second = (square + 2 * first) * -df
    light = tau < _SMALL_TAU
    if light.any() if isinstance(light, np.ndarray) else light:
        near = light & (x < _SMALL_X)
        small, own = x[near], np.broadcast_to(u, x.shape)[near]
        first[near] = own * own * _series(small, _FIRST)
        second[near] = own * own * own * _series(small, _SECOND)
    constant = _log_constant_slopes(dim, tau)
    return (
        constant[0] - 0.5 * (first + dim * ratio),
        constant[1] - 0.5 * (second - dim * square),
        0.5 * (u - dim) * shrink * shrink,
    )


def _radial(dim: int, r: Any, df: Any, upper: bool) -> Array:
    # Each side uses the beta argument that is small there, and so is exact.
    same, other = special.betainc, special.betaincc
    inner, outer = (other, same) if upper else (same, other)
    with np.errstate(over="ignore"):
        odds, b = np.broadcast_arrays(r * r / df, df / 2)
    near = odds < 1
    out = np.empty(odds.shape)
    out[near] = inner(dim / 2, b[near], odds[near] / (1 + odds[near]))
    out[~near] = outer(b[~near], dim / 2, 1 / (1 + odds[~near]))
    return out


def _radial_sf(dim: int, r: Any, df: Any) -> Any:
    beyond = r > POWER_RADIUS
    if beyond.any() if isinstance(beyond, np.ndarray) else beyond:
        excess = np.maximum(r / POWER_RADIUS, 1)
        return _radial_sf(dim, np.minimum(r, POWER_RADIUS), df) * excess**-df
    if dim == 1:
        return 2 * special.stdtr(df, -r)
    if dim == 2:
        return np.exp(-0.5 * df * np.log1p(r * r / df))
    return _radial(dim, r, df, upper=True)


class StudentLimit(NormalLaw):
    """The t law at infinite df: the normal, which also knows its slope in tau."""

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        first, second = _log_constant_slopes(self.dim, 0.0)
        return (
            first + u * (0.25 * u - 0.5 * self.dim),
            second + u * u * (0.5 * self.dim - u / 3),
            0.5 * (u - self.dim),
        )


class StudentLaw(Spherical):
    """The standard t law. ``R**2 / (R**2 + df)`` is beta with shapes ``dim / 2, df / 2``."""

    consistent = True

    def __init__(self, dim: int, df: Any) -> None:
        self.dim = dim
        self.df = df
        self.student_df = df

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return Tail(index=self.df)

    def log_density(self, u: Array) -> Array:
        return np.asarray(_log_density(self.dim, u, self.df))

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        return _slopes(self.dim, u, self.df)

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        return _shape_slopes(self.dim, u, self.df)

    def radial_cdf(self, r: Array) -> Array:
        inside = _radial(self.dim, r, self.df, upper=False)
        return np.where(r > POWER_RADIUS, 1 - self.radial_sf(r), inside)

    def radial_sf(self, r: Array) -> Array:
        sf: Array = _radial_sf(self.dim, r, _at_most(self.df, _NORMAL))
        return sf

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

    def _marginal(self, dim: int) -> Spherical:
        return StudentLaw(dim, self.df)

    def conditional(self, dim: int, q: float) -> Spherical:
        df = self.df + self.dim - dim
        return Scaled(StudentLaw(dim, df), math.sqrt((self.df + q) / df))

    def mixing(self) -> Mixing | None:
        if isinstance(self.df, np.ndarray):
            return None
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
    consistent = True
    shapes = (Shape("df", "reciprocal", (0.2, math.inf), (8.0, 2.0, 0.7), normal_at=math.inf),)

    def __init__(self, df: float | None = None) -> None:
        super().__init__(df)

    @property
    def df(self) -> float | None:
        """The degrees of freedom, or None if they are to be estimated."""
        return self.values[0]

    def build_law(self, dim: int, *values: Any) -> Spherical:
        (df,) = values
        if isinstance(df, np.ndarray):
            return StudentLaw(dim, np.minimum(df, _INFINITE))
        return StudentLimit(dim) if df > _NORMAL else StudentLaw(dim, df)
