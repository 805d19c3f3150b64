"""A bracket on the largest k with ``F x = k M x``, and the signs that it rests on.

Let F be nonnegative, let M have no positive entry off its diagonal, and let
``(s M - F) Y > 0`` at every state, for some s > 0. If Y is positive, then M is a
nonsingular M-matrix and k < s. If M is one and Y has a negative entry, its negative
part Z has ``F Z >= s M Z``, so k >= s (Berman and Plemmons, Nonnegative Matrices, 6.2.3
and 2.1.11). Products of nonnegative numbers cancel nothing, which bounds the round-off.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._operators.terms import Term
from .._types import Array
from .entries import least_entry
from .links import UNDERFLOW, MatrixLinks, is_nonnegative, term_links
from .magnitudes import SIGN_NOISE, tabulate

_SAMPLES = 256  # entries of each term, where not all entries of the sum can be examined


class Births(NamedTuple):
    """The product with a nonnegative F, and the relative error of each entry."""

    times: Callable[[Array], Array]
    slack: Array | float


def is_m_matrix(losses: MatrixLinks, Y: Array) -> bool | None:
    """Say whether M, which is ``-losses``, is a nonsingular M-matrix, if Y tells."""
    side = side_of_root(Births(np.zeros_like, 0.0), losses, 1.0, Y)
    return side < 0 if side else None


def side_of_root(births: Births, losses: MatrixLinks, shift: float, Y: Array) -> int:
    """Return -1 if k is proved below `shift`, 1 if not below, or else 0."""
    if not (shift > 0 and np.isfinite(Y).all()):
        return 0
    is_positive = Y.min() > 0
    kept, moved, born = -losses.diagonal * Y, losses.push(Y), births.times(Y)
    deficit = shift * (kept - moved) - born
    if not is_positive:
        moved, born = losses.push(np.abs(Y)), births.times(np.abs(Y))
    error = losses.slack * shift * (np.abs(kept) + moved) + births.slack * born
    if not (deficit > error + UNDERFLOW).all():
        return 0
    return -1 if is_positive else int(Y.min() < 0)


class Signs(NamedTuple):
    """Whether no entry is negative, and one that is, if it was seen."""

    proved: bool
    entry: float = 0.0
    row: tuple[int, ...] = ()
    column: tuple[int, ...] = ()


def term_signs(terms: Sequence[Term], with_diagonal: bool) -> Signs:
    """Examine the entries of a sum of explicit terms, without assembling it.

    With the entries of each factor listed in a column, those of the sum are a tensor
    of low rank. On two axes all of it is bounded, and on more it is sampled.
    """
    links = term_links(terms) if not with_diagonal else None
    if links is not None or all(map(is_nonnegative, terms)):
        return Signs(True)
    axes = zip(*(term.factors for term in terms), strict=True)
    found = (tabulate([f.entries() for f in axis], axis[0].size) for axis in axes)
    rows, columns, tables = zip(*found, strict=True)
    weights = np.array([term.weight for term in terms])
    sizes = np.prod([np.abs(table).max(axis=0, initial=0) for table in tables], axis=0)
    floor = -SIGN_NOISE * float(np.abs(weights) @ sizes)
    moves = [i != j for i, j in zip(rows, columns, strict=True)]
    if len(tables) == 2:
        picks = _negative_pairs(
            tables[0] * weights, tables[1], moves, floor, with_diagonal
        )
    else:
        picks = _sampled_entries(tables)
    values = (
        np.prod([t[p] for t, p in zip(tables, picks, strict=True)], axis=0) @ weights
    )
    if not with_diagonal:
        values *= np.any([m[p] for m, p in zip(moves, picks, strict=True)], axis=0)
    if values.min(initial=0) >= floor:
        return Signs(not len(values))
    worst = values.argmin()
    row, column = (
        tuple(int(index[p[worst]]) for index, p in zip(side, picks, strict=True))
        for side in (rows, columns)
    )
    return Signs(False, float(values[worst]), row, column)


def _negative_pairs(
    P: Array, Q: Array, moves: list[Array], floor: float, with_diagonal: bool
) -> Array:
    """Return places where ``P @ Q.T`` is below `floor`. If none, there is none."""
    everywhere = [np.ones_like(moving) for moving in moves]
    blocks = [(moves[0], everywhere[1]), (~moves[0], moves[1])]
    found = []
    for left, right in [everywhere] if with_diagonal else blocks:
        i, j = np.flatnonzero(left), np.flatnonzero(right)
        if len(i) and len(j) and (state := least_entry(P[i], Q[j], floor).state):
            found.append((i[state[0]], j[state[1]]))
    return np.array(found, int).reshape(-1, 2).T


def _sampled_entries(tables: Sequence[Array]) -> Array:
    """Return, for each axis, places in its table where some one term has an entry."""
    rng = np.random.default_rng(0)
    picks = [
        [rng.choice(np.flatnonzero(table[:, t]), _SAMPLES) for table in tables]
        for t in range(tables[0].shape[1])
        if all(table[:, t].any() for table in tables)
    ]
    return np.hstack(picks)
