"""The model class: statsmodels' face on a `Problem`."""

from __future__ import annotations

import inspect
import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    ValueWarning,
)

from bcell._data.incomplete.censoring import LIMIT_KEYWORDS
from bcell._data.predictors import FORMULA_KEYWORDS, TABLE_KEYWORDS
from bcell._data.sample import Sample
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit, Settings, conclude, find, penalized
from bcell._estimation.local.starts import usual_start
from bcell._estimation.problem import Problem, problem_for
from bcell._estimation.sandwich import COV_TYPES, sandwich_for
from bcell._estimation.search.multistart import Options
from bcell._estimation.search.statsmodels_optimizers import METHODS
from bcell._inference.statsmodels_sandwich import (
    USE_COV_TYPE,
    CountedScores,
    need_no_penalty,
    need_regular_point,
)
from bcell._input import sample_from_arrays, sample_from_formula
from bcell._likelihood.public_params import PublicLikelihood, fault_in
from bcell._prediction.quantities import predict
from bcell._report import notes as remarks
from bcell._results import BoxCoxEllipticalResults, Table
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.messages import warn
from bcell._util.progress import working
from bcell.families.base import Family

DATA_KEYWORDS = (*TABLE_KEYWORDS, "offset", "freq_weights", "weights", "missing", *LIMIT_KEYWORDS)
_MODEL_KEYWORDS = ("family", "lmbda", "diagonal", "normalizer")


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the variables that a formula may use, `depth` frames above this function's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace  # type: ignore[no-any-return]
    if eval_env == -1:
        return {}
    further = 0 if eval_env is None else _options.count(eval_env, "eval_env, unless a dict,", 0)
    frame = inspect.currentframe()
    for _ in range(1 + depth + further):
        if frame is None:
            break
        frame = frame.f_back
    if frame is None:
        raise ValueError(f"eval_env is {eval_env}, but the caller has fewer frames above it.")
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def problem_of(model: object) -> Problem:
    """Return the record behind a model. Refuse anything else."""
    if not isinstance(model, BoxCoxElliptical):
        raise TypeError(f"This needs a BoxCoxElliptical model, not a {type(model).__name__}.")
    return model._problem


