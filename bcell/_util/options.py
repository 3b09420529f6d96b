"""Checks of the arguments that are not data."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._typing import Array


class WorkLimit(NamedTuple):
    """The most work of one kind that a call may ask for. It lies far above any real use."""

    most: int
    unit: str  #: what is counted, in the plural

    def check(self, amount: int, request: str) -> None:
        """Refuse an `amount` above the limit. `request` names the arguments that ask for it."""
        if amount > self.most:
            raise ValueError(
                f"{request} asks for {amount:,} {self.unit}, and the limit is {self.most:,}. "
                f"Ask for fewer."
            )


#: The quickest fit takes milliseconds, so this many take an hour or more.
FITS = WorkLimit(1_000_000, "fits")
#: Multiple imputation uses hundreds of tables at most, and each takes milliseconds.
TABLES = WorkLimit(100_000, "tables")
#: An answer of this many numbers takes 4 GB, and computing it takes several times that.
VALUES = WorkLimit(500_000_000, "values")
#: A Gibbs chain runs one cycle at a time, so this many take hours.
CYCLES = WorkLimit(100_000_000, "cycles of the chain")
#: A figure is a few thousand pixels wide, so more bins than this cannot be told apart.
BINS = WorkLimit(10_000, "bins")
#: Each worker is a process of some 200 MB, and the largest machines have about 1,000 cores.
WORKERS = WorkLimit(4096, "workers")


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return the choice that `value` names, in any case."""
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise ValueError(f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, choices))}.")


def count(value: Any, name: str, least: int = 1, limit: WorkLimit | None = None) -> int:
    """Return a whole number of at least `least`, and within the `limit` if there is one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if limit is not None:
        limit.check(int(value), name)
    return int(value)


def flag(value: Any, name: str, default: bool = False) -> bool:
    """Return a yes or no, or the `default` for None. Text is refused, since "no" would be true."""
    if isinstance(value, str):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return default if value is None else bool(value)


def significance(alpha: Any) -> float:
    """Return the `alpha` of an interval."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, but is {alpha!r}. 0.05 gives 95%.")
    return float(alpha)


def refuse_unknown(keywords: Collection[str], where: str, known: Collection[str]) -> None:
    """Raise if any of the keywords is not `known`."""
    unknown = [key for key in keywords if key not in known]
    if not unknown:
        return
    hint = ""
    if any(key.startswith("lam") for key in unknown):
        hint = " Lambda is spelled 'lmbda'."
    raise TypeError(
        f"{where} got the unknown keyword {', '.join(map(repr, unknown))}.{hint} "
        f"It takes {', '.join(known)}."
    )


def in_order(params: Any, names: Sequence[str]) -> Array:
    """Return parameters as an array, matched by name if they have exactly these names.

    With other labels they go by position, as when another fit's estimates are the start. That is
    refused if one of the labels is the model's name for a different position.
    """
    if not isinstance(params, pd.Series | Mapping):
        return np.asarray(params, dtype=float)
    series = pd.Series(params)
    if set(series.index) == set(names):
        series = series[list(names)]
    elif len(series) == len(names):
        for label, name in zip(series.index, names, strict=True):
            if label != name and label in names:
                lacking = next(other for other in names if other not in series.index)
                raise ValueError(
                    f"The parameters have {label!r} where the model has {name!r}, and lack "
                    f"{lacking!r}. Give them the model's names: {', '.join(names)}."
                )
    return np.asarray(series, dtype=float)
