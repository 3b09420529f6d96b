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

_NAMED: dict[str, Callable[..., Family]] = {
    "normal": Normal,
    "t": StudentT,
    "slash": Slash,
    "powerexp": PowerExponential,
}
# Saved files hold these keys, so they must never change.
_SAVED = {**_NAMED, "contaminated": ContaminatedNormal, "mixture": ScaleMixture}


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


def to_state(family: Family) -> dict[str, Any]:
    """Return values that JSON can hold, or the object itself if it holds a user's code."""
    for kind, build in _SAVED.items():
        values = family.plain_values() if type(family) is build else None
        if values is not None:
            # Labels that the user chose belong to the instance.
            labels = {k: v for k, v in vars(family).items() if k in ("name", "abbreviation")}
            values = ["inf" if value == math.inf else value for value in values]
            return {"kind": kind, "values": values, **labels}
    return {"kind": "object", "object": family}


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
    values = (math.inf if value == "inf" else value for value in state["values"])
    labels = {key: state[key] for key in ("name", "abbreviation") if key in state}
    return _SAVED[kind](*values, **labels)
