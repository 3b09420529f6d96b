"""Newton's method on the penalised likelihood, with the smoothness chosen anew at each step.

Choosing for the quadratic model costs no pass over the data, so a whole fit takes few more passes
than one with known penalties. Once the choice has settled it is held, and the steps converge.
"""

from __future__ import annotations

import math
from itertools import count

import numpy as np
from scipy import optimize

from bcell._estimation.local.bounded_objective import snap_to_bounds
from bcell._estimation.local.newton import ERROR_MULTIPLE, TOLERANCE
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import Options
from bcell._estimation.penalized.cox_reid import allowance
from bcell._estimation.penalized.quadratic import Quadratic, Solution, with_absolute_eigenvalues
from bcell._estimation.penalized.smoothness import Choice, Selection
from bcell._estimation.penalized.unknowns import Evaluation, Unknowns
from bcell._estimation.run import Run, Status
from bcell._likelihood import boundary as limits
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._likelihood.terms.observed import NO_ROUNDING
from bcell._typing import Array
from bcell.families import Normal

#: Curves other than mu's start this many times as stiff as their own scale, so nearly straight.
_STIFF = 300.0
#: How far log rho may move in one iteration. After so many, that and the change of the scale's
#: allowance shrink by this factor each time, which ends any cycle.
_REACH, _PATIENCE, _SHRINKING = 4.0, 12, 0.6
#: The smoothness has settled when its change moves the fit by this squared number of standard
#: errors, for all the unknowns together.
_SETTLED = 0.01
#: With a gradient test below this, the random intercepts are near enough to show the law's shape.
_NEAR = 4.0
#: No step moves the log of a scale or a shape, or Fisher's z, by more than this for the mean case.
_LONGEST = 1.0
#: Tails whose 1 / df is below this for every case are taken as normal.
_NORMAL = 1e-3
#: The gradient test where tails are turning normal, or a wall is reached, without an end in sight.
_DRIFTING = 1e-4
#: Added to the information about each coordinate, per unit squared, so that level ones stay put.
_VAGUE = 1e-5
#: A few cases' outer product is noisy, so a group's curvature is raised only to this share of it.
_OF_GROUP = 0.5
#: The information that holds a coordinate at its limit.
_KNOWN = 1e20
#: The share of the promised gain at which a step is taken, and the relative error of a sum.
_ENOUGH, _ROUNDING = 1e-4, 1e-13
#: The shares of a step that are tried in turn.
_SHARES = 0.4 ** np.arange(14)


def tempering(unknowns: Unknowns) -> float:
    """Return the share of their number that weighted or clustered cases are worth (Kish)."""
    sample, weights = unknowns.problem.sample, unknowns.problem.weights
    if sample.weights is None or weights is None:
        return 1 / unknowns.design_effect
    counts = 1 if sample.freq_weights is None else sample.freq_weights
    return float(weights.sum() / (weights**2 / counts).sum()) / unknowns.design_effect


def _first_logs(unknowns: Unknowns, x: Array) -> Array:
    objective = unknowns.objective
    spread, cases = objective.coordinates.spread(x), objective.cases.total
    logs = []
    for term in unknowns.owners:
        size = spread[term.member] if term.predictor in ("mu", "lmbda") else 1.0
        information = {"mu": size**-2, "lmbda": size**2}.get(term.predictor, 1.0)
        random = term.at[0] >= len(x)
        stiff = 1.0 if term.predictor == "mu" else _STIFF
        logs.append(math.log(information * stiff * (1 if random else cases)))
    return np.array(logs)


def _held(unknowns: Unknowns, at: Array, gradient: Array) -> Array:
    """Tell which dense unknowns are pressed against a bound, or belong to normal tails."""
    objective, x, held = unknowns.objective, unknowns.x(at), np.zeros(unknowns.dense, dtype=bool)
    outwards = (x >= objective.upper) * 1 - (x <= objective.lower)
    held[: len(x)] = outwards * gradient[: len(x)] > 0
    for own in unknowns.layout.where["shape"]:
        held[own] |= x[own[0]] == LOG_INFINITY
    return held


def _to_normal(unknowns: Unknowns, at: Array) -> Array:
    """Put at its limit any shape with covariates that is all but normal for every case."""
    layout, at = unknowns.layout, at.copy()
    if "shape" in layout.varying:
        values = unknowns.objective_at(at).by_group(unknowns.x(at)).shape
        for own, shape, row in zip(layout.where["shape"], layout.shapes, values, strict=True):
            if shape.link == "reciprocal" and row.max() < _NORMAL:
                at[own] = LOG_INFINITY * (own == own[0])
    return at


def _raised(curvature: Array, floor: Array) -> Array:
    """Return symmetric matrices raised to a floor, in each direction in which they are less."""
    return np.asarray(0.5 * (curvature + floor + with_absolute_eigenvalues(floor - curvature)))


