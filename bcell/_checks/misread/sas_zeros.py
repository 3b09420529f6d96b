"""Doubt SAS's zeros that could not be read as 0: those without a zero model, or transformed.

``pandas.read_sas`` gives `SAS_ZERO`, 5.4e-79, for each 0 of a transport file. `bcell._tables.sas`
reads that very number as 0 wherever a 0 can be fitted.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from bcell._tables.numeric import Table
from bcell._tables.sas import HOW_SAS_ZEROS_ARISE, SAS_ZERO, TINY, sas_zeros
from bcell._typing import Array
from bcell._util.messages import plural, tally

#: A sum of SAS's zeros, or one in other units or per kilocalorie, stays within this factor of it.
_RESCALED = 1e10
#: The natural and the common logarithm of SAS's zero.
_LOGARITHMS = (float(np.log(SAS_ZERO)), float(np.log10(SAS_ZERO)))
#: The precision of float32, in which a logarithm may have been kept.
_SAME_LOGARITHM = 1e-5
#: Only in a term with a logarithm, a quotient or a test does a tiny number act unlike 0.
_TELLS_FROM_ZERO = re.compile(r"log|/|\*\*\s*\(?-|[<>]|[=!]=|bool|sign|where")
_SET_TO_ZERO = f"Set them to 0 with column.mask(column.abs() < {TINY:g}, 0)"


def _rescaled_zeros(column: Array) -> Array | None:
    """Return which values are SAS's zeros, in any units, or None if none are."""
    size = np.abs(column)
    zeros = (size > SAS_ZERO / _RESCALED) & (size < SAS_ZERO * _RESCALED)
    # A column that is honestly tiny has no ordinary values, or has some in between.
    if not zeros.any() or not np.array_equal(zeros, (size > 0) & (size < TINY)):
        return None
    has_ordinary_values = (size >= TINY).any()
    if has_ordinary_values or sas_zeros(column) is not None:
        return zeros
    return None


def doubts_of_tiny_responses(table: Table, fitted: Array) -> Iterator[str]:
    """Yield a message for each response in which SAS's zeros pass for positive values.

    `fitted` (n, p) holds the values as the model takes them, and `table` names them.
    """
    if not fitted.size or not np.fmin.reduce(fitted, axis=None) < TINY:
        return
    for k, column in enumerate(fitted.T):
        zeros = _rescaled_zeros(column)
        if zeros is not None:
            yield (
                f"{table.title(k)} has {tally(zeros, table.index, 'value{s} next to 0', column)}. "
                f"{HOW_SAS_ZEROS_ARISE}, so these are probably zeros. They count as positive "
                f"values, which distorts every result. {_SET_TO_ZERO}, and fit with zeros=True, "
                f"or with censor_below if they are non-detects."
            )


def doubts_of_tiny_variable(
    title: str, column: Array, lowest: float, terms: Sequence[str]
) -> Iterator[str]:
    """Yield a message if a column that the `terms` read was computed from SAS's zeros.

    Either its `lowest` value is their logarithm, or it holds them in other units, and some term
    tells them from 0.
    """
    if any(abs(lowest - logarithm) < _SAME_LOGARITHM for logarithm in _LOGARITHMS):
        yield (
            f"{title} is {lowest:g} in {plural(int((column == lowest).sum()), 'row')}. "
            f"{HOW_SAS_ZEROS_ARISE}, and this is the logarithm of that number. Leave out those "
            f"rows, or use a transform that is finite at 0."
        )
    term = next(filter(_TELLS_FROM_ZERO.search, terms), None)
    if term is None:
        return
    zeros = _rescaled_zeros(column)
    if zeros is not None:
        yield (
            f"{title} has {plural(int(zeros.sum()), 'value')} next to 0, such as "
            f"{column[zeros][0]:.2g}. {HOW_SAS_ZEROS_ARISE}, so these are probably zeros, which "
            f"the term {term!r} does not take them for. {_SET_TO_ZERO}."
        )
