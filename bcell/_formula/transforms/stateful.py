"""Recognise the stateful transforms in a formula, and run them from plain values.

Patsy and formulaic keep what their transforms learn in private objects, which a fit could not
store. So their built-in transforms are recognised here, and computed by this package instead.

One call of a transform is a step. It is a dict, and is part of stored format 1:

``kind``
    The built-in function's name. For a transform of the user's, the engine whose protocol it
    follows, with the ``function`` beside it.
``engine``
    Whose built-in function it is. This is kept only until the step has learnt.
``learnt``
    What it has learnt from the fitted rows, such as knots. A new step lacks this key.
``units``
    If an argument holds dates or durations, the unit in which each argument is counted.
``holds_rows``
    True if a transform of the user's needs a value for each fitted case.
"""

import importlib
import math
from collections.abc import Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from bcell._formula.columns.rows import as_matrix, refuse_infinities, take_rows
from bcell._formula.columns.ticks import as_datetime64, ticks, unit_of
from bcell._formula.transforms.polynomials import apply_poly, learn_poly
from bcell._formula.transforms.scaling import apply_scaling, learn_scaling
from bcell._formula.transforms.splines import apply_bs, apply_cubic, learn_bs, learn_cubic
from bcell._formula.transforms.tensors import apply_te, learn_te, row_products
from bcell._tables.frequencies import FittedRows
from bcell._tables.sizes import check_basis
from bcell._typing import Array

Step = dict[str, Any]

SPLINES = ("bs", "cr", "cc")
#: The kinds of a user's own transform, by the protocol that it follows.
CUSTOM = ("patsy", "formulaic")
#: The engines' functions that are recognised. The last three learn nothing, and are never run as
#: steps: the parser resolves them.
_BUILT_IN = (*SPLINES, "te", "poly", "center", "standardize", "scale", "C", "Q", "I")


def _poly() -> None:
    """Stand for ``poly`` under patsy, which has none of its own."""


@cache
def vocabulary(engine: str) -> Mapping[str, Any]:
    """Return the names that a formula may use without defining them."""
    if engine == "patsy":
        of_engine = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    else:
        of_engine = importlib.import_module("formulaic.transforms").TRANSFORMS
    return {"np": np, "poly": _poly, "te": patsy.builtins.te, **of_engine}


def recognise(function: Any, engine: str) -> Step | None:
    """Return a new step for a function that is a transform, and None for any other."""
    for owner in ("patsy", engine):
        for kind in _BUILT_IN:
            if function is vocabulary(owner)[kind]:
                return {"kind": kind, "engine": owner}
    # Patsy's wrapper is named after the class, so only the class can be imported by that name.
    if hasattr(function, "__patsy_stateful_transform__"):
        return {"kind": "patsy", "function": function.__patsy_stateful_transform__}
    if getattr(function, "__is_stateful_transform__", False):
        return {"kind": "formulaic", "function": function}
    return None


def run_step(step: Step, index: pd.Index, fitted: FittedRows, /, *args: Any, **kwargs: Any) -> Any:
    """Apply a transform to the arguments that the formula gives it. NaN gives NaN.

    A new step first learns from the `fitted` rows, and is changed in place. `fitted.at` has their
    positions, and `fitted.counts` the number of cases that each stands for. `index` labels all the
    rows of the arguments.
    """
    kind = step["kind"]
    if kind in CUSTOM:
        return _run_custom(step, len(index), fitted, args, kwargs)
    x = _input_matrix(step, args, len(index))  # (n, k)
    refuse_infinities(x[fitted.at], index[fitted.at])
    usable = _without_missing(fitted, x)
    if "learnt" not in step:
        step["learnt"] = _learn(step, x[usable.at], usable.counts, args[1:], kwargs)

    learnt = step["learnt"]
    if kind in SPLINES:
        return _apply_spline(step, x[:, 0], index, usable.at)
    if kind == "te":
        return apply_te(x, **learnt)
    if kind == "poly":
        return apply_poly(x[:, 0], **learnt)
    scaled = apply_scaling(x, **learnt)
    if np.ndim(args[0]) == 1:
        return pd.Series(scaled[:, 0], index=index)
    return scaled


def _input_matrix(step: Step, args: Sequence[Any], n: int) -> Array:
    """Return the (n, k) numbers that a built-in transform acts on.

    They are its first argument, or for ``te`` the products of the columns of all its arguments.
    """
    kind = step["kind"]
    matrices = _as_matrices(step, args if kind == "te" else args[:1])
    check_basis(n, math.prod(matrix.shape[1] for matrix in matrices))
    x = reduce(row_products, matrices)
    if len(x) != n:
        raise ValueError(f"{kind} got {len(x)} values for {n} rows")
    if kind in (*SPLINES, "poly") and x.shape[1] != 1:
        raise ValueError(f"{kind} takes one column, not {x.shape[1]}")
    return x


