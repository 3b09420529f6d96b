"""Predictions, probabilities and scores, for the rows of a fit or for new ones. Not public."""

from bcell._prediction.intervals import PredictionResults
from bcell._prediction.methods import Predicting
from bcell._prediction.quantities import predict

__all__ = ["Predicting", "PredictionResults", "predict"]
