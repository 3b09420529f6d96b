"""Reading stored fits, of every format that has been released; `bcell.keeping` writes them."""

from __future__ import annotations

import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._inputs import Sample, Schema, baselines, plain
from bcell._inputs.messages import listing, warn
from bcell._inputs.newdata import design_rows
from bcell.estimation.estimate import Estimate
from bcell.estimation.fit import Fit
from bcell.families import registry
from bcell.fitted import Settings
from bcell.independent import IndependentResults
from bcell.keeping import FORMAT, OUTCOME, SETTINGS, File
from bcell.model import BoxCoxElliptical
from bcell.packing import unpack, unpack_sample
from bcell.problem import layout_for
from bcell.results import BoxCoxEllipticalResults


def _fit(state: Mapping[str, Any]) -> BoxCoxEllipticalResults:
    schema, spec, own = Schema.from_state(state["schema"]), state["model"], state["estimate"]
    lmbda = np.array(plain.decode(spec["lmbda"]), dtype=float)
    layout = layout_for(schema, lmbda, registry.from_state(spec["family"]), spec["diagonal"])
    constant = tuple(map(unpack, own["constant"]))
    estimate = Estimate(
        layout, unpack(own["centre"]), constant, unpack(own["x"]), unpack(own["root"])
    )
    _check(estimate, state)
    sample = None if state["data"] is None else unpack_sample(state["data"], schema)
    if sample is not None:
        _check_terms(sample)
    settings = {name: plain.decode(state["settings"][name]) for name in SETTINGS}
    results = BoxCoxEllipticalResults(
        BoxCoxElliptical._restore(schema, layout, spec["normalizer"], sample),
        Fit(estimate, **{name: plain.decode(state["outcome"][name]) for name in OUTCOME}),
        Settings(**settings, cautions=tuple(state.get("cautions", ()))),
    )
    results._fingerprint = state["fingerprint"]
    if state["llnull"] is not None:
        results.llnull = plain.decode(state["llnull"])
    return results


def _check(estimate: Estimate, state: Mapping[str, Any]) -> None:
    """Refuse an estimate that no longer gives the parameters that it gave when stored."""
    stored = np.array(plain.decode(state["params"]))
    if stored.shape == estimate.x.shape == estimate.layout.free.shape:
        same = np.isclose(estimate.natural[0], stored, rtol=1e-6, atol=1e-12, equal_nan=True)
        if (same | estimate.at_limit).all():
            return
    raise ValueError(
        f"The stored fit does not reproduce its own parameters: it has been edited or damaged, "
        f"or its family's code has changed since bcell {state['version']} wrote it. Use another "
        f"copy, or fit again."
    )


def _check_terms(sample: Sample) -> None:
    """Warn if the user's functions no longer give the stored design.

    A term that has a baseline is checked whenever it is used. Not every file has baselines.
    """
    schema, rows, frame = sample.schema, sample.rows, sample.frame
    pairs = [
        *zip(schema.location, rows.exog, strict=True),
        (schema.dispersion, rows.exog_dispersion),
    ]
    for design, stored in dict(pairs).items():
        if design is None or stored is None or frame is None:
            continue
        if any(factor.code is None for factor in design.factors):
            continue
        unchecked = [
            factor.name
            for factor in design.factors
            if factor.baseline is None and baselines.can_change(factor.program)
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


def from_state(state: Mapping[str, Any]) -> Any:
    """Rebuild a fit from the plain values that its ``to_state`` returned.

    A formula is code that runs at prediction, so read only states that you trust.

    Parameters
    ----------
    state : dict
        From this release or any earlier one.

    Returns
    -------
    BoxCoxEllipticalResults
        Or an "Ind-" fit of `fit_candidates`, if that is what was stored.

    Examples
    --------
    >>> import json, bcell
    >>> res = bcell.BoxCoxElliptical(bcell.datasets.load_metals()["lead"]).fit()
    >>> text = json.dumps(res.to_state(remove_data=True))
    >>> bcell.from_state(json.loads(text)).params.equals(res.params)
    True
    """
    if not isinstance(state, Mapping) or not {"format", "kind"} <= set(state):
        raise ValueError(
            "state is not a stored fit. Pass the dict from results.to_state(), or open a file "
            "from results.save() with bcell.load."
        )
    if state["format"] != FORMAT or state["kind"] not in ("fit", "independent"):
        raise ValueError(
            f"The stored fit has format {state['format']!r} and kind {state['kind']!r}, from "
            f"bcell {state.get('version')}; this release reads format {FORMAT}. Upgrade bcell."
        )
    try:
        if state["kind"] == "fit":
            return _fit(state)
        return IndependentResults([_fit(part) for part in state["fits"]], state["fingerprint"])
    except KeyError as error:
        raise ValueError(f"The stored fit lacks the entry {error}. Use a complete copy.") from error


def load(fname: File) -> Any:
    """Read a fit that ``results.save`` or `pickle` wrote, in this release or an earlier one.

    A pickle can run any code when it is opened. Load only files from sources that you trust.

    Parameters
    ----------
    fname : str, path or binary file

    Returns
    -------
    BoxCoxEllipticalResults
        Or an "Ind-" fit of `fit_candidates`, if that is what was saved.

    Examples
    --------
    >>> import io, bcell
    >>> res = bcell.BoxCoxElliptical(bcell.datasets.load_metals()["lead"]).fit()
    >>> file = io.BytesIO()
    >>> res.save(file)
    >>> bcell.load(io.BytesIO(file.getvalue())).llf == res.llf
    True
    """
    try:
        if isinstance(fname, str | os.PathLike):
            results = pickle.loads(Path(fname).read_bytes())
        else:
            results = pickle.load(fname)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(
            f"{fname} is cut short or was not written by results.save ({error}). For JSON from "
            f"to_state, use bcell.from_state."
        ) from error
    if not isinstance(results, BoxCoxEllipticalResults | IndependentResults):
        raise TypeError(f"{fname} holds a {type(results).__name__}, not a fit. Use pickle.load.")
    return results


# Pickles name this function, and the public name is the one that is kept for ever.
from_state.__module__ = "bcell"
