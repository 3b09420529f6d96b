"""The results class, which gathers what can be done with a fit."""

from __future__ import annotations

from typing import Any

from statsmodels.iolib.summary import Summary

from bcell.prediction import Predicting
from bcell.summary import summarize


class BoxCoxEllipticalResults(Predicting):
    """A fitted Box-Cox elliptical model."""

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
        """Summarise the fit."""
        return summarize(self, yname, xname, title, alpha)
