"""Sums of Kronecker terms ``weight * left @ X @ right.T``, and their products."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._types import Array, Shape
from .factor import (
    Dense,
    Diagonal,
    Factor,
    Identity,
    Sparse,
    from_diagonal,
    from_sparse,
    is_diagonal,
)


class Term(tuple[Any, ...]):
    """The tuple ``(weight, *factors)``: their Kronecker product, one factor an axis.

    On two axes it is the map ``X -> weight * left @ X @ right.T``.
    """

    __slots__ = ()

    def __new__(cls, weight: float, *factors: Factor) -> Term:
        return super().__new__(cls, (weight, *factors))

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    @property
    def weight(self) -> float:
        return self[0]

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self[1:]

    @property
    def left(self) -> Factor:
        return self[1]

    @property
    def right(self) -> Factor:
        return self[-1]

    def transposed(self) -> Term:
        return Term(self.weight, *(factor.T for factor in self.factors))

    def swapped(self) -> Term:
        """Return the same map, acting on ``X.T``."""
        return Term(self.weight, *self.factors[::-1])

    def scaled(self, factor: float) -> Term:
        return Term(factor * self.weight, *self.factors)


def diagonal_terms(F: Array, G: Array) -> list[Term]:
    """Return the terms of multiplication by ``F @ G.T``."""
    return [
        Term(1.0, from_diagonal(f.copy()), from_diagonal(g.copy()))
        for f, g in zip(F.T, G.T, strict=True)
    ]


def apply_dense(terms: Sequence[Term], X: Array) -> Array:
    """Apply the sum to a dense matrix."""
    field, terms = _gather_diagonals(terms)
    total = np.zeros(X.shape) if field is None else field * X
    for weight, left, right in terms:
        if isinstance(left, Sparse) and left.support is not None:
            total[left.support] += weight * (right @ left.on_support(X).T).T
        else:
            total += weight * (right @ (left @ X).T).T
    return total


def apply_factored(terms: Sequence[Term], U: Array, V: Array) -> tuple[Array, Array]:
    """Return P and Q with ``P @ Q.T`` the image of ``U @ V.T``."""
    lefts, rights = zip(*(apply_term(term, U, V) for term in terms), strict=True)
    return np.hstack(lefts), np.hstack(rights)


def apply_term(term: Term, U: Array, V: Array) -> tuple[Array, Array]:
    """Do as `apply_factored` for one term. Q may be V itself: do not modify it."""
    weight, left, right = term
    rank = U.shape[1]
    if isinstance(left, Sparse) and left.support is not None:
        # A term that reaches p rows has an image of rank p, however wide U is.
        rows = left.support
        if len(rows) < rank:
            selector = np.zeros((left.size, len(rows)))
            selector[rows, np.arange(len(rows))] = weight
            return selector, right @ (V @ left.on_support(U).T)
    if right.support is not None and len(right.support) < rank:
        return apply_term(term.swapped(), V, U)[::-1]
    return weight * (left @ U), right @ V


def assemble(terms: Sequence[Term], shape: Shape) -> sparse.csr_array:
    """Return the matrix of the sum, on ``X.ravel()``."""
    size = shape[0] * shape[1]
    require_memory(
        48 * count_entries(terms) + 16 * size,
        f"Assembling an operator on a {shape[0]} by {shape[1]} grid",
        "Use it unassembled, through apply_factored or eigs_nonneg_lowrank.",
    )
    field, terms = _gather_diagonals(terms)
    index = np.int32 if size < 2**31 else np.int64
    parts = []
    if field is not None:
        parts.append((np.arange(size, dtype=index),) * 2 + (field.ravel(),))
    for weight, left, right in terms:
        (i, k, a), (j, q, b) = left.entries(), right.entries()
        rows = np.add.outer(i.astype(index) * shape[1], j.astype(index))
        columns = np.add.outer(k.astype(index) * shape[1], q.astype(index))
        parts.append((rows.ravel(), columns.ravel(), np.outer(weight * a, b).ravel()))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _gather_diagonals(terms: Sequence[Term]) -> tuple[Array | None, list[Term]]:
    """Sum the terms that only scale entries, in one product, and return the others."""
    lefts, rights, others = [], [], []
    for term in terms:
        if isinstance(term.left, Diagonal) and isinstance(term.right, Diagonal):
            lefts.append(term.weight * term.left.values)
            rights.append(term.right.values)
        else:
            others.append(term)
    return (np.array(lefts).T @ np.array(rights) if lefts else None), others


def count_entries(terms: Sequence[Term]) -> int:
    """Estimate the entries of the assembled sum, with no work on its factors."""

    def entries(factor: Factor) -> int:
        if isinstance(factor, Sparse):
            return int(factor.matrix.nnz)
        return factor.size**2 if isinstance(factor, Dense) else factor.size

    counts = {True: [0], False: [0]}
    for _, left, right in terms:
        shares_diagonal = isinstance(left, Diagonal) and isinstance(right, Diagonal)
        counts[shares_diagonal].append(entries(left) * entries(right))
    return max(counts[True]) + sum(counts[False])


def merge(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Join the terms that share a factor, where the other factors add cheaply."""
    terms = [_pull_scalars(term) for term in terms]
    shape = terms[0].left.size, terms[0].right.size
    terms = [term for term in terms if term.weight != 0]
    for _ in range(2):
        terms = [term.swapped() for term in _merge_lefts(terms)]
    return tuple(terms) or (Term(0.0, Identity(shape[0]), Identity(shape[1])),)


def _pull_scalars(term: Term) -> Term:
    """Move multiples of the identity into the weight."""
    for _ in range(2):
        weight, left, right = term
        if isinstance(left, Diagonal) and (left.values == left.values[0]).all():
            weight, left = weight * float(left.values[0]), Identity(left.size)
        term = Term(weight, right, left)
    return term


def _merge_lefts(terms: Sequence[Term]) -> list[Term]:
    groups: dict[Hashable, list[Term]] = {}
    for index, term in enumerate(terms):
        key = _fingerprint(term.right) if term.left.is_sparse else index
        groups.setdefault(key, []).append(term)
    merged = []
    for first, *others in groups.values():
        if others:
            first = _pull_scalars(Term(1.0, _sum_lefts([first, *others]), first.right))
        if first.weight != 0:
            merged.append(first)
    return merged


def _sum_lefts(terms: Sequence[Term]) -> Factor:
    diagonals = [w * left.diagonal() for w, left, _ in terms if is_diagonal(left)]
    parts = [w * left.tosparse() for w, left, _ in terms if not is_diagonal(left)]
    if diagonals:
        diagonal = from_diagonal(np.sum(diagonals, axis=0))
        if not parts:
            return diagonal
        parts.append(diagonal.tosparse())
    return from_sparse(sum(parts[1:], parts[0]))


def _fingerprint(factor: Factor) -> Hashable:
    """Return a key that only equal factors share."""
    if isinstance(factor, Identity):
        return "identity"
    if isinstance(factor, Diagonal):
        return factor.values.tobytes()
    if isinstance(factor, Sparse):
        matrix = factor.matrix
        return matrix.indptr.tobytes(), matrix.indices.tobytes(), matrix.data.tobytes()
    return factor
