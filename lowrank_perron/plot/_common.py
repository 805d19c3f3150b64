"""What every picture needs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._results.result import PerronResult
from .._results.train import TensorTrain
from .._types import Array
from .._validation import real_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VISIBLE = 1e-3  # of the peak: the least that a linear colour scale shows


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "lowrank_perron.plot needs matplotlib. Run `pip install matplotlib`, or "
            'install the plot extra from a checkout: `pip install ".[plot]"`.'
        ) from error
    return pyplot


def check_axes(ax: Any) -> Axes:
    plt = pyplot()
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {ax!r}.")
    return ax


def drawn(X: Any) -> Any:
    """Return a result's eigenmatrix, and anything else as it is."""
    if not isinstance(X, PerronResult):
        return X
    if X.eigenmatrix is None:
        raise ValueError(
            "X is a result of return_eigenvectors=False, which has no eigenmatrix to "
            "draw. Solve again without that keyword."
        )
    return X.eigenmatrix


def refuse_train(X: Any) -> None:
    if isinstance(X, TensorTrain):
        raise TypeError(
            f"X has {X.ndim} axes, and this picture is of two. Use plot.marginals(X), "
            "or draw one pair with plot.eigenmatrix, as X.marginal(0, 1) gives it."
        )


def check_coordinates(coordinates: Any, shape: tuple[int, ...]) -> list[Array]:
    if coordinates is None:
        return [np.arange(size, dtype=float) for size in shape]
    given = coordinates if np.iterable(coordinates) else ()
    points = [real_array(values, "coordinates") for values in given]
    if [p.shape for p in points] != [(size,) for size in shape] or any(
        (np.diff(p) <= 0).any() for p in points
    ):
        count = "a pair of" if len(shape) == 2 else len(shape)
        raise ValueError(
            f"coordinates must be {count} increasing vectors, of lengths "
            f"{' and '.join(map(str, shape))}. Leave it out to use the indices."
        )
    return points


def crop(heights: Array, floor: float) -> slice:
    first, last = np.flatnonzero(heights >= floor * heights.max())[[0, -1]]
    if 2 * (last - first + 1) >= len(heights):
        return slice(None)
    margin = 2 + (last - first) // 10
    return slice(max(first - margin, 0), last + 1 + margin)


def axis_names(indexed: bool) -> tuple[str, str]:
    return ("row i", "column j") if indexed else ("x", "y")


def tick_integers(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    axis.get_major_formatter().set_useOffset(False)
