"""Which walls matter, and which rule integrates over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bcell._probability.faces.derivatives import Orthant
from bcell._probability.integral import Integral
from bcell._probability.law_derivatives import NearbyLaws
from bcell._probability.open_sides import fill_without_open_sides
from bcell._probability.orthant.any_generator import volume_orthant
from bcell._probability.orthant.mixing_grid import under_rules
from bcell._probability.orthant.owen import line, plane
from bcell._probability.orthant.scale_mixture import mixture_orthant
from bcell._probability.orthant.scipy_cdf import with_scipy_values
from bcell._probability.sampled.orthant import sampled_orthant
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
    m: int, rows: int, nearby: NearbyLaws, order: int, sampling: Sampling
) -> tuple[Callable[[Array, Array], Integral], int]:
    """Return a function of limits and correlations, and how many rows it takes at once."""
    laws = nearby.laws
    dim = laws[0].dim
    if m > MOST_EXACT:
        return partial(sampled_orthant, nearby=nearby, order=order, **sampling._asdict()), 1
    # Margins cost nothing for a mixture; for other laws they repay their tables over many rows.
    if m <= 2 and (dim <= 2 or rows > 8 or laws[0].mixing() is not None):
        if m == 1 and (dim != 2 or laws[0].mixing() is not None):
            return partial(line, nearby=nearby, order=order), 100_000
        return partial(plane, nearby=nearby, order=order), 256
    rules = [rule for law in laws if (rule := law.mixing()) is not None]
    if len(rules) == len(laws):
        by_law = under_rules(rules)
        averages = by_law._replace(
            weights=lambda grid, rows: nearby.variants(by_law.weights(grid, rows))
        )
        return partial(mixture_orthant, averages=averages, order=order), rows
    return partial(volume_orthant, nearby=nearby, order=order), 1


def _of_rows(corr: Array, rows: Array | slice) -> Array:
    """Return the correlations of these rows: one matrix if they share it or are one row."""
    if corr.ndim == 2:
        return corr
    own = corr[rows]
    return np.asarray(own[0] if len(own) == 1 else own)


def _in_batches(
    limits: Array, corr: Array, nearby: NearbyLaws, order: int, sampling: Sampling
) -> Integral:
    rule, size = _rule(limits.shape[1], len(limits), nearby, order, sampling)
    batches = (slice(start, start + size) for start in range(0, len(limits), size))
    parts = each(lambda own: rule(limits[own], _of_rows(corr, own)), batches, "integrals")
    return Integral.concatenate(parts)


def _pruned(
    limits: Array, corr: Array, nearby: NearbyLaws, order: int, sampling: Sampling
) -> Integral:
    """Integrate each row over those of its walls that cut off any mass."""
    rows, m = limits.shape
    tails = nearby.laws[0].radial_sf(np.abs(limits))
    far = tails < NEGLIGIBLE
    if not far.any() and limits.size:
        return _in_batches(limits, corr, nearby, order, sampling)
    kept = ~(far & (limits > 0))
    empty = (far & kept & ((tails == 0) | (kept.sum(axis=1) > 1)[:, None])).any(axis=1)
    if m > MOST_EXACT:
        # A sampled rule must not change as a wall recedes, or K would jump.
        kept, limits = limits < np.inf, np.minimum(limits, 1e30)

    def integrate(chosen: Array, walls: Array) -> Integral:
        priority = None if sampling.priority is None else sampling.priority[walls]
        options = Sampling(sampling.effort, priority)
        among = _of_rows(corr, chosen)[..., walls, :][..., walls]
        return _in_batches(limits[chosen][:, walls], among, nearby, order, options)

    whole = Integral.constant(1, rows, m * (m + 1) // 2 + len(nearby.laws) - 1, order)
    whole.value[empty] = 0
    fill_without_open_sides(whole, integrate, kept, ~empty & kept.any(axis=1))
    return whole


def orthant(  # TEMPORARY
    limits: Array,
    corr: Array,
    laws: Sequence[Spherical],
    *,
    order: int = 0,
    method: str = "auto",
    effort: int = 0,
    priority: Array | None = None,
) -> Orthant:
    """Return ``P(Z < h)`` under each of some nearby laws, with derivatives up to `order`."""
    pulse()
    count = len(laws)
    weights = np.eye(count + (count - 1) ** 2 * (order == 2), count)
    weights[1:count, 0] = -1
    weights[count:] = 0
    result = _pruned(limits, corr, NearbyLaws(laws, weights), order, Sampling(effort, priority))
    result = result._replace(value=np.minimum(np.maximum(result.value, 0), 1))
    if method == "scipy" and (df := laws[0].student_df) is not None:
        result = with_scipy_values(result, limits, corr, df)
    value, gradient, hessian, error = Orthant.of(result, limits.shape[1], order)
    value[1:] += value[0]
    if gradient is not None:
        gradient[1:] += gradient[0]
        gradient = gradient[:count]
    return Orthant(value[:count], gradient, hessian, error)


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
