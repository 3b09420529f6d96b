"""How far each case moves the fit, to one step of Newton's method."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.outliers_influence import _BaseInfluenceMixin

from bcell._fitting import information
from bcell._fitting.fit import Fit
from bcell._inference.covariance import at_estimate
from bcell._likelihood.estimate import Estimate
from bcell._prediction.delta import gradients
from bcell._prediction.quantities import quantity_of
from bcell._prediction.query import own_rows
from bcell._typing import Array


class Influence(_BaseInfluenceMixin):  # type: ignore[misc]
    """What ``get_influence`` returns, with the names of statsmodels' ``MLEInfluence``.

    Every attribute is an array with a row for each case. With `freq_weights` it is for one copy of
    the row. Those of a response have a column for each, if there are several.

    Attributes
    ----------
    cooks_distance : pair of ndarray
        The values of ``diagnostics.cooks_distance``, and their upper tail areas in an F law.
    d_params, dfbetas, params_one : ndarray
        The estimates less those without the case, the same in standard errors, and those estimates.
    hat_matrix_diag : ndarray
        The leverage of the case's covariates of mu, as in least squares; the mean over responses.
    resid_studentized : ndarray
        The quantile residual over ``sqrt(1 - h)``; with several responses, the joint score's.
    d_fittedvalues, d_fittedvalues_scaled : ndarray
        The same difference in the case's own median, and that in standard errors (DFFITS).

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> list(res.get_influence().summary_frame())[-4:]
    ['cooks_d', 'standard_resid', 'hat_diag', 'dffits_internal']
    """

    def __init__(self, results: Any, fit: Fit) -> None:
        problem, (x, scored, matrix, inside) = fit.problem, at_estimate(fit)
        root, counts = information.root(matrix, inside), problem.sample.freq_weights
        if np.isnan(root).any():
            raise ValueError(
                "The information is not positive definite at this fit, so it has no Cook's "
                "distances. Check `converged`, or fit a simpler model."
            )
        self.results, self.endog, self._fit = results, problem.sample.endog, fit
        self.k_params = fit.n_params - np.sum(~inside & ~problem.in_smooth)
        self._estimate, ones = Estimate.of(scored, x, root), np.ones(len(self.endog))
        self._weights = ones if problem.weights is None else problem.weights
        self._of_case = self._weights / (1 if counts is None else counts)
        #: Each case's move, in the coordinates in which the inverse information is the identity.
        self._moves = np.vstack([block @ root for _, block in scored.scores(x)])
        self._moves *= self._of_case[:, None]

    @cached_property
    def cooks_distance(self) -> tuple[Array, Array]:
        values = np.einsum("ij,ij->i", self._moves, self._moves) / self.k_params
        return values, stats.f.sf(values, self.k_params, self.results.df_resid)

    @cached_property
    def d_params(self) -> Array:
        return np.asarray(self._moves @ self._estimate.params_root.T)

    @property
    def dfbetas(self) -> Array:
        return np.asarray(self.d_params / self._fit.estimate.bse)

    @property
    def params_one(self) -> Array:
        return np.asarray(self._fit.estimate.params - self.d_params)

    @cached_property
    def hat_matrix_diag(self) -> Array:
        problem, smoothing, found = self._fit.problem, self._fit.estimate.smoothing, []
        spread = problem.objective.coordinates.spread(self._estimate.point_in(problem.objective))
        designs = problem.objective.cases.designs["mu"]
        for k, at in enumerate(problem.layout.where["mu"]):
            x = designs[k % len(designs)][at >= 0]
            penalty = smoothing.penalty[at[at >= 0]] * spread[k] ** 2 if smoothing else 0
            gram = (x * self._weights) @ x.T + penalty * np.eye(len(x))
            found.append(np.einsum("kn,kn->n", x, np.linalg.solve(gram, x)))
        return np.asarray(np.mean(found, axis=0) * self._of_case)

    @cached_property
    def resid_studentized(self) -> Array:
        one = self._fit.problem.layout.p == 1
        z = np.ravel(self.results.resid if one else self.results.joint_score()["zscore"])
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(z / np.sqrt(1 - self.hat_matrix_diag))

    @cached_property
    def _of_medians(self) -> Array:
        """The moves of the medians, as they are and in standard errors."""
        problem, query = self._fit.problem, own_rows(self._fit.problem)
        medians = quantity_of(problem, query, "median")
        logs = medians.at(self._estimate, query)
        out = np.full((2, *logs.shape[:2]), np.nan)
        for at, (k, _), slopes, _ in gradients(medians, self._estimate, query, logs):
            move = np.einsum("ij,ij->i", slopes, self._moves[at])
            out[:, at, k] = move * np.exp(logs[at, k, 0]), move / np.linalg.norm(slopes, axis=1)
        return out[..., 0] if problem.layout.p == 1 else out

    @property
    def d_fittedvalues(self) -> Array:
        return np.asarray(self._of_medians[0])

    @property
    def d_fittedvalues_scaled(self) -> Array:
        return np.asarray(self._of_medians[1])

    def summary_frame(self) -> pd.DataFrame:
        """Return the DFBETAS, Cook's distance, the residual, the leverage and the DFFITS."""
        problem, scaled = self._fit.problem, self.d_fittedvalues_scaled
        tags = [f"[{y}]" for y in problem.schema.responses] if scaled.ndim > 1 else [""]
        names = [f"dfb_{name}" for name in problem.names]
        names += ["cooks_d", "standard_resid", "hat_diag", *(f"dffits_internal{t}" for t in tags)]
        own = self.cooks_distance[0], self.resid_studentized, self.hat_matrix_diag
        values = np.column_stack([self.dfbetas, *own, scaled])
        return pd.DataFrame(values, index=problem.sample.rows.index, columns=names)
