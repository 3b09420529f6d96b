"""Doubts about input that can be fitted as it is, but has probably been misread from a file.

Each is a message. It is a warning when the model is made, and stays in the summary.
"""

from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._checks.misread.blank_nondetects import doubts_of_blanks
from bcell._checks.misread.given_columns import given_columns
from bcell._checks.misread.missing_codes import doubts_of_codes
from bcell._checks.misread.sas_zeros import doubts_of_tiny_responses, doubts_of_tiny_variable
from bcell._data.incomplete.censoring import Reported
from bcell._data.sample import Sample
from bcell._util.messages import warn


def warn_of_doubts(sample: Sample, reported: Reported) -> tuple[str, ...]:
    """Warn of each doubt about a sample, and return the messages."""
    doubts = list(doubts_of_tiny_responses(reported.table, sample.endog))
    doubts += doubts_of_blanks(reported)
    for column in given_columns(sample, reported):
        terms = [factor.name for factor in column.factors]
        doubts += doubts_of_tiny_variable(column.title, column.values, column.lowest, terms)
        doubts += doubts_of_codes(column, sample)
    for message in doubts:
        warn(message, ValueWarning)
    return tuple(doubts)
