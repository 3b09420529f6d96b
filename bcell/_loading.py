"""Opening stored fits, of every format that has been released."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

from bcell._independent import IndependentResults
from bcell._model import BoxCoxElliptical
from bcell._model_parts.base import model_from_problem
from bcell._results import BoxCoxEllipticalResults
from bcell._storage import files
from bcell._storage.files import File
from bcell._storage.state import check_readable, fit_from_state


def _results_from_state(state: Mapping[str, Any]) -> BoxCoxEllipticalResults:
    fit, llnull = fit_from_state(state)
    results = BoxCoxEllipticalResults(model_from_problem(BoxCoxElliptical, fit.problem), fit)
    if llnull is not None:
        results.llnull = llnull
    return results


def from_state(state: Mapping[str, Any]) -> BoxCoxEllipticalResults:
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
    check_readable(state)
    try:
        if state["kind"] == "fit":
            return _results_from_state(state)
        fits = [_results_from_state(univariate) for univariate in state["fits"]]
        # With a union as the type, every use of an ordinary loaded fit would need a check first.
        return cast(BoxCoxEllipticalResults, IndependentResults(fits, state["fingerprint"]))
    except KeyError as error:
        raise ValueError(f"The stored fit lacks the entry {error}. Use a complete copy.") from error


def load(fname: File) -> BoxCoxEllipticalResults:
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
    return cast(BoxCoxEllipticalResults, files.read(fname))


# Pickles name this function, and the public name is the one that is kept for ever.
from_state.__module__ = "bcell"
