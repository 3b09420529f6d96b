"""The resolved code of a term: reading it, and running it on some rows.

In it ``_data(label)`` reads a per-row variable, ``_step(i, ...)`` runs a stateful transform,
``_compare(i, test, a, b)`` is a comparison that may meet a missing value, ``I`` is the identity,
and any other name is a recorded constant or a Python built-in. Stored fits hold this code, so this
is part of stored format 1.
"""

import ast
import numbers
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from bcell._checks.formula.accidental_levels import why_no_numbers
from bcell._formula.columns.kinds import factorize, gaps_in, take_rows
from bcell._formula.transforms.stateful import CUSTOM, Step, as_matrix, run_step
from bcell._tables.frequencies import FittedRows
from bcell._typing import Array
from bcell._util.messages import evaluating, plural

#: Values that differ by less than this share of their size are equal but for rounding.
ROUNDING = 1e-9
#: The number of each comparison that gives a missing answer for a missing value, to be filled.
TO_BE_FILLED = 0


def is_bare(code: str, variables: tuple[Hashable, ...]) -> bool:
    """Whether resolved code does nothing but read its one variable."""
    return len(variables) == 1 and code == f"_data({variables[0]!r})"


def call_of(name: str, *args: ast.expr) -> ast.Call:
    """The node of ``name(*args)``."""
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


def calls_to(tree: ast.AST, name: str) -> list[ast.Call]:
    """The calls of ``name`` anywhere in a tree."""
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name
    ]


def labels_in(tree: ast.AST) -> tuple[Hashable, ...]:
    """The variables that a tree reads, each once."""
    return tuple(dict.fromkeys(ast.literal_eval(call.args[0]) for call in calls_to(tree, "_data")))


def variables_in(code: str) -> tuple[Hashable, ...]:
    """The variables that resolved code reads."""
    return labels_in(ast.parse(code))


def arguments(code: str, steps: Sequence[Step]) -> list[str]:
    """What resolved code passes to C() and to the built-in transforms around it, else itself."""

    def inside(node: ast.expr) -> Iterator[ast.expr]:
        match node:
            case ast.Call(ast.Name("_arguments"), [value, *_]):
                yield from inside(value)
            case ast.Call(ast.Name("_step"), [ast.Constant(int(i)), *values]) if (
                steps[i]["kind"] not in CUSTOM
            ):
                for value in values if steps[i]["kind"] == "te" else values[:1]:
                    yield from inside(value)
            case _:
                yield node

    return [ast.unparse(node) for node in inside(ast.parse(code, mode="eval").body)]


def is_arithmetic(code: str) -> bool:
    """Whether code only adds, multiplies and so on. It then keeps to its row, and passes NaN on."""
    tree = ast.parse(code)
    calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    others = ast.Compare | ast.BoolOp | ast.IfExp | ast.Subscript | ast.MatMult | ast.comprehension
    plain = not any(isinstance(node, others) for node in ast.walk(tree))
    return plain and calls <= {"_data", "I", "np.log", "np.sqrt", "np.exp"}


def lambda_of(parameters: str, body: ast.expr) -> ast.expr:
    """The node of ``lambda parameters: body``."""
    return ast.parse(f"lambda {parameters}: {ast.unparse(body)}", mode="eval").body


