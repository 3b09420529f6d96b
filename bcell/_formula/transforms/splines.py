"""The unpenalised spline bases of formulas, with the columns that patsy and formulaic give.

Let a < b be the bounds, and t_1 <= ... <= t_m the inner knots between them.

``bs``
    The m + d + 1 B-splines of degree d on the sequence that has a and b each d + 1 times, and the
    inner knots between (de Boor 1978). They sum to 1, so the first is left out unless the basis
    is to hold the intercept. That leaves df = m + d columns, or one more.
``cr``
    Natural cubic splines, whose second derivative is 0 at both bounds and which are straight
    beyond them. Column j is 1 at knot j and 0 at the other knots, so a coefficient is the curve's
    value at a knot (Wood 2017). With c constraints there are df = m + 2 - c columns.
``cc``
    Periodic cubic splines, parametrised in the same way. The bound b is the same point as a, so
    df = m + 1 - c.

Each ``learn_*`` takes the (n,) fitted values ``x``, then the ``counts`` of cases that they stand
for (None is one each), and then the arguments of the engines' function. It returns the keyword
arguments of its ``apply_*``, which are part of stored format 1. The ``knots`` among those are
a, t_1, ..., t_m, b.

``extrapolation`` says what a value beyond the bounds gets. "raise" and "na" refuse it, "clip" gives
it the row of the nearer bound, "zero" gives it a row of zeros, and "extend" continues the basis.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, CubicSpline

from bcell._formula.transforms.constraints import null_space
from bcell._tables.frequencies import quantiles
from bcell._tables.sizes import check_basis
from bcell._typing import Array
from bcell._util.messages import listing, tally

_EXTRAPOLATIONS = ("raise", "na", "clip", "zero", "extend")
#: Cubic is usual. The time that a basis takes grows with the square of its degree, or faster.
_HIGHEST_DEGREE = 100


def learn_bs(
    x: Array,
    counts: Array | None,
    /,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: Any = "raise",
) -> dict[str, Any]:
    """Learn the knots of B-splines. Given `df`, they lie at quantiles of the cases."""
    extrapolation = _checked_extrapolation(extrapolation)
    lower, upper, inside = _bounds(x, lower_bound, upper_bound)
    if extrapolation != "extend":
        x = x[inside]
        if counts is not None:
            counts = counts[inside]
    if df is None and knots is None:
        knots = []
    given_knots = 0 if knots is None else len(knots)
    check_basis(len(x), max(df or 0, degree + given_knots))
    if degree > _HIGHEST_DEGREE:
        raise ValueError(f"its degree is {degree:,}, and the limit is {_HIGHEST_DEGREE}")
    df_without_knots = degree + include_intercept
    inner = _inner_knots(x, counts, df, knots, df_without_knots)
    return {
        "knots": _with_bounds(inner, lower, upper),
        "degree": degree,
        "intercept": bool(include_intercept),
        "extrapolation": extrapolation,
    }


def apply_bs(
    x: Array, index: pd.Index, knots: list[float], degree: int, intercept: bool, extrapolation: str
) -> Array:
    """Return the (n, df) B-splines at `x`. `index` labels the rows in messages."""
    points = _evaluation_points(x, index, knots, extrapolation)
    # Each column of coefficients picks out one B-spline.
    coefficients = np.eye(len(knots) + degree - 1)
    if not intercept:
        coefficients = coefficients[:, 1:]
    knot_sequence = np.pad(knots, degree, mode="edge")
    basis = np.asarray(BSpline(knot_sequence, coefficients, degree)(points))
    if extrapolation == "zero":
        return _zeroed_outside(basis, x, knots)
    return basis


def learn_cubic(
    cyclic: bool,
    x: Array,
    counts: Array | None,
    /,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    extrapolation: Any = "extend",
) -> dict[str, Any]:
    """Learn natural or `cyclic` cubic splines, as the ``values`` of each column at the knots.

    Given `df`, the knots lie at quantiles of the distinct values of `x`.
    """
    extrapolation = _checked_extrapolation(extrapolation)
    lower, upper, inside = _bounds(x, lower_bound, upper_bound)
    df_without_knots = 1 if cyclic else 2
    if constraints is not None:
        # The word "center" counts as one row.
        df_without_knots -= len(np.atleast_2d(constraints))
    given_knots = 0 if knots is None else len(knots)
    check_basis(len(x), max(df or 0, given_knots))
    inner = _inner_knots(np.unique(x[inside]), None, df, knots, df_without_knots)
    knots = sorted(set(_with_bounds(inner, lower, upper)))

    if cyclic:
        identity = np.eye(len(knots) - 1)
        values = np.vstack([identity, identity[0]])  # the last knot is the first
    else:
        values = np.eye(len(knots))
    if constraints is not None:
        points = np.clip(x, lower, upper) if extrapolation == "clip" else x
        unconstrained = _interpolating_splines(points, knots, values, cyclic)
        values = values @ null_space(constraints, unconstrained, counts)  # (knots, df)
    return {"knots": knots, "values": values.tolist(), "extrapolation": extrapolation}


def apply_cubic(
    cyclic: bool, x: Array, index: pd.Index, knots: list[float], values: Any, extrapolation: str
) -> Array:
    """Return at `x` the (n, df) natural or `cyclic` splines that have `values` at the knots."""
    points = _evaluation_points(x, index, knots, extrapolation)
    basis = _interpolating_splines(points, knots, values, cyclic)
    if extrapolation == "zero":
        return _zeroed_outside(basis, x, knots)
    return basis


def _interpolating_splines(x: Array, knots: list[float], values: Any, cyclic: bool) -> Array:
    """Evaluate at `x` the cubic spline through each column of the (knots, df) `values`."""
    if cyclic:
        # SciPy's periodic spline on three knots takes only one column.
        splines = [
            CubicSpline(knots, column, bc_type="periodic") for column in np.transpose(values)
        ]
        return np.column_stack([spline(x) for spline in splines])
    spline = CubicSpline(knots, values, bc_type="natural")
    # Beyond a bound the spline follows its tangent there.
    clipped = np.clip(x, knots[0], knots[-1])
    excess = x - clipped
    return np.asarray(spline(clipped) + excess[:, None] * spline(clipped, nu=1))


def _bounds(x: Array, lower: float | None, upper: float | None) -> tuple[float, float, Array]:
    """Return the two bounds, by default the range of `x`, and which values lie between them."""
    lower = float(x.min() if lower is None else lower)
    upper = float(x.max() if upper is None else upper)
    inside = (x >= lower) & (x <= upper)
    if lower >= upper or not inside.any():
        raise ValueError(f"no range of values lies between its bounds, {lower:g} and {upper:g}")
    return lower, upper, inside


def _inner_knots(
    x: Array, counts: Array | None, df: Any, knots: Any, df_without_knots: int
) -> list[float]:
    """Return the `knots` given, or else as many evenly spaced quantiles of `x` as give `df`.

    Each inner knot adds one column to the `df_without_knots`.
    """
    if knots is None:
        if df is None or df < df_without_knots:
            raise ValueError(f"it needs knots, or df of at least {max(df_without_knots, 1)}")
        count = df - df_without_knots
        levels = np.linspace(0, 1, count + 2)[1:-1]
        knots = np.quantile(x, levels) if counts is None else quantiles(x, counts, levels)
    elif df is not None and len(knots) != df - df_without_knots:
        raise ValueError(f"df={df} does not fit {len(knots)} knots. Give only one of the two")
    return sorted(float(knot) for knot in knots)


def _with_bounds(inner: list[float], lower: float, upper: float) -> list[float]:
    """Return all the knots, after checking that the inner ones lie between the bounds."""
    if not all(lower < knot < upper for knot in inner):
        raise ValueError(
            f"its knots, {listing(inner)}, must lie strictly between its bounds, {lower:g} and "
            f"{upper:g}. Lower df, or give other knots"
        )
    return [lower, *inner, upper]


def _checked_extrapolation(choice: Any) -> str:
    """Return the choice as a word. It may be given as a member of an enumeration."""
    choice = getattr(choice, "value", choice)
    if choice not in _EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {listing(_EXTRAPOLATIONS)}")
    return str(choice)


def _outside(x: Array, knots: list[float]) -> Array:
    return (x < knots[0]) | (x > knots[-1])


def _evaluation_points(x: Array, index: pd.Index, knots: list[float], extrapolation: str) -> Array:
    """Return where to evaluate a basis for `x`. Values beyond the bounds may be refused."""
    if extrapolation == "extend":
        return x
    lower = knots[0]
    upper = knots[-1]
    outside = _outside(x, knots)
    if extrapolation in ("raise", "na") and outside.any():
        raise ValueError(
            f"it has {tally(outside, index, 'value{s} outside its knots', x)}, which run from "
            f"{lower:g} to {upper:g}. Stay in that range, or fit with a wider lower_bound and "
            "upper_bound"
        )
    return np.asarray(np.clip(x, lower, upper))


def _zeroed_outside(basis: Array, x: Array, knots: list[float]) -> Array:
    """Return the basis with zeros in the rows whose `x` lies beyond the bounds."""
    return np.where(_outside(x, knots)[:, None], 0.0, basis)