class BoxCoxElliptical(GenericLikelihoodModel):  # type: ignore[misc]
    """Box-Cox elliptical regression for one or more positive responses.

    The model is ``log mu_ik = x_i' beta_k``. Every quantile of a response is mu times a
    constant, so ``exp(beta)`` is a ratio of medians while no other parameter has covariates.

    Parameters
    ----------
    endog : array_like
        The responses, n by p or one-dimensional, all positive. At most 50. A cell may also be a
        laboratory's text, such as "<0.28" or ">500", or a `pandas.Interval`.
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
    missing : {"none", "drop", "raise", "marginalize"}
        "drop" leaves out rows with a missing value, and "none" and "raise" refuse them.
        "marginalize" uses every row that has its covariates and some response.
    exog_dispersion : array_like or dict, optional
        Covariates z of the dispersion, ``Sigma_i = D_i Sigma D_i`` with
        ``log D_i,kk = z_i' gamma_k``. Sigma carries the intercept. A dict by response name gives
        each its own.
    offset : array_like, optional
        Added to log mu: one value a row, or n by p.
    freq_weights : array_like, optional
        How many times each row counts.
    weights : array_like, optional
        Sampling weights. They are scaled to a mean of 1, and give a pseudo-likelihood with
        a sandwich covariance.
    exog_lmbda : array_like or dict, optional
        Covariates of every lambda that is estimated, or of some by response name.
    exog_shape : array_like, optional
        Covariates of the log of each estimated shape, or of the logit of a share.
    exog_correlation : array_like, optional
        Covariates of Fisher's z of each correlation. For three or more responses that is the
        entry of the correlation matrix's logarithm, which keeps the matrix positive definite.
    censor_below, censor_above : float, array_like or dict, optional
        Limits of detection, by response name if there are several: one number, or one a row. A
        value at or beyond its limit is censored there. Booleans flag the cases whose own value
        is the limit.
    zeros : bool or dict, optional
        True gives each response that has zeros a probability of being 0. A dict names them.
    exog_zeros : array_like or dict, optional
        Covariates of the log odds of a zero, which has an intercept of its own.

    Notes
    -----
    The parameter vector holds the free parameters: beta by response, lambda, the upper
    triangle of Sigma by rows, the family's shapes, then the slopes of the scale, of lambda, of the
    shapes and of the correlations, and last the zero models. Lambda, Sigma and the shapes are those
    at covariates of 0.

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
        exog_lmbda: Any = None,
        exog_shape: Any = None,
        exog_correlation: Any = None,
        censor_below: Any = None,
        censor_above: Any = None,
        zeros: Any = None,
        exog_zeros: Any = None,
        **kwargs: Any,
    ) -> None:
        formulas = {key: kwargs.pop(key) for key in FORMULA_KEYWORDS if key in kwargs}
        known = (*_MODEL_KEYWORDS, *DATA_KEYWORDS, "zeros")
        _options.refuse_unknown(kwargs, type(self).__name__, known)
        if not isinstance(endog, Sample | Problem):
            endog = sample_from_arrays(
                endog,
                exog,
                lmbda=lmbda,
                exog_dispersion=exog_dispersion,
                exog_lmbda=exog_lmbda,
                exog_shape=exog_shape,
                exog_correlation=exog_correlation,
                offset=offset,
                freq_weights=freq_weights,
                weights=weights,
                missing=missing,
                censor_below=censor_below,
                censor_above=censor_above,
                zeros=zeros,
                exog_zeros=exog_zeros,
                **formulas,
            )
        if isinstance(endog, Sample):
            endog = problem_for(endog, family, lmbda, diagonal, normalizer)
        self._problem: Problem = endog
        schema, layout, sample, names = endog.schema, endog.layout, endog.data, endog.names

        if sample is None:
            super().__init__(np.ones((2, layout.p)), hasconst=False)
            self.endog = self.data.endog = self.data.orig_endog = None
        else:
            designs, endog = sample.rows.exog, sample.endog
            exog = designs[0] if all(x is designs[0] for x in designs) else np.hstack(designs)
            if schema.pandas:
                labels = list(schema.responses)
                endog = pd.DataFrame(endog, index=sample.rows.index, columns=labels, copy=False)
                own = schema.location[0].names if exog is designs[0] else names[: exog.shape[1]]
                exog = pd.DataFrame(exog, index=sample.rows.index, columns=list(own), copy=False)
            super().__init__(endog, exog, hasconst=False)
            self.data.frame = sample.frame
        self.data.xnames = list(names)
        self.data.ynames = list(schema.responses) if layout.p > 1 else schema.responses[0]
        self.family, self.diagonal = layout.family, layout.diagonal
        self.normalizer, self.nparams = self._problem.normalizer, len(names)
        self.k_extra = self.nparams - layout.slopes
        if schema.formula is not None:
            self.formula = schema.formula

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._problem,)

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        *,
        dispersion: str | Mapping[Any, str | None] | None = None,
        shape: str | None = None,
        correlation: str | None = None,
        zeros: bool | str | Mapping[Any, bool | str | None] | None = None,
        eval_env: Any = None,
        family: str | Family = "t",
        lmbda: Any = None,
        diagonal: bool = False,
        normalizer: str = "auto",
        missing: str = "drop",
        offset: Any = None,
        freq_weights: Any = None,
        weights: Any = None,
        censor_below: Any = None,
        censor_above: Any = None,
        exog_dispersion: Any = None,
        exog_lmbda: Any = None,
        exog_shape: Any = None,
        exog_correlation: Any = None,
        exog_zeros: Any = None,
        **kwargs: Any,
    ) -> BoxCoxElliptical:
        """Create a model from a formula and a table.

        Parameters
        ----------
        formula : str or sequence of str
            Such as ``"protein + fiber ~ age + sex"``. A list of formulas gives the
            responses different covariates. In any formula, ``s(age)`` is a penalised spline, with
            the options `k`, `df`, `by`, `cyclic` and `monotone`; ``s(age, height)`` is a surface,
            and ``re(site)`` gives random intercepts.
        data : DataFrame
            The variables.
        subset : array_like, optional
            The rows to use, as a mask or as index labels.
        drop_cols : sequence of str, optional
            Columns to leave out of the design.
        dispersion : str or dict, optional
            A formula for the log of the scale, such as ``"~ age"``, or one by response.
        shape : str, optional
            A formula for each of the family's estimated shapes, on the log scale (the logit for
            a share).
        correlation : str, optional
            A formula for Fisher's z of each correlation.
        zeros : bool, str or dict, optional
            True or a formula for the log odds of a zero, for each response that has zeros, or
            either of those by response.
        eval_env : int or mapping, optional
            Where names that are not in `data` are found; by default, in the caller.
        family, diagonal, normalizer
            As for the class.
        lmbda : float, str, sequence or dict, optional
            As for the class, or a formula, or a mix of formulas and fixed values, as in
            ``{"weight": "~ age", "height": 1}``.
        missing : {"drop", "none", "raise", "marginalize"}
            As for the class, but the default is "drop".
        offset, freq_weights, weights, censor_below, censor_above : optional
            As for the class, or the names of columns.
        exog_dispersion, exog_lmbda, exog_shape, exog_correlation, exog_zeros : optional
            As for the class: tables of covariates, in place of those parameters' formulas.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> growth = datasets.load_growth()
        >>> model = BoxCoxElliptical.from_formula("height ~ age", growth, family="normal")
        >>> model.exog_names
        ['height:Intercept', 'height:age', 'lambda[height]', 'dispersion[height,height]']
        >>> lms = {"dispersion": "~ age", "lmbda": "~ age", "family": "normal"}
        >>> BoxCoxElliptical.from_formula("weight ~ age", growth, **lms).exog_names[4:]
        ['dispersion[weight]:age', 'lambda[weight]:age']
        """
        known = dict.fromkeys((*_MODEL_KEYWORDS, *DATA_KEYWORDS, *FORMULA_KEYWORDS))
        _options.refuse_unknown(kwargs, "from_formula", (*known, "subset", "drop_cols", "eval_env"))
        sample = sample_from_formula(
            formula,
            data,
            dispersion=dispersion,
            lmbda=lmbda,
            shape=shape,
            correlation=correlation,
            zeros=zeros,
            subset=subset,
            drop_cols=drop_cols,
            namespace=caller_namespace(eval_env, 1),
            missing=missing,
            offset=offset,
            freq_weights=freq_weights,
            weights=weights,
            censor_below=censor_below,
            censor_above=censor_above,
            exog_dispersion=exog_dispersion,
            exog_lmbda=exog_lmbda,
            exog_shape=exog_shape,
            exog_correlation=exog_correlation,
            exog_zeros=exog_zeros,
        )
        return cls(sample, family=family, lmbda=lmbda, diagonal=diagonal, normalizer=normalizer)

    def initialize(self) -> None:
        """Do nothing: the designs were checked when they were read."""

    @property
    def df_model(self) -> int:
        """The number of slopes, in every parameter."""
        constants = sum(c is not None for c in self._problem.objective.cases.constants)
        return self._problem.layout.slopes - constants

    @property
    def df_resid(self) -> int:
        """The number of cases less the number of free parameters."""
        return int(self._problem.nobs - self.nparams)

    @property
    def start_params(self) -> Array:
        """The first start of `fit`."""
        objective = self._problem.objective
        return Estimate.of(objective, usual_start(objective)).params

    def _in_order(self, params: Any) -> Array:
        values = _options.in_order(params, self._problem.names)
        if values.shape != (self.nparams,):
            raise ValueError(
                f"The model has {self.nparams} parameters, but got an array of shape "
                f"{values.shape}. They are, in order: {', '.join(self._problem.names)}."
            )
        return values

    def _need_no_effects(self) -> None:
        if self._problem.layout.random:
            raise ValueError(
                "The random intercepts of re() are not among the parameters, so parameters alone "
                "give no likelihood or prediction. Use the results' llf, logpdf and predict."
            )

    def _at(self, params: Any) -> PublicLikelihood:
        self._need_no_effects()
        return PublicLikelihood(self._problem.objective.likelihood, self._in_order(params))

    def loglikeobs(self, params: Any) -> Array:
        """Return each row's log density times its weight; minus infinity outside the model."""
        problem = self._problem
        if fault_in(problem.layout, self._in_order(params)):
            return np.full(len(problem.sample.endog), -np.inf)
        values = self._at(params).values() + problem.log_jacobians()
        return np.asarray(values if problem.weights is None else values * problem.weights)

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

    def jac(self, params: Any) -> Array | CountedScores:
        """Return the scores for statsmodels' sandwich functions, or refuse if they do not apply.

        Those functions take this in place of `score_obs`. Prefer the `cov_type` of `fit`.
        """
        need_no_penalty(self._problem)
        need_regular_point(self._problem, self._point(params))
        scores = self.score_obs(params)
        if self._problem.sample.freq_weights is None:
            return scores
        counts = np.asarray(self._problem.sample.freq_weights, dtype=np.int64)
        return CountedScores(scores / counts[:, None], counts)

    @property
    def pinv_wexog(self) -> NoReturn:
        """Absent: statsmodels' ``cov_hc0`` and ``cov_hc1``, which ask for it, are not for this."""
        raise AttributeError(f"Only a least-squares model has 'pinv_wexog'. {USE_COV_TYPE}")

    def score(self, params: Any) -> Array:
        """Return the gradient of the log-likelihood."""
        weights, total = self._problem.weights, np.zeros(self.nparams)
        for rows, block in self._at(params).scores():
            total += block.sum(axis=0) if weights is None else weights[rows] @ block
        return total

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the log-likelihood.

        It leaves out the penalty of any ``s()``, and its inverse is then not the covariance.
        """
        return self._at(params).hessian()

    def information(self, params: Any) -> Array:
        """Return the observed information, minus `hessian`."""
        return -self.hessian(params)

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        """Refuse: this model's Hessian is not a weighted product of one design."""
        raise NotImplementedError("The Hessian has no single factor a case. Use hessian(params).")

    def expandparams(self, params: Any) -> Array:
        """Return the vector of the model with nothing fixed, the fixed values filled in."""
        layout, known = (
            self._problem.layout,
            dict(zip(self.exog_names, self._in_order(params), strict=True)),
        )
        whole = self._unrestricted()
        fixed: dict[str, Any] = {"lmbda": layout.lmbda, "shape": layout.family.values}
        return np.array(
            [
                known[name]
                if name in known
                else fixed[key][k]
                if key in fixed and not column
                else 0.0
                for name, (key, k, column) in zip(
                    whole.names, whole.layout.coefficients, strict=True
                )
            ]
        )

    def reduceparams(self, params: Any) -> Array:
        """Invert `expandparams`."""
        names = self._unrestricted().names
        values = _options.in_order(params, names)
        if values.shape != (len(names),):
            raise ValueError(
                f"With nothing fixed the model has {len(names)} parameters, but got an array of "
                f"shape {values.shape}. They are, in order: {', '.join(names)}."
            )
        return values[[names.index(name) for name in self._problem.names]]

    def _unrestricted(self) -> Problem:
        layout, family = (
            self._problem.layout,
            self.family.with_values([None] * len(self.family.shapes)),
        )
        free = replace(layout, lmbda=np.full(layout.p, np.nan), family=family, diagonal=False)
        return replace(self._problem, layout=free)

    def _point(self, params: Any) -> Array:
        objective = self._problem.objective
        found = PublicLikelihood(objective.likelihood, self._in_order(params))
        return objective.coordinates.of(found.coefficients)

    def _start(self, params: Any) -> Array:
        """Return `start_params` as a point, with a warning if a shape had to move to its limit."""
        point = self._point(params)
        given = self._in_order(params)
        start = Estimate.of(self._problem.objective, point)
        moved = start.at_limit & np.isfinite(start.params) & ~np.isclose(start.params, given)
        for at in self._problem.layout.where["shape"][:, 0]:
            if moved[at]:
                warn(
                    f"start_params has {self._problem.names[at]} = {given[at]:g}, which is beyond "
                    f"the range that is searched. The fit starts from {start.params[at]:g}.",
                    ValueWarning,
                )
        return point

    def predict(self, params: Any, exog: Any = None, which: str = "median", **kwargs: Any) -> Table:
        """Predict at any parameters; the keywords are those of the results' `predict`."""
        self._need_no_effects()
        estimate = Estimate.of(self._problem.objective, self._point(params))
        return predict(self._problem, estimate, exog, which, kwargs)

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
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "survey"}, optional
            By default the observed information, or "HC0" with sampling weights.
        cov_kwds : dict, optional
            For "cluster": ``groups``, a label a row or a column's name, or two of those for
            two-way clustering; and ``use_correction`` (default True). For "survey": ``strata``,
            and the sampling units within them as ``groups``. Labelled rows that the fit leaves
            out, as `subset` does, still count in the design.
        use_t : bool, optional
            Refer tests and intervals to t and F laws instead of normal and chi-squared. A
            survey does by default, with the design's degrees of freedom. With clusters or a
            survey, a joint test then uses the adjusted F of Korn and Graubard.
        skip_hessian : bool, default False
            Leave the standard errors NaN.
        warn_convergence : bool, default True
            Whether a fit that does not converge warns.
        highest : bool, default False
            With covariates in the dispersion or in lambda the highest maximum can be a remote one,
            where huge slopes cancel those of mu and none can be interpreted. By
            default the fit is then the best ordinary maximum, with a warning, unless that may be
            below the fit of a nested model. True takes the highest. It does not apply with
            ``s()`` or ``re()``.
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
        problem = self._problem
        methods = ["newton"] if problem.schema.penalized else METHODS
        method = _options.one_of(
            method, "With penalised terms, " * (len(methods) == 1) + "method", methods
        )
        own = ("start_params", "method", "maxiter", "disp", "callback", "cov_type", "cov_kwds")
        _options.refuse_unknown(kwargs, f"fit(method={method!r})", own + METHODS[method])
        maxiter = None if maxiter is None else _options.count(maxiter, "maxiter", 0)
        tolerance = kwargs.get("tol", math.inf)
        if not tolerance > 0:
            raise ValueError(f"tol must be positive, but is {tolerance!r}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the parameters, but is {callback!r}.")
        highest = _options.flag(highest, "highest")
        if highest and problem.schema.penalized:
            warn(
                "highest=True has no effect with s() or re(), since such a fit makes one run and "
                "has no maxima to choose from. To look for another, pass start_params.",
                ValueWarning,
            )
        weighted = problem.sample.weights is not None
        cov_type = _options.one_of(
            cov_type or ("HC0" if weighted else "nonrobust"),
            "With sampling weights, cov_type" if weighted else "cov_type",
            list(COV_TYPES)[weighted:],
        )
        use_t = _options.flag(use_t, "use_t", default=cov_type == "survey")
        sandwich = sandwich_for(problem, cov_type, {} if cov_kwds is None else cov_kwds)
        start = None if start_params is None else self._start(start_params)
        path: list[Array] = []

        def see(params: Array) -> None:
            path.append(params)
            if callback is not None:
                callback(params)

        def visit(x: Array) -> None:
            see(Estimate.of(problem.objective, x).params)

        cautions = (*problem.sample.doubts, *remarks.warn_of_data(problem.cautions))
        watched = callback is not None or retall
        options = Options(start, maxiter, visit if watched else None, highest)
        with working("fit", show=False if disp else None):
            if problem.schema.penalized:
                estimate, outcome = penalized(
                    problem, options, sandwich, not skip_hessian, None, tolerance
                )
            else:
                found = find(problem, options, method, kwargs)
                estimate, outcome = conclude(problem, found, sandwich, errors=not skip_hessian)
        if watched and not np.array_equal(path[-1:], [estimate.params]):
            see(estimate.params)
        groups, strata = sandwich.counts if sandwich else (None, 1)
        settings = Settings(
            problem.nobs, weighted, method, maxiter, cov_type, groups, use_t, cautions, strata
        )
        fit = Fit(problem, estimate, outcome, settings, sandwich=sandwich if groups else None)
        results = BoxCoxEllipticalResults(self, fit)
        if retall:
            results.mle_retvals["allvecs"] = path
        if disp:
            ending = "terminated successfully" if outcome.converged else "did not converge"
            print(f"Optimization {ending}.")
            print(f"         Current function value: {-outcome.llf / problem.nobs:f}")
            print(f"         Iterations: {outcome.iterations}")
        skip = (ConvergenceWarning,) * (not warn_convergence) + (
            HessianInversionWarning,
        ) * skip_hessian
        remarks.warn(fit, skip=skip)
        return results
