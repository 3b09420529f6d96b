"""A digest of a fit's responses, by which fits can be matched after their data is gone."""

from __future__ import annotations

import hashlib

import numpy as np

from bcell._data.sample import Sample
from bcell._estimation.fit import Fit
from bcell._typing import Array


def _mix(bits: Array) -> Array:
    """Scramble 64-bit integers, with the shifts and multipliers of the finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def _bits(values: Array) -> Array:
    """Return the bits of doubles as integers. Adding 0.0 turns -0.0 into 0.0."""
    return np.asarray(values + 0.0, dtype=float).view(np.uint64)


def fingerprint(sample: Sample) -> str:
    """Return a digest of the responses and weights. Stored fits hold it, so it must not change.

    Let h_ik be a hash of the bounds of response k in row i, c_i the row's frequency weight, and
    w_i the bits of its sampling weight relative to the largest, or 0. The digest is the SHA-256 of

        sum_i c_i mix(w_i + sum_k h_ik),    followed by the sorted totals sum_i c_i h_ik.

    The sums are modulo 2^64, and so free of rounding. Like the likelihood, the digest therefore
    ignores the order of rows and of responses, and whether a row is repeated or counted.
    """
    n, p = sample.endog.shape
    if sample.freq_weights is None:
        counts = np.ones(n, np.uint64)
    else:
        counts = sample.freq_weights.astype(np.uint64)
    cells = sample.cells
    row_hashes = np.zeros(n, np.uint64)
    response_totals = []
    for k in range(p):
        lower = _bits(cells.lower[:, k])
        upper = _bits(cells.upper[:, k])
        # Mixing leaves 0 as it is, so a plain value has the hash of its bits alone.
        cell_hashes = _mix(lower + _mix(lower ^ upper))
        row_hashes += cell_hashes
        response_totals.append(int(cell_hashes @ counts))
    if sample.weights is not None:
        # Single precision hides the rounding of a change of scale.
        relative = (sample.weights / sample.weights.max()).astype(np.float32)
        row_hashes += relative.view(np.uint32)
    totals = [int(_mix(row_hashes) @ counts), *sorted(response_totals)]
    return hashlib.sha256(repr(totals).encode()).hexdigest()


def fingerprint_of(fit: Fit) -> str:
    """Return the digest of a fit's data, whether or not it still has them."""
    return fit.fingerprint or fingerprint(fit.problem.sample)
