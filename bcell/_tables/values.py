"""Checks on single values, and the choice of the rows that a fit uses."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bcell._tables.numeric import Table
from bcell._typing import Array
from bcell._util.messages import plural, tally

#: The dispersion of this many responses has 1,275 parameters, and more suggest a transposed table.
MAX_RESPONSES = 50
WEIGHTS = ("freq_weights", "weights")
_ZEROS = (
    "If those are true zeros, model them with zeros=True. If they are non-detects, give the "
    "limit as censor_below. Or drop those rows."
)
_NEGATIVE = (
    "Correct the negative values, or drop those rows. If {lowest:g} is a code for no answer, set "
    "it to NaN."
)


def check_response_count(p: int) -> None:
    """Refuse no responses, or more than the limit."""
    if p == 0:
        raise ValueError("There is no response. Pass at least one column.")
    if p > MAX_RESPONSES:
        raise ValueError(
            f"There are {p} responses, and the limit is {MAX_RESPONSES}. Fit fewer at a time, "
            "or transpose the table if its rows are not the cases."
        )


def _all_finite(values: Array) -> bool:
    # A sum needs no temporary. Overflow only sends the caller to its exact test.
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()))


def refuse_infinite(values: Array, title: str, index: pd.Index | None) -> None:
    """Refuse infinities in one column."""
    bad = np.isinf(values)
    if bad.any():
        raise ValueError(
            f"{title} has {tally(bad, index, 'infinite value{s}')}. "
            "Correct them, or set them to NaN to mark them as missing."
        )


def check_finite(table: Table) -> None:
    """Refuse infinities; NaN passes."""
    if not _all_finite(table.values):
        for j, column in enumerate(table.values.T):
            refuse_infinite(column, table.title(j), table.index)


def check_positive(table: Table) -> None:
    """Refuse responses outside (0, inf); NaN passes."""
    check_finite(table)
    if table.values.size == 0 or table.values.min() > 0:
        return
    for j, column in enumerate(table.values.T):
        bad = column <= 0
        if bad.any():
            lowest = column[bad].min()
            way_out = _ZEROS if lowest == 0 else _NEGATIVE.format(lowest=lowest)
            raise ValueError(
                f"{table.title(j)} has {tally(bad, table.index, 'value{s} <= 0')}. Box-Cox models "
                f"need positive responses. {way_out}"
            )


def check_weights(table: Table) -> None:
    """Refuse anything but one column of non-negative weights, whole for ``freq_weights``."""
    if table.width != 1:
        raise ValueError(f"{table.name} has {table.width} columns. Pass one weight per row.")
    values = table.values[:, 0]
    refuse_infinite(values, table.name, table.index)
    negative = values < 0
    if negative.any():
        raise ValueError(
            f"{table.name} has {tally(negative, table.index, 'negative value{s}', values)}. "
            "Weights must be >= 0; a weight of 0 leaves a row out."
        )
    if table.name != "freq_weights":
        return
    fractional = values > np.floor(values)
    if fractional.any():
        raise ValueError(
            f"freq_weights has {tally(fractional, table.index, 'fractional value{s}', values)}. "
            "Case counts are whole numbers; pass sampling weights as `weights`."
        )


def gaps_of(tables: Iterable[Table]) -> Iterator[tuple[str, Array]]:
    """Yield the title and the mask of missing rows of each column that may have some."""
    for table in tables:
        if not _all_finite(table.values):
            for j, column in enumerate(table.values.T):
                yield table.title(j), np.isnan(column)


def any_response(gaps: Array, index: pd.Index | None) -> Table:
    """Return a column that is missing where all the responses are, given their (n, p) gaps."""
    column = np.where(gaps.all(axis=1), np.nan, 1.0)
    return Table("every response", column[:, None], index=index)


class Dropped(NamedTuple):
    """How many rows a fit left out, and why."""

    rows: int = 0  #: for a missing value
    columns: tuple[tuple[str, int], ...] = ()  #: each column's or term's title, and its rows
    weightless: int = 0  #: the further rows with a weight of 0


def check_selection(n: int, weights: Sequence[Table], missing: str) -> None:
    """Refuse the arguments by which rows cannot be chosen."""
    if missing not in ("none", "drop", "raise", "marginalize"):
        raise ValueError(
            f"missing must be 'none', 'drop', 'raise' or 'marginalize', not {missing!r}."
        )
    if n == 0:
        raise ValueError("Too few rows: the data has none. Check the filter or subset.")
    for table in weights:
        check_weights(table)


def usable_rows(
    n: int,
    index: pd.Index | None,
    gaps: Iterable[tuple[str, Array]],
    weights: Sequence[Table],
    missing: str,
) -> tuple[Array | None, Dropped]:
    """Return the positions of the rows that a fit uses, or None for all, and count the rest.

    A row is used if it has no gap and no weight of 0. `gaps` has the title and the mask of each
    column that may lack values. A gap in a row without weight is neither refused nor counted.
    """
    gaps = [(title, gap) for title, gap in gaps if gap.any()]
    if not gaps and not weights:
        return None, Dropped()
    has_weight = np.ones(n, dtype=bool)
    for table in weights:
        has_weight &= table.values[:, 0] != 0
    weightless = n - int(has_weight.sum())

    lacking: dict[str, Array] = {}
    for title, gap in gaps:
        rows = gap & has_weight
        if rows.any():
            lacking[title] = rows | lacking.get(title, False)
    causes = [
        f"{title} has {tally(rows, index, 'missing value{s}')}" for title, rows in lacking.items()
    ]
    if causes and missing not in ("drop", "marginalize"):
        raise ValueError(
            f"{causes[0]}. Pass missing='drop' to leave those rows out, or missing='marginalize' "
            f"to use every row that has its covariates and some response."
        )
    if not causes and not weightless:
        return None, Dropped()

    incomplete = np.any(list(lacking.values()), axis=0)
    kept = np.flatnonzero(has_weight & ~incomplete)
    if not len(kept):
        if weightless:
            causes.insert(0, f"a weight of 0 in {plural(weightless, 'row')}")
        raise ValueError(
            f"Too few rows: none of the {n} is left, given that {'; '.join(causes)}. "
            "Leave out the columns that are mostly missing, or check the weights."
        )
    counts = tuple((title, int(rows.sum())) for title, rows in lacking.items())
    return kept, Dropped(n - weightless - len(kept), counts, weightless)
