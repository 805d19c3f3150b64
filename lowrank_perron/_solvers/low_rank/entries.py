"""Finding the large entries of ``F @ G.T`` without forming it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._factored import SVD
from ..._types import Array

_BLOCK = 2**16  # entries held at once
_SPREAD = 24


class Peaks(NamedTuple):
    """Entries that are the largest of their row or of their column."""

    rows: Array
    columns: Array
    heights: Array


def find_peaks(F: Array, G: Array, centred: bool = False) -> Peaks:
    """Return the maxima of some rows and columns, chosen so as to cross every bump.

    A small matrix is searched whole. On a large one the lines are evenly spread, or
    go through an extreme of a factor, which is where a narrow bump shows. With
    `centred`, a plateau gives its middle and not its edge.
    """
    argmax = _middle_of_maxima if centred else _first_of_maxima
    whole = len(F) * len(G) <= _BLOCK
    rows = np.arange(len(F)) if whole else _telling_rows(F)
    across = _by_blocks(argmax, F[rows], G)
    columns = np.arange(len(G)) if whole else np.union1d(_telling_rows(G), across)
    down = _by_blocks(argmax, G[columns], F)
    rows, columns = np.append(rows, down), np.append(across, columns)
    return Peaks(rows, columns, entries_at(F, G, rows, columns))


def highest_entry(matrix: SVD) -> tuple[int, int]:
    """Return a state at which the matrix is largest in size, or nearly."""
    F, G = matrix.factors()
    i = int(np.argmax(np.einsum("ik,ik->i", F, F)))
    j = int(np.argmax(np.abs(G @ F[i])))
    return int(np.argmax(np.abs(F @ G[j]))), j


def entry(matrix: SVD, state: tuple[int, int]) -> float:
    """Return one entry."""
    return float(matrix.U[state[0]] * matrix.s @ matrix.V[state[1]])


def entries_at(F: Array, G: Array, rows: Array, columns: Array) -> Array:
    """Return the entries at the given pairs of indices."""
    return np.einsum("ik,ik->i", F[rows], G[columns])


def negative_share(F: Array, G: Array, lines: int = 32) -> float:
    """Estimate the norm of the minority sign, relative to the whole.

    Rows and columns are sampled in proportion to their norms, which needs G to be
    orthonormal.
    """
    rows, row_weights = _sample(np.einsum("ik,ik->i", F, F), lines)
    columns, column_weights = _sample(np.einsum("ik,ik->i", G @ (F.T @ F), G), lines)
    sample = (F[rows] * row_weights[:, None]) @ (G[columns] * column_weights[:, None]).T
    parts = np.linalg.norm(np.minimum(sample, 0)), np.linalg.norm(np.maximum(sample, 0))
    return float(min(parts) / (np.hypot(*parts) or 1.0))


def _sample(squares: Array, count: int) -> tuple[Array, Array]:
    """Return evenly spaced quantiles of the rows' norms, with importance weights."""
    if len(squares) <= count:
        return np.arange(len(squares)), np.ones(len(squares))
    norms = np.sqrt(np.abs(squares))
    cumulative = np.cumsum(norms)
    rows = np.searchsorted(
        cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]
    )
    return rows, 1 / np.sqrt(norms[rows] + 1e-300)


def _telling_rows(F: Array) -> Array:
    """Return even rows, the oddest of each stretch, and each column's extremes."""
    columns = np.ascontiguousarray(F.T)
    centred = columns - columns.mean(axis=1, keepdims=True)
    centred /= np.abs(centred).max(axis=1, keepdims=True) + 1e-300
    stretch = -(-len(F) // _SPREAD)
    starts = np.arange(0, len(F), stretch)
    leverage = np.zeros(len(starts) * stretch)
    leverage[: len(F)] = np.einsum("pi,pi->i", centred, centred)
    local = starts + _middle_of_maxima(leverage.reshape(-1, stretch))
    extremes = _middle_of_maxima(columns), _middle_of_maxima(-columns), [len(F) - 1]
    return np.unique(np.concatenate([starts, np.minimum(local, len(F) - 1), *extremes]))


def _first_of_maxima(matrix: Array) -> Array:
    return matrix.argmax(axis=1)


def _middle_of_maxima(matrix: Array) -> Array:
    top = matrix.max(axis=1, keepdims=True)
    high = matrix >= top - 1e-7 * np.abs(top)
    first, last = high.argmax(axis=1), high.shape[1] - 1 - high[:, ::-1].argmax(axis=1)
    middle = (first + last) // 2
    return np.where(high[np.arange(len(high)), middle], middle, first)


def _by_blocks(argmax: Callable[[Array], Array], F: Array, G: Array) -> Array:
    step = max(8, _BLOCK // len(G))
    return np.concatenate(
        [argmax(F[a : a + step] @ G.T) for a in range(0, len(F), step)]
    )
