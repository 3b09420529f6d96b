"""The covariates along a centile curve, and the cases that belong beside it.

One covariate, x, runs along the horizontal axis. Each other one is fixed at a value, or follows x
as the user's `exog` says. What `exog` leaves out comes from the fit's data: x covers its range, a
numeric covariate is fixed at its median, and a categorical one at its commonest level.
"""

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
from bcell._formula.designs import Design
from bcell._prediction.empirical import quantiles
from bcell._tables.columns import without_expressions
from bcell._typing import Array
from bcell._util.messages import listing, show

#: The label of a level that no fit has seen, whose random intercept is 0.
_TYPICAL_LEVEL = "(typical)"
#: A curve has this many steps over the range of x, and as many again where the cases are.
_STEPS = 100

#: Values or columns, by the label of their covariate.
_ByName = dict[Hashable, Any]


@dataclass(frozen=True, eq=False)
class CurveCovariates:
    """The rows at which a curve is evaluated."""

    x: Hashable  #: the label of the covariate on the horizontal axis
    table: pd.DataFrame  #: the covariates, with a row for each point of the curve
    fixed: _ByName  #: the covariates that stay at one value
    #: The x of the fit's rows that have the fixed levels and lie within the curve's range, indexed
    #: by their positions. None if the fit has no data, or x is not among them.
    x_of_cases: pd.Series | None


def curve_covariates(
    schema: Schema, sample: Sample | None, x: Any, exog: Any, keywords: Mapping[str, Any]
) -> CurveCovariates:
    """Complete `exog` from the fit: the range of `x`, and typical values of the rest.

    `sample` is None if the data were removed. `keywords` holds the `exog_*` tables and the offset.
    """
    if not schema.variables:
        raise ValueError(
            "The model has no covariate to draw centiles against. See plots.marginals."
        )
    given = _given_columns(schema, exog)
    x = _label_of_x(schema, x, given, keywords)
    if isinstance(exog, dict):
        _refuse_unknown_covariates(schema, x, given)

    # A curve is for the typical site unless one is named, and shows the cases of them all.
    typical_groups = {name: _TYPICAL_LEVEL for name in _groupings(schema) if name not in given}
    needed = [name for name in _read_from_exog(schema, x, keywords) if name not in typical_groups]
    absent = [name for name in needed if name not in given]
    _check_data_can_supply(absent, x, schema, sample)
    fixed, varying = _fixed_and_varying(given, x)
    if x in typical_groups:
        raise ValueError(
            f"{show(x)} only labels the groups of re(), so there is no curve along it. See "
            f"plots.terms."
        )

    x_of_cases = None
    if sample is not None:
        data = _covariates_of_fit(sample)
        categorical = [name for name in needed if _is_categorical(schema, name, data[name])]
        for name in absent:
            if name != x:
                fixed[name] = _typical_value(data[name], name in categorical, sample.freq_weights)
        fixed_levels = {name: value for name, value in fixed.items() if name in categorical}
        has_level = _cases_at_levels(schema, data, fixed_levels)
        if x in absent:
            observed_x = _x_within_smooths(schema, data[x], has_level)
            varying[x] = _default_grid(observed_x, x in categorical, keywords)
        if x in data.columns:
            x_of_cases = data[x][has_level.all(axis=1)].dropna()

    table = pd.DataFrame(varying | fixed | typical_groups)
    _check_single_curve(table, x, [name for name in varying if name in needed and name != x])
    if x_of_cases is not None:
        x_of_cases = x_of_cases[x_of_cases.between(table[x].min(), table[x].max())]
    fixed = {name: value for name, value in fixed.items() if name in needed}
    return CurveCovariates(x, table, fixed | typical_groups, x_of_cases)


# The parts that the variables play in the model


def _read_from_other_tables(schema: Schema, keywords: Mapping[str, Any]) -> set[Hashable]:
    """Return the covariates that are read from the `exog_*` tables, and not from `exog`."""
    designs_of_exog = [*schema.location, *_random_designs(schema)]
    for name, predictor in PREDICTORS.items():
        if keywords.get(predictor.table) is None:
            designs_of_exog += [d for d in schema.designs[name] if d is not None and d.named]
    from_exog = {variable for design in designs_of_exog for variable in design.variables}
    return set(schema.variables) - from_exog


