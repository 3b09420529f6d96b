"""What the methods of `BoxCoxElliptical` do. `bcell._model` has their signatures and docstrings.

- `base`: a statsmodels model over a `Problem`, and how one is restored from a `Problem`.
- `arguments`: the keywords that describe a model's data, and the namespace of its formulas.
- `fit_request`: the arguments of ``fit``, checked, and the fit that they ask for.
- `parameters`: a user's vector of parameters, as the likelihood and the optimiser need it.
"""
