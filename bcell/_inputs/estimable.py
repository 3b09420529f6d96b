"""Refuse censored, missing or zero cells that leave some parameter without information."""

from dataclasses import replace

import numpy as np
from scipy import special

from bcell._bounds import Bounds
from bcell._inputs.identification import check_identified
from bcell._inputs.levels import own_levels
from bcell._inputs.messages import listing, plural, show
from bcell._inputs.sample import Sample
from bcell._typing import Array

#: Logistic regression converges in far fewer steps unless it is separated.
_STEPS = 40
#: Log odds beyond this are worth a look: a separated fit adds about 1 to them in each step.
_CERTAIN = 15.0


def check_sample(sample: Sample) -> None:
    """Refuse a sample that cannot be fitted, whether or not it is complete."""
    if (bounds := sample.bounds) is None:
        check_identified(sample)
        return
    # Unrelated numbers in the cells without a value leave only the relations of the covariates.
    noise = np.random.default_rng(0).lognormal(size=sample.endog.shape)
    plain = replace(sample, endog=np.where(bounds.seen, sample.endog, noise), bounds=None)
    for k in range(sample.endog.shape[1]):
        _check_response(sample, k, bounds.take(np.s_[:, k]))
    check_identified(plain)
    for k, label in enumerate(sample.schema.labels):
        if (blank := (bounds.blank)[:, k]).any():
            try:
                check_identified(plain.response(k).without("zero").take(np.flatnonzero(~blank)))
            except ValueError as error:
                raise ValueError(
                    f"Among the cases with a positive {show(label)}: {error}"
                ) from None
        if sample.schema.hurdles[k]:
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
            f"All {len(low)} values of {title} are {_kinds(cells)}, so its law cannot be "
            f"estimated. Check its limits and units, or leave it out."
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
    if sample.bounds is not None:
        known = ~sample.bounds.blank * 1.0
        for j, k in np.argwhere(known.T @ known == 0):
            first, second = (show(sample.schema.labels[i]) for i in (j, k))
            raise ValueError(
                f"{first} and {second} are never seen together: in every case one of them is "
                f"missing or zero. Their correlation cannot be estimated. Fit them separately, or "
                f"pass diagonal=True."
            )
