"""The model class: signatures and docstrings in the manner of statsmodels.

`bcell._input` turns the arguments into a `Problem`. `bcell._model_parts` does the methods' work.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from bcell._data.predictors import FORMULA_KEYWORDS
from bcell._estimation.estimate import Estimate
from bcell._estimation.local.starts import usual_start
from bcell._inference.statsmodels_sandwich import (
    USE_COV_TYPE,
    CountedScores,
    need_no_penalty,
    need_regular_point,
)
from bcell._input import checked_problem, sample_from_arrays, sample_from_formula
from bcell._model_parts import parameters
from bcell._model_parts.arguments import DATA_KEYWORDS, MODEL_KEYWORDS, caller_namespace
from bcell._model_parts.base import ProblemModel
from bcell._model_parts.fit_request import checked_request, fit_as_requested, print_ending
from bcell._prediction.answers.predict import predict
from bcell._report.data_notes import warn_of_data
from bcell._report.notes import warn_of_fit
from bcell._results import BoxCoxEllipticalResults, Table
from bcell._typing import Array
from bcell._util.options import refuse_unknown
from bcell.families.base import Family


class BoxCoxElliptical(ProblemModel):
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
        # `from_formula` has read its data already.
        sample = kwargs.pop("_sample", None)
        # Reading refuses a formula here, with better advice than an unknown keyword would get.
        formulas = {key: kwargs.pop(key) for key in FORMULA_KEYWORDS if key in kwargs}
        refuse_unknown(kwargs, type(self).__name__, (*MODEL_KEYWORDS, *DATA_KEYWORDS, "zeros"))
        if sample is None:
            sample = sample_from_arrays(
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
        self._set_problem(checked_problem(sample, family, lmbda, diagonal, normalizer))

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
        known = dict.fromkeys((*MODEL_KEYWORDS, *DATA_KEYWORDS, *FORMULA_KEYWORDS))
        refuse_unknown(kwargs, "from_formula", (*known, "subset", "drop_cols", "eval_env"))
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
        # The constructor runs, as in statsmodels, so that a subclass can change these options.
        return cls(
            None,
            family=family,
            lmbda=lmbda,
            diagonal=diagonal,
            normalizer=normalizer,
            _sample=sample,
        )

    def initialize(self) -> None:
        """Do nothing: the designs were checked when they were read."""

    @property
    def df_model(self) -> int:
        """The number of slopes, in every parameter."""
        constants = self._problem.objective.cases.constants
        n_constants = sum(constant is not None for constant in constants)
        return self._problem.layout.n_regression_coefficients - n_constants

    @property
    def df_resid(self) -> int:
        """The number of cases less the number of free parameters."""
        return int(self._problem.nobs - self.nparams)

    @property
    def start_params(self) -> Array:
        """The first start of `fit`."""
        objective = self._problem.objective
        return Estimate.of(objective, usual_start(objective)).params

    def loglikeobs(self, params: Any) -> Array:
        """Return each row's log density times its weight; minus infinity outside the model."""
        return parameters.weighted_log_densities(self._problem, params)

    def nloglikeobs(self, params: Any) -> Array:
        """Return minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> Array:
        """Return the gradient of `loglikeobs`, one row a case."""
        return parameters.weighted_scores(self._problem, params)

    def jac(self, params: Any) -> Array | CountedScores:
        """Return the scores for statsmodels' sandwich functions, or refuse if they do not apply.

        Those functions take this in place of `score_obs`. Prefer the `cov_type` of `fit`.
        """
        need_no_penalty(self._problem)
        need_regular_point(self._problem, parameters.point_of(self._problem, params))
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
        return parameters.total_score(self._problem, params)

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the log-likelihood.

        It leaves out the penalty of any ``s()``, and its inverse is then not the covariance.
        """
        return parameters.likelihood_at(self._problem, params).hessian()

    def information(self, params: Any) -> Array:
        """Return the observed information, minus `hessian`."""
        return -self.hessian(params)

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        """Refuse: this model's Hessian is not a weighted product of one design."""
        raise NotImplementedError("The Hessian has no single factor a case. Use hessian(params).")

    def expandparams(self, params: Any) -> Array:
        """Return the vector of the model with nothing fixed, the fixed values filled in."""
        return parameters.expanded(self._problem, params)

    def reduceparams(self, params: Any) -> Array:
        """Invert `expandparams`."""
        return parameters.reduced(self._problem, params)

    def predict(self, params: Any, exog: Any = None, which: str = "median", **kwargs: Any) -> Table:
        """Predict at any parameters; the keywords are those of the results' `predict`."""
        parameters.need_no_random_intercepts(self._problem)
        point = parameters.point_of(self._problem, params)
        estimate = Estimate.of(self._problem.objective, point)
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
        request = checked_request(
            problem,
            start_params=start_params,
            method=method,
            maxiter=maxiter,
            callback=callback,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
            highest=highest,
            keywords=kwargs,
        )
        cautions = problem.sample.doubts + warn_of_data(problem.cautions)
        fit, path = fit_as_requested(
            problem,
            request,
            cautions,
            errors=not skip_hessian,
            keep_path=retall,
            progress_bar=not disp,
        )
        results = BoxCoxEllipticalResults(self, fit)
        if retall:
            results.mle_retvals["allvecs"] = path
        if disp:
            print_ending(fit)
        silenced: list[type[Warning]] = []
        if not warn_convergence:
            silenced.append(ConvergenceWarning)
        if skip_hessian:
            silenced.append(HessianInversionWarning)
        warn_of_fit(fit, skip=tuple(silenced))
        return results
