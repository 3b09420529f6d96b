"""The integral that every rule for boxes computes, and the order of its arguments.

Let g be the density generator of a spherical law in d dimensions, with its constant, so that the
law's density at w is ``g(|w|**2)``. Take p = o + m of the coordinates, and give them the
correlation matrix C. The first o are observed at y, and the other m lie between limits. Then

    I = |C|**(-1/2) * integral over lower < x < upper of g(q + z' inv(C) z) dx,    z = (y, x).

If d = p, then q = 0 and I is the density of y, times the probability of the box given y. If
d > p, the law's other d - p coordinates have been fixed at a point of squared length q, and I
includes their density too. That is how a rule passes on a box after conditioning.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from bcell._probability.correlation import block, of_rows
from bcell._probability.integral import Integral
from bcell._typing import Array
from bcell.families._spherical import Spherical

#: Rules with derivatives take a limit further off than this to be infinite, since squares of
#: squares would overflow.
OPEN = 1e70


class Box(NamedTuple):
    """The integral I for each of R rows.

    Its derivatives are in these arguments, in this order: the o observed values, the m lower
    limits, the m upper limits, the correlations as `numpy.triu_indices` orders them, q, and the
    working coordinates of the law's estimated shapes.
    """

    observed: Array  #: (R, o)
    lower: Array  #: (R, m), possibly infinite
    upper: Array  #: (R, m), possibly infinite
    corr: Array  #: (R, p, p). Where no derivatives are wanted, the rows may share one, (p, p).
    q: Array  #: (R,)
    law: Spherical

    @property
    def m(self) -> int:
        """The number of coordinates that are integrated over."""
        return int(self.lower.shape[1])

    @property
    def n_rows(self) -> int:
        return len(self.lower)

    @property
    def n_law_arguments(self) -> int:
        """The number of the last arguments, which enter through g alone: q and the shapes."""
        return 1 + len(self.law.working)

    @property
    def n_arguments(self) -> int:
        p = int(self.observed.shape[1]) + self.m
        return p + self.m + p * (p - 1) // 2 + self.n_law_arguments

    @property
    def nearest(self) -> Array:
        """The point of each interval that is nearest to 0, (R, m)."""
        return np.asarray(np.clip(0, self.lower, self.upper))

    def take(self, rows: Array | slice) -> Box:
        """Return some of the rows."""
        return Box(
            self.observed[rows],
            self.lower[rows],
            self.upper[rows],
            of_rows(self.corr, rows),
            self.q[rows],
            self.law.take(rows),
        )

    def shifted(self, amount: Array) -> Box:
        """Return the box with `amount` added to the generator's argument in each row."""
        return self._replace(q=self.q + amount)

    # The next three are for a box that has no observed coordinates.

    def margin(self, coordinates: Array) -> Box:
        """Return the box of some `coordinates`, the others being integrated over the whole line.

        At least one of the law's coordinates must be left.
        """
        dropped = self.m - len(coordinates)
        if not dropped:
            return self
        return self._replace(
            lower=self.lower[:, coordinates],
            upper=self.upper[:, coordinates],
            corr=block(self.corr, coordinates),
            law=self.law.marginal(self.law.dim - dropped),
        )

    def observing(self, k: int, x: Array) -> Box:
        """Return the box in which coordinate `k` comes first, and is observed at `x`, (R,)."""
        others = np.delete(np.arange(self.m), k)
        corr = self.corr
        if k:
            corr = block(corr, np.append(k, others))
        return Box(x[:, None], self.lower[:, others], self.upper[:, others], corr, self.q, self.law)

    def reflected(self) -> tuple[Array, Array, Array]:
        """Reflect each interval about 0 if its middle is positive, so that it lies to the left.

        The law is symmetric, and differences of probabilities cancel least in the lower tail.
        Returns which intervals were reflected, and the new lower and upper limits, each (R, m).
        """
        is_reflected = self.lower > -self.upper
        lower = np.where(is_reflected, -self.upper, self.lower)
        upper = np.where(is_reflected, -self.lower, self.upper)
        return is_reflected, lower, upper


#: ``rule(box, order)`` returns log I, with derivatives up to that order.
BoxRule = Callable[[Box, int], Integral]


def log_zero(box: Box, order: int) -> Integral:
    """Return log I as if every row were empty, for a rule to fill in."""
    return Integral.constant(-np.inf, box.n_rows, box.n_arguments, order)


def corners(has_lower: Array) -> Array:
    """List the corners of a box, by whether each coordinate is at its lower limit: (corners, m).

    `has_lower`, (m,), tells which coordinates have a lower limit. All have an upper one.
    """
    choices = [(False, True) if finite else (False,) for finite in has_lower]
    return np.array(list(product(*choices)))
