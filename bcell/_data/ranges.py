"""The values of its covariates at which a curve rests on data, and the rows that lie elsewhere.

A curve is a smooth of one or two covariates, or a variable that an unpenalised basis expands.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bcell._formula.smooths import wrapped
from bcell._typing import Array

Interval = tuple[float, float]
#: An interval for each covariate.
Box = tuple[Interval, ...]
#: The name of a categorical factor, and the code of one of its levels.
Level = tuple[str, int]
UNLIMITED = (-np.inf, np.inf)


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
    by : Level or None
        The level whose curve it is.
    limits : Box
        The lowest and the highest value of each covariate.
    holes : tuple of Box
        Open boxes within the limits, where the table has cases but none informs the parameter.
    cycle : Interval or None
        The period that the covariate of a cyclic curve is brought into, before it is compared.
    """

    predictor: str
    responses: tuple[int, ...]
    covariates: tuple[Hashable, ...]
    by: Level | None
    limits: Box
    holes: tuple[Box, ...] = ()
    cycle: Interval | None = None

    @property
    def entry(self) -> int:
        """The member of the predictor whose design has this curve."""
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
        """Tell for each covariate of (n, covariates) points whether it lies beyond its limits."""
        low, high = np.transpose(self.limits)
        return np.asarray((points < low) | (points > high))

    def in_hole(self, points: Array) -> Array:
        """Tell which of (n, covariates) points lie in a hole."""
        if self.cycle is not None:
            points = wrapped(points, self.cycle)
        inside = np.zeros(len(points), dtype=bool)
        for box in self.holes:
            low, high = np.transpose(box)
            inside |= ((points > low) & (points < high)).all(axis=1)
        return inside

    def excludes(self, points: Array) -> Array:
        """Tell at which of (n, covariates) points no data supports the curve."""
        return np.asarray(self.beyond(points).any(axis=1) | self.in_hole(points))


class Extrapolation(NamedTuple):
    """The rows at which one curve is used outside its fitted range."""

    fitted: FittedRange
    rows: Array  #: a mask, (n,)
    points: Array  #: the covariates of all rows, (n, covariates)

    def take(self, positions: Array | slice) -> "Extrapolation":
        """Return the record for some of the rows."""
        return Extrapolation(self.fitted, self.rows[positions], self.points[positions])


def codes_key(factor: str) -> str:
    """Return the key of a factor's level codes, since its own name may be that of its labels."""
    return f"{factor}.codes"


def extrapolations(
    ranges: Iterable[FittedRange], columns: Mapping[Hashable, Array]
) -> list[Extrapolation]:
    """Compare rows with each range whose `FittedRange.columns` they have. NaN is never outside."""
    exceeded = []
    for fitted in ranges:
        if not all(key in columns for key in fitted.columns):
            continue
        points, applies = fitted.locate(columns)
        outside = applies & fitted.excludes(points)
        if outside.any():
            exceeded.append(Extrapolation(fitted, outside, points))
    return exceeded
