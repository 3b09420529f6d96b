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
_NON_DETECT = re.compile(
    r"(<|≤|<=|below|b)?\s*(l?lo[dqr]|[mi]?dl|rl|ql|detectionlimit)|n[dq]|<|(not|non|un)detect\w*"
)


def _ends(cell: Any) -> tuple[float, float] | None:
    """The ends of one cell, or None if it cannot be read. A limit that is not stated is NaN."""
    if isinstance(cell, pd.Interval):
        left, right = parse_number(cell.left), parse_number(cell.right)
        return None if left is None or right is None else (left if left > -math.inf else 0, right)
    if isinstance(cell, str):
        cell = unicodedata.normalize("NFKC", cell).strip() or math.nan
    if (number := parse_number(cell)) is not None:
        return (0, math.inf) if math.isnan(number) else (number, number)
    if not isinstance(cell, str):
        return None
    if (match := _BEYOND.fullmatch(cell)) and (limit := parse_number(match[2])) is not None:
        # A limit that leaves no positive value is refused with the negative ends.
        below = match[1][-1] in "<≤≦⩽"
        return (-1, limit) if not limit > 0 else (0, limit) if below else (limit, math.inf)
    return (0, math.nan) if _NON_DETECT.fullmatch(re.sub(r"[\s.\-_]", "", cell.lower())) else None


def read_cells(column: Any, title: str, index: pd.Index | None) -> Bounds | None:
    """The cells of a Series or a vector; None if its type holds only numbers."""
    if column.dtype.kind in "fiubmMc":
        return None
    objects = np.asarray(column, dtype=object)
    try:
        codes, distinct = pd.factorize(objects)
    except TypeError:
        return None
    found = [_ends(cell) for cell in distinct]
    commas = [isinstance(cell, str) and bool(_COMMA.fullmatch(cell.strip())) for cell in distinct]
    if (bad := np.array([*commas, False])[codes]).any():
        raise ValueError(
            f"{title} has {tally(bad, index, 'non-numeric value{s}', objects)}, with a comma that "
            f"may mark decimals or thousands. Pass column.str.replace(',', '.') for a decimal "
            f"point, or column.str.replace(',', '') for thousands."
        )
    if (bad := np.array([ends is None for ends in found] + [False])[codes]).any():
        raise ValueError(
            f"{title} has {tally(bad, index, 'non-numeric value{s}', objects)}. A response holds "
            f"numbers, text such as '<0.28' or '>500', or pandas.Interval cells. Convert other "
            f"text to one of those, or to NaN."
        )
    lower, upper = np.array([*found, (0, math.inf)], dtype=float)[codes].T
    if (bad := (lower < 0) & (lower != upper)).any():
        raise ValueError(
            f"{title} has {tally(bad, index, 'cell{s} with a negative or zero bound', objects)}. "
            f"Responses are positive: a range starts at 0 or above, and a limit lies above 0."
        )
    return Bounds(lower, upper)


def stand_ins(cells: Bounds) -> Array:
    """`Bounds.values`, in which a non-detect without a limit does not pass for missing."""
    return np.where(np.isnan(cells.upper), 1, cells.values)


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
