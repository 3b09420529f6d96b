"""The `trim` of a mean: the levels of the two quantiles between which values are averaged."""

from __future__ import annotations

import numpy as np

from bcell.transform import as_floats

Trim = tuple[float, float]
WHOLE: Trim = (0.0, 1.0)


def checked_trim(trim: object) -> Trim:
    """Return a user's `trim` as a pair of levels. One number is the upper level."""
    if trim is None:
        return WHOLE
    levels = as_floats(trim, "trim")  # type: ignore[arg-type]
    is_one_number = levels.ndim == 0
    if is_one_number:
        levels = np.append(0, levels)
    if isinstance(trim, bool) or levels.shape != (2,) or not 0 <= levels[0] < levels[1] <= 1:
        raise ValueError(
            f"'trim' is {trim!r}, which is not a range of quantile levels. Give the level above "
            f"which values are left out, such as 0.99, or a pair such as (0.01, 0.99)."
        )
    low = float(levels[0])
    high = float(levels[1])
    if is_one_number and high <= 0.5:
        # R and scipy.stats.trim_mean read such a number as the share cut from each end.
        raise ValueError(
            f"'trim' is a quantile level, so {high:g} would keep only the lowest values. For "
            f"that, give (0, {high:g}); to cut this share from each end, give "
            f"({high:g}, {1 - high:g})."
        )
    return low, high
