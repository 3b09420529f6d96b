"""Find responses that were computed from others and then rounded.

Exact relations are refused in `exact_relations`. These ones leave a joint density, but a thin one
that describes the rounding. Three kinds are tried in turn, on a subsample of the complete cases:

1. a linear relation among the responses and the covariates, such as a total and its parts;
2. the same among the logarithms, such as BMI with height and weight;
3. a smooth, monotone curve between two responses, such as a column and its logarithm.

A relation need hold only in most cases, so that a few typing errors do not hide it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bcell._data.sample import Sample
from bcell._tables.frequencies import spread_over_cases
from bcell._typing import Array
from bcell._util.messages import listing

#: A relation that holds in this many cases spread over the table is no accident.
_CASES = 500
#: With fewer distinct rows than this for each coefficient, close fits happen by chance.
_ROWS_PER_COEFFICIENT = 5
#: The share of the cases that must obey a relation. The rest may be typing errors.
_MOST = 0.9
#: That share of normal errors is within this many standard deviations of 0.
_MOST_IN_SD = 1.64

#: No separate measurement agrees with others to this share of its spread (r = 0.99995).
_TIGHT = 0.01
#: Up to this share, a relation counts if the rounding of its columns accounts for the rest.
_LOOSE = 0.1
#: A response is in a relation if its term varies by more than this many times the error.
_TERM_TO_ERROR = 2
#: The message leaves out a constant, or the covariates, if within this many times the error.
_NEGLIGIBLE_TO_ERROR = 3
#: Responses whose correlation matrix has no smaller eigenvalue need no closer look.
_CLEAR_EIGENVALUE = 0.1
#: A column with less of its spread left is related to the covariates, not to a response.
_EXPLAINED = 1e-6
#: Fitting again without the worst rows, this many times in all, sheds the typing errors.
_TRIMMINGS = 4
#: Rows further out than this many spreads are shrunk, which keeps every linear relation.
_FAR = 2.0
#: Squares of standardised values up to this cannot overflow.
_LARGEST = 1e100

#: Two columns need this many distinct values to show that one is a curve of the other.
_CURVE_POINTS = 15
#: The rank correlation of a monotone curve is above this, even with a tenth of it mistyped.
_MONOTONE = 0.75
#: On a smooth curve a point lies this close, as a share of their gap, to its neighbours' chord.
_SMOOTH = 0.04
#: More than this share of the points must do so. A typing error spoils its neighbours' chords too.
_MOST_ON_CHORD = 0.75
#: Where the values are coarse, only an order that holds in this share of the steps shows a curve.
_ALL_BUT_PERFECT = 0.99

#: A number that needs this many significant digits or more was not rounded by its writer.
_FULL_DIGITS = 12
#: A scaled value that is within this share of a whole number is one, but for binary rounding.
_WHOLE = 1e-13


class Relation(NamedTuple):
    """A response that follows from others."""

    response: int
    text: str  #: such as "'total' is a + b"
    logs: bool = False  #: whether it is linear in the logarithms


def derived_responses(sample: Sample) -> Iterator[Relation]:
    """Yield the relations that hold among the responses but for rounding.

    Each derived response is set aside before the search goes on among the others.
    """
    if sample.bounds is not None:
        sample = sample.take(np.flatnonzero(sample.bounds.seen.all(axis=1)))
    n, p = sample.endog.shape
    if p < 2 or n == 0:
        return
    rows = spread_over_cases(n, sample.freq_weights, _CASES)
    y = sample.endog[rows]
    most_covariates = _count_distinct_rows(y) / _ROWS_PER_COEFFICIENT - p
    if most_covariates < 0:
        return
    x = _regressors(sample, rows, most_covariates)

    remaining = list(range(p))
    while len(remaining) > 1:
        names = [sample.schema.responses[k] for k in remaining]
        relation = _first_relation(y[:, remaining], x, names)
        if relation is None:
            return
        response = remaining.pop(relation.response)
        yield relation._replace(response=response)


def _count_distinct_rows(y: Array) -> int:
    row_type = f"V{y.shape[1] * y.itemsize}"
    rows_as_bytes = np.ascontiguousarray(y).view(row_type).ravel().tolist()
    return len(set(rows_as_bytes))


def _regressors(sample: Sample, rows: Array, most_covariates: float) -> Array:
    """Return a constant, and the scaled design of mu if all responses share it and it is small."""
    constant = np.ones((len(rows), 1))
    design = sample.rows.exog[0]
    if not sample.rows.designs.is_common("mu") or not 1 < design.shape[1] <= most_covariates:
        return constant
    design = design[rows]
    sizes = np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
    return np.hstack([constant, design / sizes])


def _first_relation(y: Array, x: Array, names: Sequence[str]) -> Relation | None:
    """Return a relation among the columns of `y`, (n, p), given the regressors `x`, (n, k)."""
    with np.errstate(all="ignore"):
        return (
            _linear_relation(y, x, names, logs=False)
            or _linear_relation(y, x, names, logs=True)
            or _curved_relation(y, names)
        )


def _bound_of_most(values: Array) -> float:
    """Return the value that the share `_MOST` of them do not exceed."""
    return float(np.sort(values)[int(_MOST * len(values))])


def _rounding_errors(y: Array) -> Array:
    """Return half a unit of the last digit that each positive value was written with, as (n, p).

    A value that needs d significant digits ends at the power of ten floor(log10 y) + 1 - d, but
    may have lost trailing zeros. So the column is consulted. With a fixed number of decimals, all
    its values end at the least such power. With a fixed number of significant digits, all have the
    largest d. Each value gets the coarser of these two.
    """
    leading_power = np.floor(np.log10(y))
    n_digits = np.full(y.shape, float(_FULL_DIGITS))
    for count in range(_FULL_DIGITS - 1, 0, -1):
        scaled = y / 10 ** (leading_power + 1 - count)
        n_digits[np.abs(scaled - np.round(scaled)) < _WHOLE * scaled] = count
    by_decimals = (leading_power + 1 - n_digits).min(axis=0)
    by_significant_digits = leading_power + 1 - n_digits.max(axis=0)
    return np.asarray(0.5 * 10 ** np.maximum(by_decimals, by_significant_digits))


# Linear relations.


class _Combination(NamedTuple):
    """The multipliers with which ``values @ weights`` is close to ``x @ slopes``."""

    weights: Array  #: (p,)
    slopes: Array  #: (k,)
    residual_sd: Array  #: (p,), of each column of the values, given x


def _linear_relation(y: Array, x: Array, names: Sequence[str], logs: bool) -> Relation | None:
    """Return a relation that is linear in the responses, or in their logarithms.

    Let v be those values, and e_i = |w' v_i - b' x_i| the error of their closest combination in
    row i. The errors have the robust standard deviation s = (their 90th centile) / 1.64. The term
    of response k varies by t_k = |w_k| sd(v_k | x), and is involved if t_k > 2 s. With two or more
    involved, there is a relation if

        s <= `_TIGHT` max t,    or
        s <= `_LOOSE` max t,    and e_i <= sum_k |w_k| r_ik in 90% of the rows,

    where r_ik is the largest error that rounding can have left in v_ik, and the sum is over the
    involved responses.
    """
    values = np.log(y) if logs else y
    combination = _closest_combination(values, x)
    if combination is None:
        return None
    weights = combination.weights
    errors = np.abs(values @ weights - x @ combination.slopes)
    error_sd = _bound_of_most(errors) / _MOST_IN_SD
    term_sd = np.abs(weights) * combination.residual_sd
    involved = np.flatnonzero(term_sd > _TERM_TO_ERROR * error_sd)
    if len(involved) < 2 or error_sd > _LOOSE * term_sd.max():
        return None
    if error_sd > _TIGHT * term_sd.max():
        rounding = _rounding_errors(y)
        if logs:
            rounding = rounding / y
        within_rounding = errors <= rounding[:, involved] @ np.abs(weights[involved])
        if np.mean(within_rounding) < _MOST:
            return None
    return _solved_for_last(combination, involved.tolist(), error_sd, x, names, logs)


def _closest_combination(values: Array, x: Array) -> _Combination | None:
    """Return the combination of the `values`, (n, p), that `x`, (n, k), best explains in most rows.

    The columns are standardised by their medians and their ranges between the outer deciles, and
    are regressed on x. The combination is the last principal component of the residuals'
    correlation matrix. It is fitted first without the tenth of the rows that lie furthest out, and
    then each time without the tenth that it fitted worst.

    The result is None if fewer than two columns have residuals, or those are clearly unrelated.
    """
    n = len(x)
    tenth = n // 10
    low, median, high = np.sort(values, axis=0)[[tenth, n // 2, -1 - tenth]]
    varies = high > low
    spread = np.where(varies, high - low, np.inf)
    z = ((values - median) / spread).clip(-_LARGEST, _LARGEST)
    distances = np.abs(z.T, order="C").max(axis=0)  # (n,)
    shrinkage = 1 / np.maximum(distances[:, None] / _FAR, 1)
    shrunk_x = x * shrinkage
    shrunk_z = z * shrinkage

    kept = distances <= _bound_of_most(distances)
    for _ in range(_TRIMMINGS):
        slopes = _least_squares(shrunk_x.compress(kept, axis=0), shrunk_z.compress(kept, axis=0))
        residuals = shrunk_z - shrunk_x @ slopes
        component = _last_component(residuals.compress(kept, axis=0), varies)
        if component is None:
            return None
        weights, residual_sd = component
        errors = np.abs(residuals @ weights)
        kept = errors <= _bound_of_most(errors)

    # In the values' own units the medians add a constant, which is written in the columns of x.
    slopes_of_one = _least_squares(x, np.ones((n, 1)))[:, 0]
    constant = (median / spread) @ weights
    return _Combination(
        weights=weights / spread,
        slopes=slopes @ weights + slopes_of_one * constant,
        residual_sd=residual_sd * np.where(varies, spread, 0),
    )


def _last_component(residuals: Array, varies: Array) -> tuple[Array, Array] | None:
    """Return the weights of the residuals' last principal component, and their SDs, both (p,).

    The weights are u_k / sd_k, where u is the eigenvector of the least eigenvalue of the
    correlation matrix. A column that does not vary, or has no residuals, gets the weight 0.
    """
    covariance = residuals.T @ residuals / len(residuals)
    sd = np.sqrt(covariance.diagonal())
    usable = varies & (sd > _EXPLAINED)
    if np.count_nonzero(usable) < 2:
        return None
    correlation = covariance / sd / sd[:, None]
    eigenvalues, eigenvectors, _ = lapack.dsyev(correlation[usable][:, usable])
    if eigenvalues[0] > _CLEAR_EIGENVALUE:
        return None
    weights = np.zeros(len(sd))
    weights[usable] = eigenvectors[:, 0] / sd[usable]
    return weights, sd


def _least_squares(x: Array, y: Array) -> Array:
    """Return the (k, p) coefficients of `y`, (n, p), on `x`, (n, k), which may be collinear."""
    if x.shape[1] == 1:
        return np.asarray(x.T @ y / (x.T @ x))
    return np.asarray(np.linalg.lstsq(x, y, rcond=None)[0])


def _solved_for_last(
    combination: _Combination,
    involved: list[int],
    error_sd: float,
    x: Array,
    names: Sequence[str],
    logs: bool,
) -> Relation:
    """Return the relation as an equation for the last of the `involved` responses."""
    *others, last = involved
    weights = combination.weights
    from_covariates = x @ combination.slopes / weights[last]  # (n,), the constant included
    negligible = _NEGLIGIBLE_TO_ERROR * error_sd / abs(weights[last])
    if from_covariates.std() > negligible:
        kind = "a product of powers" if logs else "a weighted sum"
        text = f"{kind} of {listing([names[j] for j in others])} and the covariates"
    else:
        constant = from_covariates.mean()
        if not abs(constant) > negligible:
            constant = 0
        terms = [(float(f"{-weights[j] / weights[last]:.3g}"), names[j]) for j in others]
        text = _product_text(terms, constant) if logs else _sum_text(terms, constant)
    return Relation(last, f"{names[last]!r} is {text}", logs)


def _sum_text(terms: Sequence[tuple[float, str]], constant: float) -> str:
    """Write '1 + a - 2 × b', from each term's multiplier and name."""
    summands = [f"{constant:.3g}"] if constant else []
    for multiplier, name in terms:
        if multiplier == 1:
            summands.append(name)
        elif multiplier == -1:
            summands.append(f"-{name}")
        else:
            summands.append(f"{multiplier:g} × {name}")
    return " + ".join(summands).replace("+ -", "- ")


