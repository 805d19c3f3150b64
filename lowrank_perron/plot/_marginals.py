"""Pictures of an array of any number of axes, through its marginals."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._reactions.result import NetworkResult
from .._results import cores as tt
from .._results.matrix import LowRankMatrix
from .._results.queries import check_axes
from .._results.result import PerronResult
from .._results.train import TensorTrain
from .._types import Array
from ._cells import as_matrix, block_edges, block_peaks, pool
from ._common import VISIBLE, check_coordinates, crop, drawn, pyplot, tick_integers
from ._maps import LOG_FLOOR, MARGINAL_STYLE, colour_scale, draw_cells

_MOST_PAIRED = 6  # axes: with more, a panel for each pair is too small to read
_MOST_NAMED = 30  # axes: with more, their labels overlap
_INCHES, _MARGIN = 1.5, 1.5  # of a new figure: for each panel, and for the labels


def marginals(
    X: PerronResult | TensorTrain | LowRankMatrix,
    axes: Any = None,
    *,
    labels: Any = None,
    coordinates: Any = None,
    log: bool = False,
    zoom: bool = True,
    ax: Any = None,
) -> Any:
    """Draw the marginal of each axis, and of each pair of axes.

    Up to six axes give a triangle of panels, with single axes on the diagonal and
    pairs below it. More give one map, with a column for each marginal and a line
    through their means; name a few `axes` to see their pairs.

    Parameters
    ----------
    X : PerronResult, TensorTrain or LowRankMatrix
        What to draw. The result of a reaction network is drawn by species.
    axes : sequence of int or of str, optional
        The axes, or the species, to show. By default all.
    labels : sequence of str, optional
        A name for each axis shown. It is drawn as plain text.
    coordinates : sequence of array_like, optional
        The increasing positions along each axis shown. By default the indices.
    log : bool
        Whether probabilities are on a logarithmic scale. That of pairs stops at 1e-8
        of the peak, or at a result's ``error_estimate`` if larger.
    zoom : bool
        Whether to crop an axis of which less than half has anything to show.
    ax : matplotlib.axes.Axes or a square array of them, optional
        Where to draw. Single axes get the map, however few axes are shown.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, or one of them
        The square of panels, whose upper triangle is hidden, or else the map.

    Examples
    --------
    >>> from lowrank_perron import TensorTrain, plot
    >>> X = TensorTrain([[[[0.25], [0.75]]]] * 20)
    >>> plot.marginals(X, axes=[0, 5, 19], labels=["first", "sixth", "last"]).shape
    (3, 3)
    >>> plot.marginals(X).get_xlabel()
    'axis'
    """
    plt = pyplot()
    source, keys = _source(X, axes)
    singles = [source.marginal(key) for key in keys]
    points = check_coordinates(coordinates, tuple(map(len, singles)))
    names = _names(labels, keys)
    noise = X.error_estimate if isinstance(X, PerronResult) else 0.0
    floor = float(np.clip(noise, LOG_FLOOR, VISIBLE)) if log else VISIBLE
    # On a logarithmic scale the tails are the point, and the marginals hold them.
    windows = [
        crop(np.abs(single), LOG_FLOOR**2 if log else VISIBLE) if zoom else slice(None)
        for single in singles
    ]
    if isinstance(ax, plt.Axes) or (ax is None and len(keys) > _MOST_PAIRED):
        ax = ax or plt.subplots(layout="constrained")[1]
        _draw_map(ax, singles, points, windows, log)
        _name_columns(ax, names, keys, is_named=labels is not None)
        if coordinates is None:
            tick_integers(ax.yaxis)
        ax.set_ylabel("index" if coordinates is None else "position")
        return ax

    pairs = {
        (i, j): pool(
            as_matrix(_pair(source, keys[i], keys[j])),
            [points[i], points[j]],
            (windows[i], windows[j]),
        )
        for i, j in itertools.combinations(range(len(keys)), 2)
    }
    panels = _panels(ax, len(keys))
    for k, single in enumerate(singles):
        edges = block_edges(points[k], windows[k])
        _draw_single(panels[k, k], single[windows[k]], edges, log)
        # Its scale may run into the hidden panel beside it, if there is one.
        panels[k, k].yaxis.set_in_layout(k == len(keys) - 1)
        if coordinates is None:
            tick_integers(panels[k, k].xaxis)
    for (i, j), cells in pairs.items():
        style = colour_scale(cells.extreme, floor, log)
        draw_cells(panels[j, i], cells, cells.extreme, coordinates is None, **style)
        panels[j, i].set_xlabel("")
        panels[j, i].set_ylabel("" if i else names[j], parse_math=False)
        panels[j, i].tick_params(labelleft=not i)
        panels[i, j].set_axis_off()
    for panel in panels[:-1].flat:
        panel.tick_params(labelbottom=False)
    for panel, name in zip(panels[-1], names, strict=True):
        panel.set_xlabel(name, parse_math=False)
    return panels


def _source(X: Any, axes: Any) -> tuple[Any, list[Any]]:
    """Return something with a ``marginal`` method, and the arguments to show."""
    keys: list[Any]
    if isinstance(X, NetworkResult):
        source: Any = X
        keys = (
            [axes]
            if isinstance(axes, str)
            else list(X.bounds if axes is None else axes)
        )
    else:
        source = drawn(X)
        if not isinstance(source, TensorTrain | LowRankMatrix):
            raise TypeError(
                "X must be a PerronResult, a TensorTrain or a LowRankMatrix, got "
                f"{type(X).__name__}. Draw a dense matrix with plot.eigenmatrix."
            )
        every = range(source.ndim)
        keys = list(check_axes(every if axes is None else axes, source.ndim, "axes"))
    if not keys:
        raise ValueError("axes is empty. Name at least one, or leave it out for all.")
    return source, keys


def _names(labels: Any, keys: list[Any]) -> list[str]:
    if labels is None:
        return [key if isinstance(key, str) else f"axis {key}" for key in keys]
    is_list = np.iterable(labels) and not isinstance(labels, str | Mapping)
    names = [str(label) for label in labels] if is_list else []
    if len(names) != len(keys):
        raise ValueError(
            f"labels must be a list of {len(keys)} names, one for each axis shown, "
            f"got {labels!r}."
        )
    return names


def _pair(source: Any, first: Any, second: Any) -> Any:
    """Return the marginal of two axes, in factors, since both may be long."""
    if isinstance(source, LowRankMatrix):
        return source.T if first else source
    if not isinstance(source, TensorTrain):
        return source.marginal(first, second)
    left, right = tt.merged(
        [
            core if axis in (first, second) else core.sum(axis=1)
            for axis, core in zip(source.order, source.cores, strict=True)
        ]
    )
    pair = LowRankMatrix(left[0], right[..., 0].T)
    return pair if source.order.index(first) < source.order.index(second) else pair.T


def _panels(ax: Any, count: int) -> Array:
    plt = pyplot()
    if ax is None:
        size = (_MARGIN + _INCHES * count,) * 2
        return plt.subplots(
            count, count, figsize=size, squeeze=False, layout="constrained"
        )[1]
    panels = np.asarray(ax, dtype=object)
    are_axes = all(isinstance(panel, plt.Axes) for panel in panels.flat)
    if panels.shape != (count, count) or not are_axes:
        raise TypeError(
            f"ax must be matplotlib Axes, or a {count} by {count} array of them, "
            f"got {ax!r}."
        )
    return panels


def _draw_single(panel: Any, values: Array, edges: Array, log: bool) -> None:
    heights = values[block_peaks(values)]
    panel.stairs(heights, edges, **MARGINAL_STYLE)
    panel.set_xlim(edges[[0, -1]])
    if log and heights.max() > 0:
        panel.set_yscale("log")
    panel.yaxis.tick_right()
    panel.tick_params(axis="y", labelsize="small")
    panel.spines[["top", "left"]].set_visible(False)


def _draw_map(
    ax: Any, singles: list[Array], points: list[Array], windows: list[slice], log: bool
) -> None:
    style = colour_scale(np.concatenate(singles), LOG_FLOOR, log)
    means = []
    for k, (single, x, window) in enumerate(zip(singles, points, windows, strict=True)):
        heights = single[window][block_peaks(single[window])]
        mesh = ax.pcolormesh(
            [k - 0.5, k + 0.5], block_edges(x, window), heights[:, None], **style
        )
        means.append(single @ x / (single.sum() or 1.0))
    ax.set_facecolor(mesh.to_rgba(0.0))  # an axis that was cropped is empty beyond
    ax.plot(means, ".-", color="C1", label="mean")
    ax.legend(fontsize="small")
    ax.figure.colorbar(mesh, ax=ax)


def _name_columns(ax: Any, names: list[str], keys: list[Any], is_named: bool) -> None:
    is_named = is_named or isinstance(keys[0], str)
    step = 1 + (len(keys) - 1) // _MOST_NAMED
    ticks = names if is_named else [str(key) for key in keys]
    ax.set_xticks(
        range(0, len(keys), step), ticks[::step], fontsize="small", parse_math=False
    )
    if is_named:
        ax.tick_params(axis="x", labelrotation=90)
    else:
        ax.set_xlabel("axis")
