"""Find the rows on which a term has no value. Terms are evaluated before any row is dropped."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.kinds import conform, gaps_in, take_rows
from bcell._formula.evaluation.expressions import (
    ROUNDING,
    arguments,
    differ,
    is_arithmetic,
    is_bare,
    is_row_wise,
    variables_in,
)
from bcell._formula.parsing.names import Expression
from bcell._tables.frequencies import MOST_REPEATED, FittedRows
from bcell._typing import Array
from bcell._util.messages import show, warn

#: How many rows are tried with a value blanked, to see what the term makes of a missing one.
_MOST_BLANKED = 10_000
#: Blanking moves a standard deviation or a quantile, and so a term that reads the other rows,
#: by less than this share of its range.
_SUMMARY_SHIFT = 0.01


@dataclass(frozen=True, eq=False)
class Candidates:
    """The rows that a fit may use, before its terms have been evaluated."""

    variables: Mapping[Hashable, Any]
    index: pd.Index
    absent: Mapping[Hashable, Array]  #: the rows that each variable lacks
    complete: Array  #: which rows have weight and lack no variable of the model
    counts: Array | None


class Domain(NamedTuple):
    """Where a term has a value."""

    expression: Expression  #: with the variables that it can do without among its ``fills``
    gaps: list[tuple[str, Array]]  #: by variable, the rows where its absence leaves no value
    undefined: Array  #: the rows without a value, though they lack nothing
    #: If a row's value depends on other rows, the positions to evaluate on. They may repeat.
    context: Array | None


class _Argument:
    """A term, or what it passes to a spline or another transform, on all candidate rows."""

    def __init__(self, expression: Expression, code: str, rows: Candidates) -> None:
        self.expression, self.code, self.candidates = expression, code, rows
        self.absent = {label: rows.absent[label] for label in variables_in(code)}
        self.arithmetic = is_arithmetic(code)
        self.rows, self.values = self._evaluate_widely()
        own = self.values[self.rows]
        # Beside a gap, flags and integers were floats, so a few rows without one must be too.
        floats = [
            label
            for label, kind in self.kinds.items()
            if kind in ("bool", "int") and self.absent[label][self.rows].any()
        ]
        self.row_wise = self.arithmetic or is_row_wise(
            lambda at: self._on(self.rows[at], floats=floats),
            own,
            [gap[self.rows] for gap in self.absent.values()],
        )

    def _on(
        self,
        rows: Array,
        blanks: Mapping[Hashable, Array] | None = None,
        floats: Collection[Hashable] = (),
    ) -> Array:
        index, data = self.candidates.index[rows], {}
        for label, kind in self.kinds.items():
            value = take_rows(self.candidates.variables[label], rows, index)
            if blanks and label in blanks:
                value = value.mask(blanks[label])
            data[label] = conform(value, label, "float" if label in floats else kind, index)
        fitted = np.flatnonzero(self.candidates.complete[rows])
        return self.program.values(data, index, FittedRows(fitted) if len(fitted) else None)

    def _start_on(self, rows: Array) -> Array:
        """Evaluate afresh, and return a row of values for every candidate."""
        expression, variables = self.expression, self.candidates.variables
        self.program = expression.program(self.code)
        own = {label: take_rows(variables[label], rows) for label in self.absent}
        self.kinds = expression.kinds_of(own, self.code)
        found = self._on(rows)
        values = np.full((len(self.candidates.index), found.shape[1]), np.nan)
        values[rows] = found
        return values

    def _evaluate_widely(self) -> tuple[Array, Array]:
        """Evaluate on every row, or on fewer if the code cannot bear what the others hold."""
        needed = [gap for label, gap in self.absent.items() if label not in self.expression.fills]
        every = np.ones(len(self.candidates.index), dtype=bool)
        self.present = every & ~np.any(needed, axis=0)
        choices = [rows for rows in (self.present, self.candidates.complete) if rows.any()]
        *wider, last = map(np.flatnonzero, (every, *choices))
        for rows in wider:
            if len(rows) > len(last):
                try:
                    values = self._start_on(rows)
                except ValueError:
                    continue
                # One NaN spoils np.median(x), and with it every row.
                if not gaps_in(values).all():
                    return rows, values
        return last, self._start_on(last)

    def can_lack(self, label: Hashable) -> bool:
        """Whether blanking a variable leaves some values as they are, and only blanks the rest.

        Code such as ``code.isin([1, 2])`` fails this, as it takes a missing value for a real one.
        """
        known = np.flatnonzero(~gaps_in(self.values) & ~self.absent[label])
        if not len(known) or self.candidates.variables[label].ndim != 1 or self.arithmetic:
            return False
        known = known[:: 1 + len(known) // _MOST_BLANKED]
        # One of each row's two copies is blanked, so that a mean stays and a lag meets both kinds.
        first = np.random.default_rng(0).random(len(known)) < 0.5
        rows, blank = np.tile(known, 2), np.append(first, ~first)
        try:
            before, after = self._on(rows), self._on(rows, {label: blank})
        except ValueError:
            return False
        kept = np.isfinite(before).all(axis=1) & ~gaps_in(after)
        needless = kept[blank].any() or not gaps_in(self.values[self.absent[label]]).all()
        if before.shape != after.shape or not needless:
            return False
        size = np.ptp(before[np.isfinite(before).all(axis=1)], axis=0)
        room = (ROUNDING if self.row_wise else _SUMMARY_SHIFT) * size
        return bool(np.all(np.abs(after[kept] - before[kept]) <= room))

    def has_column_by_level(self) -> bool:
        """Whether the other rows only add columns, as with dummies. Levels are the fitted rows'."""
        first = np.flatnonzero(~gaps_in(self.values))[:1]
        try:
            return bool(self._on(first).shape[1] != self.values.shape[1])
        except ValueError:
            return False

    def repeat(self, counts: Array) -> bool:
        """Evaluate on each row as often as it counts, if that gives its copies one value."""
        own = np.nan_to_num(counts[self.rows], nan=1)
        if not 0 < own.sum() <= MOST_REPEATED:
            return False
        rows = FittedRows(self.rows, own).repeated()
        values = self._start_on(rows)
        if differ(self._on(rows), values[rows]).any():
            return False
        self.rows, self.values = rows, values
        return True


