"""What the rules for a box take and return. Rows are on the first axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.families._differences import log_generator
from bcell.families.base import Family

#: Added to a squared distance, so that a generator's slopes are finite at the very centre.
_LEAST_SQUARE = 1e-100


class Box(NamedTuple):
    """Rows of o seen coordinates, followed by m that lie between limits, which may be infinite.

    Derivatives are in the fields' order, with the correlations as ``numpy.triu_indices`` has them.
    """

    seen: Array  #: (R, o)
    lower: Array  #: (R, m)
    upper: Array
    corr: Array  #: (R, o + m, o + m)
    held: Array  #: (R,), the squared length of any further coordinates of the law
    shapes: Array  #: (R or 1, estimated shapes), as working coordinates

    def take(self, rows: Array | slice) -> Box:
        shapes = self.shapes if len(self.shapes) == 1 else self.shapes[rows]
        return Box(*(x[rows] for x in self[:-1]), shapes)  # type: ignore[call-arg]

    @property
    def size(self) -> int:
        """The number of arguments."""
        p, m = self.corr.shape[1], self.lower.shape[1]
        return int(p + m + p * (p - 1) // 2 + 1 + self.shapes.shape[1])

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


class Generator(NamedTuple):
    """A family's density generator in `dim` dimensions."""

    family: Family
    dim: int

    def _values(self, shapes: Array) -> list[Any]:
        return self.family.values_at(shapes.T)

    def log(self, u: Array, shapes: Array) -> Array:
        return self.family.slopes(self.dim, u + _LEAST_SQUARE, *self._values(shapes))[0]

    def logs(self, u: Array, shapes: Array, order: int) -> Logs:
        """Return log g, with derivatives in u and the shapes."""
        out, u = Logs.empty(len(u), 1 + shapes.shape[1], order), u + _LEAST_SQUARE
        parts = log_generator(self.family, self.dim, u, shapes.T, order)
        out.value[:] = parts[0]
        if order:
            out.gradient[:, 0] = parts[1]
        if order == 2:
            out.hessian[:, 0, 0] = parts[2]
        if len(parts) > 3:
            out.gradient[:, 1:] = parts[3].T
        if len(parts) > 3 and order == 2:
            out.hessian[:, 1:, 1:] = parts[4].T
            out.hessian[:, 0, 1:] = out.hessian[:, 1:, 0] = parts[5].T
        return out

    def scale(self, held: Array, x: Array, shapes: Array) -> Array:
        """Return about how far beyond `x` the generator at ``held + x**2`` falls by a factor e."""
        values = self._values(shapes)
        u = np.maximum(
            held + x * x, self.dim * np.exp(2 * self.family.log_scale(self.dim, *values))
        )
        rate = 2 * np.abs(self.family.slopes(self.dim, u, *values)[1])
        scale = np.fmin(1 / (rate * np.abs(x) + np.sqrt(rate)), np.sqrt(u))
        return np.asarray(np.maximum(scale, 1e-15 * np.sqrt(u)))


#: Gives the logs for a box, with derivatives up to some order.
Rule = Callable[[Box, int], Logs]
