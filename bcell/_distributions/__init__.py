"""Frozen laws: densities, margins, conditionals and sampling."""

from bcell._distributions.adjusted import ZeroAdjustedDistribution
from bcell._distributions.boxcox import BoxCoxEllipticalDistribution
from bcell._distributions.given import Given
from bcell._distributions.hurdle import HurdleLaws
from bcell._distributions.means import WHOLE, Trim, checked_trim, warn_no_mean
from bcell._distributions.rowwise import RowLaws
from bcell._distributions.truncated import TruncatedEllipticalDistribution

__all__ = [
    "WHOLE",
    "BoxCoxEllipticalDistribution",
    "Given",
    "HurdleLaws",
    "RowLaws",
    "Trim",
    "TruncatedEllipticalDistribution",
    "ZeroAdjustedDistribution",
    "checked_trim",
    "warn_no_mean",
]
