"""Doubt responses that are all but 0, as SAS's zeros are where no zero model takes them."""

from collections.abc import Iterator

import numpy as np

from bcell._inputs.messages import tally
from bcell._inputs.sas import HOW_SAS_ZEROS_ARISE, SAS_ZERO, TINY, sas_zeros
from bcell._inputs.tables import Table
from bcell._typing import Array

#: A sum of SAS's zeros, or one in other units or per kilocalorie, stays within this factor of it.
_RESCALED = 1e10


def doubts_of_tiny_values(table: Table, fitted: Array) -> Iterator[str]:
    """Yield a message for each response in which SAS's zeros pass for positive values.

    `fitted` (n, p) holds the values as the model takes them, and `table` names them.
    """
    if not fitted.size or not np.fmin.reduce(fitted, axis=None) < TINY:
        return
    tiny = (fitted > 0) & (fitted < TINY)
    near = (fitted > SAS_ZERO / _RESCALED) & (fitted < SAS_ZERO * _RESCALED)
    for k, column in enumerate(fitted.T):
        zeros = near[:, k]
        # A column that is honestly tiny has no ordinary values, or has some in between.
        if not zeros.any() or not np.array_equal(zeros, tiny[:, k]):
            continue
        if (column >= TINY).any() or sas_zeros(column) is not None:
            yield (
                f"{table.title(k)} has {tally(zeros, table.index, 'value{s} next to 0', column)}. "
                f"{HOW_SAS_ZEROS_ARISE}, so these are probably zeros. They count as positive "
                f"values, which distorts every result. Set them to 0 with "
                f"column.mask(column < {TINY:g}, 0), and fit with zeros=True, or with "
                f"censor_below if they are non-detects."
            )
