"""Stateful transforms, frozen into plain values.

The engines keep what they learn in private objects, so their built-in transforms are recognised
and computed here instead. A step is a dict with its ``kind`` and, once it has seen the fitted rows,
what it has ``learnt``. Steps are part of stored format 1.
"""

import importlib
from collections.abc import Mapping
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from bcell._typing import Array
from bcell.inputs import splines
from bcell.inputs.messages import tally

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
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy(dtype=float, na_value=np.nan)
    matrix = np.asarray(value, dtype=float)
    return matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix


def refuse_undefined(matrix: Array, index: pd.Index) -> None:
    """Refuse what a transform has made NaN or infinite."""
    if not np.isfinite(matrix).all():
        bad = np.asarray(~np.isfinite(matrix).all(axis=1))
        raise ValueError(
            f"it gives {tally(bad, index, 'NaN or infinite value{s}')}. "
            "Leave out those rows, or use a transform that is defined for them"
        )


def row_products(first: Array, second: Array) -> Array:
    """All products of a column of each, the second varying fastest."""
    return np.asarray((first[:, :, None] * second[:, None, :]).reshape(len(first), -1))


def run(step: Step, index: pd.Index, /, *args: Any, **kwargs: Any) -> Any:
    """Apply a step, which learns from these rows if it has seen none before."""
    kind = step["kind"]
    if kind in CUSTOM:
        return _run_custom(step, args, kwargs)
    x = reduce(row_products, map(as_matrix, args if kind == "te" else args[:1]))
    refuse_undefined(x, index)
    if kind in ("bs", "cr", "cc", "poly"):
        if x.shape[1] != 1:
            raise ValueError(f"{kind} takes one column, not {x.shape[1]}")
        x = x[:, 0]
    if "learnt" not in step:
        step["learnt"] = _learn(kind, step.pop("engine"), x, args[1:], kwargs)
    learnt = step["learnt"]
    if kind == "bs":
        return splines.apply_bs(x, index, **learnt)
    if kind in ("cr", "cc"):
        return splines.apply_cubic(kind == "cc", x, index, **learnt)
    if kind == "te":
        return x @ np.array(learnt["combinations"]) if learnt else x
    if kind == "poly":
        return _apply_poly(x, **learnt)
    scaled = (x - learnt["mean"]) / learnt["sd"]
    return pd.Series(scaled[:, 0], index=index) if np.ndim(args[0]) == 1 else scaled


def _learn(kind: str, engine: str, x: Array, args: Any, kwargs: Any) -> dict[str, Any]:
    if kind == "bs":
        return splines.learn_bs(x, *args, **kwargs)
    if kind in ("cr", "cc"):
        return splines.learn_cubic(kind == "cc", x, *args, **kwargs)
    if kind == "te":
        return _learn_te(x, **kwargs)
    if kind == "poly":
        return _learn_poly(x, *args, **kwargs)
    if kind == "center":
        return _learn_scale(x, engine, True, False, 0, *args, **kwargs)
    options = dict(zip(("center", "rescale", "ddof"), args, strict=False))
    options |= {"rescale" if key == "scale" else key: value for key, value in kwargs.items()}
    options.setdefault("ddof", int(kind == "scale" and engine == "formulaic"))
    return _learn_scale(x, engine, **options)


def _learn_te(x: Array, constraints: Any = None) -> dict[str, Any]:
    if constraints is None:
        return {}
    return {"combinations": splines.null_space(constraints, x).tolist()}


def _learn_scale(
    x: Array, engine: str, center: Any = True, rescale: Any = True, ddof: float = 0
) -> dict[str, Any]:
    if engine == "patsy":
        center, rescale = bool(center), bool(rescale)
    mean = x.mean(axis=0) if center is True else np.asarray(center, dtype=float)
    sd = np.asarray(1.0 if isinstance(rescale, bool) else rescale, dtype=float)
    if rescale is True:
        if not np.ptp(x, axis=0).all():
            raise ValueError("its argument is constant. Remove the term")
        # Uncentred, patsy still divides by the spread about the mean; formulaic by that about 0.
        deviations = x - (x.mean(axis=0) if engine == "patsy" else mean)
        sd = np.sqrt((deviations**2).sum(axis=0) / (len(x) - ddof))
    return {"mean": mean.tolist(), "sd": sd.tolist()}


def _learn_poly(x: Array, degree: int = 1, raw: bool = False) -> dict[str, Any]:
    if not 0 < degree < len(np.unique(x)):
        raise ValueError("the degree must be from 1 to one below the number of distinct values")
    if raw:
        return {"degree": degree}
    # The three-term recurrence P[k+1] = (x - alpha[k]) P[k] - norms[k] / norms[k-1] P[k-1].
    alpha, norms = [], [float(len(x))]
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree):
        alpha.append(float(x @ current**2 / norms[k]))
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
        norms.append(float(current @ current))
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


def _run_custom(step: Step, args: Any, kwargs: Any) -> Any:
    """A user's own transform, through the protocol that its engine documents."""
    if step["kind"] == "formulaic":
        return step["function"](*args, _state=step.setdefault("learnt", {}), **kwargs)
    transform = step["function"]()
    if "learnt" not in step:
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        step["learnt"] = vars(transform)
    vars(transform).update(step["learnt"])
    return transform.transform(*args, **kwargs)
