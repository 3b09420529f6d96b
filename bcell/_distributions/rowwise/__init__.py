"""The laws of many rows at once, from which a fit's predictions and scores are computed.

Read them in this order:

- `protocol.py`: `PredictiveLaw`, what any law of rows can answer.
- `parameters.py`: each row's parameters, and how rows are grouped into batches.
- `laws.py`: `RowLaws`, the Box-Cox elliptical law of each row.
- `zeros.py`: the same with a mass at 0.
- `conditional.py`: either of them, given what is known of some responses.
- `margins.py`: the density, tails and quantiles of the positive values, which those three share.
- `filling.py`: conditional medians and draws for censored and missing cells.
- `shared_work.py`: how the rows of one batch share integrals, by interpolation.
- `quantile_slopes.py`: the quantiles of nearby laws to first order, for standard errors.
- `joint_scores.py`: how far out a whole case lies. It measures from the point of `pole.py`, with
  the integrals of `rays.py`.

The integrals themselves are done by `bcell._distributions.truncated`.
"""
