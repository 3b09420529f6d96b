"""Make the `Smooth` of a term ``s(...)`` from the rows that inform its parameter.

Each covariate gets functions with a diagonal penalty (`smooth_bases`). Let k_u be the roughness of
function u of the first covariate, and l_v that of function v of the second. With beta for the
coefficients,

- a curve has the one penalty sum_u k_u beta_u^2;
- a curve for mu has that penalty split in two, for the two ends of its covariate, unless it is
  cyclic, has a fixed df, or has too few functions;
- a surface has the products of the functions, and one penalty for each direction:
  sum_uv k_u beta_uv^2 and sum_uv l_v beta_uv^2;
- a smooth whose df is fixed has one penalty, the sum of its own, so that df determines its weight.

The constant function is left out and the others average 0 over the cases, so that the smooth is
identified beside an intercept.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bcell._formula.learning.factors import FittedFactor
from bcell._formula.learning.smooth_bases import (
    MarginalBasis,
    demmler_reinsch_basis,
    with_two_penalties,
)
from bcell._formula.learning.smooth_warnings import warn_of_isolated_value, warn_of_short_cycle
from bcell._formula.parsing.penalized import SmoothTerm
from bcell._formula.smooths import DEGREE, MOST_LEVELS, Margin, Smooth
from bcell._formula.transforms.tensors import row_products
from bcell._tables.sizes import check_size
from bcell._typing import Array
from bcell._util.messages import show

#: Mu's curve has this many functions times the fourth root of the cases, within the two limits. A
#: curve's effective df grow about as that root does, and stay well below.
_FUNCTIONS_PER_ROOT = 3.3
_FEWEST_FUNCTIONS = 12
_MOST_FUNCTIONS = 40
#: The data say less about the other parameters, whose curves have this share of those functions.
_SHARES = {"mu": 1.0, "scale": 0.6, "zero": 0.5}
_OTHER_SHARE = 0.35
#: A curve whose df is fixed has at least this multiple of df, and this many more, as functions.
_FUNCTIONS_PER_DF = 1.5
_SPARE_FUNCTIONS = 3
#: Each margin of a surface has this power of a curve's number of functions.
_SURFACE_POWER = 0.62
#: A penalty is split between the two ends only if it acts on at least this many functions.
_FEWEST_TO_SPLIT = 3
#: A few extreme cases can tilt these parameters, so their straight line has a normal prior. This is
#: its standard deviation, for the slope on the standardised covariate. A fixed prior predicted real
#: curves better than an estimated one, which follows those cases.
_LINE_SD = {"lmbda": 0.3, "shape": 0.3}


class _Cases(NamedTuple):
    """The rows that a smooth is made for."""

    covariates: list[Array]  #: one or two, each (n,)
    counts: Array  #: (n,): how many cases each row stands for
    informing: Array  #: (n,): which rows say anything about the smooth's parameter

    def take(self, rows: Array) -> "_Cases":
        return _Cases([x[rows] for x in self.covariates], self.counts[rows], self.informing[rows])


def smooths_of(
    term: SmoothTerm,
    predictor: str,
    factors: Mapping[str, FittedFactor],
    counts: Array,
    informing: Array,
) -> list[Smooth]:
    """Return a term's smooth, or one for each level of its ``by``.

    `predictor` names the parameter whose formula has the term. `counts` says how many cases each
    row stands for, and the mask `informing` which rows say anything about that parameter.
    """
    covariates = [_numbers_of(factors[name]) for name, _ in term.covariates]
    for (name, _), x in zip(term.covariates, covariates, strict=True):
        warn_of_isolated_value(term.name, name, x[informing])
    cases = _Cases(covariates, counts, informing)
    if term.by is None:
        return [_smooth(term, predictor, cases)]
    return _smooths_by_level(term, predictor, cases, factors[term.by.name])


def _numbers_of(covariate: FittedFactor) -> Array:
    """Return the (n,) values of a covariate, which must be one column of numbers."""
    factor = covariate.factor
    if factor.levels is not None or factor.width != 1:
        raise ValueError(
            f"{factor.name} is not one column of numbers. For a curve in each group write "
            f"s(x, by=group), and for random intercepts re(group)"
        )
    return covariate.values[:, 0]


def _smooths_by_level(
    term: SmoothTerm, predictor: str, cases: _Cases, by: FittedFactor
) -> list[Smooth]:
    """Return a smooth for each level, with a basis of its own and a centre that they share."""
    levels = by.factor.levels or []
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"by has {len(levels)} levels, and the limit is {MOST_LEVELS}. For a number write "
            f"s(x, z), and for many sites s(x) + re(site)"
        )
    masks = [by.values == code for code in range(len(levels))]
    shared = cases.take(_within_every_range(cases, masks))
    smooths = []
    for code, level in enumerate(levels):
        try:
            smooth = _smooth(term, predictor, cases.take(masks[code]))
        except ValueError as error:
            raise ValueError(f"in the level {show(level)}, {error}") from error
        if len(shared.counts):
            # The levels' intercepts then compare them at the same values of the covariates.
            means = np.average(smooth.at(*shared.covariates), axis=0, weights=shared.counts)
            smooth = replace(smooth, centre=smooth.centre + means)
        smooths.append(replace(smooth, name=f"{term.name}[{level}]", by=(by.factor.name, code)))
    return smooths


def _within_every_range(cases: _Cases, masks: Sequence[Array]) -> Array:
    """Tell which informing rows lie within the range of each level's informing rows."""
    inside = cases.informing.copy()
    for x in cases.covariates:
        for mask in masks:
            of_level = x[mask & cases.informing]
            inside &= x >= of_level.min(initial=np.inf)
            inside &= x <= of_level.max(initial=-np.inf)
    return inside


