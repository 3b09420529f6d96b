"""Limits of detection: read them, censor the responses at them, and do so again for new values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._bounds import Bounds
from bcell._inputs.checks import check_positive
from bcell._inputs.messages import show, tally
from bcell._inputs.responses import Responses
from bcell._inputs.tables import Table, parse_number
from bcell._typing import Array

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


def limit_arguments(below: Any, above: Any, responses: Responses) -> dict[tuple[str, int], Any]:
    """Sort `censor_below` and `censor_above` by response."""
    found = {}
    for name, given in zip(LIMIT_KEYWORDS, (below, above), strict=True):
        if isinstance(given, pd.DataFrame):
            given = dict(given.items())
        if given is not None and not isinstance(given, Mapping):
            if len(responses.names) > 1:
                raise ValueError(
                    f"There are several responses, so {name} takes a dict, such as "
                    f"{{{show(responses.labels[0])}: limit}}."
                )
            given = {responses.labels[0]: given}
        for key, value in (given or {}).items():
            if value is not None:
                found[name, responses.position(key)] = value
    return found


def read_limit(value: Any, title: str, n: int, read: Callable[[Any, str], Table]) -> Limit:
    """Read a number, or by `read` a value for each row."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{title} is {value}. Give the limit, or a boolean for each row.")
    if np.ndim(value) == 0 and not isinstance(value, str):
        if (number := parse_number(value)) is None or not 0 < number < np.inf:
            raise ValueError(f"{title} is {show(value)}, but a limit is a positive number.")
        return Limit(np.full(n, number), False)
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
    if not flags and set(np.unique(values[~np.isnan(values)]).tolist()) == {0, 1}:
        raise ValueError(
            f"{title} holds only 0 and 1, which may be limits or flags. For flags pass booleans, "
            f"with True for the censored cases. For limits write NaN in place of 0."
        )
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


def _at_limit(table: Table, k: int, cells: Bounds, name: str, limit: Limit) -> Bounds:
    """Return a response's cells, with those at or beyond a limit censored there."""
    (lower, upper), y, below = cells, table.values[:, k], name == _BELOW
    if limit.flags:
        hit, at = limit.values == 1, y
        if (bad := hit & ~((y > 0) & ~np.isnan(upper))).any():
            raise ValueError(
                f"{name} flags {tally(bad, table.index, 'case{s}')} in which {table.title(k)} has "
                f"no positive value to serve as the limit. Put the limit there, or pass limits."
            )
    else:
        at = np.where(limit.values > 0, limit.values, np.nan)
        hit = ((upper <= at) | np.isnan(upper)) & (lower >= 0) if below else lower >= at
        hit &= np.isfinite(at) & (lower < np.inf)
    if below:
        return Bounds(np.where(hit, 0, lower), np.where(hit, at, upper))
    return Bounds(np.where(hit, at, lower), np.where(hit, np.inf, upper))


def bounds_of(
    table: Table, cells: Mapping[int, Bounds], limits: Limits, zeros: Sequence[bool | None]
) -> Bounds | None:
    """Apply the limits and check the result. None if all is plain positive numbers.

    `zeros` says which responses have a zero model. None leaves that to their values.
    """
    allowed = np.array([own is not False for own in zeros])
    if not (cells or limits or allowed.any() or np.isnan(table.values.sum())):
        check_positive(table)
        return None
    bounds = Bounds.of(table.values)
    for k in range(table.width):
        own, title = cells.get(k) or bounds.take(np.s_[:, k]), table.title(k)
        had_zeros, given = own.upper == 0, [limits.get((name, k)) for name in LIMIT_KEYWORDS]
        if given[0] and given[1]:
            flagged = [x.values == 1 for x in filter(None, given) if x.flags]
            crossed = np.all(flagged, 0) if flagged else given[0].values >= given[1].values
            if len(flagged) != 1 and crossed.any():
                raise ValueError(
                    f"The limits of {title} are reversed in {tally(crossed, table.index, 'row{s}')}"
                    f": censor_below must lie below censor_above. Swap or correct them."
                )
        for name, limit in zip(LIMIT_KEYWORDS, given, strict=True):
            own = own if limit is None else _at_limit(table, k, own, name, limit)
        if (bad := np.isnan(own.upper)).any():
            raise ValueError(
                f"{title} has {tally(bad, table.index, 'non-detect{s} without a limit')}, such as "
                f"'ND' or '<LOD'. Pass the limit as censor_below={{{title}: limit}}, or write it "
                f"in the cells, as in '<0.28'."
            )
        low = (own.lower == 0) & (own.upper > 0) & (own.upper < np.inf)
        if (zeros[k] or (allowed[k] and had_zeros.any())) and low.any():
            raise ValueError(
                f"{title} has a zero model and {tally(low, table.index, 'value{s} below a limit')}"
                f", so a low reading may be a true zero or a non-detect, and the data cannot "
                f"tell. If 0 stands for a non-detect, give censor_below and leave {title} out of "
                f"zeros. Otherwise set the non-detects to 0 and leave out the limit."
            )
        bounds.lower[:, k], bounds.upper[:, k] = own
    shown = np.where(bounds.zero & allowed, 1, bounds.values)
    check_positive(Table(table.name, shown, table.labels, table.index))
    return bounds


