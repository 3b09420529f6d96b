"""The checks of a sample that do not depend on the family or on the fixed parameters."""

from dataclasses import replace

from bcell._checks.estimability.identification import check_identified
from bcell._checks.estimability.incomplete import check_incomplete, warn_of_few_values
from bcell._checks.misread.doubts import warn_of_doubts
from bcell._data.incomplete.censoring import Reported
from bcell._data.sample import Sample


def checked_sample(sample: Sample, reported: Reported) -> Sample:
    """Refuse a sample that cannot be fitted, and warn of what may have been misread.

    The sample that is returned holds those doubts, so that a fit can repeat them in its summary.
    """
    check_sample(sample)
    warn_of_few_values(sample)
    return replace(sample, doubts=warn_of_doubts(sample, reported))


def check_sample(sample: Sample) -> None:
    """Refuse a sample that cannot determine the coefficients that have no penalty."""
    sample = sample.unpenalized()
    if sample.bounds is None:
        check_identified(sample)
    else:
        check_incomplete(sample, sample.bounds)
