"""The profile log-likelihood of a lambda, a shape, or a slope of theirs or of a correlation."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize

from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._estimation.local import cusp
from bcell._estimation.local.likelihood import MAXITER, surface_of
from bcell._estimation.local.newton import Run, newton_holding
from bcell._estimation.search.multistart import Maximum, Options, local_maximum, maximum
from bcell._estimation.search.nested import embed
from bcell._estimation.search.refits import is_plain, rival_height
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._likelihood.public_params import shape_scales
from bcell._typing import Array
from bcell.families.base import Shape

#: How far below the cut-off, in log-likelihood, the search for a second mode goes on.
_VALLEY = 2.0
#: A profile that changes less than this between ever wider steps has levelled off for good.
_LEVEL = 1e-6
#: The default values reach so many standard errors on each side, in so many steps.
_REACH, _STEPS = 3.5, 10
#: The log of a df or q that is as good as infinite, and yet leaves the likelihood a slope.
_NEARLY_NORMAL = 12.0


def profile_of(fit: Fit, parameter: str | int) -> Profile:
    """Return the profile of a parameter, or refuse it."""
    at, layout = fit.problem.position(parameter), fit.problem.layout
    predictor, _, column = layout.coefficients[at]
    if predictor not in ("lmbda", "shape") and not (predictor == "correlation" and column):
        raise ValueError(
            f"{fit.problem.names[at]!r} cannot be profiled: only a lambda or a shape can, or a "
            f"slope of theirs or of a correlation. Use conf_int or bootstrap for the others."
        )
    member = layout.coefficients[at].member
    sloped = layout.widths[predictor][member if predictor == "lmbda" else 0]
    return _OfCoefficient(fit, at) if sloped else _OfConstant(fit, at)


class Profile(ABC):
    """Refits with one parameter held. Its *coordinate* is its coefficient in the estimate."""

    def __init__(self, fit: Fit, at: int) -> None:
        self.fit, self.at, self.name = fit, at, fit.problem.names[at]
        self.objective, layout = fit.problem.objective, fit.problem.layout
        self.predictor, self.member, column = layout.coefficients[at]
        is_shape = self.predictor == "shape" and not column
        self.shape: Shape | None = shape_scales(layout)[self.member] if is_shape else None
        self.x = fit.estimate.point_in(self.objective)
        self.centre = float(fit.estimate.coefficients[layout.free[at]])
        self.bounds = (-math.inf, math.inf)
        #: The coefficient's standard error, but no more than changes the law a good deal.
        self.step = float(np.linalg.norm(fit.estimate.root[layout.free[at]]))
        #: The values at which a refit failed, and the highest log-likelihood of any that did not.
        self.failed: set[float] = set()
        self.highest = fit.outcome.llf
        self._solved: dict[float, tuple[float, Array]] = {}

    def _limit_step(self, unit: float) -> None:
        self.step = min(self.step, unit) if self.step > 0 else unit * self.fit.settings.nobs**-0.5

    @abstractmethod
    def _refit(self, value: float, near: Array | None) -> Run:
        """Return the maximum at this value, starting from that at another if there is one."""

    def _modes(self, drop: float) -> list[float]:
        """Return the coordinates of maxima within `drop` of the fit."""
        return [self.centre]

    def value(self, coordinate: float) -> float:
        """Return the parameter's value at a coordinate."""
        with np.errstate(over="ignore"):
            return (
                coordinate
                if self.shape is None
                else float(self.shape.natural(np.array(coordinate)))
            )

    def llf(self, value: float) -> float:
        """Return the highest log-likelihood at this value, or NaN if the refit fails."""
        if value not in self._solved:
            if self.shape is not None:
                self.fit.problem.layout.shapes[self.member].checked(value)
            elif not math.isfinite(value):
                raise ValueError(f"{self.name} must be finite, but values holds {value}.")
            known = [v for v, (llf, _) in self._solved.items() if not math.isnan(llf)]
            nearest = min(known, key=lambda v: abs(math.atan(v) - math.atan(value)), default=None)
            run = self._refit(value, None if nearest is None else self._solved[nearest][1])
            llf = run.value + self.fit.problem.log_jacobian
            if run.status == "converged":
                self.highest = max(self.highest, llf)
            self._solved[value] = llf if run.status == "converged" else math.nan, run.x
        if math.isnan(self._solved[value][0]):
            self.failed.add(value)
        return self._solved[value][0]

    def grid(self) -> Array:
        """Return values around the estimate."""
        low, high = np.clip(self.centre + _REACH * self.step * np.array([-1, 1]), *self.bounds)
        sides = [np.linspace(self.centre, end, _STEPS + 1) for end in (low, high)]
        return np.unique([self.value(c) for c in np.concatenate(sides).tolist()])

    def _end(self, origin: float, side: int, drop: float) -> float:
        """Return the outermost coordinate beyond a mode at which the profile is `drop` down."""

        def excess(coordinate: float) -> float:
            gap = self.llf(self.value(coordinate)) - (self.fit.outcome.llf - drop)
            if math.isnan(gap):
                raise FloatingPointError
            return gap

        bound = self.bounds[side > 0]
        inside, outside, last, gap = origin, None, origin, math.inf
        for i in range(30):
            if last == bound:
                break
            reach = self.step * (math.sqrt(2 * drop) + 0.1) * 1.5**i
            last = float(np.clip(origin + side * reach, *self.bounds))
            try:
                before, gap = gap, excess(last)
            except FloatingPointError:
                if outside is None:
                    return math.nan
                self.failed.discard(self.value(last))  # Beyond the interval it does no harm.
                break
            if gap >= 0:
                inside, outside = last, None
            elif outside is None:
                outside = last
            if gap < -_VALLEY or abs(gap - before) < _LEVEL:
                break
        if outside is None:
            return bound
        try:
            return float(optimize.brentq(excess, inside, outside, xtol=1e-5 * self.step))
        except FloatingPointError:
            return math.nan

    def ranges(self, drop: float) -> list[tuple[float, float]]:
        """Return the separate ranges in which the profile is within `drop` of the maximum."""
        pieces: list[list[float]] = []
        for mode in self._modes(drop):
            if not any(low <= mode <= high for low, high in pieces):
                pieces.append([self._end(mode, side, drop) for side in (-1, 1)])
        merged: list[list[float]] = []
        for low, high in sorted(pieces):
            if merged and low <= merged[-1][1]:
                merged[-1][1] = max(high, merged[-1][1])
            else:
                merged.append([low, high])
        ranges = [(self.value(low), self.value(high)) for low, high in merged]
        falling = self.shape is not None and self.shape.slopes(0.5)[0] < 0
        return [(low, high) for high, low in reversed(ranges)] if falling else ranges


