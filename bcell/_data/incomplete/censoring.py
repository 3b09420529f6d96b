"""Limits of detection: read them, and censor the responses of the fit and of new cases at them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._checks.misread.sas_zeros import doubts_of_tiny_responses
from bcell._data.responses import Responses
from bcell._tables.laboratory import ESTIMATED, decoded, says_not_detected, says_off_scale
from bcell._tables.numeric import Table, as_table, by_name, parse_number
from bcell._tables.sas import with_true_zeros
from bcell._tables.values import check_positive
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import listing, show, tally, warn

LIMIT_KEYWORDS = _BELOW, _ABOVE = ("censor_below", "censor_above")


class Limit(NamedTuple):
    """One response's `censor_below` or `censor_above`."""

    values: Array  #: for each row; NaN for none
    flags: bool  #: whether those are 1 where the response's own value is the limit


#: By keyword and the response's position.
Limits = dict[tuple[str, int], Limit]


class Incomplete(NamedTuple):
    """What a fit remembers of a response that may be censored, missing or zero."""

    zeros: bool  #: whether it has a zero model
    #: `censor_below` and `censor_above`, if they are numbers or columns' names.
    limits: tuple[float | str | None, float | str | None]
    #: The cases below a limit, above one, in an interval, missing, and zero.
    counts: tuple[int, ...]
    #: Of limits that were given by row, the highest lower one and the lowest upper one.
    reach: tuple[float | None, float | None]


def limit_arguments(below: Any, above: Any, responses: Responses) -> dict[tuple[str, int], Any]:
    """Sort `censor_below` and `censor_above` by response."""
    found = {}
    for name, given in zip(LIMIT_KEYWORDS, (below, above), strict=True):
        given = by_name(given, ())
        if isinstance(given, pd.DataFrame):
            given = dict(given.items())
        if given is not None and not isinstance(given, Mapping):
            if len(responses.names) > 1:
                raise ValueError(
                    f"There are several responses, so {name} takes a dict, such as "
                    f"{{{show(responses.labels[0])}: limit}}."
                )
            given = {responses.labels[0]: given}
        for k, value in responses.keyed(given or {}, name).items():
            if value is not None:
                found[name, k] = value
    return found


def _refuse_qualifiers(value: Any, title: str) -> None:
    """Refuse a laboratory's column of qualifiers in place of limits, and say what to pass."""
    if np.ndim(value) != 1 or np.asarray(value).dtype.kind not in "OUS":
        return
    cells = pd.unique(np.asarray(value, dtype=object))
    texts = {cell: decoded(cell).strip() for cell in cells if isinstance(cell, str | bytes)}
    marks_censoring = says_not_detected if title.startswith(_BELOW) else says_off_scale
    censored = [cell for cell, text in texts.items() if marks_censoring(text)]
    if not censored and not any(text in ESTIMATED for text in texts.values()):
        return
    if any(parse_number(text) is not None for text in texts.values()):
        return
    column = "column" if getattr(value, "name", None) is None else f"data[{show(value.name)}]"
    marks = listing(censored or ["U", "UJ"], limit=len(texts) + 2)
    raise ValueError(
        f"{title} holds a laboratory's qualifiers, but takes limits or booleans. Pass "
        f"{column}.isin([{marks}]), which flags the cases whose own value is the limit. First set "
        f"any result that was rejected (R) to NaN."
    )


