"""Read the limits of detection, ``censor_below`` and ``censor_above``.

For each response, either may be one number, a limit for each row, or a flag for each row that says
that the response's own value is the limit.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.responses import Responses
from bcell._tables.frames import by_name
from bcell._tables.laboratory import ESTIMATED, decoded, says_not_detected, says_off_scale
from bcell._tables.numeric import Table, parse_number
from bcell._typing import Array
from bcell._util.messages import listing, show, tally, warn

BELOW = "censor_below"
ABOVE = "censor_above"
LIMIT_KEYWORDS = (BELOW, ABOVE)


class Limit(NamedTuple):
    """One response's `censor_below` or `censor_above`."""

    values: Array  #: (n,), each row's limit, with NaN or 0 for none
    flags: bool  #: whether `values` are instead 1 where the response's own value is the limit

    @property
    def flagged(self) -> Array:
        """Which rows are flagged, if the values are `flags`."""
        return np.asarray(self.values == 1)


#: One of the `LIMIT_KEYWORDS`, and the position of a response.
LimitKey = tuple[str, int]
Limits = dict[LimitKey, Limit]
#: Makes a table of an argument with a value for each row, given its name in messages.
RowReader = Callable[[Any, str], Table]


def limit_arguments(below: Any, above: Any, responses: Responses) -> dict[LimitKey, Any]:
    """Sort `censor_below` and `censor_above` by response, and leave their values unread."""
    arguments = {}
    for keyword, given in ((BELOW, below), (ABOVE, above)):
        by_response = _as_dict_by_response(given, keyword, responses)
        for k, value in responses.keyed(by_response, keyword).items():
            if value is not None:
                arguments[keyword, k] = value
    return arguments


def _as_dict_by_response(given: Any, keyword: str, responses: Responses) -> Mapping[Any, Any]:
    given = by_name(given, ())
    if given is None:
        return {}
    if isinstance(given, pd.DataFrame):
        return dict(given.items())
    if isinstance(given, Mapping):
        return given
    if len(responses.names) > 1:
        raise ValueError(
            f"There are several responses, so {keyword} takes a dict, such as "
            f"{{{show(responses.labels[0])}: limit}}."
        )
    return {responses.labels[0]: given}


def read_limits(
    arguments: Mapping[LimitKey, Any], labels: Sequence[Any], n: int, read: RowReader
) -> Limits:
    """Apply `read_limit` to each of the `limit_arguments`. `labels` are those of the responses."""
    return {
        (keyword, k): read_limit(value, f"{keyword}[{show(labels[k])}]", n, read)
        for (keyword, k), value in arguments.items()
    }


def read_limit(value: Any, title: str, n: int, read: RowReader) -> Limit:
    """Read one number for all `n` rows, or by `read` a limit or a flag for each."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{title} is {value}. Give the limit, or a boolean for each row.")
    if np.ndim(value) == 0 and not isinstance(value, str):
        number = parse_number(value)
        if number is None or not 0 < number < np.inf:
            raise ValueError(f"{title} is {show(value)}, but a limit is a positive number.")
        return Limit(np.full(n, number), flags=False)

    _refuse_qualifiers(value, title)
    table = read(value, title)
    if table.width != 1:
        raise ValueError(f"{title} has {table.width} columns. Give one limit a row.")
    values = table.values[:, 0]
    negative = values < 0
    if negative.any():
        raise ValueError(
            f"{title} has {tally(negative, table.index, 'negative limit{s}', values)}. Give "
            f"positive limits, with NaN for a row that has none."
        )
    flags = pd.api.types.infer_dtype(np.asarray(value, dtype=object).ravel()) == "boolean"
    if not flags:
        _check_not_meant_as_flags(values, title)
    return Limit(values, flags)


def _refuse_qualifiers(value: Any, title: str) -> None:
    """Refuse a laboratory's column of qualifiers in place of limits, and say what to pass."""
    if np.ndim(value) != 1 or np.asarray(value).dtype.kind not in "OUS":
        return
    cells = pd.unique(np.asarray(value, dtype=object))
    texts = {cell: decoded(cell).strip() for cell in cells if isinstance(cell, str | bytes)}
    marks_censoring = says_not_detected if title.startswith(BELOW) else says_off_scale
    censored = [cell for cell, text in texts.items() if marks_censoring(text)]
    if not censored and not any(text in ESTIMATED for text in texts.values()):
        return
    if any(parse_number(text) is not None for text in texts.values()):
        return
    column = "column" if getattr(value, "name", None) is None else f"data[{show(value.name)}]"
    marks = censored or ["U", "UJ"]
    raise ValueError(
        f"{title} holds a laboratory's qualifiers, but takes limits or booleans. Pass "
        f"{column}.isin([{listing(marks, limit=len(marks))}]), which flags the cases whose own "
        f"value is the limit. First set any result that was rejected (R) to NaN."
    )


def _check_not_meant_as_flags(limits: Array, title: str) -> None:
    """Refuse limits that are all 0 or 1, and warn of ones that are all 1 or NaN."""
    gaps = np.isnan(limits)
    distinct = set(np.unique(limits[~gaps]).tolist())
    advice = "For flags pass booleans, such as column == 1, with True for the censored cases."
    if distinct == {0, 1}:
        raise ValueError(
            f"{title} holds only 0 and 1, which may be limits or flags. {advice} For limits "
            f"write NaN in place of 0."
        )
    if distinct == {1} and gaps.any():
        warn(f"{title} holds only 1 and NaN, and is read as a limit of 1. {advice}", ValueWarning)


def limits_at(limits: Limits, rows: Array | None) -> Limits:
    """Return some rows of each limit; None is all of them."""
    if rows is None:
        return limits
    return {key: Limit(limit.values[rows], limit.flags) for key, limit in limits.items()}


def check_flags(limits: Limits, lacking: Callable[[int], Array], table: Table) -> None:
    """Refuse flags on the rows in which a response has no value that could be the limit.

    ``lacking(k)`` is the mask of those rows for response k. `table` names responses and rows.
    """
    for (keyword, k), limit in limits.items():
        if not limit.flags:
            continue
        without_value = limit.flagged & lacking(k)
        if without_value.any():
            raise ValueError(
                f"{keyword} flags {tally(without_value, table.index, 'case{s}')} in which "
                f"{table.title(k)} has no positive value to serve as the limit. Put the limit "
                f"there, or pass limits."
            )


def limits_beside_blanks(
    limits: Limits, lacking: Callable[[int], Array], table: Table
) -> dict[LimitKey, Array]:
    """Return the limits of the rows in which a response is blank, before those rows are dropped.

    The checks use them to doubt blanks that stand for non-detects. A flag on such a row is refused.
    The arguments are those of `check_flags`.
    """
    check_flags(limits, lacking, table)
    beside_blanks = {}
    for (keyword, k), limit in limits.items():
        if limit.flags:
            continue
        blank_with_limit = lacking(k) & (limit.values > 0)
        if blank_with_limit.any():
            beside_blanks[keyword, k] = limit.values[blank_with_limit]
    return beside_blanks
