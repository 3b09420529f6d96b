"""``center``, ``standardize`` and ``scale``, which all give (x - mean) / sd in each column.

Let w_i be the number of cases that row i stands for, and N their sum. By default

    mean = sum_i w_i x_i / N,    sd^2 = sum_i w_i (x_i - mean)^2 / (N - ddof).

Without centring the mean is 0, and without rescaling the sd is 1.
"""

from typing import Any

import numpy as np

from bcell._typing import Array

#: The options of ``standardize`` and ``scale``, in the order in which they may be given.
_OPTIONS = ("center", "rescale", "ddof")


def learn_scaling(
    kind: str, engine: str, x: Array, counts: Array | None, args: Any, kwargs: Any
) -> dict[str, Any]:
    """Learn the mean and sd of the (n, k) fitted values, as this engine's function `kind` would.

    `args` and `kwargs` are the options that the formula gave to that function.
    """
    if kind == "center":
        # Its options are settled, so any more that the formula gives are refused.
        return _learn_scale(x, counts, engine, True, False, 0, *args, **kwargs)
    options = dict(zip(_OPTIONS, args, strict=False))
    for name, value in kwargs.items():
        options["rescale" if name == "scale" else name] = value
    is_formulaic_scale = kind == "scale" and engine == "formulaic"
    options.setdefault("ddof", 1 if is_formulaic_scale else 0)
    return _learn_scale(x, counts, engine, **options)


def _learn_scale(
    x: Array,
    counts: Array | None,
    engine: str,
    /,
    center: Any = True,
    rescale: Any = True,
    ddof: float = 0,
) -> dict[str, Any]:
    """Return the mean and the sd. Under formulaic, `center` and `rescale` may give them as is."""
    if engine == "patsy":
        center = bool(center)
        rescale = bool(rescale)
    average = np.average(x, axis=0, weights=counts)
    # False becomes a mean of 0.
    mean = average if center is True else np.asarray(center, dtype=float)
    if rescale is True:
        # Uncentred, patsy still divides by the spread about the mean; formulaic by that about 0.
        origin = average if engine == "patsy" else mean
        sd = _spread_about(origin, x, counts, ddof)
    elif rescale is False:
        sd = np.asarray(1.0)
    else:
        sd = np.asarray(rescale, dtype=float)
    return {"mean": mean.tolist(), "sd": sd.tolist()}


def _spread_about(origin: Array, x: Array, counts: Array | None, ddof: float) -> Array:
    """Return sqrt(sum_i w_i (x_i - origin)^2 / (N - ddof)) for each column."""
    if not np.ptp(x, axis=0).all():
        raise ValueError("its argument is constant. Remove the term")
    deviations = x - origin
    mean_square, cases = np.average(deviations**2, axis=0, weights=counts, returned=True)
    return np.asarray(np.sqrt(mean_square * cases / (cases - ddof)))


def apply_scaling(x: Array, mean: Any, sd: Any) -> Array:
    """Return the (n, k) values in standard units."""
    return np.asarray((x - mean) / sd)
