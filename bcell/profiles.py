"""The profile log-likelihood of one lambda or shape."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize

from bcell._typing import Array
from bcell.estimation.estimate import Estimate
from bcell.estimation.fit import Fit
from bcell.estimation.layout import Layout
from bcell.estimation.maximum import Maximum, local_maximum, maximum
from bcell.problem import Problem

#: How far below the cut-off, in log-likelihood, the search for a second mode goes on.
_VALLEY = 2.0


class Profile:
    """Refits with one parameter held. Its *coordinate* is lambda, or a shape's working one."""

    def __init__(self, problem: Problem, fit: Fit, at: int, name: str, bse: float) -> None:
        self.problem, self.fit, self.at, self.name = problem, fit, at, name
        layout, estimate = problem.layout, fit.estimate
        self.core = layout.free[at]
        self.shape = dict(zip(layout.shape, layout.shapes, strict=True)).get(self.core)
        if self.shape is not None:
            self.bounds, self.centre = self.shape.bounds, float(estimate.x[at])
            step, fallback = float(np.hypot.reduce(estimate.root[at])), problem.nobs**-0.5
            self.step = min(step, 0.5) if step > 0 else fallback
        elif self.core in layout.kappa:
            self.bounds, self.centre = (-math.inf, math.inf), float(estimate.natural[0][at])
            unit = math.exp(-estimate.core[layout.rho[layout.kappa == self.core]].item())
            self.step = min(bse, unit) if bse > 0 else unit * problem.nobs**-0.5
        else:
            raise ValueError(
                f"{name!r} cannot be profiled: only a lambda or a shape can. Use conf_int or "
                f"bootstrap for the others."
            )
        #: The values at which a refit failed, and the highest log-likelihood of any that did not.
        self.failed: set[float] = set()
        self.highest = fit.llf
        self._start = np.delete(estimate.start_for(problem.objective), at)
        self._solved: dict[float, tuple[float, Array]] = {}

    def value(self, coordinate: float) -> float:
        """Return the parameter's value at a coordinate."""
        return coordinate if self.shape is None else self.shape.natural(coordinate)

    def _holding(self, value: float) -> Layout:
        layout = self.problem.layout
        if self.shape is None:
            if not math.isfinite(value):
                raise ValueError(f"{self.name} must be finite, but values holds {value}.")
            return replace(layout, lmbda=np.where(layout.kappa == self.core, value, layout.lmbda))
        pairs = zip(layout.family.shapes, layout.family.values, strict=True)
        values = [value if shape is self.shape else own for shape, own in pairs]
        return replace(layout, family=layout.family.with_values(values))

    def llf(self, value: float) -> float:
        """Return the highest log-likelihood at this value, or NaN if the refit fails."""
        if value not in self._solved:
            objective = self.problem.objective.but(layout=self._holding(value))
            known = [v for v, (llf, _) in self._solved.items() if not math.isnan(llf)]
            nearest = min(known, key=lambda v: abs(math.atan(v) - math.atan(value)), default=None)
            start = self._start if nearest is None else self._solved[nearest][1]
            run = maximum(objective, np.clip(start, objective.lower, objective.upper)).run
            llf = run.value + self.problem.log_jacobian
            if run.status == "converged":
                self.highest = max(self.highest, llf)
            self._solved[value] = llf if run.status == "converged" else math.nan, run.x
        if math.isnan(self._solved[value][0]):
            self.failed.add(value)
        return self._solved[value][0]

    def grid(self) -> Array:
        """Return 21 values that reach about 3.5 standard errors on each side."""
        low, high = np.clip(self.centre + 3.5 * self.step * np.array([-1, 1]), *self.bounds)
        sides = [np.linspace(self.centre, end, 11) for end in (low, high)]
        return np.unique([self.value(c) for c in np.concatenate(sides).tolist()])

    def _summits(self) -> Iterator[Maximum]:
        """Yield the maxima uphill from the profile at values that are typical of rival modes.

        These differ in the sign of lambda, in how strongly they truncate, or in their tails.
        """
        objective, layout = self.problem.objective, self.problem.layout
        for value in (0.0, -self.centre) if self.shape is None else self.shape.starts:
            if math.isnan(self.llf(value)):
                self.failed.discard(value)
                continue
            start = np.insert(self._solved[value][1], self.at, 0.0)
            if self.shape is None:
                rho = layout.expand(start)[layout.rho[layout.kappa == self.core]]
                start[self.at] = value * math.exp(rho.item())
            else:
                start[self.at] = self.shape.working(value)
            yield local_maximum(objective, start.clip(objective.lower, objective.upper))

    def _modes(self, drop: float) -> list[float]:
        """Return the coordinates of maxima within `drop` of the fit, which valleys may hide."""
        layout, found = self.problem.layout, [self.centre]
        shapes = [at for at in layout.position[layout.shape].tolist() if at != self.at]
        for profile in [self, *(Profile(self.problem, self.fit, at, "", 0) for at in shapes)]:
            for top in profile._summits():
                llf = top.run.value + self.problem.log_jacobian
                if top.run.status != "converged" or top.unbounded or llf <= self.fit.llf - drop:
                    continue
                mode = Estimate.of(top.objective, top.run.x)
                coordinate = float((mode.natural[0] if self.shape is None else mode.x)[self.at])
                if min(abs(coordinate - other) for other in found) > self.step:
                    self._solved[self.value(coordinate)] = llf, np.delete(top.run.x, self.at)
                    self.highest = max(self.highest, llf)
                    found.append(coordinate)
        return found

    def _end(self, origin: float, side: int, drop: float) -> float:
        """Return the outermost coordinate beyond a mode at which the profile is `drop` down."""

        def excess(coordinate: float) -> float:
            gap = self.llf(self.value(coordinate)) - (self.fit.llf - drop)
            if math.isnan(gap):
                raise FloatingPointError
            return gap

        bound = self.bounds[side > 0]
        inside, outside, last = origin, None, origin
        for i in range(30):
            if last == bound:
                break
            reach = self.step * (math.sqrt(2 * drop) + 0.1) * 1.5**i
            last = float(np.clip(origin + side * reach, *self.bounds))
            try:
                gap = excess(last)
            except FloatingPointError:
                if outside is None:
                    return math.nan
                self.failed.discard(self.value(last))  # Beyond the interval it does no harm.
                break
            if gap >= 0:
                inside, outside = last, None
            elif outside is None:
                outside = last
            if gap < -_VALLEY:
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
