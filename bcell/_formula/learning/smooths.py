"""Choose the basis of a smooth term from the rows that inform its parameter.

It starts from cubic B-splines, with the integral of the squared second derivative as the penalty.
Those are turned into the functions that are orthonormal over the cases and orthogonal in the
penalty (Demmler and Reinsch), and the smoothest of these are kept.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.ranges import wrapped
from bcell._formula.learning.factors import Learnt
from bcell._formula.parsing.penalized import SmoothTerm
from bcell._formula.smooths import Margin, Smooth, b_splines
from bcell._formula.transforms.stateful import row_products
from bcell._tables.sizes import check_size
from bcell._typing import Array
from bcell._util.messages import show, warn

#: Mu's curve has this many functions times the fourth root of the cases, within these limits. A
#: curve's effective df grow about as that root does, and stay well below.
_PER_ROOT, _FEWEST, _MOST = 3.3, 12, 40
#: The data say less about the other parameters, whose curves have this share of those functions.
_SHARES = {"mu": 1.0, "scale": 0.6, "zero": 0.5}
_OTHER_SHARE = 0.35
#: Each margin of a surface has this power of a curve's number of functions.
_OF_SURFACE = 0.62
#: One end of mu's curve may be rougher than the other, so its penalty passes between two weights,
#: as this power of the rank. A growth curve's second derivative falls about as age to the -1.5.
_TAPER = 3
#: The penalty is weaker where the cases are dense, as this power of the distance between them.
_BY_DENSITY = 1.5
#: A few extreme cases can tilt these parameters, so their straight line has a normal prior, with
#: this standard deviation for one of the covariate. A fixed one predicted real curves better than
#: an estimated one, which follows those cases.
_LINE_SD = {"lmbda": 0.3, "shape": 0.3}
#: A function that the cases show less than this share as well as the smoothest is left out.
_INVISIBLE = 1e-7
#: Knots are at least this share of the range apart.
_LEAST_GAP = 1e-5
#: Among at least so many distinct values, the outermost few are isolated if the gap before them is
#: this many times the range of the rest.
_ENOUGH_VALUES, _OUTERMOST, _ISOLATED = 10, 3, 2.0
#: The days of a week and of a year, the months, the hours and the weeks.
_CALENDAR = (7, 12, 24, 52, 365)


class _Functions(NamedTuple):
    """A margin, with each function's penalty; 0 for the constant and the straight line."""

    margin: Margin
    roughness: Array
    left: Array  #: the part of the penalty, as a matrix, that has its weight at the low end
    saturated: bool


def _knots(values: Array, ranks: Array, count: int, ends: tuple[float, float]) -> Array:
    """Knots at quantiles, closer towards both ends, where a curve's steepest part tends to be."""
    even = np.linspace(0, 1, count)
    levels = 0.4 * even + 0.3 * (1 - np.cos(math.pi * even))
    # A knot between two whole ages would allow a bend that no case sees.
    nearest = np.rint(np.interp(levels, ranks, np.arange(len(values)))).astype(int)
    knots = values if len(values) <= count else values[nearest]
    kept, gap = [ends[0]], _LEAST_GAP * (ends[1] - ends[0])
    for knot in knots.tolist():
        if kept[-1] + gap < knot < ends[1] - gap:
            kept.append(knot)
    return np.array([*kept, ends[1]])


