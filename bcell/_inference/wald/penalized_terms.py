"""The p-values of smooths, ``s()``, and of random intercepts, ``re()``.

Each term's statistic and degrees of freedom are computed at the end of the fit, in
`bcell._estimation.penalized`. Here they are referred to their laws.
"""

from __future__ import annotations

from scipy import stats

from bcell._estimation.fit import Fit
from bcell._estimation.penalized_terms import TermSummary
from bcell._inference.wald.reference_laws import JointTest, design_df, joint_test, unadjusted_test


def penalized_tests(fit: Fit) -> list[JointTest]:
    """Return the test of each smooth, and then of each set of random intercepts."""
    if fit.estimate.smoothing is None:
        return []
    terms = fit.estimate.smoothing.terms
    effects = fit.problem.layout.random
    n_smooths = len(terms) - len(effects)

    rows = [_test_of_smooth(fit, term) for term in terms[:n_smooths]]
    for term, effect in zip(terms[n_smooths:], effects, strict=True):
        rows.append(_test_of_intercepts(fit, term, effect.predictor))
    return rows


def penalized_pvalues(fit: Fit) -> list[float]:
    """Return the p-values of `penalized_tests`."""
    return [row.pvalue for row in penalized_tests(fit)]


def _test_of_smooth(fit: Fit, term: TermSummary) -> JointTest:
    """Return a smooth's test. With clusters or a survey, its p-value is the adjusted F test's."""
    test = joint_test(fit, term.statistic, term.df, fit.settings.use_t)
    row = JointTest.of(test, term.df)
    if design_df(fit) is None:
        return row
    # The statistic has no exact law to keep to, so the chi-squared form takes the better one too.
    adjusted = joint_test(fit, term.statistic, term.df, use_f=True)
    return row._replace(pvalue=float(adjusted.pvalue))


def _test_of_intercepts(fit: Fit, term: TermSummary, predictor: str) -> JointTest:
    """Return the test that random intercepts are all 0. Its statistic never uses the sandwich.

    For intercepts of mu, with the statistic W on k degrees of freedom and n cases, the p-value is
    at least that of W / k in the law F(k, n - k - 1).
    """
    test = unadjusted_test(fit, term.statistic, term.df, fit.settings.use_t)
    row = JointTest.of(test, term.df)
    if predictor != "mu":
        return row
    # As in the analysis of variance, the scale is estimated from within the groups.
    df_within = max(fit.settings.nobs - term.df - 1, 1)
    anova_pvalue = float(stats.f.sf(term.statistic / term.df, term.df, df_within))
    return row._replace(pvalue=max(row.pvalue, anova_pvalue))
