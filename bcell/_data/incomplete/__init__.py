"""Responses that are censored, missing or zero: from what the user gave to `Bounds`.

Every cell ends as a pair of ends between which the response lies. They are equal for a value,
(0, limit) below a limit, (limit, inf) above one, (0, inf) if it is missing, and (0, 0) for a zero.

- `cells`: the ends that a cell states itself, as "<0.28" or a `pandas.Interval` does.
- `limits`: the arguments ``censor_below`` and ``censor_above``.
- `censoring`: the limits applied to the cells, and what a fit remembers of them.
- `recensoring`: simulated values, censored as the fit's own were, for a parametric bootstrap.
"""
