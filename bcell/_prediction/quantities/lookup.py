"""The one table from the argument `which` to a kind of quantity."""

from __future__ import annotations

from typing import Any

from bcell._prediction.quantities.base import Quantity
from bcell._prediction.quantities.means import Mean
from bcell._prediction.quantities.parameters import (
    Correlation,
    FamilyShape,
    Lambda,
    Mu,
    Scale,
    ZeroShare,
)
from bcell._prediction.quantities.quantiles import Median, Quantile
from bcell._util import options

_KINDS: dict[str, type[Quantity]] = {
    "median": Median,
    "quantile": Quantile,
    "mu": Mu,
    "mean": Mean,
    "scale": Scale,
    "lmbda": Lambda,
    "shape": FamilyShape,
    "correlation": Correlation,
    "zero": ZeroShare,
}


def look_up(which: Any) -> tuple[str, type[Quantity]]:
    """Return the usual spelling of `which`, for messages, and the kind of quantity it names."""
    name = options.one_of(which, "which", _KINDS)
    return name, _KINDS[name]
