"""The log-likelihood of log y and its derivatives, on arrays.

For each response ``boxcox(y / nu, lambda) = centre + scale * z``, and the vector z has the family's
law with some correlation, truncated to the range of the transformation. The paper's form has
``centre = 0`` and ``nu = mu``. Another centre gives the same laws, with ``c = 1 + lambda centre``,
``mu = nu c**(1 / lambda)`` and ``sigma = scale / c``, and reaches their limit at ``c = 0``.

The likelihood is three steps that know nothing of each other::

    parameters = predictors(coefficients)               # each case's own
    derivatives = term(weights, parameters, order)      # `density`, `truncation`, ...
    predictors.pull_back(parameters, derivatives, gradient, half)

A case that is not fully observed has the term of `incomplete` in place of `density`, and zeros add
that of `logit`. `assembly` adds up the terms. `public` and `coordinates` map the user's and the
optimiser's vector to the coefficients.
"""