def _functions(
    name: str, x: Array, counts: Array, size: int, richest: int, period: tuple[float, float] | None
) -> _Functions:
    """The `size` smoothest functions of a covariate, out of about `richest`."""
    if period:
        x = wrapped(x, period)
    values, at = np.unique(x, return_inverse=True)
    if len(values) < 2:
        raise ValueError(
            f"{name} is constant{' within its period' * bool(period)}, so it has no curve"
        )
    shares = np.bincount(at.ravel(), counts) / counts.sum()
    # Halfway between the ranks of cases and of distinct values, so that a heap takes few knots.
    ranks = np.cumsum(shares) - shares / 2 + np.linspace(0, 1, len(values))
    ranks = (ranks - ranks[0]) / np.ptp(ranks)
    knots = _knots(values, ranks, richest - 2 + 3 * bool(period), period or (values[0], values[-1]))
    basis = b_splines(knots, bool(period))

    # Two Gauss points integrate the square of a second derivative, which is linear, exactly.
    widths, middles = np.diff(knots).repeat(2), (knots[1:] + knots[:-1]).repeat(2) / 2
    points = middles + widths * np.resize([-1, 1], len(widths)) / math.sqrt(12)
    rank = np.interp(points, values, ranks)
    spacing = np.subtract(*(np.interp(rank + step, ranks, values) for step in (0.1, -0.1)))
    spacing /= np.minimum(rank + 0.1, 1) - np.maximum(rank - 0.1, 0)
    weights = widths * (1 if period else spacing**_BY_DENSITY)
    bends, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * basis(points, 2), False)
    free = 1 if period else 2
    bent = len(basis.c.T) - free
    rough = axes[:bent].T / sizes[:bent]

    # In these coordinates, sums of squares are means over the cases.
    design = basis(values)
    spread, turns = np.linalg.eigh((design.T * shares) @ design)
    root = np.sqrt(np.where(spread > 1e-14 * spread[-1], spread, 0))[:, None] * turns.T
    greville = np.convolve(basis.t[1:-1] - knots[0], np.ones(3), "valid") / np.ptp(knots)
    lines = np.ones((len(root), 1)) if period else np.column_stack([np.ones(len(root)), greville])
    triangle = np.linalg.qr(root @ lines)[1]
    lines = lines @ np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    rough -= lines @ ((root @ lines).T @ (root @ rough))
    _, seen, mixes = np.linalg.svd(root @ rough, full_matrices=False)
    count = min(size - free, len(values) - free, int((seen > _INVISIBLE * seen[0]).sum()))
    mixes = mixes[:count].T / seen[:count]
    # The signs of singular vectors are arbitrary, and would differ between machines.
    mixes *= np.where((rough @ mixes)[0] < 0, -1, 1)
    bends = bends[:, :bent] @ mixes
    low = (1 - rank) ** _TAPER / (rank**_TAPER + (1 - rank) ** _TAPER)
    margin = Margin(name, knots, np.hstack([lines, rough @ mixes]), bool(period))
    roughness = np.append(np.zeros(free), seen[:count] ** -2)
    unit = np.median(roughness[free:]) if count else 1.0
    return _Functions(margin, roughness / unit, (bends.T * low) @ bends / unit, size >= len(values))


def _adaptive(own: _Functions) -> tuple[Margin, Array]:
    """Turn the functions so that the penalties at the low and the high end are both diagonal."""
    rough, coding = own.roughness > 0, own.margin.coding.copy()
    scale = own.roughness[rough] ** -0.5
    low, turns = np.linalg.eigh(own.left * scale * scale[:, None])
    turns = scale[:, None] * turns * np.where(turns[0] < 0, -1, 1)
    squares = (turns * turns).sum(axis=0)
    coding[:, rough] = coding[:, rough] @ (turns / np.sqrt(squares))
    penalties, low = np.zeros((2, len(rough))), np.clip(low, 1e-9, 1 - 1e-9)
    penalties[:, rough] = np.array([low, 1 - low]) / squares
    return own.margin._replace(coding=coding), penalties


def _period(term: SmoothTerm, x: Array) -> tuple[float, float] | None:
    if not isinstance(term.cyclic, bool):
        return term.cyclic
    low, high = float(x.min()), float(x.max())
    if term.cyclic and high - low + 1 in _CALENDAR and (x % 1 == 0).all():
        warn(
            f"In {term.name!r} the values {low:g} and {high:g} are taken as the same point of the "
            f"cycle. If one follows the other, give the period: cyclic={high - low + 1:g}.",
            SpecificationWarning,
        )
    return (low, high) if term.cyclic else None


def _way_to_close_gap(name: str, values: Array, high: bool) -> str:
    """Advise on a far value that is no error. A log draws in only a high one, and only once."""
    if high and not re.search(r"\blog(2|10|1p)?\(", name):
        if values[0] > 0:
            return f"smooth np.log({name})"
        if values[0] == 0:
            return f"smooth np.log1p({name})"
    return "leave its rows out of this fit with subset"


def _warn_of_isolated(term: SmoothTerm, name: str, x: Array) -> None:
    values = np.unique(x)
    for own in (values, values[::-1]) if len(values) >= _ENOUGH_VALUES else ():
        for count in range(_OUTERMOST, 0, -1):
            # The other end may have such a value too.
            rest = own[count:-1]
            if abs(own[count] - own[count - 1]) > _ISOLATED * np.ptp(rest):
                high = own[count - 1] > own[count]
                warn(
                    f"In {term.name!r}, {name} has the value {own[count - 1]:g}, far from the "
                    f"others, which {'end' if high else 'begin'} at {own[count]:g}. It can distort "
                    f"the whole curve. If it is an error or a code for missing, mend it; else "
                    f"{_way_to_close_gap(name, values, high)}.",
                    SpecificationWarning,
                )
                return


def _sizes(term: SmoothTerm, predictor: str, cases: float) -> tuple[tuple[int, ...], int]:
    """The number of functions of each margin, and that from which they are chosen."""
    count, richest = len(term.covariates), np.clip(_PER_ROOT * cases**0.25, _FEWEST, _MOST)
    size = max(
        richest * _SHARES.get(predictor, _OTHER_SHARE), _FEWEST / 2, 1.5 * (term.df or 0) + 3
    )
    sizes = term.k or (math.ceil(size if count == 1 else size**_OF_SURFACE),) * count
    return sizes, max(*sizes, 0 if term.k else math.ceil(richest), 4)


