"""The estimates and their covariance: the base on which the results class is built."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModelResults

from bcell import options
from bcell._typing import Array
from bcell.estimation import covariance
from bcell.estimation.estimate import Estimate
from bcell.estimation.fit import Fit
from bcell.families.base import Family
from bcell.fingerprint import fingerprint

if TYPE_CHECKING:
    from bcell.model import BoxCoxElliptical

_DESCRIPTIONS = {
    "nonrobust": "Standard errors come from the observed information.",
    "HC0": "Standard errors are robust (sandwich, HC0).",
    "cluster": "Standard errors are robust to correlation within clusters.",
}


class Settings(NamedTuple):
    """What a fit was asked to do, and on how many cases."""

    nobs: int
    weighted: bool  #: by sampling weights
    method: str = "newton"
    maxiter: int | None = None
    cov_type: str = "nonrobust"
    groups: int | None = None  #: the number of clusters
    use_t: bool = False
    cautions: tuple[str, ...] = ()  #: what was wrong with the data, as the fit warned


class Fitted(GenericLikelihoodModelResults):  # type: ignore[misc]
    """Parameters, standard errors and information criteria."""

    def __init__(self, model: BoxCoxElliptical, fit: Fit, settings: Settings) -> None:
        # The base class would count the parameters as if there were one response.
        self.model, self._fit, self._settings = model, fit, settings
        self._estimate, self._layout, self._schema = fit.estimate, model._layout, model._schema
        self._names: list[str] = model._names
        self._cache: dict[str, Any] = {}
        self.scale, self.use_t = 1.0, settings.use_t
        self.nobs, self.converged, self._weighted = settings.nobs, fit.converged, settings.weighted
        self.k_constant = sum(constant is not None for constant in fit.estimate.constant)
        self.df_model = len(self._names) - model.k_extra - self.k_constant
        self.df_resid = self.nobs - len(self._names)
        self.df_resid_inference = self.df_resid if settings.groups is None else settings.groups - 1
        self.cov_type = settings.cov_type
        self.cov_kwds = {"description": _DESCRIPTIONS[settings.cov_type]}
        self.mle_settings = {"optimizer": settings.method, "maxiter": settings.maxiter}
        self.mle_retvals: dict[str, Any] = {
            "converged": fit.converged,
            "status": fit.status,
            "iterations": fit.iterations,
            "fopt": -fit.llf / self.nobs,
            "warnflag": int(not fit.converged),
            "decrement": fit.decrement,
            "unbounded": fit.unbounded,
            "llf_error": fit.llf_error,
            "passed_over": fit.passed_over,
            "rival_drop": fit.rival_drop,
            "rival_params": np.array(fit.rival_params) if fit.rival_params else None,
        }

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Refuse: results are made by ``fit`` and do not change."""
        raise NotImplementedError("Use model.fit(start_params=params, maxiter=0) instead.")

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(self.model._problem.sample)

    @property
    def _columns(self) -> tuple[list[tuple[str, ...]], tuple[str, ...]]:
        """The names of each response's covariates, and of those of the dispersion."""
        spread = self._schema.dispersion
        return [design.names for design in self._schema.location], spread.names if spread else ()

    def _by_param(self, values: Array) -> Any:
        """Label a vector or a square matrix by parameter, if pandas went in."""
        if not self._schema.pandas:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=self._names)
        return pd.DataFrame(values, index=self._names, columns=self._names)

    def _by_response(self, values: Array, index: Any = None) -> Any:
        """Label the last axis by response, if pandas went in."""
        if not self._schema.pandas:
            return values
        labels = list(self._schema.labels)
        if values.ndim == 1:
            return pd.Series(values, index=labels)
        return pd.DataFrame(values, index=index, columns=labels)

    @cached_property
    def _root(self) -> Array:
        return self._estimate.natural_root

    @property
    def endog(self) -> Array | None:
        """The responses of the rows that were used."""
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        """The covariates of the rows that were used."""
        return self.model.exog  # type: ignore[no-any-return]

    @property
    def params(self) -> Any:
        """The free parameters: beta, lambda, Sigma's upper triangle, shapes, gamma."""
        return self._by_param(self._estimate.natural[0].copy())

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.llf

    @property
    def df_modelwc(self) -> int:
        """The number of free parameters."""
        return len(self._names)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every free parameter; NaN with sampling weights."""
        return math.nan if self._weighted else 2 * len(self._names) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting every free parameter; NaN with sampling weights."""
        return self.aic + (math.log(self.nobs) - 2) * len(self._names)

    @property
    def at_boundary(self) -> list[str]:
        """The names of the parameters that are at a limit of their range."""
        return [self._names[i] for i in np.flatnonzero(self._estimate.at_limit)]

    @property
    def coef(self) -> Any:
        """Beta, one column a response; 0 where a response does not have the covariate."""
        layout, designs = self._layout, self._schema.location
        full = layout.expand(self._estimate.natural[0])
        names = list(dict.fromkeys(name for design in designs for name in design.names))
        coef = np.zeros((len(names), layout.p))
        for k, design in enumerate(designs):
            rows = [names.index(name) for name in design.names]
            coef[rows, k] = full[layout.beta[k, : len(rows)]]
        return self._by_response(coef, names)

    @property
    def lmbda(self) -> Any:
        """Each response's lambda, fixed ones included."""
        return self._by_response(self._estimate.lmbda.copy())

    @property
    def dispersion(self) -> Any:
        """The matrix Sigma, at covariates of 0 if the dispersion has any."""
        index = self._layout.sigma
        matrix = np.where(index < 0, 0, self._layout.expand(self._estimate.natural[0])[index])
        return self._by_response(matrix, list(self._schema.labels))

    @property
    def correlation(self) -> Any:
        """The correlation matrix of Sigma, which keeps its meaning at every limit."""
        return self._by_response(self._estimate.corr.copy(), list(self._schema.labels))

    @property
    def family(self) -> Family:
        """The family, with its shapes at their estimated or fixed values."""
        return self._estimate.family

    @property
    def normalized_cov_params(self) -> Any:
        """The covariance of `params`."""
        return self._by_param(self._root @ self._root.T)

    @property
    def bse(self) -> Any:
        """Standard errors; NaN for a parameter at a limit."""
        return self._by_param(np.hypot.reduce(self._root, axis=1))

    @property
    def tvalues(self) -> Any:
        """`params` divided by `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Any:
        """Two-sided Wald tests against 0, which make no sense for variances and shapes."""
        size = -np.abs(np.asarray(self.tvalues))
        tail = special.stdtr(self.df_resid_inference, size) if self.use_t else special.ndtr(size)
        return self._by_param(2 * tail)

    def _critical(self, alpha: float) -> float:
        """Return the number of standard errors on each side of an interval."""
        tail = options.significance(alpha) / 2
        return float(
            stats.t.isf(tail, self.df_resid_inference) if self.use_t else -special.ndtri(tail)
        )

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return Wald intervals, one row a parameter. See also `profile_interval`.

        If the fit is strongly truncated and a milder maximum is nearly as high,
        each interval also spans the Wald interval there. The summary says so.
        """
        fit, reach = self._fit, self._critical(alpha) * np.array([-1, 1])
        limits = self._estimate.natural[0][:, None] + np.outer(self.bse, reach)
        # A wrong maximum leads by c with probability at most Phi(-sqrt(2 c)), here far below alpha.
        if fit.rival_bse and fit.rival_drop < reach[1] ** 2:
            bse = np.nan_to_num(fit.rival_bse)
            other = np.array(fit.rival_params)[:, None] + np.outer(bse, reach)
            low, high = np.minimum(limits, other)[:, 0], np.maximum(limits, other)[:, 1]
            limits = np.column_stack([low, high])
        return pd.DataFrame(limits, index=self._names) if self._schema.pandas else limits

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the parameters, of some, or of linear combinations.

        The arguments are statsmodels'; `column` may also hold names. A parameter at a limit
        makes NaN only those entries that involve it.
        """
        cov = self._root @ self._root.T * (scale or 1) if cov_p is None else np.asarray(cov_p)
        if column is not None:
            if r_matrix is not None or other is not None:
                raise ValueError("Give either column or r_matrix, not both.")
            at = [self._position(c) for c in np.atleast_1d(np.array(column, dtype=object))]
            return cov[np.ix_(at, at)] if np.ndim(column) else cov[at[0], at[0]]
        if r_matrix is None:
            if other is not None:
                raise ValueError("other can only be given with r_matrix.")
            return self._by_param(cov)
        left = np.asarray(r_matrix, dtype=float)
        right = left if other is None else np.asarray(other, dtype=float)
        unknown = np.isnan(cov)
        touched = (left != 0) @ unknown @ (right != 0).T
        return np.where(touched, np.nan, left @ np.where(unknown, 0, cov) @ right.T)

    def _position(self, parameter: Any) -> int:
        """Return a parameter's position, given its name or its position."""
        if not isinstance(parameter, str):
            return range(len(self._names))[parameter]  # type: ignore[no-any-return]
        if parameter not in self._names:
            raise ValueError(
                f"There is no free parameter {parameter!r}. There are: {', '.join(self._names)}."
            )
        return self._names.index(parameter)

    @property
    def score_obsv(self) -> Array:
        """The model's `score_obs` at the estimates."""
        return self.model.score_obs(self.params)

    @property
    def hessv(self) -> Array:
        """The model's `hessian` at the estimates."""
        return self.model.hessian(self.params)

    def _score_covariance(self, sandwich: bool) -> Array:
        problem = self.model._problem
        objective = problem.objective
        x = self._estimate.start_for(objective)
        scored, information = covariance.information(objective, x, objective.expand(x).hessian)
        recipe = problem.sandwich("HC0", {})
        meat = covariance.outer_product(scored, x, recipe.weights if recipe else None)
        inside = np.asarray(self._estimate.root.any(axis=1))
        root = (
            covariance.root(information, inside, meat)
            if sandwich
            else covariance.root(meat, inside)
        )
        root = Estimate.of(objective, x, root).natural_root
        return np.asarray(root @ root.T)

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        return self._score_covariance(sandwich=False)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, as ``cov_type="HC0"`` gives."""
        return self._score_covariance(sandwich=True)

    def get_nlfun(self, fun: Any) -> Any:
        """Refuse, as statsmodels does; `get_prediction` and `bootstrap` cover its uses."""
        raise NotImplementedError("Use get_prediction or bootstrap for functions of the fit.")