def _working(unknowns: Unknowns, point: Array, evaluation: Evaluation) -> Quadratic:
    """Return the quadratic model by which smoothness and uncertainty are judged.

    The observed curvature of a weakly determined curve can be near 0 by chance, which would pass
    for strong evidence of a bend. So it is raised to the outer product of the scores wherever that
    is larger. Mu is left alone unless it has a cusp, whose curvature few cases make, and which is
    first averaged over a window. A small group's intercepts are treated likewise, except in mu
    alone under the normal family.
    """
    model, weights = evaluation.quadratic, unknowns.objective.cases.weights
    window = unknowns.window(point)
    if window and (averaged := unknowns.evaluate(point, window)):
        model = averaged.quadratic._replace(gradient=model.gradient)
    scores = {k: x if weights is None else x / weights**0.5 for k, x in evaluation.scores.items()}
    dense, blocks = model.dense.copy(), model.blocks
    for name, k in {(term.predictor, term.member) for term in unknowns.terms}:
        at, columns = unknowns.design(name, k)
        if (name != "mu" or unknowns.rounded) and len(at) > 1:
            at, columns = (at, columns) if name == "mu" else (at[1:], columns[1:])
            scaled, block = columns * scores[name][k], np.ix_(at, at)
            dense[block] = _raised(dense[block], scaled @ scaled.T)
    effects, normal = unknowns.eliminated, isinstance(unknowns.layout.family, Normal)
    if any(own.predictor != "mu" or not normal for own in effects):
        codes = unknowns.objective.likelihood.predictors.codes(effects[0])
        own = [scores[effect.predictor][effect.member] for effect in effects]
        outer = np.array([[np.bincount(codes, a * b, len(blocks)) for a in own] for b in own])
        blocks = _raised(blocks, _OF_GROUP * outer.T)
    # The curvature between mu's intercepts and the scale is 0 on average. As observed in small
    # groups, it makes the choice of their variance overshoot, and go round in a cycle.
    cross, scales = model.cross.copy(), unknowns.layout.where["scale"]
    scales = scales[scales >= 0]
    for effect, at in zip(unknowns.layout.random, unknowns.places, strict=True):
        if effect.predictor == "mu" and effect in effects:
            cross[:, effects.index(effect), scales] = 0
        elif effect.predictor == "mu":
            dense[np.ix_(at, scales)] = dense[np.ix_(scales, at)] = 0
    return model._replace(dense=dense, cross=cross, blocks=blocks)


def _step(unknowns: Unknowns, solution: Solution, pull: Array, at: Array) -> Array:
    """Return the step to the maximum of a quadratic model, within the constraints."""
    step, (matrix, ends), d = solution.times(pull), unknowns.constraints, unknowns.dense
    short = ends - matrix @ (at + step)[:d]
    if not (short > 0).any():
        return step
    # The nearest point of the feasible set, in the model's metric (Lawson and Hanson's LDP).
    white = matrix @ solution.dense_root
    sizes = np.linalg.norm(white, axis=1) + 1e-300
    system = np.column_stack([white, short]).T / sizes
    system[-1] /= (unit := system[-1].max())
    target = np.eye(len(system))[-1]
    left = system @ optimize.nnls(system, target, maxiter=30 * len(ends))[0] - target
    return np.asarray(step - solution.root @ left[:-1] * (unit / left[-1]))


def _longest_share(unknowns: Unknowns, step: Array) -> float:
    """Return the share of a step that keeps it within `_LONGEST`."""
    layout = unknowns.layout
    at = np.concatenate([layout.where[name][:, 0] for name in ("scale", "correlation", "shape")])
    return float(min(1, _LONGEST / max(np.abs(step[at]).max(), 1e-300)))


def _start(unknowns: Unknowns, start: Array | None) -> tuple[Array, Evaluation]:
    """Return the first of the user's start and the usual one that lies in the model."""
    monotone = [own.positions for own in unknowns.problem.smooths() if own.smooth.monotone]
    for given in [start, None] if start is not None else [None]:
        at = np.zeros(unknowns.size)
        unknowns.x(at)[:] = usual_start(unknowns.objective) if given is None else given
        # A level curve is monotone, and every step keeps it so.
        for own in monotone:
            at[own] = 0
        if (evaluation := unknowns.evaluate(at)) is not None:
            return at, evaluation
    raise ValueError(
        "The likelihood is 0 at every start, so there is nothing to climb. Check the responses "
        "for impossible values, and start_params and any fixed lmbda for their size."
    )


