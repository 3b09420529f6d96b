"""The data in the form that the likelihood reads, prepared once for a fit.

The user's arrays have a row for each case. They are transposed here, and from then on have the
cases on their last axis. Read the files in this order:

- `cases`: the record `Cases`, with log y, the designs and the weights, and its subsets.
- `designs`: design matrices in the layout that `Predictors` takes.
- `whitening`: the same in orthonormal bases, so that the covariates' units do not matter.
- `least_squares`: weighted moments, and the regression of log y from which fits start.
- `patterns`: the covariate patterns, whose cases share the normaliser K.
- `filling`: plausible values for censored and missing cells, for starting values only.
"""
