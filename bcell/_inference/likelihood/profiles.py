"""The profile log-likelihood of a lambda or a shape, or of a slope of theirs or of a correlation.

For a parameter psi and all the others theta,

    profile(psi) = max over theta of loglik(psi, theta).

Each value takes a refit. The objective that is maximised leaves out a constant of the data, the
problem's `log_jacobian`, which is added to give llf. A parameter has a *value*, as ``params`` shows
it, and a *coordinate*, which is its coefficient in the estimate. They differ only for a shape: the
value df has the coordinate 1 / df, or log df where df has covariates. Steps are taken in the
coordinate.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._estimation.local import cusp
from bcell._estimation.local.likelihood import bounded_objective
from bcell._estimation.local.newton import newton_with_constraint
from bcell._estimation.options import MAXITER, Options
from bcell._estimation.run import Run
from bcell._estimation.search.multistart import best_maximum, local_maximum
from bcell._estimation.search.nested import embed
from bcell._estimation.search.refits import is_well_behaved, rival_ceiling, warm_starts
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.intercepts import shape_scales
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._typing import Array
from bcell.families.base import Shape

#: The log of a df or q that is as good as infinite, and yet leaves the likelihood a slope.
_NEARLY_NORMAL = 12.0
#: The gradient test of a refit along a coefficient, which bounds its error in log-likelihood.
_TOLERANCE = 1e-6
#: Such a refit takes only the first few of the ever smaller roundings of a cusp, down to 1e-10.
_ROUNDINGS = 5
#: A change in a shape's coordinate that alters the tails a good deal, as from the normal to a t
#: with 2 degrees of freedom.
_LARGE_SHAPE_STEP = 0.5


class _Point(NamedTuple):
    """One point of a profile."""

    llf: float  #: NaN if the refit did not converge
    x: Array  #: where the refit ended, as a start for its neighbours


class Profile(ABC):
    """The refits of a model with one parameter held fixed, each made once and remembered.

    Attributes
    ----------
    position : int
        Of the parameter in ``params``, and in the optimiser's vector.
    centre : float
        The coordinate of the estimate.
    bounds : (float, float)
        The range of the coordinate.
    step : float
        The coordinate's standard error, but no more than changes the law a good deal.
    failed : set of float
        The values at which a refit did not converge.
    highest : float
        The highest log-likelihood met so far, that of the fit included.
    """

    def __init__(self, fit: Fit, position: int) -> None:
        layout = fit.problem.layout
        coefficient = layout.free_coefficients[position]
        self.fit = fit
        self.position = position
        self.name = fit.problem.names[position]
        self.centre = float(fit.estimate.coefficients[layout.free[position]])
        self.bounds = (-math.inf, math.inf)
        self.step = float(np.linalg.norm(fit.estimate.root[layout.free[position]]))
        self.failed: set[float] = set()
        self.highest = fit.outcome.llf

        self._objective = fit.problem.objective
        self._x = fit.estimate.point_in(self._objective)
        self._member = coefficient.member
        self._points: dict[float, _Point] = {}
        #: The map between value and coordinate, if the parameter is a shape and not its slope.
        self._shape: Shape | None = None
        if coefficient.predictor == "shape" and coefficient.column == 0:
            self._shape = shape_scales(layout)[coefficient.member]

    @abstractmethod
    def _refit(self, value: float, neighbour: Array | None) -> Run:
        """Return the maximum at this value, starting from that at a neighbouring one if given."""

    def modes(self, drop: float) -> list[float]:
        """Return the coordinates of the known maxima that are within `drop` of the fit's llf."""
        return [self.centre]

    def value(self, coordinate: float) -> float:
        """Return the parameter's value at a coordinate."""
        if self._shape is None:
            return coordinate
        with np.errstate(over="ignore"):
            return float(self._shape.natural(np.array(coordinate)))

    @property
    def is_decreasing(self) -> bool:
        """Whether the value falls as the coordinate rises, as df does with 1 / df."""
        return self._shape is not None and self._shape.link == "reciprocal"

    def llf(self, value: float) -> float:
        """Return the profile log-likelihood at this value, or NaN if the refit fails."""
        if value not in self._points:
            self._check(value)
            run = self._refit(value, self._nearest_solution(value))
            llf = math.nan
            if run.converged:
                llf = run.value + self.fit.problem.log_jacobian
                self.highest = max(self.highest, llf)
            self._points[value] = _Point(llf, run.x)
        if math.isnan(self._points[value].llf):
            self.failed.add(value)
        return self._points[value].llf

    def _check(self, value: float) -> None:
        """Refuse a value that the parameter cannot take."""
        if self._shape is not None:
            self.fit.problem.layout.shapes[self._member].checked(value)
        elif not math.isfinite(value):
            raise ValueError(f"{self.name} must be finite, but values holds {value}.")

    def _nearest_solution(self, value: float) -> Array | None:
        """Return the end of the converged refit whose value is nearest to this one, if any."""
        solved = [other for other, point in self._points.items() if not math.isnan(point.llf)]
        if not solved:
            return None
        nearest = min(solved, key=lambda other: distance_between(other, value))
        return self._points[nearest].x

    def _limit_step(self, large_step: float) -> None:
        """Keep `step` at most `large_step`, which is a change that alters the law a good deal.

        A parameter at a limit has no standard error, and gets ``large_step / sqrt(nobs)``.
        """
        if self.step > 0:
            self.step = min(self.step, large_step)
        else:
            self.step = large_step * self.fit.settings.nobs**-0.5


