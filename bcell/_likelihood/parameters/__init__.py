"""From a vector of coefficients to each case's parameters, and from derivatives in those back.

Read the files in this order:

- `layout`: which linear predictors a model has, and where their coefficients stand in a vector.
- `predictors`: the designs applied to the coefficients, which gives each case its `Parameters`.
- `links`: the link functions of the shapes and of the correlations.
- `matrix_logarithm`: the link of the correlations among three or more responses.
- `intercepts`: the shapes and the correlations at the intercepts, with or without a link.
- `chain_rule`: the record of a log-likelihood term's derivatives, and the gradient and Hessian in
  the coefficients that follow from it.
- `random_intercepts`: the same chain rule for random intercepts, which have no design columns.
"""
