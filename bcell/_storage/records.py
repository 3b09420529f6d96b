"""The stored keys of each part of a fit, with the function that writes and the one that reads it.

The keys are spelt out, so that a record's fields may be renamed without changing the format. A key
that is read with a default is one that some stored fits lack. `pack` stores an array, and `encode`
any other value that JSON cannot hold, such as a tuple or infinity.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.rows import Rows
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._data.surveys import Units
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Settings
from bcell._estimation.outcome import Outcome
from bcell._estimation.penalized_terms import Intercepts, Smoothing, TermSummary
from bcell._estimation.sandwich import Sandwich
from bcell._likelihood.parameters.layout import Layout
from bcell._storage.packing import (
    pack,
    pack_column,
    pack_index,
    unpack,
    unpack_column,
    unpack_index,
)
from bcell._tables.json_values import decode, encode
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor

# The estimate.


def estimate_to_state(estimate: Estimate) -> dict[str, Any]:
    """Return the entry "estimate".

    Its "coefficients" have a table (rows, columns) for each key of `Layout.index`, such as "mu"
    and "scale", so those keys are part of the format. Its "root" has the same tables with one more
    axis, (rows, columns, rank). Its "limits" say which responses are on the ridge, the limit of
    infinite dispersion, and which are there with others, in a corner.
    """
    tables = estimate.layout.index.items()
    limits = np.select([estimate.in_corner, estimate.on_ridge], ["corner", "ridge"], "")
    smoothing = estimate.smoothing
    return {
        "coefficients": {name: pack(estimate.coefficients[index]) for name, index in tables},
        "root": {name: pack(estimate.root[index]) for name, index in tables},
        "constants": [pack(constant) for constant in estimate.constants],
        "limits": [limit or None for limit in limits.tolist()],
        "smoothing": None if smoothing is None else _smoothing_to_state(smoothing),
    }


def estimate_from_state(state: Mapping[str, Any], layout: Layout) -> Estimate:
    """Invert `estimate_to_state`."""
    rank = state["root"]["mu"]["shape"][2]
    coefficients = np.zeros(layout.size)
    root = np.zeros((layout.size, rank))
    for name, index in layout.index.items():
        coefficients[index] = unpack(state["coefficients"][name])
        root[index] = unpack(state["root"][name])
    limits = np.array([limit or "" for limit in state["limits"]])
    smoothing = state.get("smoothing")
    return Estimate(
        layout=layout,
        coefficients=coefficients,
        root=root,
        constants=tuple(map(unpack, state["constants"])),
        on_ridge=limits != "",
        in_corner=limits == "corner",
        smoothing=_smoothing_from_state(smoothing) if smoothing else None,
    )


def _smoothing_to_state(smoothing: Smoothing) -> dict[str, Any]:
    return {
        "logs": pack(smoothing.logs),
        "df": smoothing.df,
        "penalty": pack(smoothing.penalty),
        "terms": [_term_to_state(term) for term in smoothing.terms],
        "intercepts": [_intercepts_to_state(intercepts) for intercepts in smoothing.intercepts],
    }


def _smoothing_from_state(state: Mapping[str, Any]) -> Smoothing:
    return Smoothing(
        logs=unpack(state["logs"]),
        df=state["df"],
        penalty=unpack(state["penalty"]),
        terms=tuple(map(_term_from_state, state["terms"])),
        intercepts=tuple(map(_intercepts_from_state, state["intercepts"])),
    )


def _term_to_state(term: TermSummary) -> dict[str, Any]:
    return {
        "edf": encode(term.edf),
        "statistic": encode(term.statistic),
        "df": encode(term.df),
        "sd": encode(term.sd),
        "cramped": encode(term.cramped),
        "contradicted": encode(term.contradicted),
    }


def _term_from_state(state: Mapping[str, Any]) -> TermSummary:
    return TermSummary(
        edf=decode(state["edf"]),
        statistic=decode(state["statistic"]),
        df=decode(state["df"]),
        sd=decode(state["sd"]),
        cramped=decode(state["cramped"]),
        contradicted=decode(state.get("contradicted", False)),
    )


def _intercepts_to_state(intercepts: Intercepts) -> dict[str, Any]:
    return {
        "values": pack(intercepts.values),
        "shared": pack(intercepts.shared),
        "own": pack(intercepts.level_root),
    }


def _intercepts_from_state(state: Mapping[str, Any]) -> Intercepts:
    return Intercepts(
        values=unpack(state["values"]),
        shared=unpack(state["shared"]),
        level_root=unpack(state["own"]),
    )


# What the fit was asked to do, and how it ended.


def outcome_to_state(outcome: Outcome) -> dict[str, Any]:
    """Return the entry "outcome"."""
    return {
        "llf": encode(outcome.llf),
        "status": encode(outcome.status),
        "iterations": encode(outcome.iterations),
        "decrement": encode(outcome.decrement),
        "unbounded": encode(outcome.unbounded),
        "llf_error": encode(outcome.llf_error),
        "on_cusp": encode(outcome.on_cusp),
        "passed_over": encode(outcome.passed_over),
        "remote": encode(outcome.remote),
        "shape_ranges": encode(outcome.shape_ranges),
        "rival_drop": encode(outcome.rival_drop),
        "rival_params": encode(outcome.rival_params),
        "rival_bse": encode(outcome.rival_bse),
    }


def outcome_from_state(state: Mapping[str, Any]) -> Outcome:
    """Invert `outcome_to_state`."""
    return Outcome(
        llf=decode(state["llf"]),
        status=decode(state["status"]),
        iterations=decode(state["iterations"]),
        decrement=decode(state["decrement"]),
        unbounded=decode(state["unbounded"]),
        llf_error=decode(state["llf_error"]),
        on_cusp=decode(state["on_cusp"]),
        passed_over=decode(state["passed_over"]),
        remote=decode(state["remote"]),
        shape_ranges=decode(state["shape_ranges"]),
        rival_drop=decode(state["rival_drop"]),
        rival_params=decode(state["rival_params"]),
        rival_bse=decode(state["rival_bse"]),
    )


def settings_to_state(settings: Settings) -> dict[str, Any]:
    """Return the entry "settings"."""
    return {
        "nobs": encode(settings.nobs),
        "weighted": encode(settings.weighted),
        "method": encode(settings.method),
        "maxiter": encode(settings.maxiter),
        "cov_type": encode(settings.cov_type),
        "groups": encode(settings.groups),
        "use_t": encode(settings.use_t),
        "cautions": encode(settings.cautions),
        "strata": encode(settings.strata),
    }


def settings_from_state(state: Mapping[str, Any]) -> Settings:
    """Invert `settings_to_state`."""
    return Settings(
        nobs=decode(state["nobs"]),
        weighted=decode(state["weighted"]),
        method=decode(state["method"]),
        maxiter=decode(state["maxiter"]),
        cov_type=decode(state["cov_type"]),
        groups=decode(state["groups"]),
        use_t=decode(state["use_t"]),
        cautions=decode(state["cautions"]),
        strata=decode(state.get("strata", 1)),
    )


# The data, which may be left out.


def sandwich_to_state(sandwich: Sandwich) -> dict[str, Any]:
    """Return the entry "sandwich": the clusters or sampling units of a robust covariance."""
    return {
        "units": [
            {"codes": pack(units.codes), "strata": pack(units.strata)} for units in sandwich.units
        ],
        "multipliers": list(sandwich.multipliers),
    }


def sandwich_from_state(state: Mapping[str, Any], weights: Array | None) -> Sandwich:
    """Invert `sandwich_to_state`. The rows' `weights` come from the stored data."""
    units = [
        Units(codes=unpack(stored["codes"]), strata=unpack(stored["strata"]))
        for stored in state["units"]
    ]
    return Sandwich(weights, tuple(units), tuple(state["multipliers"]))


