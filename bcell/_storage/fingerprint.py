"""A digest of a fit's responses, by which fits can be matched after their data is gone."""

from __future__ import annotations

import hashlib

import numpy as np

from bcell._data.sample import Sample
from bcell._estimation.fit import Fit
from bcell._typing import Array


def _mix(bits: Array) -> Array:
    """Scramble 64-bit integers, as the finaliser of SplitMix64 does."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def fingerprint(sample: Sample) -> str:
    """Return a digest of the responses and weights. Stored fits hold it, so it must not change.

    Like the likelihood it ignores the order of rows and of responses, and whether a row is
    repeated or counted. Sums of integers give that, since they wrap around without rounding.
    """
    n, counts = len(sample.endog), sample.freq_weights
    times = np.ones(n, np.uint64) if counts is None else counts.astype(np.uint64)
    rows, totals = np.zeros(n, np.uint64), []
    for ends in zip(sample.cells.lower.T, sample.cells.upper.T, strict=True):
        lower, upper = ((np.asarray(end, dtype=float) + 0.0).view(np.uint64) for end in ends)
        # Mixing leaves 0 as it is, so a plain value has the digest of its bits alone.
        mixed = _mix(lower + _mix(lower ^ upper))
        rows += mixed
        totals.append(int(mixed @ times))
    if sample.weights is not None:
        # Single precision hides the rounding of a change of scale.
        relative = (sample.weights / sample.weights.max()).astype(np.float32)
        rows += relative.view(np.uint32)
    return hashlib.sha256(repr([int(_mix(rows) @ times), *sorted(totals)]).encode()).hexdigest()


def fingerprint_of(fit: Fit) -> str:
    """Return the digest of a fit's data, whether or not it still has them."""
    return fit.fingerprint or fingerprint(fit.problem.sample)
