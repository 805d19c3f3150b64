"""An operator as a train: for each axis, a small matrix whose entries are matrices.

    A = sum over the bonds of  W1[0, a] (x) W2[a, b] (x) ... (x) Wd[c, 0]

However many terms there are, the bonds count only the independent ways in which the
axes on their two sides interact: three to eight in most models. They are found by
Gaussian elimination rather than by SVD, which keeps zeros zero and small rates exact.

References
----------
C. Hubig, I. P. McCulloch and U. Schollwöck, Generic construction of efficient matrix
product operators, Phys. Rev. B 95 (2017).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._memory import require_memory
from ..._operators.factor import Factor, Identity
from ..._operators.terms import Term
from ..._types import EPS, Array
from .banded import Pattern

#: A difference this small, relative to what was subtracted, is round-off.
_CANCELLED = 64 * EPS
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
    def column_sums(self) -> Array:
        """The column sums of each ``W[a, b]``."""
        return self.pattern.column_sums(self.blocks)

    def weighted(self, weight: Array) -> Any:
        """Return ``W[a, b][i, j] w[j] / w[i]``, in rows (i, b) and columns (a, j)."""
        matrix, rows, columns = self._stacked
        values = matrix.data * (weight[columns] / weight[rows])
        scaled = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
        is_dense = matrix.nnz > _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]
        return scaled.toarray() if is_dense else scaled

    def ratios(self, weight: Array) -> Array:
        """Return ``w[j] / w[i]`` for each entry (i, j) of the pattern."""
        return weight[self.pattern.columns] / weight[self.pattern.rows]

    @cached_property
    def _stacked(self) -> tuple[sparse.csr_array, Array, Array]:
        (n_left, n_right, _), n = self.blocks.shape, self.size
        a, b, entry = np.nonzero(self.blocks)
        i, j = self.pattern.rows[entry], self.pattern.columns[entry]
        matrix = sparse.csr_array(
            (self.blocks[a, b, entry], (i * n_right + b, a * n + j)),
            (n * n_right, n_left * n),
        )
        rows = np.repeat(np.arange(n * n_right) // n_right, np.diff(matrix.indptr))
        return matrix, rows, matrix.indices % n


def as_sites(terms: Sequence[Term], order: Sequence[int]) -> list[Site]:
    """Return the train of a sum of terms, with its axes in `order`."""
    axes = [_distinct([term.factors[k] for term in terms]) for k in order]
    # What a term has yet to do, from some axis on, is its tail. Equal tails are added.
    tails = np.column_stack([labels for _, _, labels in axes])
    carry = np.array([[term.weight for term in terms]])
    cores = []
    for _, values, _ in axes:
        first = tails[:, 0]
        tails, joined = np.unique(tails[:, 1:], axis=0, return_inverse=True)
        basis, mixture = skeleton(values.T)
        table = np.zeros((len(tails), len(carry), len(mixture)))
        parts = carry.T[:, :, None] * mixture.T[first][:, None]
        np.add.at(table, joined.ravel(), parts)
        core, rest = skeleton(table.reshape(len(tails), -1).T)
        cores.append((core.reshape(len(carry), len(mixture), -1), basis.T))
        carry = rest

    # Distinct tails may still be dependent, which a pass from the other end finds.
    sites: list[Site] = []
    for (core, basis), (pattern, _, _) in zip(cores[::-1], axes[::-1], strict=True):
        core = core @ carry
        rows, carry = (part.T for part in skeleton(core.reshape(len(core), -1).T))
        core = rows.reshape(len(rows), *core.shape[1:])
        if len(sites) == len(axes) - 1:
            core = carry.item() * core
        require_memory(
            48 * len(core) * core.shape[2] * basis.shape[1],
            "Holding the operator as a train",
            "Use fewer terms, or sparser factors.",
        )
        sites.append(Site(pattern, core.transpose(0, 2, 1) @ basis))
    return sites[::-1]


def skeleton(matrix: Array) -> tuple[Array, Array]:
    """Return independent columns C of `matrix`, and T with ``C @ T == matrix``.

    This is Gauss-Jordan elimination, in which an entry counts as zero only if it has
    cancelled, however small it is. There is at least one column.
    """
    rest, noise = matrix.copy(), np.abs(matrix)
    chosen: list[np.intp] = []
    pivots: list[np.intp] = []
    while True:
        sizes = np.abs(rest)
        sizes[pivots] = 0.0
        i, j = np.unravel_index(sizes.argmax(), rest.shape)
        if not sizes[i, j]:
            break
        chosen.append(j)
        pivots.append(i)
        row = rest[i] / rest[i, j]
        row_noise = noise[i] / sizes[i, j]
        touched = np.flatnonzero(rest[:, j])
        update = np.outer(rest[touched, j], row)
        noise[touched] += np.abs(update)
        part = rest[touched] - update
        rest[touched] = np.where(np.abs(part) > _CANCELLED * noise[touched], part, 0.0)
        rest[i], noise[i] = row, row_noise
    if not chosen:
        return matrix[:, :1], np.zeros((1, matrix.shape[1]))
    return matrix[:, chosen], rest[pivots]


def _distinct(factors: Sequence[Factor]) -> tuple[Pattern, Array, Array]:
    """Return a pattern, the distinct factors' values on it, and each one's number."""
    n = factors[0].size
    diagonal = np.arange(n) * (n + 1)
    found = [(diagonal, np.ones(n))]
    by_object: dict[int, int] = {}
    by_value: dict[bytes, int] = {}
    for factor in factors:
        if isinstance(factor, Identity):
            by_object[id(factor)] = 0
        elif id(factor) not in by_object:
            rows, columns, entries = factor.entries()
            places = rows.astype(np.int64) * n + columns
            key = places.tobytes() + entries.tobytes()
            by_object[id(factor)] = by_value.setdefault(key, len(found))
            if by_value[key] == len(found):
                found.append((places, entries))
    union = np.sort(np.concatenate([places for places, _ in found]), kind="stable")
    union = union[np.diff(union, prepend=-1) > 0]
    require_memory(
        40 * len(found) * len(union),
        f"Comparing the {len(found)} factors of an axis",
        "Use fewer terms, or sparser factors.",
    )
    values = np.zeros((len(found), len(union)))
    for row, (places, entries) in zip(values, found, strict=True):
        row[np.searchsorted(union, places)] = entries
    labels = np.array([by_object[id(factor)] for factor in factors])
    return Pattern(union // n, union % n, n), values, labels
