"""Stateful transforms, frozen into plain values.

The engines keep what they learn in private objects, so their built-in transforms are recognised
and computed here instead. A step is a dict with its ``kind`` and, once it has seen the fitted rows,
what it has ``learnt``. If an argument holds dates or durations, ``units`` says in what it is
counted. Steps are part of stored format 1.
"""

import importlib
import math
from collections.abc import Mapping, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from bcell._formula.columns.kinds import take_rows
from bcell._formula.columns.times import as_datetime64, ticks, unit_of
from bcell._formula.transforms.splines import (
    apply_bs,
    apply_cubic,
    learn_bs,
    learn_cubic,
    null_space,
)
from bcell._tables.frequencies import FittedRows
from bcell._tables.sizes import check_basis
from bcell._typing import Array
from bcell._util.messages import tally

Step = dict[str, Any]

_KINDS = ("bs", "cr", "cc", "te", "poly", "center", "standardize", "scale", "C", "Q", "I")
CUSTOM = ("patsy", "formulaic")  # the kinds of a user's own transform, by the protocol it follows


def _poly() -> None:
    """Stands for ``poly`` under patsy, which has none of its own."""


@cache
def vocabulary(engine: str) -> Mapping[str, Any]:
    """The names that a formula may use without defining them."""
    if engine == "patsy":
        own = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    else:
        own = importlib.import_module("formulaic.transforms").TRANSFORMS
    return {"np": np, "poly": _poly, "te": patsy.builtins.te, **own}


def recognise(function: Any, engine: str) -> Step | None:
    """The step that a function stands for, not yet learnt; None for an ordinary function."""
    for owner in ("patsy", engine):
        for kind in _KINDS:
            if function is vocabulary(owner)[kind]:
                return {"kind": kind, "engine": owner}
    # Patsy's wrapper is named after the class, so only the class can be imported by that name.
    if hasattr(function, "__patsy_stateful_transform__"):
        return {"kind": "patsy", "function": function.__patsy_stateful_transform__}
    if getattr(function, "__is_stateful_transform__", False):
        return {"kind": "formulaic", "function": function}
    return None


def as_matrix(value: Any) -> Array:
    """A numeric result as (n, k). Formulaic lets a function return a dict of columns."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        value = np.column_stack(list(value.values()))
    if getattr(value, "ndim", 1) == 2:
        check_basis(*value.shape)
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy(dtype=float, na_value=np.nan)
    matrix = np.asarray(value, dtype=float)
    return matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix


def refuse_infinities(matrix: Array, index: pd.Index) -> None:
    """Refuse what a term has made infinite. Infinity is never taken as missing."""
    if (bad := np.isinf(matrix).any(axis=1)).any():
        raise ValueError(
            f"it gives {tally(np.asarray(bad), index, 'infinite value{s}')}. "
            "Leave out those rows, or use a transform that is finite for them"
        )


def row_products(first: Array, second: Array) -> Array:
    """All products of a column of each, the second varying fastest."""
    if second.shape[1] == 1:
        return np.asarray(first * second)
    return np.asarray((first[:, :, None] * second[:, None, :]).reshape(len(first), -1))


def _as_numbers(step: Step, arguments: Sequence[Any]) -> list[Array]:
    """Return a step's arguments as matrices, with dates and durations in the units of the fit."""
    times = [as_datetime64(argument) for argument in arguments]
    units = [None if values is None else unit_of(values) for values in times]
    if "learnt" not in step and any(units):
        step["units"] = units
    matrices = []
    for argument, values, unit in zip(arguments, times, step.get("units", units), strict=True):
        if (values is None) != (unit is None):
            raise ValueError("it needs dates or durations just where the fit had them")
        matrices.append(as_matrix(argument if values is None else ticks(values, unit)))
    return matrices


def _option_in(unit: str, option: Any) -> Any:
    """Return knots or a bound that are dates or durations in a unit, and others as they are."""
    is_single = np.ndim(option) == 0
    times = as_datetime64([option] if is_single else option)
    if times is None:
        return option
    numbers = ticks(times, unit)
    return numbers[0] if is_single else numbers


def run_step(step: Step, index: pd.Index, fitted: FittedRows, /, *args: Any, **kwargs: Any) -> Any:
    """Apply a step, which learns from the ``fitted`` rows if it is new. NaN gives NaN."""
    kind = step["kind"]
    if kind in CUSTOM:
        return _run_custom(step, len(index), fitted, args, kwargs)
    parts = _as_numbers(step, args if kind == "te" else args[:1])
    check_basis(len(index), math.prod(part.shape[1] for part in parts))
    x = reduce(row_products, parts)
    if len(x) != len(index):
        raise ValueError(f"{kind} got {len(x)} values for {len(index)} rows")
    if kind in ("bs", "cr", "cc", "poly") and x.shape[1] != 1:
        raise ValueError(f"{kind} takes one column, not {x.shape[1]}")
    own = x[fitted.at]
    refuse_infinities(own, index[fitted.at])
    known = ~np.isnan(own).any(axis=1)
    if "learnt" not in step:
        if not known.any():
            raise ValueError(f"{kind} got nothing but missing values")
        counts = None if fitted.counts is None else fitted.counts[known]
        options = args[1:]
        if "units" in step and kind != "te":
            (unit,) = step["units"]
            options = tuple(_option_in(unit, option) for option in options)
            kwargs = {name: _option_in(unit, option) for name, option in kwargs.items()}
        step["learnt"] = _learn(kind, step.pop("engine"), own[known], counts, options, kwargs)
    learnt = step["learnt"]
    if kind in ("bs", "cr", "cc"):
        # The other rows may lie beyond the knots.
        at = fitted.at[known]
        apply = apply_bs if kind == "bs" else partial(apply_cubic, kind == "cc")
        try:
            basis = apply(x[at, 0], index[at], **learnt)
        except ValueError as error:
            if "units" not in step:
                raise
            unit = step["units"][0]
            note = f"These numbers count the unit {unit!r}, and dates from the start of 1970"
            raise ValueError(f"{str(error).rstrip('.')}. {note}") from error
        if len(at) == len(x):
            return basis
        whole = np.full((len(x), basis.shape[1]), np.nan)
        whole[at] = basis
        return whole
    if kind == "te":
        return x @ np.array(learnt["combinations"]) if learnt else x
    if kind == "poly":
        return _apply_poly(x[:, 0], **learnt)
    scaled = (x - learnt["mean"]) / learnt["sd"]
    return pd.Series(scaled[:, 0], index=index) if np.ndim(args[0]) == 1 else scaled


