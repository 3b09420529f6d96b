"""Frozen laws: densities, margins, conditionals and sampling."""

from bcell._distributions.boxcox import BoxCoxEllipticalDistribution
from bcell._distributions.truncated import TruncatedEllipticalDistribution

__all__ = ["BoxCoxEllipticalDistribution", "TruncatedEllipticalDistribution"]
