"""Pictures of a matrix as a map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._results.matrix import LowRankMatrix
from .._results.result import PerronResult
from .._types import Array
from ._cells import Cells, as_matrix, block_peaks, block_starts, pool, support
from ._common import (
    VISIBLE,
    axis_names,
    check_axes,
    check_coordinates,
    pyplot,
    tick_integers,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOG_FLOOR = 1e-8  # of the peak: more decades than these blur a colour scale
_LONE = 1e-3  # the share of the cells below which a peak is easily missed
MARGINAL_STYLE: dict[str, Any] = {
    "fill": True,
    "facecolor": "#b9cfe0",
    "edgecolor": "#31688e",
    "linewidth": 0.8,  # an outline shows a peak that is too narrow to fill
}


def eigenmatrix(
    X: Any,
    *,
    coordinates: Any = None,
    log: bool = False,
    marginals: bool = True,
    zoom: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw a matrix as a map, with its marginals.

    Parameters
    ----------
    X : PerronResult, LowRankMatrix or (m, n) array_like
        What to draw.
    coordinates : pair of array_like, optional
        The increasing positions of the m rows and the n columns, such as the
        ``coordinates`` of `~lowrank_perron.growth_diffusion`. By default the indices.
    log : bool
        Whether the colour scale is logarithmic. It stops at 1e-8 of the peak, or at a
        result's ``error_estimate`` if larger, since smaller entries are noise.
    marginals : bool
        Whether to draw the row sums above the map and the column sums to its right.
    zoom : bool
        Whether to crop an axis of which less than half has anything to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The map. Its ``child_axes`` are the marginals, then the colour bar.

    Examples
    --------
    >>> from lowrank_perron import eigs_nonneg_lowrank, gallery, plot
    >>> op = gallery.patchy_habitat(100)
    >>> ax = plot.eigenmatrix(eigs_nonneg_lowrank(op, 4), coordinates=op.coordinates)
    >>> ax.get_xlabel()
    'x'
    """
    pyplot()
    matrix = as_matrix(X)
    points = check_coordinates(coordinates, matrix.shape)
    noise = X.error_estimate if isinstance(X, PerronResult) else 0.0
    floor = float(np.clip(noise, LOG_FLOOR, VISIBLE)) if log else VISIBLE
    window = support(matrix, floor) if zoom else (slice(None), slice(None))
    cells = pool(matrix, points, window)
    values = cells.extreme
    style = colour_scale(values, floor, log)

    ax = check_axes(ax)
    mesh = draw_cells(ax, cells, values, coordinates is None, **style)
    _ring_lone_peak(ax, np.abs(values), cells.edges, floor)
    if marginals:
        for axis in (0, 1):
            sums = matrix.sum(axis=1 - axis)[window[axis]]
            _draw_marginal(ax, axis, sums, cells.edges[axis])
    _draw_colour_bar(ax, mesh, margin=0.17 if marginals else 0.0)
    return ax


def negative_entries(
    X: Any, *, coordinates: Any = None, ax: Axes | None = None
) -> Axes:
    """Show where a matrix is negative: in red, over its positive part in grey.

    Parameters
    ----------
    X : PerronResult, LowRankMatrix or (m, n) array_like
        What to draw, such as a truncated SVD.
    coordinates : pair of array_like, optional
        The increasing positions of the rows and the columns. By default the indices.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The map, whose title counts the negative entries. Factors of more than 2**22
        entries are sampled, which can miss a few, and the title gives a share.

    Examples
    --------
    >>> from lowrank_perron import baselines, plot
    >>> X = baselines.truncated_svd([[2, 1, 0], [1, 2, 1], [0, 1, 2]], rank=2)
    >>> plot.negative_entries(X).get_title()
    '2 of 9 entries are negative'
    """
    pyplot()
    from matplotlib import colormaps, colors

    matrix = as_matrix(X)
    points = check_coordinates(coordinates, matrix.shape)
    cells = pool(matrix, points, (slice(None), slice(None)))
    ax, indexed = check_axes(ax), coordinates is None
    top = 1.6 * max(cells.high.max(), 0) or 1.0  # so that the peak is grey, not black
    draw_cells(ax, cells, cells.high, indexed, cmap="Greys", vmin=0, vmax=top)
    if cells.low.min() < 0:
        # The palest reds are left out, so that the least of negative entries shows.
        reds = colors.ListedColormap(colormaps["Reds_r"](np.linspace(0, 0.7, 128)))
        negative = np.ma.masked_greater_equal(cells.low, 0)
        mesh = draw_cells(ax, cells, negative, indexed, cmap=reds, vmax=0)
        _draw_colour_bar(ax, mesh, margin=0.0)
    ax.set_title(_count_negative(matrix))
    return ax


