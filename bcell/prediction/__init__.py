"""Predictions, probabilities and scores, for the rows of a fit or for new ones. Not public."""

from bcell.prediction.intervals import PredictionResults
from bcell.prediction.methods import Predicting
from bcell.prediction.quantities import predict

__all__ = ["Predicting", "PredictionResults", "predict"]
