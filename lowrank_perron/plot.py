"""Pictures of a result. Drawing them needs matplotlib.

The first index runs across and the second upwards, so that ``X[i, j] = u(x[i], y[j])``
appears as a map. A large matrix is never formed: each cell of its picture shows the
most extreme entry found in a block, so that a narrow peak is not lost.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._lowrank import LowRankMatrix
from ._result import PerronResult
from ._types import Array
from ._validation import real_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "eigenmatrix", "factors", "negative_entries"]

_CELLS = 256  # a side: fewer than the pixels of ordinary axes, so that each is seen
_EXACT_ENTRIES = 2**22  # up to here a matrix is formed, and every entry is looked at
_VISIBLE = 1e-3  # of the peak: the least that a linear colour scale shows
_LOG_FLOOR = 1e-8
_LEGEND_TERMS = 10  # the length of matplotlib's colour cycle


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
    _pyplot()
    matrix = _as_matrix(X)
    points = _check_coordinates(coordinates, matrix.shape)
    noise = X.error_estimate if isinstance(X, PerronResult) else 0.0
    floor = float(np.clip(noise, _LOG_FLOOR, _VISIBLE)) if log else _VISIBLE
    window = _support(matrix, floor) if zoom else (slice(None), slice(None))
    cells = _pool(matrix, points, window)
    values = np.where(cells.high >= -cells.low, cells.high, cells.low)
    style = _colour_scale(values, floor, log)

    ax = _check_axes(ax)
    mesh = _draw_cells(ax, cells, values, coordinates is None, **style)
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
    _pyplot()
    from matplotlib import colormaps, colors

    matrix = _as_matrix(X)
    points = _check_coordinates(coordinates, matrix.shape)
    cells = _pool(matrix, points, (slice(None), slice(None)))
    ax, indexed = _check_axes(ax), coordinates is None
    top = 1.6 * max(cells.high.max(), 0) or 1.0  # so that the peak is grey, not black
    _draw_cells(ax, cells, cells.high, indexed, cmap="Greys", vmin=0, vmax=top)
    if cells.low.min() < 0:
        # The palest reds are left out, so that the least of negative entries shows.
        reds = colors.ListedColormap(colormaps["Reds_r"](np.linspace(0, 0.7, 128)))
        negative = np.ma.masked_greater_equal(cells.low, 0)
        mesh = _draw_cells(ax, cells, negative, indexed, cmap=reds, vmax=0)
        _draw_colour_bar(ax, mesh, margin=0.0)
    ax.set_title(_count_negative(matrix))
    return ax


def factors(
    X: PerronResult | LowRankMatrix,
    *,
    coordinates: Any = None,
    zoom: bool = True,
    ax: Any = None,
) -> Any:
    """Draw the columns of U and of V, each scaled to a peak of one.

    Parameters
    ----------
    X : PerronResult or LowRankMatrix
        What to draw. A term has one colour, and the legend gives its norm relative
        to that of the matrix.
    coordinates : pair of array_like, optional
        The increasing positions of the rows and the columns. By default the indices.
    zoom : bool
        Whether to crop an axis of which less than half has anything to show.
    ax : matplotlib.axes.Axes or a pair of them, optional
        Where to draw U and V. On single axes V is dashed. By default a new pair.

    Returns
    -------
    matplotlib.axes.Axes or a pair of them
        `ax`, or the new pair.

    Examples
    --------
    >>> from lowrank_perron import eigs_nonneg_lowrank, gallery, plot
    >>> left, right = plot.factors(eigs_nonneg_lowrank(gallery.patchy_habitat(100), 3))
    >>> len(left.lines)
    3
    """
    plt = _pyplot()
    if not isinstance(X, PerronResult | LowRankMatrix):
        raise TypeError(
            f"X must be a PerronResult or a LowRankMatrix, got {type(X).__name__}. "
            "Wrap a pair of factors as LowRankMatrix(U, V)."
        )
    matrix = LowRankMatrix(X.U, X.V)
    points = _check_coordinates(coordinates, matrix.shape)
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")[1]
    pair = np.ravel(ax).tolist()
    if len(pair) not in (1, 2) or not all(isinstance(a, plt.Axes) for a in pair):
        raise TypeError(f"ax must be matplotlib Axes, or a pair of them, got {ax!r}.")
    weights = np.linalg.norm(X.U, axis=0) * np.linalg.norm(X.V, axis=0)
    labels = [f"{weight:.2g}" for weight in weights / (matrix.norm() or 1.0)]
    names = _axis_names(coordinates is None)
    for axis, (panel, factor) in enumerate([(pair[0], X.U), (pair[-1], X.V)]):
        peaks = np.abs(factor).max(axis=0)
        columns = factor / np.where(peaks > 0, peaks, 1.0)
        shown = _crop(np.abs(columns).max(axis=1), _VISIBLE) if zoom else slice(None)
        x = points[axis][shown]
        style = ("." if len(x) <= 40 else "") + ("--" if axis == len(pair) else "-")
        lines = [
            panel.plot(x, column, style, color=f"C{term}")[0]
            for term, column in enumerate(columns[shown].T)
        ]
        panel.set(title="UV"[axis], xlabel=names[axis])
        if coordinates is None:
            _tick_integers(panel.xaxis)
    if len(pair) == 1:
        panel.set(title="U (solid) and V (dashed)", xlabel=", ".join(names))
    lines, labels = lines[:_LEGEND_TERMS], labels[:_LEGEND_TERMS]
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    panel.legend(lines, labels, title="weight", fontsize="small", **beside)
    return ax


def convergence(
    result: PerronResult, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the quantity that a run compared with ``tol``, step by step.

    A dashed line marks the ``error_estimate`` of the factors returned, which includes
    the rank limit. A triangle on the top edge is a step with no estimate yet, and one
    on the bottom edge is a step with a change of zero, such as a direct solve.

    Parameters
    ----------
    result : PerronResult
        The run.
    label : str, optional
        Its name in the legend, for several runs on one axes. By default its method.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from lowrank_perron import eigs_nonneg_lowrank, gallery, plot
    >>> ax = plot.convergence(eigs_nonneg_lowrank(gallery.patchy_habitat(100), 4))
    >>> ax.get_yscale()
    'log'
    """
    _pyplot()
    if not isinstance(result, PerronResult):
        raise TypeError(
            f"result must be a PerronResult, got {type(result).__name__}. Pass what "
            "the solver returns, without unpacking it."
        )
    ax = _check_axes(ax)
    label = result.method if label is None else label
    steps = np.array([step.n_iter for step in result.history])
    changes = np.array([step.change for step in result.history])
    drawn = np.where(np.isfinite(changes) & (changes > 0), changes, np.nan)
    ax.set_yscale("log")
    (line,) = ax.plot(steps, drawn, "o-" if len(steps) <= 50 else "-", label=label)
    colour = line.get_color()
    edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    for off_scale, height, marker in (
        (np.isinf(changes), 1, "^"),
        (changes == 0, 0, "v"),
    ):
        if off_scale.any():
            heights = np.full(off_scale.sum(), height)
            ax.plot(steps[off_scale], heights, marker, color=colour, **edge)
    error, ends = result.error_estimate, [0, len(steps) + 1]
    # Both ends count towards the limits, which a lone step would leave undefined.
    if 0 < error < np.inf:
        name = f"{label}: error estimate of the factors"
        ax.plot(ends, [error, error], "--", color=colour, linewidth=1, label=name)
    elif np.isnan(drawn).all():
        ax.update_datalim(np.column_stack([ends, [1e-16, 1]]))
    ax.set(xlabel="iteration", ylabel="change")
    _tick_integers(ax.xaxis)
    ax.legend(fontsize="small")
    return ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "lowrank_perron.plot needs matplotlib. Run `pip install matplotlib`, or "
            'install the plot extra from a checkout: `pip install ".[plot]"`.'
        ) from error
    return pyplot