def colour_scale(values: Array, floor: float, log: bool) -> dict[str, Any]:
    from matplotlib import colormaps, colors

    peak = np.abs(values).max() or 1.0
    if log:
        cmap = colormaps["viridis"]
        norm = colors.LogNorm(floor * peak, peak)
        return {"cmap": cmap.with_extremes(bad=cmap(0.0)), "norm": norm}
    if values.min() < -VISIBLE * peak:
        return {"cmap": "RdBu", "vmin": -peak, "vmax": peak}
    return {"cmap": "viridis", "vmin": 0, "vmax": peak}


def draw_cells(
    ax: Axes, cells: Cells, values: Array, indexed: bool, **style: Any
) -> Any:
    mesh = ax.pcolormesh(*cells.edges, values.T, rasterized=True, **style)
    xlabel, ylabel = axis_names(indexed)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set(xlim=cells.edges[0][[0, -1]], ylim=cells.edges[1][[0, -1]])
    if indexed:
        tick_integers(ax.xaxis)
        tick_integers(ax.yaxis)
    return mesh


def _ring_lone_peak(ax: Axes, heights: Array, edges: list[Array], floor: float) -> None:
    """Point out a peak of so few cells that the eye, or the frame, would hide it."""
    if np.mean(heights >= floor * heights.max()) < _LONE:
        cell = np.unravel_index(heights.argmax(), heights.shape)
        x, y = (e[k : k + 2].mean() for e, k in zip(edges, cell, strict=True))
        ax.plot(x, y, "o", markersize=12, color="C1", fillstyle="none", clip_on=False)


def _draw_marginal(ax: Axes, axis: int, sums: Array, edges: Array) -> None:
    heights = sums[block_peaks(sums)]
    if axis == 0:
        side = ax.inset_axes((0, 1.02, 1, 0.15), sharex=ax)
    else:
        side = ax.inset_axes((1.02, 0, 0.15, 1), sharey=ax)
    orientation: Any = "horizontal" if axis else "vertical"
    side.stairs(heights, edges, orientation=orientation, **MARGINAL_STYLE)
    side.set_axis_off()


def _draw_colour_bar(ax: Axes, mesh: Any, margin: float) -> None:
    """Add a colour bar beyond the `margin` that the marginals take, as a share."""
    bar = ax.inset_axes((1.04 + margin, 0, 0.035, 1))
    ax.figure.colorbar(mesh, cax=bar)
    if bar.get_yscale() == "linear":
        bar.yaxis.set_major_formatter("{x:.3g}")  # a common factor would overlap them
    figure: Any = ax.figure.figure  # the root, if this is a subfigure
    if figure.get_layout_engine() is None:  # nothing else will make room
        box = ax.get_position()
        size = box.width / (1.2 + margin), box.height / (1 + margin)
        ax.set_position((box.x0, box.y0, *size))
        ax.set_in_layout(True)


def _count_negative(matrix: LowRankMatrix | Array) -> str:
    if not isinstance(matrix, LowRankMatrix):
        count = np.count_nonzero(matrix < 0)
        verb = "is" if count == 1 else "are"
        return f"{count:,} of {matrix.size:,} entries {verb} negative"
    if min(matrix.U.min(), matrix.V.min()) >= 0:
        return "no entry is negative"
    U, V = (factor[block_starts(len(factor))] for factor in (matrix.U, matrix.V))
    return f"{np.mean(U @ V.T < 0):.1%} of sampled entries are negative"
