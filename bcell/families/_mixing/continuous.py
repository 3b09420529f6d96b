"""Scale mixtures of normals over a continuous law from `scipy.stats`.

For a standard normal N and a precision T, ``N / sqrt(T)`` in p dimensions has the generator

    g(u) = E[T**(p / 2) exp(-u T / 2)].

The factor in the brackets is said to tilt the law of T. The expectation is a sum over *atoms*,
the thousands of weighted points that replace that law, and is tabulated against the log radius
``x = log(u) / 2``. `NumericLaw` finds the rest from the table.

- A margin is the mixture over the same T.
- Given m coordinates with squared length q, the others mix over the law of T tilted by
  ``T**(m / 2) exp(-q T / 2)``.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._mixing.atoms import RESOLVED, discretise, short_rule
from bcell.families._mixing.discrete import in_blocks
from bcell.families._numeric.laws import ConditionalLaw, NumericLaw
from bcell.families._numeric.log_generator import LogGenerator
from bcell.families._spherical import Mixing, Spherical, Tail

#: Towards T = 0 and T = infinity the atoms stop at this size of y, where T is still a float.
_LARGEST_Y = 600.0
#: Rounding blurs T near any other end. What lies within this share of the end becomes one atom.
_BLURRED_SHARE = 1e-9
#: The first panels have this width in y. They are also cut at these quantiles, so that a narrow law
#: is not overlooked.
_PANEL_WIDTH = 2
_LANDMARKS = np.linspace(0.01, 0.99, 15)
#: The relative rounding error of T, and of a probability or a log density computed from it.
_ROUNDING = 1e-14
#: The atoms' weights must sum to 1 within this.
_MASS_TOLERANCE = 1e-9

#: The generator is summed up to this log radius at most, and continued beyond it.
_LARGEST_REACH = 250.0
#: The last atom must lie this far below the tilted law's peak, for the mass beyond it not to count.
_END_CLEARANCE = 60
#: A tilted law must peak this far above the sparse atoms, for them not to count.
_SPARSE_CLEARANCE = 120
#: Terms are raised to this log share of the largest, at which they still add nothing.
_LEAST_LOG_SHARE = -50

#: Among sparse atoms a tilted law gets a grid of its own, with these points on [0, 1].
_GRID = np.linspace(0, 1, 65)
#: The grid is narrowed to the terms within this log of the largest, at most `_MOST_ZOOMS` times,
#: until they span more than `_FEWEST_STEPS` of it.
_WINDOW_DEPTH = 40
_MOST_ZOOMS = 12
_FEWEST_STEPS = 32
#: Terms that matter over this width in y span five unrefined panels, whose atoms sum them well. The
#: grid would not: ``exp(-u T / 2)`` cuts the terms off within about 1 in y, however wide they are.
_WIDE_WINDOW = 5 * _PANEL_WIDTH


class Precision:
    """The law of T as atoms, placed in a coordinate y that sends its ends to infinity.

    On a bounded support, ``T = low + span expit(y)`` with ``span = high - low``. Otherwise
    ``T = low + span exp(y)``, where the span is `low`, or 1 if that is 0.

    Attributes
    ----------
    low, high
        The ends of the support.
    values, log_weights
        (atoms,): the values of T in increasing order, and the logs of their probabilities. The
        first and the last atom hold the mass beyond the others.
    """

    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen
        low, high = frozen.support()
        self.low = float(low)
        self.high = float(high)
        self._is_bounded = self.high < math.inf
        if self._is_bounded:
            self._span = self.high - self.low
        else:
            self._span = self.low if self.low > 0 else 1.0

        first, last = self._range_of_y()
        with np.errstate(all="ignore"):
            atoms = discretise(self._log_density, self._first_edges(first, last), self._noise)
            log_below, log_above = np.log(self._masses_beyond(first, last))
        self._y = np.concatenate([[first], atoms.nodes, [last]])
        self.values = self._precision_at(self._y)
        self.log_weights = np.concatenate([[log_below], atoms.log_weights, [log_above]])
        #: The log density of y at each atom. The two ends take their neighbours'.
        self._log_densities = np.pad(atoms.log_densities, 1, mode="edge")

        mass = float(np.exp(self.log_weights).sum())
        if not abs(mass - 1) < _MASS_TOLERANCE:
            raise ValueError(
                f"The density of 'mixing' integrates to {mass:.10g}, not 1. Give a law with an "
                f"accurate logpdf, or approximate it by values and probabilities."
            )

    # The law of y.

    def _precision_at(self, y: Array) -> Array:
        share = special.expit(y) if self._is_bounded else np.exp(y)
        return np.asarray(self.low + self._span * share)

    def _log_density(self, y: Array) -> Array:
        """Return the log density of y: that of T, plus ``log(dT / dy)``."""
        if self._is_bounded:
            log_slope = special.log_expit(y) + special.log_expit(-y)
        else:
            log_slope = y
        log_density = self._frozen.logpdf(self._precision_at(y)) + log_slope + math.log(self._span)
        return np.where(np.isfinite(log_density), log_density, -np.inf)

    def _noise(self, y: Array) -> Array:
        """Return the error of `_log_density`: the rounding of T, over its distance from an end."""
        precision = self._precision_at(y)
        distance = np.minimum(precision - self.low, self.high - precision)
        return np.asarray(_ROUNDING * precision / distance)

    def _range_of_y(self) -> tuple[float, float]:
        first = -_LARGEST_Y
        if self.low > 0:
            first = math.log(_BLURRED_SHARE * self.low / self._span)
        last = _LARGEST_Y
        if self._is_bounded:
            last = -math.log(_BLURRED_SHARE * self.high / self._span)
        return first, last

    def _first_edges(self, first: float, last: float) -> Array:
        """Return the edges in y of the panels from which `discretise` starts."""
        shares = (self._frozen.ppf(_LANDMARKS) - self.low) / self._span
        landmarks = special.logit(shares) if self._is_bounded else np.log(shares)
        regular = np.arange(first, last + _PANEL_WIDTH, _PANEL_WIDTH)
        return np.unique(np.clip(np.append(regular, landmarks), first, last))

    def _masses_beyond(self, first: float, last: float) -> Array:
        """Return ``P(y < first)`` and ``P(y > last)``."""
        least, greatest = self._precision_at(np.array([first, last]))
        below = np.nan_to_num(self._frozen.cdf(least))
        above = np.nan_to_num(self._frozen.sf(greatest))
        # A tail that is computed as one less the other leaves rounding at the far end.
        if self.low == 0 and below < _ROUNDING:
            below = 0.0
        if not self._is_bounded and above < _ROUNDING:
            above = 0.0
        return np.array([below, above])

    # The tilted law.

    @cached_property
    def reach(self) -> float:
        """The log of the largest radius whose likely values of T lie among the atoms.

        A larger u moves the tilted law towards T = 0. Let ``h(y)`` be the log density of y plus
        y / 2. In one dimension the tilted law peaks where ``h'(y) = u T / 2``, and the reach has
        the u that puts this peak just clear of the first atom.
        """
        if self.low > 0:
            return _LARGEST_REACH
        h = self._log_densities + 0.5 * self._y
        i = int(np.argmax(h > h[1] + _END_CLEARANCE))
        slope = (h[i] - h[i - 1]) / (self._y[i] - self._y[i - 1])
        log_u = math.log(2 * slope) - math.log(self.values[i])
        return min(0.5 * log_u, _LARGEST_REACH)

    def tilted(self, dim: int, u: Array) -> Array:
        """Return the logs of the weights times ``T**(dim / 2) exp(-u T / 2)``, as (n, atoms)."""
        with np.errstate(over="ignore"):
            twice_log_tilt = dim * np.log(self.values) - np.outer(u, self.values)
        return np.asarray(self.log_weights + 0.5 * twice_log_tilt)

    def is_sparse(self, log_terms: Array) -> Array:
        """Tell for which rows of `tilted` the atoms are too far apart to sum.

        Those rows peak where the panels were left unrefined, and are narrow beside such panels.
        """
        at_peak = self._log_densities[log_terms.argmax(axis=1)]
        sparse = np.asarray(at_peak < self._log_densities.max() - RESOLVED + _SPARSE_CLEARANCE)
        if sparse.any():
            remote_terms = log_terms[sparse]
            low, high = _window(np.broadcast_to(self._y, remote_terms.shape), remote_terms)
            sparse[sparse] = high - low < _WIDE_WINDOW
        return sparse

    def log_generator(self, dim: int, u: Array) -> Array:
        """Return ``log E[T**(dim / 2) exp(-u T / 2)]`` for (n,) values of u."""
        log_terms = self.tilted(dim, u)
        largest = log_terms.max(axis=1)
        shares = np.exp(np.maximum(log_terms - largest[:, None], _LEAST_LOG_SHARE))
        log_g = largest + np.log(shares.sum(axis=1))
        sparse = self.is_sparse(log_terms)
        if sparse.any():
            log_g[sparse] = self._log_generator_on_grid(dim, u[sparse], log_terms[sparse])
        return np.asarray(log_g)

    def _log_generator_on_grid(self, dim: int, u: Array, log_terms: Array) -> Array:
        """Return `log_generator` by the trapezoidal rule, on a grid about each tilted law's peak.

        `log_terms` are the rows of `tilted`, which tell roughly where the peaks are.
        """
        low, high = _window(np.broadcast_to(self._y, log_terms.shape), log_terms)
        for _ in range(_MOST_ZOOMS):
            y = low[:, None] + (high - low)[:, None] * _GRID  # (n, points)
            step = (high - low) / (len(_GRID) - 1)
            precision = self._precision_at(y)
            log_tilt = 0.5 * (dim * np.log(precision) - u[:, None] * precision)
            log_integrand = self._log_density(y) + log_tilt
            low, high = _window(y, log_integrand)
            if (high - low > _FEWEST_STEPS * step).all():
                break
        return np.asarray(np.logaddexp.reduce(log_integrand, axis=1) + np.log(step))


def _window(y: Array, log_terms: Array) -> tuple[Array, Array]:
    """Return, for each row, the two points of `y` that enclose the terms that matter to its sum."""
    largest = log_terms.max(axis=1, keepdims=True)
    matters = log_terms >= largest - _WINDOW_DEPTH - _ROUNDING * np.abs(largest)
    end = y.shape[1] - 1
    first = matters.argmax(axis=1)
    last = end - matters[:, ::-1].argmax(axis=1)
    rows = np.arange(len(y))
    return y[rows, np.maximum(first - 1, 0)], y[rows, np.minimum(last + 1, end)]


def mixture_law(dim: int, precision: Precision, laws: dict[int, Spherical]) -> Spherical:
    """Return the law in `dim` dimensions, which is built once and kept in `laws`."""
    if dim not in laws:
        laws[dim] = ContinuousMixtureLaw(dim, precision, laws)
    return laws[dim]


class ContinuousMixtureLaw(NumericLaw):
    """The law of ``N / sqrt(T)``. `laws` is shared by those of the same T, by dimension."""

    consistent = True

    def __init__(self, dim: int, precision: Precision, laws: dict[int, Spherical]) -> None:
        self.dim = dim
        self.precision = precision
        self._laws = laws
        #: The generator as a sum, which is too costly for anything but its own table and its tail.
        self._summed = LogGenerator(self._log_g_by_sum, dim, precision.reach)
        if precision.low > 0:
            # The widest normal law of the mixture makes the tail.
            tail = Tail(power=2.0, rate=0.5 * precision.low)
        else:
            tail = self._summed.measured_tail()
        super().__init__(LogGenerator(self._log_g, dim, precision.reach), tail)

    def _log_g_by_sum(self, x: Array) -> Array:
        """Return the log generator at the log radii `x`, by summing over the atoms."""
        of_block = partial(self.precision.log_generator, self.dim)
        return in_blocks(of_block, np.exp(2 * x), len(self.precision.values))

    def _log_g(self, x: Array) -> Array:
        """Return the log generator at the log radii `x`, from the table as far as that goes."""
        table = self._summed.table
        log_g = table(x)
        is_beyond = x > table.edges[-1]
        if is_beyond.any():
            log_g[is_beyond] = self._log_g_by_sum(x[is_beyond])
        return log_g

    def _marginal(self, dim: int) -> Spherical:
        return mixture_law(dim, self.precision, self._laws)

    def conditional(self, dim: int, q: float) -> Spherical:
        return _ConditionalMixture(self, dim, q)

    @cached_property
    def _mixing_rule(self) -> Mixing:
        return short_rule(0.5 * np.log(self.precision.values), self.precision.log_weights)

    def mixing(self) -> Mixing:
        return self._mixing_rule


class _ConditionalMixture(ConditionalLaw):
    """A conditional law, which mixes over the law of T given the other coordinates."""

    def __init__(self, parent: ContinuousMixtureLaw, dim: int, q: float) -> None:
        super().__init__(parent, dim, q)
        self._precision = parent.precision
        self._n_given = parent.dim - dim

    def _marginal(self, dim: int) -> Spherical:
        return self._parent.marginal(self._n_given + dim).conditional(dim, self._q)

    @cached_property
    def _mixing_rule(self) -> Mixing | None:
        """The rule for the tilted law, or None if that lies where the atoms are sparse."""
        log_terms = self._precision.tilted(self._n_given, np.array([self._q]))
        if self._precision.is_sparse(log_terms)[0]:
            return None
        return short_rule(0.5 * np.log(self._precision.values), log_terms[0])

    def mixing(self) -> Mixing | None:
        return self._mixing_rule