def sample_to_state(sample: Sample, live: bool) -> dict[str, Any]:
    """Return the entry "data". `live` is as for `json_values.encode`."""
    rows = sample.rows
    variables = None
    if sample.frame is not None:
        variables = [
            [encode(label, live), pack_column(column, live)]
            for label, column in sample.frame.items()
        ]
    return {
        "endog": pack(sample.endog),
        "designs": [pack(matrix) for matrix in rows.designs.distinct],
        "predictors": {name: list(members) for name, members in rows.designs.positions.items()},
        "offset": pack(rows.offset),
        "freq_weights": pack(sample.freq_weights),
        "weights": pack(sample.weights),
        "index": pack_index(rows.index, live),
        "kept": pack(sample.kept),
        "n_given": int(sample.n_given),
        "given_index": pack_index(sample.given_index, live),
        "variables": variables,
        "bounds": _bounds_to_state(sample.bounds),
        "limits": _bounds_to_state(sample.limits),
    }


def sample_from_state(state: Mapping[str, Any], schema: Schema) -> Sample:
    """Invert `sample_to_state`."""
    matrices = _matrices_from_state(state, schema)
    index = unpack_index(state["index"])
    frame = None
    if state["variables"] is not None:
        columns = {decode(label): unpack_column(column) for label, column in state["variables"]}
        n_rows = state["endog"]["shape"][0]
        # The columns are numbered from 0, and pandas would align them with any other index.
        frame = pd.DataFrame(columns, index=pd.RangeIndex(n_rows))
        frame.index = index
    return Sample(
        schema=schema,
        endog=unpack(state["endog"]),
        rows=Rows(matrices, unpack(state["offset"]), index),
        freq_weights=unpack(state["freq_weights"]),
        weights=unpack(state["weights"]),
        kept=unpack(state["kept"]),
        n_given=state["n_given"],
        frame=frame,
        given_index=unpack_index(state["given_index"]),
        bounds=_bounds_from_state(state.get("bounds")),
        limits=_bounds_from_state(state.get("limits")),
    )


def _matrices_from_state(state: Mapping[str, Any], schema: Schema) -> ByPredictor[Array]:
    """Return the stored design matrices, in the order in which the schema has their recipes."""
    matrices = [unpack(matrix) for matrix in state["designs"]]
    stored = {"zero": [None] * len(schema.labels), **state["predictors"]}
    positions = {predictor: stored[predictor] for predictor in schema.designs}
    return ByPredictor.from_keys(positions, dict(enumerate(matrices)))


def _bounds_to_state(bounds: Bounds | None) -> list[Any] | None:
    if bounds is None:
        return None
    return [pack(bounds.lower), pack(bounds.upper)]


def _bounds_from_state(state: Sequence[Any] | None) -> Bounds | None:
    if state is None:
        return None
    lower, upper = state
    return Bounds(lower=unpack(lower), upper=unpack(upper))
