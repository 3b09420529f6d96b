"""A spreadsheet's row of totals, which is no case."""

import math

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._typing import Array
from bcell._util.messages import show, warn

#: Among fewer rows than this, a case may equal the sum of the others by chance.
_FEWEST_ROWS = 10
#: A total that was rounded for display is still this close to the sum.
_TOTAL = 1e-3


def warn_of_total(column: Array, title: str, index: pd.Index | None, kept: Array | None) -> None:
    """Warn if a response, in the last row that is fitted, is the sum of all the rows before."""
    last = len(column) - 1 if kept is None else int(kept[-1])
    if last < _FEWEST_ROWS or column.dtype.kind not in "fiu":
        return
    with np.errstate(all="ignore"):
        large = column[last] > sum(
            x for x in column[: _FEWEST_ROWS - 1].tolist() if not math.isnan(x)
        )
        if not (large and abs(np.nansum(column[:last]) / column[last] - 1) < _TOTAL):
            return
    warn(
        f"In {title}, row {show(last if index is None else index[last])} is the sum of all the "
        "rows above it, so it is probably the table's total. As a case it distorts every estimate: "
        "leave it out.",
        ValueWarning,
    )
