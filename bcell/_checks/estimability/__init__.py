"""Whether the data can determine the parameters.

Refusals, when the model is made and before each refit:

- `identification`: too few rows, a constant response, and the order of the other refusals. It also
  warns of a response among its own covariates. Start here.
- `exact_relations`: collinear covariates, and responses that follow exactly from other columns.
- `incomplete`: censored, missing or zero cells that leave a parameter without information.

Findings that `Problem.cautions` collects when a fit starts. They shorten the search, and
`bcell._report.data_notes` words their warnings:

- `derived_responses`: responses that follow from others, apart from rounding.
- `small_levels`: levels with a parameter of their own, and too few cases for it.

Their tools:

- `linear_dependence`: the columns of a matrix that are combinations of earlier ones.
- `separation`: whether a logistic regression has no finite estimate.
- `levels`: the groups of rows to which a design gives a coefficient of their own.
"""
