"""Box-Cox elliptical models for positive, skewed, heavy-tailed responses."""

from bcell import datasets, diagnostics, families, plots, resampling, transform
from bcell._distributions import BoxCoxEllipticalDistribution, TruncatedEllipticalDistribution
from bcell._version import __version__
from bcell.model import BoxCoxElliptical
from bcell.remarks import BoundaryWarning
from bcell.results import BoxCoxEllipticalResults
from bcell.selection import compare, fit_candidates
from bcell.storage import from_state, load

__all__ = [
    "BoundaryWarning",
    "BoxCoxElliptical",
    "BoxCoxEllipticalDistribution",
    "BoxCoxEllipticalResults",
    "TruncatedEllipticalDistribution",
    "__version__",
    "compare",
    "datasets",
    "diagnostics",
    "families",
    "fit_candidates",
    "from_state",
    "load",
    "plots",
    "resampling",
    "transform",
]
