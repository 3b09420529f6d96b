"""A family from a user's own density generator."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bcell._typing import Array
from bcell.families._numeric.laws import NumericLaw
from bcell.families._numeric.log_generator import DEPTH, REACH, Profile
from bcell.families._spherical import Spherical
from bcell.families.base import Family, label
from bcell.families.normal import NormalLaw

_X = np.linspace(-REACH, REACH, 2761)


class _Generator:
    """A user's log generator in one dimension, as a function of ``x = log(u) / 2``."""

    def __init__(self, log_g: Callable[..., Any], arguments: tuple[float, ...]) -> None:
        self._log_g, self._arguments = log_g, arguments

    def raw(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            value = self._log_g(np.exp(2 * np.ravel(x)), *self._arguments)
        return np.asarray(value, dtype=float)

    def __call__(self, x: Array) -> Array:
        value = self.raw(x).reshape(np.shape(x))
        return np.where(np.isnan(value) & ~np.isnan(x), -np.inf, value)

    def scan(self) -> Array:
        """Return the values on a wide grid, having checked that the function is vectorised."""
        way_out = "Write it with NumPy's functions, such as np.log, np.exp and np.where."
        try:
            values, few = self.raw(_X), self.raw(_X[1378:1383])
        except (TypeError, ValueError) as error:
            call = "log_g(u, dim)" if self._arguments else "log_g(u)"
            raise TypeError(
                f"The call {call} failed on an array of u: {error}. 'log_g' must be vectorised. "
                f"{way_out} It is given the dimension only with uses_dim=True."
            ) from error
        if values.shape != _X.shape or not np.allclose(few, values[1378:1383], equal_nan=True):
            raise TypeError(
                f"'log_g' is not vectorised: it must return one value for each element of the "
                f"array u, which depends on that element alone. {way_out}"
            )
        return values


def _range(values: Array, dim: int) -> tuple[float, float]:
    """Return the range of x over which the generator's values can be used.

    A formula that breaks down only at extreme arguments is continued as a power of u.
    """
    finite, centre = np.isfinite(values), len(_X) // 2
    first = centre - int(np.argmin(np.append(finite[centre::-1], False))) + 1
    last = centre + int(np.argmin(np.append(finite[centre:], False))) - 1
    if first <= last:
        heights = values[first : last + 1] + dim * _X[first : last + 1]
        deep = heights[-1] < heights.max() - DEPTH or last == len(_X) - 1
        if _X[first] < -30 and (deep or _X[last] > 30):
            # Halving keeps clear of the subnormal numbers that come before an underflow.
            return _X[first] / (2 if first else 1), REACH if deep else _X[last] / 2
    at = centre if first > last else first - 1 if _X[first] >= -30 else last + 1
    raise ValueError(
        f"'log_g' is {values[at]} at u = {math.exp(2 * _X[at]):.3g}, but must be finite for every "
        f"u > 0; generators of bounded support are not allowed. If the cause is underflow or "
        f"overflow, work in logs: -u, not np.log(np.exp(-u))."
    )


def numeric_law(log_g: Callable[..., Any], dim: int, *arguments: float) -> NumericLaw:
    """Return the law whose log generator is ``log_g(u, *arguments)``."""
    generator = _Generator(log_g, arguments)
    first, last = _range(generator.scan(), dim)
    profile = Profile(generator, dim, last, start=first)
    left, right = profile.end_slopes
    for slope, where, fault in (
        (left + dim, "0", "grow more slowly than"),
        (-right - dim, "infinity", "fall faster than"),
    ):
        if not slope > 0.01:
            raise ValueError(
                f"The generator is not integrable in {dim} dimension{'s' * (dim > 1)}: towards "
                f"u = {where}, g(u) must {fault} u**-{dim / 2:g}. Check that 'log_g' returns the "
                f"log of g; if g should depend on the dimension, use uses_dim=True."
            )
    return NumericLaw(profile, profile.measured_tail())


class CustomGenerator(Family):
    """The family of a density generator ``g``, whose density is ``c g(|z|**2)``.

    The constant, the radial law, the derivatives and the tail are found numerically.

    Parameters
    ----------
    log_g : callable
        ``log g(u)``, up to a constant, for an array of ``u > 0``. It must be finite and
        piecewise smooth. To pickle the family or a fit, define it at the top of a module.
    uses_dim : bool, default False
        If true it is called as ``log_g(u, dim)``, with the number of responses.
    name, abbreviation : str, optional
        The family's name in summaries, and its suffix in the names of candidate models.

    Examples
    --------
    >>> import numpy as np
    >>> from bcell.families import CustomGenerator
    >>> laplace = CustomGenerator(lambda u: -np.sqrt(u), name="Laplace")
    >>> laplace.law(1).cdf(np.log([0.5, 2.0])).round(10)
    array([0.25, 0.75])
    """

    def __init__(
        self,
        log_g: Callable[..., Any],
        *,
        uses_dim: bool = False,
        name: str = "custom",
        abbreviation: str = "G",
    ) -> None:
        super().__init__()
        if not callable(log_g):
            raise TypeError(f"'log_g' is {log_g!r}, not a function. Give log g as a function of u.")
        self.name, self.abbreviation = label(name, "name"), label(abbreviation, "abbreviation")
        self._log_g, self._uses_dim = log_g, bool(uses_dim)
        _Generator(log_g, (1,) * self._uses_dim).scan()

    def build_law(self, dim: int, *values: float) -> Spherical:
        law = numeric_law(self._log_g, dim, *[dim] * self._uses_dim)
        # Finding the median builds the tables, and so refuses a rough generator at once.
        half = np.array(0.5)
        self._log_scales[dim] = math.log(law.radial_ppf(half) / NormalLaw(dim).radial_ppf(half))
        return law

    @cached_property
    def _log_scales(self) -> dict[int, float]:
        return {}

    def log_scale(self, dim: int, *values: Any) -> float:
        """Return the log of the median radius, relative to that of the normal."""
        self.law(dim)
        return self._log_scales[dim]

    def _identity(self) -> tuple[object, ...]:
        return self.name, self.abbreviation, self._log_g, self._uses_dim

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_log_scales": {}}

    def __repr__(self) -> str:
        function = getattr(self._log_g, "__name__", type(self._log_g).__name__)
        return f"{type(self).__name__}({function}, name={self.name!r})"
