"""The public results class: its signatures, docstrings and labels.

It holds a `Fit`. Each method passes that record to the function that does the work, in
`bcell._inference`, `bcell._prediction`, `bcell._report` or `bcell._storage`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.iolib import summary2
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.tools import eval_measures

from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution
from bcell._estimation.fit import Fit
from bcell._inference import covariance
from bcell._inference.bootstrap import BootstrapResults, bootstrap
from bcell._inference.influence import Influence
from bcell._inference.likelihood import profile_intervals, ratio_tests
from bcell._inference.likelihood.validity import require_maximum_likelihood
from bcell._inference.wald import contrasts, intervals, terms
from bcell._model_parts.base import model_without_data
from bcell._prediction import penalized_terms
from bcell._prediction.answers import cases
from bcell._prediction.answers.distribution import get_distribution, rvs
from bcell._prediction.answers.predict import get_prediction, predict
from bcell._prediction.answers.probability import probability
from bcell._prediction.answers.reference_table import reference_table
from bcell._prediction.uncertainty.prediction_results import PredictionResults
from bcell._report.legend import COVARIANCES
from bcell._report.summary import summarize, summarize_in_frames
from bcell._report.tabulation import Report
from bcell._storage import files, state
from bcell._storage.files import File
from bcell._storage.fingerprint import fingerprint_of
from bcell._typing import Array
from bcell._util import options
from bcell.families.base import Family

# Answers are labelled if pandas or a formula went in, and are arrays otherwise. No annotation can
# tell which. A union with Any lets an editor complete the usual kind, without an assertion first.
Table: TypeAlias = pd.DataFrame | Any
Vector: TypeAlias = pd.Series | Any


class FittedFamily(Family):
    """What a type checker may assume of a fit's family. It has those shapes that its kind has."""

    df: float
    q: float
    beta: float
    share: float
    inflation: float


def fit_of(results: object) -> Fit:
    """Return the record behind some results. Refuse anything else, such as an unfitted model."""
    if not isinstance(results, BoxCoxEllipticalResults):
        hint = ""
        if hasattr(results, "fits"):
            hint = " Pass one response's, from its attribute fits."
        raise TypeError(
            f"This needs the results of a model's fit(), not a {type(results).__name__}.{hint}"
        )
    return results._fit


def state_for_pickle(results: BoxCoxEllipticalResults, data: bool) -> dict[str, Any]:
    """Return the state that a pickle of these results holds."""
    return state.portable_state(fit_of(results), vars(results).get("llnull"), data)


