"""Stateful transforms, frozen into plain values.

The engines keep what they learn in private objects. Here a spline is instead reduced to the
documented arguments (knots, bounds, constraints) that make the engine's function stateless, so a
stored fit depends on nothing private. A step is a dict with its ``kind``, its ``engine`` and what
was learnt.
"""

import copy
import importlib
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bcell._typing import Array
from bcell.inputs.messages import tally

Step = dict[str, Any]

_KINDS = ("bs", "cr", "cc", "te", "poly", "center", "standardize", "scale", "C", "Q")
_BOUNDS = ("lower_bound", "upper_bound")


def poly(x: Any, degree: int = 1, raw: bool = False) -> pd.DataFrame:
    """Orthogonal polynomials as in R and formulaic; patsy has none of its own."""
    return _apply_poly(_learn_poly(as_matrix(x)[:, 0], degree, raw), as_matrix(x)[:, 0])


@cache
def vocabulary(engine: str) -> Mapping[str, Any]:
    """The names that a formula may use without defining them."""
    import patsy.builtins

    if engine == "patsy":
        own = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    else:
        own = importlib.import_module("formulaic.transforms").TRANSFORMS
    return {"np": np, "poly": poly, "te": patsy.builtins.te, **own}


def recognise(function: Any, engine: str) -> Step | None:
    """The step that a function stands for, not yet learnt; None for an ordinary function."""
    for owner in ("patsy", engine):
        for kind in _KINDS:
            if function is vocabulary(owner)[kind]:
                return {"kind": kind, "engine": owner}
    if hasattr(function, "__patsy_stateful_transform__"):
        return {"kind": "custom", "engine": "patsy", "function": function}
    if getattr(function, "__is_stateful_transform__", False):
        return {"kind": "custom", "engine": "formulaic", "function": function}
    return None


def as_matrix(value: Any) -> Array:
    """A numeric result as (n, k). Formulaic's splines are dicts of columns."""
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


def run(step: Step, index: pd.Index, *args: Any, **kwargs: Any) -> Any:
    """Apply a step, which learns from these rows if it has seen none before."""
    kind = step["kind"]
    if kind == "custom":
        return _run_custom(step, *args, **kwargs)
    matrices = [as_matrix(arg) for arg in (args if kind == "te" else args[:1])]
    for matrix in matrices:
        refuse_undefined(matrix, index)
    x = matrices[0]
    if kind in ("bs", "cr", "cc", "poly") and x.shape[1] != 1:
        raise ValueError(f"{kind} takes one column, not {x.shape[1]}")
    if "learnt" not in step:
        step["learnt"] = copy.deepcopy(_learn(step, matrices, args[1:], kwargs))
    learnt, function = step["learnt"], vocabulary(step["engine"])[kind]
    if kind == "te":
        return function(*matrices, **learnt)
    if kind == "poly":
        return _apply_poly(learnt, x[:, 0])
    if kind in ("center", "standardize", "scale"):
        scaled = (x - learnt["mean"]) / learnt["sd"]
        return pd.Series(scaled[:, 0], index=index) if np.ndim(args[0]) == 1 else scaled
    # Patsy continues cr linearly and cc periodically.
    if learnt.get("extrapolation", "raise") == "raise" and (
        kind == "bs" or step["engine"] != "patsy"
    ):
        _refuse_outside(x[:, 0], learnt, index)
    return function(x[:, 0], **learnt)


def _learn(step: Step, matrices: list[Array], args: Any, kwargs: Any) -> dict[str, Any]:
    kind, x = step["kind"], matrices[0]
    function = vocabulary(step["engine"])[kind]
    if kind == "te":
        if isinstance(kwargs.get("constraints"), str) and kwargs["constraints"] == "center":
            return {"constraints": function(*matrices).mean(axis=0)[None, :]}
        return dict(kwargs)
    if kind == "poly":
        return _learn_poly(x[:, 0], *args, **kwargs)
    if kind == "bs":
        return _learn_bs(x[:, 0], *args, **kwargs)
    if kind in ("cr", "cc"):
        return _learn_cubic(function, kind == "cc", x[:, 0], *args, **kwargs)
    if kind == "center":
        return _learn_scale(x, step["engine"], True, False, 0, *args, **kwargs)
    options = dict(zip(("center", "rescale", "ddof"), args, strict=False))
    options |= {"rescale" if key == "scale" else key: value for key, value in kwargs.items()}
    options.setdefault("ddof", int(kind == "scale" and step["engine"] == "formulaic"))
    return _learn_scale(x, step["engine"], **options)


