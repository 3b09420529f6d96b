"""Decide whether a restricted model is a special case of a full one, on the same data.

It is so if each of its designs lies in the column space of the full model's, and if whatever the
full model fixes (a lambda, a shape, a diagonal dispersion) the restricted one fixes alike.
"""

from __future__ import annotations

import numpy as np

from bcell._data.predictors import PREDICTORS
from bcell._estimation.problem import Problem
from bcell._typing import Array
from bcell.families import Family, Normal

#: A column lies in a design's span if its residuals are below this share of its size.
_IN_SPAN = 1e-7
#: A column's size is its range, so that a covariate with a large mean is not taken for a constant,
#: plus this share of its largest value, which allows for rounding.
_SHARE_OF_LARGEST = 1e-2
#: Offsets that agree to this tolerance, absolute and relative, differ only by rounding.
_SAME_OFFSET = 1e-12


def check_nested(full: Problem, restricted: Problem) -> int:
    """Raise unless `restricted` is nested in `full`. Return how many shapes it holds at a limit.

    A shape at a limit, as ``df = inf`` is for the t, changes the law of the likelihood ratio.
    """
    partners = _matching_responses(full, restricted)
    for response, partner in enumerate(partners):
        _check_lambda_and_mu(full, response, restricted, partner)
    _check_other_designs(full, restricted, partners)
    if len(restricted.layout.pairs[0]) > len(full.layout.pairs[0]):
        raise _not_nested("this fit holds the dispersion diagonal")

    at_limit = _count_shapes_at_limit(full.layout.family, restricted.layout.family)
    if at_limit and "shape" in full.layout.varying:
        raise ValueError(
            "The restricted fit holds a shape at its limit, where the shape's slopes have no "
            "meaning, so the likelihood ratio has no chi-squared law. Test the limit against a "
            "constant shape and that against this fit, or use bcell.compare."
        )
    if restricted.layout.free.size >= full.layout.free.size:
        raise ValueError("The two fits are of the same model, so there is nothing to test.")
    return at_limit


def _not_nested(reason: str) -> ValueError:
    return ValueError(
        f"The restricted model is not nested in this one: {reason}. Call the test on the larger "
        f"fit, or use bcell.compare for models that are not nested."
    )


def _matching_responses(full: Problem, restricted: Problem) -> list[int]:
    """Return the position in the restricted model of each response of the full one.

    Responses are matched by their values, so their names and their order may differ.
    """
    full_cells = np.array(full.sample.cells).T  # (responses, cases, lower and upper bound)
    restricted_cells = np.array(restricted.sample.cells).T
    partners = []
    for cells in full_cells:
        partners += [j for j, other in enumerate(restricted_cells) if np.array_equal(cells, other)]

    same_responses = full_cells.shape == restricted_cells.shape and len(partners) == len(full_cells)
    if same_responses and np.all(_weights(full) == _weights(restricted)):
        return partners
    raise ValueError(
        f"The fits are on different data ({full.nobs} and {restricted.nobs} cases of "
        f"{list(full.sample.schema.responses)} and {list(restricted.sample.schema.responses)}). "
        f"Fit both to the same responses, rows, limits and weights, in the same order of rows; a "
        f"missing covariate drops a row from one fit only."
    )


def _weights(problem: Problem) -> Array | float:
    return 1.0 if problem.weights is None else problem.weights


def _check_lambda_and_mu(full: Problem, response: int, restricted: Problem, partner: int) -> None:
    """Check one response, which stands at `response` in one model and at `partner` in the other."""
    name = full.sample.schema.responses[response]
    fixed_lambda = full.layout.lmbda[response]
    if not np.isnan(fixed_lambda) and fixed_lambda != restricted.layout.lmbda[partner]:
        raise _not_nested(f"this fit holds lambda for '{name}' at {fixed_lambda:g}")

    design = full.sample.rows.exog[response]
    if not _spans(design, restricted.sample.rows.exog[partner]):
        raise _not_nested(f"it has covariates for '{name}' that this one lacks")

    # An offset that the full model's covariates can reproduce only fixes some coefficients.
    full_offset = _offset(full, response)
    restricted_offset = _offset(restricted, partner)
    same = np.allclose(full_offset, restricted_offset, rtol=_SAME_OFFSET, atol=_SAME_OFFSET)
    if not same and not _spans(design, full_offset - restricted_offset):
        raise _not_nested(f"the offsets for '{name}' differ")


