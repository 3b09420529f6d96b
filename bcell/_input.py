"""From a user's arguments to a `Problem`: reading and checks, called in turn.

`_data` and `_formula` read the input into plain records, and refuse only what they cannot read.
`_checks` examines those records. The order of the calls here is the order of the warnings, and a
warning comes before any error that it may explain.
"""

from collections.abc import Sequence
from typing import Any

from bcell._checks.misread.total_rows import warn_of_total
from bcell._checks.sample import checked_sample
from bcell._data.informative_rows import with_ranges
from bcell._data.reading.arrays import read_arrays, sample_of_arrays
from bcell._data.reading.formulas import read_formula
from bcell._data.sample import Sample
from bcell._tables.sas import naming_sas_zeros


def sample_from_arrays(endog: Any, exog: Any = None, **arguments: Any) -> Sample:
    """Read and check the data of a fit. The arguments are those of `read_arrays`."""
    given = read_arrays(endog, exog, **arguments)
    for k in range(given.endog.width):
        warn_of_total(given.endog.values[:, k], given.endog.title(k), given.index, given.kept)
    sample, reported = sample_of_arrays(given)
    # If rows were dropped, this frees the copies of the whole tables before the checks need memory.
    del given
    return checked_sample(sample, reported)


def sample_from_formula(formula: str | Sequence[str], data: Any, **arguments: Any) -> Sample:
    """Read and check the data of a fit. The arguments are those of `read_formula`."""
    sample, reported, variables, factor_values = read_formula(formula, data, **arguments)
    with naming_sas_zeros(variables):
        sample = checked_sample(sample, reported)
    return with_ranges(sample, factor_values)
