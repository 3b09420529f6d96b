"""How a fit ended, as plain values for the summary, the warnings and the stored format."""

from __future__ import annotations

import math
from typing import NamedTuple


class Outcome(NamedTuple):
    """How a fit ended. The public `mle_retvals` and the notes of the summary are made from it."""

    llf: float  #: the log-likelihood of y
    status: str  #: "converged", "maxiter", "stalled" or "unbounded"
    iterations: int
    #: The convergence test: the squared distance to the maximum in standard errors.
    decrement: float
    #: Whether the likelihood has a spike, where the law shrinks onto some of the cases.
    unbounded: bool
    #: How far the estimated errors of the normaliser K and of other integrals could move `llf`.
    llf_error: float
    #: Whether some cases lie on a cusp of the density, so that the information matrix is the outer
    #: product of the scores with that cusp rounded.
    on_cusp: bool
    #: How much higher a remote maximum is, to which this fit was preferred.
    passed_over: float
    #: Whether the fit is itself a remote maximum, at which slopes in the scale or in lambda cancel
    #: huge slopes in mu.
    remote: bool
    #: The least and the largest value that the cases have of each shape with covariates.
    shape_ranges: tuple[tuple[float, float], ...] = ()
    #: How much lower a rival is: a second maximum, far from the fit and nearly as high.
    rival_drop: float = math.inf
    #: The rival's public parameters.
    rival_params: tuple[float, ...] = ()
    #: Their standard errors, if the rival is slightly truncated where the fit is strongly so.
    rival_bse: tuple[float, ...] = ()

    @property
    def converged(self) -> bool:
        return self.status == "converged"
