"""The rows along a centile curve, and the cases that belong beside it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.new_cases.tables import labelled
from bcell._data.predictors import LEVELS, PREDICTORS
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._formula.evaluation.resolved_code import is_bare
from bcell._prediction.empirical import quantiles
from bcell._tables.columns import without_expressions
from bcell._typing import Array
from bcell._util.messages import listing, show

#: The label of a level that no fit has seen, whose random intercept is 0.
_NEW_LEVEL = "(typical)"
#: A curve has this many steps over the range of x, and as many again where the cases are.
_STEPS = 100


@dataclass(frozen=True, eq=False)
class Path:
    """Rows in which one covariate varies."""

    x: Hashable
    rows: pd.DataFrame
    held: dict[Hashable, Any]  #: the covariates that stay at one value
    #: x of the fit's rows at the levels held and within the curve's range, indexed by position
    cases: pd.Series | None


def _table(sample: Sample) -> pd.DataFrame:
    """Return the covariates of the fit by name."""
    columns = {} if sample.frame is None else dict(sample.frame.reset_index(drop=True).items())
    for design, matrix in sample.covariates.distinct:
        if design.formula is None:
            for label, column in zip(design.labels or design.names, matrix.T, strict=True):
                columns.setdefault(label, column)
    return pd.DataFrame(columns)


def _given_apart(schema: Schema, keywords: Mapping[str, Any]) -> set[Hashable]:
    """Return the covariates that are read from the `exog_*` tables, and not from `exog`."""
    always = filter(None, (*schema.location, *schema.designs.get(LEVELS, ())))
    from_exog = {variable for design in always for variable in design.variables}
    for name, predictor in PREDICTORS.items():
        if keywords.get(predictor.table) is None:
            from_exog.update(v for d in schema.designs[name] if d and d.named for v in d.variables)
    return set(schema.variables) - from_exog


def _only_random(schema: Schema) -> list[Hashable]:
    """Return the variables that are the groups of random intercepts, and nothing else."""
    designs = [design for design in schema.designs.get(LEVELS, ()) if design]
    others = {v for d in schema.distinct_designs if d not in designs for v in d.variables}
    bare = (f for d in designs for f in d.factors if is_bare(f.code or "", tuple(f.kinds)))
    return [name for factor in bare for name in factor.kinds if name not in others]


def _by_variables(schema: Schema) -> set[Hashable]:
    """Return the variables whose levels have smooths of their own, each with its own range."""
    designs = schema.distinct_designs
    by = {smooth.by[0] for design in designs for smooth in design.smooths if smooth.by}
    return {name for d in designs for f in d.factors if f.name in by for name in f.kinds}


def _typical(column: pd.Series, coded: bool, counts: Array | None) -> Any:
    """Return a covariate's commonest level, or its median."""
    column = column.dropna()
    counts = np.ones(len(column)) if counts is None else counts[column.index]
    if not coded:
        return float(quantiles(column, 0.5, counts))
    codes = pd.factorize(column, sort=True)[0]
    return column.iloc[np.argmax(codes == np.bincount(codes, counts).argmax())]


def _is_coded(schema: Schema, name: Hashable, column: pd.Series) -> bool:
    """Tell whether a covariate has levels, with nothing between them."""
    factors = (factor for design in schema.distinct_designs for factor in design.factors)
    coded = any(name in factor.kinds and factor.levels is not None for factor in factors)
    return coded or column.dtype.kind not in "fiu" or column.nunique() <= 2


def _grid(column: pd.Series) -> Array:
    """Return points that cover a covariate's range, and crowd where its values do: in infancy."""
    values = np.unique(column.to_numpy(dtype=float))
    progress = np.linspace(0, 1, len(values)) + np.interp(values, values[[0, -1]], [0, 1])
    return np.asarray(np.interp(np.linspace(0, 2, 2 * _STEPS + 1), progress, values))


