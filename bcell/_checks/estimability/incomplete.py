"""Refuse censored, missing or zero cells that leave some parameter without information."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._checks.estimability.identification import check_identified
from bcell._checks.estimability.levels import levels_without
from bcell._checks.estimability.separation import separating_slopes
from bcell._data.sample import Sample
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import listing, plural, show, warn

#: Not a seed with which a user's own covariates may have been simulated.
_SEED = 0x9E3779B97F4A7C15
#: A centre, a spread and a skewness need more values than this.
_FEW_VALUES = 5
#: How a message names a column of an unpenalised spline.
_SPLINE_COLUMN = re.compile(r"\b(bs|cr|cc|te)\(")
#: A constant covariate is divided by this, and not by its size of 0.
_SMALLEST_SIZE = 1e-300
#: The message names the covariates with more than this share of the largest separating slope.
_NAMED_SHARE = 0.1
_ADVICE_ON_SEPARATION = (
    "Its log odds have no finite estimate. Merge levels, or give zeros fewer covariates."
)


def check_incomplete(sample: Sample, bounds: Bounds) -> None:
    """Refuse a sample with incomplete cells that cannot be fitted. `bounds` are the sample's."""
    p = sample.endog.shape[1]
    # Unrelated numbers in the cells without a value leave only the relations of the covariates.
    noise = np.random.default_rng(_SEED).lognormal(size=sample.endog.shape)
    filled = replace(sample, endog=np.where(bounds.seen, sample.endog, noise), bounds=None)
    cells = [bounds.take(np.s_[:, k]) for k in range(p)]
    for k in range(p):
        _check_response(sample, k, cells[k])
    check_identified(filled)
    for k in range(p):
        _check_positive_cases(filled, k, cells[k])
        if sample.schema.has_zero_model[k]:
            _check_zero_model(sample, k, cells[k])


def _check_response(sample: Sample, k: int, cells: Bounds) -> None:
    """Refuse response `k` if no cell is bounded on both sides, in all or in one of its levels."""
    title = show(sample.schema.labels[k])
    has_lower_end = cells.lower > 0
    has_upper_end = (cells.upper < np.inf) & ~cells.zero
    two_sided = has_lower_end & has_upper_end
    if not two_sided.any():
        raise ValueError(
            f"All {len(two_sided)} values of {title} are {_kinds_of(cells)}. A fit needs some that "
            f"are positive values or closed intervals. Check its limits and units, or leave it out."
        )
    if not cells.seen.any() and np.ptp(cells.lower) == np.ptp(cells.upper) == 0:
        raise ValueError(f"{title} is constant: every case has the same interval. Leave it out.")
    if two_sided.all():
        return
    for predictor in "mu", "scale", "lmbda":
        for level, rows in levels_without(sample, predictor, k, two_sided):
            # Cases on both sides of their limits do locate a level, but they do no more.
            if predictor == "mu" and has_lower_end[rows].any() and has_upper_end[rows].any():
                continue
            raise ValueError(
                f"In {level}, {title} has no uncensored value: its {plural(len(rows), 'case')} "
                f"are all {_kinds_of(cells.take(rows))}. That level's coefficient has no finite "
                f"estimate. Merge it with another level, or leave out its rows."
            )


def _kinds_of(cells: Bounds) -> str:
    """Return the kinds of incomplete cell among these, as in 'censored or missing'."""
    kinds = {"censored": cells.censored, "zero": cells.zero, "missing": cells.missing}
    return " or ".join(kind for kind, is_of_kind in kinds.items() if is_of_kind.any())


def _check_positive_cases(filled: Sample, k: int, cells: Bounds) -> None:
    """Refuse response `k` if the cases in which it is neither missing nor zero cannot identify it.

    `filled` is the sample with a number in every cell.
    """
    blank = cells.blank
    if not blank.any():
        return
    title = show(filled.schema.labels[k])
    try:
        check_identified(filled.response(k).without("zero").take(np.flatnonzero(~blank)))
    except ValueError as error:
        message = f"Among the cases with a positive {title}: {error}"
        if _SPLINE_COLUMN.search(message):
            message += (
                f" A spline's column is lost where {title} was never seen. Use s() "
                f"in its place, which takes its knots from these cases."
            )
        raise ValueError(message) from None


def _check_zero_model(sample: Sample, k: int, cells: Bounds) -> None:
    """Refuse covariates that tell the zeros of response `k` from its other cases without fail."""
    title = show(sample.schema.labels[k])
    if not cells.zero.any():
        raise ValueError(f"{title} has no zeros to model. Leave it out of zeros.")
    design = sample.schema.designs["zero"][k]
    x = sample.rows.designs["zero"][k]
    if design is None or x is None:
        return
    known = ~cells.missing
    # A level without a zero has no zeros, and one without a positive value has only zeros.
    for amount, needed_rows in ("no", cells.zero), ("only", known & ~cells.zero):
        for level, _ in levels_without(sample, "zero", k, needed_rows):
            raise ValueError(
                f"The zero model of {title} is separated: {level} has {amount} zeros. "
                f"{_ADVICE_ON_SEPARATION}"
            )
    slopes = separating_slopes(_standardised(x[known]), cells.zero[known])
    if slopes is not None:
        names = np.array(design.names)[np.abs(slopes) > _NAMED_SHARE * np.abs(slopes).max()]
        raise ValueError(
            f"The zero model of {title} is separated: for some cases {listing(names)} tell the "
            f"zeros from the other values without fail. {_ADVICE_ON_SEPARATION}"
        )


def _standardised(x: Array) -> Array:
    """Return the columns with a mean of 0 and a largest size of 1."""
    x = x - x.mean(axis=0)
    return np.asarray(x / np.maximum(np.abs(x).max(axis=0), _SMALLEST_SIZE))


def check_pairs(sample: Sample) -> None:
    """Refuse a correlation of two responses that no case has together, in all or in one level."""
    if sample.bounds is None:
        return
    positive = ~sample.bounds.blank
    sample = sample.unpenalized()
    labels = sample.schema.labels
    for j, k in combinations(range(len(labels)), 2):
        together = positive[:, j] & positive[:, k]
        if together.all():
            continue
        pair = f"{show(labels[j])} and {show(labels[k])}"
        if not together.any():
            raise _never_together(pair, "", "Fit them separately, or pass diagonal=True")
        for level, _ in levels_without(sample, "correlation", 0, together):
            raise _never_together(pair, f" in {level}", "Merge that level")


def _never_together(pair: str, where: str, advice: str) -> ValueError:
    return ValueError(
        f"{pair} are never seen together{where}: in every case one of them is missing or zero, so "
        f"their correlation cannot be estimated. {advice}."
    )


def warn_of_few_values(sample: Sample) -> None:
    """Warn of a response that is censored, missing or zero in all but a handful of cases.

    A closed interval counts as a value. A sample of just a few cases gives no warning.
    """
    if sample.schema.incomplete is None or sample.nobs <= 2 * _FEW_VALUES:
        return
    for label, incomplete in zip(sample.schema.labels, sample.schema.incomplete, strict=True):
        n_values = sample.nobs - sum(incomplete.counts) + incomplete.n_intervals
        if n_values <= _FEW_VALUES:
            warn(
                f"{show(label)} has only {plural(n_values, 'value')} among {sample.nobs} cases; "
                f"the rest are censored, missing or zero. Its slopes, spread and centiles rest on "
                f"those and cannot be trusted. Report the share of such cases instead.",
                SpecificationWarning,
            )
