"""Read responses that are not all plain numbers: a laboratory's text, and intervals.

Each cell becomes the two ends between which the response lies:

    2.5, "2.5", "2.5 J"             (2.5, 2.5)
    "<0.28", "0.28 U"               (0, 0.28)
    ">500"                          (500, inf)
    Interval(1, 2), "(1, 2]"        (1, 2)
    NaN, ""                         (0, inf)
    "ND", "<LOD"                    (0, NaN)
    ">ULOQ"                         (NaN, inf)

An end of NaN is a limit that the cell does not state. `censoring` fills it in, or refuses it.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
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

#: A sign of inequality, and what follows it.
_INEQUALITY = re.compile(r"(<|≤|≦|⩽|=<|>|≥|≧|⩾|=>)=?\s*(.+)")
#: A number or a limit with a comma among its digits.
_WITH_COMMA = re.compile(r"[<>≤≥=\s]*[\d.\s]*\d,\d[\d.,]*")
#: An interval as pandas prints it.
_INTERVAL = re.compile(r"[(\[]([^,]+), ([^,]+)[)\]]")
#: ``pandas.cut(x, k)`` lowers its first edge by k / 1000 of a bin. This allows for 100 bins.
_MOST_LOWERED = 0.1

Ends = tuple[float, float]
_MISSING: Ends = (0, math.inf)
#: What a cell that cannot be read counts as, until it is refused or its row is dropped.
_UNREAD: Ends = (1, 1)


def response_table(data: Any, name: str) -> tuple[Table, dict[int, Bounds]]:
    """Read responses, of which some columns may hold text or intervals.

    Returns
    -------
    Table
        (n, p) numbers, which are the `stand_ins` in such columns.
    dict
        By the position of each such column, the ends of its cells.
    """
    cells_by_column: list[Bounds | None] = []

    def convert(column: Any, title: str, index: pd.Index | None, advice: str) -> Array:
        cells = read_cells(column, title, index)
        cells_by_column.append(cells)
        return as_numbers(column, title, index, advice) if cells is None else stand_ins(cells)

    table = table_as_given(data, name, "", convert)
    return table, {k: cells for k, cells in enumerate(cells_by_column) if cells is not None}


def stand_ins(cells: Bounds) -> Array:
    """Return a number for each cell, which is NaN only if the cell is missing.

    These are `Bounds.values`, with 1 for a cell beyond an unstated limit. They let rows be chosen,
    and a formula be evaluated, as for a column of numbers.
    """
    limit_unstated = np.isnan(cells.lower) | np.isnan(cells.upper)
    return np.where(limit_unstated, 1, cells.values)


def cells_at(cells: dict[int, Bounds], rows: Array | None) -> dict[int, Bounds]:
    """Return some rows of each column's cells; None is all of them."""
    if rows is None:
        return cells
    return {k: column.take(rows) for k, column in cells.items()}


def read_cells(
    column: Any, title: str, index: pd.Index | None, check: bool = True
) -> Bounds | None:
    """Return the ends of the cells of a Series or a vector; None if its type is not for such cells.

    `title` and `index` name the column and its rows in messages. Without the `check`, a cell that
    cannot be read, or that has a negative bound, counts as 1.
    """
    if column.dtype.kind in "fiubmMc":
        return None
    objects = np.asarray(column, dtype=object)
    try:
        # Each distinct cell is read once. A missing one has the code -1.
        codes, distinct = pd.factorize(objects)
    except TypeError:
        return None
    cells = [_tidy(cell) for cell in distinct]
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    among_bins = all(_edges(cell) is not None or _is_blank(cell) for cell in cells)
    ends = [_ends(cell, among_bins, categorical) for cell in cells]
    ends_by_code = np.array([*(pair or _UNREAD for pair in ends), _MISSING], dtype=float)
    lower, upper = ends_by_code[codes].T
    # A plain negative number is refused later, as it is in a column of numbers.
    negative = (lower < 0) & (lower != upper)
    if not check:
        return Bounds(np.where(negative, 1, lower), np.where(negative, 1, upper))

    faults = [
        None if pair else _why_unreadable(cell, categorical)
        for cell, pair in zip(cells, ends, strict=True)
    ]
    _refuse_first_fault(faults, codes, objects, title, index)
    if negative.any():
        count = tally(negative, index, "cell{s} with a negative or zero bound", objects)
        raise ValueError(
            f"{title} has {count}. Responses are positive: a range starts at 0 or above, and a "
            f"limit lies above 0. Cut off a rounded value's range at 0."
        )
    is_reversed = lower > upper
    if is_reversed.any():
        raise ValueError(
            f"{title} has {tally(is_reversed, index, 'reversed range{s}', objects)}. Swap its ends."
        )
    return Bounds(lower, upper)


