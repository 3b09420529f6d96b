"""Notice new rows that hold a response, as if the answer were conditional on it."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.new_cases.tables import labelled
from bcell._data.schema import Schema
from bcell._util.messages import listing, show, warn


def unused_responses(schema: Schema, exog: Any, used: Collection[Hashable] = ()) -> list[Hashable]:
    """Return the responses that have values in new rows, though nothing reads them there.

    `used` names the columns that the question reads, besides the covariates and the offset.
    """
    if exog is None:
        return []
    if schema.keyed and isinstance(exog, Mapping):
        # The keys of such a dict are responses, but its values are their designs.
        return []
    read = {*schema.variables, *schema.offset_columns, *used}
    unread = [label for label in schema.labels if label not in read]
    if not (unread and schema.named):
        return []
    frame = labelled(exog, "exog", [*schema.variables, *unread])[0]
    if frame is None:
        return []
    return [label for label in unread if label in frame and frame[label].notna().any(axis=None)]


def warn_of_unused_responses(schema: Schema, exog: Any, used: Collection[Hashable] = ()) -> None:
    """Warn of a dict that holds some responses but not all, as if to condition on those.

    A DataFrame, or a dict with every response, is a table of data that happens to have them.
    """
    if not isinstance(exog, Mapping):
        return
    present = [label in exog for label in schema.labels]
    if all(present) or not any(present):
        return
    unused = unused_responses(schema, exog, used)
    if unused:
        warn(
            f"exog has values of the response {listing(unused)}, which this answer does not use: "
            f"it is for all cases with those covariates. To condition on a response, call predict "
            f"with given={show(unused[0])}, or get_distribution(...).conditional. Otherwise leave "
            f"it out of exog.",
            SpecificationWarning,
        )
