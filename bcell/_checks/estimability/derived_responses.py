"""Find responses that were computed from others and then rounded.

Exact relations are refused in `identification`. These ones leave a joint density, but a thin one
that describes the rounding.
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
#: No separate measurement agrees with others to this share of its spread (r = 0.99995).
_TIGHT = 0.01
#: Up to this share, a relation counts if the rounding of its columns accounts for the rest.
_LOOSE = 0.1
#: Responses whose correlation matrix has no smaller eigenvalue need no closer look.
_CLEAR = 0.1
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


class Relation(NamedTuple):
    """A response that follows from others."""

    response: int
    text: str  #: such as "'total' is a + b"
    logs: bool = False  #: whether it is linear in the logarithms


def _most(values: Array) -> float:
    """The value that the share `_MOST` of them do not exceed."""
    return float(np.sort(values)[int(_MOST * len(values))])


def _rounding(y: Array) -> Array:
    """Half of the last digit that each value was written with, by decimals or by digits."""
    magnitude, digits = np.floor(np.log10(y)), np.full(y.shape, 12.0)
    for count in range(11, 0, -1):
        scaled = y / 10 ** (magnitude + 1 - count)
        digits[np.abs(scaled - np.round(scaled)) < 1e-13 * scaled] = count
    last = np.maximum((magnitude + 1 - digits).min(axis=0), magnitude + 1 - digits.max(axis=0))
    return np.asarray(0.5 * 10**last)


def _least_squares(x: Array, y: Array) -> Array:
    if x.shape[1] == 1:
        return np.asarray(x.T @ y / (x.T @ x))
    return np.asarray(np.linalg.lstsq(x, y, rcond=None)[0])


def _closest(values: Array, x: Array) -> tuple[Array, Array, Array] | None:
    """The combination of columns that is nearest to one of ``x`` in most rows.

    Returns its multipliers, those of ``x``, and each column's own spread given ``x``.
    """
    low, middle, high = np.sort(values, axis=0)[[len(x) // 10, len(x) // 2, -1 - len(x) // 10]]
    spread = np.where(high > low, high - low, np.inf)
    z = ((values - middle) / spread).clip(-_LARGEST, _LARGEST)
    size = np.abs(z.T, order="C").max(axis=0)
    shrink = 1 / np.maximum(size[:, None] / _FAR, 1)
    a, z, rows = x * shrink, z * shrink, size <= _most(size)
    varies = high > low
    for _ in range(_TRIMMINGS):
        slopes = _least_squares(a.compress(rows, axis=0), z.compress(rows, axis=0))
        left = z - a @ slopes
        fitted = left.compress(rows, axis=0)
        gram = fitted.T @ fitted / len(fitted)
        sd = np.sqrt(gram.diagonal())
        own = varies & (sd > _EXPLAINED)
        if np.count_nonzero(own) < 2:
            return None
        sizes, vectors, _ = lapack.dsyev((gram / sd / sd[:, None])[own][:, own])
        if sizes[0] > _CLEAR:
            return None
        weights = np.zeros(len(sd))
        weights[own] = vectors[:, 0] / sd[own]
        misses = np.abs(left @ weights)
        rows = misses <= _most(misses)
    shift = _least_squares(x, np.ones((len(x), 1)))[:, 0] * (middle / spread @ weights)
    return weights / spread, slopes @ weights + shift, sd * np.where(varies, spread, 0)


def _equation(terms: Sequence[tuple[float, str]], constant: float, logs: bool) -> str:
    """Write 'a + 2 b - 1', or '3 × a × b^-2' for a sum of logarithms."""
    terms = [(float(f"{value:.3g}"), name) for value, name in terms]
    if logs:
        with np.errstate(over="ignore"):
            factor = [f"{np.exp(constant):.2g}"] * bool(constant)
        return " × ".join(factor + [n if v == 1 else f"{n}^{v:g}" for v, n in terms])
    parts = [f"{constant:.3g}"] * bool(constant) + [
        {1.0: name, -1.0: f"-{name}"}.get(value, f"{value:g} × {name}") for value, name in terms
    ]
    return " + ".join(parts).replace("+ -", "- ")


def _linear(y: Array, x: Array, names: Sequence[str], logs: bool) -> Relation | None:
    """A relation that is linear in the responses, or in their logarithms."""
    values = np.log(y) if logs else y
    if (found := _closest(values, x)) is None:
        return None
    weights, slopes, spread = found
    misses = np.abs(values @ weights - x @ slopes)
    shares = np.abs(weights) * spread
    # For normal errors the quantile is 1.64 standard deviations.
    miss = _most(misses) / 1.64
    involved = np.flatnonzero(shares > 2 * miss)
    if len(involved) < 2 or miss > _LOOSE * shares.max():
        return None
    if miss > _TIGHT * shares.max():
        half_digits = (_rounding(y) / (y if logs else 1))[:, involved]
        if np.mean(misses <= half_digits @ np.abs(weights[involved])) < _MOST:
            return None
    *others, k = involved.tolist()
    rest = x @ slopes / weights[k]
    terms = [(-weights[j] / weights[k], names[j]) for j in others]
    noise = 3 * miss / abs(weights[k])
    if rest.std() > noise:
        kind = "a product of powers" if logs else "a weighted sum"
        text = f"{kind} of {listing([names[j] for j in others])} and the covariates"
    else:
        text = _equation(terms, rest.mean() if abs(rest.mean()) > noise else 0, logs)
    return Relation(k, f"{names[k]!r} is {text}", logs)


def _curve(y: Array, names: Sequence[str]) -> Relation | None:
    """A response that is a smooth, monotone function of one other."""
    for j in range(y.shape[1] - 1):
        first = np.unique(y[:, j], return_index=True)[1]
        steps = np.diff(y[first], axis=0)
        agree = np.maximum((steps >= 0).sum(axis=0), (steps <= 0).sum(axis=0))
        for k in np.flatnonzero(agree >= _MOST * len(steps)).tolist():
            if k <= j or min(len(np.unique(y[first, k])), len(first)) < _CURVE_POINTS:
                continue
            (a, b), half_digits = y[first][:, [j, k]].T, _rounding(y[first][:, [j, k]])[1:-1]
            if abs(np.corrcoef(np.arange(len(b)), b.argsort().argsort())[0, 1]) < _MONOTONE:
                continue
            slope = (b[2:] - b[:-2]) / (a[2:] - a[:-2])
            off = np.abs(b[1:-1] - b[:-2] - slope * (a[1:-1] - a[:-2]))
            # Where the values are coarse, only an order that is all but perfect shows a curve.
            rounded = 2 * half_digits[:, 1] * (agree[k] >= 0.99 * len(steps))
            if np.mean(off <= _SMOOTH * np.abs(b[2:] - b[:-2]) + rounded) > 0.75:
                pairs = ((np.log(a), b, "logarithm"), (a, np.log(b), "exponential"))
                exact = [name for u, v, name in pairs if np.corrcoef(u, v)[0, 1] > 1 - _TIGHT**2]
                kind = f"the {exact[0]}" if exact else "a fixed function"
                return Relation(k, f"{names[k]!r} is {kind} of {names[j]!r}")
    return None


def derived_responses(sample: Sample) -> Iterator[Relation]:
    """Yield the relations that hold among the responses but for rounding."""
    if sample.bounds is not None:
        sample = sample.take(np.flatnonzero(sample.bounds.seen.all(axis=1)))
    (n, p), designs = sample.endog.shape, sample.rows.exog
    if p < 2 or not n:
        return
    rows = spread_over_cases(n, sample.freq_weights, _CASES)
    y, x = sample.endog[rows], np.ones((len(rows), 1))
    as_bytes = np.ascontiguousarray(y).view(f"V{p * y.itemsize}").ravel().tolist()
    room = len(set(as_bytes)) / _ROWS_PER_COEFFICIENT - p
    if sample.rows.designs.is_common("mu") and 1 < designs[0].shape[1] <= room:
        own = designs[0][rows]
        x = np.hstack([x, own / np.maximum(np.abs(own).max(axis=0), np.finfo(float).tiny)])
    left = list(range(p))
    while len(left) > 1 and room >= 0:
        part, names = y[:, left], [sample.schema.responses[k] for k in left]
        with np.errstate(all="ignore"):
            found = _linear(part, x, names, False) or _linear(part, x, names, True)
            found = found or _curve(part, names)
        if found is None:
            return
        yield found._replace(response=left.pop(found.response))
