"""The record of a finished fit. `fitting` has the procedures that make its parts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy import special, stats

from bcell._estimation.estimate import Estimate
from bcell._estimation.outcome import Outcome
from bcell._estimation.problem import Problem
from bcell._estimation.sandwich import Sandwich
from bcell._util.options import significance


class Settings(NamedTuple):
    """What a fit was asked to do, and on how many cases."""

    nobs: int
    weighted: bool  #: by sampling weights
    method: str = "newton"
    maxiter: int | None = None
    cov_type: str = "nonrobust"
    groups: int | None = None  #: the number of clusters or sampling units
    use_t: bool = False
    cautions: tuple[str, ...] = ()  #: what was wrong with the data, as the fit warned
    strata: int = 1  #: their number


@dataclass(frozen=True, eq=False)
class Fit:
    """The plain record of a fit, of which inference, prediction and reports are functions."""

    problem: Problem
    estimate: Estimate
    outcome: Outcome
    settings: Settings
    fingerprint: str | None = None  #: of the data, kept for when that is gone
    sandwich: Sandwich | None = None  #: kept, as part of the data, if it has clusters or units

    @property
    def n_params(self) -> Any:
        """The number of free parameters; with penalties their effective number, a float."""
        smoothing = self.estimate.smoothing
        if smoothing is None:
            return len(self.problem.names)
        return smoothing.df

    @property
    def df_model(self) -> Any:
        """The number of slopes, in every parameter, counted as for `n_params`."""
        n_constants = sum(constant is not None for constant in self.estimate.constants)
        lost_to_penalties = len(self.problem.names) - self.n_params
        return self.problem.layout.n_regression_coefficients - n_constants - lost_to_penalties

    @property
    def df_resid_inference(self) -> Any:
        """The denominator degrees of freedom of t and F tests."""
        settings = self.settings
        if settings.groups is None:
            return settings.nobs - self.n_params
        return settings.groups - settings.strata

    def critical(self, alpha: float) -> float:
        """Return the number of standard errors on each side of a ``1 - alpha`` interval."""
        tail = significance(alpha) / 2
        if self.settings.use_t:
            return float(stats.t.isf(tail, self.df_resid_inference))
        return float(-special.ndtri(tail))