class BoxCoxEllipticalResults(GenericLikelihoodModelResults):  # type: ignore[misc]
    """A fitted Box-Cox elliptical model, as `BoxCoxElliptical.fit` returns it.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
        The free parameters on their natural scale; labelled if pandas or a formula went in.
    coef, lmbda, dispersion, correlation, family
        The estimates in their own shapes, fixed values included. Those with covariates are
        given where these are 0; ``predict(which=...)`` gives them elsewhere.
    llf, aic, bic, llnull, llr, llr_pvalue : float
    nobs, df_model, df_resid, df_modelwc : int
        The numbers of cases, of slopes, of cases less free parameters, and of free parameters.
        With penalised terms the last three are effective numbers.
    edf : Series
        The effective degrees of freedom of each penalised term.
    converged : bool
        Whether the gradient test was met.
    at_boundary : list of str
        The parameters at a limit of their range. Their standard errors are NaN.
    fittedvalues, resid : DataFrame or ndarray
        The medians and the quantile residuals, with a column for each response. Unlike those of
        statsmodels they have that column with one response too, so take ``.squeeze()`` before
        subtracting them from a one-dimensional ``y``.
    mle_retvals : dict
        How the optimiser ended.

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> list(res.params.index)
    ['lead:Intercept', 'lead:age', 'lambda[lead]', 'dispersion[lead,lead]', 'df']
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        # The base class would count the parameters as if there were one response.
        outcome = fit.outcome
        settings = fit.settings
        self.model = model
        self._fit = fit
        self._cache: dict[str, Any] = {}
        self.scale = 1.0
        self.nobs = settings.nobs
        self.converged = outcome.converged
        self.k_constant = sum(constant is not None for constant in fit.estimate.constants)
        self.df_model = fit.df_model
        self.df_resid = self.nobs - fit.n_params
        self.df_resid_inference = fit.df_resid_inference
        self.cov_type = settings.cov_type
        self.cov_kwds = {"description": COVARIANCES[settings.cov_type]}
        self.mle_settings = {"optimizer": settings.method, "maxiter": settings.maxiter}
        self.mle_retvals: dict[str, Any] = {
            "converged": outcome.converged,
            "status": outcome.status,
            "iterations": outcome.iterations,
            "fopt": -outcome.llf / self.nobs,
            "warnflag": int(not outcome.converged),
            "decrement": outcome.decrement,
            "unbounded": outcome.unbounded,
            "llf_error": outcome.llf_error,
            "passed_over": outcome.passed_over,
            "rival_drop": outcome.rival_drop,
            "rival_params": np.array(outcome.rival_params) if outcome.rival_params else None,
        }

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Refuse: results are made by ``fit`` and do not change."""
        raise NotImplementedError("Use model.fit(start_params=params, maxiter=0) instead.")

    @property
    def _results(self) -> BoxCoxEllipticalResults:
        """What statsmodels' MICE takes out of the wrapper that its own results have."""
        return self

    def _by_param(self, values: Array) -> Any:
        """Label a vector or a square matrix by parameter, if pandas went in."""
        if not self._fit.problem.schema.pandas:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=self._fit.problem.names)
        return pd.DataFrame(values, index=self._fit.problem.names, columns=self._fit.problem.names)

    def _by_response(self, values: Array, index: Any = None) -> Any:
        """Label the last axis by response, if pandas went in."""
        if not self._fit.problem.schema.pandas:
            return values
        labels = list(self._fit.problem.schema.labels)
        if values.ndim == 1:
            return pd.Series(values, index=labels)
        return pd.DataFrame(values, index=index, columns=labels)

    # The estimates.

    @property
    def endog(self) -> Array | None:
        """The responses of the rows that were used. A censored cell holds its limit or midpoint."""
        return self.model.endog  # type: ignore[no-any-return]

    @property
    def exog(self) -> Array | None:
        """The covariates of the rows that were used."""
        return self.model.exog  # type: ignore[no-any-return]

    @property
    def params(self) -> Vector:
        """The free parameters: beta, lambda, Sigma's upper triangle, shapes, other slopes."""
        return self._by_param(self._fit.estimate.params.copy())

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.outcome.llf

    @property
    def df_modelwc(self) -> float:
        """The number of free parameters; with penalised terms, their effective number."""
        return cast(float, self._fit.n_params)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each penalised term. A straight line has 1."""
        smoothing = self._fit.estimate.smoothing
        values = [term.edf for term in smoothing.terms] if smoothing else []
        return pd.Series(values, index=self._fit.problem.term_names(), dtype=float, name="edf")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each ``re`` term, the "effect" of each level and its "se", on the link's scale."""
        return penalized_terms.random_effects(self._fit)

    def info_criteria(self, crit: str, dk_params: float = 0) -> float:
        """Return "aic", "bic", "aicc" or "hqic", for `dk_params` more than the free parameters.

        They are NaN with sampling weights.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical(datasets.load_metals()["lead"]).fit()
        >>> res.info_criteria("aic") < res.info_criteria("aicc") < res.info_criteria("bic")
        True
        """
        name = options.one_of(crit, "crit", ("aic", "bic", "aicc", "hqic"))
        if self._fit.settings.weighted:
            return math.nan
        criterion = getattr(eval_measures, name)
        return float(criterion(self.llf, self.nobs, self.df_modelwc + dk_params))

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every free parameter; NaN with sampling weights."""
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting every free parameter; NaN with sampling weights."""
        return self.info_criteria("bic")

    @property
    def at_boundary(self) -> list[str]:
        """The names of the parameters that are at a limit of their range."""
        return [self._fit.problem.names[i] for i in np.flatnonzero(self._fit.estimate.at_limit)]

    @property
    def coef(self) -> Table:
        """Beta, one column a response; 0 where a response does not have the covariate."""
        layout = self._fit.problem.layout
        designs = self._fit.problem.schema.location
        full = layout.full_vector(self._fit.estimate.params)
        names = list(dict.fromkeys(name for design in designs for name in design.names))
        coef = np.zeros((len(names), layout.p))
        for k, design in enumerate(designs):
            rows = [names.index(name) for name in design.names]
            coef[rows, k] = full[layout.index["mu"][k, : len(rows)]]
        return self._by_response(coef, names)

    @property
    def lmbda(self) -> Vector:
        """Each response's lambda, fixed ones included; at covariates of 0 if it has any."""
        return self._by_response(self._fit.estimate.lmbda)

    @property
    def dispersion(self) -> Table:
        """The matrix Sigma, at covariates of 0 if the dispersion has any."""
        layout = self._fit.problem.layout
        full = layout.full_vector(self._fit.estimate.params)
        matrix = layout.correlation_matrix(full[layout.intercepts["correlation"]])
        np.fill_diagonal(matrix, full[layout.intercepts["scale"]])
        return self._by_response(matrix, list(self._fit.problem.schema.labels))

    @property
    def correlation(self) -> Table:
        """The correlation matrix of `dispersion`, which keeps its meaning at every limit."""
        return self._by_response(
            self._fit.estimate.correlation[0].copy(), list(self._fit.problem.schema.labels)
        )

    @property
    def family(self) -> FittedFamily:
        """The family, with its shapes at their estimated or fixed values at covariates of 0."""
        return cast(FittedFamily, self._fit.estimate.family)

    @property
    def normalized_cov_params(self) -> Table:
        """The covariance of `params`."""
        return self.cov_params()

    @property
    def bse(self) -> Vector:
        """Standard errors; NaN for a parameter at a limit."""
        return self._by_param(self._fit.estimate.bse)

    @property
    def tvalues(self) -> Vector:
        """`params` divided by `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Vector:
        """Two-sided Wald tests against 0, which make no sense for variances and shapes."""
        return self._by_param(intervals.pvalues(self._fit))

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals refer to t and F laws."""
        return self._fit.settings.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        use_t = options.flag(value, "use_t")
        self._fit = replace(self._fit, settings=self._fit.settings._replace(use_t=use_t))

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> Report:
        """Summarise the fit, in at most 100 columns.

        Parameters
        ----------
        yname, xname : list of str, optional
            Other names for the responses, and for all of the parameters.
        title : str, optional
        alpha : float, default 0.05
            0.05 gives 95% intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> "lambda[lead]" in str(res.summary())
        True
        """
        return summarize(self, self._fit, yname, xname, title, alpha)

    def summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """Summarise the fit in DataFrames. The arguments are those of `summary`, and a format.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.summary2().tables[1].shape
        (5, 6)
        """
        return summarize_in_frames(self, self._fit, yname, xname, title, alpha, float_format)

    def get_influence(self) -> Influence:
        """Return each case's influence, with the attributes and plots that statsmodels has.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.get_influence().dfbetas.shape
        (5021, 5)
        """
        return Influence(self, self._fit)

    # Wald inference.

    def conf_int(self, alpha: float = 0.05, *, cols: Any = None) -> Table:
        """Return Wald intervals, one row a parameter. See also `profile_interval`.

        If the fit is strongly truncated and a milder maximum is nearly as high,
        each interval also spans the Wald interval there. The summary says so.
        `cols` chooses parameters, by name or by position.
        """
        problem = self._fit.problem
        positions = problem.positions(problem.names if cols is None else cols)
        limits = intervals.conf_int(self._fit, alpha)[positions]
        if not problem.schema.pandas:
            return limits
        return pd.DataFrame(limits, index=[problem.names[i] for i in positions])

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Table:
        """Return the covariance of the parameters, of some, or of linear combinations.

        The arguments are statsmodels'; `column` may also hold names. A parameter at a limit
        makes NaN only those entries that involve it.
        """
        cov = covariance.cov_params(self._fit, r_matrix, column, scale, cov_p, other)
        return self._by_param(cov) if r_matrix is None and column is None else cov

    @property
    def score_obsv(self) -> Array:
        """The model's `score_obs` at the estimates."""
        return self.model.score_obs(self.params)  # type: ignore[no-any-return]

    @property
    def hessv(self) -> Array:
        """The model's `hessian` at the estimates."""
        return self.model.hessian(self.params)  # type: ignore[no-any-return]

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        return covariance.covariance_from_scores(self._fit, sandwich=False)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, as ``cov_type="HC0"`` gives."""
        return covariance.covariance_from_scores(self._fit, sandwich=True)

    def get_nlfun(self, fun: Any) -> NoReturn:
        """Refuse, as statsmodels does; `get_prediction` and `bootstrap` cover its uses."""
        raise NotImplementedError("Use get_prediction or bootstrap for functions of the fit.")

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array_like or tuple
            Constraints in the parameters' names, such as ``"protein:age = fiber:age"``; a
            dict of names and values; a matrix R with one column a parameter; ``(R, q)``; or
            patsy's ``LinearConstraint``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Refer to the t law instead of the normal. By default, as in the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A constraint that involves a parameter at a limit gives NaN.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> bool(res.t_test("lambda[lead] = 1").pvalue < 0.001)
        True
        """
        return contrasts.t_test(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly.

        `r_matrix` and `cov_p` are as in `t_test`, and the other arguments are statsmodels'.

        Clusters or a survey give d degrees of freedom. The F form of k constraints is then Korn
        and Graubard's ``W (d - k + 1) / (d k)``, on k and ``d - k + 1``. The chi-squared form warns
        if d is too small for it, and more than d constraints are refused.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> metals = datasets.load_metals()
        >>> res = BoxCoxElliptical.from_formula("lead + manganese ~ age", metals).fit()
        >>> res.wald_test("lead:age = 0, manganese:age = 0").df_denom
        2
        """
        return contrasts.wald_test(
            self._fit, r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Return `wald_test` in its F form, which is adjusted for clusters or a survey."""
        return contrasts.wald_test(self._fit, r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each response, all its columns at once, as `wald_test` does.

        A term with more columns than a design has degrees of freedom gives NaN, with a warning.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out terms with one column.
        extra_constraints : list of (str, constraints), optional
            More tests, each with a name.
        combine_terms : list of str, optional
            For each, one test of all terms whose own name contains it, in every response.
        scalar : bool
            Accepted as in statsmodels; the table always holds numbers.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> metals = datasets.load_metals()
        >>> res = BoxCoxElliptical.from_formula("lead + manganese ~ age", metals).fit()
        >>> res.wald_test_terms(skip_single=True, combine_terms=["age"]).table["df_constraint"]
        age    2
        Name: df_constraint, dtype: int64
        """
        return terms.wald_test_terms(self._fit, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of levels of a categorical term, correcting for their number.

        Parameters
        ----------
        term_name : str
            Such as ``"lead:sex"``. The response may be left out if only one has the term.
        method : str or list of str, default "hs"
            As in `statsmodels.stats.multitest.multipletests`.
        alpha : float, default 0.05
            The level of the tests and of the intervals, which are not corrected.
        factor_labels : list of str, optional
            Names for the levels.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ sex", datasets.load_metals()).fit()
        >>> res.t_test_pairwise("sex").contrast_labels
        ['Male-Female']
        """
        return terms.t_test_pairwise(self._fit, term_name, method, alpha, factor_labels)

    def median_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``exp(beta)``, the ratio of medians for one unit more of each covariate.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            "ratio", "ci_lower", "ci_upper" and "pvalue" by response and covariate, without the
            intercept. "exact" is False if the law is truncated and other parameters have
            covariates too. The ratio is then one of mu, and of medians only for a covariate that
            is in mu alone; divide two predictions for the others. It is also False for a
            response with a zero model, whose ratios describe its positive values, and for a
            covariate that has a smooth too. For the `by` of a smooth, the ratio is the average
            over the range that its levels share.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age + sex", datasets.load_metals()).fit()
        >>> round(float(res.median_ratios().loc[("lead", "age"), "ratio"]), 2)
        1.02
        """
        return intervals.median_ratios(self._fit, alpha)

    # Inference from the likelihood, and the bootstrap.

    def compare_lr_test(self, restricted: BoxCoxEllipticalResults) -> tuple[float, float, int]:
        """Test a nested fit against this one by the likelihood ratio.

        The normal family lies on the boundary of the t and the slash. There the statistic
        is referred to an equal mixture of chi-squared laws on ``df - 1`` and ``df`` degrees
        of freedom.

        Parameters
        ----------
        restricted : BoxCoxEllipticalResults
            A fit to the same rows with fewer covariates, a fixed lambda or shape, a diagonal
            dispersion or the normal family. A fit that is not nested is refused.

        Returns
        -------
        lr_stat, p_value : float
        df_diff : int

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> lead = datasets.load_metals()["lead"]
        >>> t, normal = (BoxCoxElliptical(lead, family=f).fit() for f in ("t", "normal"))
        >>> statistic, p_value, df = t.compare_lr_test(normal)
        >>> df
        1
        """
        if not isinstance(restricted, BoxCoxEllipticalResults):
            raise TypeError(
                f"restricted must be the result of BoxCoxElliptical.fit, but is a "
                f"{type(restricted).__name__}. To test for association, fit with diagonal=True."
            )
        return ratio_tests.lr_test(self._fit, fit_of(restricted))

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with intercepts alone, in every parameter.

        The family, any fixed values, the offset and the weights stay. It is fitted on first use.
        """
        return ratio_tests.llnull(self._fit)

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against `llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`; NaN unless it has a chi-squared law.

        That takes a converged fit with intercepts and slopes, and without sampling weights.
        With penalised terms it is refused.
        """
        if not ratio_tests.has_null_test(self._fit):
            return math.nan
        require_maximum_likelihood(self._fit, "llr_pvalue")
        return float(stats.chi2.sf(self.llr, self.df_model))

    def profile(self, parameter: str | int, values: Any = None) -> pd.DataFrame:
        """Return the log-likelihood, maximised over the rest, at values of one parameter.

        Parameters
        ----------
        parameter : str
            The name of an estimated lambda or shape, such as ``"lambda[lead]"`` or ``"df"``,
            or of a slope of theirs or of a correlation, such as ``"lambda[lead]:age"``.
        values : array_like, optional
            By default up to 21, reaching about 3.5 standard errors on each side.

        Returns
        -------
        DataFrame
            Columns ``value`` and ``llf``. A refit that fails gives NaN and a warning.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical(datasets.load_metals()["lead"][:300]).fit()
        >>> bool(res.profile("lambda[lead]", [-0.5, 0, 0.5])["llf"].max() < res.llf)
        True
        """
        return profile_intervals.profile_table(self._fit, parameter, values)

    def profile_interval(self, parameter: str | int, alpha: float = 0.05) -> tuple[float, float]:
        """Return the profile-likelihood interval of a parameter that `profile` takes.

        Parameters
        ----------
        parameter : str
            As in `profile`.
        alpha : float, default 0.05
            0.05 gives a 95% interval.

        Returns
        -------
        lower, upper : float
            An end that the data do not bound is the limit of the range, such as ``inf`` for df.
            If the confidence set has separate pieces the interval spans them, with a warning.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical(datasets.load_metals()["lead"][:300]).fit()
        >>> lower, upper = res.profile_interval("lambda[lead]")
        >>> bool(lower < res.lmbda["lead"] < upper)
        True
        """
        return profile_intervals.profile_interval(self._fit, parameter, alpha)

    def bootstrap(
        self,
        nrep: int = 1000,
        method: str | None = None,
        *,
        groups: Any = None,
        strata: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit to resampled data, for percentile intervals of parameters and predictions.

        Parameters
        ----------
        nrep : int, default 1000
            The number of replicates, at most 1,000,000.
        method : {"cases", "clusters", "parametric", "survey"}, optional
            Draw cases or whole clusters with replacement, or draw new responses from the fitted
            law at the same covariates, censored and missing as the data were. "survey" draws
            sampling units within strata, and is the default with `strata` or after
            ``cov_type="survey"``, whose design it uses. Otherwise the default is "clusters" with
            `groups`, else "cases".
        groups, strata : array_like or str, optional
            A label for each row, or the name of a column of a formula's data.
        random_state : int or Generator, optional
            The same seed gives the same numbers for any `n_jobs` and any joblib backend.
        n_jobs : int, optional
            The number of workers, or -1 for every core. By default one, or as an enclosing
            ``joblib.parallel_config`` says.
        progress : bool, optional
            Show a bar. By default long runs do, on a terminal or in a notebook.

        Returns
        -------
        bcell.resampling.BootstrapResults
            Replicates that fail are counted there, and give one `ConvergenceWarning`.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> metals = datasets.load_metals()[:300]
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", metals, family="normal").fit()
        >>> boot = res.bootstrap(20, random_state=1)
        >>> boot.get_prediction({"age": [30, 60]}, which="quantile", q=0.9).conf_int().shape
        (2, 2)
        """
        return bootstrap(self._fit, nrep, method, groups, strata, random_state, n_jobs, progress)

    # Predictions and scores.

    def predict(
        self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any
    ) -> Table:
        """Predict medians, other quantiles, means, or the parameters of each row.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The covariates of new rows; by default, the rows of the fit.
        which : str, default "median"
            Or "quantile", "mean", "mu", "scale", "lmbda", "shape", "correlation" or "zero".
            Medians and quantiles are the exact marginal ones. Mu is the model's scale
            parameter, which truncation moves away from the median. A mean that does not
            exist is infinite, with a warning. "scale" is the square root of the dispersion's
            diagonal. "shape" has a column for each of the family's shapes, and "correlation" one
            for each pair of responses, such as "height,weight". "zero" is the probability of a 0.
            Quantiles and means are those of the uncensored response, zeros included.
        q : float or sequence of float, optional
            The levels for ``which="quantile"``.
        given : dict, DataFrame, name or list of names, optional
            Condition on other responses: their values by name, such as ``{"height": 140}``,
            or only their names, to take the values from `exog` or from the fit. A censored value
            is used as the range that it is, and a missing one is left out of the condition.
        trim : float or pair of float, optional
            For ``which="mean"``: the mean of the values below this quantile, such as 0.999,
            or between two. A lone level must exceed 0.5.
        exog_dispersion, exog_lmbda, exog_shape, exog_correlation, exog_zeros, offset : optional
            Those of the new rows, unless `exog` holds them by name.
        transform : bool, default True
            False says that `exog` is the design matrix of a formula, not its variables.

        Returns
        -------
        DataFrame or ndarray
            One row a case and one column a response, or a (response, q) pair if `q` is a
            sequence. A row with a missing covariate is NaN.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.predict({"age": [30, 60]}, which="quantile", q=0.9).round(1)
           lead
        0   1.5
        1   2.5
        """
        return predict(self._fit.problem, self._fit.estimate, exog, which, {"q": q, **kwargs})

    def get_prediction(
        self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any
    ) -> PredictionResults:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        The errors carry the uncertainty of every parameter, except one at a limit of its range.

        Returns
        -------
        PredictionResults
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.get_prediction({"age": 60}, which="quantile", q=0.9).conf_int().round(1)
           lower  upper
        0    2.4    2.6
        """
        return get_prediction(self._fit, exog, which, {"q": q, **kwargs})

    def reference_table(
        self, exog: Any = None, q: Any = None, z: Any = None, **kwargs: Any
    ) -> pd.DataFrame:
        """Return a chart as a table: covariates, parameters and centiles, ready for ``to_csv``.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The grid of covariates. A model without any needs none.
        q, z : float or sequence of float, optional
            The levels of the centiles, and the z-scores of further lines. With neither, the
            3rd, 10th, 25th, 50th, 75th, 90th and 97th centile.
        **kwargs
            The `exog_*` tables, `offset` and `transform`, as for `predict`.

        Returns
        -------
        DataFrame
            A row for each row of the grid, and with several responses for each "response" in
            turn. The normal family has "L", "M" and "S", and in "LMS_error" the largest relative
            error that ``M (1 + L S z)**(1 / L)`` makes in that row's lines. It warns if that is
            above 0.5%. Other families have "mu", "scale", "lambda" and their shapes. The lines
            are exact, and are named as "P97" and "z-2".

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> girls = datasets.load_growth().query("sex == 'Female'")
        >>> res = BoxCoxElliptical.from_formula("height ~ s(age)", girls, family="normal").fit()
        >>> list(res.reference_table({"age": [4, 8]}, q=[0.03, 0.97], z=2))
        ['age', 'L', 'M', 'S', 'LMS_error', 'P3', 'P97', 'z+2']
        """
        return reference_table(self._fit, exog, q, z, kwargs)

    def get_distribution(
        self, exog: Any = None, **kwargs: Any
    ) -> BoxCoxEllipticalDistribution | Any:
        """Return the fitted law at one row of covariates.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The row. A model without covariates needs none.
        **kwargs
            The `exog_*` tables, `offset` and `transform`, as for `predict`.

        Returns
        -------
        BoxCoxEllipticalDistribution
            For a fit with `zeros`, a `ZeroAdjustedDistribution` with the same methods.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> round(float(res.get_distribution({"age": 60}).marginal(0).sf(3.5)), 2)
        0.05
        """
        return get_distribution(self._fit, exog, kwargs)

    def probability(
        self,
        exog: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        joint: bool = False,
        alpha: float | None = None,
        average: bool = False,
        agg_weights: Any = None,
        **kwargs: Any,
    ) -> Table:
        """Return the probability of lying between thresholds.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The covariates of new rows; by default, the rows of the fit.
        lower, upper : dict, DataFrame, float or array_like, optional
            Thresholds by response name, or in the responses' order; each is one number, one a row,
            or the name of a column. A side that is left out is open. The event is ``lower < y <=
            upper``, so ``upper=0`` gives the probability of a zero.
        joint : bool, default False
            Whether every response must lie between its thresholds at once.
        alpha : float, optional
            Add standard errors and intervals; 0.05 gives 95%.
        average : bool, default False
            Give the mean over the rows. Over the fit's own, with their weights, that is the share
            of the population, and its error allows for their being a sample, as `cov_type` says.
        agg_weights : array_like, optional
            The weights of new rows in that mean, such as a census's counts.
        **kwargs
            The `exog_*` tables, `offset` and `transform`, as for `predict`.

        Returns
        -------
        DataFrame, Series or ndarray
            One column a response, or one value a row if `joint`; an average has one value for
            each of those. With `alpha` each has "predicted", "se", "ci_lower" and "ci_upper".
            Averages and intervals leave out the responses that have no threshold.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.probability({"age": [30, 60]}, lower=3.5).round(2)
           lead
        0  0.01
        1  0.05
        >>> res.probability(lower=3.5, average=True, alpha=0.05).round(3)
              predicted     se  ci_lower  ci_upper
        lead      0.042  0.002     0.038     0.046
        """
        return probability(
            self._fit,
            exog,
            lower,
            upper,
            kwargs,
            joint=joint,
            alpha=alpha,
            average=average,
            agg_weights=agg_weights,
        )

    def zscores(
        self,
        endog: Any = None,
        exog: Any = None,
        *,
        given: Any = None,
        randomize: bool = True,
        **kwargs: Any,
    ) -> Table:
        """Return the normal quantile of each response's marginal CDF.

        Parameters
        ----------
        endog, exog : DataFrame, dict or array_like, optional
            The responses and covariates of new cases; by default, the cases of the fit.
            With a formula, one table may hold both.
        given : name or list of names, optional
            Score the other responses conditionally on these.
        randomize : bool, default True
            A censored value or a zero spans a range of centiles. Its score is drawn within that,
            the same on every call, so that scores are standard normal. False takes the middle
            of the range, which suits the report on one patient.
        **kwargs
            The `exog_*` tables, `offset` and `transform`, as for `predict`.

        Returns
        -------
        DataFrame or ndarray
            One column a response that is not given; NaN where a value is missing.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.zscores({"lead": [1.0, 8.0], "age": 60}).round(1)
           lead
        0  -0.1
        1   2.4
        """
        return cases.zscores(self._fit, endog, exog, given, randomize, kwargs)

    def joint_score(
        self, endog: Any = None, exog: Any = None, *, randomize: bool = True, **kwargs: Any
    ) -> pd.DataFrame:
        """Say how unusual each whole case is. The arguments are those of `zscores`.

        A case is scored on its responses that are neither missing nor zero. Any that are censored
        are drawn within their bounds, or with ``randomize=False`` put at their medians.

        Returns
        -------
        DataFrame
            "pvalue" is the probability of a case further out in the same direction, which is
            uniform under the fitted law and falls to 0 as any response goes to 0 or infinity.
            "zscore" is the same on the normal scale: only large positive values are unusual.
            "distance" is the squared Mahalanobis distance that has this p-value without
            truncation. If every lambda is 0 it is that of the transformed responses.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> ten = datasets.load_growth().query("age == 10")[["height", "weight"]].dropna()
        >>> res = BoxCoxElliptical(ten, family="normal").fit()
        >>> score = res.joint_score({"height": [155, 155], "weight": [55, 28]})
        >>> (score["pvalue"] < 0.001).tolist()
        [False, True]
        """
        return cases.joint_score(self._fit, endog, exog, randomize, kwargs)

    def logpdf(
        self, endog: Any = None, exog: Any = None, *, given: Any = None, **kwargs: Any
    ) -> Vector:
        """Return each case's log-likelihood. The arguments are those of `zscores`.

        On the cases of the fit they add up to `llf`, once weighted. On new cases their sum is the
        held-out log score. With `given` they are for the other responses, given those.

        Returns
        -------
        Series or ndarray
            A censored value or a zero adds its log probability, and a missing one is integrated
            out. NaN for a case that lacks a covariate or every response.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> bool(abs(res.logpdf().sum() - res.llf) < 1e-6)
        True
        """
        return cases.logpdf(self._fit, endog, exog, given, kwargs)

    def impute(
        self,
        endog: Any = None,
        exog: Any = None,
        *,
        n: int | None = None,
        random_state: Any = None,
        **kwargs: Any,
    ) -> Table:
        """Fill the censored and missing cells, given the rest of each case.

        Parameters
        ----------
        endog, exog : DataFrame, dict or array_like, optional
            New cases, as for `zscores`; by default, the cases of the fit.
        n : int, optional
            The number of tables for multiple imputation, at most 100,000. Each has its own draw of
            the estimates, and then of the cells. By default there is one table of conditional
            medians, whose spread is too small for any further analysis.
        random_state : int or Generator, optional
        **kwargs
            The `exog_*` tables, `offset` and `transform`, as for `predict`.

        Returns
        -------
        DataFrame or ndarray, or a list of `n`
            The responses. Values and zeros are as they were, and a filled cell lies within its
            bounds. It is NaN in a row that lacks a covariate.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> metals = datasets.load_metals()[["lead", "mercury"]][:500]
        >>> res = BoxCoxElliptical(metals, family="normal", censor_below={"mercury": 0.28}).fit()
        >>> res.impute({"lead": [1.0, 1.0], "mercury": ["<0.28", None]}).round(1)
           lead  mercury
        0   1.0      0.2
        1   1.0      0.8
        """
        return cases.impute(self._fit, endog, exog, n, random_state, kwargs)

    def rvs(
        self, exog: Any = None, size: int | None = None, random_state: Any = None, **kwargs: Any
    ) -> Table:
        """Draw responses from the fitted laws, taking the estimates as known.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The covariates of new rows; by default, the rows of the fit.
        size : int, optional
            The number of draws for each row. The answer may have 500,000,000 values in all.
        random_state : int or Generator, optional
        **kwargs
            The `exog_*` tables, `offset` and `transform`, as for `predict`.

        Returns
        -------
        DataFrame or ndarray
            Without `size`, one draw a row, laid out as by `predict`. With it, an array of shape
            (size, rows, responses). A row with a missing covariate is NaN.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.rvs({"age": [30, 60]}, size=1000, random_state=1).shape
        (1000, 2, 1)
        """
        return rvs(self._fit, exog, size, random_state, kwargs)

    @property
    def fittedvalues(self) -> Table:
        """The fitted medians, one column a response, even if there is only one.

        statsmodels' are one-dimensional. Here ``y - res.fittedvalues`` would broadcast to n by n,
        so write ``y - res.fittedvalues.squeeze()``.
        """
        return self.predict()

    @property
    def resid(self) -> Table:
        """Quantile residuals: the `zscores` of the fit, standard normal if the model holds.

        Those of censored cells and zeros are randomised, and those of missing cells are NaN.
        There is a column for each response, even if there is only one; ``res.resid.squeeze()`` is
        then one-dimensional, as in statsmodels.
        """
        return self.zscores()

    # Saving.

    def to_state(self, remove_data: bool = False) -> dict[str, Any]:
        """Return the fit as plain values, which `bcell.from_state` reads in any later release.

        JSON can hold them, unless the family is built on your own code.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> BoxCoxElliptical(datasets.load_metals()["lead"]).fit().to_state()["format"]
        2
        """
        if remove_data:
            state.warn_of_tables(self._fit.problem.schema)
        return state.to_state(self._fit, vars(self).get("llnull"), not remove_data)

    def __reduce__(self) -> tuple[Any, ...]:
        return files.Stored(state_for_pickle(self, data=True)).__reduce__()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit as a pickle, which `bcell.load` opens in any later release.

        A save that fails leaves an existing file as it was.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Leave every case's data out of the file. The fit in memory keeps its own.

        Examples
        --------
        >>> import io
        >>> from bcell import BoxCoxElliptical, datasets
        >>> file = io.BytesIO()
        >>> BoxCoxElliptical(datasets.load_metals()["lead"]).fit().save(file, remove_data=True)
        >>> file.tell() < 5000
        True
        """
        if remove_data:
            state.warn_of_tables(self._fit.problem.schema)
        files.Stored(state_for_pickle(self, not remove_data)).write(fname)

    @classmethod
    def load(cls, fname: File) -> BoxCoxEllipticalResults:
        """Read a fit from a source that you trust; see `bcell.load`."""
        return cast(BoxCoxEllipticalResults, files.read(fname))

    def remove_data(self) -> None:
        """Drop every case's data. The summary, Wald tests and new predictions still work.

        The model that made this fit, and its other fits, keep theirs.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.remove_data()
        >>> res.model.endog is None, res.predict({"age": 60}).shape
        (True, (1, 1))
        """
        fit = self._fit
        state.warn_of_tables(fit.problem.schema)
        bare = fit.problem.on(None)
        self._fit = replace(fit, problem=bare, fingerprint=fingerprint_of(fit), sandwich=None)
        self.model = model_without_data(self.model)
