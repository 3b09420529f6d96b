"""Elliptical laws truncated to a rectangle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bcell._distributions.frozen import arguments
from bcell._distributions.frozen.base import Frozen
from bcell._distributions.moments.trims import checked_trim
from bcell._distributions.moments.variances import truncated_means, truncated_variances
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._typing import Array
from bcell.families._registry import resolve
from bcell.families.base import Family


class TruncatedEllipticalDistribution(Frozen):
    """An elliptical law, given that it falls in the rectangle ``lower < W < upper``.

    Parameters
    ----------
    loc : float or array_like, (p,)
        The centre of the untruncated law, inside the rectangle or not. A number gives a
        univariate law, whose methods work element by element.
    dispersion : array_like, (p, p)
        Its dispersion matrix, symmetric and positive definite.
    lower, upper : float or array_like, (p,)
        The corners. An infinite value leaves a side open.
    family : Family or "normal", default "normal"
        The density generator, with its shape parameters set.

    Examples
    --------
    >>> import numpy as np
    >>> from bcell import TruncatedEllipticalDistribution, families
    >>> law = TruncatedEllipticalDistribution(
    ...     [0, 0], [[1, 0.5], [0.5, 1]], 0, np.inf, family=families.StudentT(4)
    ... )
    >>> round(law.mass, 6)
    0.333333
    >>> law.rvs(3, random_state=0).shape
    (3, 2)
    >>> TruncatedEllipticalDistribution(0, 1, lower=40).ppf([0.5, 0.99]).round(4)
    array([40.0173, 40.1149])
    """

    def __init__(
        self,
        loc: ArrayLike,
        dispersion: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        family: Family | str = "normal",
    ) -> None:
        centre = arguments.number_or_vector(loc, "loc")
        p = centre.size
        scale, corr = arguments.scale_and_corr(dispersion, p)
        low = arguments.vector(lower, "lower", p, may_be_infinite=True)
        high = arguments.vector(upper, "upper", p, may_be_infinite=True)
        if not (low < high).all():
            k = int(np.argmin(low < high))
            raise ValueError(
                f"The rectangle is empty: coordinate {k} has 'lower' {low[k]:g} and 'upper' "
                f"{high[k]:g}. Give lower < upper."
            )
        self._stated = {"dispersion": np.array(dispersion, float).reshape(p, p)}
        self._family = resolve(family)
        self._keep = list(range(p))
        self._univariate = centre.ndim == 0
        self._batch = TruncatedLaws(
            law=self._family.law(p),
            corr=corr,
            centre=centre.reshape(1, p),
            scale=scale[None],
            q=np.zeros(1),
            lower=low,
            upper=high,
            lmbda=None,
        )

    def _to_t(self, x: Array, coordinates: Sequence[int]) -> Array:
        return x

    def _from_t(self, t: Array) -> Array:
        return t

    def _log_jacobian(self, x: Array) -> float:
        return 0.0

    def _log_variances(self) -> tuple[Array, list[str]]:
        return truncated_variances(self._batch, self._keep)

    def mean(self, trim: float | tuple[float, float] | None = None) -> Array:
        """Return the means, which truncation moves away from `loc`.

        A mean that does not exist is ``inf`` or ``-inf`` if only that side is open, and NaN if
        both are. A warning says why.

        Parameters
        ----------
        trim : float or pair of float, optional
            Average each coordinate below its quantile at this level, such as 0.99, or between
            its quantiles at two levels. A lone level must exceed 0.5.

        Returns
        -------
        float or ndarray
            A mean for each coordinate.

        Examples
        --------
        >>> from bcell import TruncatedEllipticalDistribution
        >>> round(float(TruncatedEllipticalDistribution(0, 1, lower=0).mean()), 6)  # sqrt(2 / pi)
        0.797885
        """
        return self._shaped(truncated_means(self._batch, self._keep, checked_trim(trim)))

    @property
    def loc(self) -> Array:
        """The centre of the untruncated law."""
        self._require_whole("loc")
        return self._shaped(self._batch.centre[0, self._keep])

    @property
    def dispersion(self) -> Array:
        """The dispersion matrix of the untruncated law."""
        if self._stated:
            return self._shaped(self._stated["dispersion"].copy(), 2)
        self._require_whole("dispersion")
        scale = self._batch.scale[0, self._keep]
        corr = self._batch.corr[np.ix_(self._keep, self._keep)]
        return self._shaped(corr * np.outer(scale, scale), 2)

    @property
    def lower(self) -> Array:
        """The lower corner of the rectangle."""
        return self._shaped(self._batch.lower[self._keep])

    @property
    def upper(self) -> Array:
        """The upper corner of the rectangle."""
        return self._shaped(self._batch.upper[self._keep])

    def __repr__(self) -> str:
        return self._described("loc", "dispersion", "lower", "upper")