def _tidy(cell: Any) -> Any:
    """Return text in one Unicode form and without outer spaces, or NaN if it is blank."""
    cell = decoded(cell)
    if isinstance(cell, str):
        return unicodedata.normalize("NFKC", cell).strip() or math.nan
    return cell


def _is_blank(cell: Any) -> bool:
    number = parse_number(cell)
    return number is not None and math.isnan(number)


def _ends(cell: Any, among_bins: bool, categorical: bool) -> Ends | None:
    """Return the ends of one tidy cell, or None if it cannot be read.

    `among_bins` says that its column has only intervals and blanks, and `categorical` that the
    column has pandas' categorical type.
    """
    number = parse_number(cell)
    if number is not None:
        return _MISSING if math.isnan(number) else (number, number)
    edges = _edges(cell)
    if edges is not None:
        left, right = edges
        if left < 0 and _starts_at_zero(left, right, among_bins, categorical):
            return 0, right
        return edges
    return _ends_of_text(cell) if isinstance(cell, str) else None


def _edges(cell: Any) -> Ends | None:
    """Return the edges of an interval or of its text, and None for any other cell."""
    written = _INTERVAL.fullmatch(cell) if isinstance(cell, str) else None
    if written:
        left = parse_number(written[1])
        right = parse_number(written[2])
    elif isinstance(cell, pd.Interval):
        left = parse_number(cell.left)
        right = parse_number(cell.right)
    else:
        return None
    return None if left is None or right is None else (left, right)


def _starts_at_zero(left: float, right: float, among_bins: bool, categorical: bool) -> bool:
    """Tell whether a negative edge is only a way to take 0 into the lowest bin.

    ``pandas.cut(include_lowest=True)`` and ``pandas.qcut`` lower that edge by 10**-precision. The
    precision may be 0, but -1 passes only `among_bins`. In the `categorical` that pandas returns,
    so does any other edge that it may have lowered from 0 or above.
    """
    if left == -math.inf:
        return True
    if categorical and -left <= max(1, _MOST_LOWERED * right):
        return True
    precision = round(-math.log10(-left))
    least_precision = 0 if among_bins else 1
    return math.isclose(-left, 10.0**-precision) and precision >= least_precision


def _ends_of_text(cell: str) -> Ends | None:
    """Return the ends of a laboratory's text, or None if it cannot be read."""
    text, qualifier = split_qualifier(cell)
    if qualifier not in ("", *NOT_DETECTED, *ESTIMATED):
        return None
    inequality = _INEQUALITY.fullmatch(text)
    if inequality:
        sign, limit = inequality.groups()
        number = parse_number(limit)
        is_below = sign[-1] in "<≤≦⩽"
    else:
        number = parse_number(text)
        is_below = qualifier in NOT_DETECTED
        if number is not None and not is_below:
            return number, number

    if number is None:
        if says_off_scale(text):
            return math.nan, math.inf
        return (0, math.nan) if says_not_detected(text) else None
    if not number > 0:
        # A limit that leaves no positive value is refused with the negative ends.
        return -math.inf, 0
    if is_below:
        return 0, number
    # ">500 U" contradicts itself.
    return None if qualifier in NOT_DETECTED else (number, math.inf)


def _refuse_first_fault(
    faults: Sequence[str | None], codes: Array, objects: Array, title: str, index: pd.Index | None
) -> None:
    """Refuse the rows whose cells have the same fault as the first that cannot be read.

    `faults` has an entry for each distinct cell, and `codes` says which of those each row has.
    """
    first = next(filter(None, faults), None)
    if first is None:
        return
    # The last entry is for the code -1 of a missing cell.
    has_fault = np.array([fault == first for fault in faults] + [False])
    count = tally(has_fault[codes], index, "non-numeric value{s}", objects)
    raise ValueError(f"{title} has {count}{first}")


def _why_unreadable(cell: Any, categorical: bool) -> str:
    """Return the end of the sentence that refuses a cell which cannot be read, and the way out."""
    number, qualifier = split_qualifier(cell) if isinstance(cell, str) else ("", "")
    if _WITH_COMMA.fullmatch(number):
        return (
            ", with a comma that may mark decimals or thousands. Pass "
            "column.replace(',', '.', regex=True) for a decimal point, or "
            "column.replace(',', '', regex=True) for thousands."
        )
    if number in UNSAFE:
        # The cell is a qualifier alone.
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
