"""One axis of the operator's train, in the forms that the sweeps multiply by."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._operators.cores import added, from_terms, minimal
from ..._operators.factor import Identity
from ..._operators.grid import GridOperator
from ..._operators.terms import Term
from ..._types import Array
from .banded import Pattern

SHORT = 4  # states of an axis whose matrices are best taken whole
_DENSE_SHARE = 0.08  # above this share of nonzeros, BLAS beats a sparse product


class Site:
    """The matrices ``W[a, b]`` of one axis: `blocks` (a, b, entries) on one pattern."""

    def __init__(self, pattern: Pattern, blocks: Array) -> None:
        self.pattern, self.blocks = pattern, blocks
        self.size = pattern.size

    @cached_property
    def flipped(self) -> Site:
        """The same site, seen from the other end of the train."""
        other = Site(self.pattern, self.blocks.transpose(1, 0, 2))
        other.flipped = self
        return other

    @cached_property
    def single(self) -> Site:
        """The same site in single precision."""
        return Site(self.pattern, self.blocks.astype(np.float32))

    def weighted(self, weight: Array) -> Site:
        """Return the site that acts on x / w: ``W[a, b][i, j] w[j] / w[i]``."""
        pattern = self.pattern
        ratios = weight[pattern.columns] / weight[pattern.rows]
        return Site(pattern, self.blocks * ratios)

    def between(self, test: Array, trial: Array) -> Array:
        """Return ``test @ W[a, b] @ trial``, with a leading index if they have one."""
        pairs = test[..., self.pattern.rows] * trial[..., self.pattern.columns]
        flat = pairs @ self.blocks.reshape(-1, pairs.shape[-1]).T
        return flat.reshape(*pairs.shape[:-1], *self.blocks.shape[:2])

    @cached_property
    def diagonals(self) -> Array:
        """The diagonal of each ``W[a, b]``."""
        return self.blocks[..., self.pattern.diagonal]

    @cached_property
    def mean_stay(self) -> Array:
        """The mean of each of those diagonals."""
        return self.diagonals.mean(axis=2)

    @cached_property
    def dense(self) -> Array:
        """``W[a, b][i, j]``, for a short axis."""
        dense = np.zeros((*self.blocks.shape[:2], *[self.size] * 2), self.blocks.dtype)
        dense[..., self.pattern.rows, self.pattern.columns] = self.blocks
        return dense

    @cached_property
    def matrix(self) -> Any:
        """``W[a, b][i, j]`` in rows (i, b) and columns (a, j)."""
        (n_left, n_right, _), n = self.blocks.shape, self.size
        shape = n * n_right, n_left * n
        a, b, entry = np.nonzero(self.blocks)
        if len(a) > _DENSE_SHARE * shape[0] * shape[1] or n <= SHORT:
            return self.dense.transpose(2, 1, 0, 3).reshape(shape)
        i, j = self.pattern.rows[entry], self.pattern.columns[entry]
        places = i * n_right + b, a * n + j
        return sparse.csr_array((self.blocks[a, b, entry], places), shape)

    def half_applied(self, left: Array, core: Array) -> Array:
        """Apply ``L[a] (x) W[a, b]`` to a core (axis, right bond, left bond).

        Return the array (axis, b and right bond, rows of L).
        """
        n, s, p = core.shape
        images = core.reshape(n * s, p) @ left.transpose(0, 2, 1)
        rows = left.shape[1]
        return (self.matrix @ images.reshape(-1, s * rows)).reshape(n, -1, rows)


def sites_of(
    operator: GridOperator,
    order: Sequence[int],
    shift: float = 0.0,
    extra: Sequence[Term] = (),
) -> list[Site]:
    """Return the train of ``operator - shift + extra``, with its axes in `order`."""
    if shift:
        extra = [*extra, Term(-shift, *map(Identity, operator.grid_shape))]
    if not extra:
        train = operator._train(order)
    elif operator._terms is None:
        train = minimal(added(operator._train(order), from_terms(extra, order)))
    else:
        train = from_terms((*operator._terms, *extra), order)
    return [Site(Pattern(c.rows, c.columns, c.size), c.blocks) for c in train]


def side_by_side(right: Array) -> Array:
    """Return ``[R[0], R[1], ...]``, which completes `Site.half_applied`."""
    return right.transpose(1, 0, 2).reshape(right.shape[1], -1)
