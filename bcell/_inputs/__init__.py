"""Read and check what the user passes in, once, for fits and for predictions. Not public."""

from bcell._inputs.arrays import read_arrays
from bcell._inputs.censoring import LIMIT_KEYWORDS
from bcell._inputs.checks import MAX_RESPONSES, Dropped
from bcell._inputs.columns import column_names, has_expression, without_expressions
from bcell._inputs.designs import Design, evaluate_complete, intercept_design
from bcell._inputs.estimable import check_pairs, check_sample
from bcell._inputs.formulas import read_formula
from bcell._inputs.identification import check_rows
from bcell._inputs.informed import (
    beyond_other_folds,
    informing_rows,
    own_extrapolations,
    with_ranges,
)
from bcell._inputs.keywords import fixed_lambdas
from bcell._inputs.language import baselines
from bcell._inputs.levels import SmallLevel, small_levels
from bcell._inputs.messages import listing, plural, show, tally, warn
from bcell._inputs.newdata import design_rows, labelled
from bcell._inputs.offsets import sorted_offset
from bcell._inputs.parameters import (
    FORMULA_KEYWORDS,
    LEVELS,
    PREDICTORS,
    ROW_KEYWORDS,
    TABLE_KEYWORDS,
    ByPredictor,
    Predictor,
    distinct,
    mapped,
    mu_alone,
)
from bcell._inputs.ranges import Extrapolation, FittedRange
from bcell._inputs.relations import Relation, derived_responses
from bcell._inputs.reporting import censored_again
from bcell._inputs.responses import Responses
from bcell._inputs.rows import Rows, offset_matrix
from bcell._inputs.sample import Covariates, Sample
from bcell._inputs.schema import Schema
from bcell._inputs.smooths import Smooth
from bcell._inputs.surveys import Units, cluster_variables, clusters_of, survey_units
from bcell._inputs.tables import (
    Table,
    as_frame,
    as_table,
    by_name,
    column_of,
    common_rows,
    index_of,
)

__all__ = [
    "FORMULA_KEYWORDS",
    "LEVELS",
    "LIMIT_KEYWORDS",
    "MAX_RESPONSES",
    "PREDICTORS",
    "ROW_KEYWORDS",
    "TABLE_KEYWORDS",
    "ByPredictor",
    "Covariates",
    "Design",
    "Dropped",
    "Extrapolation",
    "FittedRange",
    "Predictor",
    "Relation",
    "Responses",
    "Rows",
    "Sample",
    "Schema",
    "SmallLevel",
    "Smooth",
    "Table",
    "Units",
    "as_frame",
    "as_table",
    "baselines",
    "beyond_other_folds",
    "by_name",
    "censored_again",
    "check_pairs",
    "check_rows",
    "check_sample",
    "cluster_variables",
    "clusters_of",
    "column_names",
    "column_of",
    "common_rows",
    "derived_responses",
    "design_rows",
    "distinct",
    "evaluate_complete",
    "fixed_lambdas",
    "has_expression",
    "index_of",
    "informing_rows",
    "intercept_design",
    "labelled",
    "listing",
    "mapped",
    "mu_alone",
    "offset_matrix",
    "own_extrapolations",
    "plural",
    "read_arrays",
    "read_formula",
    "show",
    "small_levels",
    "sorted_offset",
    "survey_units",
    "tally",
    "warn",
    "with_ranges",
    "without_expressions",
]
