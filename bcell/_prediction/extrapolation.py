"""Warn when an answer rests on a curve outside the range in which data determine it.

When rows are read, each curve (a smooth or a spline basis) marks those that lie outside its fitted
range; see `bcell._data.ranges`. Whether that matters depends on the question: the centile of one
response does not use another response's curve, nor a curve of the correlation. So each question
states its `Needs`, and only the curves that it needs are reported.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TypeAlias

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.ranges import Extrapolation, FittedRange
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._typing import Array
from bcell._util.messages import listing, show, tally, warn

#: By the name of a predictor, a mask of the cells (row, response) whose answer depends on it. The
#: mask is (n, p), or anything that broadcasts to that.
Needs: TypeAlias = dict[str, Array]

#: The predictors that set the law of one response's positive values.
POSITIVE_PART = ("mu", "scale", "lmbda", "shape")
#: The predictors that set one response's whole law.
MARGINAL = (*POSITIVE_PART, "zero")
#: The predictors that set the law of several responses together.
JOINT = (*MARGINAL, "correlation")
#: The mask of a question about every response in every row.
EVERY_CELL = np.array(True)
#: With a curve for each of many levels, a warning that listed all would not be read.
_MOST_FINDINGS = 4


def needs(cells: Array, predictors: Collection[str]) -> Needs:
    """Return the needs of an answer that depends on these predictors in a mask of cells."""
    return dict.fromkeys(predictors, cells)


def unsupported(rows: Rows, needed: Needs, p: int) -> Array:
    """Tell in which rows the answer needs some curve outside its fitted range, (n,)."""
    outside = np.zeros(len(rows), dtype=bool)
    for extrapolation in _needed_extrapolations(rows, needed, p):
        outside |= extrapolation.rows
    return outside


def warn_of_extrapolation(schema: Schema, rows: Rows, needed: Needs) -> None:
    """Warn once of all the curves that an answer needs outside their fitted ranges."""
    findings = _findings(schema, rows, needed)
    if not findings:
        return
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


def _needed_extrapolations(rows: Rows, needed: Needs, p: int) -> Iterator[Extrapolation]:
    """Yield each curve's extrapolation, restricted to the rows in which the answer needs it."""
    if not rows.extrapolations:
        return
    complete = rows.complete
    for extrapolation in rows.extrapolations:
        curve = extrapolation.fitted
        if curve.predictor not in needed:
            continue
        cells = np.broadcast_to(needed[curve.predictor], (len(rows), p))
        # A correlation matters if both its responses do. The shape belongs to no response, and
        # matters if any does.
        matters = cells[:, curve.responses].all(axis=1) & cells.any(axis=1)
        outside = extrapolation.rows & matters & complete
        if outside.any():
            yield extrapolation._replace(rows=outside)


def _findings(schema: Schema, rows: Rows, needed: Needs) -> list[str]:
    """Return a clause for each range that is left, naming all whose curves share that range."""
    # The inner dicts are sets that keep their order.
    owners: dict[tuple[str, str], dict[str, None]] = {}
    for extrapolation in _needed_extrapolations(rows, needed, len(schema.labels)):
        level = _level_of_curve(schema, extrapolation.fitted)
        owner = _owner_of_curve(schema, extrapolation.fitted)
        for place in _places(extrapolation, rows):
            owners.setdefault((place, level), {})[owner] = None

    findings = [
        f"{place} for {' and '.join(names)}{level}" for (place, level), names in owners.items()
    ]
    if len(findings) <= _MOST_FINDINGS:
        return findings
    omitted = list(owners.values())[_MOST_FINDINGS:]
    omitted_owners = dict.fromkeys(name for names in omitted for name in names)
    remainder = f"and likewise in {len(omitted)} more, for {' and '.join(omitted_owners)}"
    return [*findings[:_MOST_FINDINGS], remainder]


def _places(extrapolation: Extrapolation, rows: Rows) -> Iterator[str]:
    """Say how many rows lie beyond each covariate's limits, and how many in gaps within them."""
    curve, outside, points = extrapolation
    beyond = curve.beyond(points) & outside[:, None]  # (n, covariates)
    for j, (low, high) in enumerate(curve.limits):
        if beyond[:, j].any():
            count = tally(beyond[:, j], rows.index, "value{s}", points[:, j])
            ends = _range_in_words(low, high)
            yield f"{show(curve.covariates[j])} has {count} outside its fitted range, {ends},"

    in_gap = outside & ~beyond.any(axis=1)
    if not in_gap.any():
        return
    names = listing(curve.covariates)
    if len(curve.covariates) > 1:
        count = tally(in_gap, rows.index, "pair{s} of values")
        yield f"{names} have {count} far from all fitted ones"
    else:
        count = tally(in_gap, rows.index, "value{s}", points[:, 0])
        gaps = " and ".join(f"{low:g} to {high:g}" for ((low, high),) in curve.holes)
        yield f"{names} has {count} in a gap from {gaps} in its fitted range,"


def _range_in_words(low: float, high: float) -> str:
    if np.isinf(low):
        return f"up to {high:g}"
    if np.isinf(high):
        return f"from {low:g}"
    return f"{low:g} to {high:g}"


def _level_of_curve(schema: Schema, curve: FittedRange) -> str:
    """Name the factor's level that the curve belongs to, if each level has a curve."""
    design = schema.designs[curve.predictor][curve.entry]
    if curve.by is None or design is None:
        return ""
    name, code = curve.by
    levels = next(factor.levels for factor in design.factors if factor.name == name)
    return f" where {name} is {show((levels or [])[code])}"


def _owner_of_curve(schema: Schema, curve: FittedRange) -> str:
    """Name the response, or the parameter of several responses, that the curve belongs to."""
    names = [show(schema.labels[k]) for k in curve.responses]
    if curve.predictor == "shape":
        return f"the shape of {listing(schema.labels)}"
    if curve.predictor == "correlation":
        return f"the correlation of {names[0]} and {names[1]}"
    if curve.predictor == "zero":
        return f"the zero model of {names[0]}"
    return names[0]
