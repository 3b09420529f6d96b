"""Pictures of data, fits and laws. They need matplotlib: ``pip install "bcell[plot]"``.

Each function draws on `ax` (one Axes, or one for each panel) or in `fig`, or else makes a
figure. It returns the figure and never shows it.
"""

from bcell.plots._bagplot import bagplot
from bcell.plots._centiles import centiles, profile
from bcell.plots._contours import contours, marginals, surface
from bcell.plots._qq_worm import qq, worm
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
