"""Newton's method on the penalised likelihood, with the smoothing parameters chosen at each step.

Let l be the log-likelihood of the unknowns b, S the diagonal penalty at the smoothing parameters
rho, and w the weight of the likelihood, which is 1 for independent cases without sampling weights.
Each iteration does three things:

1. It chooses rho to maximise the marginal likelihood of a quadratic model of ``w l`` around b.
2. It updates a, the gradient of the Cox–Reid adjustment of the scale and the shapes.
3. It takes a Newton step, with a line search, in ``l(b) + a'b - b'Sb / (2 w)``.

Choosing rho for the quadratic model costs no pass over the data, so a whole fit takes few more
passes than one with known penalties. Once rho has settled, it and a are held, and the steps
converge. The *decrement* is the gradient times the step: the squared distance to the maximum in
standard errors. Here l includes the log prior that `evaluation` gives to a very wide scale.

b begins with the optimiser's vector x, and goes on with the random intercepts. The *dense* unknowns
are all but the intercepts of the grouping with the most levels. The *curvature* is minus the
Hessian, and the *working model* is a quadratic model with a steadier curvature than the observed.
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
from bcell._estimation.penalized.cox_reid import adjustment_gradient
from bcell._estimation.penalized.evaluation import Evaluation, evaluate
from bcell._estimation.penalized.quadratic import PosteriorCovariance, Quadratic
from bcell._estimation.penalized.smoothness import MarginalLikelihood, SmoothingChoice
from bcell._estimation.penalized.unknowns import PenalizedTerm, Unknowns
from bcell._estimation.penalized.working_model import working_model
from bcell._estimation.run import NO_FEASIBLE_START, Run, Status
from bcell._likelihood import boundary
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._likelihood.terms.cusp_rounding import NO_ROUNDING
from bcell._typing import Array

#: Terms other than mu's start this many times as stiff as their own scale, so nearly straight.
_FIRST_STIFFNESS = 300.0
#: How far log rho may move in one iteration.
_MAX_LOG_RHO_CHANGE = 4.0
#: After so many iterations, that limit and the change of the adjustment shrink by the factor below
#: each time, which ends any cycle.
_UNDAMPED_ITERATIONS = 12
_DAMPING = 0.6
#: Rho has settled when its change leaves a smaller decrement.
_SETTLED_DECREMENT = 0.01
#: With a smaller decrement, or after so many iterations, the random intercepts are near enough to
#: show the law's shape.
_INTERCEPTS_NEAR = 4.0
_LONGEST_WAIT = 6
#: The tolerance where tails are turning normal, or a truncation limit is being reached, without an
#: end in sight. It holds if the shape has covariates, and otherwise after so many iterations.
_DRIFT_TOLERANCE = 1e-4
_DRIFT_ITERATIONS = 24

#: Tails whose 1 / df is below this for every case are taken as normal.
_AS_GOOD_AS_NORMAL = 1e-3
#: Added to the information about each coordinate, per unit squared, so that level ones stay put.
_VAGUE_INFORMATION = 1e-5
#: The information that holds a coordinate at its limit.
_CERTAIN_INFORMATION = 1e20

#: No step moves the log of a scale or a shape, or Fisher's z, by more than this for the mean case.
_LONGEST_STEP = 1.0
#: The shares of a step that are tried in turn.
_STEP_SHARES = 0.4 ** np.arange(14)
#: A step is taken if it gains this share of what its slope promises.
_SUFFICIENT_RISE = 1e-4
#: The relative rounding error of the log-likelihood, and the absolute one of each case's.
_ROUNDING_ERROR = 1e-13
#: The iterations of non-negative least squares, for each constraint.
_NNLS_ITERATIONS = 30
#: Keeps a divisor from 0.
_TINY = 1e-300


class PenalizedIteration:
    """The state of one penalised fit. After `maximize` it is that of the estimate.

    Parameters
    ----------
    start
        A starting value of the optimiser's vector x, to try before the usual one.
    log_rho
        The logs of the smoothing parameters, if they are given and not to be chosen.
    """

    # Each iteration sets these anew.
    #: Which of the dense unknowns may not move, as when they are at a limit.
    fixed: Array
    #: The marginal likelihood of the present quadratic model.
    marginal: MarginalLikelihood
    #: The smoothing parameters that were chosen for it, with their posterior.
    choice: SmoothingChoice

    def __init__(self, unknowns: Unknowns, start: Array | None, log_rho: Array | None) -> None:
        self.unknowns = unknowns
        self.b, self.evaluation = _feasible_start(unknowns, start)
        self._rho_is_given = log_rho is not None
        if log_rho is None:
            log_rho = _first_log_rho(unknowns, unknowns.x(self.b))
        self._log_rho = log_rho
        self._rho_is_settled = False
        self._adjustment = np.zeros(unknowns.size)  # a
        # Lambda and the tails wait for the random intercepts, which start at 0.
        self._waiting_for_intercepts = bool(unknowns.layout.random)

    def maximize(self, options: Options, tolerance: float = math.inf) -> Run:
        """Iterate until the fit ends. `tolerance` can only tighten the test on the decrement."""
        for iteration in count():
            rho_is_falling = self._update_smoothing(iteration)
            step, decrement = self._newton_step()
            still_moving = rho_is_falling or self._waiting_for_intercepts
            if iteration > 0 and decrement < _SETTLED_DECREMENT and not still_moving:
                self._rho_is_settled = True
            if not (decrement > _INTERCEPTS_NEAR and iteration < _LONGEST_WAIT):
                self._waiting_for_intercepts = False

            status = self._reason_to_stop(iteration, decrement, options, tolerance)
            if status is not None:
                return self._as_run(status, iteration, decrement)
            if not self._line_search(step, decrement):
                break
            if options.callback:
                options.callback(self.unknowns.x(self.b))
        return self._as_run("stalled", iteration, decrement)

    def _update_smoothing(self, iteration: int) -> bool:
        """Take steps 1 and 2, unless rho has settled. Tell whether some rho is still falling fast.

        A penalty that is far too stiff can weaken a good deal before the decrement shows it.
        """
        if self._rho_is_settled:
            self._choose_rho(max_change=0)
            return False
        damping = _DAMPING ** max(iteration - _UNDAMPED_ITERATIONS, 0)
        self._choose_rho(max_change=0 if self._rho_is_given else damping * _MAX_LOG_RHO_CHANGE)
        fell_far = self.choice.log_rho < self._log_rho - _MAX_LOG_RHO_CHANGE / 2
        self._log_rho = self.choice.log_rho
        adjustment = adjustment_gradient(self.unknowns, self.choice, self.b)
        self._adjustment += damping * (adjustment - self._adjustment)
        return iteration <= _UNDAMPED_ITERATIONS and bool(fell_far.any())

    def _choose_rho(self, max_change: float) -> None:
        """Set `fixed`, `marginal` and `choice` at b, moving no log rho by over `max_change`."""
        unknowns = self.unknowns
        x = unknowns.x(self.b)
        self.fixed = self._fixed_unknowns()
        extra_curvature = np.zeros(unknowns.size)
        extra_curvature[np.flatnonzero(self.fixed)] = _CERTAIN_INFORMATION
        extra_curvature[: len(x)] += _VAGUE_INFORMATION / unknowns.objective.units(x) ** 2

        model = self._adjusted(working_model(unknowns, self.b, self.evaluation))
        model = model.scaled(unknowns.likelihood_weight)
        # Where a curvature vanishes its log determinant is minus infinity, which would pass for the
        # best of all choices. So the model must have a maximum at the weakest penalty in reach.
        model = model.made_concave(unknowns.penalty(self._log_rho - max_change))
        self.marginal = MarginalLikelihood(unknowns, model, self.b, extra_curvature)
        self.choice = self.marginal.maximize(self._log_rho, max_change)

    def _fixed_unknowns(self) -> Array:
        """Return the mask of the dense unknowns that may not move in this iteration.

        They are those that the gradient presses against a bound, the coefficients of a shape that
        is at its normal limit, and lambda and the shapes while they wait for the random intercepts.
        """
        objective = self.unknowns.objective
        layout = self.unknowns.layout
        x = self.unknowns.x(self.b)
        gradient = self.unknowns.x(self.evaluation.quadratic.gradient + self._adjustment)
        presses_up = (x >= objective.upper) & (gradient > 0)
        presses_down = (x <= objective.lower) & (gradient < 0)

        fixed = np.zeros(self.unknowns.n_dense, dtype=bool)
        fixed[: len(x)] = presses_up | presses_down
        for positions in layout.public_index["shape"]:
            if x[positions[0]] == LOG_INFINITY:
                fixed[positions] = True
        if self._waiting_for_intercepts:
            for predictor in ("lmbda", "shape"):
                positions = layout.public_index[predictor]
                fixed[positions[positions >= 0]] = True
        return fixed

    def _adjusted(self, model: Quadratic) -> Quadratic:
        """Return a model with the Cox–Reid gradient added, and level in the fixed unknowns."""
        return model._replace(gradient=model.gradient + self._adjustment).level_in(self.fixed)

    def _newton_step(self) -> tuple[Array, float]:
        """Return the step in b and its decrement.

        The step uses the observed curvature if that is positive definite with the penalty, and
        otherwise the working model's.
        """
        weight = self.unknowns.likelihood_weight
        model = self._adjusted(self.evaluation.quadratic)
        penalty = self.choice.penalty / weight
        gradient = model.gradient - penalty * self.b
        inverse = model.inverse(penalty + self.marginal.extra_curvature)
        if inverse is None:
            # The working model is that of w times the objective.
            step = _feasible_step(self.unknowns, self.b, weight * gradient, self.choice.posterior)
        else:
            step = _feasible_step(self.unknowns, self.b, gradient, inverse)
        return step, float(gradient @ step)

    def _reason_to_stop(
        self, iteration: int, decrement: float, options: Options, tolerance: float
    ) -> Status | None:
        """Return how the fit ends at the present b, or None to go on."""
        unknowns = self.unknowns
        is_drifting = "shape" in unknowns.layout.varying or iteration > _DRIFT_ITERATIONS
        usual_tolerance = _DRIFT_TOLERANCE if is_drifting else TOLERANCE
        if self._rho_is_settled and decrement < min(tolerance, usual_tolerance):
            return "converged"
        if boundary.collapsed(unknowns.objective_at(self.b), unknowns.x(self.b)):
            return "unbounded"
        if iteration >= options.iteration_limit:
            return "maxiter"
        return None

    def _line_search(self, step: Array, decrement: float) -> bool:
        """Take the step, shortened until the objective rises enough. Tell whether it did.

        This is Armijo's rule: a share t of the step must gain ``_SUFFICIENT_RISE * t * decrement``,
        less what the errors of the log-likelihood could hide.
        """
        unknowns = self.unknowns
        objective = unknowns.objective
        likelihood = self.evaluation.likelihood
        slack = _ROUNDING_ERROR * (abs(likelihood.value) + objective.cases.total_weight)
        slack += ERROR_MULTIPLE * likelihood.error
        for share in _STEP_SHARES * _longest_share(unknowns, step):
            move = share * step
            trial = self.b + move
            x = unknowns.x(trial)
            x[:] = snap_to_bounds(x, objective.lower, objective.upper)
            evaluation = evaluate(unknowns, trial)
            if evaluation is None:
                continue
            if self._rise(move, evaluation) > _SUFFICIENT_RISE * share * decrement - slack:
                self._move_to(trial, evaluation)
                return True
        return False

    def _rise(self, move: Array, new: Evaluation) -> float:
        """Return how much ``l(b) + a'b - b'Sb / (2 w)`` rises from b to ``b + move``."""
        old = self.evaluation
        penalty = self.choice.penalty / self.unknowns.likelihood_weight
        # A quadratic changes by the move times its gradient at the midpoint.
        cost = move @ (penalty * (self.b + move / 2) - self._adjustment)
        new_value = new.likelihood.value - new.scale_penalty
        return float(new_value - old.likelihood.value + old.scale_penalty - cost)

    def _move_to(self, trial: Array, evaluation: Evaluation) -> None:
        """Make an evaluated point the present one, with any nearly normal tails made normal."""
        self.b = _with_normal_tails(self.unknowns, trial)
        self.evaluation = evaluation
        if not np.array_equal(self.b, trial):
            self.evaluation = evaluate(self.unknowns, self.b) or evaluation

    def _as_run(self, status: Status, iterations: int, decrement: float) -> Run:
        """Return the present point, with the log-likelihood given the random intercepts."""
        objective = self.unknowns.objective_at(self.b)
        x = self.unknowns.x(self.b)
        expansion = self.evaluation.likelihood
        if self.unknowns.has_cusp:
            unrounded = objective.but(cusp_rounding=NO_ROUNDING)
            expansion = expansion._replace(value=unrounded.value(x))
        spike = status == "unbounded"
        return Run(objective, x, expansion, status, iterations, decrement, spike=spike)


def _feasible_start(unknowns: Unknowns, start: Array | None) -> tuple[Array, Evaluation]:
    """Return the first b, with its evaluation.

    It has the user's `start` for x, or the usual start if that is outside the model. In either,
    the random intercepts and the coefficients of monotone smooths are set to 0.
    """
    candidates = [None] if start is None else [start, None]
    for x in candidates:
        b = np.zeros(unknowns.size)
        # `unknowns.x` is a view of the first part of b.
        unknowns.x(b)[:] = usual_start(unknowns.objective) if x is None else x
        for curve in unknowns.problem.smooths():
            if curve.smooth.monotone:
                # A flat curve is monotone, and every step keeps it so.
                b[curve.positions] = 0
        evaluation = evaluate(unknowns, b)
        if evaluation is not None:
            return b, evaluation
    raise ValueError(NO_FEASIBLE_START)


def _first_log_rho(unknowns: Unknowns, x: Array) -> Array:
    """Return the logs of the smoothing parameters with which the fit starts at x.

    A smooth's rho is about the whole sample's information on its linear predictor, and that of
    random intercepts about one case's. Outside mu they are `_FIRST_STIFFNESS` times as large.
    """
    spread = unknowns.objective.coordinates.spread(x)
    log_rho = []
    for term in unknowns.term_of_rho:
        rho = _information_of_a_case(term, spread)
        if term.predictor != "mu":
            rho *= _FIRST_STIFFNESS
        is_smooth = term.positions[0] < len(x)
        if is_smooth:
            rho *= unknowns.objective.cases.total_weight
        log_rho.append(math.log(rho))
    return np.array(log_rho)


def _information_of_a_case(term: PenalizedTerm, spread: Array) -> float:
    """Return the order of magnitude of one case's information about a term's linear predictor.

    `spread` is (p,): the typical size of each response's log residuals.
    """
    if term.predictor == "mu":
        return float(spread[term.member] ** -2)
    if term.predictor == "lmbda":
        return float(spread[term.member] ** 2)
    return 1.0


def _feasible_step(
    unknowns: Unknowns, b: Array, gradient: Array, inverse: PosteriorCovariance
) -> Array:
    """Return the step from b to the maximum of a quadratic model, subject to ``Gb >= h``.

    The constraints are the bounds of x and those of monotone smooths. With g the `gradient` and V
    the `inverse` of the model's curvature, the step without them is ``s = V g``. They involve only
    the dense unknowns, in whose columns V is ``RR'``. So the best step is ``s + Ry``, which loses
    ``y'y / 2``, for the shortest y with ``GRy >= h - G(b + s)``.
    """
    step = inverse.times(gradient)
    matrix, limits = unknowns.constraints
    shortfall = limits - matrix @ (b + step)[: unknowns.n_dense]
    if not (shortfall > 0).any():
        return step
    direction, length = _least_distance(matrix @ inverse.dense_root, shortfall)
    return np.asarray(step + inverse.root @ direction * length)


def _least_distance(matrix: Array, limits: Array) -> tuple[Array, float]:
    """Return the shortest y with ``matrix @ y >= limits``, as a vector and a factor on it.

    Let E be the transposed matrix with the limits as a last row, and f the last unit vector. If
    ``u >= 0`` minimises the length of ``r = Eu - f``, then ``y = -r[:-1] / r[-1]`` (Lawson and
    Hanson 1974, chapter 23). Each constraint is first scaled to a row of length 1, and y so that
    the largest limit is 1.
    """
    row_lengths = np.linalg.norm(matrix, axis=1) + _TINY
    system = np.column_stack([matrix, limits]).T / row_lengths
    largest_limit = system[-1].max()
    system[-1] /= largest_limit
    target = np.zeros(len(system))
    target[-1] = 1
    solution, _ = optimize.nnls(system, target, maxiter=_NNLS_ITERATIONS * len(limits))
    residual = system @ solution - target
    return residual[:-1], -largest_limit / residual[-1]


def _longest_share(unknowns: Unknowns, step: Array) -> float:
    """Return the largest share of a step, up to 1, that keeps it within `_LONGEST_STEP`."""
    predictors = ("scale", "correlation", "shape")
    intercepts = np.concatenate([unknowns.layout.public_index[name][:, 0] for name in predictors])
    longest = max(np.abs(step[intercepts]).max(), _TINY)
    return float(min(1, _LONGEST_STEP / longest))


def _with_normal_tails(unknowns: Unknowns, b: Array) -> Array:
    """Return b with any shape that has covariates, but is all but normal, put at that limit."""
    layout = unknowns.layout
    b = b.copy()
    if "shape" not in layout.varying:
        return b
    working_values = unknowns.objective_at(b).by_pattern(unknowns.x(b)).shape  # such as 1 / df
    for i, shape in enumerate(layout.shapes):
        if shape.link == "reciprocal" and working_values[i].max() < _AS_GOOD_AS_NORMAL:
            positions = layout.public_index["shape"][i]
            b[positions] = 0
            b[positions[0]] = LOG_INFINITY
    return b