def _product_text(terms: Sequence[tuple[float, str]], log_constant: float) -> str:
    """Write '3 × a × b^-2', from each term's power and name."""
    factors = []
    if log_constant:
        with np.errstate(over="ignore"):
            factors.append(f"{np.exp(log_constant):.2g}")
    for power, name in terms:
        factors.append(name if power == 1 else f"{name}^{power:g}")
    return " × ".join(factors)


# Curves.


def _curved_relation(y: Array, names: Sequence[str]) -> Relation | None:
    """Return a response that is a smooth, monotone function of an earlier one.

    The rows are sorted by the earlier response, with one row for each of its values. The later
    response must then move one way in 90% of the steps, and pass `_is_smooth_curve`.
    """
    p = y.shape[1]
    for j in range(p - 1):
        _, rows = np.unique(y[:, j], return_index=True)
        ordered = y[rows]
        steps = np.diff(ordered, axis=0)
        n_one_way = np.maximum((steps >= 0).sum(axis=0), (steps <= 0).sum(axis=0))  # (p,)
        for k in range(j + 1, p):
            if n_one_way[k] < _MOST * len(steps):
                continue
            in_order = n_one_way[k] >= _ALL_BUT_PERFECT * len(steps)
            if _is_smooth_curve(ordered[:, j], ordered[:, k], allow_rounding=in_order):
                kind = _kind_of_curve(ordered[:, j], ordered[:, k])
                return Relation(k, f"{names[k]!r} is {kind} of {names[j]!r}")
    return None


