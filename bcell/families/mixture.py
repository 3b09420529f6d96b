"""Scale mixtures of normals over a law of the user's.

This file checks the law of the precision T. The mixtures themselves are in `_mixing`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from bcell._typing import Array
from bcell.families._mixing.continuous import Precision, mixture_law
from bcell.families._mixing.discrete import DiscreteMixtureLaw
from bcell.families._spherical import Spherical
from bcell.families.base import Family, checked_label

#: A user's probabilities must sum to 1 within this.
_SUM_TOLERANCE = 1e-8
#: A law on the integers is listed up to this many values, since each is a term of every sum.
_MOST_ATOMS = 10_000
#: By then its probabilities must have fallen to this, and left at most this much mass unlisted.
_LARGEST_LAST_PROBABILITY = 1e-20
_LARGEST_UNLISTED_MASS = 1e-10
#: The list is cut after the last value with a greater probability than this.
_NEGLIGIBLE_PROBABILITY = 1e-30
#: A family's repr shows up to this many values.
_MOST_SHOWN = 6


def _not_positive(fault: str) -> ValueError:
    return ValueError(
        f"'mixing' {fault}, but it is the law of a precision, which is positive and finite. "
        f"Give a law on the positive numbers."
    )


def _checked_atoms(mixing: Any, probabilities: Any) -> tuple[Array, Array]:
    """Return copies of the values that have any probability, and of their probabilities."""
    try:
        values = np.array(mixing, dtype=float)
        weights = np.array(probabilities, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "With 'probabilities', 'mixing' lists the values of the precision, and both must be "
            "sequences of numbers. Leave 'probabilities' out to give a scipy.stats law."
        ) from error
    if values.ndim != 1 or values.shape != weights.shape:
        raise ValueError(
            f"'mixing' has shape {values.shape} and 'probabilities' {weights.shape}. "
            f"Give two flat sequences, with one probability for each value."
        )
    if not ((weights >= 0).all() and abs(weights.sum() - 1) < _SUM_TOLERANCE):
        raise ValueError(
            f"'probabilities' must be non-negative and sum to 1, but they sum to "
            f"{weights.sum():.10g} and the least is {weights.min(initial=1):g}. Correct them."
        )
    is_possible = weights > 0
    values = values[is_possible]
    is_precision = (values > 0) & (values < np.inf)
    if not is_precision.all():
        raise _not_positive(f"takes the value {values[~is_precision][0]:g}")
    return values, weights[is_possible]


def _checked_law(mixing: Any) -> Any:
    """Return a frozen law with one set of valid parameters."""
    if isinstance(mixing, stats.rv_discrete) and hasattr(mixing, "xk"):
        # A law made from a table of values has no parameters, so it need not come frozen.
        return mixing()
    if not isinstance(getattr(mixing, "dist", None), stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            f"'mixing' is a {type(mixing).__name__}, not a frozen scipy.stats law. Give one with "
            f"its parameters, such as stats.gamma(2, scale=0.5), or values with 'probabilities'."
        )
    low, _ = mixing.support()
    if np.ndim(low) > 0 or np.isnan(low):
        raise ValueError(
            f"'mixing' has parameters that define no single {mixing.dist.name} law. "
            f"Give one valid number for each."
        )
    if low < 0:
        raise _not_positive(f"has support from {low:g}")
    return mixing


def _listed_atoms(frozen: Any) -> tuple[Array, Array]:
    """Return the values and probabilities of a discrete law, less a negligible upper tail."""
    low, _ = frozen.support()
    if hasattr(frozen.dist, "xk"):
        shift = low - frozen.dist.xk[0]
        return frozen.dist.xk + shift, frozen.dist.pk
    values = low + np.arange(_MOST_ATOMS)
    weights = frozen.pmf(values)
    if weights[-1] > _LARGEST_LAST_PROBABILITY or weights.sum() < 1 - _LARGEST_UNLISTED_MASS:
        raise ValueError(
            f"'mixing' is spread over more than {_MOST_ATOMS} values, too many to sum. "
            f"Give a continuous law, or fewer values with 'probabilities'."
        )
    count = np.flatnonzero(weights > _NEGLIGIBLE_PROBABILITY)[-1] + 1
    return values[:count], weights[:count]


class ScaleMixture(Family):
    """A scale mixture of normals: a normal vector divided by ``sqrt(T)``.

    Its generator is ``E[T**(p / 2) exp(-u T / 2)]``. What is mixed is the precision ``T``,
    the reciprocal of a variance, so small values of ``T`` make the tails.

    Parameters
    ----------
    mixing : frozen scipy.stats law or sequence of float
        The law of ``T``, discrete or continuous, on the positive numbers; or its values.
    probabilities : sequence of float, optional
        The probabilities of those values.
    name, abbreviation : str, optional
        The family's name in summaries, and its suffix in the names of candidate models.

    Examples
    --------
    >>> from scipy import stats
    >>> from bcell.families import ScaleMixture
    >>> ScaleMixture(stats.invgamma(1), name="Laplace", abbreviation="La")
    ScaleMixture(invgamma(1), name='Laplace')
    >>> ScaleMixture([1, 0.25], [0.9, 0.1])
    ScaleMixture([1.0, 0.25], [0.9, 0.1], name='mixture')
    """

    consistent = True

    def __init__(
        self,
        mixing: Any,
        probabilities: Any = None,
        *,
        name: str = "mixture",
        abbreviation: str = "SM",
    ) -> None:
        super().__init__()
        self.name = checked_label(name, "name")
        self.abbreviation = checked_label(abbreviation, "abbreviation")
        #: A continuous law, and its atoms, which a pickle leaves out. None for a discrete law.
        self._frozen: Any = None
        self._precision: Precision | None = None
        #: The values of a discrete law and their probabilities. None for a continuous law.
        self._atoms: list[list[float]] | None = None

        if probabilities is None:
            frozen = _checked_law(mixing)
            if isinstance(frozen.dist, stats.rv_continuous):
                self._frozen = frozen
            else:
                mixing, probabilities = _listed_atoms(frozen)
        if self._frozen is None:
            values, weights = _checked_atoms(mixing, probabilities)
            self._atoms = [values.tolist(), weights.tolist()]
        else:
            self._precision = Precision(self._frozen)
            values = self._precision.values
            weights = special.softmax(self._precision.log_weights)
        self._log_scale = -0.5 * float(weights @ np.log(values))

    def build_law(self, dim: int, *values: float) -> Spherical:
        if self._atoms is not None:
            precisions, weights = np.array(self._atoms)
            return DiscreteMixtureLaw(dim, precisions, np.log(weights))
        if self._precision is None:
            self._precision = Precision(self._frozen)
        return mixture_law(dim, self._precision, self._laws)

    def log_scale(self, dim: int, *values: Any) -> float:
        """Return the mean of ``log(1 / sqrt(T))``."""
        return self._log_scale

    def plain_values(self) -> list[list[float]] | None:
        if self._atoms is None:
            return None
        values, weights = self._atoms
        return [list(values), list(weights)]

    def _identity(self) -> tuple[object, ...]:
        if self._atoms is not None:
            return self.name, self.abbreviation, self._atoms
        # Frozen laws compare by identity, which a copy or a pickle loses.
        frozen = self._frozen
        law = (type(frozen.dist), frozen.args, frozen.kwds, self._log_scale)
        return self.name, self.abbreviation, law

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_precision": None}

    def _mixing_text(self) -> str:
        """Return the law of T as a user would write it."""
        if self._atoms is None:
            arguments = [str(value) for value in self._frozen.args]
            arguments += [f"{key}={value}" for key, value in self._frozen.kwds.items()]
            return f"{self._frozen.dist.name}({', '.join(arguments)})"
        values, weights = self._atoms
        if len(values) > _MOST_SHOWN:
            return f"<{len(values)} values>"
        return f"{values}, {weights}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._mixing_text()}, name={self.name!r})"
