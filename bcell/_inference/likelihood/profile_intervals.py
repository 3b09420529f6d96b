"""A profile log-likelihood as a table, and the confidence interval that it gives.

The confidence set of a parameter psi at level 1 - alpha is

    {psi : profile(psi) >= llf - drop},    drop = (the 1 - alpha quantile of chi2(1)) / 2.

With several modes it may have separate pieces. Each is found by walking outwards from a mode.
`profiles` explains a parameter's value and its coordinate.
"""

from __future__ import annotations

import math
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bcell._estimation.fit import Fit
from bcell._inference.likelihood.profiles import Profile, distance_between, profile_of
from bcell._inference.likelihood.validity import (
    SAME_MAXIMUM,
    require_maximum_likelihood,
    require_unpenalized,
)
from bcell._typing import Array
from bcell._util import options
from bcell._util.messages import warn
from bcell._util.progress import each, working

#: The default table reaches this many standard errors on each side, past a 99.9% interval.
_TABLE_REACH = 3.5
#: It has this many steps on each side.
_TABLE_STEPS = 10
#: The first step outwards overshoots a quadratic profile's end by this many standard errors, so
#: that it usually brackets the end.
_OVERSHOOT = 0.1
#: Each further step reaches this many times as far.
_GROWTH = 1.5
#: After this many steps the walk is over 100,000 standard errors out.
_MOST_STEPS = 30
#: The walk goes on until the profile is this far below the cut-off, in case it rises again.
_VALLEY_DEPTH = 2.0
#: A profile that changes less than this between ever wider steps has levelled off for good.
_LEVELLED_OFF = 1e-6
#: An end is solved to this share of a standard error.
_END_TOLERANCE = 1e-5


class _RefitFailed(Exception):
    """The profile has no value at some point. It stops SciPy's root finder, as NaN would not."""


def profile_table(fit: Fit, parameter: str | int, values: Any) -> pd.DataFrame:
    """Return the profile log-likelihood at some values, or by default around the estimate."""
    require_unpenalized(fit, "a profile")
    profile = profile_of(fit, parameter)
    if np.iterable(values):
        options.FITS.check(length_hint(values), "values")
    if values is None:
        values = _values_around_estimate(profile)
    values = np.array(values, dtype=float, ndmin=1)
    if values.ndim != 1:
        raise ValueError(f"values has shape {values.shape}. Give one list of numbers.")

    # Going outwards from the estimate lets each refit start from its neighbour.
    estimate = profile.value(profile.centre)
    order = np.argsort([distance_between(value, estimate) for value in values])
    llf = np.empty(len(values))
    llf[order] = each(profile.llf, values[order].tolist(), "profile")
    _warn_of_refits(profile)
    return pd.DataFrame({"value": values, "llf": llf})


def _values_around_estimate(profile: Profile) -> Array:
    """Return increasing values whose coordinates are evenly spaced on each side of the estimate."""
    reach = _TABLE_REACH * profile.step
    ends = np.clip([profile.centre - reach, profile.centre + reach], *profile.bounds)
    sides = [np.linspace(profile.centre, end, _TABLE_STEPS + 1) for end in ends]
    return np.unique([profile.value(coordinate) for coordinate in np.concatenate(sides).tolist()])


def profile_interval(fit: Fit, parameter: str | int, alpha: float) -> tuple[float, float]:
    """Return the least and the largest value of the confidence set."""
    method = "a profile interval"
    require_unpenalized(fit, method)
    drop = float(stats.chi2.isf(options.significance(alpha), 1) / 2)
    profile = profile_of(fit, parameter)
    require_maximum_likelihood(fit, method)

    with working("profile interval"):
        pieces = _confidence_set(profile, drop)
    _warn_of_refits(profile)
    if len(pieces) > 1:
        listed = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in pieces)
        warn(
            f"Quite different values of {profile.name} fit about equally well (the likelihood "
            f"has separate modes): the data allow {listed}. The interval spans them all and "
            f"can be reported, but the estimate alone and its standard error mislead. Holding "
            f"lambda or the tails fixed usually leaves one range.",
            UserWarning,
        )
    return pieces[0][0], pieces[-1][1]


