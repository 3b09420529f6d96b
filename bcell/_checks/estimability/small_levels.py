"""Find the levels that have a parameter of their own, and too few cases to estimate it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bcell._data.predictors import PREDICTORS
from bcell._data.sample import Covariates, Sample
from bcell._formula.designs import Design
from bcell._typing import Array
from bcell._util.messages import plural, show

#: A level needs this many cases beyond those that mu uses up. The halves keep a share of a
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
    # Beyond one for each response. Fisher's z of the last partial correlation has the variance
    # 1 / (df - p), so with three to spare the 95% interval around 0 reaches +-0.8.
    "correlation": 3.5,
}
#: A level with this many cases to spare is not examined: mu seldom has as many coefficients for it.
_SPARE = 9.5
#: Degrees of freedom below this are the rounding of leverages that add up to the cases.
_NO_DF = 1e-6
#: A continuous covariate shows in this many rows that it has no levels.
_FIRST_ROWS = 200


class SmallLevel(NamedTuple):
    """A group of cases that has a parameter of its own, and too few cases for it."""

    text: str  #: such as "the level 99 of 'C(site)' has 1 case"
    exact: bool  #: whether the likelihood is unbounded in that parameter
    parameter: str  #: its key in `PREDICTORS`


def _groupings(design: Design, z: Array) -> Iterator[tuple[str | None, list[int]]]:
    """Each term, with the columns that tell its levels apart; or all dummies of a table."""
    for name in design.terms:
        within = [
            columns
            for other, columns in design.terms.items()
            if other == name or (design.formula and set(other.split(":")) < set(name.split(":")))
        ]
        yield name, [j for columns in within for j in columns]
    if design.formula is None:
        dummies = np.flatnonzero(((z == 0) | (z == 1)).all(axis=0)).tolist()
        if dummies:
            yield None, dummies


def _codes(z: Array, columns: list[int]) -> Array | None:
    """A code for each distinct row of some columns; None if too many to have a value each."""
    codes = np.zeros(len(z), dtype=np.intp)
    for j in columns:
        own, values = pd.factorize(z[:, j])
        codes, distinct = pd.factorize(codes * len(values) + own)
        if len(distinct) > z.shape[1] + 1:
            return None
    return codes


@dataclass(frozen=True, eq=False)
class _Span:
    """What a design can fit, with each row counted as often as it stands for."""

    x: Array
    counts: Array
    constant: bool  #: whether the parameter has a constant besides

    @cached_property
    def basis(self) -> Array:
        x = np.column_stack([np.ones(len(self.x)), self.x]) if self.constant else self.x
        return np.asarray(np.linalg.qr(x * np.sqrt(self.counts)[:, None])[0])

    def leverage(self, rows: Array) -> float:
        """How many of these rows' degrees of freedom the design uses up."""
        return float((self.basis[rows] ** 2).sum())

    def singles_out(self, rows: Array) -> bool:
        """Whether it can shift these rows together, and leave the others."""
        projection = np.sqrt(self.counts[rows]) @ self.basis[rows]
        return bool(np.isclose(projection @ projection, self.counts[rows].sum()))


_Spans = dict[tuple[str, int], _Span]  # by predictor and position


def _name(sample: Sample, design: Design, term: str | None, row: int, value: float) -> str:
    if term is None:
        return "the group without a column of its own"
    coded = [f for f in design.factors if f.levels and f.code and f":{f.name}:" in f":{term}:"]
    if not coded or sample.frame is None:
        return f"the group in which {term!r} is {value:g}"
    case = sample.frame.iloc[[row]]
    levels = [(f.levels or [])[f.evaluate(dict(case.items()), case.index)[0]] for f in coded]
    return f"the level {':'.join(map(show, levels))} of {term!r}"


