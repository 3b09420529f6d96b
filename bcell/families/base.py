"""What every family provides: its shape parameters and its spherical laws."""

from __future__ import annotations

import copy
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from bcell._typing import Array
from bcell.families._spherical import Spherical

_F = TypeVar("_F", bound="Family")
_CACHED = ("_laws", "estimated")


@dataclass(frozen=True)
class Shape:
    """One shape parameter, and the working coordinate in which it is estimated.

    `limits` bound the estimate, on the natural scale; a fixed value may lie outside them.
    `starts` are tried in order, the first always and the others on signs of trouble.
    `normal_at` is the value, if any, at which the family is the normal one.
    """

    name: str
    link: Literal["reciprocal", "log", "logit"]
    limits: tuple[float, float]
    starts: tuple[float, ...]
    normal_at: float | None = None

    def working(self, value: Any) -> Any:
        """Map a natural value, or an array of them, to the working coordinate."""
        if self.link == "reciprocal":
            return 1 / value
        log = np.log if isinstance(value, np.ndarray) else math.log
        return log(value) if self.link == "log" else log(value / (1 - value))

    def natural(self, working: Any) -> Any:
        """Invert `working`, for a number or for an array of them."""
        if isinstance(working, np.ndarray):
            if self.link == "reciprocal":
                with np.errstate(divide="ignore"):
                    return 1 / working
            return np.exp(working) if self.link == "log" else 1 / (1 + np.exp(-working))
        if self.link == "reciprocal":
            return 1 / working if working else math.inf
        return math.exp(working) if self.link == "log" else 1 / (1 + math.exp(-working))

    def slopes(self, value: float) -> tuple[float, float]:
        """Return the first two derivatives of `working`."""
        if self.link == "reciprocal":
            return -(value**-2), 2 * value**-3
        if self.link == "log":
            return 1 / value, -(value**-2)
        return 1 / value + 1 / (1 - value), (1 - value) ** -2 - value**-2

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits in the working coordinate, in increasing order."""
        low, high = sorted(self.working(limit) for limit in self.limits)
        return low, high

    def admits(self, value: float) -> bool:
        """Tell whether the family is defined at this natural value."""
        if self.link == "logit":
            return 0 < value < 1
        return value > 0 and (self.link == "reciprocal" or value < math.inf)

    def checked(self, value: object) -> float | None:
        """Return a user's value as a float, or None if it is to be estimated."""
        if value is None:
            return None
        way_out = "Give a number to hold it fixed, or None to estimate it."
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"'{self.name}' is {value!r}, which is not a number. {way_out}")
        if not self.admits(float(value)):
            kind = {"logit": "between 0 and 1", "log": "positive and finite"}.get(
                self.link, "positive"
            )
            raise ValueError(f"'{self.name}' must be {kind}, but is {value}. {way_out}")
        return float(value)


def label(value: object, argument: str) -> str:
    """Return the name or abbreviation that a user chose for a family."""
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"'{argument}' is {value!r}, which cannot label a family. Give some text.")
    return value


class Family(ABC):
    """Base class of the density generators. Instances do not change.

    Examples
    --------
    >>> from bcell.families import Family, StudentT
    >>> isinstance(StudentT(4), Family)
    True
    """

    #: The name in summaries, and the suffix in the names of candidate models.
    name: str
    abbreviation: str
    shapes: tuple[Shape, ...] = ()
    #: Whether the margins of each law are the family's laws in fewer dimensions. Only scale
    #: mixtures of normals are so, and the laws must then have their `mixing`.
    consistent = False

    def __init__(self, *values: float | None) -> None:
        self.values = tuple(s.checked(v) for s, v in zip(self.shapes, values, strict=True))

    @abstractmethod
    def build_law(self, dim: int, *values: Any) -> Spherical:
        """Return the law at these shape values. It must be cheap to build if there are any.

        A value may be an array that broadcasts against the law's arguments. The law then need
        offer only `slopes`, `shape_slopes`, `radial_sf` at finite radii, `mixing` and `knots`.
        """

    @cached_property
    def _laws(self) -> dict[int, Spherical]:
        """The laws built so far, by dimension. They keep their tables."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        # A copy may be given other shape values, so it starts without what follows from them.
        return {key: value for key, value in vars(self).items() if key not in _CACHED}

    def _set_values(self) -> list[float]:
        """Return the shape values, all of which must be set."""
        for shape, value in zip(self.shapes, self.values, strict=True):
            if value is None:
                raise ValueError(
                    f"{self!r} leaves '{shape.name}' unset. A distribution needs a value: "
                    f"give one, or take the family of a fit from results.family."
                )
        return [value for value in self.values if value is not None]

    def law(self, dim: int) -> Spherical:
        """Return the standard spherical law in `dim` dimensions."""
        if dim not in self._laws:
            self._laws[dim] = self.build_law(dim, *self._set_values())
        return self._laws[dim]

    @cached_property
    def estimated(self) -> tuple[Shape, ...]:
        """The shapes that have no value yet."""
        return tuple(s for s, value in zip(self.shapes, self.values, strict=True) if value is None)

    def values_at(self, working: Array) -> list[Any]:
        """Return every shape's value, given the working coordinates of the estimated ones.

        `working` has a row a shape, and a column a case or one for all. Each value is
        accordingly an array or a float.
        """
        rest = iter(working[:, 0].tolist() if working.shape[1] == 1 else working)
        pairs = zip(self.shapes, self.values, strict=True)
        return [shape.natural(next(rest)) if value is None else value for shape, value in pairs]

    def slopes(self, dim: int, u: Array, *values: Any) -> tuple[Array, Array, Array]:  # TEMPORARY
        """Return the law's `slopes` at `u`."""
        return (self.build_law(dim, *values) if values else self.law(dim)).slopes(u)

    def log_scale(self, dim: int, *values: Any) -> Any:
        """Return the log of a typical size of one coordinate, smooth in the shape values.

        Estimation divides it out, so a family whose spread is far from 1, or moves
        quickly with its shape, should override this. Stored fits of format 1 are read through
        it, so a released family's must not change.
        """
        return 0.0

    def with_values(self: _F, values: Sequence[float | None]) -> _F:
        """Return this family at other shape values."""
        if not self.shapes and not len(values):
            return self
        other = copy.copy(self)
        Family.__init__(other, *values)
        return other

    def plain_values(self) -> Sequence[object] | None:
        """Return the constructor's positional arguments, or None if JSON cannot hold them."""
        return self.values

    def _identity(self) -> tuple[object, ...]:
        """Return what, besides its class and shape values, tells this family from others."""
        return ()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Family)
            and type(other) is type(self)
            and (other.values, other._identity()) == (self.values, self._identity())
        )

    def __hash__(self) -> int:
        return hash((type(self), self.values))

    def __repr__(self) -> str:
        pairs = zip(self.shapes, self.values, strict=True)
        arguments = (f"{s.name}={v if v is None else format(v, '.6g')}" for s, v in pairs)
        return f"{type(self).__name__}({', '.join(arguments)})"