def _learn(
    kind: str, engine: str, x: Array, counts: Array | None, args: Any, kwargs: Any
) -> dict[str, Any]:
    if kind == "bs":
        return learn_bs(x[:, 0], counts, *args, **kwargs)
    if kind in ("cr", "cc"):
        return learn_cubic(kind == "cc", x[:, 0], counts, *args, **kwargs)
    if kind == "te":
        return _learn_te(x, counts, **kwargs)
    if kind == "poly":
        return _learn_poly(x[:, 0], counts, *args, **kwargs)
    if kind == "center":
        return _learn_scale(x, counts, engine, True, False, 0, *args, **kwargs)
    options = dict(zip(("center", "rescale", "ddof"), args, strict=False))
    options |= {"rescale" if key == "scale" else key: value for key, value in kwargs.items()}
    options.setdefault("ddof", int(kind == "scale" and engine == "formulaic"))
    return _learn_scale(x, counts, engine, **options)


def _learn_te(x: Array, counts: Array | None, /, constraints: Any = None) -> dict[str, Any]:
    if constraints is None:
        return {}
    return {"combinations": null_space(constraints, x, counts).tolist()}


def _learn_scale(
    x: Array,
    counts: Array | None,
    engine: str,
    /,
    center: Any = True,
    rescale: Any = True,
    ddof: float = 0,
) -> dict[str, Any]:
    if engine == "patsy":
        center, rescale = bool(center), bool(rescale)
    average = np.average(x, axis=0, weights=counts)
    mean = average if center is True else np.asarray(center, dtype=float)
    sd = np.asarray(1.0 if isinstance(rescale, bool) else rescale, dtype=float)
    if rescale is True:
        if not np.ptp(x, axis=0).all():
            raise ValueError("its argument is constant. Remove the term")
        # Uncentred, patsy still divides by the spread about the mean; formulaic by that about 0.
        deviations = x - (average if engine == "patsy" else mean)
        squares, cases = np.average(deviations**2, axis=0, weights=counts, returned=True)
        sd = np.sqrt(squares * cases / (cases - ddof))
    return {"mean": mean.tolist(), "sd": sd.tolist()}


def _learn_poly(
    x: Array, counts: Array | None, /, degree: int = 1, raw: bool = False
) -> dict[str, Any]:
    if not 0 < degree < len(np.unique(x)):
        raise ValueError("the degree must be from 1 to one below the number of distinct values")
    check_basis(len(x), degree)
    if raw:
        return {"degree": degree}
    # The three-term recurrence P[k+1] = (x - alpha[k]) P[k] - norms[k] / norms[k-1] P[k-1].
    times = np.ones_like(x) if counts is None else counts
    alpha, norms = [], [float(times.sum())]
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree):
        alpha.append(float((times * x) @ current**2 / norms[k]))
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
        norms.append(float(times @ current**2))
    return {"degree": degree, "alpha": alpha, "norms": norms}


def _apply_poly(x: Array, degree: int, alpha: Any = None, norms: Any = None) -> Array:
    if alpha is None:
        return x[:, None] ** np.arange(1, degree + 1)
    columns = np.empty((len(x), degree))
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree):
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
        columns[:, k] = current / np.sqrt(norms[k + 1])
    return columns


def _run_custom(step: Step, n: int, fitted: FittedRows, args: Any, kwargs: Any) -> Any:
    """A user's own transform, through the protocol that its engine documents."""

    def of_cases(value: Any) -> Any:
        per_row = getattr(value, "shape", ())[:1] == (n,)
        return take_rows(value, fitted.repeated()) if per_row else value

    if "learnt" not in step:
        cases, options = map(of_cases, args), {key: of_cases(v) for key, v in kwargs.items()}
        if step["kind"] == "formulaic":
            step["function"](*cases, _state=step.setdefault("learnt", {}), **options)
        else:
            learner = step["function"]()
            learner.memorize_chunk(*cases, **options)
            learner.memorize_finish()
            step["learnt"] = vars(learner)
    if step["kind"] == "formulaic":
        return step["function"](*args, _state=step["learnt"], **kwargs)
    transform = step["function"]()
    vars(transform).update(step["learnt"])
    return transform.transform(*args, **kwargs)