def bodies(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions within it."""
    yield code
    for item in code.co_consts:
        if isinstance(item, CodeType):
            yield from bodies(item)


def _strings_in(constant: Any) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, slice):
        yield from _strings_in((constant.start, constant.stop))
    elif isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _strings_in(item)


def names_in(code: CodeType) -> set[str]:
    """Return the global names, attributes, keywords and strings that a function's code mentions.

    Each version of Python folds different strings into tuples and slices, such as the keys of a
    dict. They are all unfolded, so that the answer is the same in every version.
    """
    return {name for body in bodies(code) for name in _strings_in((body.co_names, body.co_consts))}


@lru_cache(maxsize=256)
def _compile(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


def is_categorical(result: Any, booleans: bool) -> bool:
    """Whether a term's result holds labels. ``booleans`` says whether True and False do."""
    if isinstance(result, dict | pd.DataFrame) or np.ndim(result) != 1:
        return False
    kind = (result if hasattr(result, "dtype") else np.asarray(result)).dtype.kind
    if kind == "O" and not isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
        return pd.api.types.infer_dtype(result) not in ("floating", "mixed-integer-float")
    return booleans if kind == "b" else kind not in "fiu"


def differ(values: Array, others: Array) -> Array:
    """Which rows of two matrices differ. Missing values are equal to each other."""
    same = np.isclose(values, others, rtol=ROUNDING, atol=0, equal_nan=True)
    return np.asarray(~same.all(axis=1))


def checksum(label: Any) -> float:
    """Return a number that stands for a label's text."""
    return zlib.crc32(str(label).encode(errors="replace"))


def _value_or_checksum(label: Any) -> float:
    """Return a number for a label. True, 1 and 1.0 are one label, whose type may vary by row."""
    return float(label) if isinstance(label, numbers.Real | np.bool_) else checksum(label)


class _Comparisons:
    """Answers the comparisons that meet a missing value, which NumPy would call False."""

    def __init__(self, true: Iterable[int] = ()) -> None:
        self.true, self.open = set(true), set[int]()

    def __call__(self, number: int, test: Callable[..., Any], *sides: Any) -> Any:
        result = test(*sides)
        if np.ndim(result) != 1:
            return result
        unknown = np.any([gaps_in(side) for side in sides if np.ndim(side) == 1], axis=0)
        if number == TO_BE_FILLED and isinstance(result, pd.Series):
            return result.astype("boolean").mask(unknown)
        if not unknown.any():
            return result
        self.open.add(number)
        answers = np.where(unknown, number in self.true, np.asarray(result, object)).astype(bool)
        return pd.Series(answers, result.index) if isinstance(result, pd.Series) else answers


@dataclass(frozen=True, eq=False)
class Program:
    """A term's code, with what its names stand for."""

    name: str
    code: str
    constants: Mapping[str, Any]
    steps: list[Step]

    def run(
        self,
        data: Mapping[Hashable, Any],
        index: pd.Index,
        fitted: FittedRows | None = None,
        comparisons: _Comparisons | None = None,
    ) -> Any:
        """The result as the code returns it. Transforms that are new learn from ``fitted``."""
        learn_from = fitted or FittedRows(np.arange(len(index)))

        def step_on(labels: pd.Index, rows: FittedRows) -> Callable[..., Any]:
            return lambda i, /, *a, **k: run_step(self.steps[i], labels, rows, *a, **k)

        def of_cases(option: Callable[..., Any]) -> Any:
            at = learn_from.repeated()
            every = FittedRows(np.arange(len(at)))
            return option(lambda label: take_rows(data[label], at), step_on(index[at], every))

        names = {
            **self.constants,
            "I": lambda value: value,
            "_data": data.__getitem__,
            "_step": step_on(index, learn_from),
            "_of_cases": of_cases,
            "_compare": comparisons or _Comparisons(),
            "_arguments": lambda value, /, *a, **k: (value, a, k),
        }
        try:
            with evaluating(self.name):
                return eval(_compile(self.code), names)
        except ValueError as error:
            notes = (why_no_numbers(label, column) for label, column in data.items())
            if note := next(filter(None, notes), None):
                raise ValueError(f"{error} {note}") from error
            raise

    def check_rows(self, result: Any, count: int, index: pd.Index) -> None:
        """Refuse a result, of ``count`` values, that is not one value for each row in turn."""
        if count != len(index):
            raise ValueError(
                f"The term {self.name!r} gives {plural(count, 'value')} for "
                f"{plural(len(index), 'row')}. Make it a column of the data."
            )
        labels = result.index if isinstance(result, pd.Series | pd.DataFrame) else index
        if not (labels.equals(index) or isinstance(labels, pd.RangeIndex)):
            raise ValueError(f"The term {self.name!r} reorders the rows. Keep their order.")

    def _as_numbers(self, result: Any, index: pd.Index, number_of: Callable[[Any], float]) -> Array:
        with evaluating(self.name):
            if is_categorical(result, booleans=False):
                codes, labels = factorize(result)
                matrix = np.array([*map(number_of, labels), np.nan])[codes, None]
            else:
                matrix = as_matrix(result)
        self.check_rows(result, len(matrix), index)
        return matrix if matrix.ndim == 2 else matrix.reshape(len(matrix), -1)

    def values(
        self,
        data: Mapping[Hashable, Any],
        index: pd.Index,
        fitted: FittedRows | None = None,
        number_of: Callable[[Any], float] = _value_or_checksum,
    ) -> Array:
        """The result as (n, k) numbers, to compare with others. ``number_of`` converts a label.

        A row is NaN where it depends on the answer to a comparison with a missing value:
        ``age > 50`` is then unknown, while ``smoker & (packs > 10)`` is False for a non-smoker.
        """
        first = _Comparisons()
        values = self._as_numbers(self.run(data, index, fitted, first), index, number_of)
        each = [{number} for number in first.open]
        for true in {*map(frozenset, [first.open, *each, *(first.open - one for one in each)])}:
            if true:
                result = self.run(data, index, fitted, _Comparisons(true))
                other = self._as_numbers(result, index, number_of)
                values = np.where(differ(values, other)[:, None], np.nan, values)
        return values


def is_row_wise(evaluate: Callable[[Array], Array], values: Array, gaps: Iterable[Array]) -> bool:
    """Whether a few rows, taken away from the others, keep their ``values``.

    ``evaluate`` takes positions. ``gaps`` mark the missing values of variables that may have some.
    """
    if values.size == 0:
        return True
    values = values.reshape(len(values), -1)
    defined = np.flatnonzero(np.isfinite(values).all(axis=1))
    if not len(defined):
        return True
    spread = defined[:: -max(len(defined) // 7, 1)]
    alone = [defined[values[defined, 0].argmax()], defined[values[defined, 0].argmin()]]
    # A filled gap is probed too: x.fillna(x.mean()) leaves all other rows as they are.
    alone += [defined[gap[defined].argmax()] for gap in gaps]
    for rows in (*np.array(alone)[:, None], spread):
        try:
            again = evaluate(rows).reshape(len(rows), -1)
        except ValueError:
            return False
        size = np.abs(values[rows]) + np.abs(values[spread]).max(axis=0)
        if again.shape != size.shape or not np.all(np.abs(again - values[rows]) <= ROUNDING * size):
            return False
    return True
