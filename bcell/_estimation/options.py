"""What the user may ask of the optimiser, whichever objective it maximises."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from bcell._typing import Array

#: The iterations of one run, unless the user says otherwise.
MAXITER = 200

#: Is called with each new iterate, in the optimiser's coordinates.
Callback = Callable[[Array], None]


class Options(NamedTuple):
    """The user's starting value, iteration limit and callback, and the choice among maxima."""

    #: A starting value in the optimiser's coordinates, which is tried before the usual one.
    start: Array | None = None
    #: If the first run uses up these iterations, the fit ends there, unconverged.
    maxiter: int | None = None
    #: Sees the iterates of the first run.
    callback: Callback | None = None
    #: Whether to keep the highest maximum even if it is remote: one at which slopes in the scale
    #: or in lambda cancel huge slopes in mu.
    highest: bool = False

    @property
    def iteration_limit(self) -> int:
        """The iterations that one run may take."""
        return MAXITER if self.maxiter is None else self.maxiter
