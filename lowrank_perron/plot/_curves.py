"""Pictures of the factors and of a run, as curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._results.matrix import LowRankMatrix
from .._results.result import PerronResult
from ._common import (
    VISIBLE,
    axis_names,
    check_axes,
    check_coordinates,
    crop,
    drawn,
    pyplot,
    refuse_train,
    tick_integers,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_TERMS = 10  # the length of matplotlib's colour cycle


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
    plt = pyplot()
    refuse_train(drawn(X))
    if not isinstance(X, PerronResult | LowRankMatrix):
        raise TypeError(
            f"X must be a PerronResult or a LowRankMatrix, got {type(X).__name__}. "
            "Wrap a pair of factors as LowRankMatrix(U, V)."
        )
    matrix = LowRankMatrix(X.U, X.V)
    points = check_coordinates(coordinates, matrix.shape)
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")[1]
    pair = np.ravel(ax).tolist()
    if len(pair) not in (1, 2) or not all(isinstance(a, plt.Axes) for a in pair):
        raise TypeError(f"ax must be matplotlib Axes, or a pair of them, got {ax!r}.")
    weights = np.linalg.norm(X.U, axis=0) * np.linalg.norm(X.V, axis=0)
    labels = [f"{weight:.2g}" for weight in weights / (matrix.norm() or 1.0)]
    names = axis_names(coordinates is None)
    for axis, (panel, factor) in enumerate([(pair[0], X.U), (pair[-1], X.V)]):
        peaks = np.abs(factor).max(axis=0)
        columns = factor / np.where(peaks > 0, peaks, 1.0)
        shown = crop(np.abs(columns).max(axis=1), VISIBLE) if zoom else slice(None)
        x = points[axis][shown]
        style = ("." if len(x) <= 40 else "") + ("--" if axis == len(pair) else "-")
        lines = [
            panel.plot(x, column, style, color=f"C{term}")[0]
            for term, column in enumerate(columns[shown].T)
        ]
        panel.set(title="UV"[axis], xlabel=names[axis])
        if coordinates is None:
            tick_integers(panel.xaxis)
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
    pyplot()
    if not isinstance(result, PerronResult):
        raise TypeError(
            f"result must be a PerronResult, got {type(result).__name__}. Pass what "
            "the solver returns, without unpacking it."
        )
    ax = check_axes(ax)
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
    tick_integers(ax.xaxis)
    for text in ax.legend(fontsize="small").get_texts():
        text.set_parse_math(False)
    return ax
