"""One factor of a formula, as a recipe that new rows can follow."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.kinds import conform, gaps_in, labels_at, level_codes, take_rows
from bcell._formula.columns.times import (
    as_time_kind,
    comparable,
    is_time_kind,
    read_as_ticks,
    same_values,
    time_kind,
)
from bcell._formula.evaluation.expressions import (
    Program,
    arguments,
    is_arithmetic,
    is_bare,
    is_row_wise,
)
from bcell._formula.transforms.stateful import Step, as_matrix, refuse_infinities
from bcell._formula.user_code import check_baseline
from bcell._tables.json_values import decode, encode
from bcell._typing import Array
from bcell._util.messages import evaluating, plural, show, warn


@dataclass(frozen=True, eq=False)
class Factor:
    """The recipe for one factor. Its fields are part of stored format 1.

    Attributes
    ----------
    code : str or None
        Resolved code (see `program`). None when a row's value depends on the other rows, as in
        ``I(x - x.mean())``: on new data that would silently be another covariate.
    kinds : dict
        The kind of each variable read (see `variables`).
    fills : tuple
        The variables that may be missing.
    constants, steps
        What the code's names stand for (see `stateful`).
    levels : list or None
        None for a numeric factor, which has ``width`` columns.
    baseline : dict or None
        What the user's own code in the term did at the fit (see `baselines`).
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
    def program(self) -> Program:
        if self.code is None:
            raise self._reads_other_rows()
        return Program(self.name, self.code, self.constants, self.steps)

    def _reads_other_rows(self) -> ValueError:
        return ValueError(
            f"The term {self.name!r} cannot be evaluated on new data, because its value for a row "
            "depends on more than that row. Refit with center(), standardize(), fixed numbers or a "
            "column computed beforehand."
        )

    def evaluate(self, variables: Mapping[Hashable, Any], index: pd.Index) -> Array:
        """Level codes (n,) or numbers (n, width). A row without a value has -1 or NaN."""
        if self.baseline is not None:
            check_baseline(self.program, self.kinds, self.baseline)
        self._warn_of_unknown_unit(variables, index)
        factor, variables = self._for_other_times(variables, index)
        values = factor._values(variables, index)
        # The fitted rows may never have set off what reads the others, such as x.fillna(x.mean()).
        simple = all(map(is_arithmetic, arguments(self.program.code, self.steps)))
        if len(index) > 1 and not simple and not factor.is_row_wise(variables, index, values):
            raise self._reads_other_rows()
        return values

    def _for_other_times(
        self, variables: Mapping[Hashable, Any], index: pd.Index
    ) -> tuple["Factor", Mapping[Hashable, Any]]:
        """Return the factor and variables to use if new dates or durations have another type.

        They are converted to the fit's type. If that cuts off some detail, such as the half of
        1.5 seconds, they keep their own unit, provided that the term does not depend on it.
        """
        converted = dict(variables)
        detailed = {}
        for label, kind in self.kinds.items():
            if is_time_kind(kind) and time_kind(variables[label]) != kind:
                exact = comparable(variables[label], kind, show(label))
                converted[label] = as_time_kind(exact, kind, show(label))
                if (comparable(converted[label], kind, show(label)) != exact)[exact.notna()].any():
                    detailed[label] = exact
        if detailed:
            kinds = {label: time_kind(column) for label, column in detailed.items()}
            finer = replace(self, kinds=self.kinds | kinds)
            if same_values(self._try(converted, index), finer._try(converted, index)):
                return finer, converted | detailed
        return self, converted

    def _warn_of_unknown_unit(self, variables: Mapping[Hashable, Any], index: pd.Index) -> None:
        """Warn if the term counts ticks, and was stored before fits recorded their length."""
        labels = [label for label, kind in self.kinds.items() if kind == "label"]
        code = self.program.code
        if not labels or is_bare(code, tuple(self.kinds)):
            return
        found = read_as_ticks(
            lambda changed: self._try({**variables, **changed}, index),
            {label: variables[label] for label in labels},
        )
        # A spline of what the fit took for labels, given plain numbers, would take them as ticks.
        for argument in arguments(code, self.steps) if self.steps else ():
            bare = (label for label in labels if is_bare(argument, (label,)))
            found += [label for label in bare if variables[label].dtype.kind in "fiu"]
        if found:
            warn(
                f"The term {self.name!r} counts the dates or durations in {show(found[0])} in "
                "ticks, and the stored fit does not say how long those were. The results are "
                "right only if the new rows have the same type and unit as the fitted ones. To "
                "have them converted, fit again.",
                ValueWarning,
            )

    def _try(self, variables: Mapping[Hashable, Any], index: pd.Index) -> Array | None:
        """Return the values, or None if the term fails on these variables."""
        try:
            return self._values(variables, index)
        except ValueError:
            return None

    def is_row_wise(
        self, variables: Mapping[Hashable, Any], index: pd.Index, values: Array
    ) -> bool:
        """Whether rows keep their ``values`` when they are evaluated alone."""

        def alone(rows: Array) -> Array:
            part = {label: take_rows(variables[label], rows) for label in self.kinds}
            return self._values(part, index[rows])

        return is_row_wise(alone, values, [gaps_in(variables[label]) for label in self.fills])

    def _values(self, variables: Mapping[Hashable, Any], index: pd.Index) -> Array:
        program = self.program
        data = {key: conform(variables[key], key, kind, index) for key, kind in self.kinds.items()}
        if is_bare(program.code, tuple(data)):
            return self.finish(program, next(iter(data.values())), index)
        values = self.finish(program, program.run(data, index), index)
        if self.levels is None and values.shape[1] != self.width:
            raise ValueError(
                f"The term {self.name!r} has {plural(values.shape[1], 'column')} here and "
                f"{self.width} in the fit. Pass data of the same shape."
            )
        for code in arguments(program.code, self.steps):
            if "_compare(" in code:
                unknown = gaps_in(replace(program, code=code).values(data, index))
                values = values.copy()
                values[unknown] = np.nan if self.levels is None else -1
        return values

    def finish(self, program: Program, result: Any, index: pd.Index, at: Any = None) -> Array:
        """A result on the rows ``index`` as codes or numbers, at the positions ``at`` or all."""
        if self.levels is not None:
            program.check_rows(result, len(result), index)
            if at is not None:
                result, index = labels_at(result, at), index[at]
            return level_codes(result, self.levels, show(self.name), index, self.open)
        with evaluating(self.name):
            values = as_matrix(result)
        program.check_rows(result, len(values) if values.ndim == 2 else values.size, index)
        if at is not None:
            values, index = values[at], index[at]
        with evaluating(self.name):
            refuse_infinities(values, index)
        return values

    def lacks(self, values: Array) -> Array:
        """Which rows have no value."""
        return gaps_in(values) if self.levels is None else values < 0

    def to_state(self, live: bool = False) -> dict[str, Any]:
        if not live and any(step.get("holds_rows") for step in self.steps):
            raise ValueError(
                f"The term {self.name!r} cannot be stored, because its transform keeps a value for "
                "each case. Make it keep a summary, or compute the column before fitting."
            )
        try:
            return {f.name: encode(getattr(self, f.name), live) for f in fields(self)}
        except ValueError as error:
            raise ValueError(f"In the term {self.name!r}, {error}") from error

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Factor":
        return cls(**{key: decode(value) for key, value in state.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return Factor.from_state, (self.to_state(live=True),)
