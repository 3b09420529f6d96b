"""The data of a fit: from a user's tables to a `Sample`, and from new cases to `Rows`.

Reading copies the input into plain records, and refuses only what it cannot read. Whether a sample
can be fitted, or has probably been misread, is for `bcell._checks`. `bcell._input` calls the two
in turn. Formulas are `bcell._formula`'s, and the conversion of columns to numbers `bcell._tables`'.

The records, in the order in which to read them:

- `predictors`: the parameters that may have covariates, and the arguments that give them.
- `responses`: the ways in which a user names a response.
- `schema`: what a fit remembers of its input, without any case's data.
- `rows`: the design matrices and the offset of some cases.
- `sample`: the responses, rows and weights of a fit.

Reading:

- `reading/`: the arguments of a model, as arrays or as formulas, become a `Sample`.
- `incomplete/`: censored, missing and zero responses become `Bounds`.
- `new_cases/`: new covariates and responses are read as the schema prescribes.
- `offsets`: the forms that an offset may take.
- `alignment`: labels that are given later, such as clusters, are matched to the fitted rows.
- `surveys`: clusters, strata and sampling units.

Where a curve rests on data, for the warnings of extrapolation:

- `ranges`: the record of one curve's range, and the rows outside it.
- `informative_rows`: the rows that say something about each parameter.
- `narrowing`: one curve's range, less the stretches in which no response was observed.
- `sample_ranges`: those ranges for all the curves of a sample.
"""
