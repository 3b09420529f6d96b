"""Recipes for design matrices. They hold no case's data."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.kinds import gaps_in, take_rows
from bcell._formula.factors import Factor
from bcell._formula.smooths import Smooth
from bcell._formula.transforms.stateful import row_products
from bcell._tables.json_values import decode, encode
from bcell._tables.numeric import Table, column_of, require_columns, unique_names
from bcell._tables.sas import naming_sas_zeros, variables_with_true_zeros
from bcell._tables.spelling import warn_of_unmatched_labels
from bcell._typing import Array
from bcell._util.messages import tally, warn


@dataclass(frozen=True, eq=False)
class Block:
    """All products of one column from each part, the first part varying fastest.

    A part is a factor's name and its coding: a row for each level, or for each numeric column.
    None leaves a numeric factor as it is.
    """

    parts: tuple[tuple[str, Array | None], ...]
    scale: float = 1.0

    def build(self, values: Mapping[str, Array], n: int) -> Array:
        product = np.full((n, 1), self.scale)
        for name, coding in self.parts:
            part = values[name]
            if coding is not None:
                part = coding.take(part, axis=0) if part.ndim == 1 else part @ coding
            with np.errstate(over="ignore", invalid="ignore"):
                product = row_products(part, product)
        return product


@dataclass(frozen=True, eq=False)
class Design:
    """The recipe for one design matrix.

    Attributes
    ----------
    names : tuple of str
        The names of the columns.
    terms : dict
        The positions of the columns of each term.
    formula : str or None
        The right-hand side.
    width, keep : int, tuple of int
        How many columns were given or generated, and which of them the design has.
    labels : tuple or None
        Without a formula, the kept columns' labels if they had any.
    constant : (int, float) or None
        Without a formula, the position and value of the constant column.
    factors, blocks, smooths : tuple
        With a formula, what the columns are made of. The smooths come last.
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
    def bent(self) -> list[str]:
        """The columns of the terms with a variable that a smooth reads too, as `by` or else."""
        read = {m.factor for smooth in self.smooths for m in smooth.margins}
        read |= {smooth.by[0] for smooth in self.smooths if smooth.by}
        variables = {v for factor in self.factors if factor.name in read for v in factor.kinds}
        factors = {factor.name for factor in self.factors if variables & factor.kinds.keys()}
        terms = (at for term, at in self.terms.items() if factors & {term, *term.split(":")})
        return [self.names[j] for at in terms for j in at]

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
    def penalties(self) -> Array:
        """Each column's weight in all the penalties together; 0 if it is free."""
        ordinary = len(self.names) - sum(len(smooth.columns) for smooth in self.smooths)
        weights = (own.penalties.sum(axis=0) + own.fixed_penalty for own in self.smooths)
        return np.concatenate([np.zeros(ordinary), *weights])

    @property
    def ridges(self) -> Array:
        """The `penalties`, but above 0 in a smooth's straight part too.

        That keeps it from being mixed with other columns, where no test or constraint could see it.
        """
        weights, count = self.penalties, sum(len(smooth.columns) for smooth in self.smooths)
        weights[len(weights) - count :] += np.finfo(float).tiny
        return weights

    @property
    def penalized(self) -> Array:
        return np.asarray(self.penalties > 0)

    def unpenalized(self) -> "Design | None":
        """The part that the data alone must determine. It only names the columns."""
        if not self.smooths:
            return self
        at = np.flatnonzero(~self.penalized).tolist()
        terms = {t: tuple(at.index(j) for j in own if j in at) for t, own in self.terms.items()}
        terms, names = {t: own for t, own in terms.items() if own}, tuple(self.names[j] for j in at)
        return replace(self, names=names, terms=terms, smooths=()) if at else None

    def build(self, values: Mapping[str, Array], n: int) -> Array:
        """The matrix of a formula, from the values of its factors."""
        parts: list[Block | Smooth] = [*self.blocks, *self.smooths]
        matrix = np.hstack([part.build(values, n) for part in parts])
        return matrix if len(self.keep) == self.width else matrix.take(self.keep, axis=1)

    def to_state(self, live: bool = False) -> dict[str, Any]:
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
            tuple(state["names"]),
            {name: tuple(columns) for name, columns in state["terms"]},
            state["formula"],
            state["width"],
            tuple(state["keep"]),
            decode(state["labels"]),
            decode(state["constant"]),
            tuple(Factor.from_state(factor) for factor in state["factors"]),
            tuple(Block(decode(parts), scale) for parts, scale in state["blocks"]),
            tuple(map(Smooth.from_state, state.get("smooths", ()))),
        )


