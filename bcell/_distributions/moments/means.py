"""The means of one response under many Box-Cox laws, whole or trimmed."""

from __future__ import annotations

import numpy as np

from bcell._distributions.moments.existence import why_infinite
from bcell._distributions.moments.marginal_average import log_marginal_average
from bcell._distributions.moments.trims import Trim
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._typing import Array


def log_means(batch: TruncatedLaws, k: int, trim: Trim | Array) -> tuple[Array, str | None]:
    """Return each row's log mean of ``Y_k / nu = exp(t_k)``, (n,), and why any is infinite.

    The mean is of the values between the quantiles at the two levels of `trim`, which may give each
    row its own, as (2, n).
    """
    n = len(batch)
    levels = np.broadcast_to(np.reshape(trim, (2, -1)), (2, n))
    reasons: list[str | None] = [None] * n
    # Only the upper tail can make the mean of a positive variable infinite.
    if levels[1].max() == 1:
        reasons = _why_infinite_by_row(batch, k)

    logs = np.full(n, np.inf)
    finite = np.flatnonzero([reason is None for reason in reasons])
    if len(finite):
        logs[finite] = log_marginal_average(batch.take(finite), k, lambda t: t, levels[:, finite])
    return logs, next(filter(None, reasons), None)


def _why_infinite_by_row(batch: TruncatedLaws, k: int) -> list[str | None]:
    """Return for each row why the whole mean of response k is infinite, or None."""
    orders = np.eye(batch.p)[k]

    def of_row(i: int) -> str | None:
        return why_infinite(batch.take(np.array([i])), orders)

    # Of rows that share the rest, only an exponential tail makes the scale matter.
    if batch.varies or batch.law.tail.power == 1:
        return [of_row(i) for i in range(len(batch))]
    return [of_row(0)] * len(batch)
