"""What truncated elliptical and Box-Cox elliptical laws have in common.

A law is some coordinates of a `TruncatedLaws` of one row, called its batch. The methods check their
arguments, map the user's values x to the batch's variable t, and map the answer back. For a Box-Cox
law t is ``log(x / nu)``, with the scale parameter nu, and for a truncated one it is x itself. A
wall is a finite side of the rectangle to which the batch is truncated.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bcell._distributions.frozen import arguments
from bcell._distributions.moments.advice import warn_no_variance
from bcell._distributions.sampling.exact import draw
from bcell._distributions.sampling.gibbs import gibbs
from bcell._distributions.truncated.joint import UNDERFLOW, log_density, log_probability
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.margins import log_tails
from bcell._distributions.truncated.quantiles import quantile
from bcell._typing import Array
from bcell._util.options import CYCLES, VALUES
from bcell.families._derived import conditional_family, marginal_family
from bcell.families.base import Family
from bcell.transform import as_floats

_Law = TypeVar("_Law", bound="Frozen")
#: The cycles of a Gibbs chain that are discarded, unless the user gives another number.
_BURN_IN = 500


class Frozen(ABC):
    """Some coordinates of a batch of one row. The others are truncated, and integrated out."""

    _batch: TruncatedLaws
    _keep: list[int]  #: where this law's coordinates stand in the batch
    _family: Family
    _univariate: bool  #: whether points and results go without an axis of coordinates
    #: Parameters as the user gave them, which would not survive logs and roots exactly. A law that
    #: was derived from another has none.
    _stated: Mapping[str, Array] = MappingProxyType({})

    @abstractmethod
    def _to_t(self, x: Array, coordinates: Sequence[int]) -> Array:
        """Map values of some of this law's coordinates to the batch's t."""

    @abstractmethod
    def _from_t(self, t: Array) -> Array:
        """Invert `_to_t`, for all coordinates."""

    @abstractmethod
    def _log_jacobian(self, x: Array) -> Array | float:
        """Return the log Jacobian of `_to_t` at (n, dim) points of the support."""

    @abstractmethod
    def _log_variances(self) -> tuple[Array, list[str]]:
        """Return the log of each coordinate's variance, and why any is infinite."""

    @classmethod
    def _like(cls: type[_Law], other: Frozen) -> _Law:
        """Return an instance with another law's batch, coordinates and family."""
        law = cls.__new__(cls)
        law._batch = other._batch
        law._keep = other._keep
        law._family = other._family
        law._univariate = other._univariate
        return law

    def _derived(
        self: _Law, coordinates: Sequence[int], batch: TruncatedLaws, keep: list[int]
    ) -> _Law:
        """Return a law for some of this one's coordinates, which stand at `keep` in `batch`."""
        law = copy.copy(self)
        law._batch = batch
        law._keep = keep
        law._stated = {}
        return law

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self._keep)

    @property
    def univariate(self) -> bool:
        """Whether the methods work element by element, without an axis of coordinates."""
        return self._univariate

    @property
    def mass(self) -> float:
        """The probability of the rectangle under the untruncated law.

        A margin has the mass of its joint law.
        """
        return float(np.exp(self._batch.log_mass[0] - self._batch.log_mass_excess))

    @property
    def family(self) -> Family:
        """The density generator, which a margin or conditional derives from its parent's."""
        return self._family

    def _points(self, value: ArrayLike, name: str) -> Array:
        return arguments.points(value, name, self.dim, self._univariate)

    def _shaped(self, values: Array, axes: int = 1) -> Array:
        """Drop the axes of coordinates, if the law is univariate."""
        return values.reshape(values.shape[:-axes])[()] if self._univariate else values

    def _rows_of_t(self, x: Array) -> Array:
        """Return t, (n, dim), at points that have their coordinates on a last axis."""
        return self._to_t(x.reshape(-1, self.dim), range(self.dim))

    def _is_in_support(self, t: Array, keep: Sequence[int]) -> Array:
        """Tell which entries of t, in these coordinates of the batch, the law can take."""
        low, high = self._batch.support(keep)
        return np.asarray(np.isfinite(t) & (t >= low) & (t <= high))

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density at points. It is ``-inf`` outside the support."""
        x = self._points(x, "x")
        t = self._rows_of_t(x)
        logs = np.where(np.isnan(t).any(axis=1), np.nan, -np.inf)
        rows = np.flatnonzero(self._is_in_support(t, self._keep).all(axis=1))
        if len(rows):
            logs[rows] = log_density(self._batch, t[rows], self._keep)
            logs[rows] += self._log_jacobian(x.reshape(t.shape)[rows])
            # With many walls the mass is a quick estimate. Its error partly cancels in a margin,
            # which is a ratio of two integrals, but a joint density needs the more accurate mass.
            if self.dim == self._batch.p:
                logs[rows] += self._batch.log_mass_excess
        return logs.reshape(x.shape[:-1])[()]

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density at points. It is 0 outside the support."""
        with np.errstate(over="ignore"):
            return np.exp(self.logpdf(x))

    def _log_tail(self, value: ArrayLike, upper: bool, floor: float) -> Array:
        """Return the log sf if `upper`, else the log cdf. Below `floor` it may be ``-inf``."""
        x = self._points(value, "x")
        if self.dim > 1:
            if upper:
                return self._log_probability(x, np.inf, floor)
            return self._log_probability(-np.inf, x, floor)
        log_cdf, log_sf = log_tails(self._batch, self._rows_of_t(x)[:, 0], self._keep[0])
        logs = log_sf if upper else log_cdf
        return logs.reshape(x.shape[:-1])[()]

    def cdf(self, x: ArrayLike) -> Array:
        """Return the probability that every coordinate is at most its value in `x`."""
        return np.exp(self._log_tail(x, upper=False, floor=UNDERFLOW))

    def sf(self, x: ArrayLike) -> Array:
        """Return the probability that every coordinate exceeds its value in `x`.

        This is ``1 - cdf(x)`` in one dimension only.
        """
        return np.exp(self._log_tail(x, upper=True, floor=UNDERFLOW))

    def logcdf(self, x: ArrayLike) -> Array:
        """Return the log of `cdf`, even where that underflows.

        In one dimension it also keeps its digits where `cdf` rounds to 1.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution
        >>> BoxCoxEllipticalDistribution(1, 0, 0.01).logcdf([0.001, 1]).round(2).tolist()
        [-2391.01, -0.69]
        """
        return self._log_tail(x, upper=False, floor=-np.inf)

    def logsf(self, x: ArrayLike) -> Array:
        """Return the log of `sf`, as accurately as `logcdf`.

        Examples
        --------
        >>> from bcell import TruncatedEllipticalDistribution
        >>> round(float(TruncatedEllipticalDistribution(0, 1, lower=0).logsf(50)), 2)
        -1254.14
        """
        return self._log_tail(x, upper=True, floor=-np.inf)

    def probability(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Array:
        """Return the probability of the box ``lower < X <= upper``.

        Parameters
        ----------
        lower, upper : array_like
            Corners, which broadcast. One number serves every coordinate, and an infinite
            one leaves a side open.

        Returns
        -------
        float or ndarray
            A probability for each box.
        """
        return np.exp(self._log_probability(lower, upper, UNDERFLOW))

    def _log_probability(self, lower: ArrayLike, upper: ArrayLike, floor: float) -> Array:
        """Return the log of `probability`. Below `floor` it may be ``-inf``."""
        low, high = arguments.corners(lower, upper, self.dim, self._univariate)
        first = self._rows_of_t(low)
        last = self._rows_of_t(high)
        logs = np.full(len(first), np.nan)
        rows = np.flatnonzero(~(np.isnan(first) | np.isnan(last)).any(axis=1))
        logs[rows] = log_probability(self._batch, first[rows], last[rows], self._keep, floor)
        return logs.reshape(low.shape[:-1])[()]

    def _quantiles_of_t(self, odds: Array) -> Array:
        """Return the quantiles of t at these log odds, with the coordinates on a new last axis."""
        t = np.stack([quantile(self._batch, k, odds.ravel()) for k in self._keep], axis=-1)
        return t.reshape(*odds.shape, self.dim)

    def ppf(self, q: ArrayLike) -> Array:
        """Return each coordinate's marginal quantiles at the levels `q`, on a new last axis."""
        t = self._quantiles_of_t(special.logit(arguments.levels(q)))
        return self._shaped(self._from_t(t))

    def isf(self, q: ArrayLike) -> Array:
        """Return ``ppf(1 - q)``, without the rounding of ``1 - q``."""
        t = self._quantiles_of_t(-special.logit(arguments.levels(q)))
        return self._shaped(self._from_t(t))

    def median(self) -> Array:
        """Return the marginal medians."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Array, Array]:
        """Return the ends of each coordinate's central interval, shaped as by `ppf`.

        Parameters
        ----------
        confidence : float or array_like
            The probability of each interval by itself. The box that they form has less.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution
        >>> [round(float(end), 2) for end in BoxCoxEllipticalDistribution(1, 0, 1).interval(0.95)]
        [0.14, 7.1]
        """
        share = arguments.tail_share(confidence)
        return self.ppf(share), self.isf(share)

    def support(self) -> tuple[Array, Array]:
        """Return the lower and the upper end of each coordinate's range.

        Examples
        --------
        >>> from bcell import TruncatedEllipticalDistribution
        >>> TruncatedEllipticalDistribution([0, 0], [[1, 0], [0, 1]], lower=[1, 2]).support()
        (array([1., 2.]), array([inf, inf]))
        """
        first, last = self._batch.support(self._keep)
        return self._shaped(self._from_t(first)), self._shaped(self._from_t(last))

    def _power_of_variances(self, power: float) -> Array:
        """Return the variances raised to `power`, with a warning if any is infinite."""
        logs, causes = self._log_variances()
        warn_no_variance(causes)
        with np.errstate(over="ignore"):
            return self._shaped(np.exp(power * logs))

    def var(self) -> Array:
        """Return the variances. One that does not exist is ``inf``, and a warning says why.

        Examples
        --------
        >>> from bcell import TruncatedEllipticalDistribution
        >>> round(float(TruncatedEllipticalDistribution(0, 1, lower=0).var()), 6)  # 1 - 2 / pi
        0.36338
        """
        return self._power_of_variances(1)

    def std(self) -> Array:
        """Return the standard deviations, the roots of `var`.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution
        >>> round(float(BoxCoxEllipticalDistribution(100, 1, 0.01).std()), 6)
        10.0
        """
        return self._power_of_variances(0.5)

    def marginal(self: _Law, index: int | Sequence[int]) -> _Law:
        """Return the exact law of some coordinates.

        Parameters
        ----------
        index : int or sequence of int
            An integer gives a univariate law, whose methods work element by element.
            A sequence gives the joint law of those coordinates, in that order.
        """
        is_sequence = np.ndim(index) > 0
        indices: Any = index if is_sequence else [index]
        coordinates = arguments.positions(indices, self.dim)
        if not coordinates:
            raise ValueError("'index' is empty. Give the position of at least one coordinate.")
        batch, keep = self._batch.without_free([self._keep[k] for k in coordinates])
        margin = self._derived(coordinates, batch, keep)
        margin._univariate = not is_sequence
        if batch.p < self._batch.p:
            margin._family = marginal_family(self._family, batch.law)
        return margin

    def conditional(self: _Law, given: Mapping[int, float]) -> _Law:
        """Return the joint law of the other coordinates, in their order, given some.

        Parameters
        ----------
        given : dict
            Maps the position of a coordinate to its value, which must be in the support.
        """
        if not isinstance(given, Mapping):
            raise TypeError(
                f"'given' is a {type(given).__name__}. Give a dict from positions to values, "
                f"such as {{1: 9.0}}."
            )
        coordinates = arguments.positions(given, self.dim)
        if not coordinates:
            return self
        if len(coordinates) == self.dim:
            raise ValueError("'given' holds every coordinate, which leaves no law. Leave one out.")
        x = as_floats(list(given.values()), "given")
        if x.ndim > 1:
            raise ValueError("'given' holds arrays. Give one number for each coordinate.")
        given_in_batch = [self._keep[k] for k in coordinates]
        t = self._to_t(x[None], coordinates)
        is_possible = self._is_in_support(t[0], given_in_batch)
        if not is_possible.all():
            i = int(np.argmin(is_possible))
            raise ValueError(
                f"Coordinate {coordinates[i]} is given as {x[i]:g}, which is outside its support. "
                f"Condition on a value that it can take."
            )

        batch = self._batch.given(given_in_batch, t).with_conditional_generator()
        rest = [k for k in range(self.dim) if k not in coordinates]
        rest_of_batch = [k for k in range(self._batch.p) if k not in given_in_batch]
        keep = [rest_of_batch.index(self._keep[k]) for k in rest]
        conditional = self._derived(rest, batch, keep)
        conditional._family = conditional_family(self._family, batch.law)
        return conditional

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Any = None,
        *,
        method: str = "exact",
        burn_in: int | None = None,
        thin: int | None = None,
    ) -> Array:
        """Return random draws, with the coordinates on a last axis.

        Parameters
        ----------
        size : int or tuple of int, optional
            How many. By default, one. A call may draw 500 million values, over all coordinates.
        random_state : int, Generator or RandomState, optional
            The same seed gives the same draws.
        method : {"exact", "gibbs"}
            Independent draws, or successive states of one Gibbs chain, which are dependent.
        burn_in : int, default 500
            The cycles of the chain that are discarded first.
        thin : int, default 1
            The cycles of the chain from one draw to the next. A chain may run 100 million in all.
        """
        shape = arguments.sample_shape(size)
        count = math.prod(shape)
        # A margin draws its other truncated coordinates too. An axis of 0 excuses no other axis.
        VALUES.check(math.prod(filter(None, shape)) * self._batch.p, f"size={size}")
        rng = arguments.random_generator(random_state)
        if method == "gibbs":
            burn_in = arguments.count(_BURN_IN if burn_in is None else burn_in, "burn_in", 0)
            thin = arguments.count(1 if thin is None else thin, "thin", 1)
            request = f"A chain with size={size}, burn_in={burn_in} and thin={thin}"
            CYCLES.check(burn_in + count * thin, request)
            t = gibbs(self._batch, count, burn_in, thin, rng)
        elif method != "exact":
            raise ValueError(f"'method' is {method!r}. Use 'exact' or 'gibbs'.")
        elif burn_in is not None or thin is not None:
            raise ValueError(
                "'burn_in' and 'thin' belong to a chain, but exact draws are independent. "
                "Leave them out, or use method='gibbs'."
            )
        else:
            t = draw(self._batch, count, rng)
        return self._shaped(self._from_t(t[:, self._keep]).reshape(*shape, self.dim))

    def _require_whole(self, name: str) -> None:
        """Refuse a parameter of a margin that has left the class."""
        if self.dim < self._batch.p:
            raise AttributeError(
                f"This margin has no '{name}': integrating out a truncated coordinate changes "
                f"the form of the law. Use its methods, or the joint law's parameters."
            )

    def _described(self, *names: str) -> str:
        """Return a repr with these parameters, or a short one if the law lacks any of them."""
        if not all(hasattr(self, name) for name in names):
            return f"<{type(self).__name__} of dimension {self.dim}, from {self._family!r}>"
        parameters = []
        with np.printoptions(precision=6, suppress=False):
            for name in names:
                text = np.array2string(np.asarray(getattr(self, name)), separator=", ")
                parameters.append(f"{name}={' '.join(text.split())}")
        return f"{type(self).__name__}({', '.join(parameters)}, family={self._family!r})"