def _offset(problem: Problem, response: int) -> Array:
    """Return one response's offset as a column, which is 0 if the model has none."""
    rows = problem.sample.rows
    if rows.offset is None:
        return np.zeros((len(rows), 1))
    return np.asarray(rows.offset[:, [response]])


def _check_other_designs(full: Problem, restricted: Problem, partners: list[int]) -> None:
    """Check the designs of the parameters other than mu, whose intercept is implied."""
    intercept = np.ones((len(full.sample.endog), 1))
    for key, predictor in PREDICTORS.items():
        members = partners if predictor.by_response else [0]
        for member, partner in enumerate(members):
            restricted_design = restricted.sample.rows.designs[key][partner]
            if restricted_design is None:
                continue
            slopes = full.sample.rows.designs[key][member]
            full_design = intercept if slopes is None else np.hstack([intercept, slopes])
            if not _spans(full_design, restricted_design):
                raise _not_nested(f"its {predictor.noun} has covariates that this one's lacks")


def _spans(design: Array, columns: Array) -> bool:
    """Tell whether each of the (n, j) `columns` is a linear combination of the (n, k) design's.

    It is so if its residuals from least squares on the design are negligible beside its size.
    """
    basis, _ = np.linalg.qr(design / np.abs(design).max(axis=0))
    residuals = columns - basis @ (basis.T @ columns)
    sizes = np.ptp(columns, axis=0) + _SHARE_OF_LARGEST * np.abs(columns).max(axis=0)
    return bool((np.abs(residuals).max(axis=0) <= _IN_SPAN * sizes).all())


def _count_shapes_at_limit(full: Family, restricted: Family) -> int:
    """Return how many shapes `full` estimates that `restricted` fixes at an end of their range."""
    if _is_normal(full) and _is_normal(restricted):
        return 0
    restricted_values = _as_shapes_of(full, restricted)
    count = 0
    for shape, full_value, value in zip(full.shapes, full.values, restricted_values, strict=True):
        if full_value is not None and full_value != value:
            raise _not_nested(f"this fit holds '{shape.name}' at {full_value:g}")
        if full_value is None and value is not None:
            if not min(shape.limits) <= value <= max(shape.limits):
                raise _not_nested(
                    f"{shape.name}={value:g} lies outside the range that is estimated"
                )
            if value in shape.limits:
                count += 1
    return count


def _as_shapes_of(full: Family, restricted: Family) -> list[float | None]:
    """Return the values of `full`'s shapes that give `restricted`, None where it estimates one."""
    normal_values = [shape.normal_at for shape in full.shapes]
    if _is_normal(restricted) and normal_values and None not in normal_values:
        return normal_values

    unset = [None] * len(full.shapes)
    same_count = len(restricted.shapes) == len(full.shapes)
    if same_count and restricted.with_values(unset) == full.with_values(unset):
        return list(restricted.values)

    if _is_normal(restricted):
        raise ValueError(
            f"No value of the shapes of {full!r} identifies the normal family, so the likelihood "
            f"ratio has no chi-squared law. Use bcell.compare."
        )
    raise _not_nested(f"{restricted!r} is not a case of {full!r}")


def _is_normal(family: Family) -> bool:
    """Tell whether a family is the normal, by name or by the fixed value of a shape."""
    if family == Normal():
        return True
    shapes = zip(family.shapes, family.values, strict=True)
    return any(value is not None and value == shape.normal_at for shape, value in shapes)
