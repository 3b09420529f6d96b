"""Maximum likelihood on arrays.

The likelihood is written in *core* coordinates. For one response, with
``x = (log y - log nu) / s``, the standardised case is

    z = (expm1(kappa x) / kappa + gauge * kappa) / d,

where ``log nu`` is linear in the covariates, ``kappa = lambda s``, ``s = exp(rho)`` and
``log d`` is linear in the covariates of the dispersion. Gauge 0 is the paper's form, with
``nu = mu``. Gauge 1 gives the same laws when the covariates span a constant, but the wall
then stands at ``1 / |kappa| - |kappa|``: the log case is ``kappa = 0``, the ridge is
``|kappa| = 1``, and both are ordinary points of one box. No coordinate has units.
"""