def _read_from_exog(schema: Schema, x: Hashable, keywords: Mapping[str, Any]) -> list[Hashable]:
    """Return the covariates that the curve's table must have, with those of a named offset."""
    elsewhere = _read_from_other_tables(schema, keywords)
    names = [name for name in schema.variables if name == x or name not in elsewhere]
    if keywords.get("offset") is None:
        names += [name for name in schema.offset_columns if name not in schema.variables]
    return names


def _random_designs(schema: Schema) -> list[Design]:
    """Return the design that holds the levels of the random intercepts, if there is one."""
    return [design for design in schema.designs.get(LEVELS, ()) if design is not None]


def _groupings(schema: Schema) -> list[Hashable]:
    """Return the variables that are the groups of random intercepts, and nothing else."""
    random_designs = _random_designs(schema)
    other_designs = [design for design in schema.designs.distinct if design not in random_designs]
    used_elsewhere = {variable for design in other_designs for variable in design.variables}
    factors = [factor for design in random_designs for factor in design.factors if factor.bare]
    return [name for factor in factors for name in factor.kinds if name not in used_elsewhere]


def _by_variables(schema: Schema) -> set[Hashable]:
    """Return the variables whose levels have smooths of their own, as in ``s(age, by=sex)``."""
    designs = schema.designs.distinct
    by_factors = {smooth.by[0] for design in designs for smooth in design.smooths if smooth.by}
    factors = [factor for design in designs for factor in design.factors]
    return {name for factor in factors if factor.name in by_factors for name in factor.kinds}


def _is_categorical(schema: Schema, name: Hashable, column: pd.Series) -> bool:
    """Tell whether a covariate has levels, with nothing between them. An offset has none."""
    if name not in schema.variables:
        return False
    for design in schema.designs.distinct:
        if any(name in factor.kinds and factor.levels is not None for factor in design.factors):
            return True
    return not _is_numeric(column) or column.nunique() <= 2


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu"


# What the user gave


def _given_columns(schema: Schema, exog: Any) -> _ByName:
    if exog is None:
        return {}
    names = list(schema.variables)
    table = labelled(exog, "exog", names)[0]
    if table is None:
        raise ValueError(f"exog must be a DataFrame or a dict with some of {listing(names)}.")
    return dict(table.reset_index(drop=True).items())


def _label_of_x(schema: Schema, x: Any, given: _ByName, keywords: Mapping[str, Any]) -> Hashable:
    """Return the covariate to draw against. It need not be named if there is only one choice."""
    names = list(schema.variables)
    known = list(dict.fromkeys([*names, *given]))
    x = without_expressions(x, pd.DataFrame(columns=known), "x")
    if x is None:
        unsuitable = [*_read_from_other_tables(schema, keywords), *_groupings(schema)]
        choices = [name for name in names if name not in unsuitable] or names
        if len(choices) == 1:
            x = choices[0]
    if not isinstance(x, Hashable) or x not in known:
        raise ValueError(f"x must name the covariate to draw against: one of {listing(names)}.")
    return x


def _refuse_unknown_covariates(schema: Schema, x: Hashable, given: _ByName) -> None:
    unknown = set(given) - {x, *schema.variables, *schema.offset_columns}
    if unknown:
        raise ValueError(
            f"The model has no covariate {listing(unknown)}. It has {listing(schema.variables)}."
        )


def _check_data_can_supply(
    absent: list[Hashable], x: Hashable, schema: Schema, sample: Sample | None
) -> None:
    """Refuse if some covariate that `exog` lacks cannot be taken from the fit's data."""
    if sample is None:
        reason = "The data were removed"
        lacking = absent
    elif schema.formula is None:
        # Without a formula, a column such as x squared cannot be told from another covariate.
        reason = "The model has no formula"
        lacking = [name for name in absent if name != x]
    else:
        return
    if lacking:
        raise ValueError(f"{reason}, so exog must give {listing(lacking)} along the curve.")


