"""Box-Cox elliptical models for positive, skewed, heavy-tailed responses."""

from bcell import datasets, diagnostics, families, plots, transform
from bcell._version import __version__
from bcell.model import BoxCoxElliptical
from bcell.remarks import BoundaryWarning
from bcell.results import BoxCoxEllipticalResults

__all__ = [
    "BoundaryWarning",
    "BoxCoxElliptical",
    "BoxCoxEllipticalResults",
    "__version__",
    "datasets",
    "diagnostics",
    "families",
    "plots",
    "transform",
]
