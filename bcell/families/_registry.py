"""Families by name, and as the plain values in which they are saved."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from bcell.families.base import Family
from bcell.families.contaminated import ContaminatedNormal
from bcell.families.mixture import ScaleMixture
from bcell.families.normal import Normal
from bcell.families.powerexp import PowerExponential
from bcell.families.slash import Slash
from bcell.families.student import StudentT

#: The families that a user may give by name.
_NAMED: dict[str, Callable[..., Family]] = {
    "normal": Normal,
    "t": StudentT,
    "slash": Slash,
    "powerexp": PowerExponential,
}
#: The families that are saved as plain values. Saved files hold these keys, so they must never
#: change.
_SAVED = {**_NAMED, "contaminated": ContaminatedNormal, "mixture": ScaleMixture}
#: The attributes that a user may choose for some families.
_LABELS = ("name", "abbreviation")


def resolve(family: object) -> Family:
    """Return the family that a user named or gave."""
    if isinstance(family, Family):
        return family
    way_out = f"Use one of {', '.join(map(repr, _NAMED))}, or an instance from bcell.families."
    if isinstance(family, str):
        if family not in _NAMED:
            raise ValueError(f"'family' is {family!r}, which names no family. {way_out}")
        return _NAMED[family]()
    if isinstance(family, type) and issubclass(family, Family):
        name = family.__name__
        raise TypeError(f"'family' is the class {name}, not an instance. Call it: {name}(...).")
    raise TypeError(f"'family' is {family!r}, which is not a family of bcell. {way_out}")


def _saved_kind(family: Family) -> str | None:
    """Return the key of the family's class in `_SAVED`. A user's subclass has none."""
    for kind, saved_class in _SAVED.items():
        if type(family) is saved_class:
            return kind
    return None


def to_state(family: Family) -> dict[str, Any]:
    """Return values that JSON can hold, or the object itself if it holds a user's code."""
    kind = _saved_kind(family)
    values = None if kind is None else family.plain_values()
    if values is None:
        return {"kind": "object", "object": family}
    # JSON has no infinity.
    values = ["inf" if value == math.inf else value for value in values]
    # Labels that the user chose belong to the instance, and the others to its class.
    labels = {key: label for key, label in vars(family).items() if key in _LABELS}
    return {"kind": kind, "values": values, **labels}


def from_state(state: Mapping[str, Any]) -> Family:
    """Invert `to_state`."""
    kind = state["kind"]
    if kind == "object":
        return resolve(state["object"])
    if kind not in _SAVED:
        raise ValueError(
            f"The saved family is of kind {kind!r}, which this version of bcell does not know. "
            f"Upgrade bcell to load it."
        )
    values = [math.inf if value == "inf" else value for value in state["values"]]
    labels = {key: state[key] for key in _LABELS if key in state}
    return _SAVED[kind](*values, **labels)
