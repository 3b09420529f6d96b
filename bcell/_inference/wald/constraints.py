"""Read linear constraints ``R params = q`` from any of the forms that statsmodels accepts."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError

from bcell._typing import Array


def linear_constraints(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R, of shape (constraints, parameters), and q, of shape (constraints,).

    `given` is text such as ``"a = b, c = 0"``, a dict of names and values, a matrix R, a pair
    ``(R, q)``, or a ``LinearConstraint``. `names` are those of the free parameters.
    """
    left_side, right_side = _two_sides(given, names)
    matrix = _as_matrix(left_side, names)
    values = np.ravel(right_side).astype(float)

    if matrix.shape[1:] != (len(names),) or not len(matrix):
        raise _error_listing_names(
            f"r_matrix has shape {matrix.shape}, but needs {len(names)} columns and a row for "
            f"each constraint.",
            names,
        )
    if len(values) not in (1, len(matrix)):
        raise ValueError(f"There are {len(matrix)} constraints but {len(values)} values for them.")
    finite = np.isfinite(matrix).all() and np.isfinite(values).all()
    if not (finite and matrix.any(axis=1).all()):
        raise ValueError("Every constraint must involve a parameter and hold finite numbers only.")
    return matrix, np.broadcast_to(values, len(matrix))


def count_independent(matrix: Array) -> int:
    """Return the number of constraints that do not follow from the others."""
    row_sizes = np.abs(matrix).max(axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(matrix / row_sizes))


def _two_sides(given: Any, names: Sequence[str]) -> tuple[Any, Any]:
    """Split what the user gave into R and q. Neither is checked yet, and q may be a scalar."""
    if isinstance(given, str):
        given = [given]
    if hasattr(given, "coefs") and hasattr(given, "constants"):
        return _coefficients_of(given, names), given.constants
    if isinstance(given, Mapping):
        return _selection_matrix(list(given), names), list(given.values())
    if _is_list_of_text(given):
        return _parse(list(given), names)
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
        return given[0], given[1]
    return given, 0.0


def _coefficients_of(constraint: Any, names: Sequence[str]) -> pd.DataFrame:
    """Return the R of a ``LinearConstraint``, which may name some parameters, in any order."""
    variables = list(constraint.variable_names)
    by_position = len(variables) == len(names) and not set(variables) & set(names)
    if by_position:
        return pd.DataFrame(constraint.coefs)
    return pd.DataFrame(constraint.coefs, columns=variables)


def _as_matrix(left_side: Any, names: Sequence[str]) -> Array:
    """Return R as an array, with labelled columns moved to the places of their parameters."""
    if isinstance(left_side, pd.Series):
        left_side = left_side.to_frame().T
    if isinstance(left_side, pd.DataFrame) and not isinstance(left_side.columns, pd.RangeIndex):
        selection = _selection_matrix(list(left_side.columns), names)
        left_side = left_side.to_numpy(dtype=float) @ selection
    return np.atleast_2d(np.asarray(left_side, dtype=float))


def _is_list_of_text(given: Any) -> bool:
    # Iterating over a DataFrame would give the names of its columns.
    if not np.iterable(given) or isinstance(given, pd.DataFrame):
        return False
    is_text = [isinstance(item, str) for item in given]
    return bool(is_text) and all(is_text)


def _parse(texts: Sequence[str], names: Sequence[str]) -> tuple[Array, Array]:
    """Return the R and q that some equations in the parameters' names state."""
    # A name can start with a digit or a bracket, which patsy's parser would take for syntax. So
    # each whole name is replaced by a harmless alias first.
    aliases = {name: f"§{i}§" for i, name in enumerate(names)}
    longest_first = sorted(names, key=len, reverse=True)
    any_name = "|".join(map(re.escape, longest_first))
    whole_name = re.compile(rf"(?<![\w.:\[])(?:{any_name})(?![\w.:\[])")
    aliased = [whole_name.sub(lambda match: aliases[match[0]], text) for text in texts]
    try:
        parsed = DesignInfo(list(aliases.values())).linear_constraint(aliased)
    except PatsyError as error:
        raise _error_listing_names(
            f"{', '.join(texts)!r} is not a linear constraint on the parameters ({error.message}).",
            names,
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def _selection_matrix(keys: Sequence[Any], names: Sequence[str]) -> Array:
    """Return a row of the identity for each key, which is a parameter's name or position."""
    positions: dict[Any, int] = {}
    for position, name in enumerate(names):
        positions[position] = position
        positions[name] = position
    for key in keys:
        if key not in positions:
            raise _error_listing_names(f"There is no free parameter {key!r}.", names)
    return np.eye(len(names))[[positions[key] for key in keys]]


def _error_listing_names(fault: str, names: Sequence[str]) -> ValueError:
    return ValueError(f"{fault} The free parameters are: {', '.join(names)}.")