def _is_smooth_curve(a: Array, b: Array, allow_rounding: bool) -> bool:
    """Return whether the points (a_i, b_i), in which `a` ascends, lie on a smooth monotone curve.

    With c_i the height at a_i of the chord from point i - 1 to point i + 1, most points must have

        |b_i - c_i| <= `_SMOOTH` |b_(i+1) - b_(i-1)|,

    plus one unit of the last digit of b_i if `allow_rounding`.
    """
    if len(np.unique(b)) < _CURVE_POINTS:
        return False
    ranks = b.argsort().argsort()
    rank_correlation = np.corrcoef(np.arange(len(b)), ranks)[0, 1]
    if abs(rank_correlation) < _MONOTONE:
        return False
    rises = b[2:] - b[:-2]
    chord_slopes = rises / (a[2:] - a[:-2])
    off_chord = np.abs(b[1:-1] - b[:-2] - chord_slopes * (a[1:-1] - a[:-2]))
    allowances = _SMOOTH * np.abs(rises)
    if allow_rounding:
        allowances += 2 * _rounding_errors(b[:, None])[1:-1, 0]
    return bool(np.mean(off_chord <= allowances) > _MOST_ON_CHORD)


def _kind_of_curve(a: Array, b: Array) -> str:
    """Return what function of `a` the message calls `b`, up to a change of origin and unit."""
    least_correlation = 1 - _TIGHT**2
    if np.corrcoef(np.log(a), b)[0, 1] > least_correlation:
        return "the logarithm"
    if np.corrcoef(a, np.log(b))[0, 1] > least_correlation:
        return "the exponential"
    return "a fixed function"
