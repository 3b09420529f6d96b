"""Wald tests of linear constraints ``R params = q``.

statsmodels has such tests, but they would spread the NaN standard error of a parameter at a limit
to every test. Here it reaches only the constraints that involve that parameter.

- `intervals` has each parameter's own p-value and interval, and ``median_ratios``.
- `constraints` reads R and q from text, names or matrices.
- `contrasts` computes the statistics: ``t_test`` and ``wald_test``.
- `reference_laws` turns a statistic into a p-value, allowing for few clusters or sampling units.
- `terms` tests whole terms of a formula: ``wald_test_terms`` and ``t_test_pairwise``.
- `penalized_terms` gives the p-values of ``s()`` and ``re()`` terms.
"""
