"""Solving with an M-matrix, one irreducible block after another.

Ages, stages and energy groups make M block triangular. Only its diagonal blocks need an
LU then, and the links between them cause no fill.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse

from ... import _cost as cost
from ..._proof.classes import class_labels
from ..._proof.links import MatrixLinks
from ..._superlu import NO_PIVOTING, sparse_lu
from ..._types import Array, Shape
from ..full_size.elimination import Elimination

_SMALL_BLOCK = 256  # up to here a block's fill costs less than an ordering of its own
_LARGE_BLOCK = 10**5  # from here, dissection factors a third faster than minimum degree


class BlockTriangularSolver:
    """The plan to factor the negative of `losses`, with its price."""

    def __init__(self, losses: MatrixLinks, shape: Shape) -> None:
        rates = losses.rates
        labels = class_labels(rates)
        # scipy numbers the components in this order, but does not promise to.
        if (labels[rates.indices] > labels[losses.targets]).any():
            labels = np.zeros_like(labels)
        self._order = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels)
        ends, is_large = sizes.cumsum(), sizes > _SMALL_BLOCK
        starts = (ends - sizes)[is_large]
        cuts = np.unique(np.r_[0, starts, ends[is_large], len(labels)])
        #: For each state, the number of its large block from one, or else zero.
        self.blocks = (is_large.cumsum() * is_large)[labels]
        spans, fronts = list(pairwise(cuts.tolist())), {}
        is_plane = sizes.max() >= _LARGE_BLOCK and _is_five_point(losses, labels, shape)
        for a, b in spans:
            if a not in starts:
                fronts[a] = 0.0
            elif is_plane and b - a >= _LARGE_BLOCK:
                states = self._order[a:b]
                if (order := _dissection(np.unravel_index(states, shape))) is not None:
                    self._order[a:b], fronts[a] = states[order], math.sqrt(b - a)
        is_moved = len(sizes) > 1 or fronts
        ordered = losses.among(self._order) if is_moved else losses
        self._stages = [_Stage(ordered, a, b, fronts.get(a)) for a, b in spans]
        self.price = sum(stage.price.seconds for stage in self._stages)
        self.solve_price = sum(stage.price.solve for stage in self._stages)

    def factor(self) -> bool:
        """Factor the blocks. Return False if a pivot is zero."""
        return all(stage.factor() for stage in self._stages)

    def solve(self, b: Array) -> Array:
        """Return the solution of ``M x = b``."""
        x = b[self._order]
        for stage in self._stages:
            own = x[stage.states]
            if stage.inflow.nnz:
                own = own + stage.inflow @ x[: stage.states.start]
            x[stage.states] = stage.solve(own) if own.any() else 0.0
        solution = np.empty_like(x)
        solution[self._order] = x
        return solution


class _Stage:
    """One large block, or a run of small ones.

    With a `front`, its states are already in a good order, whose separators are that
    wide. A run of small blocks is block triangular, and has none.
    """

    solve: Callable[[Array], Array]

    def __init__(self, links: MatrixLinks, a: int, b: int, front: float | None) -> None:
        self.states, rows = slice(a, b), links.rates[a:b]
        self.inflow = rows[:, :a]
        # SuperLU solves faster with the transpose of what it has factored.
        self._own = MatrixLinks(rows[:, a:b].T.tocsr(), links.diagonal[a:b])
        self._plan = Elimination(self._own) if front is None else None
        product = cost.sparse_product(b - a, rows.nnz)
        self.price = cost.Direct(cost.analysis(rows.nnz) + product, 2 * product)
        if self._plan is not None:
            self.price = self._plan.price
        elif front:
            self.price = cost.sparse_lu(b - a, rows.nnz, front, front, math.inf)

    def factor(self) -> bool:
        diagonal, rates = -self._own.diagonal, self._own.rates
        if self._plan is not None:
            if (solve := self._plan.factor(diagonal, rates)) is None:
                return False
            self.solve = lambda b: solve(b, True)
        elif not rates.nnz:
            self.solve = lambda b: b / diagonal
        else:
            matrix = sparse.diags(diagonal) - rates
            if (lu := sparse_lu(matrix, "NATURAL", **NO_PIVOTING)) is None:
                return False
            self.solve = lambda b: lu.solve(b, True)
        return True


def _is_five_point(losses: MatrixLinks, labels: Array, shape: Shape) -> bool:
    """Say whether every link within a block has the length of a step along one axis."""
    targets, sources = losses.targets, losses.rates.indices
    lengths = np.abs(targets - sources)[labels[targets] == labels[sources]]
    return bool(np.isin(lengths, np.cumprod([1, *shape[:0:-1]])).all())


def _dissection(index: tuple[Array, ...]) -> Array | None:
    """Order points by George's nested dissection (1973), if they lie in a plane.

    The separators are diagonals, which have the fewest points for a five-point stencil.
    A point's digits say, for each cut in turn, if it is before it, after it or on it.
    """
    moving = [x - x.min() for x in index if np.ptp(x)]
    if len(moving) != 2:
        return None
    i, j = moving
    diagonals = i + j + 1, i - j + j.max() + 1
    bits = int(i.max() + j.max() + 1).bit_length()
    if 3 ** (2 * bits) > np.iinfo(np.int64).max:
        return None
    key, is_placed = np.zeros(len(i), np.int64), np.zeros(len(i), bool)
    for bit in reversed(range(bits)):
        for u in diagonals:
            low = u & ((2 << bit) - 1)
            is_on = low == 1 << bit
            key = 3 * key + ~is_placed * ((low >> bit) + is_on)
            is_placed |= is_on
    return np.argsort(key, kind="stable")
