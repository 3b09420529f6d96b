"""Whether one model is a special case of another on the same data."""

from __future__ import annotations

import numpy as np

from bcell._data.predictors import PREDICTORS
from bcell._estimation.problem import Problem
from bcell._typing import Array
from bcell.families import Family, Normal


def _refuse(reason: str) -> ValueError:
    return ValueError(
        f"The restricted model is not nested in this one: {reason}. Call the test on the larger "
        f"fit, or use bcell.compare for models that are not nested."
    )


def _contains(design: Array, columns: Array) -> bool:
    """Tell whether every column is a linear combination of the design's."""
    basis = np.linalg.qr(design / np.abs(design).max(axis=0))[0]
    left = np.abs(columns - basis @ (basis.T @ columns)).max(axis=0)
    # Measuring by the range sees a covariate with a large mean; the rest allows for rounding.
    size = np.ptp(columns, axis=0) + 1e-2 * np.abs(columns).max(axis=0)
    return bool((left <= 1e-7 * size).all())


def _is_normal(family: Family) -> bool:
    pairs = zip(family.shapes, family.values, strict=True)
    return family == Normal() or any(v is not None and v == s.normal_at for s, v in pairs)


def _shapes_on_boundary(full: Family, restricted: Family) -> int:
    """Return how many of the shapes that `restricted` fixes it holds at a limit."""
    if _is_normal(full) and _is_normal(restricted):
        return 0
    unset = [None] * len(full.shapes)
    if _is_normal(restricted) and full.shapes and all(s.normal_at is not None for s in full.shapes):
        values = [shape.normal_at for shape in full.shapes]
    elif len(restricted.shapes) == len(unset) and restricted.with_values(unset) == full.with_values(
        unset
    ):
        values = list(restricted.values)
    elif _is_normal(restricted):
        raise ValueError(
            f"No value of the shapes of {full!r} identifies the normal family, so the likelihood "
            f"ratio has no chi-squared law. Use bcell.compare."
        )
    else:
        raise _refuse(f"{restricted!r} is not a case of {full!r}")
    count = 0
    for shape, own, value in zip(full.shapes, full.values, values, strict=True):
        if own is not None and own != value:
            raise _refuse(f"this fit holds '{shape.name}' at {own:g}")
        if own is None and value is not None:
            if not min(shape.limits) <= value <= max(shape.limits):
                raise _refuse(f"{shape.name}={value:g} lies outside the range that is estimated")
            count += value in shape.limits
    return count


def _matching_responses(full: Problem, restricted: Problem) -> list[int]:
    """Return where each of the full model's responses stands in the restricted one."""
    own, other = (np.array(problem.sample.cells).T for problem in (full, restricted))
    order = [j for y in own for j, column in enumerate(other) if np.array_equal(y, column)]
    if own.shape == other.shape and len(order) == len(own):
        first, second = (1.0 if w is None else w for w in (full.weights, restricted.weights))
        if np.all(first == second):
            return order
    raise ValueError(
        f"The fits are on different data ({full.nobs} and {restricted.nobs} cases of "
        f"{list(full.sample.schema.responses)} and {list(restricted.sample.schema.responses)}). "
        f"Fit both to the same responses, rows, limits and weights, in the same order of rows; a "
        f"missing covariate drops a row from one fit only."
    )


def check_nested(full: Problem, restricted: Problem) -> int:
    """Raise unless `restricted` is nested; return how many shapes it holds at a limit."""
    order = _matching_responses(full, restricted)
    own, other, n = full.sample.rows, restricted.sample.rows, len(full.sample.endog)
    for k, j in enumerate(order):
        name, fixed = full.sample.schema.responses[k], full.layout.lmbda[k]
        if not np.isnan(fixed) and fixed != restricted.layout.lmbda[j]:
            raise _refuse(f"this fit holds lambda for '{name}' at {fixed:g}")
        if not _contains(own.exog[k], other.exog[j]):
            raise _refuse(f"it has covariates for '{name}' that this one lacks")
        first, second = [
            np.zeros((n, 1)) if r.offset is None else r.offset[:, [i]]
            for r, i in ((own, k), (other, j))
        ]
        if not np.allclose(first, second, rtol=1e-12, atol=1e-12) and not _contains(
            own.exog[k], first - second
        ):
            raise _refuse(f"the offsets for '{name}' differ")
    for key, predictor in PREDICTORS.items():
        for k, j in enumerate(order if predictor.by_response else [0]):
            ours, theirs = own.designs[key][k], other.designs[key][j]
            span = np.column_stack([np.ones(n), *([] if ours is None else [ours])])
            if theirs is not None and not _contains(span, theirs):
                raise _refuse(f"its {predictor.noun} has covariates that this one's lacks")
    if len(restricted.layout.pairs[0]) > len(full.layout.pairs[0]):
        raise _refuse("this fit holds the dispersion diagonal")
    on_boundary = _shapes_on_boundary(full.layout.family, restricted.layout.family)
    if on_boundary and "shape" in full.layout.varying:
        raise ValueError(
            "The restricted fit holds a shape at its limit, where the shape's slopes have no "
            "meaning, so the likelihood ratio has no chi-squared law. Test the limit against a "
            "constant shape and that against this fit, or use bcell.compare."
        )
    if restricted.layout.free.size >= full.layout.free.size:
        raise ValueError("The two fits are of the same model, so there is nothing to test.")
    return on_boundary
