"""The log-likelihood of log y and its derivatives, on arrays.

The model
---------
For each response, with the Box-Cox transformation ``boxcox(t, lambda) = (t**lambda - 1) / lambda``,

    boxcox(y / nu, lambda) = centre + scale * z.

The vector z has the family's elliptical law with a correlation matrix C, restricted to the range of
the transformation. That range ends at a *wall* unless lambda is 0, and its probability is the
normaliser K. The paper's form has ``centre = 0`` and ``nu = mu``. Another centre gives the same
laws, with

    c = 1 + lambda centre,    mu = nu c**(1 / lambda),    sigma = scale / c.

This form also reaches their limit at ``c = 0``, the *ridge*, where sigma is infinite. The predictor
called "mu" is that of log nu throughout this package.

One evaluation
--------------
The log-likelihood is a sum of *terms*, which have nothing to do with the terms of a formula. Each
goes through three steps that know nothing of each other::

    parameters = predictors(coefficients)             # each case's location, scale, lambda, ...
    derivatives = term(weights, parameters, order)    # its value, and derivatives in those
    pull_back(predictors, parameters, derivatives, gradient, half_hessian)    # X'g and X'hX

Axes
----
Arrays have the cases on their LAST axis, whose length is 1 for a value that all cases share. The
user's arrays, `_probability` and `_distributions` have the rows FIRST. An array is transposed once,
where it crosses that border: in `cases` on the way in, in `terms.normalizer` and `terms.incomplete`
around their integrals, and in `Likelihood.scores` and `estimate.laws_of` on the way out.

Map, in the order of reading
----------------------------
- `parameters/`: the layout of the coefficients, each case's parameters, and the chain rule back.
- `cases/`: the data, with the designs in orthonormal, or white, bases.
- `terms/`: observed cases, incomplete cases, zeros, and the normaliser.
- `expansion`: the record of a value with its gradient and Hessian.
- `assembly`: `Likelihood`, the sum of the terms as a function of the white coefficients.
- `coordinates`: the optimiser's vector x, in which the ridge is a plain bound.
- `objective`: `Objective`, the log-likelihood as a function of x.
- `boundary`: whether x is on the ridge, or at another limit of the parameter space.
- `public_params`: the user's vector ``params``, and the log-likelihood as a function of it.
"""
