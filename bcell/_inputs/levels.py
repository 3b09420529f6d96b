"""Find the levels that have a dispersion of their own, and too few cases to estimate it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bcell._inputs.designs import Design
from bcell._inputs.messages import plural, show
from bcell._inputs.sample import Sample
from bcell._typing import Array

#: On two degrees of freedom the 95% interval of a scale spans a factor of 12.
_FEWEST_DF = 2.5
#: A level with more cases has enough, unless it has nearly as many coefficients of its own.
_SMALL = 12


class SmallLevel(NamedTuple):
    """A group of cases whose scale the dispersion's covariates can set alone."""

    text: str  #: such as "the level 99 of 'C(site)' has 1 case"
    exact: bool  #: whether mu can pass through all of its values, so that its scale tends to 0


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
        yield None, np.flatnonzero(((z == 0) | (z == 1)).all(axis=0)).tolist()


def _codes(z: Array, columns: list[int]) -> Array | None:
    """A code for each distinct row of some columns; None if there are too many for a scale each."""
    codes = np.zeros(len(z), dtype=np.intp)
    for j in columns:
        own, values = pd.factorize(z[:, j])
        codes, distinct = pd.factorize(codes * len(values) + own)
        if len(distinct) > z.shape[1] + 1:
            return None
    return codes


def _leverages(x: Array, counts: Array) -> Array:
    """The diagonal of the hat matrix, summed over each row's cases."""
    return np.asarray((np.linalg.qr(x * np.sqrt(counts)[:, None])[0] ** 2).sum(axis=1))


def _name(sample: Sample, design: Design, term: str | None, row: int, value: float) -> str:
    if term is None:
        return "the group without a column of its own"
    coded = [f for f in design.factors if f.levels and f.code and f":{f.name}:" in f":{term}:"]
    if not coded or sample.frame is None:
        return f"the group in which {term!r} is {value:g}"
    case = sample.frame.iloc[[row]]
    levels = [(f.levels or [])[f.evaluate(dict(case.items()), case.index)[0]] for f in coded]
    return f"the level {':'.join(map(show, levels))} of {term!r}"


def small_levels(sample: Sample) -> Iterator[SmallLevel]:
    """Yield the groups that have their own scale and next to no degrees of freedom for it."""
    design, z, y = sample.schema.dispersion, sample.rows.exog_dispersion, sample.endog
    if design is None or z is None:
        return
    counts = np.ones(len(y)) if sample.freq_weights is None else sample.freq_weights
    seen: set[bytes] = set()
    span = leverages = None
    for term, columns in _groupings(design, z):
        if (codes := _codes(z, columns)) is None:
            continue
        cases, first = np.bincount(codes, counts), np.unique(codes, return_index=True)[1]
        tied = np.array([np.bincount(codes, column != column[first][codes]) == 0 for column in y.T])
        for code in np.flatnonzero((cases <= _SMALL) | tied.any(axis=0)):
            if span is None or leverages is None:
                span = np.linalg.qr(np.column_stack([np.ones(len(z)), z]))[0]
                found = {
                    id(x): _leverages(x, counts)
                    for x in {id(x): x for x in sample.rows.exog}.values()
                }
                leverages = np.array([found[id(x)] for x in sample.rows.exog])
            rows = np.flatnonzero(codes == code)
            own_scale = np.isclose((span[rows].sum(axis=0) ** 2).sum(), len(rows))
            df = np.where(tied[:, code], 1, cases[code]) - leverages[:, rows].sum(axis=1)
            if not own_scale or df.min() >= _FEWEST_DF or rows.tobytes() in seen:
                continue
            seen.add(rows.tobytes())
            name = _name(sample, design, term, rows[0], z[rows[0], columns[-1]])
            text = f"{name} has {plural(int(cases[code]), 'case')}"
            if cases[code] > 1 and tied[k := int(df.argmin()), code]:
                text += f", all with the same {sample.schema.responses[k]!r}"
            yield SmallLevel(text, bool(df.min() < 1e-6))
