"""What the rules for a box take and return. Rows are on the first axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.families._spherical import Spherical

#: Added to a squared distance, so that a generator's slopes are finite at the very centre.
LEAST_SQUARE = 1e-100


class Box(NamedTuple):
    """Rows of o seen coordinates, followed by m that lie between limits, which may be infinite.

    Derivatives are in the fields' order, with the correlations as ``numpy.triu_indices`` has them.
    """

    seen: Array  #: (R, o)
    lower: Array  #: (R, m)
    upper: Array
    corr: Array  #: (R, o + m, o + m)
    held: Array  #: (R,), the squared length of any further coordinates of the law
    law: Spherical  #: its estimated shapes are the last arguments

    def take(self, rows: Array | slice) -> Box:
        seen, lower, upper, corr, held, law = self
        return Box(seen[rows], lower[rows], upper[rows], corr[rows], held[rows], law.take(rows))

    @property
    def size(self) -> int:
        """The number of arguments."""
        p, m = self.corr.shape[1], self.lower.shape[1]
        return int(p + m + p * (p - 1) // 2 + 1 + len(self.law.working))

    def shifted(self, amount: Array) -> Box:
        """Return the box with `amount` added to the generator's argument in each row."""
        return self._replace(held=self.held + amount)

    def seeing(self, k: int, x: Array) -> Box:
        """Return a box without seen coordinates, with its k-th seen at `x`."""
        rest = np.delete(np.arange(self.lower.shape[1]), k)
        order = np.append(k, rest)
        corr = self.corr[:, order[:, None], order] if k else self.corr
        return Box(x[:, None], self.lower[:, rest], self.upper[:, rest], corr, *self[-2:])


class Logs(NamedTuple):
    """Logs of integrals. Derivatives beyond the order that was asked for have no columns."""

    value: Array  #: (R,)
    error: Array  #: (R,), estimated
    gradient: Array  #: (R, arguments)
    hessian: Array  #: (R, arguments, arguments)

    @classmethod
    def empty(cls, rows: int, size: int, order: int) -> Logs:
        """Return the logs of integrals of 0, to be filled in."""
        first, second = size * (order > 0), size * (order > 1)
        gradient, hessian = np.zeros((rows, first)), np.zeros((rows, second, second))
        return cls(np.full(rows, -np.inf), np.zeros(rows), gradient, hessian)

    def fill(self, rows: Array | slice, part: Logs) -> None:
        for whole, own in zip(self, part, strict=True):
            whole[rows] = own

    @property
    def moments(self) -> Array:
        """The Hessian of the integral itself, relative to its value."""
        return np.asarray(self.hessian + outer(self.gradient))

    def from_moments(self) -> Logs:
        """Return the logs, given `moments` in place of the Hessian."""
        if self.hessian.shape[1]:
            self.hessian[:] -= outer(self.gradient)
        return self


def outer(gradient: Array) -> Array:
    return np.asarray(gradient[..., None] * gradient[..., None, :])


def log_density(law: Spherical, u: Array, order: int) -> Logs:
    """Return log g, with derivatives in u and the shapes."""
    out = Logs.empty(len(u), 1 + len(law.working), order)
    logs = law.derivatives(u + LEAST_SQUARE, order)
    out.value[:] = logs.value
    if order:
        out.gradient[:, 0] = logs.in_u
    if order == 2:
        out.hessian[:, 0, 0] = logs.in_uu
    if logs.in_shapes is not None:
        in_s, in_ss, in_su = logs.in_shapes
        out.gradient[:, 1:] = in_s.T
        if order == 2:
            out.hessian[:, 1:, 1:] = in_ss.T
            out.hessian[:, 0, 1:] = out.hessian[:, 1:, 0] = in_su.T
    return out


#: Gives the logs for a box, with derivatives up to some order.
Rule = Callable[[Box, int], Logs]