def _check_axes(ax: Any) -> Axes:
    plt = _pyplot()
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {ax!r}.")
    return ax


def _as_matrix(X: Any) -> LowRankMatrix | Array:
    """Return an array, or the factors of a matrix too large to form."""
    matrix = X.eigenmatrix if isinstance(X, PerronResult) else X
    if not isinstance(matrix, LowRankMatrix):
        return real_array(matrix, "X", ndim=2)
    m, n = matrix.shape
    return matrix if m * n > _EXACT_ENTRIES else matrix.toarray()


def _check_coordinates(coordinates: Any, shape: tuple[int, ...]) -> list[Array]:
    if coordinates is None:
        return [np.arange(size, dtype=float) for size in shape]
    pair = coordinates if np.iterable(coordinates) else ()
    points = [real_array(values, "coordinates") for values in pair]
    if [p.shape for p in points] != [(size,) for size in shape] or any(
        (np.diff(p) <= 0).any() for p in points
    ):
        raise ValueError(
            f"coordinates must be a pair of increasing vectors, of lengths {shape[0]} "
            f"and {shape[1]}. Leave it out to use the indices."
        )
    return points


def _support(matrix: LowRankMatrix | Array, floor: float) -> tuple[slice, slice]:
    """Return the rows and columns that hold every entry above `floor` of the peak."""
    if isinstance(matrix, LowRankMatrix):
        U, V = np.abs(matrix.U), np.abs(matrix.V)
        rows, columns = U @ V.max(axis=0), V @ U.max(axis=0)  # upper bounds
    else:
        rows, columns = np.abs(matrix).max(axis=1), np.abs(matrix).max(axis=0)
    return _crop(rows, floor), _crop(columns, floor)


