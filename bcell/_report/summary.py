"""Put a summary together: the facts at the top, the tables of estimates, and the notes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from bcell._estimation.fit import Fit
from bcell._inference.wald.penalized_terms import penalized_pvalues
from bcell._report.data_notes import notes_on_dropped_rows
from bcell._report.legend import legend
from bcell._report.notes import notes_on_fit
from bcell._report.parameter_tables import ParameterTables
from bcell._report.tabulation import Report, headed_table, table_of_facts
from bcell._util.options import significance

_TITLE = "Box-Cox Elliptical Model Results"
_TITLE_OF_INDEPENDENT = "Independent Box-Cox Model Results"

#: Labels with their values.
_Facts = list[tuple[str, str]]


def summarize(
    results: Any, fit: Fit, yname: Any, xname: Any, title: str | None, alpha: float
) -> Report:
    """Return the summary of a fit. `results` is the public object whose record is `fit`."""
    responses, names = _names_to_show(fit, yname, xname)
    estimates = ParameterTables(fit, alpha, responses, names, full_names=xname is not None)
    top = table_of_facts(_TITLE if title is None else title, *_facts(results, fit))
    tables = [top, *_table_of_cells([fit], responses), *estimates.tables()]
    return Report(tables, _all_notes(fit, responses))


def summarize_in_frames(
    results: Any, fit: Fit, yname: Any, xname: Any, title: str | None, alpha: float, style: str
) -> summary2.Summary:
    """Return the summary in statsmodels' second form, whose tables are DataFrames."""
    responses, names = _names_to_show(fit, yname, xname)
    summary = summary2.Summary()

    left, right = _facts(results, fit)
    facts = [("Dependent Variable", ", ".join(responses)), *left, *right]
    summary.add_dict({f"{label}:": value for label, value in facts})

    alpha = significance(alpha)
    estimates = summary2.summary_params(results, xname=names, alpha=alpha, use_t=results.use_t)
    summary.add_df(estimates[~fit.problem.in_smooth], float_format=style)

    if fit.estimate.smoothing is not None:
        terms = pd.DataFrame(fit.estimate.smoothing.terms, fit.problem.term_names(responses))
        terms["p-value"] = penalized_pvalues(fit)
        shown = ["edf", "statistic", "df", "p-value"]
        if fit.problem.layout.random:
            shown.append("sd")
        summary.add_df(terms[shown].astype(float), float_format=style)

    summary.add_title(_TITLE if title is None else title)
    for note in _all_notes(fit, responses):
        summary.add_text(note)
    return summary


def summarize_independent(
    results: Any,
    fits: Sequence[Fit],
    names: Sequence[Sequence[str]],
    title: str | None,
    alpha: float,
) -> Report:
    """Return the summary of univariate fits, one after another, with `names` for their params."""
    responses = [fit.problem.schema.responses[0] for fit in fits]
    if title is None:
        title = _TITLE_OF_INDEPENDENT
    tables = [table_of_facts(title, *_facts(results, fits[0])), *_table_of_cells(fits, responses)]
    notes = ["Each response is fitted alone, so they are taken to be independent."]
    legends: list[str] = []
    for fit, response, parameter_names in zip(fits, responses, names, strict=True):
        tables += ParameterTables(fit, alpha, [response], parameter_names).tables()
        notes += [f"{response}: {text}" for text in _notes_on_ending(fit, [response])]
        legends += [text for text in legend(fit, [response]) if text not in legends]
    dropped = notes_on_dropped_rows(fits[0].problem.schema.dropped)
    return Report(tables, [*notes, *dropped, *legends])


def _names_to_show(fit: Fit, yname: Any, xname: Any) -> tuple[Sequence[str], Sequence[str]]:
    """Return the names of the responses and of the parameters: the user's, or the fit's own."""
    problem = fit.problem
    responses: Sequence[str] = problem.schema.responses
    if yname is not None:
        responses = _checked_names(yname, problem.layout.p, "yname", "response")
    if xname is not None:
        return responses, _checked_names(xname, len(problem.names), "xname", "parameter")
    return responses, problem.names_for(responses)


def _checked_names(given: Any, count: int, argument: str, noun: str) -> list[str]:
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    if len(names) != count:
        raise ValueError(f"{argument} has {len(names)} names. Give {count}, one for each {noun}.")
    return names


def _facts(results: Any, fit: Fit) -> tuple[_Facts, _Facts]:
    """Return the two columns of facts at the top, from the public attributes of any results."""
    if isinstance(results.df_modelwc, int):
        parameters = ("No. Parameters", f"{results.df_modelwc:.0f}")
        df_residuals = f"{results.df_resid:.0f}"
    else:
        parameters = ("Effective Parameters", f"{results.df_modelwc:.1f}")
        df_residuals = f"{results.df_resid:.1f}"
    left = [
        ("Family", fit.estimate.family.name),
        ("No. Responses", str(len(results.lmbda))),
        ("No. Observations", str(results.nobs)),
        parameters,
        ("Df Residuals", df_residuals),
    ]

    if fit.settings.weighted:
        right = [("Log-Pseudolikelihood", f"{results.llf:.3f}"), ("AIC", "n/a"), ("BIC", "n/a")]
    else:
        right = [
            ("Log-Likelihood", f"{results.llf:.3f}"),
            ("AIC", f"{results.aic:.3f}"),
            ("BIC", f"{results.bic:.3f}"),
        ]
    right += [("Converged", str(results.converged)), ("Covariance Type", fit.settings.cov_type)]
    return left, right


def _table_of_cells(fits: Sequence[Fit], responses: Sequence[str]) -> list[SimpleTable]:
    """Return the table that counts each response's kinds of cells, unless all are values."""
    incomplete = [record for fit in fits for record in fit.problem.schema.incomplete or ()]
    rows = []
    for response, record in zip(responses, incomplete, strict=False):
        observed = fits[0].settings.nobs - sum(record.counts)
        rows.append([response, str(observed), *map(str, record.counts)])
    if not rows:
        return []
    header = ["Cells", "observed", "left-cens.", "right-cens.", "interval", "missing", "zero"]
    return [headed_table(header, rows)]


def _notes_on_ending(fit: Fit, responses: Sequence[str]) -> list[str]:
    """Return what the fit warned of, and the other notes on how it ended."""
    return [*fit.settings.cautions, *(note.text for note in notes_on_fit(fit, responses))]


def _all_notes(fit: Fit, responses: Sequence[str]) -> list[str]:
    dropped = notes_on_dropped_rows(fit.problem.schema.dropped)
    return [*_notes_on_ending(fit, responses), *dropped, *legend(fit, responses)]
