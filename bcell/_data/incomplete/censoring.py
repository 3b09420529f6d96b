"""Censor the responses at their limits, and record what a fit must remember of that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bcell._data.incomplete.limits import ABOVE, BELOW, Limit, LimitKey, Limits, check_flags
from bcell._tables.numeric import Table
from bcell._tables.sas import with_true_zeros
from bcell._tables.values import check_positive
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import tally


class Incomplete(NamedTuple):
    """What a fit remembers of a response that may be censored, missing or zero.

    Stored fits hold the fields in this order.
    """

    zeros: bool  #: whether it has a zero model
    #: `censor_below` and `censor_above`, if they are numbers or the names of columns.
    limits: tuple[float | str | None, float | str | None]
    #: The numbers of cases below a limit, above one, in an interval, missing, and zero.
    counts: tuple[int, ...]
    #: Of the limits by row that censored a case, the highest lower one and the lowest upper one.
    reach: tuple[float | None, float | None]

    @property
    def n_intervals(self) -> int:
        """The number of cases that are known to lie between two positive, finite ends."""
        return self.counts[2]


@dataclass(frozen=True, eq=False)
class Reported:
    """The responses of the fitted rows before censoring, with all that the user said of them."""

    table: Table  #: (n, p), with a number in place of each cell that is text or an interval
    cells: Mapping[int, Bounds]  #: by response, the ends that such cells state
    limits: Limits
    arguments: Mapping[LimitKey, Any]  #: from which the limits were read
    zeros: Sequence[bool | None]  #: as for `bounds_of`
    beside_blanks: Mapping[LimitKey, Array]  #: from `limits_beside_blanks`

    @cached_property
    def bounds(self) -> Bounds | None:
        """The censored cells, or None if all are positive values and nothing more was said."""
        bounds = bounds_of(self.table, self.cells, self.limits, self.zeros)
        if bounds is None or self.limits or any(self.zeros):
            return bounds
        is_value = (bounds.lower == bounds.upper) & bounds.seen
        return None if is_value.all() else bounds

    def to_remember(self, bounds: Bounds, freq_weights: Array | None) -> tuple[Incomplete, ...]:
        """Return what the fit is to remember of each response, given these `bounds`."""
        kinds = np.array(
            [bounds.below, bounds.above, bounds.closed, bounds.missing, bounds.zero]
        )  # (5, n, p)
        totals = kinds.sum(axis=1) if freq_weights is None else freq_weights @ kinds  # (5, p)
        records = []
        for k, counts in enumerate(totals.T.astype(int).tolist()):
            below = self.arguments.get((BELOW, k))
            above = self.arguments.get((ABOVE, k))
            highest_lower = None
            if _is_by_row(below):
                highest_lower = max(bounds.values[bounds.below[:, k], k].tolist(), default=None)
            lowest_upper = None
            if _is_by_row(above):
                lowest_upper = min(bounds.values[bounds.above[:, k], k].tolist(), default=None)
            n_zeros = counts[-1]
            record = Incomplete(
                zeros=bool(self.zeros[k] or n_zeros),
                limits=(_number_or_name(below), _number_or_name(above)),
                counts=tuple(counts),
                reach=(highest_lower, lowest_upper),
            )
            records.append(record)
        return tuple(records)


def _is_by_row(limit: Any) -> bool:
    """Tell whether the argument for a limit is the name of a column, or has a value a row."""
    return isinstance(limit, str) or np.ndim(limit) > 0


def _number_or_name(limit: Any) -> float | str | None:
    """Return the argument for a limit if it can serve for new cases too, and else None."""
    if limit is None or isinstance(limit, str):
        return limit
    return None if _is_by_row(limit) else float(limit)


def bounds_of(
    table: Table,
    cells: Mapping[int, Bounds],
    limits: Limits,
    zeros: Sequence[bool | None],
    fitted: Sequence[Incomplete] | None = None,
) -> Bounds | None:
    """Censor the responses at their limits, and refuse cells that the model cannot have.

    Parameters
    ----------
    table : Table
        (n, p), the responses as numbers, with NaN for missing.
    cells : mapping
        By response, the ends that its cells state, if it holds text or intervals.
    limits : Limits
    zeros : sequence of bool or None
        Whether each response has a zero model. None gives it one if it has zeros.
    fitted : sequence of Incomplete, optional
        None for the data of a fit. For new cases, what the fit remembers of these responses, which
        is empty if its data was complete.

    Returns
    -------
    Bounds or None
        (n, p). None if there are only positive numbers, with no limit and no zero model.
    """
    may_be_zero = np.array([has_model is not False for has_model in zeros])
    if not (cells or limits or may_be_zero.any() or np.isnan(table.values.sum())):
        check_positive(table)
        return None

    bounds = _stated_bounds(table, cells, limits, may_be_zero)

    def lacks_value(k: int) -> Array:
        return np.asarray(~(bounds.values[:, k] > 0) | np.isnan(bounds.upper[:, k]))

    check_flags(limits, lacks_value, table)
    in_fit = fitted is None
    for k in range(table.width):
        column = bounds.take(np.s_[:, k])
        has_zero_model = zeros[k] or (may_be_zero[k] and column.zero.any())
        below = limits.get((BELOW, k))
        above = limits.get((ABOVE, k))
        if below is not None and above is not None:
            _refuse_reversed_limits(below, above, table, k)
        # An interval is a rounded value in a fit that has such, and otherwise means what it says.
        rounded = in_fit or bool(fitted and fitted[k].n_intervals)
        if below is not None:
            column = _censored_below(column, below, rounded)
        if above is not None:
            column = _censored_above(column, above, rounded)
        _refuse_unstated_limits(column, table, k, in_fit)
        if has_zero_model:
            _refuse_nondetects(column, table, k, in_fit)
        bounds.lower[:, k] = column.lower
        bounds.upper[:, k] = column.upper

    apart_from_zeros = np.where(bounds.zero & may_be_zero, 1, bounds.values)
    check_positive(replace(table, values=apart_from_zeros))
    return bounds


def _stated_bounds(
    table: Table, cells: Mapping[int, Bounds], limits: Limits, may_be_zero: Array
) -> Bounds:
    """Return the (n, p) ends before any limit is applied.

    The tiny number that stands for 0 in a file of SAS becomes 0 in the responses in which a 0 has
    a meaning, as a true zero or as a value below a limit.
    """
    bounds = Bounds.of(table.values)
    for k, stated in cells.items():
        bounds.lower[:, k] = stated.lower
        bounds.upper[:, k] = stated.upper
    for k in range(table.width):
        if may_be_zero[k] or (BELOW, k) in limits:
            bounds.lower[:, k] = with_true_zeros(bounds.lower[:, k])
            bounds.upper[:, k] = with_true_zeros(bounds.upper[:, k])
    return bounds


def _limit_or_nan(limit: Limit) -> Array:
    return np.where(limit.values > 0, limit.values, np.nan)


def _may_be_censored(cells: Bounds, rounded: bool) -> Array:
    """Tell which cells a limit applies to: values, and closed intervals if those are `rounded`.

    A cell that states a limit of its own keeps it. A negative or infinite one is left to be
    refused.
    """
    is_value = cells.lower == cells.upper
    if rounded:
        is_value |= cells.closed
    return np.asarray(is_value & (cells.lower >= 0) & (cells.lower < np.inf))


def _censored_below(cells: Bounds, limit: Limit, rounded: bool) -> Bounds:
    """Return one response's cells, with (0, limit) for those at or below their limit."""
    if limit.flags:
        ends = cells.values
        censored = limit.flagged
    else:
        ends = _limit_or_nan(limit)
        at_or_below = _may_be_censored(cells, rounded) & (cells.upper <= ends)
        limit_unstated = np.isnan(cells.upper)  # as in "ND"
        censored = (at_or_below | limit_unstated) & np.isfinite(ends)
    return Bounds(np.where(censored, 0, cells.lower), np.where(censored, ends, cells.upper))


