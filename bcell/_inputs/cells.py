"""Read responses that are not all plain numbers: a laboratory's text, and intervals."""

import math
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bcell._bounds import Bounds
from bcell._inputs.messages import tally
from bcell._inputs.tables import Table, as_numbers, as_table, parse_number
from bcell._typing import Array

_BEYOND = re.compile(r"(<|≤|≦|⩽|=<|>|≥|≧|⩾|=>)=?\s*(.+)")
_COMMA = re.compile(r"[<>≤≥=\s]*[\d.\s]*\d,\d[\d.,]*")
_RANGE = re.compile(r"[(\[]([^,]+), ([^,]+)[)\]]")
# Without spaces, stops, hyphens and case.
_NON_DETECT = re.compile(
    r"(<|≤|<=|below|b)?(l?lo[dqr]|[mi]?dl|rl|ql|l[dq]|detectionlimit)|n[dq]|<|(not|non|un)detect\w*"
)
_OFF_SCALE = re.compile(r"(>|≥|>=|above|a)?ulo[qd]|(>|≥|>=|above|a)(loq|lq|ql)|>")
#: Where ``pandas.cut(include_lowest=True)`` puts an edge of 0.
_LOWEST_EDGE = -0.001


def _ends(cell: Any) -> tuple[float, float] | None:
    """The ends of one cell, or None if it cannot be read. A limit that is not stated is NaN."""
    if isinstance(cell, str):
        cell = unicodedata.normalize("NFKC", cell).strip() or math.nan
    written = _RANGE.fullmatch(cell) if isinstance(cell, str) else None
    if written or isinstance(cell, pd.Interval):
        left, right = map(parse_number, written.groups() if written else (cell.left, cell.right))
        if left is None or right is None:
            return None
        return 0 if left in (-math.inf, _LOWEST_EDGE) else left, right
    if (number := parse_number(cell)) is not None:
        return (0, math.inf) if math.isnan(number) else (number, number)
    if not isinstance(cell, str):
        return None
    if (match := _BEYOND.fullmatch(cell)) and (limit := parse_number(match[2])) is not None:
        # A limit that leaves no positive value is refused with the negative ends.
        below = match[1][-1] in "<≤≦⩽"
        return (-math.inf, 0) if not limit > 0 else (0, limit) if below else (limit, math.inf)
    word = re.sub(r"[\s.\-_]", "", cell.lower())
    if _OFF_SCALE.fullmatch(word):
        return math.nan, math.inf
    return (0, math.nan) if _NON_DETECT.fullmatch(word) else None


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
    found = [_ends(cell) for cell in distinct]
    lower, upper = np.array([*(ends or (1, 1) for ends in found), (0, math.inf)], float)[codes].T
    negative = (lower < 0) & (lower != upper)
    if not check:
        return Bounds(np.where(negative, 1, lower), np.where(negative, 1, upper))
    commas = [isinstance(cell, str) and bool(_COMMA.fullmatch(cell.strip())) for cell in distinct]
    if (bad := np.array([*commas, False])[codes]).any():
        raise ValueError(
            f"{title} has {tally(bad, index, 'non-numeric value{s}', objects)}, with a comma that "
            f"may mark decimals or thousands. Pass column.replace(',', '.', regex=True) for a "
            f"decimal point, or column.replace(',', '', regex=True) for thousands."
        )
    if (bad := np.array([ends is None for ends in found] + [False])[codes]).any():
        raise ValueError(
            f"{title} has {tally(bad, index, 'non-numeric value{s}', objects)}. A response holds "
            f"numbers, text such as '<0.28' or '>500', or pandas.Interval cells. Convert other "
            f"text to one of those, or to NaN."
        )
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

    table = as_table(data, name, convert=convert)
    return table, {k: cells for k, cells in enumerate(columns) if cells is not None}


def cells_at(cells: dict[int, Bounds], rows: Array | None) -> dict[int, Bounds]:
    """Some rows of each column's cells; None is all of them."""
    return cells if rows is None else {k: Bounds(a[rows], b[rows]) for k, (a, b) in cells.items()}
