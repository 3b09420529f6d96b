"""Local maximisation: from one starting value to the maximum that lies uphill of it.

Newton's method, which knows nothing of the model, in the order in which to read it:

- `bounded_objective`: what the method is told about the function that it maximises.
- `quadratic_model`: the Newton step within bounds.
- `newton`: the trust-region iteration and its convergence test.

Its use on the log-likelihood:

- `likelihood`: the limits of the parameter space, and the tolerances that suit them.
- `starts`: starting values, by matching quantiles.
- `cusp`: maxima on a peak of the density with infinite curvature, reached by rounding that peak.
- `cusp_neighbours`: moves from one such maximum to a higher one nearby.
"""