def _censored_above(cells: Bounds, limit: Limit, rounded: bool) -> Bounds:
    """Return one response's cells, with (limit, inf) for those at or above their limit."""
    if limit.flags:
        ends = cells.values
        censored = limit.flagged
    else:
        ends = _limit_or_nan(limit)
        at_or_above = _may_be_censored(cells, rounded) & (cells.lower >= ends)
        limit_unstated = np.isnan(cells.lower)  # as in ">ULOQ"
        censored = (at_or_above | limit_unstated) & np.isfinite(ends)
    return Bounds(np.where(censored, ends, cells.lower), np.where(censored, np.inf, cells.upper))


def _refuse_reversed_limits(below: Limit, above: Limit, table: Table, k: int) -> None:
    """Refuse rows whose lower limit is not below the upper, or that are flagged on both sides."""
    if below.flags != above.flags:
        return
    if below.flags:
        reversed_rows = below.flagged & above.flagged
    else:
        reversed_rows = below.values >= above.values
    if reversed_rows.any():
        raise ValueError(
            f"The limits of {table.title(k)} are reversed in "
            f"{tally(reversed_rows, table.index, 'row{s}')}: censor_below must lie below "
            f"censor_above. Swap or correct them."
        )


def _refuse_unstated_limits(cells: Bounds, table: Table, k: int, in_fit: bool) -> None:
    """Refuse cells such as "ND" that still have no limit. Only a fit takes one as an argument."""
    sides = (
        (BELOW, cells.upper, "non-detect{s} without a limit, such as 'ND' or '<LOD'", "<0.28"),
        (ABOVE, cells.lower, "value{s} above an unstated limit, such as '>ULOQ'", ">500"),
    )
    for keyword, ends, description, example in sides:
        unstated = np.isnan(ends)
        if unstated.any():
            title = table.title(k)
            alternative = f", or pass {keyword}={{{title}: limit}}" if in_fit else ""
            raise ValueError(
                f"{title} has {tally(unstated, table.index, description)}. Write the limit in the "
                f"cells, as in {example!r}{alternative}."
            )


def _refuse_nondetects(cells: Bounds, table: Table, k: int, in_fit: bool) -> None:
    """Refuse values below a limit in a response that has a zero model."""
    if not cells.below.any():
        return
    title = table.title(k)
    way_out = "Give 0 or a value."
    if in_fit:
        way_out = (
            f"If 0 stands for a non-detect, give censor_below and leave {title} out of "
            f"zeros. Otherwise set the non-detects to 0 and leave out the limit."
        )
    raise ValueError(
        f"{title} has a zero model and "
        f"{tally(cells.below, table.index, 'value{s} below a limit')}, so a low reading may "
        f"be a true zero or a non-detect, and the data cannot tell. {way_out}"
    )
