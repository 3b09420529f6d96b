"""One factor of a formula, as a recipe that new rows can follow."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.kinds import conform_all
from bcell._formula.columns.levels import MISSING_CODE, level_codes
from bcell._formula.columns.rows import (
    Variables,
    as_matrix,
    gaps_in,
    refuse_infinities,
    take_labels,
    take_rows,
)
from bcell._formula.columns.ticks import read_as_ticks, same_values
from bcell._formula.columns.times import as_time_kind, comparable_times, is_time_kind, time_kind
from bcell._formula.evaluation.expressions import Expression, check_rows
from bcell._formula.evaluation.resolved_code import is_arithmetic, is_bare
from bcell._formula.evaluation.row_wise import is_row_wise
from bcell._formula.transforms.stateful import Step
from bcell._formula.user_code import check_baseline
from bcell._tables.json_values import decode, encode
from bcell._typing import Array
from bcell._util.messages import evaluating, plural, show, warn


@dataclass(frozen=True, eq=False)
class Factor:
    """The recipe for one factor. Its fields are part of stored format 1.

    Its values on n rows are (n,) level codes if it has `levels`, and else (n, width) numbers. A row
    without a value has the `MISSING_CODE` or NaN.

    Attributes
    ----------
    name : str
        The factor as it was written.
    code : str or None
        See `evaluation.resolved_code`. None when a row's value depends on the other rows, as in
        ``I(x - x.mean())``: on new data that would silently be another covariate.
    kinds : dict
        The kind of each variable that it reads (see `columns.kinds`).
    fills : tuple
        The variables that may be missing.
    constants : dict
        The functions and other objects that the code names.
    steps : list of dict
        Its transforms, with what they have learnt (see `transforms.stateful`).
    levels : list or None
        None for a numeric factor.
    width : int
        The number of columns of a numeric factor.
    baseline : dict or None
        What the user's own code in it did at the fit (see `user_code`).
    open : bool
        Whether new rows may have other levels, all of which get the code after the last.
    """

    name: str
    code: str | None
    kinds: dict[Hashable, Any]
    fills: tuple[Hashable, ...]
    constants: dict[str, Any]
    steps: list[Step]
    levels: list[Any] | None = None
    width: int = 1
    baseline: dict[str, Any] | None = None
    open: bool = False

    @property
    def expression(self) -> Expression:
        """Its code, ready to run. A factor that reads other rows has none, and is refused."""
        if self.code is None:
            raise self._reads_other_rows()
        return Expression(self.name, self.code, tuple(self.kinds), self.constants, self.steps)

    @property
    def bare(self) -> bool:
        """Whether its value is just one variable, as that of ``x`` or ``C(x)`` is."""
        return self.code is not None and is_bare(self.code, tuple(self.kinds))

    def evaluate(self, variables: Variables, index: pd.Index) -> Array:
        """Return its values on new rows, which `index` labels."""
        expression = self.expression
        if self.baseline is not None:
            check_baseline(expression, self.kinds, self.baseline)
        self._warn_of_unknown_unit(variables, index)
        factor, variables = self._for_other_times(variables, index)
        values = factor._values(variables, index)
        # The fitted rows may never have set off what reads the others, such as x.fillna(x.mean()).
        needs_trial = len(index) > 1 and not self._is_arithmetic()
        if needs_trial and not factor.is_row_wise(variables, index, values):
            raise self._reads_other_rows()
        return values

    def values_from(self, result: Any, index: pd.Index, rows: Array | None = None) -> Array:
        """Turn what its code gave on the rows of `index` into its values, at some `rows` or all."""
        if self.levels is not None:
            check_rows(self.name, result, len(result), index)
            if rows is not None:
                result = take_labels(result, rows)
                index = index[rows]
            return level_codes(result, self.levels, show(self.name), index, self.open)
        with evaluating(self.name):
            values = as_matrix(result)
        check_rows(self.name, result, len(values) if values.ndim == 2 else values.size, index)
        if rows is not None:
            values = values[rows]
            index = index[rows]
        with evaluating(self.name):
            refuse_infinities(values, index)
        return values

    def lacks(self, values: Array) -> Array:
        """Tell which rows have no value."""
        return gaps_in(values) if self.levels is None else np.asarray(values == MISSING_CODE)

    def is_row_wise(self, variables: Variables, index: pd.Index, values: Array) -> bool:
        """Tell whether rows keep their `values` when they are evaluated without the others."""

        def evaluate_apart(rows: Array) -> Array:
            taken = {label: take_rows(variables[label], rows) for label in self.kinds}
            return self._values(taken, index[rows])

        gaps = [gaps_in(variables[label]) for label in self.fills]
        return is_row_wise(evaluate_apart, values, gaps)

    def _values(self, variables: Variables, index: pd.Index) -> Array:
        """Return its values, with no check that it is still the factor that was fitted."""
        conformed = conform_all(variables, self.kinds, index)
        if self.bare:
            (column,) = conformed.values()
            return self.values_from(column, index)
        expression = self.expression
        values = self.values_from(expression.run(conformed, index), index)
        if self.levels is None and values.shape[1] != self.width:
            raise ValueError(
                f"The term {self.name!r} has {plural(values.shape[1], 'column')} here and "
                f"{self.width} in the fit. Pass data of the same shape."
            )
        if "_compare(" not in expression.code:
            return values
        # A row has no value if that depends on a comparison with a missing value.
        values = values.copy()
        for argument in expression.arguments():
            if "_compare(" in argument.code:
                unknown = gaps_in(argument.values(conformed, index))
                values[unknown] = np.nan if self.levels is None else MISSING_CODE
        return values

    def _values_or_none(self, variables: Variables, index: pd.Index) -> Array | None:
        """Return its values, or None if its code fails on these variables."""
        try:
            return self._values(variables, index)
        except ValueError:
            return None

    def _is_arithmetic(self) -> bool:
        """Tell whether its code is so plain that it cannot read other rows."""
        if self.bare:
            return True
        return all(is_arithmetic(argument.code) for argument in self.expression.arguments())

    def _reads_other_rows(self) -> ValueError:
        return ValueError(
            f"The term {self.name!r} cannot be evaluated on new data, because its value for a row "
            "depends on more than that row. Refit with center(), standardize(), fixed numbers or a "
            "column computed beforehand."
        )

    def _for_other_times(self, variables: Variables, index: pd.Index) -> tuple["Factor", Variables]:
        """Return the factor and variables to use if new dates or durations have another type.

        They are converted to the fit's type. If that cuts off some detail, such as the half of
        1.5 seconds, they keep their own unit, provided that the factor does not depend on it.
        """
        converted = dict(variables)
        detailed = {}
        for label, kind in self.kinds.items():
            if not is_time_kind(kind) or time_kind(variables[label]) == kind:
                continue
            exact = comparable_times(variables[label], kind, show(label))
            converted[label] = as_time_kind(exact, kind, show(label))
            is_cut = comparable_times(converted[label], kind, show(label)) != exact
            if is_cut[exact.notna()].any():
                detailed[label] = exact
        if not detailed:
            return self, converted
        finer_kinds = {label: time_kind(column) for label, column in detailed.items()}
        finer = replace(self, kinds=self.kinds | finer_kinds)
        in_fitted_unit = self._values_or_none(converted, index)
        in_finer_unit = finer._values_or_none(converted, index)
        if same_values(in_fitted_unit, in_finer_unit):
            return finer, converted | detailed
        return self, converted

    def _warn_of_unknown_unit(self, variables: Variables, index: pd.Index) -> None:
        """Warn if it counts ticks, and was stored before fits recorded their length.

        Such a fit has the kind "label" for its dates and durations.
        """
        labels = [label for label, kind in self.kinds.items() if kind == "label"]
        if not labels or self.bare:
            return
        counted = read_as_ticks(
            lambda changed: self._values_or_none({**variables, **changed}, index),
            {label: variables[label] for label in labels},
        )
        if self.steps:
            # A spline of what the fit took for labels would take plain numbers as ticks.
            for argument in self.expression.arguments():
                if argument.bare:
                    (label,) = argument.reads
                    if label in labels and variables[label].dtype.kind in "fiu":
                        counted.append(label)
        if counted:
            warn(
                f"The term {self.name!r} counts the dates or durations in {show(counted[0])} in "
                "ticks, and the stored fit does not say how long those were. The results are "
                "right only if the new rows have the same type and unit as the fitted ones. To "
                "have them converted, fit again.",
                ValueWarning,
            )

    def to_state(self, live: bool = False) -> dict[str, Any]:
        """Return its fields as plain values. `live`, for pickling, lets any object through."""
        if not live and any(step.get("holds_rows") for step in self.steps):
            raise ValueError(
                f"The term {self.name!r} cannot be stored, because its transform keeps a value for "
                "each case. Make it keep a summary, or compute the column before fitting."
            )
        try:
            return {field.name: encode(getattr(self, field.name), live) for field in fields(self)}
        except ValueError as error:
            raise ValueError(f"In the term {self.name!r}, {error}") from error

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Factor":
        return cls(**{key: decode(value) for key, value in state.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return Factor.from_state, (self.to_state(live=True),)
