"""Exact, independent draws from truncated elliptical laws.

The *mass* is the probability of the rectangle before truncation. Plain rejection draws from the
untruncated law, and so needs 1 / mass proposals for a draw. Where the mass is small, a law in one
dimension is drawn by inverting its distribution function. A single law in more dimensions is then
drawn by rejection from an envelope that is fitted to the rectangle, if that is quicker.

Z is the standardised variable, whose limits are called walls. Draws are returned as t, which is
``log(y / nu)`` for a Box-Cox law, and otherwise the variable itself. A conditional batch must have
been through `with_conditional_generator`, since its q is not read here.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._probability.correlation import of_rows, times
from bcell._probability.sampled.importance import Envelope
from bcell._probability.sampled.remote_box import UnfoldedBox
from bcell._typing import Array

#: From this mass on, plain rejection is always used.
_AMPLE_MASS = 0.01
#: A smaller mass is taken as this in counting proposals, so that the count is finite.
_LEAST_MASS = 1e-200
#: The most plain proposals that a sample may be expected to need.
_BUDGET = 2e8
#: So many plain proposals cost less than fitting an envelope.
_CHEAP_PROPOSALS = 1e6
#: A proposal from an envelope counts as this many plain ones.
_ENVELOPE_COST = 20
#: About this many proposals are made at a time at most, which bounds the memory.
_BLOCK = 2**18
#: A round makes this many times the expected proposals, and so many more, to be the last one.
_SPARE_FACTOR = 1.1
_SPARE_PROPOSALS = 8


def uniform(rng: np.random.Generator, size: int) -> Array:
    """Return uniform draws that are never 0 or 1."""
    return np.maximum(rng.random(size), 2.0**-53)


def draw(batch: TruncatedLaws, count: int, rng: np.random.Generator) -> Array:
    """Return (count, p) independent draws of t: all from a batch of one row, or else one a row."""
    if not count:
        return np.empty((0, batch.p))
    batch = batch.normalized()
    mass = np.exp(batch.log_mass)
    is_unlikely = mass.min() < _AMPLE_MASS
    if is_unlikely and batch.p == 1:
        return quantile(batch, 0, special.logit(uniform(rng, count)))[:, None]

    z = None
    if is_unlikely and len(batch) == 1 and mass[0] < count / _CHEAP_PROPOSALS:
        z = _from_envelope(batch, count, mass[0], rng)
    if z is None:
        if is_unlikely and np.mean(1 / np.maximum(mass, _LEAST_MASS)) * count > _BUDGET:
            raise ValueError(
                f"The rectangle has probability {mass.min():.3g}, too little for {count} exact "
                f"draws in {batch.p} dimensions. Use method='gibbs', or ask for fewer draws."
            )
        if len(batch) == 1:
            z = _by_rejection(batch, count, mass[0], rng)
        else:
            z = _by_rejection_in_each_row(batch, mass, rng)
    return batch.unstandardize(z, list(range(batch.p)))


def _from_envelope(
    batch: TruncatedLaws, count: int, mass: float, rng: np.random.Generator
) -> Array | None:
    """Return draws of Z, or None if the envelope is no better than plain rejection or too slow."""
    low, high = batch.walls
    box = UnfoldedBox(batch.law, batch.corr, low[0], high[0], 0)
    least_acceptance = max(_ENVELOPE_COST * mass, _ENVELOPE_COST * count / _BUDGET)
    unfolded = Envelope(box.log_density, batch.p).draw(count, least_acceptance, rng)
    return None if unfolded is None else box.points(unfolded)


def _by_rejection(batch: TruncatedLaws, count: int, mass: float, rng: np.random.Generator) -> Array:
    """Return the first `count` draws of one untruncated Z that fall in the rectangle.

    A proposal is ``L S``, for a draw S of the spherical law and the Cholesky factor L of the
    correlation matrix.
    """
    factor = np.linalg.cholesky(batch.corr).swapaxes(-1, -2)
    low, high = batch.walls
    draws = np.empty((count, batch.p))
    n_done = 0
    while n_done < count:
        n_missing = count - n_done
        n_proposals = min(int(_SPARE_FACTOR * n_missing / mass) + _SPARE_PROPOSALS, _BLOCK)
        z = batch.law.sample(n_proposals, rng) @ factor
        is_inside = ((z > low) & (z < high)).all(axis=1)
        accepted = z[is_inside][:n_missing]
        draws[n_done : n_done + len(accepted)] = accepted
        n_done += len(accepted)
    return draws


def _by_rejection_in_each_row(batch: TruncatedLaws, mass: Array, rng: np.random.Generator) -> Array:
    """Return for each row its first draw of the untruncated Z that falls in its rectangle.

    `mass` is (n,), and the result is (n, p). In each round, every row that still lacks a draw makes
    the same number of proposals.
    """
    factor = np.linalg.cholesky(batch.corr).swapaxes(-1, -2)
    low, high = batch.walls
    draws = np.empty((len(batch), batch.p))
    waiting = np.arange(len(batch))
    while len(waiting):
        expected_tries = int(1 / mass[waiting].mean())
        tries = max(min(expected_tries, 1 + _BLOCK // len(waiting)), 1)
        rows = np.repeat(waiting, tries)
        z = times(batch.law.take(rows).sample(len(rows), rng), of_rows(factor, rows))
        is_inside = ((z > low[rows]) & (z < high[rows])).all(axis=1)
        served, first_accepted = np.unique(rows[is_inside], return_index=True)
        draws[served] = z[is_inside][first_accepted]
        waiting = np.setdiff1d(waiting, served, assume_unique=True)
    return draws
