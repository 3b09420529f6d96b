"""A family from a user's own density generator.

This file checks the user's function and finds the range in which it can be trusted. `NumericLaw`
does the rest. As there, x is the log radius ``log(u) / 2``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from bcell._typing import Array
from bcell.families._numeric.laws import NumericLaw
from bcell.families._numeric.log_generator import DEPTH, REACH, LogGenerator
from bcell.families._spherical import Spherical
from bcell.families.base import Family, checked_label
from bcell.families.normal import NormalLaw

#: The values of x at which a user's function is checked, a quarter apart.
_GRID = np.linspace(-REACH, REACH, 2761)
#: The position of u = 1 in that grid, and five positions about it.
_CENTRE = len(_GRID) // 2
_ABOUT_CENTRE = slice(_CENTRE - 2, _CENTRE + 3)
#: A formula may break down beyond this size of x, as by overflow, but not within it.
_EXTREME_X = 30
#: At both ends, the log density of x must fall at least this steeply to count as integrable.
_LEAST_DECAY = 0.01


class _UsersFunction:
    """A user's ``log_g(u, *arguments)``, as a function of x."""

    def __init__(self, log_g: Callable[..., Any], arguments: tuple[float, ...]) -> None:
        self._log_g = log_g
        self._arguments = arguments

    def _evaluate(self, x: Array) -> Array:
        """Return what the function gives for a flat array."""
        with np.errstate(all="ignore"):
            values = self._log_g(np.exp(2 * np.ravel(x)), *self._arguments)
        return np.asarray(values, dtype=float)

    def __call__(self, x: Array) -> Array:
        """Return the log generator, with -inf where the formula breaks down."""
        values = self._evaluate(x).reshape(np.shape(x))
        return np.where(np.isfinite(values) | np.isnan(x), values, -np.inf)

    def checked_on_grid(self) -> Array:
        """Return the values at `_GRID`, having checked that the function is vectorised."""
        way_out = "Write it with NumPy's functions, such as np.log, np.exp and np.where."
        try:
            values = self._evaluate(_GRID)
            few = self._evaluate(_GRID[_ABOUT_CENTRE])
        except (TypeError, ValueError) as error:
            call = "log_g(u, dim)" if self._arguments else "log_g(u)"
            raise TypeError(
                f"The call {call} failed on an array of u: {error}. 'log_g' must be vectorised. "
                f"{way_out} It is given the dimension only with uses_dim=True."
            ) from error
        has_right_shape = values.shape == _GRID.shape
        if not (has_right_shape and np.allclose(few, values[_ABOUT_CENTRE], equal_nan=True)):
            raise TypeError(
                f"'log_g' is not vectorised: it must return one value for each element of the "
                f"array u, which depends on that element alone. {way_out}"
            )
        return values


def _refuse_value(values: Array, position: int) -> NoReturn:
    u = math.exp(2 * _GRID[position])
    raise ValueError(
        f"'log_g' is {values[position]} at u = {u:.3g}, but must be finite for every "
        f"u > 0; generators of bounded support are not allowed. If the cause is underflow or "
        f"overflow, work in logs: -u, not np.log(np.exp(-u))."
    )


def _usable_range(values: Array, dim: int) -> tuple[float, float]:
    """Return the least and the greatest x at which to call a function with `values` on the grid.

    A formula that breaks down only at extreme arguments is continued as a power of u. One that does
    so only where the radius's density has fallen by `DEPTH` needs no continuation.
    """
    if not np.isfinite(values[_CENTRE]):
        _refuse_value(values, _CENTRE)

    # The run of finite values about the centre.
    broken = np.flatnonzero(~np.isfinite(values))
    first = int(broken[broken < _CENTRE].max(initial=-1)) + 1
    last = int(broken[broken > _CENTRE].min(initial=len(_GRID))) - 1
    run = slice(first, last + 1)

    heights = values[run] + dim * _GRID[run]
    covers_tail = last == len(_GRID) - 1 or heights[-1] < heights.max() - DEPTH
    if _GRID[first] >= -_EXTREME_X:
        _refuse_value(values, first - 1)
    if not covers_tail and _GRID[last] <= _EXTREME_X:
        _refuse_value(values, last + 1)

    # Halving keeps clear of the subnormal numbers that come before an underflow.
    start = _GRID[0] if first == 0 else _GRID[first] / 2
    reach = REACH if covers_tail else _GRID[last] / 2
    return start, reach


def _refuse_not_integrable(dim: int, end: str, requirement: str) -> NoReturn:
    dimensions = "dimensions" if dim > 1 else "dimension"
    raise ValueError(
        f"The generator is not integrable in {dim} {dimensions}: towards "
        f"u = {end}, g(u) must {requirement} u**-{dim / 2:g}. Check that 'log_g' returns the "
        f"log of g; if g should depend on the dimension, use uses_dim=True."
    )


def numeric_law(log_g: Callable[..., Any], dim: int, *arguments: float) -> NumericLaw:
    """Return the law whose log generator is ``log_g(u, *arguments)``."""
    function = _UsersFunction(log_g, arguments)
    start, reach = _usable_range(function.checked_on_grid(), dim)
    generator = LogGenerator(function, dim, reach, start=start)

    # The log density of x has the generator's slope plus dim.
    left_slope, right_slope = generator.end_slopes
    if not left_slope + dim > _LEAST_DECAY:
        _refuse_not_integrable(dim, "0", "grow more slowly than")
    if not right_slope + dim < -_LEAST_DECAY:
        _refuse_not_integrable(dim, "infinity", "fall faster than")
    return NumericLaw(generator, generator.measured_tail())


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
        self.name = checked_label(name, "name")
        self.abbreviation = checked_label(abbreviation, "abbreviation")
        self._log_g = log_g
        self._uses_dim = bool(uses_dim)
        _UsersFunction(log_g, self._arguments(dim=1)).checked_on_grid()

    def _arguments(self, dim: int) -> tuple[int, ...]:
        """Return what the user's function takes after u."""
        return (dim,) if self._uses_dim else ()

    def build_law(self, dim: int, *values: float) -> Spherical:
        law = numeric_law(self._log_g, dim, *self._arguments(dim))
        # Finding the median builds the tables, and so refuses a rough generator at once.
        half = np.array(0.5)
        median = law.radial_ppf(half)
        self._log_scales[dim] = math.log(median / NormalLaw(dim).radial_ppf(half))
        return law

    @cached_property
    def _log_scales(self) -> dict[int, float]:
        """The `log_scale` of each law built so far, by dimension."""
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
