"""Pictures of data, fits and laws. They need matplotlib: ``pip install "bcell[plot]"``.

Each function draws on `ax` (one Axes, or one for each panel) or in `fig`, or else makes a
figure. It returns the figure and never shows it.

Each plot is in the file of its name: `_bagplot.py`, `_centiles.py`, `_contours.py`,
`_marginals.py`, `_profile.py`, `_qq_worm.py`, `_surface.py` and `_terms.py`. Start there. They all
build on:

- `_numerics/`: what is shown, as arrays: depths, contour heights, adjusted cases, envelopes.
- `_drawing/`: panels, axes, marks, legends and text.
- `_responses.py`: the argument `responses`.
"""

from bcell.plots._bagplot import bagplot
from bcell.plots._centiles import centiles
from bcell.plots._contours import contours
from bcell.plots._marginals import marginals
from bcell.plots._profile import profile
from bcell.plots._qq_worm import qq, worm
from bcell.plots._surface import surface
from bcell.plots._terms import terms

__all__ = [
    "bagplot",
    "centiles",
    "contours",
    "marginals",
    "profile",
    "qq",
    "surface",
    "terms",
    "worm",
]
