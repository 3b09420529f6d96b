"""The values of its covariates at which a curve rests on data, and the rows that lie elsewhere."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bcell._typing import Array

Interval = tuple[float, float]
UNLIMITED = (-np.inf, np.inf)
#: A factor with more levels is more likely a covariate or a site than a set of curves.
MOST_LEVELS = 30


class FittedRange(NamedTuple):
    """Where one curve of one parameter rests on data. Its fields are part of stored format 2.

    Attributes
    ----------
    predictor : str
    responses : tuple of int
        Whose parameter it is: one response, the pair of a correlation, or none for the shape.
    covariates : tuple
        One for a curve and two for a surface. They are the names of a smooth's factors, or the
        label of the variable that an unpenalised basis expands.
    by : (str, int) or None
        The factor and the code of the level whose curve it is.
    limits : tuple of Interval
        The lowest and the highest value of each covariate.
    holes : tuple of tuple of Interval
        Open boxes within the limits, where the table has cases but none informs the parameter.
    cycle : Interval or None
        The period that the covariate of a cyclic curve is brought into, before it is compared.
    """

    predictor: str
    responses: tuple[int, ...]
    covariates: tuple[Hashable, ...]
    by: tuple[str, int] | None
    limits: tuple[Interval, ...]
    holes: tuple[tuple[Interval, ...], ...] = ()
    cycle: Interval | None = None

    @property
    def entry(self) -> int:
        """The position of its design in the predictor's tuple."""
        return self.responses[0] if len(self.responses) == 1 else 0

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The keys of the columns that `extrapolations` needs for it."""
        if self.by is None:
            return self.covariates
        return (*self.covariates, codes_key(self.by[0]))

    def locate(self, columns: Mapping[Hashable, Array]) -> tuple[Array, Array]:
        """Return the rows' covariates, (n, covariates), and which rows the curve applies to."""
        points = np.column_stack([columns[key] for key in self.covariates])
        if self.by is None:
            return points, np.ones(len(points), dtype=bool)
        factor, code = self.by
        return points, columns[codes_key(factor)] == code

    def beyond(self, points: Array) -> Array:
        """Tell which values of (n, covariates) points lie beyond the limits."""
        low, high = np.transpose(self.limits)
        return np.asarray((points < low) | (points > high))

    def in_hole(self, points: Array) -> Array:
        """Tell which of (n, covariates) points lie in a hole."""
        if self.cycle is not None:
            points = wrapped(points, self.cycle)
        found = np.zeros(len(points), dtype=bool)
        for box in self.holes:
            low, high = np.transpose(box)
            found |= ((points > low) & (points < high)).all(axis=1)
        return found

    def excludes(self, points: Array) -> Array:
        """Tell at which of (n, covariates) points no data supports the curve."""
        return np.asarray(self.beyond(points).any(axis=1) | self.in_hole(points))


class Extrapolation(NamedTuple):
    """The rows at which one curve is used outside its fitted range."""

    fitted: FittedRange
    rows: Array  #: a mask, (n,)
    points: Array  #: the covariates of all rows, (n, covariates)

    def take(self, positions: Array | slice) -> "Extrapolation":
        return Extrapolation(self.fitted, self.rows[positions], self.points[positions])


def wrapped(x: Array, cycle: Interval) -> Array:
    """Return the values within one period that are the same points of a cycle."""
    start, end = cycle
    return np.asarray(start + (x - start) % (end - start))


def codes_key(factor: str) -> str:
    """Return the key of a factor's level codes, since its own name may be that of its labels."""
    return f"{factor}.codes"


def extrapolations(
    ranges: Iterable[FittedRange], columns: Mapping[Hashable, Array]
) -> list[Extrapolation]:
    """Compare rows with each range whose `FittedRange.columns` they have. NaN is never outside."""
    found = []
    for fitted in ranges:
        if not all(key in columns for key in fitted.columns):
            continue
        points, applies = fitted.locate(columns)
        outside = applies & fitted.excludes(points)
        if outside.any():
            found.append(Extrapolation(fitted, outside, points))
    return found