def distance_between(value: float, other: float) -> float:
    """Return a distance between two values of a parameter, which is finite even for df = inf.

    It is the difference of their arctangents, and serves only to choose the order and the starts of
    refits.
    """
    return abs(math.atan(value) - math.atan(other))


def profile_of(fit: Fit, parameter: str | int) -> Profile:
    """Return the profile of a parameter, or refuse one that cannot be profiled."""
    position = fit.problem.position(parameter)
    layout = fit.problem.layout
    predictor, member, column = layout.free_coefficients[position]
    is_slope_of_correlation = predictor == "correlation" and column > 0
    if predictor not in ("lmbda", "shape") and not is_slope_of_correlation:
        raise ValueError(
            f"{fit.problem.names[position]!r} cannot be profiled: only a lambda or a shape can, or "
            f"a slope of theirs or of a correlation. Use conf_int or bootstrap for the others."
        )
    # Each lambda has a design of its own, while the shapes share one, as do the correlations.
    design = member if predictor == "lmbda" else 0
    if layout.widths[predictor][design]:
        return _ProfileOfCoefficient(fit, position)
    return _ProfileOfConstant(fit, position)


class _ProfileOfConstant(Profile):
    """The profile of a lambda or a shape that has no covariates.

    Holding it fixed gives an ordinary model with one parameter less, so each refit can be a whole
    multi-start search. That is skipped where no rival (a second maximum, at which the law is
    strongly truncated) can be as high as the maximum next to the start.
    """

    def __init__(self, fit: Fit, position: int) -> None:
        super().__init__(fit, position)
        if self._shape is None:
            # Lambda acts through its product with the spread of the log residuals.
            self._limit_step(1 / self._objective.coordinates.spread(self._x)[self._member])
        else:
            self.bounds = self._shape.bounds
            self._limit_step(_LARGE_SHAPE_STEP if self.step > 0 else 1.0)
        #: No rival's value of the objective exceeds this, whatever is held fixed.
        self._rival_bound = rival_ceiling(self._objective, warm_starts(fit))

    def _objective_holding(self, value: float) -> Objective:
        """Return the log-likelihood of the model in which the parameter is fixed at `value`."""
        layout = self._objective.layout
        if self._shape is None:
            lmbda = np.where(np.arange(layout.p) == self._member, value, layout.lmbda)
            return self._objective.but(layout=replace(layout, lmbda=lmbda))
        values = list(layout.family.values)
        values[layout.family.shapes.index(self._shape)] = value
        family = layout.family.with_values(values)
        return self._objective.but(layout=replace(layout, family=family))

    def _refit(self, value: float, neighbour: Array | None) -> Run:
        objective = self._objective_holding(value)
        start = np.delete(self._x, self.position) if neighbour is None else neighbour
        start = np.clip(start, objective.lower, objective.upper)
        if self._rival_bound < self.fit.outcome.llf - self.fit.problem.log_jacobian:
            run = local_maximum(objective, start)
            if run.value > self._rival_bound and is_well_behaved(run):
                return run
        return best_maximum(objective, Options(start))

    def modes(self, drop: float) -> list[float]:
        """Look for other maxima within `drop` of the fit, along this profile and the shapes'."""
        log_jacobian = self.fit.problem.log_jacobian
        cutoff = self.fit.outcome.llf - drop
        modes = [self.centre]
        if self._rival_bound + log_jacobian < cutoff:
            return modes

        index = self._objective.layout.free[self.position]
        for profile in [self, *self._profiles_of_other_shapes()]:
            for run in profile.maxima_from_typical_values():
                llf = run.value + log_jacobian
                if not run.converged or run.spike or llf <= cutoff:
                    continue
                mode = float(Estimate.of(run.objective, run.x).coefficients[index])
                if all(abs(mode - known) > self.step for known in modes):
                    others = np.delete(run.x, self.position)
                    self._points[self.value(mode)] = _Point(llf, others)
                    self.highest = max(self.highest, llf)
                    modes.append(mode)
        return modes

    def _profiles_of_other_shapes(self) -> list[_ProfileOfConstant]:
        layout = self._objective.layout
        if "shape" in layout.varying:
            return []
        positions = layout.public_index["shape"][:, 0].tolist()
        others = [position for position in positions if position != self.position]
        return [_ProfileOfConstant(self.fit, position) for position in others]

    def maxima_from_typical_values(self) -> Iterator[Run]:
        """Yield the maxima of the whole model that lie uphill from a few points of the profile.

        Second maxima differ from the fit in the sign of lambda, in how strongly they truncate, or
        in their tails. So a lambda is held at 0 and at minus its estimate, and a shape at its usual
        starting values.
        """
        values = (0.0, -self.centre) if self._shape is None else self._shape.starts
        for value in values:
            if math.isnan(self.llf(value)):
                # The user did not ask for this value, so its failure is not reported.
                self.failed.discard(value)
                continue
            start = embed(self._objective_holding(value), self._points[value].x, self._objective)
            yield local_maximum(self._objective, start)