def _confidence_set(profile: Profile, drop: float) -> list[tuple[float, float]]:
    """Return the separate pieces of the confidence set, as values in increasing order."""
    around_modes: list[tuple[float, float]] = []
    for mode in profile.modes(drop):
        if not any(low <= mode <= high for low, high in around_modes):
            low = _end_of_piece(profile, mode, -1, drop)
            high = _end_of_piece(profile, mode, 1, drop)
            around_modes.append((low, high))

    pieces = [(profile.value(low), profile.value(high)) for low, high in _merged(around_modes)]
    if profile.is_decreasing:
        return [(low, high) for high, low in reversed(pieces)]
    return pieces


def _merged(intervals: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Return the union of some intervals, as disjoint ones in increasing order."""
    merged: list[tuple[float, float]] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            previous_low, previous_high = merged.pop()
            merged.append((previous_low, max(high, previous_high)))
        else:
            merged.append((low, high))
    return merged


def _end_of_piece(profile: Profile, mode: float, side: int, drop: float) -> float:
    """Return the outermost coordinate, on one side of a mode, at which the profile is `drop` down.

    `side` is -1 or 1. A quadratic profile has that end ``sqrt(2 drop)`` standard errors out. Steps
    start just beyond that and grow geometrically, until the profile is well below the cut-off or
    has levelled off. Brent's method then solves for the last crossing of the cut-off.

    The result is the coordinate's bound if the profile does not stay below the cut-off, and NaN
    if a refit that is needed fails.
    """
    cutoff = profile.fit.outcome.llf - drop

    def above_cutoff(coordinate: float) -> float:
        height = profile.llf(profile.value(coordinate)) - cutoff
        if math.isnan(height):
            raise _RefitFailed
        return height

    bound = profile.bounds[1] if side > 0 else profile.bounds[0]
    first_reach = profile.step * (math.sqrt(2 * drop) + _OVERSHOOT)
    inside = mode  # the outermost point known to be above the cut-off
    outside = None  # the point after it, if that is below
    coordinate = mode
    previous_height = math.inf
    for step in range(_MOST_STEPS):
        if coordinate == bound:
            break
        reach = first_reach * _GROWTH**step
        coordinate = float(np.clip(mode + side * reach, *profile.bounds))
        try:
            height = above_cutoff(coordinate)
        except _RefitFailed:
            if outside is None:
                return math.nan
            # A failure beyond the interval does no harm.
            profile.failed.discard(profile.value(coordinate))
            break
        if height >= 0:
            inside = coordinate
            outside = None
        elif outside is None:
            outside = coordinate
        if height < -_VALLEY_DEPTH or abs(height - previous_height) < _LEVELLED_OFF:
            break
        previous_height = height

    if outside is None:
        return bound
    try:
        tolerance = _END_TOLERANCE * profile.step
        return float(optimize.brentq(above_cutoff, inside, outside, xtol=tolerance))
    except _RefitFailed:
        return math.nan


def _warn_of_refits(profile: Profile) -> None:
    """Warn once of the refits that failed, and of any that rose above the fit itself."""
    outcome = profile.fit.outcome
    faults = []
    if profile.failed:
        values = ", ".join(f"{value:.4g}" for value in sorted(profile.failed))
        faults.append(
            f"The fit did not converge with {profile.name} held at {values}, so the profile "
            f"is NaN there. Its other values stand; an end of the interval near these is in "
            f"doubt, and a bootstrap can check it."
        )
    gain = profile.highest - outcome.llf
    if gain > SAME_MAXIMUM + 2 * outcome.llf_error:
        faults.append(
            f"The profile of {profile.name} rises {gain:.3g} above llf, so another value of it "
            f"fits better than the estimate, and neither the estimates nor the interval should "
            f"be reported yet. Refit with it fixed where profile() is highest, or with "
            f"start_params near there."
        )
    if faults:
        warn(" ".join(faults), ConvergenceWarning)
