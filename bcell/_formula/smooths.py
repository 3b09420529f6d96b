"""The basis and the penalties of a smooth term, as plain values that new rows can follow."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from bcell._formula.transforms.stateful import row_products
from bcell._tables.json_values import decode, encode
from bcell._typing import Array

DEGREE = 3


def b_splines(knots: Array, cyclic: bool) -> BSpline:
    """All the cubic B-splines on some knots, the two ends included, as one function."""
    count = len(knots) + DEGREE - 1
    if not cyclic:
        return BSpline(np.pad(knots, DEGREE, mode="edge"), np.eye(count), DEGREE)
    turns, at = np.divmod(np.arange(-DEGREE, len(knots) + DEGREE), len(knots) - 1)
    wrapped = np.eye(len(knots) - 1)[np.arange(count) % (len(knots) - 1)]
    return BSpline(knots[at] + turns * np.ptp(knots), wrapped, DEGREE, extrapolate="periodic")


class Margin(NamedTuple):
    """Functions of one covariate, of which the first is constant."""

    factor: str
    knots: Array
    coding: Array  #: the functions' coefficients on the `b_splines`
    cyclic: bool

    @property
    def ends(self) -> tuple[float, float]:
        """The outer knots."""
        return float(self.knots[0]), float(self.knots[-1])

    def outside(self, x: Array) -> Array:
        """Which values lie beyond the outer knots."""
        return np.asarray(((x < self.knots[0]) | (x > self.knots[-1])) & (not self.cyclic))

    def at(self, x: Array, straight: bool) -> Array:
        """The functions' values. Beyond the knots they go on `straight`, or else level."""
        basis = b_splines(self.knots, self.cyclic)
        spline = BSpline(basis.t, basis.c @ self.coding, DEGREE, basis.extrapolate)
        inside = x if self.cyclic else np.clip(x, self.knots[0], self.knots[-1])
        values = np.asarray(spline(inside))
        if straight and (beyond := self.outside(x)).any():
            values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
        return values


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve or surface. Its basis makes every penalty a weighted sum of squared coefficients.

    Attributes
    ----------
    name : str
    margins : tuple of Margin
    columns : ndarray
        Those products of the margins' functions that it has. The constant is never one.
    centre : ndarray
        Their means over the cases that inform it, which are taken off. With `by`, those are the
        cases of all levels, in the range that the levels share.
    penalties : ndarray
        (penalties, columns): the weights. They are scaled to leave about half of the columns
        free if the information about a coefficient is 1.
    line : float
        The fixed weight of the columns that those leave free, which make a straight line.
    by : (str, int) or None
        The factor and the level outside which it is 0.
    df : float or None
        The effective degrees of freedom, if they are fixed.
    monotone : int
        The sign that the slope must have, or 0.
    straight : bool
        Whether it goes on as a straight line beyond the fitted range.
    saturated : bool
        Whether it has a function for each distinct value, so that no basis could be richer.
    """

    name: str
    margins: tuple[Margin, ...]
    columns: Array
    centre: Array
    penalties: Array
    line: float
    by: tuple[str, int] | None
    df: float | None
    monotone: int
    straight: bool
    saturated: bool

    def at(self, *covariates: Array) -> Array:
        """The columns at values of its covariates."""
        parts = (m.at(x, self.straight) for m, x in zip(self.margins, covariates, strict=True))
        return np.asarray(reduce(row_products, parts).take(self.columns, axis=1) - self.centre)

    def rows(self, values: Mapping[str, Array]) -> Array | slice:
        """The rows in which it is not 0."""
        return slice(None) if self.by is None else np.flatnonzero(values[self.by[0]] == self.by[1])

    def outside(self, values: Mapping[str, Array], n: int) -> Array:
        """Tell which of its rows lie beyond its outer knots."""
        beyond = np.zeros(n, dtype=bool)
        rows = self.rows(values)
        for margin in self.margins:
            beyond[rows] |= margin.outside(values[margin.factor][rows, 0])
        return beyond

    def build(self, values: Mapping[str, Array], n: int) -> Array:
        """The columns, from the values of the formula's factors."""
        out, rows = np.zeros((n, len(self.columns))), self.rows(values)
        out[rows] = self.at(*(values[margin.factor][rows, 0] for margin in self.margins))
        return out

    @property
    def fixed_penalty(self) -> Array:
        """Each column's weight that no smoothing parameter multiplies."""
        return np.asarray(self.line * ~self.penalties.any(axis=0))

    @property
    def constraints(self) -> Array:
        """Combinations of the coefficients that keep it monotone if none is negative."""
        steps = np.diff(self.margins[0].coding[:, self.columns], axis=0) if self.monotone else None
        return np.empty((0, len(self.columns))) if steps is None else self.monotone * steps

    def to_state(self) -> dict[str, Any]:
        return {field.name: encode(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Smooth":
        own = {key: decode(value) for key, value in state.items()}
        own["margins"] = tuple(Margin(*margin) for margin in own["margins"])
        return cls(**own)
