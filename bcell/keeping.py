"""Writing a fit as a versioned state of plain values; `bcell.storage` reads it back.

Format 1 holds the estimate in the coordinates that `bcell.estimation` describes, because the
public parameters are infinite at some limits. If those coordinates ever change, the reader has
to convert. The public parameters are stored too, and the reader checks that it reproduces them.
"""

from __future__ import annotations

import os
import pickle
from pathlib import Path
from typing import IO, Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._inputs import plain
from bcell._inputs.messages import listing, warn
from bcell._version import __version__
from bcell.families import registry
from bcell.fitted import Fitted
from bcell.packing import pack, pack_sample

FORMAT = 1
#: The fields of `Fit` and of `Settings` that are stored under their own names.
OUTCOME = (
    "llf",
    "status",
    "iterations",
    "decrement",
    "unbounded",
    "llf_error",
    "on_cusp",
    "passed_over",
    "remote",
    "rival_drop",
    "rival_params",
    "rival_bse",
)
SETTINGS = ("nobs", "weighted", "method", "maxiter", "cov_type", "groups", "use_t")

#: A list or dict in a formula with more entries than this may well have one for each patient.
_LARGEST_SETTING = 50

File = str | os.PathLike[str] | IO[bytes]


def _fields(source: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: plain.encode(getattr(source, name)) for name in names}


def _state(results: Fitted, data: bool, live: bool) -> dict[str, Any]:
    estimate, layout, problem = results._estimate, results._layout, results.model._with_data
    return {
        "format": FORMAT,
        "kind": "fit",
        "version": __version__,
        "params": plain.encode(estimate.natural[0].tolist()),
        "schema": results._schema._state(live),
        "model": {
            "family": registry.to_state(layout.family),
            "lmbda": plain.encode(layout.lmbda.tolist()),
            "diagonal": layout.diagonal,
            "normalizer": results.model.normalizer,
        },
        "estimate": {
            "x": pack(estimate.x),
            "root": pack(estimate.root),
            "centre": pack(estimate.centre),
            "constant": [pack(constant) for constant in estimate.constant],
        },
        "outcome": _fields(results._fit, OUTCOME),
        "settings": _fields(results._settings._replace(use_t=bool(results.use_t)), SETTINGS),
        "cautions": list(results._settings.cautions),
        "fingerprint": results._fingerprint,
        "llnull": plain.encode(vars(results).get("llnull")),
        "data": pack_sample(problem.sample, live) if data and problem is not None else None,
    }


def portable_state(results: Fitted, data: bool) -> dict[str, Any]:
    """Return the state for a pickler, which is left to deal with what has no lasting name."""
    try:
        state = _state(results, data, live=False)
    except ValueError:
        return _state(results, data, live=True)
    # A worker has another main module, but cloudpickle can send it the function itself.
    return _state(results, data, live=True) if "__main__" in repr(state["schema"]) else state


def warn_of_tables(results: Fitted) -> None:
    """Warn that a fit without its data still holds the large look-up tables of its formula."""
    schema = results._schema
    designs = [design for design in (*schema.location, schema.dispersion) if design is not None]
    tables = {
        name
        for factor in (*(schema.left or ()), *(f for design in designs for f in design.factors))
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


class Stored:
    """A state that is pickled as the fit that it describes."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    def __reduce__(self) -> tuple[Any, ...]:
        from bcell.storage import from_state

        return from_state, (self.state,)

    def write(self, fname: File) -> None:
        """Write the pickle. A failure to pickle leaves an existing file as it was."""
        try:
            content = pickle.dumps(self, protocol=4)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise pickle.PicklingError(
                f"The fit holds an object that cannot be saved ({error}). Define the functions "
                f"that its formula or family uses at the top level of a module."
            ) from error
        if isinstance(fname, str | os.PathLike):
            Path(fname).write_bytes(content)
        else:
            fname.write(content)


class Keeping(Fitted):
    """Saving a fit, with or without its data."""

    def to_state(self, remove_data: bool = False) -> dict[str, Any]:
        """Return the fit as plain values, which `bcell.from_state` reads in any later release.

        JSON can hold them, unless the family is built on your own code.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> BoxCoxElliptical(datasets.load_metals()["lead"]).fit().to_state()["format"]
        1
        """
        if remove_data:
            warn_of_tables(self)
        return _state(self, not remove_data, live=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored(portable_state(self, data=True)).__reduce__()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit as a pickle, which `bcell.load` opens in any later release.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Leave every case's data out of the file. The fit in memory keeps its own.

        Examples
        --------
        >>> import io
        >>> from bcell import BoxCoxElliptical, datasets
        >>> file = io.BytesIO()
        >>> BoxCoxElliptical(datasets.load_metals()["lead"]).fit().save(file, remove_data=True)
        >>> file.tell() < 5000
        True
        """
        if remove_data:
            warn_of_tables(self)
        Stored(portable_state(self, not remove_data)).write(fname)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Read a fit from a source that you trust; see `bcell.load`."""
        from bcell.storage import load

        return load(fname)

    def remove_data(self) -> None:
        """Drop every case's data. The summary, Wald tests and new predictions still work.

        The model that made this fit, and its other fits, keep theirs.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.remove_data()
        >>> res.model.endog is None, res.predict({"age": 60}).shape
        (True, (1, 1))
        """
        warn_of_tables(self)
        self._fingerprint  # noqa: B018 - cached now, so that compare still works
        self.model = self.model._restore(self._schema, self._layout, self.model.normalizer, None)
