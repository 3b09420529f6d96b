"""Warn of a spreadsheet's row of totals, which is no case."""

import math

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._typing import Array
from bcell._util.messages import show, warn

#: Among fewer rows than this, a case may equal the sum of the others by chance.
_FEWEST_ROWS = 10
#: A total that was rounded for display is still within this share of the sum.
_TOLERANCE = 1e-3


def warn_of_total(column: Array, title: str, index: pd.Index | None, kept: Array | None) -> None:
    """Warn if a response, in the last row that is fitted, is the sum of all the rows before.

    `column` and `index` are for all the caller's rows. `kept` has the positions of the fitted ones,
    or is None if all are fitted.
    """
    last = len(column) - 1 if kept is None else int(kept[-1])
    if last < _FEWEST_ROWS or column.dtype.kind not in "fiu":
        return
    if _is_sum(column[last], column[:last]):
        label = last if index is None else index[last]
        warn(
            f"In {title}, row {show(label)} is the sum of all the rows above it, so it is probably "
            "the table's total. As a case it distorts every estimate: leave it out.",
            ValueWarning,
        )


def _is_sum(total: float, values: Array) -> bool:
    """Return whether `total` is the sum of the positive `values`, of which some may be missing."""
    first_values = [x for x in values[: _FEWEST_ROWS - 1].tolist() if not math.isnan(x)]
    with np.errstate(all="ignore"):
        # An ordinary case is below the sum of the first few, which spares a pass over them all.
        return bool(total > sum(first_values) and abs(np.nansum(values) / total - 1) < _TOLERANCE)
