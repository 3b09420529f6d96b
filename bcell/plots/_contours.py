"""Pictures of the fitted density: contours, the surface and the margins."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._prediction.quantities.quantiles import checked_levels
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.messages import warn
from bcell.plots._drawing import axis as _axes
from bcell.plots._drawing import pair_matrix as _matrix
from bcell.plots._drawing import panels as _canvas
from bcell.plots._drawing import text as _lettering
from bcell.plots._numerics.law_and_cases import Subject, subject_of
from bcell.plots._numerics.pair_density import Contours, contours_of, pair_density, quantile_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The probabilities inside the default contours.
_SHARES = (0.5, 0.8, 0.95, 0.99)


def _draw_margin(
    ax: Any, subject: Subject, k: int, axis: _axes.Axis, bins: int | None
) -> dict[str, Any]:
    """Draw a density over its histogram, and return what the key should name."""
    log, entries = axis.log, {}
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
            entries["censored, spread as fitted"] = bars
    grid = axis.grid(400)
    ax.plot(grid, subject.law.marginal(k).pdf(grid) * (grid if log else 1), color=_canvas.VERMILION)
    ax.set_ylim(0, None)
    return entries


def _draw_pair(
    ax: Any, subject: Subject, pair: tuple[int, int], own: Contours
) -> tuple[dict[str, Any], Array]:
    """Draw the cases and the contours. Return the lines by name, and the marks used."""
    marks = np.array(["o"])
    if subject.points is not None and subject.cells is not None:
        across, up = (
            _canvas.markers(subject.cells, a)[:, k] for a, k in zip("xy", pair, strict=True)
        )
        marks = np.where(up == "o", across, up)
        _canvas.scatter(ax, subject.points[:, pair[0]], subject.points[:, pair[1]], marks)
    heights, (colours, dashes) = sorted(own.names), _canvas.contour_styles(len(own.names))
    style = {"colors": colours, "linestyles": dashes, "linewidths": 1.2}
    lines = ax.contour(own.x, own.y, own.density, heights, **style).legend_elements()[0]
    return {own.names[h]: line for h, line in zip(heights[::-1], lines[::-1], strict=True)}, marks


def contours(
    source: Any,
    exog: Any = None,
    *,
    responses: Any = None,
    q: Any = _SHARES,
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
    subject, shares = subject_of(source, exog, responses, kwargs), checked_levels(q)
    heights = None if levels is None else np.asarray(levels, dtype=float).ravel()
    if heights is not None and not (heights.size and (np.isfinite(heights) & (heights > 0)).all()):
        raise ValueError(f"levels must be positive heights of the density, but is {levels!r}.")
    if heights is not None and q is not _SHARES:
        warn(
            "levels is drawn in place of q, so q is not used. Pass one of them.",
            SpecificationWarning,
        )
    shown, p = subject.shown, len(subject.shown)
    if p < 2:
        raise ValueError("Contours need at least two responses. For one, use plots.marginals.")
    axes, grids = (
        [subject.axis(k, log) for k in shown],
        [quantile_grid(subject.law, k) for k in shown],
    )
    found = {}
    for j, i in combinations(range(p), 2):
        density = pair_density(subject.law, (shown[j], shown[i]), grids[j], grids[i])
        own = contours_of(grids[j], grids[i], density, (axes[j].log, axes[i].log), shares, heights)
        found[i, j] = own
    extents: list[list[Array]] = [[] for _ in axes]
    for (i, j), own in found.items():
        for k, values in zip((j, i), own.extent((axes[j], axes[i])), strict=True):
            extents[k].append(values)
    axes = [axis.widened(np.concatenate(own)) for axis, own in zip(axes, extents, strict=True)]
    panels, marks = _matrix.panels(axes, ax, fig), []
    entries: dict[str, Any] = {}
    bars: dict[str, Any] = {}
    for (i, j), panel in panels.items():
        if i == j:
            bars |= _draw_margin(panel, subject, shown[i], axes[i], None)
        else:
            entries, used = _draw_pair(panel, subject, (shown[j], shown[i]), found[i, j])
            marks.append(used)
    entries |= _canvas.key_to_marks(np.concatenate(marks)) | bars
    note = _lettering.footnote(list(panels.values()), ax, subject.note)
    heading = "probability inside" if heights is None else "density"
    return _matrix.finish(panels, entries, f"{note}\n{heading}".strip())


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
        axis = subject.axis(k, log, tail=0.005)
        grid, logged = axis.grid(60), axis.log
        grids.append(grid)
        places.append(np.log(grid) if logged else grid)
        logs.append(logged)
        axes[0].set(**{f"{name}label": subject.labels[k]})
        axes[0].locator_params(name, nbins=4, steps=[1, 2, 5, 10])
        if logged:  # 3-D Axes have no log scale of their own.
            ticks = _axes.log_ticks(*axis.limits)
            getattr(axes[0], f"set_{name}ticks")(np.log(ticks), [f"{tick:g}" for tick in ticks])
    x, y = grids
    density = pair_density(subject.law, (first, second), x, y)
    density = density * (x if logs[0] else 1) * (y[:, None] if logs[1] else 1)
    axes[0].plot_surface(*np.meshgrid(*places), density, cmap="viridis", rcount=60, ccount=60)
    axes[0].locator_params("z", nbins=4)
    axes[0].zaxis.set_major_formatter("{x:g}")
    digits = len(f"{density.max():.1g}") + 1  # 3-D Axes centre even long tick labels.
    axes[0].tick_params("z", pad=1.8 * digits)
    axes[0].set_zlabel("density on these axes" if any(logs) else "density", labelpad=3.8 * digits)
    axes[0].set_box_aspect(None, zoom=0.82)
    if note := _lettering.footnote(axes, ax, subject.note):
        axes[0].set_title(note, fontsize="x-small")
    return _lettering.finish(axes)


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
    subject = subject_of(source, exog, responses, kwargs, joint=False)
    bins = None if bins is None else _options.count(bins, "bins", limit=_options.BINS)
    axes = _canvas.panels(len(subject.shown), ax, fig)
    note = _lettering.footnote(axes, ax, subject.note)
    for panel, k in zip(axes, subject.shown, strict=True):
        axis = subject.axis(k, log)
        axis.apply(panel, "x")
        panel.set_ylabel("density of the log" if axis.log else "density")
        entries = _draw_margin(panel, subject, k, axis, bins)
        _lettering.key(panel, entries, note * (panel is axes[0]))
    return _lettering.finish(axes)
