"""The terms of the log-likelihood, each with its derivatives in the parameters of a case.

A term is called as ``term(weights, parameters, order)`` and returns `TermDerivatives`. It is
differentiated in the standardised responses z, the correlations and the shapes, and
`Standardized.chain` carries that on to each response's predictors. Read the files in this order:

- `standardized`: z, the distance to the end of its range, and the Jacobian of the transformation.
- `observed`: the log density of a case whose responses all have a value.
- `normalizer`: ``-log K``, where K is the probability of the Box-Cox range.
- `incomplete`: a case with responses that are censored, missing or zero.
- `zeros`: the probability that a response is zero.

They are helped by:

- `arguments`: the derivatives of an integral, split into the blocks that a term returns.
- `cusp_rounding`: the generator with its cusp rounded off, for the search.
- `normalizer_interpolation`: log K for many rows, from a few.
"""
