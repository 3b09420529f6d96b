"""A fit as a versioned state of plain values, and back."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.informative_rows import with_ranges
from bcell._data.new_cases.designs import design_rows
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._data.surveys import Units
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit, Outcome, Settings
from bcell._estimation.penalized_terms import Intercepts, Smoothing, TermSummary
from bcell._estimation.problem import Problem, layout_for
from bcell._estimation.sandwich import Sandwich
from bcell._formula import user_code as baselines
from bcell._formula.columns.times import time_kind
from bcell._formula.factors import Factor
from bcell._likelihood.parameters.layout import Layout
from bcell._storage import format1
from bcell._storage.fingerprint import fingerprint_of
from bcell._storage.packing import pack, pack_sample, unpack, unpack_sample
from bcell._tables import json_values as plain
from bcell._util.messages import listing, warn
from bcell._version import __version__
from bcell.families import _registry as registry

FORMAT = 2
#: For each earlier format, the function that rewrites a fit's state as one of the next.
_UPGRADES = {1: format1.upgrade}
#: A list or dict in a formula with more entries than this may well have one for each patient.
_LARGEST_SETTING = 50


def heading(kind: str) -> dict[str, Any]:
    """Return the entries that every state begins with."""
    return {"format": FORMAT, "kind": kind, "version": __version__}


def _smoothing_state(smoothing: Smoothing) -> dict[str, Any]:
    return {
        "logs": pack(smoothing.logs),
        "df": smoothing.df,
        "penalty": pack(smoothing.penalty),
        "terms": [_encoded(term) for term in smoothing.terms],
        "intercepts": [
            {k: pack(x) for k, x in own._asdict().items()} for own in smoothing.intercepts
        ],
    }


def _smoothing(state: Mapping[str, Any]) -> Smoothing:
    terms = (TermSummary(**{k: plain.decode(x) for k, x in own.items()}) for own in state["terms"])
    found = (Intercepts(**{k: unpack(x) for k, x in own.items()}) for own in state["intercepts"])
    return Smoothing(
        unpack(state["logs"]), state["df"], unpack(state["penalty"]), tuple(terms), tuple(found)
    )


def _estimate_state(estimate: Estimate) -> dict[str, Any]:
    index = estimate.layout.index
    limits = np.select([estimate.in_corner, estimate.on_ridge], ["corner", "ridge"], "")
    return {
        "coefficients": {name: pack(estimate.coefficients[at]) for name, at in index.items()},
        "root": {name: pack(estimate.root[at]) for name, at in index.items()},
        "constants": [pack(constant) for constant in estimate.constants],
        "limits": [limit or None for limit in limits.tolist()],
        "smoothing": estimate.smoothing and _smoothing_state(estimate.smoothing),
    }


def _estimate(state: Mapping[str, Any], layout: Layout) -> Estimate:
    coefficients = np.zeros(layout.size)
    root = np.zeros((layout.size, state["root"]["mu"]["shape"][2]))
    for name, at in layout.index.items():
        coefficients[at], root[at] = (unpack(state[key][name]) for key in ("coefficients", "root"))
    limits = np.array([limit or "" for limit in state["limits"]])
    constants = tuple(map(unpack, state["constants"]))
    smoothing = _smoothing(state["smoothing"]) if state.get("smoothing") else None
    return Estimate(
        layout, coefficients, root, constants, limits != "", limits == "corner", smoothing
    )


def _sandwich_state(sandwich: Sandwich) -> dict[str, Any]:
    return {
        "units": [{k: pack(x) for k, x in own._asdict().items()} for own in sandwich.units],
        "multipliers": list(sandwich.multipliers),
    }


def _sandwich(state: Mapping[str, Any], problem: Problem) -> Sandwich:
    units = (Units(**{k: unpack(x) for k, x in own.items()}) for own in state["units"])
    return Sandwich(problem.weights, tuple(units), tuple(state["multipliers"]))


def _encoded(record: Outcome | Settings | TermSummary) -> dict[str, Any]:
    return {name: plain.encode(value) for name, value in record._asdict().items()}


def to_state(fit: Fit, llnull: float | None, data: bool, live: bool = False) -> dict[str, Any]:
    """Return the state. `live` is as for `plain.encode`."""
    problem, layout = fit.problem, fit.problem.layout
    return heading("fit") | {
        "params": plain.encode(fit.estimate.params.tolist()),
        "schema": problem.schema.to_state(live),
        "model": {
            "family": registry.to_state(layout.family),
            "lmbda": plain.encode(layout.lmbda.tolist()),
            "diagonal": layout.diagonal,
            "normalizer": problem.normalizer,
        },
        "estimate": _estimate_state(fit.estimate),
        "outcome": _encoded(fit.outcome),
        "settings": _encoded(fit.settings),
        "fingerprint": fingerprint_of(fit),
        "llnull": plain.encode(llnull),
        "sandwich": _sandwich_state(fit.sandwich) if data and fit.sandwich else None,
        "data": pack_sample(problem.data, live) if data and problem.data is not None else None,
    }


def portable_state(fit: Fit, llnull: float | None, data: bool) -> dict[str, Any]:
    """Return the state for a pickler, which is left to deal with what has no lasting name."""
    try:
        state = to_state(fit, llnull, data)
    except ValueError:
        return to_state(fit, llnull, data, live=True)
    # A worker has another main module, but cloudpickle can send it the function itself.
    return to_state(fit, llnull, data, live=True) if "__main__" in repr(state["schema"]) else state


def check_readable(state: Any) -> None:
    """Refuse what is not a state, or is one of a later release."""
    if not isinstance(state, Mapping) or not {"format", "kind"} <= set(state):
        raise ValueError(
            "state is not a stored fit. Pass the dict from results.to_state(), or open a file "
            "from results.save() with bcell.load."
        )
    if state["format"] not in (*_UPGRADES, FORMAT) or state["kind"] not in ("fit", "independent"):
        raise ValueError(
            f"The stored fit has format {state['format']!r} and kind {state['kind']!r}, from "
            f"bcell {state.get('version')}; this release reads formats up to {FORMAT}. Upgrade "
            f"bcell."
        )


def from_state(state: Mapping[str, Any]) -> tuple[Fit, float | None]:
    """Return the fit of a state of any format, and its `llnull` if that was known."""
    while state["format"] != FORMAT:
        state = _UPGRADES[state["format"]](state)
    schema, model = Schema.from_state(state["schema"]), state["model"]
    lmbda = np.array(plain.decode(model["lmbda"]), dtype=float)
    layout = layout_for(schema, lmbda, registry.from_state(model["family"]), model["diagonal"])
    estimate = _estimate(state["estimate"], layout)
    _check(estimate, state)
    sample = None if state["data"] is None else unpack_sample(state["data"], schema)
    if sample is not None:
        _recover_time_kinds(sample, state["data"])
        _check_terms(sample)
        if "narrowed" not in state["schema"]:
            sample = with_ranges(sample)
            schema = sample.schema
    outcome = Outcome(*(plain.decode(state["outcome"][name]) for name in Outcome._fields))
    stored = {"strata": 1, **state["settings"]}
    settings = Settings(*(plain.decode(stored[name]) for name in Settings._fields))
    problem = Problem(schema, layout, model["normalizer"], sample)
    sandwich = _sandwich(state["sandwich"], problem) if state.get("sandwich") else None
    fit = Fit(problem, estimate, outcome, settings, state["fingerprint"], sandwich)
    return fit, plain.decode(state["llnull"])


def _check(estimate: Estimate, state: Mapping[str, Any]) -> None:
    """Refuse an estimate that no longer gives the parameters that it gave when stored."""
    stored = np.array(plain.decode(state["params"]))
    if stored.shape == estimate.params.shape:
        same = np.isclose(estimate.params, stored, rtol=1e-6, atol=1e-12, equal_nan=True)
        if (same | estimate.at_limit).all():
            return
    raise ValueError(
        f"The stored fit does not reproduce its own parameters: it has been edited or damaged, "
        f"or its family's code has changed since bcell {state['version']} wrote it. Use another "
        f"copy, or fit again."
    )


def _recover_time_kinds(sample: Sample, data: Mapping[str, Any]) -> None:
    """Take the unit and zone of dates and durations from the stored rows, if no kind has them."""
    if sample.frame is None:
        return
    # Only a column that was stored as an array has kept its unit.
    arrays = [plain.decode(label) for label, column in data["variables"] if "array" in column]
    for factor in _factors(sample.schema):
        for label in arrays:
            if factor.kinds.get(label) == "label" and not factor.open:
                factor.kinds[label] = time_kind(sample.frame[label]) or "label"


def _factors(schema: Schema) -> list[Factor]:
    """Return the factors of the responses and of every design."""
    covariates = [factor for design in schema.designs.distinct for factor in design.factors]
    return [*(schema.left or ()), *covariates]


def _may_have_lost_a_unit(factor: Factor) -> bool:
    """Return whether a transform reads a constant date or duration, and knows no unit itself."""
    has_times = any(isinstance(x, dt.datetime | dt.timedelta) for x in factor.constants.values())
    return has_times and any("units" not in step for step in factor.steps)


def _check_terms(sample: Sample) -> None:
    """Warn if the user's functions no longer give the stored design.

    A term that has a baseline is checked whenever it is used. Not every file has baselines.
    """
    if (frame := sample.frame) is None:
        return
    for design, stored in sample.covariates.distinct:
        if any(factor.code is None for factor in design.factors):
            continue
        unchecked = [
            factor.name
            for factor in design.factors
            if (factor.baseline is None and baselines.can_change(factor.program))
            or _may_have_lost_a_unit(factor)
        ]
        if unchecked and set(design.variables) <= set(frame.columns):
            try:
                same = np.allclose(design_rows(design, frame, "data", True).values, stored, 1e-6, 0)
            except ValueError:
                same = False
            if not same:
                warn(
                    f"On the fit's own rows {listing(unchecked)} no longer gives the values that "
                    "it gave in the fit: a function, or a variable that it reads, has changed. The "
                    "estimates stand, but results for new rows are wrong until it is restored.",
                    ValueWarning,
                )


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
