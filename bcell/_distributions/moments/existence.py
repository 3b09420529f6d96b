"""Which moments of a law exist, decided from its Box-Cox powers, its walls and its tail.

Up to a constant factor, a response is ``Y = (1 + lambda W)**(1 / lambda)``, or ``exp(W)`` if lambda
is 0, where W is elliptical and truncated. A wall is a finite limit of a coordinate of W, which in a
Box-Cox law is ``-1 / lambda``. The `Tail` describes the radius R of the spherical law behind W:
``P(R > r)`` falls like ``r**-index``, or else like ``exp(-rate * r**power)``.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._typing import Array


def why_infinite(batch: TruncatedLaws, orders: Array) -> str | None:
    """Say why ``E[prod(Y**h)]`` is infinite under one Box-Cox law, or return None if it is finite.

    `orders` is h, (p,). Up to a constant, ``Y**h`` is ``(1 + lambda W)**e`` with the exponent
    ``e = h / lambda``, or ``exp(h W)`` where lambda is 0. The moment is finite unless

    1. some e is -1 or less, which makes a pole at the wall that cannot be integrated;
    2. some factor is an exponential, and outgrows the tail; or
    3. the exponents sum to the tail's index or more.
    """
    lmbda = batch.lmbda
    assert lmbda is not None
    tail = batch.law.tail
    has_wall = lmbda != 0
    exponents = np.divide(orders, lmbda, out=np.zeros(len(orders)), where=has_wall)

    if (exponents <= -1).any():
        worst = lmbda[np.argmin(exponents)]
        size = "large" if worst < 0 else "small"
        side = "below" if worst < 0 else "above"
        return (
            f"with lambda = {worst:.4g} the model makes extremely {size} values too likely, "
            f"whatever its family, so that only powers {side} {-worst:.4g} of the response "
            f"have an average"
        )

    tilt = np.where(has_wall, 0, orders)
    if tilt.any() and _outgrows_tail(batch, tilt, lmbda):
        return "with lambda = 0 this family's tails are too heavy, making extreme values too likely"

    # Most of a polynomial tail is far out in every coordinate, where negative exponents damp it.
    growth = float(exponents[exponents > 0].sum())
    limit = tail.index + float(np.sum(-exponents[exponents < 0]))
    if growth >= limit:
        return (
            f"with this lambda the family's tails make extreme values too likely (after the "
            f"transformation only powers below {limit:.4g} have an average, and this is a power "
            f"of {growth:.4g})"
        )
    return None


def marginal_tail_index(batch: TruncatedLaws, k: int) -> float:
    """Return the order below which coordinate k of W has moments.

    Each other coordinate that is confined on both sides thins a polynomial tail by one power.
    A coordinate that is itself confined has all moments.
    """
    is_confined = np.isfinite(batch.lower) & np.isfinite(batch.upper)
    if is_confined[k]:
        return np.inf
    return batch.law.tail.index + int(is_confined.sum())


def _outgrows_tail(batch: TruncatedLaws, tilt: Array, lmbda: Array) -> bool:
    """Tell whether ``exp(tilt @ W)`` rises as fast as the tail falls, in any open direction.

    `tilt` is (p,), and holds the orders h of the responses whose lambda is 0. A direction is open
    if it meets no wall. An exponential outgrows a tail whose power is below 1, and never one whose
    power is above. At the power 1 the two rates are compared.
    """
    tail = batch.law.tail
    if tail.power != 1:
        return tail.power < 1
    dispersion = batch.corr * np.outer(batch.scale[0], batch.scale[0])
    return _steepest_rise(tilt, lmbda, dispersion) >= tail.rate


def _steepest_rise(tilt: Array, lmbda: Array, dispersion: Array) -> float:
    """Return the largest ``tilt @ w`` at Mahalanobis length 1, in directions that meet no wall.

    Write ``w = L u``, with L the Cholesky factor of the dispersion. Those directions are the cone
    of u in which ``lambda * w >= 0``, and the answer is the length of the projection of ``L' tilt``
    on that cone.
    """
    cholesky = np.linalg.cholesky(dispersion)
    if not lmbda.any():
        return float(np.linalg.norm(tilt @ cholesky))
    # The projection on a cone is what is left after the projection on its polar cone, which the
    # walls' outward normals span.
    outward_normals = -(np.sign(lmbda)[:, None] * cholesky)[lmbda != 0]
    _, residual_length = optimize.nnls(outward_normals.T, tilt @ cholesky)
    return float(residual_length)
