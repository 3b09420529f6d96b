"""Moments of truncated elliptical and Box-Cox laws. Many do not exist, so that is decided first.

What is asked:

- `trims.py`: the two quantile levels between which a mean may be taken.
- `existence.py`: which moments are finite, and why the others are not.
- `advice.py`: the warnings about those, and what to use in their place.

The integrals:

- `marginal_average.py`: the average of a function of one coordinate.
- `joint_average.py`: the average of a function of several.

The answers:

- `means.py`: the means of many Box-Cox laws.
- `variances.py`: the variances of one law, and the means of one that is only truncated.
- `mixed.py`: the mixed moments and covariances of one Box-Cox law.
"""