def _crop(heights: Array, floor: float) -> slice:
    first, last = np.flatnonzero(heights >= floor * heights.max())[[0, -1]]
    if 2 * (last - first + 1) >= len(heights):
        return slice(None)
    margin = 2 + (last - first) // 10
    return slice(max(first - margin, 0), last + 1 + margin)


class _Cells(NamedTuple):
    """The least and greatest entry found in each block, and the blocks' edges."""

    low: Array
    high: Array
    edges: list[Array]


def _pool(
    matrix: LowRankMatrix | Array, points: list[Array], window: tuple[slice, slice]
) -> _Cells:
    edges = [_edges(p, part) for p, part in zip(points, window, strict=True)]
    if not isinstance(matrix, LowRankMatrix):
        low, high = (
            _reduce(pick, _reduce(pick, matrix[window]).T).T
            for pick in (np.minimum, np.maximum)
        )
        return _Cells(low, high, edges)
    U, V = matrix.U[window[0]], matrix.V[window[1]]
    low = high = U[_starts(len(U))] @ V[_starts(len(V))].T
    # A term peaks within a block where both its columns do: look there, for each.
    for u, v in zip(U.T, V.T, strict=True):
        entries = U[_peaks(u)] @ V[_peaks(v)].T
        low, high = np.minimum(low, entries), np.maximum(high, entries)
    return _Cells(low, high, edges)


def _starts(size: int) -> Array:
    """Return the first index of each block along an axis."""
    count = min(size, _CELLS)
    return np.arange(count) * size // count


def _reduce(pick: np.ufunc, values: Array) -> Array:
    return pick.reduceat(values, _starts(len(values)), axis=0)


def _peaks(values: Array) -> Array:
    """Return the index of the largest magnitude in each block."""
    starts = _starts(len(values))
    blocks = np.split(np.abs(values), starts[1:])
    return starts + [block.argmax() for block in blocks]


def _edges(points: Array, part: slice) -> Array:
    """Return the edges of the blocks of ``points[part]``, halfway between points."""
    first, last = np.diff(points)[[0, -1]] if len(points) > 1 else (1, 1)
    padded = np.r_[points[0] - first, points, points[-1] + last]
    edges = (padded[:-1] + padded[1:]) / 2
    start, stop, _ = part.indices(len(points))
    return edges[np.r_[start + _starts(stop - start), stop]]


def _colour_scale(values: Array, floor: float, log: bool) -> dict[str, Any]:
    from matplotlib import colormaps, colors

    peak = np.abs(values).max() or 1.0
    if log:
        cmap = colormaps["viridis"]
        norm = colors.LogNorm(floor * peak, peak)
        return {"cmap": cmap.with_extremes(bad=cmap(0.0)), "norm": norm}
    if values.min() < -_VISIBLE * peak:
        return {"cmap": "RdBu", "vmin": -peak, "vmax": peak}
    return {"cmap": "viridis", "vmin": 0, "vmax": peak}


def _axis_names(indexed: bool) -> tuple[str, str]:
    return ("row i", "column j") if indexed else ("x", "y")


def _tick_integers(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    axis.get_major_formatter().set_useOffset(False)


def _draw_cells(
    ax: Axes, cells: _Cells, values: Array, indexed: bool, **style: Any
) -> Any:
    mesh = ax.pcolormesh(*cells.edges, values.T, rasterized=True, **style)
    xlabel, ylabel = _axis_names(indexed)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set(xlim=cells.edges[0][[0, -1]], ylim=cells.edges[1][[0, -1]])
    if indexed:
        _tick_integers(ax.xaxis)
        _tick_integers(ax.yaxis)
    return mesh


def _ring_lone_peak(ax: Axes, heights: Array, edges: list[Array], floor: float) -> None:
    """Point out a peak of so few cells that the eye, or the frame, would hide it."""
    if np.mean(heights >= floor * heights.max()) < 1e-3:
        cell = np.unravel_index(heights.argmax(), heights.shape)
        x, y = (e[k : k + 2].mean() for e, k in zip(edges, cell, strict=True))
        ax.plot(x, y, "o", markersize=12, color="C1", fillstyle="none", clip_on=False)


def _draw_marginal(ax: Axes, axis: int, sums: Array, edges: Array) -> None:
    heights = sums[_peaks(sums)]
    if axis == 0:
        side = ax.inset_axes((0, 1.02, 1, 0.15), sharex=ax)
    else:
        side = ax.inset_axes((1.02, 0, 0.15, 1), sharey=ax)
    side.stairs(
        heights,
        edges,
        orientation="horizontal" if axis else "vertical",
        fill=True,
        facecolor="#b9cfe0",
        edgecolor="#31688e",
        linewidth=0.8,  # an outline shows a peak that is too narrow to fill
    )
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
    U, V = (factor[_starts(len(factor))] for factor in (matrix.U, matrix.V))
    return f"{np.mean(U @ V.T < 0):.1%} of sampled entries are negative"
