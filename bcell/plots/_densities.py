"""Pictures of the fitted density: contours, the surface and the margins."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from bcell import _options
from bcell._prediction.quantities import probabilities
from bcell._typing import Array
from bcell.plots import _canvas
from bcell.plots._subject import Subject, subject_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _pair_density(subject: Subject, pair: tuple[int, int], x: Array, y: Array) -> Array:
    """Return the joint density of two responses, one row for each of `y`."""
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return np.asarray(subject.law.marginal(list(pair)).pdf(points)).reshape(len(y), len(x))


def _draw_margin(ax: Any, subject: Subject, k: int, log: bool | None, bins: int | None) -> None:
    limits, log = subject.axis(k, log)
    spaced = np.geomspace if log else np.linspace
    if subject.filled is not None and subject.cells is not None and subject.weights is not None:
        at = ~subject.cells.blank[:, k]
        values, weights = subject.filled[at, k], subject.weights[at] / subject.weights[at].sum()
        bins = bins or int(np.clip(3 * len(values) ** (1 / 3), 8, 60))
        edges = spaced(values.min(), values.max(), bins + 1)
        seen, every = (
            np.histogram(values, edges, weights=own)[0] / np.diff(np.log(edges) if log else edges)
            for own in (weights * subject.cells.seen[at, k], weights)
        )
        ax.stairs(seen, edges, fill=True, color=_canvas.SKY, alpha=0.55)
        if subject.cells.censored[:, k].any():
            style = {"color": _canvas.GREEN, "alpha": 0.3, "hatch": "///", "lw": 0}
            bars = ax.stairs(every, edges, baseline=seen, fill=True, **style)
            ax.legend([bars], ["censored,\nspread as fitted"], fontsize="x-small", frameon=False)
    grid = spaced(*limits, 401)[1:]
    ax.plot(grid, subject.law.marginal(k).pdf(grid) * (grid if log else 1), color=_canvas.VERMILION)
    _canvas.set_axis(ax, "x", subject.labels[k], limits, log)
    ax.set(ylabel="density of the log" if log else "density", ylim=(0, None))


def _draw_pair(
    ax: Any,
    subject: Subject,
    pair: tuple[int, int],
    log: bool | None,
    shares: Array,
    heights: Array | None,
    key: bool = True,
) -> None:
    # A grid of quantiles holds nearly all the mass, however heavy the tails are.
    levels = special.ndtr(np.linspace(-4.2, 4.2, 141 if len(subject.labels) == 2 else 71))
    x, y = (np.unique(_canvas.within_reach(subject.law.marginal(k).ppf(levels))) for k in pair)
    density = _pair_density(subject, pair, x, y)
    (x_limits, x_log), (y_limits, y_log) = (subject.axis(k, log) for k in pair)
    if heights is None:
        mass = density * np.outer(y * np.gradient(np.log(y)), x * np.gradient(np.log(x)))
        density = density * (x if x_log else 1) * (y[:, None] if y_log else 1)
        order = np.argsort(density, axis=None)[::-1]
        inside = np.cumsum(mass.ravel()[order]) / mass.sum()
        found = np.interp(shares, inside, density.ravel()[order]).tolist()
        texts = dict(zip(found, map(_canvas.percent, shares), strict=True))
    else:
        texts = {height: f"{height:g}" for height in heights.tolist()}
    if subject.points is not None and subject.cells is not None:
        across, up = (
            _canvas.markers(subject.cells, a)[:, k] for a, k in zip("xy", pair, strict=True)
        )
        marks = np.where(up == "o", across, up)
        _canvas.scatter(ax, subject.points[:, pair[0]], subject.points[:, pair[1]], marks)
        _canvas.key_to_marks(ax, marks)
    _canvas.set_axis(ax, "x", subject.labels[pair[0]], x_limits, x_log)
    _canvas.set_axis(ax, "y", subject.labels[pair[1]], y_limits, y_log)
    drawn, (colours, dashes) = sorted(texts), _canvas.contour_styles(len(texts))
    lines = ax.contour(x, y, density, drawn, colors=colours, linestyles=dashes, linewidths=1.4)
    if key:
        # Labels on the lines would be lost among the cases. The key takes the emptiest corner.
        columns = np.searchsorted(x[:-1], (np.geomspace if x_log else np.linspace)(*x_limits, 9))
        rows = np.searchsorted(y[:-1], (np.geomspace if y_log else np.linspace)(*y_limits, 9))
        corner = density[np.ix_(rows[[2, -3]], columns[[1, -2]])].argmin()
        ax.legend(
            lines.legend_elements()[0][::-1],
            [texts[height] for height in reversed(drawn)],
            title="inside" if heights is None else "density",
            loc=["lower left", "lower right", "upper left", "upper right"][corner],
            fontsize="x-small",
            title_fontsize="x-small",
        )


def contours(
    source: Any,
    exog: Any = None,
    *,
    responses: Any = None,
    q: Any = (0.5, 0.8, 0.95, 0.99),
    levels: Any = None,
    log: bool | None = None,
    ax: Any = None,
    fig: Any = None,
    **kwargs: Any,
) -> Figure:
    """Draw the cases with contours of the fitted density; a pair matrix for 3 or more responses.

    A censored case is a triangle at its limit. Zeros are left out of both the cases and the law.

    Parameters
    ----------
    source : BoxCoxEllipticalResults or BoxCoxEllipticalDistribution
    exog : DataFrame, dict or array_like, optional
        For a regression, the row of covariates whose law is drawn; by default, the average row
        of the design. Each case is moved to the same marginal centiles of that law.
    responses : list, optional
        The responses to draw, by name or position; by default, all.
    q : sequence of float
        The probability inside each contour, of the density on the scale of the axes.
    levels : sequence of float, optional
        Heights of the density of the responses themselves, to draw instead of `q`.
    log : bool, optional
        Whether the axes are logarithmic; by default, those of skewed responses are.
    ax, fig : optional
        Where to draw. A pair matrix takes the Axes of its lower triangle, row by row.
    **kwargs
        The `exog_*` tables, `offset` and `transform`, as for ``predict``.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical(datasets.load_metals()[["lead", "selenium"]]).fit()
    >>> plots.contours(res, fig=Figure()).axes[0].get_xlabel()
    'lead'
    """
    subject, shares = subject_of(source, exog, responses, kwargs), probabilities(q)
    heights = None if levels is None else np.asarray(levels, dtype=float).ravel()
    if heights is not None and not (heights.size and (np.isfinite(heights) & (heights > 0)).all()):
        raise ValueError(f"levels must be positive heights of the density, but is {levels!r}.")
    shown, p = subject.shown, len(subject.shown)
    if p < 2:
        raise ValueError("Contours need at least two responses. For one, use plots.marginals.")
    if p == 2:
        axes = _canvas.panels(1, ax, fig)
        _draw_pair(axes[0], subject, (shown[0], shown[1]), log, shares, heights)
        return _canvas.figure_of(axes)
    places = [(i, j) for i in range(p) for j in range(i + 1)]
    cells = [i * p + j for i, j in places]
    axes = _canvas.panels(len(cells), ax, fig, columns=p, cells=cells, size=(3.2, 2.9))
    for panel, (i, j) in zip(axes, places, strict=True):
        if i == j:
            _draw_margin(panel, subject, shown[i], log, None)
            panel.set(yticks=[], ylabel="")
            panel.set_title(subject.labels[shown[i]], fontsize="medium")
        else:
            _draw_pair(panel, subject, (shown[j], shown[i]), log, shares, heights, key=i == 1)
        panel.tick_params(labelleft=j == 0, labelbottom=i == p - 1)
        panel.set(xlabel=panel.get_xlabel() * (i == p - 1), ylabel=panel.get_ylabel() * (j == 0))
    return _canvas.figure_of(axes)


def surface(
    source: Any,
    exog: Any = None,
    *,
    responses: Any = None,
    log: bool | None = None,
    ax: Any = None,
    fig: Any = None,
    **kwargs: Any,
) -> Figure:
    """Draw the joint density of two responses as a surface.

    The arguments are those of `contours`. `ax` must have ``projection="3d"``.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxEllipticalDistribution, families, plots
    >>> sigma = [[0.1, 0.05], [0.05, 0.1]]
    >>> law = BoxCoxEllipticalDistribution([5, 4], [0.5, 1], sigma, family=families.Normal())
    >>> plots.surface(law, fig=Figure()).axes[0].get_zlabel()
    'density'
    """
    subject = subject_of(source, exog, responses, kwargs)
    if len(subject.shown) != 2:
        raise ValueError(
            f"A surface shows two responses, not {len(subject.shown)}. Choose two with "
            f"responses=[...], or use plots.marginals for one."
        )
    axes = _canvas.panels(1, ax, fig, projection="3d")
    if axes[0].name != "3d":
        raise ValueError("A surface needs 3-D Axes. Make ax with projection='3d', or pass fig.")
    first, second = subject.shown
    grids, places, logs = [], [], []
    for name, k in (("x", first), ("y", second)):
        limits, logged = subject.axis(k, log, tail=0.005)
        grid = (np.geomspace if logged else np.linspace)(*limits, 61)[1:]
        grids.append(grid)
        places.append(np.log(grid) if logged else grid)
        logs.append(logged)
        axes[0].set(**{f"{name}label": subject.labels[k]})
        axes[0].locator_params(name, nbins=4, steps=[1, 2, 5, 10])
        if logged:  # 3-D Axes have no log scale of their own.
            ticks = _canvas.log_ticks(*limits)
            getattr(axes[0], f"set_{name}ticks")(np.log(ticks), [f"{tick:g}" for tick in ticks])
    x, y = grids
    density = _pair_density(subject, (first, second), x, y)
    density = density * (x if logs[0] else 1) * (y[:, None] if logs[1] else 1)
    axes[0].plot_surface(*np.meshgrid(*places), density, cmap="viridis", rcount=60, ccount=60)
    axes[0].locator_params("z", nbins=4)
    axes[0].tick_params("z", pad=7)
    axes[0].set_zlabel("density on these axes" if any(logs) else "density", labelpad=16)
    axes[0].set_box_aspect(None, zoom=0.85)
    return _canvas.figure_of(axes)


def marginals(
    source: Any,
    exog: Any = None,
    *,
    responses: Any = None,
    bins: int | None = None,
    log: bool | None = None,
    ax: Any = None,
    fig: Any = None,
    **kwargs: Any,
) -> Figure:
    """Draw each response's fitted density over its histogram.

    The arguments are those of `contours`, and `bins` is the number of bars. On a logarithmic
    axis both show the density of the response's log, so that areas stay probabilities.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical(datasets.load_metals()["lead"]).fit()
    >>> plots.marginals(res, fig=Figure()).axes[0].get_xscale()
    'log'
    """
    subject = subject_of(source, exog, responses, kwargs)
    bins = None if bins is None else _options.count(bins, "bins")
    axes = _canvas.panels(len(subject.shown), ax, fig)
    for panel, k in zip(axes, subject.shown, strict=True):
        _draw_margin(panel, subject, k, log, bins)
    return _canvas.figure_of(axes)
