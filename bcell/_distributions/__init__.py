"""Frozen laws: densities, margins, conditionals and sampling."""

from bcell._distributions.boxcox import BoxCoxEllipticalDistribution
from bcell._distributions.means import WHOLE, Trim, checked_trim, warn_no_mean
from bcell._distributions.rowwise import RowLaws
from bcell._distributions.truncated import TruncatedEllipticalDistribution

__all__ = [
    "WHOLE",
    "BoxCoxEllipticalDistribution",
    "RowLaws",
    "Trim",
    "TruncatedEllipticalDistribution",
    "checked_trim",
    "warn_no_mean",
]
