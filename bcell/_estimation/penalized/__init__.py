"""Penalised likelihood, for models with smooths or random intercepts.

With l the log-likelihood and b the unknowns, the estimate maximises

    l(b) - b'Sb / 2,    S = S_0 + sum_j rho_j S_j,

where every penalty matrix is diagonal. The penalty is the log density of a normal prior on b, and
the smoothing parameters rho maximise the marginal likelihood under it. In the order of reading:

- `unknowns`: the vector b, with its penalties and constraints.
- `quadratic`: a quadratic model of l, and the inverse of its penalised curvature.
- `evaluation`: l and that model at a point.
- `working_model`: the steadier curvature by which smoothness and uncertainty are judged.
- `smoothness`: the Laplace marginal likelihood, and the rho that maximises it.
- `cox_reid`: the adjustment of the scale and the shapes for the degrees of freedom in use.
- `iteration`: Newton steps in b, alternating with the choice of rho.
- `term_summaries`: each term's effective degrees of freedom, test and diagnostics.
- `covariance`: the estimate, with its posterior or robust covariance.
"""
