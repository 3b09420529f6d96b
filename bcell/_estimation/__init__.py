"""From a model on its data to an estimate, its covariance and the record of how the fit ended.

Read `fitting` first: it calls everything else.

The procedures:

- `fitting`: chooses the method, runs it, and turns its last run into an estimate and an outcome.
- `feasibility`: refuses, before the fit, a model that its sample cannot determine.
- `local/`: one run of Newton's method, from a starting value to a local maximum.
- `search/`: multi-start maximum likelihood, for models without penalised terms.
- `penalized/`: penalised likelihood, for models with smooths or random intercepts.
- `information`: the information matrix and the covariance that follows from it.
- `sandwich`: robust covariances, for weights, clusters and surveys.

The records:

- `problem`: a model on its data, which is the input of every fit.
- `options`: what the user may ask of the optimiser.
- `run`: where a maximisation ended, in the optimiser's coordinates. It stays with the procedures.
- `outcome`: how the fit ended, as plain values that are stored and reported.
- `estimate`: the coefficients and their covariance, free of the data.
- `penalized_terms`: what a penalised estimate has besides its coefficients.
- `fit`: a problem with its estimate and outcome, of which all results are functions.
"""
