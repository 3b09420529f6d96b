"""What a fit says about its data: what leaves parameters without meaning, and the rows left out."""

from __future__ import annotations

from collections.abc import Iterator

from statsmodels.tools.sm_exceptions import CollinearityWarning, SpecificationWarning

from bcell._data.predictors import PREDICTORS
from bcell._estimation.problem import Cautions
from bcell._tables.values import Dropped
from bcell._util.messages import plural, warn

#: A warning lists this many levels, and counts the rest.
_MOST_LISTED = 5


def notes_on_data(cautions: Cautions) -> Iterator[tuple[type[Warning], str]]:
    """Yield the category and the text of each warning that is known before the fit."""
    if cautions.relations:
        relations = "; ".join(relation.text for relation in cautions.relations)
        yield (
            CollinearityWarning,
            f"Apart from rounding, {relations}. A response "
            f"that follows from others adds nothing, and the joint model describes the rounding: "
            f"do not rely on its lambdas, correlations, standard errors, joint scores or AIC. "
            f"Drop one response of each relation, and fit it alone if you need its centiles.",
        )
    for key, predictor in PREDICTORS.items():
        levels = [level.text for level in cautions.levels if level.parameter == key]
        if not levels:
            continue
        listed = "; ".join(levels[:_MOST_LISTED])
        if len(levels) > _MOST_LISTED:
            listed += f"; and {len(levels) - _MOST_LISTED} more have as few"
        yield (
            SpecificationWarning,
            f"Too few cases for a {predictor.noun} of their own: {listed}. "
            f"The spread, centiles and z-scores there cannot be trusted, and the fit may fail. "
            f"Merge such a level with another, or take the term out of the {predictor.noun}.",
        )


def warn_of_data(cautions: Cautions) -> tuple[str, ...]:
    """Issue the warnings of `notes_on_data`, and return their texts for the summary."""
    texts = []
    for category, text in notes_on_data(cautions):
        warn(text, category)
        texts.append(text)
    return tuple(texts)


def notes_on_dropped_rows(dropped: Dropped | None) -> list[str]:
    """Return the one note on the rows that a fit left out, or no note if it used them all."""
    if dropped is None:
        return []
    sentences = []
    if dropped.rows:
        by_column = ", ".join(f"{count} in {title}" for title, count in dropped.columns)
        rows = plural(dropped.rows, "row")
        sentences.append(f"Dropped for missing values: {rows} ({by_column}).")
        if sum(count for _, count in dropped.columns) > dropped.rows:
            sentences.append("Some rows lack several.")
    if dropped.weightless:
        sentences.append(f"Left out for a weight of 0: {plural(dropped.weightless, 'row')}.")
    return [" ".join(sentences)] if sentences else []
