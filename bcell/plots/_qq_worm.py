"""Q-Q and worm plots of the quantile residuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.sample import Sample
from bcell._prediction import empirical
from bcell._prediction.reading.rows import table_of
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._tables.columns import without_expressions
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.messages import warn
from bcell.plots._drawing import panels as _canvas
from bcell.plots._drawing import text as _lettering

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: More groups than this are more likely to be a mistake, such as a column of names, than meant.
_MOST_GROUPS = 12
#: A page has room for this many panels across, and as many down.
_MOST_IN_LINE = 7
#: The default number of ranges of a covariate.
_BINS = 4


def _residuals(results: BoxCoxEllipticalResults, responses: Any) -> list[tuple[str, Array, Array]]:
    """Return each response's scores and markers, and the joint ones if several are all shown."""
    problem = fit_of(results).problem
    z, names, cells = np.asarray(results.resid), problem.schema.responses, problem.sample.cells
    marks = np.where(cells.zero, "v", _canvas.markers(cells))
    shown = _canvas.chosen(problem.schema.known_as, responses)
    series = [(names[k], z[:, k], marks[:, k]) for k in shown]
    if responses is None and len(names) > 1:
        joint = results.joint_score()["zscore"].to_numpy()
        series.append(("joint score", joint, np.where(cells.censored.any(axis=1), "d", "o")))
    return series


def _has_labels(sample: Sample, by: Any) -> bool:
    return not empirical.holds_numbers(empirical.groups_of(sample, by))


def _groups(results: BoxCoxEllipticalResults, by: Any, bins: int) -> list[tuple[str, Array]]:
    """Return the title and the rows of each group. A covariate is cut at its quantiles."""
    problem = fit_of(results).problem
    sample = problem.sample
    by = without_expressions(by, table_of(problem), "by")
    # With labels, more bins only allow more groups than usual.
    if bins != _BINS and (by is None or (bins <= _MOST_GROUPS and _has_labels(sample, by))):
        warn(
            "bins is not used, since it cuts only a numeric by. Pass one, or leave out bins.",
            SpecificationWarning,
        )
    if by is None:
        return [("", np.arange(len(sample.endog)))]
    name = by if isinstance(by, str) else getattr(by, "name", None) or "group"
    if len(groups := empirical.ranges_of(sample, by, bins)) > max(bins, _MOST_GROUPS):
        raise ValueError(
            f"by has {len(groups)} groups. Merge some, or raise bins to draw them all."
        )
    return [(f", {name} {group}", at) for group, at in groups.items()]


def _draw(
    ax: Any, z: Array, marks: Array, weights: Array, counts: Array, alpha: float, detrend: bool
) -> None:
    n, (rows, shares) = empirical.effective_size(weights, counts), empirical.copies(counts)
    z = z[rows]
    expected = special.ndtri(empirical.plotting_positions(z, weights[rows] * shares))
    # The i-th of n uniform order statistics is Beta(i, n + 1 - i), and i = n * position + 1/2.
    edge = max(-special.ndtri(0.5 / n), 0.1)
    grid = np.linspace(-edge, edge, 201)
    shapes = n * special.ndtr([grid, -grid]) + 0.5
    low = special.ndtri(special.betaincinv(*shapes, alpha / 2))
    trend = grid * detrend
    ax.fill_between(grid, low - trend, -low[::-1] - trend, color=_canvas.SKY, alpha=0.35, lw=0)
    ax.plot(grid, grid - trend, color=_canvas.VERMILION, lw=1)
    _canvas.scatter(ax, expected, z - expected * detrend, marks[rows], _canvas.BLUE, faintest=0.8)
    ax.set(xlabel="normal quantile", ylabel="deviation" if detrend else "quantile residual")


def _arrangement(series: int, groups: int) -> tuple[int, list[int]]:
    """Return the columns of a grid and the cells used. Each series starts a row of its groups."""
    if min(series, groups) == 1:
        return _canvas.columns_for(series * groups), list(range(series * groups))
    lines = math.ceil(groups / _MOST_IN_LINE)
    lines = lines if lines * series <= _MOST_IN_LINE else 1
    columns = math.ceil(groups / lines)
    return columns, [i * lines * columns + j for i in range(series) for j in range(groups)]


