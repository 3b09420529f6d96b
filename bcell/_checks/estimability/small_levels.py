"""Find the levels that have a parameter of their own, and too few cases to estimate it.

A scale, a lambda, a shape or a correlation is estimated from the residuals about mu. In a level of
m cases, those of response k have the degrees of freedom

    df_k = m - h_k,

where h_k is the sum of the cases' leverages in the design of mu for that response. If all m values
are tied they count as one, and df_k = 1 - h_k. A level with a coefficient of its own is small if
the least df_k, among the responses that the parameter describes, is below `_FEWEST_DF`.

`levels` says what a level is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bcell._checks.estimability.levels import ColumnSpace, groupings, level_name
from bcell._data.predictors import PREDICTORS
from bcell._data.sample import Covariates, Sample
from bcell._typing import Array
from bcell._util.messages import plural

#: The degrees of freedom that a level needs, by predictor. The halves keep a share of a
#: coefficient that it has in common with other levels from tipping the count.
_FEWEST_DF = {
    # On two degrees of freedom the 95% interval of a scale spans a factor of 12.
    "scale": 2.5,
    # Lambda sets the skewness, whose standard error is about sqrt(6 / n). Below ten cases its 95%
    # interval is wider than +-1.5, and so holds a marked skew to either side.
    "lmbda": 9.5,
    # A shape sets the kurtosis, whose standard error is about sqrt(24 / n). Below twenty cases a
    # normal law cannot be told from a t with 7 degrees of freedom.
    "shape": 19.5,
    # Beyond one for each of the p responses. Fisher's z of the last partial correlation has the
    # variance 1 / (df - p), so with three to spare the 95% interval around 0 reaches +-0.8.
    "correlation": 3.5,
}
#: A level with this many cases to spare is not examined: mu seldom has as many coefficients for it.
_SPARE_CASES = 9.5
#: Degrees of freedom below this are the rounding of leverages that add up to the cases.
_NO_DF = 1e-6

#: The column space of each design, by its predictor and the member that uses it.
_Spaces = dict[tuple[str, int], ColumnSpace]


class SmallLevel(NamedTuple):
    """A group of cases that has a parameter of its own, and too few cases for it."""

    text: str  #: such as "the level 99 of 'C(site)' has 1 case"
    exact: bool  #: whether the likelihood is unbounded in that parameter
    parameter: str  #: its key in `PREDICTORS`


def small_levels(sample: Sample) -> Iterator[SmallLevel]:
    """Yield the small levels, each once for a parameter, though several terms may describe it."""
    covariates = sample.covariates
    if not any(covariates.groups(predictor) for predictor in _FEWEST_DF):
        return
    counts = np.ones(len(sample.endog)) if sample.freq_weights is None else sample.freq_weights
    spaces = _column_spaces(sample, counts)
    reported = set()
    for predictor in _FEWEST_DF:
        for design, members in covariates.groups(predictor):
            for rows, level in _small_levels_of(sample, predictor, design, members, spaces, counts):
                identity = (predictor, rows.tobytes(), level.exact)
                if identity not in reported:
                    reported.add(identity)
                    yield level


def _column_spaces(sample: Sample, counts: Array) -> _Spaces:
    spaces = {}
    for predictor in sample.rows.designs:
        for matrix, members in sample.rows.designs.groups(predictor):
            space = ColumnSpace(matrix, counts, add_constant=predictor != "mu")
            for member in members:
                spaces[predictor, member] = space
    return spaces


def _small_levels_of(
    sample: Sample,
    predictor: str,
    covariates: Covariates,
    members: list[int],
    spaces: _Spaces,
    counts: Array,
) -> Iterator[tuple[Array, SmallLevel]]:
    """Yield the rows and the record of each small level in one design, which `members` use."""
    p = sample.endog.shape[1]
    responses = members if PREDICTORS[predictor].by_response else list(range(p))
    fewest_df = _FEWEST_DF[predictor]
    if PREDICTORS[predictor].by_pair:
        fewest_df += p
    for grouping in groupings(covariates):
        n_cases = np.bincount(grouping.codes, counts)  # (levels,)
        tied = _tied_levels(sample, responses, grouping.codes)  # (responses, levels)
        suspect = (n_cases <= fewest_df + _SPARE_CASES) | tied.any(axis=0)
        for code in np.flatnonzero(suspect):
            rows = np.flatnonzero(grouping.codes == code)
            leverages = np.array([spaces["mu", k].leverage(rows) for k in responses])
            df = np.where(tied[:, code], 1, n_cases[code]) - leverages  # (responses,)
            if df.min() >= fewest_df or not spaces[predictor, members[0]].singles_out(rows):
                continue

            name = level_name(sample, covariates, grouping, rows[0])
            text = f"{name} has {plural(int(n_cases[code]), 'case')}"
            worst = int(df.argmin())
            if n_cases[code] > 1 and tied[worst, code]:
                text += f", all with the same {sample.schema.responses[responses[worst]]!r}"
            unbounded = _is_unbounded(predictor, rows, df, leverages, spaces)
            yield rows, SmallLevel(text, unbounded, predictor)


def _tied_levels(sample: Sample, responses: list[int], codes: Array) -> Array:
    """Tell in which levels all the values of a response are equal, as (responses, levels).

    An incomplete sample has no such levels, since some of its numbers are limits and not values.
    """
    _, first_rows = np.unique(codes, return_index=True)
    tied = np.zeros((len(responses), len(first_rows)), dtype=bool)
    if sample.bounds is not None:
        return tied
    for i, k in enumerate(responses):
        y = sample.endog[:, k]
        differs_from_first = y != y[first_rows][codes]
        tied[i] = np.bincount(codes, differs_from_first) == 0
    return tied


def _is_unbounded(
    predictor: str, rows: Array, df: Array, leverages: Array, spaces: _Spaces
) -> bool:
    """Return whether the likelihood is unbounded in a small level's parameter."""
    if predictor == "correlation":
        return _can_be_singular(rows, leverages, spaces)
    if predictor == "shape":
        # What a shape does depends on the family.
        return False
    # Where mu can pass through every value, the density there grows without bound as the scale
    # falls to 0 or as lambda rises.
    return bool(df.min() < _NO_DF)


def _can_be_singular(rows: Array, leverages: Array, spaces: _Spaces) -> bool:
    """Return whether a singular correlation matrix can hold all of a level's scaled residuals.

    It can if mu gives one response any residuals, and so those of another. It also can if the
    level has its own scales, and residuals that span fewer dimensions than there are responses.
    `leverages` has the level's total for each of the p responses.
    """
    p = len(leverages)
    if len(rows) - leverages.max() < _NO_DF:
        return True

    def has_coefficients_in(predictor: str) -> bool:
        return all(
            (predictor, k) in spaces and spaces[predictor, k].singles_out(rows) for k in range(p)
        )

    if not has_coefficients_in("scale"):
        return False
    n_dimensions = len(rows) - 1 if has_coefficients_in("mu") else len(rows)
    return n_dimensions < p