def _as_matrices(step: Step, arguments: Sequence[Any]) -> list[Array]:
    """Return a step's arguments as matrices, with dates and durations in the units of the fit."""
    times_by_argument = [as_datetime64(argument) for argument in arguments]
    units = [None if times is None else unit_of(times) for times in times_by_argument]
    if "learnt" not in step and any(units):
        step["units"] = units
    units = step.get("units", units)
    matrices = []
    for argument, times, unit in zip(arguments, times_by_argument, units, strict=True):
        if (times is None) != (unit is None):
            raise ValueError("it needs dates or durations just where the fit had them")
        numbers = argument if times is None else ticks(times, unit)
        matrices.append(as_matrix(numbers))
    return matrices


def _without_missing(fitted: FittedRows, x: Array) -> FittedRows:
    """Return those of the fitted rows in which `x` has no NaN."""
    known = ~np.isnan(x[fitted.at]).any(axis=1)
    counts = None if fitted.counts is None else fitted.counts[known]
    return FittedRows(fitted.at[known], counts)


def _option_in(unit: str, option: Any) -> Any:
    """Return knots or a bound that are dates or durations in a unit, and others as they are."""
    is_single = np.ndim(option) == 0
    times = as_datetime64([option] if is_single else option)
    if times is None:
        return option
    numbers = ticks(times, unit)
    return numbers[0] if is_single else numbers


def _learn(step: Step, x: Array, counts: Array | None, args: Any, kwargs: Any) -> dict[str, Any]:
    """Return what a built-in transform learns from the fitted values `x`, given its options."""
    kind = step["kind"]
    if len(x) == 0:
        raise ValueError(f"{kind} got nothing but missing values")
    engine = step.pop("engine")
    if kind == "te":
        return learn_te(x, counts, **kwargs)
    if "units" in step:
        (unit,) = step["units"]
        args = [_option_in(unit, option) for option in args]
        kwargs = {name: _option_in(unit, option) for name, option in kwargs.items()}
    if kind == "bs":
        return learn_bs(x[:, 0], counts, *args, **kwargs)
    if kind in ("cr", "cc"):
        return learn_cubic(kind == "cc", x[:, 0], counts, *args, **kwargs)
    if kind == "poly":
        return learn_poly(x[:, 0], counts, *args, **kwargs)
    return learn_scaling(kind, engine, x, counts, args, kwargs)


def _apply_spline(step: Step, x: Array, index: pd.Index, rows: Array) -> Array:
    """Return a spline basis at these `rows` of `x`. The others may lie beyond it, and get NaN."""
    kind = step["kind"]
    try:
        if kind == "bs":
            basis = apply_bs(x[rows], index[rows], **step["learnt"])
        else:
            basis = apply_cubic(kind == "cc", x[rows], index[rows], **step["learnt"])
    except ValueError as error:
        if "units" not in step:
            raise
        unit = step["units"][0]
        note = f"These numbers count the unit {unit!r}, and dates from the start of 1970"
        raise ValueError(f"{str(error).rstrip('.')}. {note}") from error
    if len(rows) == len(x):
        return basis
    padded = np.full((len(x), basis.shape[1]), np.nan)
    padded[rows] = basis
    return padded


def _run_custom(step: Step, n: int, fitted: FittedRows, args: Any, kwargs: Any) -> Any:
    """Run a user's own transform on `n` rows, through the protocol that its engine documents."""
    if "learnt" not in step:
        _learn_custom(step, n, fitted, args, kwargs)
    if step["kind"] == "formulaic":
        return step["function"](*args, _state=step["learnt"], **kwargs)
    transform = step["function"]()
    vars(transform).update(step["learnt"])
    return transform.transform(*args, **kwargs)


def _learn_custom(step: Step, n: int, fitted: FittedRows, args: Any, kwargs: Any) -> None:
    """Let a user's own transform learn. It takes no counts, so it is given a row for each case."""

    def of_cases(value: Any) -> Any:
        is_per_row = getattr(value, "shape", ())[:1] == (n,)
        return take_rows(value, fitted.repeated()) if is_per_row else value

    kwargs = {name: of_cases(value) for name, value in kwargs.items()}
    args = [of_cases(value) for value in args]
    if step["kind"] == "formulaic":
        step["learnt"] = {}
        step["function"](*args, _state=step["learnt"], **kwargs)
    else:
        learner = step["function"]()
        learner.memorize_chunk(*args, **kwargs)
        learner.memorize_finish()
        step["learnt"] = vars(learner)
