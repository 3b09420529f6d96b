"""Multi-start maximum likelihood, for models without penalised terms.

The likelihood can have several local maxima, and spikes at which it has no bound. The search runs
Newton's method from several starts, and keeps the highest regular maximum. In the order of reading:

- `multistart`: the whole procedure, from the first start to the chosen run.
- `candidates`: the runs on one objective: the order of the starts, and when to abandon a run.
- `restarts`: the further starts, each aimed at a known kind of second maximum.
- `nested`: the simpler models, whose fits are starts and lower bounds.
- `refinement`: from the maxima of a cheap approximation to those of the likelihood itself.
- `subsamples`: that approximation, for large samples.
- `cache`: the evaluations and nested fits that the searches of one fit share.

Kinds of ending:

- `spikes`: where the likelihood is unbounded.
- `remote_maxima`: maxima at which the slopes of the scale cancel huge ones in mu.
- `rival_maxima`: a second maximum that is nearly as high as the fit.

Other ways to a maximum:

- `refits`: warm starts, which spare bootstrap replicates and profiles the search.
- `degenerate_data`: a brief search, for data that are known to have no usable maximum.
- `statsmodels_optimizers`: BFGS and the like, run before the search if the user asks.
"""
