"""Predictions, probabilities and scores, for the rows of a fit or for new ones.

A question takes four steps. Its arguments are read into a `Query`, which holds the rows that it is
about. An estimate gives each row a predictive law. A `Quantity`, such as a centile, is a function
of that law with a gradient. The delta method turns the gradient into an interval.

Read them in this order:

- `answers/`: one function for each public method, which takes those steps.
- `query.py`: the rows of a question, their laws, and the labels of the answer.
- `reading/`: from the user's tables, given values and thresholds to a `Query`.
- `quantities/`: quantiles, means, parameters and probabilities, with their gradients.
- `uncertainty/`: standard errors and intervals, and the object that holds them.
- `scores.py`: z-scores, joint scores and log-likelihoods of cases.
- `imputation.py`: values for censored and missing cells.
- `extrapolation.py`: the warning that an answer lies outside a curve's fitted range.
- `penalized_terms.py`: one smooth, or the random intercepts, with standard errors.
- `empirical.py`: the fit's cases as a weighted empirical distribution.
- `calibration.py`: the coverage of centiles, and the Q statistics.

The laws themselves are in `bcell._distributions.rowwise`, whose `protocol.py` says what a
predictive law can answer.
"""
