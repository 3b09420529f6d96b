"""Phrases that the error messages share, and the one way in which the package warns."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bcell._typing import Array

#: Frames of these packages are never the user's. The last two stand between a user's line and
#: bcell's cached properties and context managers.
_INTERNAL = ("bcell", "functools", "contextlib")


def show(value: Any) -> str:
    """Return the repr of a label or value, without NumPy's type names."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, np.generic):
        value = value.item()
    return repr(value)


def listing(values: Iterable[Any], limit: int = 8) -> str:
    """Return the first few values, separated by commas."""
    shown = [show(value) for value in values]
    text = ", ".join(shown[:limit])
    if len(shown) > limit:
        text += f" and {len(shown) - limit} more"
    return text


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, as in '1 row' or '2 rows'."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def tally(bad: Array, index: Any, what: str, values: Any = None) -> str:
    """Say '13 values <= 0 (first at row 412)'.

    ``what`` has "{s}" where a plural goes. ``index`` labels the rows, or is None for positions.
    The first offender is quoted when ``values`` is given.
    """
    count = int(np.count_nonzero(bad))
    first = int(np.argmax(bad))
    description = what.replace("{s}", "" if count == 1 else "s")
    row = show(first if index is None else index[first])
    example = "" if values is None else f": {show(values[first])}"
    return f"{count} {description} (first at row {row}{example})"


def warn(text: str, category: type[Warning]) -> None:
    """Warn at the line of the user's that called into bcell."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _INTERNAL:
            break
        frame = frame.f_back
        level += 1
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
