"""Phrases that the error messages share, and the way in which input warns."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bcell._typing import Array


def show(value: Any) -> str:
    """The repr of a label or value, without NumPy's type names."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[Any], limit: int = 8) -> str:
    """The first few values, separated by commas."""
    shown = [show(value) for value in values]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def plural(count: int, noun: str) -> str:
    """'1 row' or '2 rows'."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def tally(bad: Array, index: Any, what: str, values: Any = None) -> str:
    """Say '13 values <= 0 (first at row 412)'.

    ``what`` has "{s}" where a plural goes. ``index`` labels the rows, or is None for positions.
    The first offender is quoted when ``values`` is given.
    """
    count, first = int(np.count_nonzero(bad)), int(np.argmax(bad))
    row = show(first if index is None else index[first])
    example = "" if values is None else f": {show(values[first])}"
    return f"{count} {what.replace('{s}', '' if count == 1 else 's')} (first at row {row}{example})"


def warn(text: str, category: type[Warning]) -> None:
    """Warn at the line of the user's that called into bcell."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bcell."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def evaluating(term: str) -> Iterator[None]:
    """Run a term's code quietly, and name the term if it fails. Its result is checked later."""
    try:
        with np.errstate(all="ignore"):
            yield
    # A formula runs the user's own code, which may raise anything.
    except Exception as error:
        cause = str(error).rstrip(".")
        if not isinstance(error, ValueError):
            cause = f"{type(error).__name__}: {cause}"
        raise ValueError(f"The term {term!r} cannot be evaluated: {cause}.") from error
