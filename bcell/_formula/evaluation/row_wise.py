"""Test whether a factor's value for a row depends on that row alone.

That of ``I(x - x.mean())`` or of a lag does not. On new data such a factor would be another
covariate. The user's code may do anything, so it is tried on a few rows.
"""

from collections.abc import Callable, Iterable

import numpy as np

from bcell._typing import Array

#: Values that differ by less than this share of their size are equal but for rounding.
ROUNDING = 1e-9
#: About this many rows from all over the table are tried together.
_SPREAD_ROWS = 7


def rows_differ(values: Array, others: Array) -> Array:
    """Tell which rows of two matrices differ. Missing values are equal to each other."""
    same = np.isclose(values, others, rtol=ROUNDING, atol=0, equal_nan=True)
    return np.asarray(~same.all(axis=1))


def is_row_wise(evaluate: Callable[[Array], Array], values: Array, gaps: Iterable[Array]) -> bool:
    """Tell whether a few rows, taken away from the others, keep their `values`.

    The rows with the largest and the smallest value are tried alone. So is a row with each kind of
    gap, since ``x.fillna(x.mean())`` leaves all other rows as they are. Last come some rows from
    all over the table, together and in reverse order.

    Parameters
    ----------
    evaluate : callable
        Gives the values of the rows at some positions, as if there were no others.
    values : ndarray, (n,) or (n, k)
        The values of all rows, evaluated together.
    gaps : iterable of ndarray, each (n,)
        The masks of missing rows, of the variables that may have some.
    """
    if values.size == 0:
        return True
    values = values.reshape(len(values), -1)
    defined = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(defined) == 0:
        return True

    first_column = values[defined, 0]
    singled_out = [first_column.argmax(), first_column.argmin()]
    singled_out += [gap[defined].argmax() for gap in gaps]
    trials = [defined[[position]] for position in singled_out]
    stride = max(len(defined) // _SPREAD_ROWS, 1)
    spread = defined[::-stride]
    trials.append(spread)

    typical_size = np.abs(values[spread]).max(axis=0)
    for rows in trials:
        try:
            apart = evaluate(rows).reshape(len(rows), -1)
        except ValueError:
            return False
        together = values[rows]
        if apart.shape != together.shape:
            return False
        tolerance = ROUNDING * (np.abs(together) + typical_size)
        if not np.all(np.abs(apart - together) <= tolerance):
            return False
    return True