class PenalizedIteration:
    """The state of one fit: the unknowns, the smoothing parameters and the scale's allowance."""

    def __init__(self, unknowns: Unknowns, start: Array | None, logs: Array | None) -> None:
        self.unknowns, self.share = unknowns, tempering(unknowns)
        self.at, self.evaluation = _start(unknowns, start)
        self.logs = _first_logs(unknowns, unknowns.x(self.at)) if logs is None else logs
        self.reach = _REACH * (logs is None)
        self.allowance = np.zeros(unknowns.size)
        #: Whether lambda and the tails wait for the random intercepts, which start at 0.
        self.waiting = bool(unknowns.layout.random)

    def _model(self, quadratic: Quadratic) -> Quadratic:
        return quadratic._replace(gradient=quadratic.gradient + self.allowance).holding(self.held)

    def choose(self, reach: float) -> Choice:
        """Choose the smoothness for the present quadratic model, within `reach` of the last."""
        unknowns, x = self.unknowns, self.unknowns.x(self.at)
        self.held = _held(unknowns, self.at, self.evaluation.quadratic.gradient + self.allowance)
        for name in ("lmbda", "shape") if self.waiting else ():
            at = unknowns.layout.where[name]
            self.held[at[at >= 0]] = True
        self.fixing = np.zeros(unknowns.size)
        self.fixing[: len(self.held)] = self.held * _KNOWN
        self.fixing[: len(x)] += _VAGUE / unknowns.objective.units(x) ** 2
        model = self._model(_working(unknowns, self.at, self.evaluation))
        model = Quadratic(*(self.share * part for part in model))
        # Where a curvature vanishes its log determinant is minus infinity, which would pass for the
        # best of all choices. So the model must have a maximum at the weakest penalty in reach.
        model = model.concave(unknowns.penalty(self.logs - reach))
        self.selection = Selection(unknowns, model, self.at, self.fixing)
        return self.selection.best(self.logs, reach)

    def step(self, choice: Choice) -> tuple[Array, float]:
        """Return Newton's step and the gradient test, by the observed curvature if that serves."""
        model, penalty = self._model(self.evaluation.quadratic), choice.penalty / self.share
        pull, solution = model.gradient - penalty * self.at, model.solved(penalty + self.fixing)
        scaled = pull if solution else self.share * pull
        step = _step(self.unknowns, solution or choice.solution, scaled, self.at)
        return step, float(pull @ step)

    def climb(self, choice: Choice, step: Array, decrement: float) -> bool:
        """Take the step, shortened until the penalised likelihood rises. Tell whether it did."""
        unknowns, old, objective = self.unknowns, self.evaluation, self.unknowns.objective
        slack = (
            _ROUNDING * (abs(old.likelihood.value) + objective.cases.total)
            + ERROR_MULTIPLE * old.likelihood.error
        )
        for length in _SHARES * _longest_share(unknowns, step):
            trial, move = self.at + length * step, length * step
            unknowns.x(trial)[:] = snap_to_bounds(
                unknowns.x(trial), objective.lower, objective.upper
            )
            cost = move @ (choice.penalty / self.share * (self.at + move / 2) - self.allowance)
            new = unknowns.evaluate(trial)
            gain = (
                new.likelihood.value - new.cost - old.likelihood.value + old.cost - cost
                if new
                else -math.inf
            )
            if new and gain > _ENOUGH * length * decrement - slack:
                self.at = _to_normal(unknowns, trial)
                moved = not np.array_equal(self.at, trial)
                self.evaluation = (moved and unknowns.evaluate(self.at)) or new
                return True
        return False

    def maximize(self, options: Options, tolerance: float) -> Run:
        """Iterate until the fit ends."""
        unknowns, settled, most = self.unknowns, False, options.iteration_limit
        for iteration in count():
            damping = _SHRINKING ** max(iteration - _PATIENCE, 0)
            choice = self.choice = self.choose(0 if settled else damping * self.reach)
            # A penalty that is far too stiff can weaken a good deal before the fit shows it.
            moving = iteration <= _PATIENCE and bool((choice.logs < self.logs - _REACH / 2).any())
            if not settled:
                self.logs = choice.logs
                self.allowance += damping * (allowance(unknowns, choice, self.at) - self.allowance)
            step, decrement = self.step(choice)
            moving |= self.waiting
            settled = settled or (iteration > 0 and decrement < _SETTLED and not moving)
            self.waiting &= decrement > _NEAR and iteration < _PATIENCE // 2

            drifting = "shape" in unknowns.layout.varying or iteration > 2 * _PATIENCE
            status: Status | None = None
            if settled and decrement < min(tolerance, _DRIFTING if drifting else TOLERANCE):
                status = "converged"
            elif limits.collapsed(unknowns.objective_at(self.at), unknowns.x(self.at)):
                status = "unbounded"
            elif iteration >= most:
                status = "maxiter"
            elif not self.climb(choice, step, decrement):
                status = "stalled"
            if status:
                break
            if options.callback:
                options.callback(unknowns.x(self.at))
        assert status is not None
        objective, x = unknowns.objective_at(self.at), unknowns.x(self.at)
        expansion = self.evaluation.likelihood
        if unknowns.rounded:
            expansion = expansion._replace(value=objective.but(cusp_rounding=NO_ROUNDING).value(x))
        return Run(objective, x, expansion, status, iteration, decrement, status == "unbounded")