def _smooth(term: SmoothTerm, predictor: str, cases: _Cases) -> Smooth:
    """Return the smooth whose basis suits the informing rows."""
    # The period comes from all the rows, whichever part of the cycle the informing ones cover.
    period = _period(term, cases.covariates[0])
    # Without two values there is no basis. The checks of the sample then name the response.
    if _informing_rows_vary(cases):
        cases = cases.take(cases.informing)

    sizes, n_splines = _basis_sizes(term, predictor, cases.counts.sum())
    check_size(len(cases.counts), math.prod(sizes), "it", "Lower k")
    bases = []
    for (name, _), x, size in zip(term.covariates, cases.covariates, sizes, strict=True):
        bases.append(demmler_reinsch_basis(name, x, cases.counts, size, n_splines, period))

    margins, penalties = _margins_and_penalties(term, predictor, bases)
    penalties = penalties[:, 1:]  # without the constant
    n_columns = penalties.shape[1]
    if term.df is not None:
        _check_df(term.df, n_columns, has_k=term.k is not None)
        penalties = penalties.sum(axis=0, keepdims=True)
    # A curve's functions are orthogonal to the constant, and so average 0 already.
    centre = np.zeros(n_columns) if len(margins) == 1 else _surface_means(margins, cases)
    line_sd = math.inf if term.df else _LINE_SD.get(predictor, math.inf)
    return Smooth(
        name=term.name,
        margins=margins,
        columns=np.arange(1, 1 + n_columns),
        centre=centre,
        # A covariate with two values has only a straight line, and its penalty nothing to act on.
        penalties=penalties[penalties.any(axis=1)],
        line=line_sd**-2,
        by=None,
        df=None if term.df is None else float(term.df),
        monotone=term.monotone,
        straight=predictor == "mu",
        saturated=all(basis.saturated for basis in bases),
    )


def _informing_rows_vary(cases: _Cases) -> bool:
    """Tell whether each covariate has two or more values in the informing rows."""
    if not cases.informing.any():
        return False
    return all(np.ptp(x[cases.informing]) > 0 for x in cases.covariates)


def _period(term: SmoothTerm, x: Array) -> tuple[float, float] | None:
    """Return the two ends of a term's cycle, by default the range of `x`, or None without one."""
    if not isinstance(term.cyclic, bool):
        return term.cyclic
    if not term.cyclic:
        return None
    warn_of_short_cycle(term.name, x)
    return float(x.min()), float(x.max())


def _basis_sizes(term: SmoothTerm, predictor: str, n_cases: float) -> tuple[tuple[int, ...], int]:
    """Return the number of functions of each margin, and of the B-splines that they are made of."""
    fewest_splines = DEGREE + 1
    if term.k is not None:
        return term.k, max(*term.k, fewest_splines)
    size_for_mu = np.clip(_FUNCTIONS_PER_ROOT * n_cases**0.25, _FEWEST_FUNCTIONS, _MOST_FUNCTIONS)
    size_for_predictor = size_for_mu * _SHARES.get(predictor, _OTHER_SHARE)
    size_for_df = _FUNCTIONS_PER_DF * (term.df or 0) + _SPARE_FUNCTIONS
    size = max(size_for_predictor, size_for_df, _FEWEST_FUNCTIONS / 2)
    if len(term.covariates) > 1:
        size = size**_SURFACE_POWER
    sizes = (math.ceil(size),) * len(term.covariates)
    return sizes, max(*sizes, math.ceil(size_for_mu))


def _margins_and_penalties(
    term: SmoothTerm, predictor: str, bases: Sequence[MarginalBasis]
) -> tuple[tuple[Margin, ...], Array]:
    """Return a smooth's margins, and the diagonals of its penalties as (penalties, functions).

    The first of the functions is the constant.
    """
    if len(bases) == 2:
        first, second = bases
        # The second margin's functions vary fastest, as in `row_products`.
        along_first = np.repeat(first.roughness, len(second.roughness))
        along_second = np.tile(second.roughness, len(first.roughness))
        return (first.margin, second.margin), np.array([along_first, along_second])
    (basis,) = bases
    may_adapt = predictor == "mu" and not term.cyclic and term.df is None
    if may_adapt and len(basis.low_end_penalty) >= _FEWEST_TO_SPLIT:
        margin, penalties = with_two_penalties(basis)
        return (margin,), penalties
    return (basis.margin,), basis.roughness[None]


def _check_df(df: float, n_columns: int, has_k: bool) -> None:
    """Refuse more degrees of freedom than the smooth has columns."""
    if df > n_columns:
        limit = "k" if has_k else "the number of distinct values"
        raise ValueError(
            f"df={df:g} is more than its {n_columns} columns, which {limit} "
            f"limits. Ask for at most that many, or leave df out to have it chosen"
        )


def _surface_means(margins: Sequence[Margin], cases: _Cases) -> Array:
    """Return the means over the cases of a surface's functions, other than the constant."""
    first, second = margins
    x, z = cases.covariates
    products = row_products(first.at(x, straight=False), second.at(z, straight=False))
    return np.asarray(np.average(products[:, 1:], axis=0, weights=cases.counts))
