"""A fit as a versioned state of plain values, and back. `records` has the keys of its parts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.sample import Sample
from bcell._data.sample_ranges import with_ranges
from bcell._data.schema import Schema
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Problem, layout_for
from bcell._formula.columns.times import time_kind
from bcell._formula.factors import Factor
from bcell._storage import format1, records
from bcell._storage.fingerprint import fingerprint_of
from bcell._storage.verification import check_parameters_reproduced, warn_of_changed_terms
from bcell._tables.json_values import decode, encode
from bcell._util.messages import listing, warn
from bcell._version import __version__
from bcell.families import _registry as registry

#: The format that this release writes.
FORMAT = 2
#: For each earlier format, the function that rewrites a fit's state as one of the next.
_UPGRADES = {1: format1.upgrade}
#: What a state may describe: one fit, or a univariate fit for each response.
_KINDS = ("fit", "independent")
#: A list or dict in a formula with more entries than this may well have one for each patient.
_LARGEST_SETTING = 50


def heading(kind: str) -> dict[str, Any]:
    """Return the entries that every state begins with."""
    return {"format": FORMAT, "kind": kind, "version": __version__}


def to_state(fit: Fit, llnull: float | None, data: bool, live: bool = False) -> dict[str, Any]:
    """Return the state of a fit.

    `llnull` is the null model's log-likelihood, if it has been computed. `data` says whether to
    store the cases. With `live`, an object that has no lasting name is kept as it is, and not
    refused.
    """
    problem = fit.problem
    layout = problem.layout
    state = heading("fit") | {
        "params": encode(fit.estimate.params.tolist()),
        "schema": problem.schema.to_state(live),
        "model": {
            "family": registry.to_state(layout.family),
            "lmbda": encode(layout.lmbda.tolist()),
            "diagonal": layout.diagonal,
            "normalizer": problem.normalizer,
        },
        "estimate": records.estimate_to_state(fit.estimate),
        "outcome": records.outcome_to_state(fit.outcome),
        "settings": records.settings_to_state(fit.settings),
        "fingerprint": fingerprint_of(fit),
        "llnull": encode(llnull),
        "sandwich": None,
        "data": None,
    }
    if data and fit.sandwich is not None:
        state["sandwich"] = records.sandwich_to_state(fit.sandwich)
    if data and problem.data is not None:
        state["data"] = records.sample_to_state(problem.data, live)
    return state


def portable_state(fit: Fit, llnull: float | None, data: bool) -> dict[str, Any]:
    """Return the state for a pickler, which is left to deal with what has no lasting name."""
    try:
        state = to_state(fit, llnull, data)
    except ValueError:
        return to_state(fit, llnull, data, live=True)
    if "__main__" in repr(state["schema"]):
        # A worker has another main module, but cloudpickle can send it the function itself.
        return to_state(fit, llnull, data, live=True)
    return state


def warn_of_tables(schema: Schema) -> None:
    """Warn that a fit without its data still holds the large look-up tables of its formula."""
    tables = {
        name
        for factor in _factors(schema)
        for name, value in factor.constants.items()
        if pd.api.types.is_list_like(value) and len(value) > _LARGEST_SETTING
    }
    if tables:
        warn(
            f"The formula needs {listing(sorted(tables))} for new rows, so the fit keeps all of "
            "it, though the data is removed. If it has entries for single cases, do not share the "
            "fit: compute that column before fitting.",
            ValueWarning,
        )


def check_readable(state: Any) -> None:
    """Refuse what is not a state, or is one of a later release."""
    if not isinstance(state, Mapping) or not {"format", "kind"} <= set(state):
        raise ValueError(
            "state is not a stored fit. Pass the dict from results.to_state(), or open a file "
            "from results.save() with bcell.load."
        )
    if state["format"] not in (*_UPGRADES, FORMAT) or state["kind"] not in _KINDS:
        raise ValueError(
            f"The stored fit has format {state['format']!r} and kind {state['kind']!r}, from "
            f"bcell {state.get('version')}; this release reads formats up to {FORMAT}. Upgrade "
            f"bcell."
        )


def fit_from_state(state: Mapping[str, Any]) -> tuple[Fit, float | None]:
    """Return the fit of a state of any format, and its `llnull` if that was known."""
    while state["format"] != FORMAT:
        upgrade = _UPGRADES[state["format"]]
        state = upgrade(state)

    schema = Schema.from_state(state["schema"])
    model = state["model"]
    lmbda = np.array(decode(model["lmbda"]), dtype=float)
    family = registry.from_state(model["family"])
    layout = layout_for(schema, lmbda, family, model["diagonal"])
    estimate = records.estimate_from_state(state["estimate"], layout)
    stored_params = np.array(decode(state["params"]))
    check_parameters_reproduced(estimate, stored_params, state.get("version"))

    sample = None
    if state["data"] is not None:
        sample = _restored_sample(state, schema)
        schema = sample.schema
    outcome = records.outcome_from_state(state["outcome"])
    settings = records.settings_from_state(state["settings"])
    problem = Problem(schema, layout, model["normalizer"], sample)
    sandwich = None
    if state.get("sandwich"):
        sandwich = records.sandwich_from_state(state["sandwich"], problem.weights)
    fit = Fit(problem, estimate, outcome, settings, state["fingerprint"], sandwich)
    return fit, decode(state["llnull"])


def _restored_sample(state: Mapping[str, Any], schema: Schema) -> Sample:
    """Return the stored data. What an earlier release's schema lacks is learnt from the rows."""
    sample = records.sample_from_state(state["data"], schema)
    _recover_time_kinds(sample, state["data"])
    warn_of_changed_terms(sample)
    if "narrowed" not in state["schema"]:
        return with_ranges(sample)
    return sample


def _recover_time_kinds(sample: Sample, data: Mapping[str, Any]) -> None:
    """Give the factors, in place, the unit and zone of the dates and durations that they read.

    Some files record such a variable as a mere "label", but their stored rows have its type.
    """
    if sample.frame is None:
        return
    # Only a column that was stored as an array has kept its unit.
    labels = [decode(label) for label, column in data["variables"] if "array" in column]
    for factor in _factors(sample.schema):
        for label in labels:
            if factor.kinds.get(label) == "label" and not factor.open:
                factor.kinds[label] = time_kind(sample.frame[label]) or "label"


def _factors(schema: Schema) -> list[Factor]:
    """Return the factors of the responses and of every design."""
    covariates = [factor for design in schema.designs.distinct for factor in design.factors]
    return [*(schema.left or ()), *covariates]