class _ProfileOfCoefficient(Profile):
    """The profile of an intercept or a slope of a parameter that has covariates.

    The optimiser works with whitened designs, so the coefficient is a linear combination ``w' x``
    of its coordinates. Each refit is Newton's method under ``w' x = coordinate``, followed from
    the fit's own maximum without a search for others.
    """

    def __init__(self, fit: Fit, position: int) -> None:
        super().__init__(fit, position)
        layout = self._objective.layout
        unwhitening = self._objective.cases.unwhitening(layout)
        self._combination = unwhitening[layout.free[position], layout.free]  # w
        if self._shape is not None and fit.estimate.at_limit[position]:
            self.centre = _NEARLY_NORMAL
            self._x[position] = _NEARLY_NORMAL
        self._limit_step(float(np.abs(self._combination) @ self._objective.units(self._x)))

    def _refit(self, value: float, neighbour: Array | None) -> Run:
        coordinate = value
        if self._shape is not None:
            coordinate = min(self._shape.working(value), LOG_INFINITY)
        # A density with a cusp, a sharp peak at its centre, is approached through ever less
        # rounding.
        roundings = [self._objective.likelihood.cusp_rounding]
        if cusp.has_cusp(self._objective.layout):
            roundings = list(cusp.ROUNDINGS[:_ROUNDINGS])

        x = self._x if neighbour is None else neighbour
        for rounding in roundings:
            bounded = bounded_objective(self._objective.but(cusp_rounding=rounding))
            run = newton_with_constraint(
                bounded, x, self._combination, coordinate, maxiter=MAXITER, tolerance=_TOLERANCE
            )
            x = run.x
        return run
