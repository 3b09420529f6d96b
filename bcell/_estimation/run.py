"""Where a maximisation ended, in the optimiser's coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from bcell._likelihood.expansion import Expansion
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: Why a run ended. It passed the convergence test; used up its iterations; found no step that
#: goes uphill; was on a spike, where the law shrinks onto some cases and the likelihood has no
#: bound; or was stopped by its caller.
Status = Literal["converged", "maxiter", "stalled", "unbounded", "abandoned"]

#: The error for a fit that cannot begin.
NO_FEASIBLE_START = (
    "The likelihood is 0 at every start, so there is nothing to climb. Check the responses "
    "for impossible values, and start_params and any fixed lmbda for their size."
)


@dataclass(frozen=True, eq=False)
class Run:
    """The last iterate of a maximisation, with the objective's derivatives there.

    Newton's method, the multi-start search and the penalised iteration all return one. Runs are
    compared and hashed by identity.
    """

    objective: Objective  #: of which `x` is a point
    x: Array
    expansion: Expansion  #: the log-likelihood of log y at `x`, with its gradient and Hessian
    status: Status
    iterations: int
    #: The Newton decrement, in its squared form ``g' (-H)^-1 g``, for the gradient g and the
    #: Hessian H. It is the squared distance to the maximum in standard errors.
    decrement: float

    # The rest compares the run with others, so it is set only on one that was chosen for the fit.

    #: Whether the likelihood is known to rise without bound, here or elsewhere.
    spike: bool = False
    #: How much higher a remote maximum is, to which this one was preferred. At a remote maximum,
    #: slopes in the scale or in lambda cancel huge slopes in mu.
    passed_over: float = 0.0
    #: A second maximum, far from this one and nearly as high.
    rival: Run | None = None

    @property
    def value(self) -> float:
        return self.expansion.value

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def after(self, earlier: Run) -> Run:
        """Return this run, counting the iterations of the one that it continues."""
        return replace(self, iterations=earlier.iterations + self.iterations)