def _context(name: str, parts: list[_Argument], candidates: Candidates) -> Array | None:
    """The rows on which to evaluate a term that reads other rows than its own."""
    reading = [part for part in parts if not (part.row_wise or part.has_column_by_level())]
    if not reading:
        return None
    if any(len(part.rows) < part.present.sum() for part in reading):
        warn(
            f"The term {name!r} reads other rows than its own, but fails on some that the fit "
            "leaves out, so it was computed without them. A lag then skips those rows. Compute "
            "the column before fitting.",
            ValueWarning,
        )
    counts = candidates.counts
    if counts is not None and not all(part.repeat(counts) for part in reading):
        warn(
            f"The term {name!r} reads other rows than its own, and takes each of them once, "
            "whatever freq_weights says. If that is not what you mean, compute the column before "
            "fitting.",
            ValueWarning,
        )
    rows = reading[0].rows
    for part in parts:
        rows = rows[np.isin(rows, part.rows)]
    return rows


def domain_of(expression: Expression, candidates: Candidates) -> Domain:
    """Evaluate a term on the candidate rows, to see which of them it leaves without a value."""
    absent = {label: candidates.absent[label] for label in expression.needs}
    if expression.bare:
        gaps = [(show(label), gap) for label, gap in absent.items()]
        return Domain(expression, gaps, np.zeros(len(candidates.index), dtype=bool), None)
    codes = arguments(expression.learning_code, expression.steps)
    columns = [code for code in codes if is_bare(code, variables_in(code))]
    parts = [_Argument(expression, code, candidates) for code in codes if code not in columns]
    required = {variables_in(code)[0] for code in columns} | {
        label
        for part in parts
        for label in part.absent
        if label in absent and label not in expression.fills and not part.can_lack(label)
    }
    context = _context(expression.name, parts, candidates)
    undefined = np.zeros(len(candidates.index), dtype=bool)
    for part in parts:
        # Rows that it was not evaluated on are left out for what they lack.
        evaluated = np.bincount(part.rows, minlength=len(undefined)) > 0
        undefined |= gaps_in(part.values) & (evaluated | ~part.present | candidates.complete)
    gaps = [
        (show(label), gap if label in required else gap & undefined)
        for label, gap in absent.items()
    ]
    fills = tuple(label for label in absent if label not in required)
    lacking = np.any([gap for _, gap in gaps], axis=0)
    return Domain(replace(expression, fills=fills), gaps, undefined & ~lacking, context)