def _plot(
    results: BoxCoxEllipticalResults,
    responses: Any,
    by: Any,
    bins: int,
    alpha: float,
    where: tuple[Any, Any],
    detrend: bool,
) -> Figure:
    problem = fit_of(results).problem
    alpha, series = _options.significance(alpha), _residuals(results, responses)
    groups = _groups(results, by, _options.count(bins, "bins", limit=_options.BINS))
    weights, counts = empirical.weights_of(problem)
    columns, cells = _arrangement(len(series), len(groups))
    axes = _canvas.panels(len(cells), *where, columns=columns, cells=cells)
    names = [name for name, _, _ in series]
    names = _lettering.shortened(names) if min(len(series), len(groups)) > 1 else names
    grid = np.reshape(axes, (len(series), -1))
    for name, (_, z, marks), row in zip(names, series, grid, strict=True):
        for (suffix, rows), panel in zip(groups, row, strict=True):
            if (at := rows[~np.isnan(z[rows])]).size:
                _draw(panel, z[at], marks[at], weights[at], counts[at], alpha, detrend)
            _lettering.title(panel, _lettering.literal(name + suffix))
        reach = np.abs([panel.get_ylim() for panel in row]).max()
        row[0].set_ylim(-reach, reach)
        _lettering.key(row[0], _canvas.key_to_marks(marks, "randomised"))
        for panel in row[1:]:
            panel.set_ylim(row[0].get_ylim())
    if where[0] is None and len(groups) > 1:
        across = max(panel.get_xlim()[1] for panel in axes)
        for cell, panel in zip(cells, axes, strict=True):
            panel.set_xlim(-across, across)
            _lettering.only_outer(
                panel, left=not cell % columns, bottom=cell + columns not in cells
            )
    return _lettering.finish(axes)


def qq(
    results: BoxCoxEllipticalResults,
    *,
    responses: Any = None,
    by: Any = None,
    bins: int = _BINS,
    alpha: float = 0.05,
    ax: Any = None,
    fig: Any = None,
) -> Figure:
    """Draw normal Q-Q plots of the quantile residuals, with pointwise envelopes.

    The envelopes take the fitted law as known, so they are somewhat wide near the middle. The
    randomised residuals of censored values and zeros are marked.

    Parameters
    ----------
    results : BoxCoxEllipticalResults
    responses : name or list, optional
        By default every response, and with several a last panel for ``joint_score``.
    by : str or array_like, optional
        Draw a panel for each group: a column of the data, or a value for each case.
    bins : int, default 4
        How many groups of about equal size a numeric `by` is cut into.
    alpha : float, default 0.05
        One less the level of the envelopes.
    ax, fig : optional
        Where to draw: an Axes for each panel, or a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical(datasets.load_metals()[["lead", "selenium"]]).fit()
    >>> [ax.get_title() for ax in plots.qq(res, fig=Figure()).axes]
    ['lead', 'selenium', 'joint score']
    """
    return _plot(results, responses, by, bins, alpha, (ax, fig), detrend=False)


def worm(
    results: BoxCoxEllipticalResults,
    *,
    responses: Any = None,
    by: Any = None,
    bins: int = _BINS,
    alpha: float = 0.05,
    ax: Any = None,
    fig: Any = None,
) -> Figure:
    """Draw worm plots: Q-Q plots less their diagonal. The arguments are those of `qq`.

    A worm that is shifted, tilted, U-shaped or S-shaped points to a wrong median, dispersion,
    skewness or weight of the tails.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> [ax.get_title() for ax in plots.worm(res, by="sex", fig=Figure()).axes]
    ['lead, sex Female', 'lead, sex Male']
    """
    return _plot(results, responses, by, bins, alpha, (ax, fig), detrend=True)
