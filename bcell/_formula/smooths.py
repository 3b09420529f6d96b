"""The basis and the penalties of a smooth term, as plain values that new rows can follow.

A margin is a set of functions of one covariate. Each is a combination of the cubic B-splines B_l,

    phi_j(x) = sum_l B_l(x) C_lj,

where C is the margin's ``coding``. The first, phi_0, is constant. A curve has one margin, and its
functions are b_j = phi_j. A surface has two, and its functions are the products of one from each:
b_j(x, z) = phi_u(x) psi_v(z), with j = u V + v if the second margin has V functions. The smooth is

    f = sum_j beta_j (b_j - centre_j),

where j runs over its ``columns``. The basis is chosen (in `learning.smooth_bases`) so that every
penalty is diagonal. With a smoothing parameter rho_m for each row P_m of ``penalties``, the
roughness of f is

    sum_j (sum_m rho_m P_mj + F_j) beta_j^2,

where F is the `Smooth.fixed_penalty`. The fields of both records are part of the stored format.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from bcell._formula.transforms.tensors import row_products
from bcell._tables.json_values import decode, encode
from bcell._typing import Array

DEGREE = 3
#: A factor with more levels is more likely a covariate or a site than a set of curves.
MOST_LEVELS = 30


def wrapped(x: Array, cycle: tuple[float, float]) -> Array:
    """Return the values within one period that are the same points of a cycle."""
    start, end = cycle
    return np.asarray(start + (x - start) % (end - start))


def b_splines(knots: Array, cyclic: bool) -> BSpline:
    """Return all the cubic B-splines on K knots, the two ends included, as one function.

    At n points it gives (n, K + 2) values. If the splines are `cyclic`, with the range of the
    knots as their period, it gives (n, K - 1).
    """
    count = len(knots) + DEGREE - 1
    if not cyclic:
        return BSpline(np.pad(knots, DEGREE, mode="edge"), np.eye(count), DEGREE)
    # The knots go on periodically for three more on each side. B-splines that then lie a whole
    # period apart are pieces of one periodic function, and so share a column.
    intervals = len(knots) - 1
    positions = np.arange(-DEGREE, len(knots) + DEGREE)
    periods, within_period = np.divmod(positions, intervals)
    extended_knots = knots[within_period] + periods * np.ptp(knots)
    coefficients = np.eye(intervals)[np.arange(count) % intervals]  # (K + 2, K - 1)
    return BSpline(extended_knots, coefficients, DEGREE, extrapolate="periodic")


class Margin(NamedTuple):
    """The functions phi_j of one covariate, of which the first is constant."""

    factor: str  #: the name of the covariate
    knots: Array
    coding: Array  #: (B-splines, functions): the functions' coefficients on the `b_splines`
    cyclic: bool

    @property
    def ends(self) -> tuple[float, float]:
        """The outer knots."""
        return float(self.knots[0]), float(self.knots[-1])

    def outside(self, x: Array) -> Array:
        """Tell which values lie beyond the outer knots. On a cycle none does."""
        if self.cyclic:
            return np.zeros(np.shape(x), dtype=bool)
        return np.asarray((x < self.knots[0]) | (x > self.knots[-1]))

    def at(self, x: Array, straight: bool) -> Array:
        """Return the (n, functions) values at `x`.

        Beyond an outer knot the functions follow their tangents if `straight`, and else stay level.
        """
        basis = b_splines(self.knots, self.cyclic)
        functions = BSpline(basis.t, basis.c @ self.coding, DEGREE, basis.extrapolate)
        if self.cyclic:
            return np.asarray(functions(x))
        clipped = np.clip(x, self.knots[0], self.knots[-1])
        values = np.asarray(functions(clipped))
        if straight:
            beyond = self.outside(x)
            if beyond.any():
                excess = x[beyond] - clipped[beyond]
                values[beyond] += excess[:, None] * functions(clipped[beyond], nu=1)
        return values


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve or surface. Its basis makes every penalty a weighted sum of squared coefficients.

    Attributes
    ----------
    name : str
        The term as it was written, and with `by` the level in brackets.
    margins : tuple of Margin
        One for each covariate.
    columns : ndarray of int, (columns,)
        Which of the functions b_j it has. The constant b_0 is never one.
    centre : ndarray, (columns,)
        Their means over the cases that inform it, which are taken off. With `by`, those are the
        cases of all levels, in the range that the levels share.
    penalties : ndarray, (penalties, columns)
        The diagonal of each penalty. They are scaled to leave about half of the columns free if
        the information about a coefficient is 1.
    line : float
        The fixed weight F_j of the columns that no penalty acts on, which make a straight line.
    by : (str, int) or None
        The name of a factor, and the code of the level outside which the smooth is 0.
    df : float or None
        The effective degrees of freedom, if they are fixed.
    monotone : int
        The sign that the slope must have, or 0.
    straight : bool
        Whether it goes on as a straight line beyond the fitted range. Otherwise it stays level.
    saturated : bool
        Whether it has a function for each distinct value, so that no basis could be richer.

    Notes
    -----
    The `values` that its methods take are those of the formula's factors, by name: (n, 1) numbers
    for a covariate, and (n,) level codes for `by`.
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

    @property
    def factor_names(self) -> list[str]:
        """The names of the factors that it reads: its covariates, and then any `by`."""
        names = [margin.factor for margin in self.margins]
        if self.by is not None:
            names.append(self.by[0])
        return names

    def with_columns(self, chosen: Array) -> "Smooth":
        """Return the smooth with some of its columns, `chosen` by a mask or by their positions."""
        return replace(
            self,
            columns=self.columns[chosen],
            centre=self.centre[chosen],
            penalties=self.penalties[:, chosen],
        )

    def at(self, *covariates: Array) -> Array:
        """Return the (n, columns) values of b_j - centre_j, given (n,) values of each covariate."""
        pairs = zip(self.margins, covariates, strict=True)
        by_margin = (margin.at(x, self.straight) for margin, x in pairs)
        functions = reduce(row_products, by_margin).take(self.columns, axis=1)
        return np.asarray(functions - self.centre)

    def rows(self, values: Mapping[str, Array]) -> Array | slice:
        """Return the rows that it applies to: all, or those of its level of `by`."""
        if self.by is None:
            return slice(None)
        factor, code = self.by
        return np.flatnonzero(values[factor] == code)

    def outside(self, values: Mapping[str, Array], n: int) -> Array:
        """Tell which of the `n` rows are its own and lie beyond its outer knots."""
        beyond = np.zeros(n, dtype=bool)
        rows = self.rows(values)
        for margin in self.margins:
            beyond[rows] |= margin.outside(values[margin.factor][rows, 0])
        return beyond

    def build(self, values: Mapping[str, Array], n: int) -> Array:
        """Return its (n, columns) part of the design matrix."""
        rows = self.rows(values)
        covariates = [values[margin.factor][rows, 0] for margin in self.margins]
        matrix = np.zeros((n, len(self.columns)))
        matrix[rows] = self.at(*covariates)
        return matrix

    @property
    def fixed_penalty(self) -> Array:
        """Each column's weight F_j, which no smoothing parameter multiplies."""
        is_penalized = self.penalties.any(axis=0)
        return np.where(is_penalized, 0.0, self.line)

    @property
    def constraints(self) -> Array:
        """The matrix A, (constraints, columns), such that A beta >= 0 keeps the curve monotone.

        The curve's coefficients on the B-splines are C beta, and a spline whose coefficients
        increase is increasing (de Boor 1978). So A holds the differences of successive rows of C,
        times the sign of the slope. It has no rows if the curve need not be monotone.
        """
        if not self.monotone:
            return np.empty((0, len(self.columns)))
        coding = self.margins[0].coding[:, self.columns]
        return np.asarray(self.monotone * np.diff(coding, axis=0))

    def to_state(self) -> dict[str, Any]:
        return {field.name: encode(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Smooth":
        decoded = {key: decode(value) for key, value in state.items()}
        decoded["margins"] = tuple(Margin(*margin) for margin in decoded["margins"])
        return cls(**decoded)
