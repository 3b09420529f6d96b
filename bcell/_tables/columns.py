"""Arguments that stand for columns of a table: their names, and expressions of ``pandas.col``."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import typing as pandas_types

from bcell._tables.numeric import Table, as_table, column_of
from bcell._tables.sas import with_true_zeros
from bcell._tables.spelling import warn_of_unmatched_labels

#: The type of ``pandas.col(...)``. Before pandas 3 there is none, and nothing is an instance of ().
_EXPRESSION: Any = getattr(pandas_types, "Expression", ())


def column_names(value: Any) -> tuple[Hashable, ...] | None:
    """Return the names in an argument that gives columns by name; None if it holds the values."""
    if isinstance(value, str):
        return (value,)
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        return tuple(value)
    return None


def named_table(frame: pd.DataFrame, columns: Sequence[Hashable], name: str, source: str) -> Table:
    """Return columns of a frame in the order named, without labels to match responses by."""
    parts = [as_table(column_of(frame, label, source), name).values for label in columns]
    return Table(name, np.hstack(parts), index=frame.index)


def has_expression(value: Any) -> bool:
    """Tell whether an argument is a ``pandas.col`` expression, or a dict or a list with one."""
    if isinstance(value, Mapping):
        return any(map(has_expression, value.values()))
    if isinstance(value, list | tuple):
        # A long list holds a number for each row, and its few types are quicker to test.
        return any(issubclass(kind, _EXPRESSION) for kind in set(map(type, value)))
    return isinstance(value, _EXPRESSION)


def _lack_of_table(expression: Any, name: str) -> ValueError:
    return ValueError(
        f"{name} is {expression!r}, but there is no table to find its columns in. Pass the "
        f"values themselves."
    )


def refuse_expressions(**arguments: Any) -> None:
    """Refuse ``pandas.col`` expressions in arguments that have no table to be evaluated in."""
    for name, value in arguments.items():
        if not has_expression(value):
            continue
        if not isinstance(value, Mapping | list | tuple):
            raise _lack_of_table(value, name)
        items = value.values() if isinstance(value, Mapping) else value
        for item in items:
            refuse_expressions(**{name: item})


def expression_values(expression: Any, frame: pd.DataFrame | None, name: str) -> pd.Series:
    """Return the values of a ``pandas.col`` expression in a table."""
    if frame is None:
        raise _lack_of_table(expression, name)
    label = repr(expression)
    try:
        values = with_true_zeros(frame).assign(**{label: expression})[label]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name}={label} cannot be evaluated: {error}") from error
    # The expression prints as the code that made it, which a formula's check of labels can read.
    # Only a long list or an array within it may print as something else.
    with suppress(SyntaxError):
        code = re.sub(r"\bcol\(", "_data(", label)
        warn_of_unmatched_labels(f"{name}={label}", code, {}, frame)
    return values


def without_expressions(value: Any, frame: pd.DataFrame | None, name: str) -> Any:
    """Return an argument with names or values in place of its ``pandas.col`` expressions.

    A plain ``col("x")`` becomes the name "x", by which new rows can supply the column too.
    """
    if not has_expression(value):
        return value
    if isinstance(value, Mapping):
        return {key: without_expressions(item, frame, name) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [without_expressions(item, frame, name) for item in value]
        if frame is None or not any(isinstance(item, pd.Series) for item in items):
            return items
        columns = [column_of(frame, x, "data") if isinstance(x, str) else x for x in items]
        labels = [getattr(column, "name", j) for j, column in enumerate(columns)]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(labels, axis=1)
    if frame is not None:
        for label in frame.columns:
            if isinstance(label, str) and repr(value) == f"col({label!r})":
                return label
    return expression_values(value, frame, name)
