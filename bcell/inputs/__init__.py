"""Read and check what the user passes in, once, for fits and for predictions. Not public."""

from bcell.inputs.arrays import read_arrays
from bcell.inputs.checks import MAX_RESPONSES
from bcell.inputs.designs import Design
from bcell.inputs.formulas import read_formula
from bcell.inputs.identification import check_identified, check_rows
from bcell.inputs.rows import Rows
from bcell.inputs.sample import Sample
from bcell.inputs.schema import Schema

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
