"""Linear constraints on the parameters, from names, matrices and the terms of a design."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError

from bcell._estimation.problem import Problem
from bcell._formula.designs import Design
from bcell._typing import Array


def _unknown(what: str, names: Sequence[str]) -> ValueError:
    return ValueError(f"{what} The free parameters are: {', '.join(names)}.")


def _from_text(texts: Sequence[str], names: Sequence[str]) -> tuple[Array, Array]:
    # A name can start with a digit or a bracket, which the parser would take for syntax.
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.:\[])(?:{longest_first})(?![\w.:\[])")
    aliases = {name: f"§{i}§" for i, name in enumerate(names)}
    try:
        parsed = DesignInfo(list(aliases.values())).linear_constraint(
            [pattern.sub(lambda match: aliases[match[0]], text) for text in texts]
        )
    except PatsyError as error:
        raise _unknown(
            f"{', '.join(texts)!r} is not a linear constraint on the parameters ({error.message}).",
            names,
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def _by_name(given: Sequence[Any], names: Sequence[str]) -> Array:
    """Return a row of the identity for each name or position."""
    positions = {key: i for i, name in enumerate(names) for key in (i, name)}
    for key in given:
        if key not in positions:
            raise _unknown(f"There is no free parameter {key!r}.", names)
    return np.eye(len(names))[[positions[key] for key in given]]


def linear_constraints(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q of ``R @ params = q``, from any form that statsmodels takes."""
    if isinstance(given, str):
        given = [given]
    values: Any = 0.0
    if hasattr(given, "coefs") and hasattr(given, "constants"):
        # A LinearConstraint, whose columns may be some of the parameters, in any order.
        own = list(given.variable_names)
        columns = None if len(own) == len(names) and not set(own) & set(names) else own
        given, values = pd.DataFrame(given.coefs, columns=columns), given.constants
    elif isinstance(given, Mapping):
        given, values = _by_name(list(given), names), list(given.values())
    elif _all_text(given):
        given, values = _from_text(list(given), names)
    elif isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
        given, values = given
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        given = given.to_numpy(dtype=float) @ _by_name(list(given.columns), names)
    matrix, values = np.atleast_2d(np.asarray(given, dtype=float)), np.ravel(values).astype(float)
    if matrix.shape[1:] != (len(names),) or not len(matrix):
        raise _unknown(
            f"r_matrix has shape {matrix.shape}, but needs {len(names)} columns and a row for "
            f"each constraint.",
            names,
        )
    if len(values) not in (1, len(matrix)):
        raise ValueError(f"There are {len(matrix)} constraints but {len(values)} values for them.")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Every constraint must involve a parameter and hold finite numbers only.")
    return matrix, np.broadcast_to(values, len(matrix))


def _all_text(given: Any) -> bool:
    listed = np.iterable(given) and not isinstance(given, pd.DataFrame)
    return listed and {isinstance(item, str) for item in given} == {True}


class Term(NamedTuple):
    """A term of one design, for one response, pair or shape."""

    name: str  #: with the prefix that its parameters have
    own: str  #: as the design names it
    design: Design
    positions: Array  #: in the parameter vector, of all the design's columns

    @property
    def parameters(self) -> Array:
        return self.positions[list(self.design.terms[self.own])]


def terms(problem: Problem) -> Iterator[Term]:
    """Yield every term, in the order of the parameters."""
    for _, _, prefix, design, positions in problem.regressions():
        for own, columns in design.terms.items():
            if columns:
                yield Term(f"{prefix}:{own}", own, design, positions)


def level_coding(term: Term) -> tuple[list[Any], Array]:
    """Return the levels of a categorical main effect, and its columns at each level."""
    design, start, used = term.design, 0, set()
    columns: dict[int, Array] = {}
    factors = {factor.name: factor for factor in design.factors}
    wanted = [design.keep[j] for j in design.terms[term.own]]
    for block in design.blocks:
        width = math.prod(factors[f].width if c is None else c.shape[1] for f, c in block.parts)
        if any(start <= j < start + width for j in wanted):
            used |= {name for name, _ in block.parts}
            if len(block.parts) == 1 and (coding := block.parts[0][1]) is not None:
                columns.update(enumerate(block.scale * coding.T, start))
        start += width
    levels = factors[used.pop()].levels if len(used) == 1 else None
    if levels is None:
        raise ValueError(
            f"{term.name!r} is not the main effect of a categorical variable in a formula, so it "
            f"has no levels to compare. Use t_test for other contrasts."
        )
    return list(levels), np.column_stack([columns[j] for j in wanted])
