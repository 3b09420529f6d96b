"""Independent responses: one univariate fit each, taken together as one model."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bcell._data.offsets import offset_matrix, sorted_offset
from bcell._data.predictors import TABLE_KEYWORDS
from bcell._data.responses import Responses
from bcell._estimation.fit import Fit
from bcell._prediction.quantities.lookup import look_up
from bcell._prediction.quantities.parameters import Correlation, FamilyShape
from bcell._prediction.uncertainty.prediction_results import PredictionResults
from bcell._report.summary import summarize_independent
from bcell._report.tabulation import Report
from bcell._results import BoxCoxEllipticalResults, Table, fit_of, state_for_pickle
from bcell._storage.files import File, Stored
from bcell._storage.fingerprint import fingerprint_of
from bcell._storage.state import heading, warn_of_tables
from bcell._tables.columns import column_names, has_expression
from bcell._tables.numeric import as_table


class IndependentResults:
    """The "Ind-" fits of `fit_candidates`: each response fitted alone, with its own shapes.

    Attributes
    ----------
    fits : dict
        Each response's `BoxCoxEllipticalResults`, for everything that is not here.
    params, bse, tvalues, pvalues : Series or ndarray
        Those of the fits, one after another. Shapes are named as ``df[lead]``.
    llf, aic, bic, nobs, df_model, df_modelwc, df_resid, converged, at_boundary, lmbda, edf
        As for a joint fit.

    Examples
    --------
    >>> import bcell
    >>> metals = bcell.datasets.load_metals()[:300]
    >>> res = bcell.fit_candidates(metals[["lead", "manganese"]], families="normal")["Ind-LN"]
    >>> res.llf == res.fits["lead"].llf + res.fits["manganese"].llf
    True
    """

    def __init__(self, fits: Sequence[BoxCoxEllipticalResults], fingerprint: str) -> None:
        records = [fit_of(fit) for fit in fits]
        self.fits: dict[Hashable, BoxCoxEllipticalResults] = {
            record.problem.schema.labels[0]: fit for record, fit in zip(records, fits, strict=True)
        }
        self._parts = list(fits)
        self._fingerprint = fingerprint
        self._pandas = records[0].problem.schema.pandas
        self._names_by_fit = [_parameter_names(record) for record in records]
        self._names = [name for names in self._names_by_fit for name in names]

        self.nobs = fits[0].nobs
        self.df_modelwc = sum(fit.df_modelwc for fit in fits)
        self.df_model = sum(fit.df_model for fit in fits)
        self.df_resid = self.nobs - self.df_modelwc
        self.converged = all(fit.converged for fit in fits)
        self.llf = sum(fit.llf for fit in fits)
        self.aic = math.fsum(fit.aic for fit in fits)
        self.bic = math.fsum(fit.bic for fit in fits)

        self.params = self._stacked([fit.params for fit in fits], self._names)
        self.bse = self._stacked([fit.bse for fit in fits], self._names)
        self.tvalues = self._stacked([fit.tvalues for fit in fits], self._names)
        self.pvalues = self._stacked([fit.pvalues for fit in fits], self._names)
        self.lmbda = self._stacked([fit.lmbda for fit in fits], list(self.fits))
        self.edf = pd.concat([fit.edf for fit in fits])
        at_limit = np.concatenate([record.estimate.at_limit for record in records])
        self.at_boundary = [self._names[i] for i in np.flatnonzero(at_limit)]
        # statsmodels' summary_col takes its labels from here.
        self.model = SimpleNamespace(endog_names=list(self.fits), exog_names=self._names)

    def _stacked(self, parts: Sequence[Any], index: Sequence[Hashable]) -> Any:
        """Return the fits' vectors or tables one below another, labelled if pandas went in."""
        values = np.concatenate(parts)
        if not self._pandas:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=index)
        return pd.DataFrame(values, index=index)

    def __getattr__(self, name: str) -> Any:
        hint = ""
        if not name.startswith("_") and hasattr(BoxCoxEllipticalResults, name):
            hint = f" It is a separate fit for each response: use .fits[response].{name}."
        raise AttributeError(f"An independence model has no attribute {name!r}.{hint}")

    def conf_int(self, alpha: float = 0.05) -> Table:
        """Return Wald intervals, one row a parameter."""
        return self._stacked([fit.conf_int(alpha) for fit in self._parts], self._names)

    def cov_params(self) -> Table:
        """Return the covariance of `params`, which is 0 between responses under this model."""
        cov = linalg.block_diag(*(np.asarray(fit.cov_params()) for fit in self._parts))
        return pd.DataFrame(cov, index=self._names, columns=self._names) if self._pandas else cov

    def _covariates(self, fit: BoxCoxEllipticalResults, exog: Any) -> Any:
        """Return one fit's part of `exog`, which may be a dict of designs by response."""
        schema = fit_of(fit).problem.schema
        if not (schema.keyed and isinstance(exog, Mapping) and set(exog) <= set(self.fits)):
            return exog
        if exog.get(schema.labels[0]) is None and schema.location[0].intercept_only:
            # It needs no columns, but must have the same rows as the others.
            return next((table for table in exog.values() if table is not None), None)
        return {schema.labels[0]: exog.get(schema.labels[0])}

    def _keyword_for(self, label: Hashable, key: str, value: Any) -> Any:
        """Return one fit's part of a keyword, which may be a dict of tables by response."""
        if key == "exog_correlation":
            return None
        by_response = (
            key in TABLE_KEYWORDS and isinstance(value, Mapping) and set(value) <= set(self.fits)
        )
        return value.get(label) if by_response else value

    def _offsets(self, offset: Any) -> list[Any]:
        """Return each fit's part of `offset`, matched as a joint fit would match it."""
        labels = tuple(self.fits)
        count = len(labels)
        offset = sorted_offset(offset, Responses(labels, tuple(map(str, labels))))
        if isinstance(offset, Mapping) and tuple(offset) == labels:
            return list(offset.values())
        if has_expression(offset) and not isinstance(offset, list | tuple):
            return [offset] * count
        names = column_names(offset)
        if names is not None and len(names) == count:
            return list(names)
        if names is not None or offset is None or np.isscalar(offset):
            return [offset] * count
        table = as_table(offset, "offset")
        columns = offset_matrix(table, list(self.fits)).T
        if table.index is None:
            return list(columns)
        return [pd.Series(column, table.index) for column in columns]

    def _predict_each(
        self, method: str, exog: Any, which: str, q: Any, kwargs: dict[str, Any]
    ) -> list[Any]:
        """Return each fit's prediction, from its part of the arguments."""
        if kwargs.get("given") is not None:
            raise ValueError("These responses are independent, so given has no effect. Omit it.")
        _, kind = look_up(which)
        if kind is Correlation:
            raise ValueError("These responses are independent, so every correlation is 0.")
        offsets = self._offsets(kwargs.pop("offset", None))
        parts = []
        for (label, fit), offset in zip(self.fits.items(), offsets, strict=True):
            keywords = {key: self._keyword_for(label, key, value) for key, value in kwargs.items()}
            predict = getattr(fit, method)
            parts.append(predict(self._covariates(fit, exog), which, q, offset=offset, **keywords))
        return parts

    def _columns(self, which: str) -> list[Hashable]:
        """Return the labels of a prediction: the responses, or each response's shapes."""
        _, kind = look_up(which)
        if kind is not FamilyShape:
            return list(self.fits)
        shapes = self._parts[0].family.shapes
        return [f"{shape.name}[{label}]" for label in self.fits for shape in shapes]

    def predict(
        self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any
    ) -> Table:
        """Return the fits' predictions side by side; see `BoxCoxEllipticalResults.predict`."""
        parts = self._predict_each("predict", exog, which, q, kwargs)
        if not isinstance(parts[0], pd.DataFrame):
            return np.hstack(parts)
        table = pd.concat(parts, axis=1)
        _, kind = look_up(which)
        return table.set_axis(self._columns(which), axis=1) if kind is FamilyShape else table

    def get_prediction(
        self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any
    ) -> PredictionResults:
        """Return `predict` with standard errors and intervals."""
        parts = self._predict_each("get_prediction", exog, which, q, kwargs)
        return PredictionResults.side_by_side(parts, self._columns(which))

    def summary(self, title: str | None = None, alpha: float = 0.05) -> Report:
        """Summarise the fits under one header."""
        return summarize_independent(self, records_of(self)[0], self._names_by_fit, title, alpha)

    def _state(self, fits: list[dict[str, Any]]) -> dict[str, Any]:
        return heading("independent") | {"fits": fits, "fingerprint": self._fingerprint}

    def _stored(self, data: bool) -> Stored:
        return Stored(self._state([state_for_pickle(fit, data) for fit in self._parts]))

    def to_state(self, remove_data: bool = False) -> dict[str, Any]:
        """Return the fits as plain values for `bcell.from_state`."""
        return self._state([fit.to_state(remove_data) for fit in self._parts])

    def __reduce__(self) -> tuple[Any, ...]:
        return self._stored(data=True).__reduce__()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fits for `bcell.load`; see `BoxCoxEllipticalResults.save`."""
        if remove_data:
            for fit in self._parts:
                warn_of_tables(fit_of(fit).problem.schema)
        self._stored(not remove_data).write(fname)

    def remove_data(self) -> None:
        """Drop every case's data from each fit."""
        for fit in self._parts:
            fit.remove_data()


def _parameter_names(fit: Fit) -> list[str]:
    """Return a fit's names, with its response added to those of the shapes: ``df[lead]:age``."""
    names = list(fit.problem.names)
    layout = fit.problem.layout
    response = fit.problem.schema.responses[0]
    for positions, shape in zip(layout.public_index["shape"], layout.shapes, strict=True):
        for position in positions:
            covariate = names[position].removeprefix(shape.name)
            names[position] = f"{shape.name}[{response}]{covariate}"
    return names


def records_of(results: BoxCoxEllipticalResults | IndependentResults) -> tuple[list[Fit], str]:
    """Return the records behind any results, and the digest of their data."""
    if isinstance(results, IndependentResults):
        return [fit_of(part) for part in results.fits.values()], results._fingerprint
    return [fit_of(results)], fingerprint_of(fit_of(results))
