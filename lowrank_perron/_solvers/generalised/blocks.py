"""Solving with an M-matrix, one irreducible block after another.

Ages, stages and energy groups make M block triangular. Only its diagonal blocks need an
LU then, and the links between them cause no fill.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ..._proof.links import MatrixLinks
from ..._types import Array
from ..full_size import cost
from ..full_size.elimination import Elimination

_SMALL_BLOCK = 256  # up to here a block's fill costs less than an ordering of its own


class BlockSolver:
    """The plan to factor the negative of `losses`, with its price."""

    def __init__(self, losses: MatrixLinks) -> None:
        rates = losses.rates
        count, labels = csgraph.connected_components(rates, connection="strong")
        # scipy numbers the components in this order, but does not promise to.
        if (labels[rates.indices] > labels[losses.targets]).any():
            count, labels = 1, np.zeros_like(labels)
        self._order = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels, minlength=count)
        ends, is_large = sizes.cumsum(), sizes > _SMALL_BLOCK
        starts = (ends - sizes)[is_large]
        cuts = np.unique(np.r_[0, starts, ends[is_large], len(labels)])
        #: For each state, the number of its large block from one, or else zero.
        self.blocks = (is_large.cumsum() * is_large)[labels]
        ordered = losses.among(self._order) if count > 1 else losses
        self._stages = [
            _Stage(ordered, a, b, is_irreducible=a in starts)
            for a, b in pairwise(cuts.tolist())
        ]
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
    """One large block, or a run of small ones."""

    solve: Callable[[Array], Array]

    def __init__(
        self, links: MatrixLinks, a: int, b: int, is_irreducible: bool
    ) -> None:
        self.states, rows = slice(a, b), links.rates[a:b]
        self.inflow = rows[:, :a]
        # SuperLU solves faster with the transpose of what it has factored.
        self._own = MatrixLinks(rows[:, a:b].T.tocsr(), links.diagonal[a:b])
        self._plan = Elimination(self._own) if is_irreducible else None
        product = cost.sparse_product(b - a, rows.nnz)
        self.price = cost.Direct(cost.ANALYSIS * rows.nnz + product, 2 * product)
        if self._plan is not None:
            self.price = self._plan.price

    def factor(self) -> bool:
        diagonal, rates = -self._own.diagonal, self._own.rates
        if self._plan is not None:
            if (solve := self._plan.factor(diagonal, rates)) is None:
                return False
            self.solve = lambda b: solve(b, True)
        elif not rates.nnz:
            self.solve = lambda b: b / diagonal
        else:
            matrix = sparse.csc_matrix(sparse.diags(diagonal) - rates)
            try:  # block upper triangular, so its own order has next to no fill
                lu = splu(
                    matrix, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1
                )
            except RuntimeError:
                return False
            self.solve = lambda b: lu.solve(b, "T")
        return True
