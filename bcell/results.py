"""The results class, which gathers what can be done with a fit."""

from __future__ import annotations

from typing import Any

from statsmodels.iolib.summary import Summary

from bcell._prediction import Predicting
from bcell.bootstrap import Bootstrapping
from bcell.contrasts import Contrasting
from bcell.inference import Inferring
from bcell.keeping import Keeping
from bcell.summary import summarize


class BoxCoxEllipticalResults(Predicting, Contrasting, Inferring, Bootstrapping, Keeping):
    """A fitted Box-Cox elliptical model, as `BoxCoxElliptical.fit` returns it.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
        The free parameters on their natural scale; labelled if pandas or a formula went in.
    coef, lmbda, dispersion, correlation, family
        The estimates in their own shapes, fixed values included.
    llf, aic, bic, llnull, llr, llr_pvalue : float
    nobs, df_model, df_resid, df_modelwc : int
        The numbers of cases, of slopes, of cases less free parameters, and of free parameters.
    converged : bool
        Whether the gradient test was met.
    at_boundary : list of str
        The parameters at a limit of their range. Their standard errors are NaN.
    fittedvalues, resid : DataFrame or ndarray
        The medians and the quantile residuals.
    mle_retvals : dict
        How the optimiser ended.

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> list(res.params.index)
    ['lead:Intercept', 'lead:age', 'lambda[lead]', 'dispersion[lead,lead]', 'df']
    """

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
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
        return summarize(self, yname, xname, title, alpha)
