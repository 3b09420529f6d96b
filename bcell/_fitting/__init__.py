"""From a model on its data to the highest regular maximum of its likelihood.

`problem` holds the model, `maximum` tells the story of a fit, `search` says which starts are
tried, `newton` climbs from each, and `fit` records the end.
"""