def read_limit(value: Any, title: str, n: int, read: Callable[[Any, str], Table]) -> Limit:
    """Read a number, or by `read` a value for each row."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{title} is {value}. Give the limit, or a boolean for each row.")
    if np.ndim(value) == 0 and not isinstance(value, str):
        if (number := parse_number(value)) is None or not 0 < number < np.inf:
            raise ValueError(f"{title} is {show(value)}, but a limit is a positive number.")
        return Limit(np.full(n, number), False)
    _refuse_qualifiers(value, title)
    table = read(value, title)
    if table.width != 1:
        raise ValueError(f"{title} has {table.width} columns. Give one limit a row.")
    values = table.values[:, 0]
    if (bad := values < 0).any():
        raise ValueError(
            f"{title} has {tally(bad, table.index, 'negative limit{s}', values)}. Give positive "
            f"limits, with NaN for a row that has none."
        )
    flags = pd.api.types.infer_dtype(np.asarray(value, dtype=object).ravel()) == "boolean"
    distinct = set() if flags else set(np.unique(values[~np.isnan(values)]).tolist())
    booleans = "For flags pass booleans, such as column == 1, with True for the censored cases."
    if distinct == {0, 1}:
        raise ValueError(
            f"{title} holds only 0 and 1, which may be limits or flags. {booleans} For limits "
            f"write NaN in place of 0."
        )
    if distinct == {1} and np.isnan(values).any():
        warn(f"{title} holds only 1 and NaN, and is read as a limit of 1. {booleans}", ValueWarning)
    return Limit(values, flags)


def read_limits(
    arguments: Mapping[tuple[str, int], Any],
    labels: Sequence[Any],
    n: int,
    read: Callable[[Any, str], Table],
) -> Limits:
    """`read_limit` for each of the `limit_arguments`."""
    return {
        (name, k): read_limit(value, f"{name}[{show(labels[k])}]", n, read)
        for (name, k), value in arguments.items()
    }


def limits_at(limits: Limits, rows: Array | None) -> Limits:
    """Some rows of each limit; None is all of them."""
    at = slice(None) if rows is None else rows
    return {key: Limit(values[at], flags) for key, (values, flags) in limits.items()}


def check_flags(limits: Limits, lacking: Callable[[int], Array], table: Table) -> None:
    """Refuse flags on the rows in which a response is `lacking` a value to be the limit."""
    for (name, k), limit in limits.items():
        if limit.flags and (bad := (limit.values == 1) & lacking(k)).any():
            raise ValueError(
                f"{name} flags {tally(bad, table.index, 'case{s}')} in which {table.title(k)} has "
                f"no positive value to serve as the limit. Put the limit there, or pass limits."
            )


def limits_beside_blanks(
    limits: Limits, lacking: Callable[[int], Array], table: Table
) -> dict[tuple[str, int], Array]:
    """Return the limits of the rows in which a response is `lacking`, before those are dropped.

    A flag on such a row is refused.
    """
    check_flags(limits, lacking, table)
    found = {}
    for (name, k), limit in limits.items():
        if not limit.flags and (blank := lacking(k) & (limit.values > 0)).any():
            found[name, k] = limit.values[blank]
    return found


def _at_limit(cells: Bounds, below: bool, limit: Limit, intervals: bool) -> Bounds:
    """Return a response's cells, with those at or beyond a limit censored there.

    A cell that states a limit of its own keeps it. Closed ones count if `intervals` is true.
    """
    lower, upper = cells
    if limit.flags:
        hit, at = limit.values == 1, cells.values
    else:
        at, own = np.where(limit.values > 0, limit.values, np.nan), lower == upper
        own |= intervals & cells.closed
        hit = own & (lower >= 0) & (lower < np.inf) & (upper <= at if below else lower >= at)
        hit = (hit | np.isnan(upper if below else lower)) & np.isfinite(at)
    if below:
        return Bounds(np.where(hit, 0, lower), np.where(hit, at, upper))
    return Bounds(np.where(hit, at, lower), np.where(hit, np.inf, upper))


def bounds_of(
    table: Table,
    cells: Mapping[int, Bounds],
    limits: Limits,
    zeros: Sequence[bool | None],
    fitted: Sequence[Incomplete] | None = None,
) -> Bounds | None:
    """Apply the limits and check the result. None if all is plain positive numbers.

    `zeros` says which responses have a zero model. None leaves that to their values. For new
    cases, `fitted` is what the fit remembers of these responses, which may be nothing.
    """
    allowed = np.array([own is not False for own in zeros])
    if not (cells or limits or allowed.any() or np.isnan(table.values.sum())):
        check_positive(table)
        return None
    bounds = Bounds.of(table.values)
    for k, own in cells.items():
        bounds.lower[:, k], bounds.upper[:, k] = own
    for k in range(table.width):
        if allowed[k] or (_BELOW, k) in limits:
            bounds.lower[:, k] = with_true_zeros(bounds.lower[:, k])
            bounds.upper[:, k] = with_true_zeros(bounds.upper[:, k])
    check_flags(limits, lambda k: ~(bounds.values[:, k] > 0) | np.isnan(bounds.upper[:, k]), table)
    for k in range(table.width):
        own, title = bounds.take(np.s_[:, k]), table.title(k)
        had_zeros, given = own.upper == 0, [limits.get((name, k)) for name in LIMIT_KEYWORDS]
        if given[0] and given[1]:
            flagged = [x.values == 1 for x in filter(None, given) if x.flags]
            crossed = np.all(flagged, 0) if flagged else given[0].values >= given[1].values
            if len(flagged) != 1 and crossed.any():
                raise ValueError(
                    f"The limits of {title} are reversed in {tally(crossed, table.index, 'row{s}')}"
                    f": censor_below must lie below censor_above. Swap or correct them."
                )
        # An interval is a rounded value in a fit that has such, and otherwise means what it says.
        intervals = fitted is None or bool(fitted and fitted[k].counts[2])
        for name, limit in zip(LIMIT_KEYWORDS, given, strict=True):
            own = own if limit is None else _at_limit(own, name == _BELOW, limit, intervals)
        for name, ends, what, example in (
            (_BELOW, own.upper, "non-detect{s} without a limit, such as 'ND' or '<LOD'", "<0.28"),
            (_ABOVE, own.lower, "value{s} above an unstated limit, such as '>ULOQ'", ">500"),
        ):
            if (bad := np.isnan(ends)).any():
                keyword = f", or pass {name}={{{title}: limit}}" * (fitted is None)
                raise ValueError(
                    f"{title} has {tally(bad, table.index, what)}. Write the limit in the cells, "
                    f"as in {example!r}{keyword}."
                )
        if (zeros[k] or (allowed[k] and had_zeros.any())) and own.below.any():
            way_out = "Give 0 or a value."
            if fitted is None:
                way_out = (
                    f"If 0 stands for a non-detect, give censor_below and leave {title} out of "
                    f"zeros. Otherwise set the non-detects to 0 and leave out the limit."
                )
            raise ValueError(
                f"{title} has a zero model and "
                f"{tally(own.below, table.index, 'value{s} below a limit')}, so a low reading may "
                f"be a true zero or a non-detect, and the data cannot tell. {way_out}"
            )
        bounds.lower[:, k], bounds.upper[:, k] = own
    shown = np.where(bounds.zero & allowed, 1, bounds.values)
    check_positive(Table(table.name, shown, table.labels, table.index))
    return bounds


def _warn_of_exact(table: Table, k: int, name: str, reach: float, column: Any) -> None:
    """Warn of new numbers without limits, where the fit's limits censored some cases."""
    y, sign = table.values[:, k], "<" if name == _BELOW else ">"
    if (doubtful := y <= reach if name == _BELOW else y >= reach).any():
        add = f"add the column {column!r}, or " * (column is not None)
        warn(
            f"The fit's {name} differed by row, and these cases have none. {table.title(k)} has "
            f"{tally(doubtful, table.index, 'value{s}')} where the fit had censored ones, now "
            f"taken as exact. If any is censored, {add}write it as text: '{sign}{reach:g}'.",
            ValueWarning,
        )


