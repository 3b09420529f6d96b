"""Read responses that are not all plain numbers: a laboratory's text, and intervals."""

import math
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bcell._tables.laboratory import (
    ESTIMATED,
    NOT_DETECTED,
    UNSAFE,
    decoded,
    says_not_detected,
    says_off_scale,
    split_qualifier,
)
from bcell._tables.numeric import Table, as_numbers, parse_number, table_as_given
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import tally

_BEYOND = re.compile(r"(<|≤|≦|⩽|=<|>|≥|≧|⩾|=>)=?\s*(.+)")
_COMMA = re.compile(r"[<>≤≥=\s]*[\d.\s]*\d,\d[\d.,]*")
_RANGE = re.compile(r"[(\[]([^,]+), ([^,]+)[)\]]")
#: ``pandas.cut(x, k)`` lowers its first edge by k / 1000 of a bin. This allows for 100 bins.
_MOST_LOWERED = 0.1

Ends = tuple[float, float]


def _tidy(cell: Any) -> Any:
    """Return text in one Unicode form and without outer spaces, or NaN if it is blank."""
    cell = decoded(cell)
    if isinstance(cell, str):
        return unicodedata.normalize("NFKC", cell).strip() or math.nan
    return cell


def _is_blank(cell: Any) -> bool:
    number = parse_number(cell)
    return number is not None and math.isnan(number)


def _edges(cell: Any) -> Ends | None:
    """Return the edges of an interval or of its text, and None for any other cell."""
    if isinstance(cell, pd.Interval):
        left, right = map(parse_number, (cell.left, cell.right))
    elif isinstance(cell, str) and (written := _RANGE.fullmatch(cell)):
        left, right = map(parse_number, written.groups())
    else:
        return None
    return None if left is None or right is None else (left, right)


def _starts_at_zero(left: float, right: float, among_bins: bool, categorical: bool) -> bool:
    """Return whether a negative edge is only a way to take 0 into the lowest bin.

    ``pandas.cut(include_lowest=True)`` and ``pandas.qcut`` lower that edge by 10**-precision. The
    precision may be 0, but -1 passes only `among_bins`. In the `categorical` that pandas returns,
    so does any other edge that it may have lowered from 0 or above.
    """
    if left == -math.inf:
        return True
    if categorical and -left <= max(1, _MOST_LOWERED * right):
        return True
    precision = round(-math.log10(-left))
    return math.isclose(-left, 10.0**-precision) and precision >= (0 if among_bins else 1)


def _ends_of_text(text: str) -> Ends | None:
    """Return the ends of a laboratory's text, or None. A limit that is not stated is NaN."""
    text, qualifier = split_qualifier(text)
    if qualifier not in ("", *NOT_DETECTED, *ESTIMATED):
        return None
    if match := _BEYOND.fullmatch(text):
        number = parse_number(match[2])
        below = match[1][-1] in "<≤≦⩽"
    else:
        number = parse_number(text)
        below = qualifier in NOT_DETECTED
        if number is not None and not below:
            return number, number
    if number is None:
        if says_off_scale(text):
            return math.nan, math.inf
        return (0, math.nan) if says_not_detected(text) else None
    if not number > 0:
        # A limit that leaves no positive value is refused with the negative ends.
        return -math.inf, 0
    if below:
        return 0, number
    return None if qualifier in NOT_DETECTED else (number, math.inf)


def _ends(cell: Any, among_bins: bool, categorical: bool) -> Ends | None:
    """Return the ends of one tidy cell, or None if it cannot be read."""
    if (number := parse_number(cell)) is not None:
        return (0, math.inf) if math.isnan(number) else (number, number)
    if (edges := _edges(cell)) is not None:
        left, right = edges
        if left < 0 and _starts_at_zero(left, right, among_bins, categorical):
            return 0, right
        return edges
    return _ends_of_text(cell) if isinstance(cell, str) else None


