"""Inference from the height of the likelihood, rather than from its curvature at the maximum.

- `validity` says for which fits twice a drop in log-likelihood is chi-squared.
- `nesting` decides whether one model is a special case of another.
- `ratio_tests` has ``compare_lr_test`` and ``llnull``.
- `profiles` maximises the likelihood with one parameter held fixed.
- `profile_intervals` turns a profile into the table of ``profile`` and the ends of
  ``profile_interval``.
"""
