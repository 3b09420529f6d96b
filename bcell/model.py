"""The model class: statsmodels' face on a `Problem`."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from bcell import _prediction as prediction
from bcell import options, remarks
from bcell._inputs import Sample, Schema, check_rows, read_arrays, read_formula
from bcell._normalizer import supports
from bcell._typing import Array
from bcell.estimation.estimate import Estimate
from bcell.estimation.fit import conclude, find
from bcell.estimation.layout import Layout
from bcell.estimation.methods import METHODS
from bcell.estimation.natural import Natural, to_natural
from bcell.estimation.starts import shape_starts, usual_start
from bcell.families.base import Family
from bcell.families.registry import resolve
from bcell.fitted import Settings
from bcell.problem import Problem, layout_for
from bcell.results import BoxCoxEllipticalResults
from bcell.sandwich import CountedScores

_DATA_KEYWORDS = ("exog_dispersion", "offset", "freq_weights", "weights", "missing")
_MODEL_KEYWORDS = ("family", "lmbda", "diagonal", "normalizer")


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the variables that a formula may use, `depth` frames above this function's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace  # type: ignore[no-any-return]
    if eval_env == -1:
        return {}
    frame = sys._getframe(1 + depth + (eval_env or 0))
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class BoxCoxElliptical(GenericLikelihoodModel):  # type: ignore[misc]
    """Box-Cox elliptical regression for one or more positive responses.

    The model is ``log mu_ik = x_i' beta_k``. Every quantile of a response is mu times a
    constant, so ``exp(beta)`` is a ratio of medians while the dispersion has no covariates.

    Parameters
    ----------
    endog : array_like
        The responses, n by p or one-dimensional, all positive. At most 50.
    exog : array_like or dict, optional
        The covariates, n by k; no constant is added. None is an intercept alone. A dict
        by response name gives each response its own design.
    family : str or Family, default "t"
        "normal", "t", "slash", "powerexp", or an instance from `bcell.families`.
    lmbda : float, sequence or dict, optional
        None estimates every lambda and a number fixes them all; 0 gives the log-elliptical
        model. A sequence, with None for those to estimate, or a dict by response fixes some.
    diagonal : bool, default False
        Hold the off-diagonal entries of the dispersion at 0, to test for association.
    normalizer : {"auto", "scipy"}
        How the probability of the support is computed. "scipy" uses SciPy's randomised
        CDFs with a fixed seed, for the normal and t families; it is slower and less exact.
        Where SciPy's value is wrong, the default's is used, with a warning.
    missing : {"none", "drop", "raise"}
        "drop" leaves out rows with a missing value; the other two refuse them.
    exog_dispersion : array_like, optional
        Covariates z of the dispersion, ``Sigma_i = D_i Sigma D_i`` with
        ``log D_i,kk = z_i' gamma_k``. Sigma carries the intercept.
    offset : array_like, optional
        Added to log mu: one value a row, or n by p.
    freq_weights : array_like, optional
        How many times each row counts.
    weights : array_like, optional
        Sampling weights. They are scaled to a mean of 1, and give a pseudo-likelihood with
        a sandwich covariance.

    Notes
    -----
    The parameter vector holds the free parameters: beta by response, lambda, the upper
    triangle of Sigma by rows, the family's shapes, then gamma by response.

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets
    >>> men = datasets.load_diet().query("sex == 'Male' and age >= 60 and fiber > 0")
    >>> res = BoxCoxElliptical(men[["protein", "fiber"]]).fit()
    >>> res.lmbda.round(1).tolist()
    [0.3, 0.3]
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        family: str | Family = "t",
        lmbda: Any = None,
        diagonal: bool = False,
        normalizer: str = "auto",
        missing: str = "none",
        exog_dispersion: Any = None,
        offset: Any = None,
        freq_weights: Any = None,
        weights: Any = None,
        **kwargs: Any,
    ) -> None:
        options.refuse_unknown(kwargs, type(self).__name__, _MODEL_KEYWORDS + _DATA_KEYWORDS)
        family = resolve(family)
        normalizer = options.one_of(normalizer, "normalizer", ("auto", "scipy"))
        if not isinstance(diagonal, bool | np.bool_):
            raise TypeError(f"diagonal must be True or False, but is {diagonal!r}.")
        sample = endog
        if not isinstance(sample, Sample):
            sample = read_arrays(
                endog,
                exog,
                exog_dispersion=exog_dispersion,
                offset=offset,
                freq_weights=freq_weights,
                weights=weights,
                missing=missing,
            )
        fixed = options.fixed_lambdas(lmbda, sample.schema)
        layout = layout_for(sample.schema, fixed, family, bool(diagonal))
        check_rows(sample, layout.free.size)
        if normalizer == "scipy":
            example = layout.family_with(shape_starts(layout)[0])
            if not supports(example.law(layout.p), normalizer):
                raise ValueError(
                    f"SciPy has no CDF for the {family.name} family, only for the normal and t. "
                    f"Use normalizer='auto'."
                )
        self._attach(sample.schema, layout, normalizer, sample)

    def _attach(
        self, schema: Schema, layout: Layout, normalizer: str, sample: Sample | None
    ) -> None:
        """Take on a model and its data, or no data, and set what statsmodels expects."""
        self._schema, self._layout = schema, layout
        self._with_data = None if sample is None else Problem(sample, layout, normalizer)
        columns = [design.names for design in schema.location]
        slopes = () if schema.dispersion is None else schema.dispersion.names
        self._names = layout.names(schema.responses, columns, slopes)

        if sample is None:
            super().__init__(np.ones((2, layout.p)), hasconst=False)
            self.endog = self.data.endog = self.data.orig_endog = None
        else:
            designs = sample.rows.exog
            exog = designs[0] if all(x is designs[0] for x in designs) else np.hstack(designs)
            endog = sample.endog
            if schema.pandas:
                labels = list(schema.responses)
                endog = pd.DataFrame(endog, index=sample.rows.index, columns=labels, copy=False)
                own = columns[0] if exog is designs[0] else self._names[: exog.shape[1]]
                exog = pd.DataFrame(exog, index=sample.rows.index, columns=list(own), copy=False)
            super().__init__(endog, exog, hasconst=False)
            self.data.frame = sample.frame
            if sample.freq_weights is not None:
                # statsmodels' sandwich functions take this in place of score_obs.
                self.jac = self._counted_scores
        self.data.xnames = list(self._names)
        self.data.ynames = list(schema.responses) if layout.p > 1 else schema.responses[0]
        self.family, self.normalizer, self.diagonal = layout.family, normalizer, layout.diagonal
        self.nparams = layout.free.size
        self.k_extra = self.nparams - sum(layout.widths) - layout.gamma.size
        if schema.formula is not None:
            self.formula = schema.formula

    @classmethod
    def _restore(
        cls, schema: Schema, layout: Layout, normalizer: str, sample: Sample | None
    ) -> BoxCoxElliptical:
        """Return a model from checked parts."""
        model: BoxCoxElliptical = cls.__new__(cls)
        model._attach(schema, layout, normalizer, sample)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        sample = None if self._with_data is None else self._with_data.sample
        return self._restore, (self._schema, self._layout, self.normalizer, sample)

    @property
    def _problem(self) -> Problem:
        if self._with_data is None:
            raise ValueError(
                "This needs the data of the fit, which remove_data() has dropped. "
                "Predictions for new rows, the parameters and the summary still work."
            )
        return self._with_data

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        *,
        dispersion: str | None = None,
        eval_env: Any = None,
        **kwargs: Any,
    ) -> BoxCoxElliptical:
        """Create a model from a formula and a table.

        Parameters
        ----------
        formula : str or sequence of str
            Such as ``"protein + fiber ~ age + sex"``. A list of formulas gives the
            responses different covariates.
        data : DataFrame
            The variables.
        subset : array_like, optional
            The rows to use, as a mask or as index labels.
        drop_cols : sequence of str, optional
            Columns to leave out of the design.
        dispersion : str, optional
            A formula for the dispersion, such as ``"~ age"``.
        eval_env : int or mapping, optional
            Where names that are not in `data` are found; by default, in the caller.
        **kwargs
            As for the class. `missing` defaults to "drop", and `offset` and the weights
            may name columns.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> growth = datasets.load_growth()
        >>> model = BoxCoxElliptical.from_formula("height ~ age", growth, family="normal")
        >>> model.exog_names
        ['height:Intercept', 'height:age', 'lambda[height]', 'dispersion[height,height]']
        """
        known = (*_MODEL_KEYWORDS, *_DATA_KEYWORDS, "dispersion", "subset", "drop_cols", "eval_env")
        options.refuse_unknown(kwargs, "from_formula", known)
        sample = read_formula(
            formula,
            data,
            dispersion=dispersion,
            subset=subset,
            drop_cols=drop_cols,
            namespace=caller_namespace(eval_env, 1),
            **{key: kwargs.pop(key) for key in _DATA_KEYWORDS if key in kwargs},
        )
        return cls(sample, **kwargs)

    def initialize(self) -> None:
        """Do nothing: the designs were checked when they were read."""

    @property
    def df_model(self) -> int:
        """The number of slopes, in log mu and in the dispersion."""
        constants = sum(c is not None for c in self._problem.cases.basis.constant)
        return int(self.nparams - self.k_extra - constants)

    @property
    def df_resid(self) -> int:
        """The number of cases less the number of free parameters."""
        return int(self._problem.nobs - self.nparams)

    @property
    def start_params(self) -> Array:
        """The first start of `fit`."""
        objective = self._problem.objective
        return to_natural(self._layout, objective.cases.basis, usual_start(objective))[0]

    def _at(self, params: Any) -> Natural:
        values = options.in_order(params, self._names)
        if values.shape != (self.nparams,):
            raise ValueError(
                f"The model has {self.nparams} parameters, but got an array of shape "
                f"{values.shape}. They are, in order: {', '.join(self._names)}."
            )
        return Natural(self._problem.objective.likelihood, values)

    def loglikeobs(self, params: Any) -> Array:
        """Return each row's log density times its weight; minus infinity outside the model."""
        values = self._at(params).values() + self._problem.log_jacobians()
        return values if self._problem.weights is None else values * self._problem.weights

    def nloglikeobs(self, params: Any) -> Array:
        """Return minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> Array:
        """Return the gradient of `loglikeobs`, one row a case."""
        scores = np.vstack([block for _, block in self._at(params).scores()])
        return scores if self._problem.weights is None else scores * self._problem.weights[:, None]

    def _counted_scores(self, params: Any) -> CountedScores:
        counts = np.asarray(self._problem.sample.freq_weights, dtype=np.int64)
        return CountedScores(self.score_obs(params) / counts[:, None], counts)

    def score(self, params: Any) -> Array:
        """Return the gradient of the log-likelihood."""
        weights, total = self._problem.weights, np.zeros(self.nparams)
        for rows, block in self._at(params).scores():
            total += block.sum(axis=0) if weights is None else weights[rows] @ block
        return total

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the log-likelihood."""
        return self._at(params).hessian()

    def information(self, params: Any) -> Array:
        """Return the observed information, minus `hessian`."""
        return -self.hessian(params)

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        """Refuse: this model's Hessian is not a weighted product of one design."""
        raise NotImplementedError("The Hessian has no single factor a case. Use hessian(params).")

    def expandparams(self, params: Any) -> Array:
        """Return the vector of the model with nothing fixed, the fixed values filled in."""
        layout = self._layout
        whole, own = self._unrestricted(), self._at(params).full
        full = np.zeros(whole.size)
        full[: layout.blocks.size + layout.corr.size] = own[: layout.blocks.size + layout.corr.size]
        full[whole.shape] = layout.family_with(own[layout.shape].tolist()).values
        return np.asarray(full[whole.free])

    def reduceparams(self, params: Any) -> Array:
        """Invert `expandparams`."""
        schema = self._schema
        slopes = () if schema.dispersion is None else schema.dispersion.names
        names = self._unrestricted().names(
            schema.responses, [d.names for d in schema.location], slopes
        )
        return np.asarray(params, dtype=float)[[names.index(name) for name in self._names]]

    def _unrestricted(self) -> Layout:
        family = self.family.with_values([None] * len(self.family.shapes))
        return layout_for(self._schema, np.full(self._layout.p, np.nan), family, False)

    def predict(self, params: Any, exog: Any = None, which: str = "median", **kwargs: Any) -> Any:
        """Predict at any parameters; the keywords are those of the results' `predict`."""
        estimate = Estimate.of(self._problem.objective, self._at(params).working())
        return prediction.predict(self, estimate, exog, which=which, **kwargs)

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        callback: Callable[[Array], object] | None = None,
        retall: bool = False,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        skip_hessian: bool = False,
        warn_convergence: bool = True,
        highest: bool = False,
        **kwargs: Any,
    ) -> BoxCoxEllipticalResults:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            A start to try before the model's own.
        method : str, default "newton"
            "newton" is a trust-region Newton method. statsmodels' "bfgs", "lbfgs", "nm",
            "cg", "ncg", "powell", "basinhopping" and "minimize" run first, and Newton's
            method takes over from where they end.
        maxiter : int, optional
            Iterations a run. If the first run uses them up, the fit stops there. Without it,
            the search is cut short on data that warns of a derived response.
        full_output : bool
            Accepted as in statsmodels; `mle_retvals` is always filled.
        disp : bool, default False
            Print how the fit ended.
        callback : callable, optional
            Called with the parameters at each iteration of the first run, and at the end.
        retall : bool, default False
            Keep those parameters in ``mle_retvals["allvecs"]``.
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            By default the observed information, or "HC0" with sampling weights.
        cov_kwds : dict, optional
            For "cluster": ``groups``, one label a row, and ``use_correction`` (default True).
        use_t : bool, optional
            Refer tests and intervals to t and F laws instead of normal and chi-squared.
        skip_hessian : bool, default False
            Leave the standard errors NaN.
        warn_convergence : bool, default True
            Whether a fit that does not converge warns.
        highest : bool, default False
            With covariates in the dispersion the highest maximum can be a remote one, where
            huge slopes in mu and in the dispersion cancel and neither can be interpreted. By
            default the fit is then the best ordinary maximum, with a warning, unless that may be
            below the fit of a nested model. True takes the highest.
        **kwargs
            Options of statsmodels' optimiser, such as ``gtol``. For "newton", a ``tol``
            below 1e-8 tightens the gradient test, ``mle_retvals["decrement"] < tol``.

        Returns
        -------
        BoxCoxEllipticalResults

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> model = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals())
        >>> model.fit(cov_type="HC0").converged
        True
        """
        problem, layout = self._problem, self._layout
        method = options.one_of(method, "method", METHODS)
        own = ("start_params", "method", "maxiter", "disp", "callback", "cov_type", "cov_kwds")
        options.refuse_unknown(kwargs, f"fit(method={method!r})", own + METHODS[method])
        maxiter = None if maxiter is None else options.count(maxiter, "maxiter", 0)
        if not kwargs.get("tol", 1) > 0:
            raise ValueError(f"tol must be positive, but is {kwargs['tol']!r}.")
        weighted = problem.sample.weights is not None
        cov_type = options.one_of(
            cov_type or ("HC0" if weighted else "nonrobust"),
            "With sampling weights, cov_type" if weighted else "cov_type",
            ("nonrobust", "HC0", "cluster")[weighted:],
        )
        sandwich = problem.sandwich(cov_type, cov_kwds or {})
        start = None if start_params is None else self._at(start_params).working()
        objective, path = problem.objective, []

        def visit(x: Array) -> None:
            path.append(to_natural(layout, objective.cases.basis, x)[0])
            if callback is not None:
                callback(path[-1])

        cautions = remarks.warn_of_data(problem.cautions)
        watched, found = visit if callback is not None or retall else None, None
        if (method, maxiter) == ("newton", None) and start is None:
            found = problem.brief_maximum(watched)
        found = found or find(objective, start, method, maxiter, watched, kwargs, highest)
        if watched and not np.array_equal(
            path[-1:], [to_natural(layout, objective.cases.basis, found.run.x)[0]]
        ):
            visit(found.run.x)
        fit = conclude(found, problem.log_jacobian, sandwich, errors=not skip_hessian)
        clusters = None if sandwich is None else sandwich.clusters
        groups = None if clusters is None else int(clusters.max()) + 1
        settings = Settings(
            problem.nobs, weighted, method, maxiter, cov_type, groups, bool(use_t), cautions
        )
        results = BoxCoxEllipticalResults(self, fit, settings)
        if retall:
            results.mle_retvals["allvecs"] = path
        if disp:
            ending = "terminated successfully" if fit.converged else "did not converge"
            print(f"Optimization {ending}.")
            print(f"         Current function value: {-fit.llf / problem.nobs:f}")
            print(f"         Iterations: {fit.iterations}")
        skip = (ConvergenceWarning,) * (not warn_convergence) + (
            HessianInversionWarning,
        ) * skip_hessian
        remarks.warn(fit, self._schema.responses, cautions, skip=skip)
        return results