def _fault(cell: Any, categorical: bool) -> str:
    """Return the end of the sentence that refuses a cell which cannot be read, and the way out."""
    number, qualifier = split_qualifier(cell) if isinstance(cell, str) else ("", "")
    if _COMMA.fullmatch(number):
        return (
            ", with a comma that may mark decimals or thousands. Pass "
            "column.replace(',', '.', regex=True) for a decimal point, or "
            "column.replace(',', '', regex=True) for thousands."
        )
    if number in UNSAFE:
        qualifier = number
    if qualifier in UNSAFE:
        return (
            f". The qualifier {qualifier} {UNSAFE[qualifier]}, so it is not read. Set such cells "
            f"to NaN, or write the number or the limit that you trust."
        )
    advice = (
        ". A response holds numbers, text such as '<0.28' or '>500', or pandas.Interval cells. "
        "Convert other text to one of those, or to NaN."
    )
    if qualifier:
        return f"{advice} Only the qualifiers {', '.join(NOT_DETECTED + ESTIMATED)} are read."
    if categorical:
        return (
            f"{advice} If the column comes from pandas.cut, leave out its labels. "
            f"If this is a Stata value label, read the numbers with "
            f"pandas.read_stata(..., convert_categoricals=False). Then pass a top code as "
            f"censor_above, and set a code for no answer to NaN."
        )
    return advice


def read_cells(
    column: Any, title: str, index: pd.Index | None, check: bool = True
) -> Bounds | None:
    """The cells of a Series or a vector; None if its type holds only numbers.

    Without the `check`, what cannot be read counts as 1.
    """
    if column.dtype.kind in "fiubmMc":
        return None
    objects = np.asarray(column, dtype=object)
    try:
        codes, distinct = pd.factorize(objects)
    except TypeError:
        return None
    cells = [_tidy(cell) for cell in distinct]
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    among_bins = all(_edges(cell) is not None or _is_blank(cell) for cell in cells)
    found = [_ends(cell, among_bins, categorical) for cell in cells]
    lower, upper = np.array([*(ends or (1, 1) for ends in found), (0, math.inf)], float)[codes].T
    negative = (lower < 0) & (lower != upper)
    if not check:
        return Bounds(np.where(negative, 1, lower), np.where(negative, 1, upper))
    faults = [
        None if ends else _fault(c, categorical) for c, ends in zip(cells, found, strict=True)
    ]
    if fault := next(filter(None, faults), None):
        bad = np.array([other == fault for other in faults] + [False])[codes]
        raise ValueError(f"{title} has {tally(bad, index, 'non-numeric value{s}', objects)}{fault}")
    if (bad := negative).any():
        raise ValueError(
            f"{title} has {tally(bad, index, 'cell{s} with a negative or zero bound', objects)}. "
            f"Responses are positive: a range starts at 0 or above, and a limit lies above 0. "
            f"Cut off a rounded value's range at 0."
        )
    if (bad := lower > upper).any():
        raise ValueError(
            f"{title} has {tally(bad, index, 'reversed range{s}', objects)}. Swap its ends."
        )
    return Bounds(lower, upper)


def stand_ins(cells: Bounds) -> Array:
    """`Bounds.values`, in which a cell beyond an unstated limit does not pass for missing."""
    return np.where(np.isnan(cells).any(axis=0), 1, cells.values)


def response_table(data: Any, name: str) -> tuple[Table, dict[int, Bounds]]:
    """A table of `stand_ins`, and by position the cells of the columns that have any."""
    columns: list[Bounds | None] = []

    def convert(column: Any, title: str, index: pd.Index | None, advice: str) -> Array:
        columns.append(cells := read_cells(column, title, index))
        return as_numbers(column, title, index, advice) if cells is None else stand_ins(cells)

    table = table_as_given(data, name, "", convert)
    return table, {k: cells for k, cells in enumerate(columns) if cells is not None}


def cells_at(cells: dict[int, Bounds], rows: Array | None) -> dict[int, Bounds]:
    """Some rows of each column's cells; None is all of them."""
    return cells if rows is None else {k: Bounds(a[rows], b[rows]) for k, (a, b) in cells.items()}
