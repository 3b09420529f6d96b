"""Predictions, probabilities and scores, for the rows of a fit or for new ones."""
