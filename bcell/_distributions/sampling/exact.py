"""Exact, independent draws from truncated elliptical laws."""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._probability.correlation import times
from bcell._probability.row_laws import pick
from bcell._probability.sampled.importance import Envelope
from bcell._probability.sampled.remote_box import Box
from bcell._typing import Array

_BLOCK = 2**18
#: The most proposals that a sample may be expected to need.
_BUDGET = 2e8
#: So many proposals from the untruncated law cost less than fitting a better one.
_CHEAP = 1e6


def uniform(rng: np.random.Generator, size: int) -> Array:
    """Return uniform draws that are never 0 or 1."""
    return np.maximum(rng.random(size), 2.0**-53)


def draw(batch: TruncatedLaws, count: int, rng: np.random.Generator) -> Array:
    """Return independent draws: `count` from a batch of one row, or else one for each row."""
    if not count:
        return np.empty((0, batch.p))
    batch = batch.normalized()
    mass, every = np.exp(batch.log_mass), list(range(batch.p))
    if batch.p == 1 and mass.min() < 0.01:
        return quantile(batch, 0, special.logit(uniform(rng, count)))[:, None]
    if len(batch) == 1 and mass[0] < min(0.01, count / _CHEAP):
        box = Box(batch.law, batch.corr, batch.walls[0][0], batch.walls[1][0], 0)
        least = max(20 * mass[0], 20 * count / _BUDGET)
        if (x := Envelope(box.log_density, batch.p).draw(count, least, rng)) is not None:
            return batch.unstandardize(box.points(x), every)
    if mass.min() < 0.01 and np.mean(1 / np.maximum(mass, 1e-200)) * count > _BUDGET:
        raise ValueError(
            f"The rectangle has probability {mass.min():.3g}, too little for {count} exact draws "
            f"in {batch.p} dimensions. Use method='gibbs', or ask for fewer draws."
        )
    return batch.unstandardize(_by_rejection(batch, count, mass, rng), every)


def _by_rejection(batch: TruncatedLaws, count: int, mass: Array, rng: np.random.Generator) -> Array:
    root, (low, high) = np.linalg.cholesky(batch.corr).swapaxes(-1, -2), batch.walls
    out, todo = np.empty((count, batch.p)), np.arange(count)
    while len(todo):
        if len(batch) == 1:
            size = min(int(1.1 * len(todo) / mass[0]) + 8, _BLOCK)
            z = batch.law.sample(size, rng) @ root
            z = z[((z > low) & (z < high)).all(axis=1)][: len(todo)]
            out[todo[: len(z)]], todo = z, todo[len(z) :]
        else:
            rows = np.repeat(todo, min(int(1 / mass[todo].mean()), 1 + _BLOCK // len(todo)) or 1)
            z = times(batch.law.take(rows).sample(len(rows), rng), pick(root, rows))
            inside = ((z > low[rows]) & (z < high[rows])).all(axis=1)
            served, first = np.unique(rows[inside], return_index=True)
            out[served], todo = z[inside][first], np.setdiff1d(todo, served, assume_unique=True)
    return out
