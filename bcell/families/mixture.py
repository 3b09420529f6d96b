"""Scale mixtures of normals over a law of the user's."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from bcell._typing import Array
from bcell.families._mixing.continuous import Precision, mixture_law
from bcell.families._mixing.discrete import DiscreteMixtureLaw
from bcell.families._spherical import Spherical
from bcell.families.base import Family, label

_MOST_ATOMS = 10_000


def _checked_atoms(values: Any, probabilities: Any) -> tuple[Array, Array]:
    try:
        values, weights = np.array(values, dtype=float), np.array(probabilities, dtype=float)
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
    if not ((weights >= 0).all() and abs(weights.sum() - 1) < 1e-8):
        raise ValueError(
            f"'probabilities' must be non-negative and sum to 1, but they sum to "
            f"{weights.sum():.10g} and the least is {weights.min(initial=1):g}. Correct them."
        )
    values, weights = values[weights > 0], weights[weights > 0]
    wrong = values[~((values > 0) & (values < np.inf))]
    if len(wrong):
        raise ValueError(_not_positive(f"takes the value {wrong[0]:g}"))
    return values, weights


def _not_positive(fault: str) -> str:
    return (
        f"'mixing' {fault}, but it is the law of a precision, which is positive and finite. "
        f"Give a law on the positive numbers."
    )


def _checked_law(mixing: Any) -> Any:
    """Return a frozen law with one set of valid parameters."""
    if isinstance(mixing, stats.rv_discrete) and hasattr(mixing, "xk"):
        return mixing()
    if not isinstance(getattr(mixing, "dist", None), stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            f"'mixing' is a {type(mixing).__name__}, not a frozen scipy.stats law. Give one with "
            f"its parameters, such as stats.gamma(2, scale=0.5), or values with 'probabilities'."
        )
    low = mixing.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise ValueError(
            f"'mixing' has parameters that define no single {mixing.dist.name} law. "
            f"Give one valid number for each."
        )
    if low < 0:
        raise ValueError(_not_positive(f"has support from {low:g}"))
    return mixing


def _listed(frozen: Any) -> tuple[Array, Array]:
    """Return the values and probabilities of a discrete law, less a negligible upper tail."""
    low = frozen.support()[0]
    if hasattr(frozen.dist, "xk"):
        return frozen.dist.xk + (low - frozen.dist.xk[0]), frozen.dist.pk
    values = low + np.arange(_MOST_ATOMS)
    weights = frozen.pmf(values)
    if weights[-1] > 1e-20 or weights.sum() < 1 - 1e-10:
        raise ValueError(
            f"'mixing' is spread over more than {_MOST_ATOMS} values, too many to sum. "
            f"Give a continuous law, or fewer values with 'probabilities'."
        )
    count = np.flatnonzero(weights > 1e-30)[-1] + 1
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
        self.name, self.abbreviation = label(name, "name"), label(abbreviation, "abbreviation")
        self._frozen = _checked_law(mixing) if probabilities is None else None
        self._precision: Precision | None = None
        #: The values of a discrete law and their probabilities; None for a continuous one.
        self._atoms: list[list[float]] | None = None
        if self._frozen is not None and isinstance(self._frozen.dist, stats.rv_continuous):
            self._precision = Precision(self._frozen)
            values, weights = self._precision.values, special.softmax(self._precision.log_weights)
        else:
            listed = (mixing, probabilities) if self._frozen is None else _listed(self._frozen)
            values, weights = _checked_atoms(*listed)
            self._frozen, self._atoms = None, [values.tolist(), weights.tolist()]
        self._log_scale = -0.5 * float(weights @ np.log(values))

    def build_law(self, dim: int, *values: float) -> Spherical:
        if self._atoms is not None:
            precisions, weights = np.array(self._atoms)
            return DiscreteMixtureLaw(dim, precisions, np.log(weights))
        self._precision = self._precision or Precision(self._frozen)
        return mixture_law(dim, self._precision, self._laws)

    def log_scale(self, dim: int, *values: Any) -> float:
        """Return the mean of ``log(1 / sqrt(T))``."""
        return self._log_scale

    def plain_values(self) -> list[list[float]] | None:
        return None if self._atoms is None else [list(part) for part in self._atoms]

    def _identity(self) -> tuple[object, ...]:
        law: object = self._atoms
        if self._frozen is not None:
            # Frozen laws compare by identity, which a copy or a pickle loses.
            law = type(self._frozen.dist), self._frozen.args, self._frozen.kwds, self._log_scale
        return self.name, self.abbreviation, law

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_precision": None}

    def __repr__(self) -> str:
        if self._atoms is None:
            frozen: Any = self._frozen
            given = [*map(str, frozen.args), *(f"{k}={v}" for k, v in frozen.kwds.items())]
            law = f"{frozen.dist.name}({', '.join(given)})"
        else:
            values, weights = self._atoms
            law = f"{values}, {weights}" if len(values) < 7 else f"<{len(values)} values>"
        return f"{type(self).__name__}({law}, name={self.name!r})"
