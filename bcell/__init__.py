"""Box-Cox elliptical models for positive, skewed, heavy-tailed responses.

Fit a model with ``BoxCoxElliptical(endog, exog).fit()`` or ``BoxCoxElliptical.from_formula``. The
public modules are `families`, `plots`, `diagnostics`, `resampling`, `sklearn`, `datasets` and
`transform`.

The rest is internal. Each line imports only from the lines below it, and from `families` and
`transform`. Each package's docstring is its map. docs/development.md traces a fit and a centile.

- `_comparison`, `_cross_validation`: candidate models and their AIC; held-out scores.
- `_model`, `_results`, `_independent`, `_loading`: the public classes, and opening stored fits.
- `_model_parts/`: what the model's methods do with their arguments.
- `_report/`, `_storage/`: summaries, notes and warnings; the stored formats.
- `_inference/`, `_prediction/`: tests and the bootstrap; centiles, scores and probabilities.
- `_input`: calls the reading of the data and the checks on it, in turn.
- `_estimation/`: from a likelihood to an estimate.
- `_likelihood/`: the log-likelihood and its derivatives.
- `_checks/`: data that cannot identify the model, or that were probably misread.
- `_data/`: responses, limits, offsets and covariates become arrays.
- `_formula/`: the terms of a formula become design matrices.
- `_tables/`: tables of any library, and their cells.
- `_distributions/`: densities, quantiles, moments and draws.
- `_probability/`: integrals over rectangles, the normalising constant among them.
- `_util/`, `_typing`, `_version`: general tools.
"""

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
