"""The code of one factor of a formula, ready to be run on any rows."""

import numbers
import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.disguises import why_no_numbers
from bcell._formula.columns.kinds import kinds_of
from bcell._formula.columns.levels import factorize, holds_labels
from bcell._formula.columns.rows import Variables, as_matrix, take_rows
from bcell._formula.evaluation.comparisons import Comparisons
from bcell._formula.evaluation.resolved_code import (
    innermost_arguments,
    is_bare,
    variables_in,
    without_options,
)
from bcell._formula.evaluation.row_wise import rows_differ
from bcell._formula.transforms.stateful import Step, run_step
from bcell._tables.frequencies import FittedRows
from bcell._typing import Array
from bcell._util.messages import evaluating, plural


def checksum(label: Any) -> float:
    """Return a number that stands for a label's text."""
    return zlib.crc32(str(label).encode(errors="replace"))


def _value_or_checksum(label: Any) -> float:
    """Return a number for a label. True, 1 and 1.0 are one label, whose type may vary by row."""
    return float(label) if isinstance(label, numbers.Real | np.bool_) else checksum(label)


@lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


@dataclass(frozen=True, eq=False)
class Expression:
    """The resolved code of a factor, or of a part of one, with what its names stand for.

    Attributes
    ----------
    name : str
        The factor as it was written, for messages.
    code : str
        See `resolved_code`.
    reads : tuple
        The labels of the per-row variables that the code reads.
    constants : dict
        The functions and other objects that the code names.
    steps : list of dict
        Its stateful transforms. Those that are new learn, in place, when the code is first run. To
        keep them new, run a `fresh` copy or a `part`.
    fills : tuple
        The variables whose missing values the code is seen to deal with, as ``x.fillna(0)`` does.
    filled_kinds : dict
        The kinds that were chosen for some of those (see `learning.nullable`).
    """

    name: str
    code: str
    reads: tuple[Hashable, ...]
    constants: dict[str, Any] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    fills: tuple[Hashable, ...] = ()
    filled_kinds: Mapping[Hashable, str] = field(default_factory=dict)

    @property
    def categorical(self) -> bool:
        """Whether it is wrapped in C(). Running it then gives the value and C's other arguments."""
        return self.code.startswith("_arguments(")

    @cached_property
    def stored_code(self) -> str:
        """The code that new rows need: without C(), and without the options of transforms."""
        if not self.steps and not self.categorical:
            return self.code
        return without_options(self.code, self._step_kinds)

    @cached_property
    def needs(self) -> tuple[Hashable, ...]:
        """The variables that the `stored_code` reads. An option, such as knots, may read more."""
        code = self.stored_code
        return self.reads if code == self.code else variables_in(code)

    @property
    def required(self) -> list[Hashable]:
        """The variables that it `needs`, less those whose gaps it `fills`."""
        return [label for label in self.needs if label not in self.fills]

    @cached_property
    def bare(self) -> bool:
        """Whether its value is just one variable, as that of ``x`` or ``C(x)`` is."""
        return is_bare(self.stored_code, self.needs)

    @property
    def _step_kinds(self) -> tuple[str, ...]:
        return tuple(step["kind"] for step in self.steps)

    def fresh(self) -> "Expression":
        """Return a copy that keeps to itself whatever its transforms learn."""
        return replace(self, steps=[dict(step) for step in self.steps])

    def part(self, code: str) -> "Expression":
        """Return a `fresh` expression for a piece of this one's code."""
        return replace(self.fresh(), code=code, reads=variables_in(code))

    def arguments(self) -> list["Expression"]:
        """Return the parts that it passes to C() and to built-in transforms, or else all of it."""
        return [self.part(code) for code in innermost_arguments(self.code, self._step_kinds)]

    def kinds_of(self, variables: Variables, code: str | None = None) -> dict[Hashable, Any]:
        """Return the kinds as which it is given these variables, or as which a part's `code` is."""
        kinds = kinds_of(variables, code or self.stored_code, self.categorical)
        return {label: self.filled_kinds.get(label, kind) for label, kind in kinds.items()}

    def run(
        self,
        variables: Variables,
        index: pd.Index,
        fitted: FittedRows | None = None,
        comparisons: Comparisons | None = None,
    ) -> Any:
        """Return the result just as the code gives it. Any failure is a ValueError.

        `variables` must have their kinds already, and `index` labels their rows. New transforms
        learn from the `fitted` rows, by default from all.
        """
        if fitted is None:
            fitted = FittedRows(np.arange(len(index)))
        names = self._names(variables, index, fitted, comparisons or Comparisons())
        try:
            with evaluating(self.name):
                return eval(_compiled(self.code), names)
        except ValueError as error:
            for label, column in variables.items():
                cause = why_no_numbers(label, column)
                if cause is not None:
                    raise ValueError(f"{error} {cause}") from error
            raise

    def _names(
        self, variables: Variables, index: pd.Index, fitted: FittedRows, comparisons: Comparisons
    ) -> dict[str, Any]:
        """Return what the names in the code stand for, on these rows."""

        def step_runner(labels: pd.Index, rows: FittedRows) -> Callable[..., Any]:
            def run_numbered(number: int, /, *args: Any, **kwargs: Any) -> Any:
                return run_step(self.steps[number], labels, rows, *args, **kwargs)

            return run_numbered

        def of_cases(option: Callable[..., Any]) -> Any:
            positions = fitted.repeated()
            all_cases = FittedRows(np.arange(len(positions)))
            run_on_cases = step_runner(index[positions], all_cases)
            return option(lambda label: take_rows(variables[label], positions), run_on_cases)

        return {
            **self.constants,
            "I": lambda value: value,
            "_data": variables.__getitem__,
            "_step": step_runner(index, fitted),
            "_of_cases": of_cases,
            "_compare": comparisons,
            "_arguments": lambda value, /, *args, **kwargs: (value, args, kwargs),
        }

    def values(
        self,
        variables: Variables,
        index: pd.Index,
        fitted: FittedRows | None = None,
        number_of: Callable[[Any], float] = _value_or_checksum,
    ) -> Array:
        """Return the result as (n, k) numbers, to compare with others. `number_of` codes a label.

        A row is NaN where it depends on the answer to a comparison with a missing value:
        ``age > 50`` is then unknown, while ``smoker & (packs > 10)`` is False for a non-smoker.
        """
        all_false = Comparisons()
        result = self.run(variables, index, fitted, all_false)
        values = self._as_numbers(result, index, number_of)
        for assumed_true in all_false.alternatives():
            result = self.run(variables, index, fitted, Comparisons(assumed_true))
            unknown = rows_differ(values, self._as_numbers(result, index, number_of))
            values = np.where(unknown[:, None], np.nan, values)
        return values

    def _as_numbers(self, result: Any, index: pd.Index, number_of: Callable[[Any], float]) -> Array:
        with evaluating(self.name):
            if holds_labels(result, booleans=False):
                codes, labels = factorize(result)
                # The code of a missing value picks the last entry.
                by_code = np.array([*map(number_of, labels), np.nan])
                matrix = by_code[codes, None]
            else:
                matrix = as_matrix(result)
        check_rows(self.name, result, len(matrix), index)
        return matrix if matrix.ndim == 2 else matrix.reshape(len(matrix), -1)


def check_rows(name: str, result: Any, count: int, index: pd.Index) -> None:
    """Refuse a factor's result, of `count` values, that is not one value for each row in turn."""
    if count != len(index):
        raise ValueError(
            f"The term {name!r} gives {plural(count, 'value')} for "
            f"{plural(len(index), 'row')}. Make it a column of the data."
        )
    if not isinstance(result, pd.Series | pd.DataFrame):
        return
    if not (result.index.equals(index) or isinstance(result.index, pd.RangeIndex)):
        raise ValueError(f"The term {name!r} reorders the rows. Keep their order.")
