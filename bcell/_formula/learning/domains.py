"""Find the rows on which a factor has no value. Factors are evaluated before any row is dropped.

A factor's code is the user's, and so its treatment of missing values and of the other rows is found
by trying it. Only what it passes to C() and to the built-in transforms needs a trial.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.kinds import conform_all
from bcell._formula.columns.rows import gaps_in
from bcell._formula.evaluation.expressions import Expression
from bcell._formula.evaluation.resolved_code import is_arithmetic
from bcell._formula.evaluation.row_wise import ROUNDING, is_row_wise, rows_differ
from bcell._formula.learning.candidates import Candidates, any_of
from bcell._formula.learning.nullable import with_filled_kinds
from bcell._tables.frequencies import MOST_REPEATED, FittedRows
from bcell._typing import Array
from bcell._util.messages import show, warn

#: How many rows are tried with a value blanked, to see what the code makes of a missing one.
_MOST_BLANKED = 10_000
#: Blanking moves a standard deviation or a quantile, and so a factor that reads the other rows,
#: by less than this share of its range.
_SUMMARY_SHIFT = 0.01


class Domain(NamedTuple):
    """The candidate rows on which a factor has no value, and those that it must be evaluated on."""

    #: The factor, with all the variables that it was found to do without as its ``fills``.
    expression: Expression
    #: The title of each variable, with the mask of the rows where its absence leaves no value.
    gaps: list[tuple[str, Array]]
    undefined: Array  #: the mask of the rows without a value, though they lack nothing
    #: If a row's value depends on other rows, the positions to evaluate on. They may repeat.
    context: Array | None


def domain_of(expression: Expression, candidates: Candidates) -> Domain:
    """Evaluate a factor on the candidate rows, to see which of them it leaves without a value."""
    expression = with_filled_kinds(expression, candidates)
    absent = {label: candidates.absent[label] for label in expression.needs}
    if expression.bare:
        gaps = [(show(label), gap) for label, gap in absent.items()]
        return Domain(expression, gaps, np.zeros(len(candidates), dtype=bool), context=None)

    required: set[Hashable] = set()
    trials = []
    for argument in expression.arguments():
        if argument.bare:
            required.update(argument.reads)
        else:
            trials.append(_Trial(expression, argument, candidates))
    for trial in trials:
        for label in trial.argument.reads:
            if label in expression.required and not trial.can_lack(label):
                required.add(label)
    context = _context(expression.name, trials, candidates)

    valueless = any_of((trial.without_value() for trial in trials), len(candidates))
    gaps = []
    for label, gap in absent.items():
        gaps.append((show(label), gap if label in required else gap & valueless))
    explained = any_of((gap for _, gap in gaps), len(candidates))
    fills = tuple(label for label in absent if label not in required)
    return Domain(replace(expression, fills=fills), gaps, valueless & ~explained, context)


class _Trial:
    """One argument of a factor, tried on as many of the candidate rows as it can bear.

    Attributes
    ----------
    present : ndarray of bool, (n,)
        Which rows have all its variables, other than those whose gaps the factor is seen to fill.
    rows : ndarray of int
        The positions of the rows that it was evaluated on.
    values : ndarray, (n, k)
        Its values, with NaN in the other rows.
    row_wise : bool
        Whether a row's value depends on that row alone.
    """

    def __init__(self, factor: Expression, argument: Expression, candidates: Candidates) -> None:
        self.factor = factor
        self.argument = argument
        self.candidates = candidates
        self.absent = {label: candidates.absent[label] for label in argument.reads}
        required_gaps = [gap for label, gap in self.absent.items() if label not in factor.fills]
        self.present = ~any_of(required_gaps, len(candidates))
        self.arithmetic = is_arithmetic(argument.code)
        self.rows, self.values = self._evaluate_widely()
        self.row_wise = self.arithmetic or self._is_row_wise()

    def without_value(self) -> Array:
        """Return the mask of the rows in which it has no value.

        A row that it was not evaluated on is left out, if the fit drops that for another reason.
        """
        evaluated = np.zeros(len(self.candidates), dtype=bool)
        evaluated[self.rows] = True
        attributable = evaluated | ~self.present | self.candidates.complete
        return np.asarray(gaps_in(self.values) & attributable)

    def can_lack(self, label: Hashable) -> bool:
        """Tell whether blanking a variable leaves some values as they are, and blanks the rest.

        Code such as ``code.isin([1, 2])`` fails this, as it takes a missing value for a real one.
        """
        if self.arithmetic or self.candidates.variables[label].ndim != 1:
            return False
        has_value = ~gaps_in(self.values)
        known = np.flatnonzero(has_value & ~self.absent[label])
        if len(known) == 0:
            return False
        stride = 1 + len(known) // _MOST_BLANKED
        known = known[::stride]

        # One of each row's two copies is blanked, so that a mean stays and a lag meets both kinds.
        rows = np.tile(known, 2)
        in_first_copy = np.random.default_rng(0).random(len(known)) < 0.5
        blanked = np.append(in_first_copy, ~in_first_copy)
        try:
            before = self._evaluate(rows)
            after = self._evaluate(rows, blanks={label: blanked})
        except ValueError:
            return False
        if before.shape != after.shape:
            return False

        finite_before = np.isfinite(before).all(axis=1)
        kept = finite_before & ~gaps_in(after)
        ever_does_without = kept[blanked].any() or has_value[self.absent[label]].any()
        if not ever_does_without:
            return False
        share = ROUNDING if self.row_wise else _SUMMARY_SHIFT
        tolerance = share * np.ptp(before[finite_before], axis=0)
        return bool(np.all(np.abs(after[kept] - before[kept]) <= tolerance))

    def reads_other_rows(self) -> bool:
        """Tell whether the other rows change a row's values, and do not only add columns.

        Dummies add a column for each level, and the levels are to be those of the fitted rows.
        """
        if self.row_wise:
            return False
        first_row = np.flatnonzero(~gaps_in(self.values))[:1]
        try:
            return bool(self._evaluate(first_row).shape[1] == self.values.shape[1])
        except ValueError:
            return True

    def repeat_rows(self, counts: Array) -> bool:
        """Evaluate on each row as often as it counts, and tell whether that could be done.

        It cannot if the copies of a row get different values, or are too many. The `rows` and the
        `values` then stay as they were.
        """
        repeats = np.nan_to_num(counts[self.rows], nan=1)
        if not 0 < repeats.sum() <= MOST_REPEATED:
            return False
        rows = FittedRows(self.rows, repeats).repeated()
        values = self._evaluate_afresh(rows)
        if rows_differ(self._evaluate(rows), values[rows]).any():
            return False
        self.rows = rows
        self.values = values
        return True

    def _evaluate_widely(self) -> tuple[Array, Array]:
        """Evaluate on every row, or on fewer if the code cannot bear what the others hold.

        The next choice is the rows that have its own variables, and the last the complete rows.
        """
        choices = [np.arange(len(self.candidates))]
        for mask in (self.present, self.candidates.complete):
            if mask.any():
                choices.append(np.flatnonzero(mask))
        *wider_choices, fewest = choices
        for rows in wider_choices:
            if len(rows) <= len(fewest):
                continue
            try:
                values = self._evaluate_afresh(rows)
            except ValueError:
                continue
            # One NaN spoils np.median(x), and with it every row.
            if not gaps_in(values).all():
                return rows, values
        return fewest, self._evaluate_afresh(fewest)

    def _is_row_wise(self) -> bool:
        gaps = {label: gap[self.rows] for label, gap in self.absent.items()}
        # Beside a gap, flags and integers were floats, so a few rows without one must be too.
        as_floats = [
            label
            for label, kind in self.kinds.items()
            if kind in ("bool", "int") and gaps[label].any()
        ]

        def evaluate_apart(positions: Array) -> Array:
            return self._evaluate(self.rows[positions], as_floats=as_floats)

        return is_row_wise(evaluate_apart, self.values[self.rows], gaps.values())

    def _evaluate_afresh(self, rows: Array) -> Array:
        """Learn its kinds and transforms anew from some rows, and return (n, k) values."""
        self.learner = self.argument.fresh()
        variables = self.candidates.take(self.argument.reads, rows)
        self.kinds = self.factor.kinds_of(variables, self.argument.code)
        on_rows = self._evaluate(rows)
        values = np.full((len(self.candidates), on_rows.shape[1]), np.nan)
        values[rows] = on_rows
        return values

    def _evaluate(
        self,
        rows: Array,
        blanks: Mapping[Hashable, Array] | None = None,
        as_floats: Collection[Hashable] = (),
    ) -> Array:
        """Return its values on some rows. `blanks` has the masks of values to make missing."""
        index = self.candidates.index[rows]
        variables = self.candidates.take(self.kinds, rows)
        for label, mask in (blanks or {}).items():
            variables[label] = variables[label].mask(mask)
        kinds = self.kinds | dict.fromkeys(as_floats, "float")
        complete = np.flatnonzero(self.candidates.complete[rows])
        fitted = FittedRows(complete) if len(complete) else None
        return self.learner.values(conform_all(variables, kinds, index), index, fitted)


def _context(name: str, trials: Sequence[_Trial], candidates: Candidates) -> Array | None:
    """Return the rows on which to evaluate a factor that reads other rows; None if it does not."""
    readers = [trial for trial in trials if trial.reads_other_rows()]
    if not readers:
        return None
    if any(len(trial.rows) < trial.present.sum() for trial in readers):
        warn(
            f"The term {name!r} reads other rows than its own, but fails on some that the fit "
            "leaves out, so it was computed without them. A lag then skips those rows. Compute "
            "the column before fitting.",
            ValueWarning,
        )
    counts = candidates.counts
    if counts is not None and not all(trial.repeat_rows(counts) for trial in readers):
        warn(
            f"The term {name!r} reads other rows than its own, and takes each of them once, "
            "whatever freq_weights says. If that is not what you mean, compute the column before "
            "fitting.",
            ValueWarning,
        )
    rows = readers[0].rows
    for trial in trials:
        rows = rows[np.isin(rows, trial.rows)]
    return rows