def new_bounds(
    table: Table,
    cells: Mapping[int, Bounds],
    fitted: Sequence[Incomplete],
    column: Callable[[str], Any],
) -> Bounds:
    """Censor new cases as the fit's were. `column` finds a column of theirs, or gives None."""
    limits: Limits = {}
    for k, own in enumerate(fitted):
        for name, given, reach in zip(LIMIT_KEYWORDS, own.limits, own.reach, strict=True):
            title = table.title(k)
            if (limit := column(given) if isinstance(given, str) else given) is not None:
                limits[name, k] = read_limit(limit, f"{name}[{title}]", len(table), as_table)
            elif reach is not None and k not in cells:
                _warn_of_exact(table, k, name, reach, given)
    zeros = [own.zeros for own in fitted] or [False] * table.width
    bounds = bounds_of(table, cells, limits, zeros, fitted) or Bounds(table.values, table.values)
    for message in doubts_of_tiny_responses(table, bounds.upper):
        warn(message, ValueWarning)
    return bounds


@dataclass(frozen=True, eq=False)
class Reported:
    """The responses of the fitted rows, with all that the user has said of them."""

    table: Table
    cells: Mapping[int, Bounds]
    limits: Limits
    arguments: Mapping[tuple[str, int], Any]  #: from which the limits were read
    zeros: Sequence[bool | None]  #: as for `bounds_of`
    beside_blanks: Mapping[tuple[str, int], Array]  #: from `limits_beside_blanks`

    @cached_property
    def bounds(self) -> Bounds | None:
        """Their checked bounds, or None if they are positive values and nothing more is said."""
        found = bounds_of(self.table, self.cells, self.limits, self.zeros)
        if found is None or self.limits or any(self.zeros):
            return found
        return None if ((found.lower == found.upper) & found.seen).all() else found

    def account(self, bounds: Bounds, weights: Array | None) -> tuple[Incomplete, ...]:
        """What the fit is to remember of each response."""
        kinds = np.array([bounds.below, bounds.above, bounds.closed, bounds.missing, bounds.zero])
        counts = (kinds.sum(axis=1) if weights is None else weights @ kinds).T.astype(int).tolist()

        def kept(name: str, k: int) -> tuple[Any, Any]:
            given, side = self.arguments.get((name, k)), LIMIT_KEYWORDS.index(name)
            if given is None or not (isinstance(given, str) or np.ndim(given)):
                return None if given is None else float(given), None
            used = np.sort(bounds.values[kinds[side, :, k], k]).tolist() or [None]
            return given if isinstance(given, str) else None, used[side - 1]

        found = []
        for k, (asked, own) in enumerate(zip(self.zeros, counts, strict=True)):
            limits, reach = zip(kept(_BELOW, k), kept(_ABOVE, k), strict=True)
            found.append(Incomplete(bool(asked or own[-1]), limits, tuple(own), reach))
        return tuple(found)