class Reported(NamedTuple):
    """The responses of the fitted rows, with all that the user has said of them."""

    table: Table
    cells: Mapping[int, Bounds]
    limits: Limits
    arguments: Mapping[tuple[str, int], Any]  #: from which the limits were read
    zeros: Sequence[bool | None]  #: as for `bounds_of`

    def bounds(self) -> Bounds | None:
        """Their checked bounds, or None if they are positive values and nothing more is said."""
        found = bounds_of(self.table, self.cells, self.limits, self.zeros)
        if found is None or self.limits or any(self.zeros):
            return found
        return None if ((found.lower == found.upper) & found.seen).all() else found

    def account(self, bounds: Bounds, weights: Array | None) -> tuple[Incomplete, ...]:
        """What the fit is to remember of each response."""
        closed = bounds.censored & ~bounds.below & ~bounds.above
        kinds = np.array([bounds.below, bounds.above, closed, bounds.missing, bounds.zero])
        counts = (kinds.sum(axis=1) if weights is None else weights @ kinds).T.astype(int).tolist()

        def limit(name: str, k: int) -> float | str | None:
            given = self.arguments.get((name, k))
            return given if given is None or isinstance(given, str) else _if_number(given)

        return tuple(
            Incomplete(bool(asked or own[-1]), (limit(_BELOW, k), limit(_ABOVE, k)), tuple(own))
            for k, (asked, own) in enumerate(zip(self.zeros, counts, strict=True))
        )


def _if_number(value: Any) -> float | None:
    return None if np.ndim(value) else float(value)


def limits_by_row(bounds: Bounds, limits: Limits) -> Bounds:
    """Return the range within which each cell would have been seen.

    Where only the censored cells show their limits, another cell is given the nearest of those
    that would have let it be seen.
    """
    out = Bounds(np.zeros(bounds.lower.shape), np.full(bounds.lower.shape, np.inf))
    for k, (y, censored) in enumerate(zip(bounds.values.T, bounds.censored.T, strict=True)):
        sides = zip(LIMIT_KEYWORDS, out, bounds, (1, -1), (0, np.inf), strict=True)
        for name, found, ends, sign, end in sides:
            hit, limit = censored & (ends[:, k] == end), limits.get((name, k))
            used = np.append(sign * end, np.unique(sign * y[hit]))
            found[:, k] = sign * used[np.maximum(np.searchsorted(used, sign * y) - 1, 0)]
            if limit is not None and not limit.flags:
                found[:, k] = np.where(limit.values > 0, limit.values, end)
            found[hit, k] = y[hit]
    return out


def censored_again(y: Array, bounds: Bounds, limits: Bounds) -> Bounds:
    """Return new values as the same laboratory would have reported them.

    A missing cell stays missing, and an interval moves by whole widths to hold the new value.
    """
    closed = bounds.censored & (bounds.lower > 0) & (bounds.upper < np.inf) & (y > 0)
    width = np.where(closed, bounds.upper - bounds.lower, 1)
    start = np.where(closed, bounds.lower + width * np.floor((y - bounds.lower) / width), y)
    lower, upper = np.maximum(start, 0), np.where(closed, start + width, y)
    kinds = [bounds.missing, (y > 0) & (y <= limits.lower), y >= limits.upper]
    return Bounds(
        np.select(kinds, [0, 0, limits.upper], lower),
        np.select(kinds, [np.inf, limits.lower, np.inf], upper),
    )
