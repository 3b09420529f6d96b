"""Stored states as pickles, which name no function but `bcell.from_state`."""

from __future__ import annotations

import os
import pickle
import sys
from pathlib import Path
from typing import IO, Any

from bcell._storage.writing import write_file, write_stream

File = str | os.PathLike[str] | IO[bytes]

#: Fixed, so that what is written does not depend on the version of Python.
_PICKLE_PROTOCOL = 4


class Stored:
    """A state in a wrapper whose pickle opens as the fit that the state describes."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the public name, whichever layer defines the function.
        return sys.modules["bcell"].from_state, (self.state,)

    def write(self, fname: File) -> None:
        """Write the pickle. A failure leaves an existing file as it was."""
        try:
            content = pickle.dumps(self, protocol=_PICKLE_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise pickle.PicklingError(
                f"The fit holds an object that cannot be saved ({error}). Define the functions "
                f"that its formula or family uses at the top level of a module."
            ) from error
        if isinstance(fname, str | os.PathLike):
            write_file(fname, content)
        else:
            write_stream(fname, content)


def read(fname: File) -> Any:
    """Return the fit in a pickle."""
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
    if not (hasattr(results, "to_state") and hasattr(results, "llf")):
        raise TypeError(f"{fname} holds a {type(results).__name__}, not a fit. Use pickle.load.")
    return results