def _learn_scale(
    x: Array, engine: str, center: Any = True, rescale: Any = True, ddof: float = 0
) -> dict[str, Any]:
    if engine == "patsy":
        center, rescale = bool(center), bool(rescale)
    mean = x.mean(axis=0) if center is True else np.asarray(center, dtype=float)
    if rescale is not True:
        return {"mean": mean, "sd": 1.0 if rescale is False else np.asarray(rescale, dtype=float)}
    # Uncentred, patsy still divides by the spread about the mean; formulaic by that about zero.
    deviations = x - (x.mean(axis=0) if engine == "patsy" else mean)
    sd = np.sqrt((deviations**2).sum(axis=0) / (len(x) - ddof))
    if not sd.all():
        raise ValueError("its argument is constant. Remove the term")
    return {"mean": mean, "sd": sd}


def _learn_poly(x: Array, degree: int = 1, raw: bool = False) -> dict[str, Any]:
    if raw:
        return {"degree": degree}
    if degree >= len(np.unique(x)):
        raise ValueError("the degree must be below the number of distinct values. Lower it")
    # The three-term recurrence P[k+1] = (x - alpha[k]) P[k] - norms[k] / norms[k-1] P[k-1].
    alpha, norms = [], [float(len(x))]
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree):
        alpha.append(float(x @ current**2 / norms[k]))
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
        norms.append(float(current @ current))
    return {"degree": degree, "alpha": alpha, "norms": norms}


def _apply_poly(learnt: Mapping[str, Any], x: Array) -> Any:
    if "alpha" not in learnt:
        return x[:, None] ** np.arange(1, learnt["degree"] + 1)
    columns, norms = {}, learnt["norms"]
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k, alpha in enumerate(learnt["alpha"]):
        previous, current = current, (x - alpha) * current - norms[k] / norms[k - 1] * previous
        columns[str(k + 1)] = current / np.sqrt(norms[k + 1])
    return pd.DataFrame(columns)


def _bounds(x: Array, lower: float | None, upper: float | None) -> tuple[dict[str, Any], Array]:
    lower = float(x.min() if lower is None else lower)
    upper = float(x.max() if upper is None else upper)
    inside = x[(x >= lower) & (x <= upper)]
    if lower >= upper or len(inside) == 0:
        raise ValueError(f"no range of values lies between its bounds, {lower:g} and {upper:g}")
    return dict(zip(_BOUNDS, (lower, upper), strict=True)), inside


def _inner_knots(x: Array, df: int | None, knots: Any, used: int) -> list[float]:
    """The knots given, or as many quantiles as ``df`` has to spare after ``used``."""
    if knots is not None:
        if df is not None and len(knots) != df - used:
            raise ValueError(f"df={df} does not fit {len(knots)} knots. Give only one of the two")
        return sorted(float(knot) for knot in knots)
    if df is None or df < used:
        raise ValueError(f"it needs knots, or df of at least {max(used, 1)}")
    return [float(knot) for knot in np.quantile(x, np.linspace(0, 1, df - used + 2)[1:-1])]


def _learn_bs(
    x: Array,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    **options: Any,
) -> dict[str, Any]:
    bounds, inside = _bounds(x, lower_bound, upper_bound)
    if df is None and knots is None:
        knots = []
    basis = x if options.get("extrapolation") == "extend" else inside
    knots = _inner_knots(basis, df, knots, degree + include_intercept)
    shape = {"knots": knots, "degree": degree, "include_intercept": include_intercept}
    return shape | bounds | options


def _learn_cubic(
    function: Any,
    cyclic: bool,
    x: Array,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    **options: Any,
) -> dict[str, Any]:
    bounds, inside = _bounds(x, lower_bound, upper_bound)
    count = 0 if constraints is None else len(np.atleast_2d(constraints))
    knots = _inner_knots(np.unique(inside), df, knots, 2 - count - cyclic)
    learnt = {"knots": knots} | bounds | options
    if isinstance(constraints, str) and constraints == "center":
        constraints = as_matrix(function(x, **learnt)).mean(axis=0)[None, :]
    return learnt | {"constraints": constraints}


def _refuse_outside(x: Array, learnt: Mapping[str, Any], index: pd.Index) -> None:
    lower, upper = (learnt[key] for key in _BOUNDS)
    bad = (x < lower) | (x > upper)
    if bad.any():
        raise ValueError(
            f"it has {tally(bad, index, 'value{s} outside its knots', x)}, which run from "
            f"{lower:g} to {upper:g}. Stay in that range, or fit with a wider lower_bound and "
            "upper_bound"
        )


def _run_custom(step: Step, *args: Any, **kwargs: Any) -> Any:
    """A user's own transform, through the protocol that its engine documents."""
    if step["engine"] == "formulaic":
        return step["function"](*args, _state=step.setdefault("learnt", {}), **kwargs)
    if "learnt" not in step:
        # The wrapper is named after the class, so only the class can be imported by that name.
        step["function"] = step["function"].__patsy_stateful_transform__
    transform = step["function"]()
    if "learnt" not in step:
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        step["learnt"] = vars(transform)
    vars(transform).update(step["learnt"])
    return transform.transform(*args, **kwargs)
