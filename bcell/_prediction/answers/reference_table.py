"""A reference chart as a table."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bcell._data.new_rows import labelled
from bcell._data.predictors import ROW_KEYWORDS
from bcell._data.schema import Schema
from bcell._estimation.fit import Fit
from bcell._prediction.extrapolation import EVERY_CELL, JOINT, needs, warn_of_extrapolation
from bcell._prediction.quantities.base import probabilities, quantity_of
from bcell._prediction.query import Query, is_new, read_rows, unused_responses
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.messages import listing, show, warn
from bcell.families import Normal

CENTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
#: Beyond this z-score, a level rounds to 1.
_LARGEST_Z = 8.0
#: A chart is printed to about three digits, so a smaller relative error does not show.
_VISIBLE = 0.005


def _lines(q: Any, z: Any) -> dict[str, float]:
    """Return each line's level by its name."""
    wanted = CENTILES if q is None and z is None else q
    levels = np.empty(0) if wanted is None else probabilities(wanted)
    scores = np.atleast_1d(np.asarray([] if z is None else z))
    if (
        scores.ndim != 1
        or scores.dtype.kind not in "fiu"
        or not (np.abs(scores) <= _LARGEST_Z).all()
    ):
        raise ValueError(f"z must be one or more z-scores, such as [-2, 0, 2], but is {z!r}.")
    lines = {f"P{100 * level:.6g}": float(level) for level in levels}
    lines |= {f"z{x:+g}" if x else "z0": float(special.ndtr(x)) for x in scores.tolist()}
    if len(lines) < np.unique(levels).size + np.unique(scores).size:
        warn(
            f"Some of q or z are equal to six digits, and so share one of the columns "
            f"{listing(lines)}. For such levels call predict with which='quantile'.",
            ValueWarning,
        )
    return lines


def _covariates(fit: Fit, exog: Any, query: Query) -> pd.DataFrame:
    """Return the grid as it was given, as far as the model reads it."""
    schema = fit.problem.schema
    wanted = [*schema.variables, *schema.offset_columns]
    if exog is None:
        return pd.DataFrame(index=range(len(query.rows)))
    if (frame := labelled(exog, "exog", wanted)[0]) is None:
        frame = pd.DataFrame(query.rows.exog[0], columns=list(schema.location[0].names))
    columns = [column for column in frame.columns if column in wanted]
    return frame[columns].reset_index(drop=True).reindex(range(len(query.rows)), method="ffill")


def _warn_of_other_keys(schema: Schema, exog: Any) -> None:
    """Warn of a grid that was written out with a covariate that the model does not have."""
    if not isinstance(exog, Mapping) or schema.formula is None:
        return
    known = (*schema.variables, *schema.offset_columns, *schema.labels)
    if others := [key for key in exog if key not in known]:
        warn(
            f"The model has no covariate {listing(others)}, so the table does not depend on it. "
            f"Leave it out of the grid, or add it to the formula.",
            SpecificationWarning,
        )


def _warn_of_responses_in_grid(schema: Schema, exog: Any) -> None:
    if not (unused := unused_responses(schema, exog)):
        return
    way_out = "To place a value on the chart, call zscores."
    if len(unused) < len(schema.labels):
        given = show(unused[0] if len(unused) == 1 else unused)
        way_out = (
            f"For centiles given its values, call predict(grid, 'quantile', q, given={given})."
        )
    warn(
        f"The grid has the response {listing(unused)}, which reference_table does not use: its "
        f"lines are for all cases with those covariates. {way_out} Otherwise leave it out of the "
        f"grid.",
        SpecificationWarning,
    )


def _lms_errors(parameters: dict[str, Array], lines: Array, levels: Array) -> Array:
    """Return each row's largest relative error of the LMS formula; infinite where it has none."""
    lmbda, mu, scale = (parameters[name][:, None] for name in "LMS")
    with np.errstate(all="ignore"):
        errors = np.abs(mu * special.inv_boxcox(scale * special.ndtri(levels), lmbda) / lines - 1)
    return np.asarray(np.where(np.isnan(errors) & ~np.isnan(lines), np.inf, errors).max(axis=1))


def reference_table(fit: Fit, exog: Any, q: Any, z: Any, kwargs: Mapping[str, Any]) -> pd.DataFrame:
    """Return the table; the arguments are those of the results' `reference_table`."""
    _options.refuse_unknown(kwargs, "reference_table", ("q", "z", *ROW_KEYWORDS))
    problem, layout, lines = fit.problem, fit.problem.layout, _lines(q, z)
    if not (is_new(exog, kwargs) or problem.schema.is_constant):
        raise ValueError(
            "reference_table needs a grid of covariates, such as {'age': range(2, 20)}."
        )
    rows = read_rows(problem, exog, kwargs) if is_new(exog, kwargs) else problem.schema.new_rows()
    query, levels = Query(problem.schema, rows), np.array(list(lines.values()))
    _options.VALUES.check(len(rows) * layout.p * len(lines), "exog, with these lines,")
    warn_of_extrapolation(problem.schema, rows, needs(EVERY_CELL, JOINT))
    _warn_of_responses_in_grid(problem.schema, exog)
    _warn_of_other_keys(problem.schema, exog)

    def values(which: str, q: Any = None) -> tuple[list[Any], Array]:
        quantity = quantity_of(problem, query, which, q)
        return quantity.labels, quantity.natural(quantity.at(fit.estimate, query))

    normal, quantiles = isinstance(layout.family, Normal), values("quantile", levels)[1]
    names = {"lmbda": "L", "mu": "M", "scale": "S"}
    names = names if normal else {"mu": "mu", "scale": "scale", "lmbda": "lambda"}
    own = {name: values(which)[1] for which, name in (names | {"zero": "zero"}).items()}
    shared: dict[str, Array] = {}
    for which in ["shape"] * bool(layout.family.shapes) + ["correlation"] * (layout.p > 1):
        labels, found = values(which)
        labels = labels if which == "shape" else [f"correlation[{pair}]" for pair in labels]
        shared |= dict(zip(labels, found[:, :, 0].T, strict=True))

    tables, worst, grid = [], {}, _covariates(fit, exog, query)
    for k, label in enumerate(problem.schema.labels):
        columns = {name: x[:, k, 0] for name, x in own.items() if name != "zero" or layout.hurdles}
        if normal and not layout.hurdles:
            columns["LMS_error"] = errors = _lms_errors(columns, quantiles[:, k], levels)
            worst[show(label)] = np.nanmax(errors, initial=0)
        named = {"response": [label] * len(grid)} if layout.p > 1 else {}
        columns |= shared | dict(zip(lines, quantiles[:, k].T, strict=True))
        tables.append(pd.concat([pd.DataFrame(named), grid, pd.DataFrame(columns)], axis=1))
    if off := [f"{name} by {_size(error)}" for name, error in worst.items() if error > _VISIBLE]:
        warnings.warn(
            f"The usual formula M (1 + L S z)**(1 / L) ignores truncation, and here misses the "
            f"exact lines of {' and '.join(off)}. The table's lines are exact, and its column "
            f"LMS_error shows the rows. Publish the lines, not L, M and S alone.",
            ValueWarning,
            stacklevel=3,
        )
    return pd.concat(tables, ignore_index=True)


def _size(error: float) -> str:
    return f"up to {error:.1%}" if error < np.inf else "having no value for some"