def own_levels(sample: Sample, key: str, k: int, among: Array) -> Iterator[tuple[str, Array]]:
    """Yield the name and rows of each level with its own coefficient and no row `among` these."""
    design, z = sample.schema.designs[key][k], sample.rows.designs[key][k]
    if design is None or z is None:
        return
    span = _Span(z, np.ones(len(z)), constant=key != "mu")
    for term, columns in _groupings(design, z):
        if _codes(z[:_FIRST_ROWS], columns) is None or (codes := _codes(z, columns)) is None:
            continue
        for code in np.flatnonzero(np.bincount(codes, among) == 0):
            if span.singles_out(rows := np.flatnonzero(codes == code)):
                yield _name(sample, design, term, rows[0], z[rows[0], columns[-1]]), rows


def small_levels(sample: Sample) -> Iterator[SmallLevel]:
    """Yield the groups that have a parameter of their own and next to no cases for it."""
    every = sample.covariates
    own = [(key, *group) for key in _FEWEST_DF for group in every.groups(key)]
    if not own:
        return
    counts = np.ones(len(sample.endog)) if sample.freq_weights is None else sample.freq_weights
    spans = {
        (key, k): span
        for key in sample.rows.designs
        for (_, x), members in every.groups(key)
        for span in [_Span(x, counts, constant=key != "mu")]
        for k in members
    }
    seen: set[tuple[str, bytes, bool]] = set()
    for key, covariates, members in own:
        for rows, level in _small_in(sample, key, covariates, members, spans, counts):
            if (same := (key, rows.tobytes(), level.exact)) not in seen:
                seen.add(same)
                yield level


def _small_in(
    sample: Sample,
    key: str,
    covariates: Covariates,
    members: list[int],
    spans: _Spans,
    counts: Array,
) -> Iterator[tuple[Array, SmallLevel]]:
    """The small levels of one design, each after its rows."""
    (design, z), predictor, p = covariates, PREDICTORS[key], sample.endog.shape[1]
    responses = members if predictor.by_response else list(range(p))
    y, fewest = sample.endog.T[responses], _FEWEST_DF[key] + p * predictor.by_pair
    for term, columns in _groupings(design, z):
        if _codes(z[:_FIRST_ROWS], columns) is None or (codes := _codes(z, columns)) is None:
            continue
        cases, first = np.bincount(codes, counts), np.unique(codes, return_index=True)[1]
        tied = np.array([np.bincount(codes, column != column[first][codes]) == 0 for column in y])
        tied &= sample.bounds is None
        for code in np.flatnonzero((cases <= fewest + _SPARE) | tied.any(axis=0)):
            rows = np.flatnonzero(codes == code)
            used = np.array([spans["mu", k].leverage(rows) for k in responses])
            df = np.where(tied[:, code], 1, cases[code]) - used
            if df.min() >= fewest or not spans[key, members[0]].singles_out(rows):
                continue
            name = _name(sample, design, term, rows[0], z[rows[0], columns[-1]])
            text = f"{name} has {plural(int(cases[code]), 'case')}"
            if cases[code] > 1 and tied[k := int(df.argmin()), code]:
                text += f", all with the same {sample.schema.responses[responses[k]]!r}"
            if predictor.by_pair:
                exact = _can_be_singular(rows, used, spans)
            else:
                # Where mu can pass through every value, the density there grows without bound as
                # the scale falls to 0 or as lambda rises. What a shape does depends on the family.
                exact = key != "shape" and bool(df.min() < _NO_DF)
            yield rows, SmallLevel(text, exact, key)


def _can_be_singular(rows: Array, leverages: Array, spans: _Spans) -> bool:
    """Whether a singular correlation matrix can hold all the standardised residuals of a level.

    It can if mu gives one response any residuals, and so those of another. It also can if the
    level has its own scales, and residuals that span fewer dimensions than there are responses.
    """
    p = len(leverages)

    def own(key: str) -> bool:
        return all((key, k) in spans and spans[key, k].singles_out(rows) for k in range(p))

    free = len(rows) - leverages.max() < _NO_DF
    return bool(free or (own("scale") and len(rows) - own("mu") < p))
