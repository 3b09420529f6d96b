"""What the plots show, computed as arrays. Nothing here draws.

For `bagplot`, in the order of reading:

- `polygons.py`: the convex polygon between pairs of parallel lines, and its centre of gravity.
- `halfspace_depth.py`: the depth of each case, and the region of each depth.
- `bag.py`: the depth median, the bag, the loop and the outliers.

For `contours`, `surface` and `marginals`:

- `law_and_cases.py`: the one law that is drawn, and the cases that are drawn with it.
- `pair_density.py`: the joint density of two responses on a grid.
- `contour_heights.py`: the heights of the contours that enclose given probabilities.

For `centiles`:

- `curve_covariates.py`: the covariates along the curves, and which cases belong beside them.
- `adjusted_cases.py`: cases moved to other covariates, each keeping its centile. The plots of
  densities use it too.

For `qq` and `worm`:

- `order_statistics.py`: the normal quantiles of the residuals, and their pointwise envelope.
"""
