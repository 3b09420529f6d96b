"""What every family provides: its shape parameters and its spherical laws.

A shape has a natural value, such as the t's df, and a working coordinate, such as 1 / df, in which
it is estimated. A family holds a natural value for each of its shapes, or None for one that is to
be estimated.
"""

from __future__ import annotations

import copy
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from bcell._typing import Array
from bcell.families._spherical import Spherical

_F = TypeVar("_F", bound="Family")

#: The attributes of a family that follow from its shape values.
_CACHED = ("_laws", "estimated")
#: The natural values that each link admits, in words.
_ADMITTED = {"reciprocal": "positive", "log": "positive and finite", "logit": "between 0 and 1"}


@dataclass(frozen=True)
class Shape:
    """One shape parameter, and the working coordinate in which it is estimated."""

    name: str
    #: The function that takes the natural value to the working coordinate.
    link: Literal["reciprocal", "log", "logit"]
    #: The natural values that bound the estimate. A fixed value may lie outside them.
    limits: tuple[float, float]
    #: Starting values, tried in order: the first always, and the others on signs of trouble.
    starts: tuple[float, ...]
    #: The value, if any, at which the family is the normal one.
    normal_at: float | None = None

    def working(self, value: Any) -> Any:
        """Map a natural value, or an array of them, to the working coordinate."""
        if self.link == "reciprocal":
            return 1 / value
        log = np.log if isinstance(value, np.ndarray) else math.log
        if self.link == "log":
            return log(value)
        return log(value / (1 - value))

    def natural(self, working: Any) -> Any:
        """Invert `working`, for a number or for an array of them."""
        is_array = isinstance(working, np.ndarray)
        if self.link == "reciprocal":
            if not is_array:
                return math.inf if working == 0 else 1 / working
            with np.errstate(divide="ignore"):
                return 1 / working
        exp = np.exp if is_array else math.exp
        if self.link == "log":
            return exp(working)
        return 1 / (1 + exp(-working))

    def slopes(self, value: float) -> tuple[float, float]:
        """Return the first two derivatives of `working` at a natural value."""
        if self.link == "reciprocal":
            return -(value**-2), 2 * value**-3
        if self.link == "log":
            return 1 / value, -(value**-2)
        return 1 / value + 1 / (1 - value), (1 - value) ** -2 - value**-2

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits in the working coordinate, in increasing order."""
        ends = [self.working(limit) for limit in self.limits]
        return min(ends), max(ends)

    def admits(self, value: float) -> bool:
        """Tell whether the family is defined at this natural value."""
        if self.link == "reciprocal":
            return value > 0
        if self.link == "log":
            return 0 < value < math.inf
        return 0 < value < 1

    def checked(self, value: object) -> float | None:
        """Return a user's value as a float, or None if it is to be estimated."""
        if value is None:
            return None
        way_out = "Give a number to hold it fixed, or None to estimate it."
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"'{self.name}' is {value!r}, which is not a number. {way_out}")
        if not self.admits(float(value)):
            admitted = _ADMITTED[self.link]
            raise ValueError(f"'{self.name}' must be {admitted}, but is {value}. {way_out}")
        return float(value)


def checked_label(value: object, argument: str) -> str:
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

    # Stored fits hold pickles of families. So a family's module, its class's name and the names of
    # its instance attributes must never change.

    #: The name in summaries, and the suffix in the names of candidate models.
    name: str
    abbreviation: str
    shapes: tuple[Shape, ...] = ()
    #: Whether the margins of each law are the family's laws in fewer dimensions. Only scale
    #: mixtures of normals are so, and the laws must then have their `mixing`.
    consistent = False

    def __init__(self, *values: float | None) -> None:
        pairs = zip(self.shapes, values, strict=True)
        #: The natural value of each shape, or None if it is to be estimated.
        self.values = tuple(shape.checked(value) for shape, value in pairs)

    # Laws.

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

    def law(self, dim: int) -> Spherical:
        """Return the standard spherical law in `dim` dimensions."""
        if dim not in self._laws:
            self._refuse_unset_shapes()
            self._laws[dim] = self.build_law(dim, *self.values)
        return self._laws[dim]

    def _refuse_unset_shapes(self) -> None:
        for shape, value in zip(self.shapes, self.values, strict=True):
            if value is None:
                raise ValueError(
                    f"{self!r} leaves '{shape.name}' unset. A distribution needs a value: "
                    f"give one, or take the family of a fit from results.family."
                )

    def log_scale(self, dim: int, *values: Any) -> Any:
        """Return the log of a typical size of one coordinate, smooth in the shape values.

        Estimation divides it out, so a family whose spread is far from 1, or moves
        quickly with its shape, should override this. Stored fits of format 1 are read through
        it, so a released family's must not change.
        """
        return 0.0

    # Shape values.

    @cached_property
    def estimated(self) -> tuple[Shape, ...]:
        """The shapes that have no value yet."""
        pairs = zip(self.shapes, self.values, strict=True)
        return tuple(shape for shape, value in pairs if value is None)

    def natural_values(self, coordinates: Iterable[Any]) -> list[Any]:
        """Return every shape's value, given a working coordinate for each estimated one.

        A coordinate is a float or an array of any shape, and so is its value.
        """
        remaining = iter(coordinates)
        values = []
        for shape, fixed in zip(self.shapes, self.values, strict=True):
            if fixed is None:
                values.append(shape.natural(next(remaining)))
            else:
                values.append(fixed)
        return values

    def values_at(self, working: Array) -> list[Any]:
        """Return `natural_values` at coordinates laid out as (estimated shapes, rows or 1).

        One column stands for all rows, and gives floats.
        """
        if working.shape[1] == 1:
            return self.natural_values(working[:, 0].tolist())
        return self.natural_values(working)

    def with_values(self: _F, values: Sequence[float | None]) -> _F:
        """Return this family at other shape values."""
        if len(self.shapes) == len(values) == 0:
            return self
        other = copy.copy(self)
        Family.__init__(other, *values)
        return other

    # Storage and comparison.

    def plain_values(self) -> Sequence[object] | None:
        """Return the constructor's positional arguments, or None if JSON cannot hold them."""
        return self.values

    def __getstate__(self) -> dict[str, Any]:
        # A copy may be given other shape values, so it starts without what follows from them.
        return {key: value for key, value in vars(self).items() if key not in _CACHED}

    def _identity(self) -> tuple[object, ...]:
        """Return what, besides its class and shape values, tells this family from others."""
        return ()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Family) or type(other) is not type(self):
            return False
        return other.values == self.values and other._identity() == self._identity()

    def __hash__(self) -> int:
        return hash((type(self), self.values))

    def __repr__(self) -> str:
        arguments = []
        for shape, value in zip(self.shapes, self.values, strict=True):
            text = "None" if value is None else f"{value:.6g}"
            arguments.append(f"{shape.name}={text}")
        return f"{type(self).__name__}({', '.join(arguments)})"
