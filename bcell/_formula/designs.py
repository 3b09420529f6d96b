"""Recipes for design matrices. They hold no case's data.

The matrix of a formula is its blocks side by side, and then its smooths. Each is built from the
values of the formula's factors, by the same code for the fitted rows and for new ones.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.rows import Variables, gaps_in, take_rows
from bcell._formula.factors import Factor
from bcell._formula.smooths import Smooth
from bcell._formula.transforms.tensors import row_products
from bcell._tables.json_values import decode, encode
from bcell._tables.numeric import Table, column_of, require_columns, unique_names
from bcell._tables.sas import naming_sas_zeros, variables_with_true_zeros
from bcell._tables.spelling import warn_of_unmatched_labels
from bcell._typing import Array
from bcell._util.messages import tally, warn

#: About this many rows rule out most columns as constants, before any is read in full.
_ROWS_SAMPLED = 64


@dataclass(frozen=True, eq=False)
class Block:
    """Columns of one term: all products of one column from each part, the first varying fastest.

    A part is a factor's name and its coding matrix. A categorical factor's has a row for each
    level, and a case gets the row of its level. A numeric factor's columns are multiplied by it,
    or are left as they are if it is None. A block without parts is the intercept.
    """

    parts: tuple[tuple[str, Array | None], ...]
    scale: float = 1.0  #: a number that the formula multiplies the term by

    def build(self, values: Mapping[str, Array], n: int) -> Array:
        """Return its columns on `n` rows, from the values of the factors by name."""
        product = np.full((n, 1), self.scale)
        for name, coding in self.parts:
            columns = _coded(values[name], coding)
            with np.errstate(over="ignore", invalid="ignore"):
                product = row_products(columns, product)
        return product


def _coded(values: Array, coding: Array | None) -> Array:
    """Return the columns of one factor, from its (n,) level codes or its (n, width) numbers."""
    if coding is None:
        return values
    if values.ndim == 1:
        return coding.take(values, axis=0)
    return np.asarray(values @ coding)


@dataclass(frozen=True, eq=False)
class Design:
    """The recipe for one design matrix, which comes from a formula or from a table.

    Attributes
    ----------
    names : tuple of str
        The names of the columns.
    terms : dict
        The positions of the columns of each term, by the term's name.
    formula : str or None
        The right-hand side.
    width : int
        How many columns were given or generated.
    keep : tuple of int
        Which of those the design has.
    labels : tuple or None
        Without a formula, the kept columns' labels if they had any.
    constant : (int, float) or None
        Without a formula, the position and value of the constant column.
    factors, blocks, smooths : tuple
        With a formula, what the columns are made of. The smooths' columns come last.
    """

    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    formula: str | None
    width: int
    keep: tuple[int, ...]
    labels: tuple[Hashable, ...] | None = None
    constant: tuple[int, float] | None = None
    factors: tuple[Factor, ...] = ()
    blocks: tuple[Block, ...] = ()
    smooths: tuple[Smooth, ...] = ()

    @property
    def intercept_only(self) -> bool:
        """Whether the design is one column of ones, so that rows need no data."""
        if self.formula is not None:
            return self.names == ("Intercept",)
        return len(self.names) == 1 and self.constant == (0, 1.0)

    @property
    def named(self) -> bool:
        """Whether its variables can be found in new data by name."""
        return self.labels is not None or self.formula is not None

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The labels that new data must have."""
        if self.formula is not None:
            return variables_of(self.factors)
        constant = self.constant[0] if self.constant else None
        return tuple(label for j, label in enumerate(self.labels or self.names) if j != constant)

    @property
    def columns_beside_smooths(self) -> list[str]:
        """The columns of the terms with a variable that a smooth reads too, as `by` or else."""
        smoothed = {name for smooth in self.smooths for name in smooth.factor_names}
        variables = set(variables_of(f for f in self.factors if f.name in smoothed))
        sharing = {factor.name for factor in self.factors if variables & factor.kinds.keys()}
        columns = []
        for term, positions in self.terms.items():
            # A colon may join two factors, or be part of the code of one.
            if sharing & {term, *term.split(":")}:
                columns += [self.names[j] for j in positions]
        return columns

    @property
    def _n_ordinary(self) -> int:
        """The number of columns that belong to no smooth."""
        return len(self.names) - sum(len(smooth.columns) for smooth in self.smooths)

    @property
    def penalties(self) -> Array:
        """Each column's weight in all the penalties together; 0 if it is free."""
        weights = [smooth.penalties.sum(axis=0) + smooth.fixed_penalty for smooth in self.smooths]
        return np.concatenate([np.zeros(self._n_ordinary), *weights])

    @property
    def nonzero_penalties(self) -> Array:
        """The `penalties`, but above 0 in a smooth's straight part too.

        That keeps it from being mixed with other columns, where no test or constraint could see it.
        """
        weights = self.penalties
        weights[self._n_ordinary :] += np.finfo(float).tiny
        return weights

    @property
    def penalized(self) -> Array:
        """Which columns have a penalty."""
        return np.asarray(self.penalties > 0)

    def unpenalized(self) -> "Design | None":
        """Return the part that the data alone must determine, or None if there is none.

        It only names the columns, and cannot build them.
        """
        if not self.smooths:
            return self
        free = np.flatnonzero(~self.penalized).tolist()
        if not free:
            return None
        terms = {}
        for term, positions in self.terms.items():
            among_free = tuple(free.index(j) for j in positions if j in free)
            if among_free:
                terms[term] = among_free
        names = tuple(self.names[j] for j in free)
        return replace(self, names=names, terms=terms, smooths=())

    def build(self, values: Mapping[str, Array], n: int) -> Array:
        """Return the matrix of a formula on `n` rows, from the values of its factors by name."""
        pieces: list[Block | Smooth] = [*self.blocks, *self.smooths]
        matrix = np.hstack([piece.build(values, n) for piece in pieces])
        return matrix if len(self.keep) == self.width else matrix.take(self.keep, axis=1)

    def to_state(self, live: bool = False) -> dict[str, Any]:
        """Return its fields as plain values. `live`, for pickling, lets any object through."""
        return {
            "names": list(self.names),
            "terms": [[name, list(columns)] for name, columns in self.terms.items()],
            "formula": self.formula,
            "width": self.width,
            "keep": list(self.keep),
            "labels": encode(self.labels, live),
            "constant": encode(self.constant),
            "factors": [factor.to_state(live) for factor in self.factors],
            "blocks": [[encode(block.parts), block.scale] for block in self.blocks],
            "smooths": [smooth.to_state() for smooth in self.smooths],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Design":
        return cls(
            names=tuple(state["names"]),
            terms={name: tuple(columns) for name, columns in state["terms"]},
            formula=state["formula"],
            width=state["width"],
            keep=tuple(state["keep"]),
            labels=decode(state["labels"]),
            constant=decode(state["constant"]),
            factors=tuple(Factor.from_state(factor) for factor in state["factors"]),
            blocks=tuple(Block(decode(parts), scale) for parts, scale in state["blocks"]),
            smooths=tuple(Smooth.from_state(smooth) for smooth in state.get("smooths", ())),
        )


def intercept_design() -> Design:
    """Return the design of ``exog=None``."""
    return Design(
        names=("Intercept",),
        terms={"Intercept": (0,)},
        formula=None,
        width=1,
        keep=(0,),
        constant=(0, 1.0),
    )


def table_design(table: Table, drop_constant: bool = False) -> Design:
    """Return the design of a matrix that the user built. Each column is a term."""
    position = constant_column(table.values)
    keep = tuple(range(table.width))
    constant = None
    if position is not None and drop_constant:
        keep = tuple(j for j in keep if j != position)
    elif position is not None:
        constant = (position, float(table.values[0, position]))

    if table.labels is None:
        labels = None
        numbers = iter(range(1, table.width + 1))
        names = tuple("const" if j == position else f"x{next(numbers)}" for j in keep)
    else:
        labels = tuple(table.labels[j] for j in keep)
        names = unique_names(labels, table.name)
    terms: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
    return Design(
        names, terms, formula=None, width=table.width, keep=keep, labels=labels, constant=constant
    )


def constant_column(values: Array) -> int | None:
    """Return the position of the first column that holds one value other than zero."""
    first_row = values[0]
    stride = max(len(values) // _ROWS_SAMPLED, 1)
    may_be_constant = (values[::stride] == first_row).all(axis=0) & (first_row != 0)
    for j in np.flatnonzero(may_be_constant):
        if (values[:, j] == first_row[j]).all():
            return int(j)
    return None


def variables_of(factors: Iterable[Factor]) -> tuple[Hashable, ...]:
    """Return the labels of the variables that factors read, each once."""
    return tuple(dict.fromkeys(label for factor in factors for label in factor.kinds))


def evaluate_complete(
    factors: Sequence[Factor], frame: pd.DataFrame, name: str
) -> tuple[Array, dict[str, Array]]:
    """Evaluate factors on new rows. `name` is what messages call the frame.

    Returns
    -------
    rows : ndarray of int
        The positions of the rows in which every factor has a value.
    values : dict
        Each factor's values in those rows, by its name. It may be empty if there are none.
    """
    labels = variables_of(factors)
    advice = ""
    if any(factor.open for factor in factors):
        advice = " For the typical group of re(), give any new label."
    require_columns(frame, labels, name, advice)
    columns = {label: column_of(frame, label, name) for label in labels}
    variables = variables_with_true_zeros(columns)

    rows = _rows_with_required(factors, variables, len(frame))
    if len(rows) == 0:
        return rows, {}
    index = frame.index
    if len(rows) < len(frame):
        variables = {label: take_rows(value, rows) for label, value in variables.items()}
        index = index[rows]
    with naming_sas_zeros(columns):
        values = {factor.name: factor.evaluate(variables, index) for factor in factors}

    defined = np.ones(len(rows), dtype=bool)
    for factor in factors:
        warn_of_unmatched_labels(factor.name, factor.expression.code, factor.constants, variables)
        lacking = factor.lacks(values[factor.name])
        _warn_of_unexplained_gaps(factor, lacking, variables, index)
        defined &= ~lacking
    if defined.all():
        return rows, values
    return rows[defined], {key: of_factor[defined] for key, of_factor in values.items()}


def _rows_with_required(factors: Sequence[Factor], variables: Variables, n: int) -> Array:
    """Return the positions of the rows that have each variable which some factor cannot lack."""
    required = {label for factor in factors for label in factor.kinds if label not in factor.fills}
    complete = np.ones(n, dtype=bool)
    for label in required:
        complete &= ~gaps_in(variables[label])
    return np.flatnonzero(complete)


def _warn_of_unexplained_gaps(
    factor: Factor, lacking: Array, variables: Variables, index: pd.Index
) -> None:
    """Warn of the new rows in which a factor is `lacking` a value, though they lack no variable."""
    unexplained = lacking
    for label in factor.fills:
        unexplained = unexplained & ~gaps_in(variables[label])
    if unexplained.any():
        warn(
            f"The term {factor.name!r} has no value in {tally(unexplained, index, 'new row{s}')}, "
            "though nothing is missing there. The results for those rows are NaN, and the "
            "others are unaffected. Check the values that the term reads.",
            ValueWarning,
        )
