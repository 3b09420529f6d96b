"""Warnings that a moment does not exist, with what to ask for in its place."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from bcell._distributions.moments.trims import WHOLE, Trim
from bcell._util.messages import warn


def warn_no_moment(causes: Sequence[str], advice: str) -> None:
    """Give one warning for all the `causes`, which are sentences, if there are any."""
    if causes:
        warn(
            f"{' '.join(causes)} Medians, centiles and probabilities are not affected. {advice}",
            RuntimeWarning,
        )


def warn_no_mean(reasons: Mapping[str, str], trim: Trim) -> None:
    """Explain the infinite means of the positive responses with these names.

    `trim` holds the levels that the user asked for.
    """
    if not reasons:
        return
    which = "" if trim == WHOLE else f" above its quantile at {trim[0]}"
    causes = [f"The mean of {name}{which} is infinite: {why}." for name, why in reasons.items()]
    warn_no_moment(causes, trim_advice(trim, lower_tail=False, upper_tail=True))


def warn_no_variance(causes: Sequence[str]) -> None:
    """Explain infinite variances, if there are any."""
    warn_no_moment(causes, "Use interval(0.5), the quartiles, for the spread.")


def trim_advice(trim: Trim, lower_tail: bool, upper_tail: bool) -> str:
    """Say what to ask for instead of a mean between these levels, which these tails make infinite.

    The advice stays within the levels, and cuts about 1% of their range from each such tail.
    """
    if trim == WHOLE and not lower_tail:
        return (
            "Use the median, or the mean without the highest 1% of values, which trim=0.99 gives."
        )
    low, high = trim
    decimals = 2 - round(math.log10(high - low))
    cut = 10.0**-decimals
    if lower_tail:
        low = cut
    if upper_tail:
        high = min(round(1 - cut, decimals), math.nextafter(1, 0))
    middle = round(sum(trim) / 2, decimals + 1)
    return (
        f"Use the quantile at {middle}, the median of the values asked for, or leave out the "
        f"most extreme of them with trim=({low}, {high})."
    )
