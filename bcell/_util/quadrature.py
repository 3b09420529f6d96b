"""Adaptive quadrature of many one-dimensional integrals at once, on the log scale.

Integrands and results are logs, so that an integral far in a tail keeps its relative accuracy.

- `log_integral` integrates from 0, with Gauss-Lobatto panels that are halved until they agree
  with a polynomial.
- `outwards` integrates over any interval, finite or not. It substitutes
  ``x = start +- scale sinh(v)``, which turns a polynomial tail in x into an exponential one in v.
  What such a tail has beyond the last node is added in closed form, given a `Remainder`.
- `nodes_for` also returns the nodes and weights that `outwards` used.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from bcell._typing import Array

#: ``f(rows, x)`` is the log integrand of integral number ``rows[i]`` at ``x[i]``, for each i.
Integrand = Callable[[Array, Array], Array]

#: Integrals over a half-line stop here, where a square is still a float.
FAR = 1e150

#: The default relative error of an integral.
_TOLERANCE = 1e-11
#: The nodes of each panel.
_N_NODES = 20
#: The first panels. They widen, since an integrand varies most near 0, and the last ends where
#: ``exp(-v)`` has underflowed.
_FIRST_EDGES = np.array([0, 1.5, 3, 6, 14, 40, 120, 800])
#: After this many halvings a panel is narrower than the rounding of its ends.
_MOST_HALVINGS = 60
#: An integral is not refined past this many panels: rounding in the integrand could ask for ever
#: more.
_MOST_PANELS = 150
#: This many integrals are refined together, which bounds the memory.
_BLOCK = 1024
#: The exponential and sinh of a number of this size are still ordinary floats.
_LARGEST_EXPONENT = 700
#: Stands for a largest log of -inf, which could not be subtracted from itself.
_LOWEST = -1e308
#: A log integrand of size L has a rounding error of about this times L.
_ROUNDING = 2e-15
#: A panel with this log share of an integral adds nothing to it, or to its low moments.
_NEGLIGIBLE_LOG_SHARE = -32.0

# Lobatto nodes on [-1, 1]: neighbouring panels share an end, so neither can overlook a peak beside
# it. The inner ones are the zeros of a Legendre polynomial's derivative, Jacobi's with (1, 1).
_LOBATTO: Array = np.concatenate([[-1], special.roots_jacobi(_N_NODES - 2, 1, 1)[0], [1]])
#: The nodes on [0, 1].
_NODES = 0.5 * (1 + _LOBATTO)
#: Takes the values at the nodes to the coefficients of the Legendre series through them.
_TO_SERIES: Array = np.linalg.inv(legendre.legvander(_LOBATTO, _N_NODES - 1))
#: (nodes, 4). The first coefficient is the mean, so its column holds the quadrature weights on
#: [0, 1]. The last three coefficients measure the error.
_MEAN_AND_LAST_TERMS = _TO_SERIES[[0, -3, -2, -1]].T


def log_difference(larger: Array, smaller: Array) -> Array:
    """Return ``log(exp(larger) - exp(smaller))``, or ``-inf`` where that is not positive."""
    with np.errstate(all="ignore"):
        gap = smaller - larger
        # Of the two forms of log(1 - exp(gap)), each is accurate on its side of about -log 2.
        log_share = np.where(gap > -0.7, np.log(-np.expm1(gap)), np.log1p(-np.exp(gap)))
        return np.where(smaller >= larger, -np.inf, larger + log_share)


class _Panels(NamedTuple):
    """Subintervals of some integrals. Each field has an entry for each panel."""

    row: Array  #: the number of the integral that the panel is part of
    start: Array
    width: Array
    log_value: Array  #: of the integral over the panel
    log_error: Array  #: of that integral, estimated

    def take(self, chosen: Array) -> _Panels:
        return _Panels(*[field[chosen] for field in self])


def _joined(parts: Sequence[_Panels]) -> _Panels:
    return _Panels(*[np.concatenate(fields) for fields in zip(*parts, strict=True)])


_NO_PANELS = _Panels(np.empty(0, dtype=int), np.empty(0), np.empty(0), np.empty(0), np.empty(0))


def _evaluate(f: Integrand, row: Array, start: Array, width: Array) -> _Panels:
    """Integrate ``exp(f)`` over each panel, and estimate the error.

    Let c be the largest of the last three coefficients of the integrand's Legendre series, and m
    the integrand's mean. The rule is exact to about twice the degree of that series, so its error
    is far below c. It is taken as ``c min(1, 3 sqrt(c / m))`` times the panel's width.
    """
    x = start[:, None] + width[:, None] * _NODES  # (panels, nodes)
    logs = f(np.repeat(row, _N_NODES), x.ravel()).reshape(x.shape)
    log_peak = np.maximum(logs.max(axis=1), _LOWEST)
    relative = np.exp(np.maximum(logs - log_peak[:, None], -_LARGEST_EXPONENT))

    coefficients = relative @ _MEAN_AND_LAST_TERMS
    mean = coefficients[:, 0]
    last_terms = np.abs(coefficients[:, 1:]).max(axis=1)
    error = last_terms * np.minimum(1, 3 * np.sqrt(last_terms / mean))
    # Halving cannot remove what the rounding of the log integrand explains.
    error[last_terms < _ROUNDING * np.abs(log_peak) * mean] = 0

    with np.errstate(divide="ignore"):
        log_unit = np.where(log_peak == _LOWEST, -np.inf, log_peak) + np.log(width)
        return _Panels(row, start, width, log_unit + np.log(mean), log_unit + np.log(error))


def _log_sums(logs: Array, group: Array, n_groups: int) -> Array:
    """Return the log of the sum of ``exp(logs)`` within each group."""
    largest = np.full(n_groups, _LOWEST)
    np.fmax.at(largest, group, logs)
    sums = np.bincount(group, np.exp(logs - largest[group]), n_groups)
    with np.errstate(divide="ignore"):
        return np.asarray(largest + np.log(sums))


def _refine(
    f: Integrand, panels: _Panels, first_row: int, floor: Array, tolerance: float
) -> tuple[Array, _Panels]:
    """Halve each panel whose error exceeds `tolerance` times its whole integral, until none does.

    The panels belong to the integrals from `first_row` on, one for each entry of `floor`. Return
    the logs of those integrals, and the final panels.
    """
    for _ in range(_MOST_HALVINGS):
        integral = panels.row - first_row
        log_totals = _log_sums(panels.log_value, integral, len(floor))
        rough = panels.log_error > log_totals[integral] + np.log(tolerance)
        rough &= np.bincount(integral)[integral] < _MOST_PANELS
        rough &= (log_totals > floor)[integral]
        if not rough.any():
            break
        start = panels.start[rough]
        half = 0.5 * panels.width[rough]
        rows = np.tile(panels.row[rough], 2)
        halves = _evaluate(f, rows, np.append(start, start + half), np.tile(half, 2))
        panels = _joined([panels.take(~rough), halves])
    return log_totals, panels


def _integrate(
    f: Integrand, span: Array, tolerance: float, floor: Array | float
) -> tuple[Array, list[_Panels]]:
    """Return `log_integral`, and the panels of each block of integrals."""
    logs = np.full(len(span), -np.inf)
    floors = np.broadcast_to(floor, span.shape)
    panels_by_block = [_NO_PANELS]
    for first_row in range(0, len(span), _BLOCK):
        block = slice(first_row, first_row + _BLOCK)
        widths = np.diff(np.minimum(_FIRST_EDGES, span[block, None]))  # (integrals, first panels)
        rows, pieces = np.nonzero(widths > 0)
        if len(rows):
            panels = _evaluate(f, rows + first_row, _FIRST_EDGES[pieces], widths[rows, pieces])
            logs[block], panels = _refine(f, panels, first_row, floors[block], tolerance)
            panels_by_block.append(panels)
    return logs, panels_by_block


def log_integral(
    f: Integrand, span: Array, tolerance: float = _TOLERANCE, floor: Array | float = -np.inf
) -> Array:
    """Return the log of the integral of ``exp(f)`` from 0 to each entry of `span`.

    The integrand should vary on a scale of about 1 near 0. `tolerance` is the relative error. An
    integral whose log is below `floor` is of no interest to the caller, and is left unrefined.
    """
    return _integrate(f, span, tolerance, floor)[0]


class Remainder(NamedTuple):
    """How to end each integral on an open side, where the integrand falls like a power.

    The integral of ``x**-(1 + a)`` beyond X is its value at X, times the length ``X / a``.
    """

    distance: Array  #: from the start, at which the quadrature ends
    length: Array  #: what lies beyond is this multiple of the integrand there


class _Halves:
    """The integrand of n integrals after the substitution ``x = start +- scale sinh(v)``.

    Each integral is cut at `start`. That gives 2 n integrals over v from 0 to `span`: first the n
    halves to the right, then the n to the left. Their integrand is ``f(x) + log cosh(v)``, which
    leaves the Jacobian's constant factor, `scale`, to the caller.
    """

    def __init__(
        self,
        f: Integrand,
        low: Array,
        high: Array,
        start: Array,
        scale: Array,
        remainder: Remainder | None,
    ) -> None:
        self._f = f
        self._remainder = remainder
        self.n_integrals = len(start)
        self.origin = np.tile(start, 2)
        self.signed_scale = np.append(scale, -scale)
        length = np.append(high - start, start - low)
        self._is_open = length >= FAR
        if remainder is not None:
            length = np.where(self._is_open, np.tile(remainder.distance, 2), length)
        with np.errstate(over="ignore"):
            span = np.arcsinh(np.minimum(length, FAR) / np.abs(self.signed_scale))
        self.span = np.minimum(span, _LARGEST_EXPONENT)

    def integrate(self, tolerance: float, floor: Array | float) -> tuple[Array, list[_Panels]]:
        """Return the log of each whole integral, divided by its `scale`, and the panels.

        A remainder counts as one more panel, beyond the span, on which the integrand is constant.
        """
        log_halves, panels = _integrate(self, self.span, tolerance, floor)
        if self._remainder is not None and self._is_open.any():
            halves = np.flatnonzero(self._is_open)
            end = self.span[halves]
            dx_dv = np.abs(self.signed_scale[halves]) * np.cosh(end)
            width = self._remainder.length[halves % self.n_integrals] / dx_dv
            log_remainders = self(halves, end) + np.log(width)
            log_halves[halves] = np.logaddexp(log_halves[halves], log_remainders)
            panels.append(_Panels(halves, end, width, log_remainders, np.full(len(end), -np.inf)))
        right, left = np.split(log_halves, 2)
        return np.logaddexp(right, left), panels

    def x(self, halves: Array, v: Array) -> Array:
        """Return x at `v` in each of these halves, which are numbered from 0 to 2 n - 1."""
        return np.asarray(self.origin[halves] + self.signed_scale[halves] * np.sinh(v))

    def __call__(self, halves: Array, v: Array) -> Array:
        log_integrand = self._f(halves % self.n_integrals, self.x(halves, v))
        return np.asarray(log_integrand + np.log(np.cosh(v)))


def outwards(
    f: Integrand,
    low: Array,
    high: Array,
    start: Array,
    scale: Array,
    tolerance: float = _TOLERANCE,
    floor: Array | float = -np.inf,
    remainder: Remainder | None = None,
) -> Array:
    """Return the log of the integral of ``exp(f)`` from `low` to `high`, which may be infinite.

    The four arrays have an entry for each integral. The nodes spread out both ways from `start`,
    which should be near the integrand's peak, at first at distances of about `scale`. `tolerance`
    and `floor` are as for `log_integral`. Without a `remainder`, an open side ends at `FAR`.
    """
    halves = _Halves(f, low, high, start, scale, remainder)
    log_scale = np.log(scale)
    log_totals, _ = halves.integrate(tolerance, np.tile(floor - log_scale, 2))
    return np.asarray(log_totals + log_scale)


class Nodes(NamedTuple):
    """A quadrature rule for each of some integrals, as panels in the order of the integrals.

    Integral i is the sum of ``exp(f(x) + log_weights)`` over the panels whose `rows` entry is i.
    """

    logs: Array  #: (integrals,), their logs
    rows: Array  #: (panels,)
    x: Array  #: (panels, nodes)
    log_weights: Array  #: (panels, nodes)


def nodes_for(
    f: Integrand,
    low: Array,
    high: Array,
    start: Array,
    scale: Array,
    tolerance: float = _TOLERANCE,
    remainder: Remainder | None = None,
) -> Nodes:
    """Integrate as `outwards` does, and return the rule too.

    The same rule serves for the means of smooth functions under the density ``exp(f)``.
    """
    halves = _Halves(f, low, high, start, scale, remainder)
    log_totals, panels_by_block = halves.integrate(tolerance, -np.inf)

    panels = _joined(panels_by_block)
    integral = panels.row % halves.n_integrals
    kept = np.flatnonzero(panels.log_value > log_totals[integral] + _NEGLIGIBLE_LOG_SHARE)
    kept = kept[np.argsort(integral[kept], kind="stable")]

    half = panels.row[kept, None]
    width = panels.width[kept, None]
    v = panels.start[kept, None] + width * _NODES  # (panels, nodes)
    # All the nodes of a remainder are at the end of the span.
    np.minimum(v, halves.span[half], out=v)
    weights = np.abs(halves.signed_scale[half]) * width * np.cosh(v) * _MEAN_AND_LAST_TERMS[:, 0]
    return Nodes(log_totals + np.log(scale), integral[kept], halves.x(half, v), np.log(weights))
