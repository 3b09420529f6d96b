"""The spline bases of formulas: patsy's and formulaic's columns, from plain values.

Each ``learn_*`` takes the arguments of the engines' function and returns the keyword arguments of
its ``apply_*``. Those are part of stored format 1. ``knots`` there include the two bounds.
``counts`` says how many cases each value of ``x`` stands for; None is one each.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, CubicSpline

from bcell._tables.frequencies import quantiles
from bcell._tables.sizes import check_basis
from bcell._typing import Array
from bcell._util.messages import listing, tally

_EXTRAPOLATIONS = ("raise", "na", "clip", "zero", "extend")
#: Cubic is usual. The time that a basis takes grows with the square of its degree, or faster.
_HIGHEST_DEGREE = 100


def _knots(
    x: Array, counts: Array | None, df: Any, knots: Any, lower: float, upper: float, used: int
) -> list[float]:
    """The bounds around the knots given, or around the ``df - used`` quantiles of ``x``."""
    if knots is None:
        if df is None or df < used:
            raise ValueError(f"it needs knots, or df of at least {max(used, 1)}")
        levels = np.linspace(0, 1, df - used + 2)[1:-1]
        knots = np.quantile(x, levels) if counts is None else quantiles(x, counts, levels)
    elif df is not None and len(knots) != df - used:
        raise ValueError(f"df={df} does not fit {len(knots)} knots. Give only one of the two")
    inner = sorted(float(knot) for knot in knots)
    if not all(lower < knot < upper for knot in inner):
        raise ValueError(
            f"its knots, {listing(inner)}, must lie strictly between its bounds, {lower:g} and "
            f"{upper:g}. Lower df, or give other knots"
        )
    return [lower, *inner, upper]


def _within(x: Array, lower: float | None, upper: float | None) -> tuple[float, float, Array]:
    """The bounds, by default those of ``x``, and which values lie between them."""
    lower = float(x.min() if lower is None else lower)
    upper = float(x.max() if upper is None else upper)
    inside = (x >= lower) & (x <= upper)
    if lower >= upper or not inside.any():
        raise ValueError(f"no range of values lies between its bounds, {lower:g} and {upper:g}")
    return lower, upper, inside


def _extrapolation(choice: Any) -> str:
    choice = getattr(choice, "value", choice)
    if choice not in _EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {listing(_EXTRAPOLATIONS)}")
    return str(choice)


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
    extrapolation = _extrapolation(extrapolation)
    lower, upper, inside = _within(x, lower_bound, upper_bound)
    if extrapolation != "extend":
        x, counts = x[inside], None if counts is None else counts[inside]
    if df is None and knots is None:
        knots = []
    check_basis(len(x), max(df or 0, degree + (0 if knots is None else len(knots))))
    if degree > _HIGHEST_DEGREE:
        raise ValueError(f"its degree is {degree:,}, and the limit is {_HIGHEST_DEGREE}")
    return {
        "knots": _knots(x, counts, df, knots, lower, upper, degree + include_intercept),
        "degree": degree,
        "intercept": bool(include_intercept),
        "extrapolation": extrapolation,
    }


def apply_bs(
    x: Array, index: pd.Index, knots: list[float], degree: int, intercept: bool, extrapolation: str
) -> Array:
    """B-splines, without the first unless ``intercept``."""
    x, live = _confine(x, index, knots, extrapolation)
    identity = np.eye(len(knots) + degree - 1)[:, 0 if intercept else 1 :]
    return np.asarray(BSpline(np.pad(knots, degree, mode="edge"), identity, degree)(x) * live)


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
    extrapolation = _extrapolation(extrapolation)
    lower, upper, inside = _within(x, lower_bound, upper_bound)
    used = 2 - cyclic - (0 if constraints is None else len(np.atleast_2d(constraints)))
    check_basis(len(x), max(df or 0, 0 if knots is None else len(knots)))
    knots = sorted(set(_knots(np.unique(x[inside]), None, df, knots, lower, upper, used)))
    # Each free column is 1 at its own knot and 0 at the others. A cycle's last knot is its first.
    count = len(knots) - cyclic
    values = np.eye(count)[np.arange(len(knots)) % count]
    if constraints is not None:
        at = np.clip(x, lower, upper) if extrapolation == "clip" else x
        values = values @ null_space(constraints, _cubic(at, knots, values, cyclic), counts)
    return {"knots": knots, "values": values.tolist(), "extrapolation": extrapolation}


def apply_cubic(
    cyclic: bool, x: Array, index: pd.Index, knots: list[float], values: Any, extrapolation: str
) -> Array:
    """The natural or periodic cubic splines that take ``values``, a row for each knot."""
    x, live = _confine(x, index, knots, extrapolation)
    return np.asarray(_cubic(x, knots, values, cyclic) * live)


def _cubic(x: Array, knots: list[float], values: Any, cyclic: bool) -> Array:
    if cyclic:
        # SciPy's periodic spline on three knots takes only one column.
        columns = [CubicSpline(knots, v, bc_type="periodic")(x) for v in np.transpose(values)]
        return np.column_stack(columns)
    spline, inside = CubicSpline(knots, values, bc_type="natural"), np.clip(x, knots[0], knots[-1])
    return np.asarray(spline(inside) + (x - inside)[:, None] * spline(inside, 1))


def null_space(constraints: Any, free: Array, counts: Array | None) -> Array:
    """The combinations of the columns of ``free`` whose coefficients meet the constraints."""
    if isinstance(constraints, str):
        if constraints != "center":
            raise ValueError(f"constraints must be 'center' or a matrix, not {constraints!r}")
        constraints = np.average(free, axis=0, weights=counts)
    constraints = np.atleast_2d(constraints)
    if constraints.shape[1] != free.shape[1]:
        raise ValueError(f"its constraints need {free.shape[1]} columns")
    return np.asarray(np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :])


def _confine(x: Array, index: pd.Index, knots: list[float], how: str) -> tuple[Array, Any]:
    """Where to evaluate a basis, and the factor that zeroes the rows beyond its knots."""
    if how == "extend":
        return x, 1.0
    lower, upper = knots[0], knots[-1]
    outside = (x < lower) | (x > upper)
    if how in ("raise", "na") and outside.any():
        raise ValueError(
            f"it has {tally(outside, index, 'value{s} outside its knots', x)}, which run from "
            f"{lower:g} to {upper:g}. Stay in that range, or fit with a wider lower_bound and "
            "upper_bound"
        )
    return np.clip(x, lower, upper), ~outside[:, None] if how == "zero" else 1.0