def _smooth(
    term: SmoothTerm,
    predictor: str,
    x: list[Array],
    counts: Array,
    informing: Array,
    by: tuple[str, int] | None,
) -> Smooth:
    """Return the smooth whose basis suits the `informing` rows."""
    # A cycle belongs to the covariate, whichever part of it the response was seen in.
    period = _period(term, x[0])
    # Without two values there is no basis. The checks of the sample then name the response.
    if informing.any() and all(np.ptp(values[informing]) > 0 for values in x):
        x = [values[informing] for values in x]
        counts = counts[informing]
    sizes, richest = _sizes(term, predictor, counts.sum())
    check_size(len(counts), math.prod(sizes), "it", "Lower k")
    parts = [
        _functions(name, own, counts, size, richest, period)
        for (name, _), own, size in zip(term.covariates, x, sizes, strict=True)
    ]
    margins, (first, *second) = [part.margin for part in parts], parts
    penalties = first.roughness[None]
    if second:
        penalties = np.reshape(np.meshgrid(penalties, second[0].roughness, indexing="ij"), (2, -1))
    elif predictor == "mu" and not (term.cyclic or term.df) and len(first.left) > 2:
        margins[0], penalties = _adaptive(first)
    penalties = penalties[:, 1:]
    if term.df is not None:
        if term.df > penalties.shape[1]:
            limit = "k" if term.k else "the number of distinct values"
            raise ValueError(
                f"df={term.df:g} is more than its {penalties.shape[1]} columns, which {limit} "
                f"limits. Ask for at most that many, or leave df out to have it chosen"
            )
        penalties = penalties.sum(axis=0, keepdims=True)
    centre = np.zeros(penalties.shape[1])
    if second:
        products = reduce(
            row_products, (m.at(own, False) for m, own in zip(margins, x, strict=True))
        )
        centre = np.average(products[:, 1:], axis=0, weights=counts)
    return Smooth(
        term.name,
        tuple(margins),
        np.arange(1, 1 + len(centre)),
        centre,
        penalties[penalties.any(axis=1)],
        0.0 if term.df else _LINE_SD.get(predictor, math.inf) ** -2,
        by,
        None if term.df is None else float(term.df),
        term.monotone,
        straight=predictor == "mu",
        saturated=all(part.saturated for part in parts),
    )


def _within_every_range(x: list[Array], groups: list[Array]) -> Array:
    """Tell which rows have covariates that lie within the ranges of each group of rows."""
    inside = np.ones(len(x[0]), dtype=bool)
    for own, rows in product(x, groups):
        inside &= (own >= own[rows].min(initial=np.inf)) & (own <= own[rows].max(initial=-np.inf))
    return inside


def smooths_of(
    term: SmoothTerm, predictor: str, learnt: Mapping[str, Learnt], counts: Array, informing: Array
) -> Iterator[tuple[str, Smooth]]:
    """Yield a term's smooth, or that of each level of its `by`, after the level in brackets."""
    for name, _ in term.covariates:
        if learnt[name].factor.levels is not None or learnt[name].factor.width != 1:
            raise ValueError(
                f"{name} is not one column of numbers. For a curve in each group write "
                f"s(x, by=group), and for random intercepts re(group)"
            )
    x = [learnt[name].values[:, 0] for name, _ in term.covariates]
    for (name, _), own in zip(term.covariates, x, strict=True):
        _warn_of_isolated(term, name, own[informing])
    if term.by is None:
        yield "", _smooth(term, predictor, x, counts, informing, None)
        return
    name, levels = term.by[0], learnt[term.by[0]].factor.levels or []
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"by has {len(levels)} levels, and the limit is {MOST_LEVELS}. For a number write "
            f"s(x, z), and for many sites s(x) + re(site)"
        )
    rows = [learnt[name].values == code for code in range(len(levels))]
    shared = informing & _within_every_range(x, [at & informing for at in rows])
    for code, (level, at) in enumerate(zip(levels, rows, strict=True)):
        try:
            of_level = [values[at] for values in x]
            found = _smooth(term, predictor, of_level, counts[at], informing[at], (name, code))
        except ValueError as error:
            raise ValueError(f"in the level {show(level)}, {error}") from error
        if shared.any():
            # The levels' intercepts then compare them at the same values of the covariates.
            means = np.average(found.at(*(own[shared] for own in x)), 0, counts[shared])
            found = replace(found, centre=found.centre + means)
        yield f"[{level}]", found
