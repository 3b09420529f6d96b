"""Say when an answer rests on a curve outside the range in which data determine it."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.ranges import Extrapolation, FittedRange
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._typing import Array
from bcell._util.messages import listing, show, tally, warn

#: The predictors that set the law of one response's positive values.
POSITIVE_PART = ("mu", "scale", "lmbda", "shape")
#: Those that set one response's whole law, and the law of several together.
MARGINAL = (*POSITIVE_PART, "zero")
JOINT = (*MARGINAL, "correlation")
#: The mask of a question about every response in every row.
EVERY_CELL = np.array(True)
#: With a curve for each of many levels, a warning that listed all would not be read.
_MOST_FINDINGS = 4


def needs(asked: Array, predictors: Collection[str]) -> dict[str, Array]:
    """Return that an answer needs these predictors in the cells that are `asked` about."""
    return dict.fromkeys(predictors, asked)


def _relevant(rows: Rows, needed: dict[str, Array], p: int) -> Iterator[Extrapolation]:
    """Yield the extrapolations in the rows in which the answer needs their curve."""
    if not rows.extrapolations:
        return
    complete = rows.complete
    for found in rows.extrapolations:
        if found.fitted.predictor not in needed:
            continue
        asked = np.broadcast_to(needed[found.fitted.predictor], (len(rows), p))
        # A correlation matters if both its responses do, and the shape if any response does.
        used = asked[:, found.fitted.responses].all(axis=1) & asked.any(axis=1)
        if (outside := found.rows & used & complete).any():
            yield found._replace(rows=outside)


def unsupported(rows: Rows, needed: dict[str, Array], p: int) -> Array:
    """Tell in which rows no data supports an answer; `needed` is as in `warn_of_extrapolation`."""
    outside = np.zeros(len(rows), dtype=bool)
    for found in _relevant(rows, needed, p):
        outside |= found.rows
    return outside


def _level(schema: Schema, fitted: FittedRange) -> str:
    """Name the level whose curve it is, if there is one for each."""
    design = schema.designs[fitted.predictor][fitted.entry]
    if fitted.by is None or design is None:
        return ""
    name, code = fitted.by
    levels = next(factor.levels for factor in design.factors if factor.name == name)
    return f" where {name} is {show((levels or [])[code])}"


def _places(found: Extrapolation, rows: Rows) -> Iterator[str]:
    """Say how many rows lie outside a range, and how."""
    fitted, outside, points = found
    beyond = fitted.beyond(points) & outside[:, None]
    for j, (low, high) in enumerate(fitted.limits):
        if beyond[:, j].any():
            count = tally(beyond[:, j], rows.index, "value{s}", points[:, j])
            ends = f"{low:g} to {high:g}"
            if np.isinf([low, high]).any():
                ends = f"up to {high:g}" if np.isinf(low) else f"from {low:g}"
            yield f"{show(fitted.covariates[j])} has {count} outside its fitted range, {ends},"
    if (within := outside & ~beyond.any(axis=1)).any():
        names = listing(fitted.covariates)
        if len(fitted.covariates) > 1:
            count = tally(within, rows.index, "pair{s} of values")
            yield f"{names} have {count} far from all fitted ones"
            return
        count = tally(within, rows.index, "value{s}", points[:, 0])
        gaps = " and ".join(f"{low:g} to {high:g}" for ((low, high),) in fitted.holes)
        yield f"{names} has {count} in a gap from {gaps} in its fitted range,"


def _subject(schema: Schema, fitted: FittedRange) -> str:
    """Name the response whose curve it is."""
    names = [show(schema.labels[k]) for k in fitted.responses]
    if fitted.predictor == "shape":
        return f"the shape of {listing(schema.labels)}"
    if fitted.predictor == "correlation":
        return f"the correlation of {names[0]} and {names[1]}"
    if fitted.predictor == "zero":
        return f"the zero model of {names[0]}"
    return names[0]


def warn_of_extrapolation(schema: Schema, rows: Rows, needed: dict[str, Array]) -> None:
    """Warn once of all the curves that an answer needs outside their fitted ranges.

    `needed` tells, by predictor, the cells whose answer depends on it: (n, p), or (p,) for all
    rows alike. So a question about one response says nothing of another's range.
    """
    subjects: dict[tuple[str, str], dict[str, None]] = {}  # by the place and the level
    for found in _relevant(rows, needed, len(schema.labels)):
        for place in _places(found, rows):
            key = (place, _level(schema, found.fitted))
            subjects.setdefault(key, {})[_subject(schema, found.fitted)] = None
    if not subjects:
        return
    findings = [
        f"{place} for {' and '.join(names)}{level}" for (place, level), names in subjects.items()
    ]
    if len(findings) > _MOST_FINDINGS:
        rest = list(subjects.values())[_MOST_FINDINGS:]
        others = dict.fromkeys(name for names in rest for name in names)
        findings[_MOST_FINDINGS:] = [
            f"and likewise in {len(rest)} more, for {' and '.join(others)}"
        ]
    sentences = ["; ".join(findings) + "."]
    if schema.narrowed is not None:
        sentences.append(
            "A response's range is where it was seen, and not only missing, zero or censored."
        )
    if schema.penalized:
        sentences.append(
            "Beyond its knots a smooth of log mu goes on as a straight line, and any other stays "
            "at its last value."
        )
    sentences.append("No data supports those results, so do not use them. The rest are unaffected.")
    warn(" ".join(sentences), ValueWarning)
