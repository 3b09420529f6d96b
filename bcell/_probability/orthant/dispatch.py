"""Which walls matter, and which rule integrates over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bcell._probability.faces.derivatives import Orthant, joined
from bcell._probability.orthant.any_generator import solid
from bcell._probability.orthant.mixing_grid import under_rules
from bcell._probability.orthant.owen import line, plane
from bcell._probability.orthant.scale_mixture import mixture
from bcell._probability.orthant.scipy_cdf import from_scipy
from bcell._probability.sampled.orthant import sampled
from bcell._typing import Array
from bcell._util.progress import each, pulse
from bcell.families._spherical import Spherical

#: The most walls that the exact rules take. Their cost more than doubles with each.
MOST_EXACT = 10
#: A wall that cuts off less is left out: K, near 1, could not hold the difference.
NEGLIGIBLE = 1e-17


class Sampling(NamedTuple):
    """The options of `sampled`."""

    effort: int
    priority: Array | None


def supports(law: Spherical, method: str) -> bool:
    """Tell whether `method` can integrate this law."""
    return method == "auto" or law.student_df is not None


def is_exact(walls: int, method: str) -> bool:
    """Tell whether K is good to nearly full precision."""
    return walls <= (MOST_EXACT if method == "auto" else 1)


def _rule(
    m: int, rows: int, laws: Sequence[Spherical], order: int, sampling: Sampling
) -> tuple[Callable[[Array, Array], Orthant], int]:
    """Return a function of limits and correlations, and how many rows it takes at once."""
    dim = laws[0].dim
    if m > MOST_EXACT:
        return partial(sampled, laws=laws, order=order, **sampling._asdict()), 1
    # Margins cost nothing for a mixture; for other laws they repay their tables over many rows.
    if m <= 2 and (dim <= 2 or rows > 8 or laws[0].mixing() is not None):
        marginal = m == 1 and (dim != 2 or laws[0].mixing() is not None)
        return partial(
            line if marginal else plane, laws=laws, order=order
        ), 100_000 if marginal else 256
    rules = [rule for law in laws if (rule := law.mixing()) is not None]
    if len(rules) == len(laws):
        return partial(mixture, averages=under_rules(rules), order=order), rows
    return partial(solid, laws=laws, order=order), 1


def _of_rows(corr: Array, rows: Array | slice) -> Array:
    """Return the correlations of these rows: one matrix if they share it or are one row."""
    if corr.ndim == 2:
        return corr
    own = corr[rows]
    return np.asarray(own[0] if len(own) == 1 else own)


def _in_batches(
    limits: Array, corr: Array, laws: Sequence[Spherical], order: int, sampling: Sampling
) -> Orthant:
    rule, size = _rule(limits.shape[1], len(limits), laws, order, sampling)
    batches = (slice(start, start + size) for start in range(0, len(limits), size))
    return joined(each(lambda own: rule(limits[own], _of_rows(corr, own)), batches, "integrals"))


def _pruned(
    limits: Array, corr: Array, laws: Sequence[Spherical], order: int, sampling: Sampling
) -> Orthant:
    """Integrate each row over those of its walls that cut off any mass."""
    rows, m = limits.shape
    tails = laws[0].radial_sf(np.abs(limits))
    far = tails < NEGLIGIBLE
    if not far.any() and limits.size:
        return _in_batches(limits, corr, laws, order, sampling)
    kept = ~(far & (limits > 0))
    empty = (far & kept & ((tails == 0) | (kept.sum(axis=1) > 1)[:, None])).any(axis=1)
    if m > MOST_EXACT:
        # A sampled rule must not change as a wall recedes, or K would jump.
        kept, limits = limits < np.inf, np.minimum(limits, 1e30)

    j, k = np.triu_indices(m, 1)
    value, error = np.ones((len(laws), 1)) * ~empty, 0.0
    gradient = np.zeros((len(laws), rows, m + len(j))) if order else None
    hessian = np.zeros((rows, m + len(j), m + len(j))) if order == 2 else None
    codes = np.where(empty, 0, kept @ (1 << np.arange(m)))
    for code in set(codes.tolist()) - {0}:
        own = np.flatnonzero(codes == code)
        walls = kept[own[0]]
        priority = None if sampling.priority is None else sampling.priority[walls]
        options = Sampling(sampling.effort, priority)
        among = _of_rows(corr, own)[..., walls, :][..., walls]
        part = _in_batches(limits[own][:, walls], among, laws, order, options)
        value[:, own], error = part.value, max(error, part.error)
        at = np.flatnonzero(np.append(walls, walls[j] & walls[k]))
        if gradient is not None:
            gradient[:, own[:, None], at] = part.gradient
        if hessian is not None:
            hessian[own[:, None, None], at[:, None], at] = part.hessian
    return Orthant(value, gradient, hessian, error)


def orthant(
    limits: Array,
    corr: Array,
    laws: Sequence[Spherical],
    *,
    order: int = 0,
    method: str = "auto",
    effort: int = 0,
    priority: Array | None = None,
) -> Orthant:
    """Return ``P(Z < h)`` for each row h of `limits`, with derivatives up to `order`.

    Z is the first coordinates of each law, given the correlation matrix `corr`, which is
    (m, m), or (R, m, m) for one a row. The laws must be close to one another, since they share
    the first one's grid. With the method "scipy" the
    values are SciPy's; it has no derivatives, so those remain our own.
    """
    pulse()
    result = _pruned(limits, corr, laws, order, Sampling(effort, priority))
    result = result._replace(value=np.minimum(np.maximum(result.value, 0), 1))
    if method == "scipy" and (df := laws[0].student_df) is not None:
        return from_scipy(result, limits, corr, df)
    return result


def probability(limits: Array, corr: Array, law: Spherical) -> Array:
    """Return ``P(Z < h)`` over the last axis of `limits`, refined while its error passes 1e-5.

    `corr` is one matrix, or a stack of them that broadcasts against the other axes of `limits`.
    """
    rows = np.reshape(limits, (int(np.prod(limits.shape[:-1])), limits.shape[-1]))
    if corr.ndim > 2:
        square = corr.shape[-2:]
        corr = np.broadcast_to(corr, limits.shape[:-1] + square).reshape(len(rows), *square)
    for effort in range(4):
        if (result := orthant(rows, corr, [law], effort=effort)).error < 1e-5:
            break
    return np.asarray(result.value[0].reshape(limits.shape[:-1]))
