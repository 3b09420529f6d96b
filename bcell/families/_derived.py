"""The generator of a margin or a conditional law, where that leaves its family."""

from __future__ import annotations

import math

from bcell.families._spherical import Spherical
from bcell.families.base import Family


class Derived(Family):
    """The family of one spherical law, and of its margins."""

    def __init__(self, parent: Family, law: Spherical, kind: str) -> None:
        super().__init__()
        self.name, self.abbreviation = f"{kind} {parent.name}", parent.abbreviation
        self._own, self._text = law, f"<{kind} generator of {parent!r}>"

    def build_law(self, dim: int, *values: float) -> Spherical:
        if dim > self._own.dim:
            raise ValueError(
                f"{self!r} is defined for at most {self._own.dim} responses, not {dim}. "
                f"Use the family that it came from."
            )
        return self._own if dim == self._own.dim else self._own.marginal(dim)

    def _identity(self) -> tuple[object, ...]:
        return (self._own,)

    def __repr__(self) -> str:
        return self._text


def marginal_family(family: Family, law: Spherical) -> Family:
    """Return the family of `law`, a margin of one of `family`. Scale mixtures keep theirs."""
    return family if law.mixing() is not None else Derived(family, law, "marginal")


def conditional_family(family: Family, law: Spherical) -> Family:
    """Return the family of `law`, a conditional of one of `family`. The normal keeps its own."""
    return family if law.student_df == math.inf else Derived(family, law, "conditional")