def variables_of(factors: Iterable[Factor]) -> tuple[Hashable, ...]:
    """The labels of the variables that factors read, each once."""
    return tuple(dict.fromkeys(label for factor in factors for label in factor.kinds))


def evaluate_complete(
    factors: Sequence[Factor], frame: pd.DataFrame, name: str
) -> tuple[Array, dict[str, Array]]:
    """The positions of a new frame's rows where every factor has a value, and those values."""
    labels = variables_of(factors)
    typical = " For the typical group of re(), give any new label."
    require_columns(frame, labels, name, typical * any(factor.open for factor in factors))
    given = {label: column_of(frame, label, name) for label in labels}
    variables = variables_with_true_zeros(given)
    complete = np.ones(len(frame), dtype=bool)
    for label, value in variables.items():
        if any(label in factor.kinds and label not in factor.fills for factor in factors):
            complete &= ~gaps_in(value)
    rows, index = np.flatnonzero(complete), frame.index
    if len(rows) == 0:
        return rows, {}
    if len(rows) < len(frame):
        variables = {label: take_rows(value, rows) for label, value in variables.items()}
        index = index[rows]
    with naming_sas_zeros(given):
        values = {factor.name: factor.evaluate(variables, index) for factor in factors}
    defined = np.ones(len(rows), dtype=bool)
    for factor in factors:
        warn_of_unmatched_labels(factor.name, factor.program.code, factor.constants, variables)
        lacking = factor.lacks(values[factor.name])
        defined &= ~lacking
        for label in factor.fills:
            lacking = lacking & ~gaps_in(variables[label])
        if lacking.any():
            warn(
                f"The term {factor.name!r} has no value in {tally(lacking, index, 'new row{s}')}, "
                "though nothing is missing there. The results for those rows are NaN, and the "
                "others are unaffected. Check the values that the term reads.",
                ValueWarning,
            )
    if defined.all():
        return rows, values
    return rows[defined], {name: value[defined] for name, value in values.items()}


def intercept_design() -> Design:
    """The design of ``exog=None``."""
    return Design(("Intercept",), {"Intercept": (0,)}, None, 1, (0,), constant=(0, 1.0))


def constant_column(values: Array) -> int | None:
    """The position of the first column that holds one value other than zero."""
    some = values[:: max(len(values) // 64, 1)]
    for j in np.flatnonzero((some == values[0]).all(axis=0) & (values[0] != 0)):
        if (values[:, j] == values[0, j]).all():
            return int(j)
    return None


def table_design(table: Table, drop_constant: bool = False) -> Design:
    """The design of a matrix that the user built."""
    constant = constant_column(table.values)
    keep = tuple(j for j in range(table.width) if not (drop_constant and j == constant))
    if table.labels is None:
        labels = None
        numbers = iter(range(1, table.width + 1))
        names = tuple("const" if j == constant else f"x{next(numbers)}" for j in keep)
    else:
        labels = tuple(table.labels[j] for j in keep)
        names = unique_names(labels, table.name)
    fill = None
    if constant is not None and not drop_constant:
        fill = (constant, float(table.values[0, constant]))
    terms: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
    return Design(names, terms, None, table.width, keep, labels, fill)
