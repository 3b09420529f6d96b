"""Box-Cox elliptical models for positive, skewed, heavy-tailed responses."""

from importlib import import_module
from typing import TYPE_CHECKING

from bcell import datasets, diagnostics, families, plots, resampling, transform
from bcell._comparison import compare, fit_candidates
from bcell._cross_validation import cross_validate
from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution
from bcell._distributions.frozen.truncated import TruncatedEllipticalDistribution
from bcell._loading import from_state, load
from bcell._model import BoxCoxElliptical
from bcell._report.notes import BoundaryWarning
from bcell._results import BoxCoxEllipticalResults
from bcell._version import __version__

__all__ = [
    "BoundaryWarning",
    "BoxCoxElliptical",
    "BoxCoxEllipticalDistribution",
    "BoxCoxEllipticalResults",
    "TruncatedEllipticalDistribution",
    "__version__",
    "compare",
    "cross_validate",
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

# scikit-learn is optional and slow to import, so bcell.sklearn loads when it is first used.
if TYPE_CHECKING:
    from bcell import sklearn as sklearn
else:

    def __getattr__(name: str) -> object:
        if name != "sklearn":
            raise AttributeError(f"module 'bcell' has no attribute {name!r}")
        try:
            return import_module("bcell.sklearn")
        except ImportError as error:
            # hasattr, and the tools that list a module's members, expect no other error.
            raise AttributeError(str(error)) from error
