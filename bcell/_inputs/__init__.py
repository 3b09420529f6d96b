"""Read and check what the user passes in, once, for fits and for predictions. Not public."""

from bcell._inputs.arrays import read_arrays
from bcell._inputs.checks import MAX_RESPONSES
from bcell._inputs.designs import Design
from bcell._inputs.formulas import read_formula
from bcell._inputs.identification import check_identified, check_rows
from bcell._inputs.rows import Rows
from bcell._inputs.sample import Sample
from bcell._inputs.schema import Schema

__all__ = [
    "MAX_RESPONSES",
    "Design",
    "Rows",
    "Sample",
    "Schema",
    "check_identified",
    "check_rows",
    "read_arrays",
    "read_formula",
]