def _fixed_and_varying(given: _ByName, x: Hashable) -> tuple[_ByName, _ByName]:
    """Split the given columns into the values of those that are constant, and the others."""
    fixed = {}
    varying = {}
    for name, column in given.items():
        if name != x and column.nunique() == 1:
            fixed[name] = column.iloc[0]
        else:
            varying[name] = column
    if varying and x not in varying:
        raise ValueError(f"exog varies in {listing(varying)} but lacks {show(x)}. Add it.")
    return fixed, varying


def _check_single_curve(table: pd.DataFrame, x: Hashable, other_varying: list[Hashable]) -> None:
    """Refuse rows unless x is numeric, and the other varying covariates are functions of it."""
    if not _is_numeric(table[x]) or table[x].nunique() < 2 or table[x].isna().any():
        raise ValueError(f"{show(x)} must hold two or more numbers, and no NaN, to draw a curve.")
    for name in other_varying:
        column = table[name]
        if not _is_numeric(column) or column.groupby(table[x]).nunique().max() > 1:
            raise ValueError(
                f"{show(name)} varies in exog but does not follow {show(x)}, so the rows make no "
                f"single curve. Hold it at one value, and draw one plot for each."
            )


# What the fit's data supply


def _covariates_of_fit(sample: Sample) -> pd.DataFrame:
    """Return the covariates of the fit by label, indexed by the positions of the rows."""
    columns = {}
    if sample.frame is not None:
        columns = dict(sample.frame.reset_index(drop=True).items())
    for design, matrix in sample.covariates.distinct:
        if design.formula is None:
            for label, column in zip(design.labels or design.names, matrix.T, strict=True):
                columns.setdefault(label, column)
    return pd.DataFrame(columns)


def _typical_value(column: pd.Series, is_categorical: bool, counts: Array | None) -> Any:
    """Return a covariate's commonest level, or its median, with each row counted `counts` times."""
    column = column.dropna()
    counts = np.ones(len(column)) if counts is None else counts[column.index]
    if not is_categorical:
        return float(quantiles(column, 0.5, counts))
    codes = pd.factorize(column, sort=True)[0]
    commonest = np.bincount(codes, counts).argmax()
    return column[codes == commonest].iloc[0]


def _cases_at_levels(schema: Schema, data: pd.DataFrame, levels: _ByName) -> pd.DataFrame:
    """Tell whether each case has the curve's level, with a column for each factor that selects.

    A new label of random intercepts means the typical level, and excludes no case.
    """
    groupings = _groupings(schema)
    has_level = {}
    for name, level in levels.items():
        is_new_group = name in groupings and not (data[name] == level).any()
        if not is_new_group:
            has_level[name] = data[name].isin([level])
    return pd.DataFrame(has_level, data.index)


def _x_within_smooths(schema: Schema, x: pd.Series, has_level: pd.DataFrame) -> pd.Series:
    """Return the values of x whose range the curve should cover.

    Where each level has its own smooth, that has its own range, so only its cases count.
    """
    by_variables = _by_variables(schema)
    factors = [name for name in has_level.columns if name in by_variables]
    informs_smooth = has_level[factors].all(axis=1)
    if informs_smooth.any():
        x = x[informs_smooth]
    return x.dropna()


def _default_grid(x: pd.Series, is_categorical: bool, keywords: Mapping[str, Any]) -> Array:
    """Return the points of a curve, given the observed values of x.

    They cover the range, and crowd where the values do, as ages do in infancy. Let s(x) be the
    share of the distinct values below x, plus the share of the range below x. It rises from 0 to
    2, and the points are evenly spaced in it.
    """
    if is_categorical:
        return np.sort(x.unique())
    if any(np.ndim(value) > 0 for value in keywords.values()):
        # Arrays along the curve can only have been made for an even grid.
        return np.asarray(np.linspace(x.min(), x.max(), _STEPS + 1))
    values = np.unique(x.to_numpy(dtype=float))
    share_of_values = np.linspace(0, 1, len(values))
    share_of_range = np.interp(values, [values[0], values[-1]], [0, 1])
    s = share_of_values + share_of_range
    return np.asarray(np.interp(np.linspace(0, 2, 2 * _STEPS + 1), s, values))