class _OfConstant(Profile):
    """A lambda or a shape without covariates: holding it gives a model with a search of its own."""

    def __init__(self, fit: Fit, at: int) -> None:
        super().__init__(fit, at)
        if self.shape is None:
            self._limit_step(1 / self.objective.coordinates.spread(self.x)[self.member])
        else:
            self.bounds = self.shape.bounds
            self._limit_step(0.5 if self.step > 0 else 1.0)
        #: A refit that ends above this needs no search.
        self._rivals = rival_height(self.objective, fit.summits)

    def _holding(self, value: float) -> Objective:
        layout = self.objective.layout
        if self.shape is None:
            lmbda = np.where(np.arange(layout.p) == self.member, value, layout.lmbda)
            return self.objective.but(layout=replace(layout, lmbda=lmbda))
        pairs = zip(layout.family.shapes, layout.family.values, strict=True)
        values = [value if shape is self.shape else own for shape, own in pairs]
        return self.objective.but(layout=replace(layout, family=layout.family.with_values(values)))

    def _refit(self, value: float, near: Array | None) -> Run:
        held, start = self._holding(value), np.delete(self.x, self.at) if near is None else near
        start = np.clip(start, held.lower, held.upper)
        if self._rivals < self.fit.outcome.llf - self.fit.problem.log_jacobian:
            run = local_maximum(held, start).run
            if run.value > self._rivals and is_plain(held, run):
                return run
        return maximum(held, Options(start)).run

    def other_modes(self) -> Iterator[Maximum]:
        """Yield the maxima uphill from the profile at values that are typical of rival modes.

        These differ in the sign of lambda, in how strongly they truncate, or in their tails.
        """
        for value in (0.0, -self.centre) if self.shape is None else self.shape.starts:
            if math.isnan(self.llf(value)):
                self.failed.discard(value)
            else:
                start = embed(self._holding(value), self._solved[value][1], self.objective)
                yield local_maximum(self.objective, start)

    def _modes(self, drop: float) -> list[float]:
        layout, found = self.objective.layout, [self.centre]
        if self._rivals + self.fit.problem.log_jacobian < self.fit.outcome.llf - drop:
            return found
        shapes = [] if "shape" in layout.varying else layout.where["shape"][:, 0].tolist()
        for profile in [self, *(_OfConstant(self.fit, at) for at in shapes if at != self.at)]:
            for top in profile.other_modes():
                llf = top.run.value + self.fit.problem.log_jacobian
                if (
                    top.run.status != "converged"
                    or top.unbounded
                    or llf <= self.fit.outcome.llf - drop
                ):
                    continue
                mode = float(
                    Estimate.of(top.objective, top.run.x).coefficients[layout.free[self.at]]
                )
                if min(abs(mode - other) for other in found) > self.step:
                    self._solved[self.value(mode)] = llf, np.delete(top.run.x, self.at)
                    self.highest = max(self.highest, llf)
                    found.append(mode)
        return found


class _OfCoefficient(Profile):
    """A coefficient of a predictor with covariates, followed from the fit's own maximum."""

    def __init__(self, fit: Fit, at: int) -> None:
        super().__init__(fit, at)
        layout = self.objective.layout
        #: The coefficient is this combination of the optimiser's coordinates.
        self._weights = self.objective.cases.unwhitening(layout)[layout.free[at], layout.free]
        if self.shape is not None and fit.estimate.at_limit[at]:
            self.x[at] = self.centre = _NEARLY_NORMAL
        self._limit_step(float(np.abs(self._weights) @ self.objective.units(self.x)))

    def _refit(self, value: float, near: Array | None) -> Run:
        target = value if self.shape is None else min(self.shape.working(value), LOG_INFINITY)
        x = self.x if near is None else near
        roundings = (
            cusp.LADDER[:5]
            if cusp.has_cusp(self.objective.layout)
            else [self.objective.likelihood.cusp_rounding]
        )
        for rounding in roundings:
            surface = surface_of(self.objective.but(cusp_rounding=rounding))
            run = newton_holding(
                surface, x, self._weights, target, maxiter=MAXITER, tolerance=_LEVEL
            )
            x = run.x
        return run
