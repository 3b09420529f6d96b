"""Refuse censored, missing or zero cells that leave some parameter without information."""

import re
from dataclasses import replace
from itertools import combinations, islice

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._checks.estimability.identification import check_identified
from bcell._checks.estimability.small_levels import own_levels
from bcell._data.sample import Sample
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import listing, plural, show, warn

#: Logistic regression converges in far fewer steps unless it is separated.
_STEPS = 40
#: Log odds beyond this are worth a look: a separated fit adds about 1 to them in each step.
_CERTAIN = 15.0
#: Not one with which a user's own covariates may have been simulated.
_SEED = 0x9E3779B97F4A7C15
#: A centre, a spread and a skewness need more values than this.
_FEW_VALUES = 5
#: How a message names a column of an unpenalised spline.
_SPLINE_COLUMN = re.compile(r"\b(bs|cr|cc|te)\(")


def check_sample(sample: Sample) -> None:
    """Refuse a sample that cannot be fitted, whether or not it is complete."""
    sample = sample.unpenalized()
    if (bounds := sample.bounds) is None:
        check_identified(sample)
        return
    # Unrelated numbers in the cells without a value leave only the relations of the covariates.
    noise = np.random.default_rng(_SEED).lognormal(size=sample.endog.shape)
    plain = replace(sample, endog=np.where(bounds.seen, sample.endog, noise), bounds=None)
    for k in range(sample.endog.shape[1]):
        _check_response(sample, k, bounds.take(np.s_[:, k]))
    check_identified(plain)
    for k, label in enumerate(sample.schema.labels):
        if (blank := (bounds.blank)[:, k]).any():
            try:
                check_identified(plain.response(k).without("zero").take(np.flatnonzero(~blank)))
            except ValueError as error:
                message = f"Among the cases with a positive {show(label)}: {error}"
                if _SPLINE_COLUMN.search(message):
                    message += (
                        f" A spline's column is lost where {show(label)} was never seen. Use s() "
                        f"in its place, which takes its knots from these cases."
                    )
                raise ValueError(message) from None
        if sample.schema.has_zero_model[k]:
            _check_zero_model(sample, k, bounds.take(np.s_[:, k]))


def _kinds(cells: Bounds) -> str:
    names = {"censored": cells.censored, "zero": cells.zero, "missing": cells.missing}
    return " or ".join(name for name, own in names.items() if own.any())


def _check_response(sample: Sample, k: int, cells: Bounds) -> None:
    """Refuse a response, or a level of its covariates, of which no value is pinned down."""
    title, low, high = show(sample.schema.labels[k]), cells.lower > 0, cells.upper < np.inf
    high &= ~cells.zero
    if not (pinned := low & high).any():
        raise ValueError(
            f"All {len(low)} values of {title} are {_kinds(cells)}. A fit needs some that are "
            f"positive values or closed intervals. Check its limits and units, or leave it out."
        )
    if not cells.seen.any() and np.ptp(cells.lower) == np.ptp(cells.upper) == 0:
        raise ValueError(f"{title} is constant: every case has the same interval. Leave it out.")
    for key in ("mu", "scale", "lmbda") if not pinned.all() else ():
        for name, rows in own_levels(sample, key, k, pinned):
            # Cases on both sides of their limits do locate a level, but they do no more.
            if key != "mu" or not (low[rows].any() and high[rows].any()):
                raise ValueError(
                    f"In {name}, {title} has no uncensored value: its {plural(len(rows), 'case')} "
                    f"are all {_kinds(cells.take(rows))}. That level's coefficient has no finite "
                    f"estimate. Merge it with another level, or leave out its rows."
                )


def _check_zero_model(sample: Sample, k: int, cells: Bounds) -> None:
    """Refuse covariates that tell the zeros from the other cases without fail."""
    design, x = sample.schema.designs["zero"][k], sample.rows.designs["zero"][k]
    title, known = show(sample.schema.labels[k]), ~cells.missing
    if not cells.zero.any():
        raise ValueError(f"{title} has no zeros to model. Leave it out of zeros.")
    if design is None or x is None:
        return
    way_out = "Its log odds have no finite estimate. Merge levels, or give zeros fewer covariates."
    for kind, others in ("no", cells.zero), ("only", known & ~cells.zero):
        for name, _ in own_levels(sample, "zero", k, others):
            raise ValueError(
                f"The zero model of {title} is separated: {name} has {kind} zeros. {way_out}"
            )
    x = x[known] - x[known].mean(axis=0)
    slopes = _separating(x / np.maximum(np.abs(x).max(axis=0), 1e-300), cells.zero[known])
    if slopes is not None:
        names = np.array(design.names)[np.abs(slopes) > 0.1 * np.abs(slopes).max()]
        raise ValueError(
            f"The zero model of {title} is separated: for some cases {listing(names)} tell the "
            f"zeros from the other values without fail. {way_out}"
        )


def _separating(x: Array, zero: Array) -> Array | None:
    """The last step in the slopes of a logistic regression that runs off, or else None."""
    x, odds = np.column_stack([np.ones(len(x)), x]), np.zeros(len(x))
    for _ in range(_STEPS):
        chance, rest = special.expit(odds), special.expit(-odds)
        information = (x.T * (chance * rest)) @ x
        step = np.linalg.lstsq(information, np.where(zero, rest, -chance) @ x, rcond=1e-15)[0]
        odds += (change := x @ step)
        if np.abs(change).max() < 1e-6:
            return None
        # Only a separating direction improves every case's fit at once.
        signed = np.where(zero, change, -change)
        if np.abs(odds).max() > _CERTAIN and signed.min() > -1e-3 * signed.max():
            break
    return np.asarray(step[1:])


def check_pairs(sample: Sample) -> None:
    """Refuse a correlation of two responses that no case has together."""
    if sample.bounds is None:
        return
    sample = sample.unpenalized()
    assert sample.bounds is not None
    known, labels = ~sample.bounds.blank, sample.schema.labels
    for j, k in combinations(range(len(labels)), 2):
        both, where = known[:, j] & known[:, k], ""
        levels = own_levels(sample, "correlation", 0, both) if not both.all() else iter(())
        if both.any() and not (where := "".join(f" in {name}" for name, _ in islice(levels, 1))):
            continue
        way_out = "Merge that level" if where else "Fit them separately, or pass diagonal=True"
        raise ValueError(
            f"{show(labels[j])} and {show(labels[k])} are never seen together{where}: in every "
            f"case one of them is missing or zero, so their correlation cannot be estimated. "
            f"{way_out}."
        )


def warn_of_few_values(sample: Sample) -> None:
    """Warn of a response that is censored, missing or zero in all but a handful of cases."""
    for label, own in zip(sample.schema.labels, sample.schema.incomplete or (), strict=False):
        if (
            (left := sample.nobs - sum(own.counts) + own.n_intervals)
            <= _FEW_VALUES
            < sample.nobs / 2
        ):
            warn(
                f"{show(label)} has only {plural(left, 'value')} among {sample.nobs} cases; the "
                f"rest are censored, missing or zero. Its slopes, spread and centiles rest on "
                f"those and cannot be trusted. Report the share of such cases instead.",
                SpecificationWarning,
            )
