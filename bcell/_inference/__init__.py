"""Covariances, tests, intervals and the bootstrap, as functions of the record of a fit.

- `covariance` has ``cov_params`` and the covariances from the scores. The fit's own covariance,
  robust or not, is made with the estimate, in `bcell._estimation`.
- `wald/` has the tests and intervals that rest on that covariance.
- `likelihood/` has likelihood-ratio tests and profiles.
- `bootstrap` chooses a scheme and collects the results; `bootstrap_samples` draws each sample;
  `replicates` refits and keeps the account, for simulation studies too.
- `influence` measures how far each case moves the fit, and `influence_plots` draws that.
- `statsmodels_sandwich` serves, or refuses, statsmodels' own sandwich functions.
"""
