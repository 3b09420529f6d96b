"""Penalised fits, whose smoothness is chosen by marginal likelihood.

`unknowns` says what is estimated and how it is penalised, and `quadratic` holds the
log-likelihood's expansion in all of that. `marginal` chooses the smoothing parameters for such an
expansion, `iteration` alternates that with Newton's steps, and `conclusion` records the end.
"""
