"""Find the groups of rows to which a design gives a coefficient of their own.

A *level* is a set of rows that agree in all the columns of one term. It is found from the design
matrix, so it may be a factor's level, a cell of an interaction, or a dummy that the user made. It
has a coefficient of its own if its indicator lies in the design's column space.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bcell._data.sample import Covariates, Sample
from bcell._formula.designs import Design
from bcell._typing import Array
from bcell._util.messages import show

#: A continuous covariate shows in this many rows that it has no levels.
_FIRST_ROWS = 200


@dataclass(frozen=True, eq=False)
class ColumnSpace:
    """What a design can fit, with each row counted as often as it stands for.

    With C the diagonal matrix of the counts, Q is an orthonormal basis of the columns of C^(1/2) X.
    """

    x: Array  #: (n, columns)
    counts: Array  #: (n,)
    add_constant: bool  #: whether the parameter has a constant besides, as all but mu have

    @cached_property
    def basis(self) -> Array:
        """Q, with a row for each row of the design."""
        x = self.x
        if self.add_constant:
            x = np.column_stack([np.ones(len(x)), x])
        q, _ = np.linalg.qr(x * np.sqrt(self.counts)[:, None])
        return np.asarray(q)

    def leverage(self, rows: Array) -> float:
        """Return the degrees of freedom that the design takes from these rows: sum_i |Q_i|^2."""
        return float((self.basis[rows] ** 2).sum())

    def singles_out(self, rows: Array) -> bool:
        """Return whether the design can shift these rows together, and leave the others.

        With v = C^(1/2) times their indicator, that is so if |Q' v|^2 = |v|^2.
        """
        projection = np.sqrt(self.counts[rows]) @ self.basis[rows]
        return bool(np.isclose(projection @ projection, self.counts[rows].sum()))


class Grouping(NamedTuple):
    """A division of the rows into levels."""

    term: str | None  #: None for the division by all the dummies of a table together
    columns: list[int]  #: those of the design that tell the levels apart
    codes: Array  #: (n,), each row's level, from 0


def groupings(covariates: Covariates) -> Iterator[Grouping]:
    """Yield each division of the rows that has few enough levels for a coefficient each."""
    z = covariates.matrix
    for term, columns in _columns_of_terms(covariates):
        if _level_codes(z[:_FIRST_ROWS], columns) is None:
            continue
        codes = _level_codes(z, columns)
        if codes is not None:
            yield Grouping(term, columns, codes)


def _columns_of_terms(covariates: Covariates) -> Iterator[tuple[str | None, list[int]]]:
    """Yield each term with the columns that tell its levels apart, and then a table's dummies.

    The cells of an interaction, such as ``a:b``, need the columns of ``a`` and of ``b`` too.
    """
    design, z = covariates
    for term in design.terms:
        factors = set(term.split(":"))
        columns: list[int] = []
        for other, other_columns in design.terms.items():
            is_margin = bool(design.formula) and set(other.split(":")) < factors
            if other == term or is_margin:
                columns += other_columns
        yield term, columns
    if design.formula is None:
        is_dummy = ((z == 0) | (z == 1)).all(axis=0)
        if is_dummy.any():
            yield None, np.flatnonzero(is_dummy).tolist()


def _level_codes(z: Array, columns: list[int]) -> Array | None:
    """Number the distinct rows of some columns; None if they outnumber the coefficients."""
    n_coefficients = z.shape[1] + 1
    codes = np.zeros(len(z), dtype=np.intp)
    for j in columns:
        column_codes, column_values = pd.factorize(z[:, j])
        codes, levels = pd.factorize(codes * len(column_values) + column_codes)
        if len(levels) > n_coefficients:
            return None
    return codes


def level_name(sample: Sample, covariates: Covariates, grouping: Grouping, row: int) -> str:
    """Return how a message names the level of a `row`, as in "the level 99 of 'C(site)'"."""
    term = grouping.term
    if term is None:
        return "the group without a column of its own"
    labels = _labels_in_row(sample, covariates.design, term, row)
    if labels:
        return f"the level {':'.join(labels)} of {term!r}"
    value = covariates.matrix[row, grouping.columns[-1]]
    return f"the group in which {term!r} is {value:g}"


def _labels_in_row(sample: Sample, design: Design, term: str, row: int) -> list[str]:
    """Return one row's label in each categorical factor of a term, as far as they are known."""
    if sample.frame is None:
        return []
    case = sample.frame.iloc[[row]]
    labels = []
    for factor in design.factors:
        if factor.levels and factor.code and f":{factor.name}:" in f":{term}:":
            code = factor.evaluate(dict(case.items()), case.index)[0]
            labels.append(show(factor.levels[code]))
    return labels


def levels_without(
    sample: Sample, predictor: str, member: int, needed_rows: Array
) -> Iterator[tuple[str, Array]]:
    """Yield the name and the rows of each level with its own coefficient, but no needed row.

    The design is that of one `member` of a `predictor`. `needed_rows` is an (n,) mask.
    """
    covariates = sample.covariates[predictor][member]
    if covariates is None:
        return
    z = covariates.matrix
    space = ColumnSpace(z, np.ones(len(z)), add_constant=predictor != "mu")
    for grouping in groupings(covariates):
        n_needed = np.bincount(grouping.codes, needed_rows)
        for code in np.flatnonzero(n_needed == 0):
            rows = np.flatnonzero(grouping.codes == code)
            if space.singles_out(rows):
                yield level_name(sample, covariates, grouping, rows[0]), rows
