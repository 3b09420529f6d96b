"""Frozen laws: densities, margins, conditionals and sampling."""

from bcell.distributions.boxcox import BoxCoxEllipticalDistribution
from bcell.distributions.truncated import TruncatedEllipticalDistribution

__all__ = ["BoxCoxEllipticalDistribution", "TruncatedEllipticalDistribution"]
