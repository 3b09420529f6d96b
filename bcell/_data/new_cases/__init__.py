"""Read new cases, for predictions and scores, in the way that a fit's `Schema` prescribes.

A new case that lacks a value is not dropped, as it is from a fit. Its row holds NaN.

- `covariates`: from ``exog`` and the other arguments to `Rows`. Start here.
- `sources`: which argument holds the data of each design.
- `designs`: one design's matrix from that data, and the rows outside its fitted ranges.
- `offsets`: the offset of the new rows.
- `responses`: the responses of new cases, censored as those of the fit were.
- `tables`: whether a Series or a vector is one row or one column.
"""
