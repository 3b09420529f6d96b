"""Which moments of a law exist, decided from its powers or walls and its tails."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from bcell._typing import Array
from bcell.families._spherical import Tail


def obstacle(h: Array, lmbda: Array, dispersion: Array, tail: Tail) -> str | None:
    """Say why ``E[prod(Y**h)]`` is infinite, or return None if it is finite.

    ``Y**h`` is ``(1 + lambda W)**(h / lambda)``: a pole at the wall if the exponent is
    negative, and otherwise a power of ``W``. At ``lambda = 0`` it is ``exp(h W)``.
    """
    walled = lmbda != 0
    exponent = np.divide(h, lmbda, out=np.zeros(len(h)), where=walled)
    if (exponent <= -1).any():
        k = int(np.argmin(exponent))
        size, side = ("large", "below") if lmbda[k] < 0 else ("small", "above")
        return (
            f"with lambda = {lmbda[k]:.4g} the model makes extremely {size} values too likely, "
            f"whatever its family, so that only powers {side} {-lmbda[k]:.4g} of the response "
            f"have an average"
        )
    tilt = np.where(walled, 0, h)
    if tilt.any() and (
        tail.power < 1 or (tail.power == 1 and _steepest(tilt, lmbda, dispersion) >= tail.rate)
    ):
        return "with lambda = 0 this family's tails are too heavy, making extreme values too likely"
    # Coordinates with a pole can stay at their walls while the others grow.
    growth = float(exponent[exponent > 0].sum())
    index = tail.index + float(np.sum(-exponent[exponent < 0]))
    if growth >= index:
        return (
            f"with this lambda the family's tails make extreme values too likely (after the "
            f"transformation only powers below {index:.4g} have an average, and this is a power "
            f"of {growth:.4g})"
        )
    return None


def marginal_index(k: int, lower: Array, upper: Array, tail: Tail) -> float:
    """Return the order below which coordinate `k` of a truncated law has moments.

    Each other coordinate that is confined on both sides thins a polynomial tail by one power.
    """
    confined = np.isfinite(lower) & np.isfinite(upper)
    return np.inf if confined[k] else tail.index + int(confined.sum())


def _steepest(tilt: Array, lmbda: Array, dispersion: Array) -> float:
    """Return the largest ``tilt @ w`` at Mahalanobis length 1, in directions with no wall."""
    root = np.linalg.cholesky(dispersion)
    if not lmbda.any():
        return float(np.linalg.norm(tilt @ root))
    # The projection on a cone is what is left after the projection on its polar cone.
    outward = -(np.sign(lmbda)[:, None] * root)[lmbda != 0]
    return float(optimize.nnls(outward.T, tilt @ root)[1])