def path_of(
    schema: Schema, sample: Sample | None, x: Any, exog: Any, keywords: Mapping[str, Any]
) -> Path:
    """Complete `exog` from the fit: the range of `x`, and typical values of the rest."""
    names = list(schema.variables)
    if not names:
        raise ValueError(
            "The model has no covariate to draw centiles against. See plots.marginals."
        )
    offset, apart = keywords.get("offset"), _given_apart(schema, keywords)
    shifts = [c for c in schema.offset_columns if offset is None and c not in names]
    given = None if exog is None else labelled(exog, "exog", names)[0]
    if exog is not None and given is None:
        raise ValueError(f"exog must be a DataFrame or a dict with some of {listing(names)}.")
    columns = {} if given is None else dict(given.reset_index(drop=True).items())
    choices = [name for name in names if name not in (*apart, *_only_random(schema))] or names
    x = without_expressions(x, pd.DataFrame(columns=list(dict.fromkeys([*names, *columns]))), "x")
    x = choices[0] if x is None and len(choices) == 1 else x
    if not isinstance(x, Hashable) or (x not in names and x not in columns):
        raise ValueError(f"x must name the covariate to draw against: one of {listing(names)}.")
    if isinstance(exog, dict) and (unknown := set(columns) - {x, *names, *schema.offset_columns}):
        raise ValueError(
            f"The model has no covariate {listing(list(unknown))}. It has {listing(names)}."
        )

    table = None if sample is None else _table(sample)
    names = [name for name in names if name == x or name not in apart] + shifts
    # A curve is for the typical site unless one is named, and shows the cases of them all.
    typical = {name: _NEW_LEVEL for name in _only_random(schema) if name not in columns}
    names = [name for name in names if name not in typical]
    absent = [name for name in names if name not in columns]
    # Without a formula, a column such as x squared cannot be told from another covariate.
    needed = [name for name in absent if table is None or (schema.formula is None and name != x)]
    if needed:
        why = "The data were removed" if table is None else "The model has no formula"
        raise ValueError(f"{why}, so exog must give {listing(needed)} along the curve.")
    held = {name: c.iloc[0] for name, c in columns.items() if name != x and c.nunique() == 1}
    along = {name: column for name, column in columns.items() if name not in held}
    if x not in along and along:
        raise ValueError(f"exog varies in {listing(list(along))} but lacks {show(x)}. Add it.")

    beside = None
    if sample is not None and table is not None:
        coded = {name: _is_coded(schema, name, table[name]) for name in names}
        coded |= dict.fromkeys(shifts, False)
        for name in absent:
            if name != x:
                held[name] = _typical(table[name], coded[name], sample.freq_weights)
        # A new label for random intercepts is the typical one.
        unseen = [v for v in _only_random(schema) if v in held and not (table[v] == held[v]).any()]
        levels = [name for name in held if name in names and coded[name] and name not in unseen]
        alike = pd.DataFrame({name: table[name].isin([held[name]]) for name in levels}, table.index)
        if x in absent:
            own = alike[[name for name in levels if name in _by_variables(schema)]].all(axis=1)
            column = (table[x][own] if own.any() else table[x]).dropna()
            if coded[x]:
                along[x] = np.sort(column.unique())
            elif any(np.ndim(given) for given in keywords.values()):
                # Arrays along the curve can only have been made for an even grid.
                along[x] = np.linspace(column.min(), column.max(), _STEPS + 1)
            else:
                along[x] = _grid(column)
        beside = table[x][alike.all(axis=1)].dropna() if x in table.columns else None
    rows = pd.DataFrame(along | held | typical)
    if rows[x].dtype.kind not in "fiu" or rows[x].nunique() < 2 or rows[x].isna().any():
        raise ValueError(f"{show(x)} must hold two or more numbers, and no NaN, to draw a curve.")
    for name in (name for name in along if name in names and name != x):
        if rows[name].dtype.kind not in "fiu" or rows[name].groupby(rows[x]).nunique().max() > 1:
            raise ValueError(
                f"{show(name)} varies in exog but does not follow {show(x)}, so the rows make no "
                f"single curve. Hold it at one value, and draw one plot for each."
            )
    if beside is not None:
        beside = beside[beside.between(rows[x].min(), rows[x].max())]
    return Path(x, rows, {k: v for k, v in held.items() if k in names} | typical, beside)
