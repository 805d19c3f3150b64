"""Sums of Kronecker terms, one factor an axis, and their products."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._types import Array, Shape
from .._validation import describe_grid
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

    @property
    def grid_shape(self) -> Shape:
        return tuple(factor.size for factor in self.factors)

    def with_factor(self, axis: int, factor: Factor) -> Term:
        """Return the term with another factor on one axis."""
        return Term(*self[: axis + 1], factor, *self[axis + 2 :])

    def transposed(self) -> Term:
        return Term(self.weight, *(factor.T for factor in self.factors))

    def swapped(self) -> Term:
        """Return the same map, acting on ``X.T``."""
        return Term(self.weight, *self.factors[::-1])

    def scaled(self, factor: float) -> Term:
        return Term(factor * self.weight, *self.factors)


def diagonal_terms(*factors: Array) -> list[Term]:
    """Return the terms of multiplication by a field: ``F @ G.T`` on two axes."""
    return [
        Term(1.0, *(from_diagonal(column.copy()) for column in columns))
        for columns in zip(*(factor.T for factor in factors), strict=True)
    ]


def apply_dense(terms: Sequence[Term], X: Array) -> Array:
    """Apply the sum to a dense array of the grid's shape."""
    field, terms = _gather_diagonals(terms)
    total = np.zeros(X.shape) if field is None else field.reshape(X.shape) * X
    for term in terms:
        weight, first, *others = term
        rows: Any = slice(None)
        if isinstance(first, Sparse) and first.support is not None:
            rows = first.support
            image = first.on_support(X.reshape(len(X), -1)).reshape(-1, *X.shape[1:])
        else:
            image = _along(first, X, 0)
        for axis, factor in enumerate(others, start=1):
            image = _along(factor, image, axis)
        total[rows] += weight * image
    return total


def _along(factor: Factor, X: Array, axis: int) -> Array:
    """Multiply along one axis. The result may be X itself: do not modify it."""
    if isinstance(factor, Identity):
        return X
    if isinstance(factor, Diagonal):
        return X * factor.values.reshape(-1, *(1,) * (X.ndim - axis - 1))
    front = X.swapaxes(0, axis)
    image = factor @ front.reshape(len(front), -1)
    return image.reshape(front.shape).swapaxes(0, axis)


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
    size = math.prod(shape)
    require_memory(
        48 * count_entries(terms) + 16 * size,
        f"Assembling an operator on a {describe_grid(shape)}",
        "Use it unassembled, through apply_factored or eigs_nonneg_lowrank.",
    )
    field, terms = _gather_diagonals(terms)
    index = np.int32 if size < 2**31 else np.int64
    parts = []
    if field is not None:
        parts.append((np.arange(size, dtype=index),) * 2 + (field.ravel(),))
    for term in terms:
        rows = columns = np.zeros(1, dtype=index)
        values = np.array([term.weight])
        for factor in term.factors:
            i, k, a = factor.entries()
            rows = np.add.outer(rows * factor.size, i.astype(index)).ravel()
            columns = np.add.outer(columns * factor.size, k.astype(index)).ravel()
            values = np.outer(values, a).ravel()
        parts.append((rows, columns, values))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _only_scales(term: Term) -> bool:
    return all(map(is_diagonal, term.factors))


def _gather_diagonals(terms: Sequence[Term]) -> tuple[Array | None, list[Term]]:
    """Sum the terms that only scale entries, in one product, and return the others."""
    scaling = [term for term in terms if _only_scales(term)]
    if not scaling:
        return None, list(terms)
    weights, *axes = zip(*scaling, strict=True)
    first, *others = (np.array([f.diagonal() for f in axis]).T for axis in axes)
    field = expand_field([first * np.array(weights), *others])
    return field, [term for term in terms if not _only_scales(term)]


def expand_field(factors: Sequence[Array]) -> Array:
    """Return the sum of the outer products of these factors' columns."""
    shape = tuple(map(len, factors))
    # Two halves of about equal size keep the intermediate arrays small.
    sizes = np.cumsum(np.log(shape))
    cut = 1 + int(np.abs(sizes[:-1] - sizes[-1] / 2).argmin())
    halves = []
    for first, *others in (factors[:cut], factors[cut:]):
        for factor in others:
            first = (first[:, None] * factor).reshape(-1, factor.shape[1])
        halves.append(first)
    return (halves[0] @ halves[1].T).reshape(shape)


def count_entries(terms: Sequence[Term]) -> int:
    """Estimate the entries of the assembled sum, with no work on its factors."""

    def entries(factor: Factor) -> int:
        if isinstance(factor, Sparse):
            return int(factor.matrix.nnz)
        return factor.size**2 if isinstance(factor, Dense) else factor.size

    counts = {True: [0], False: [0]}
    for term in terms:
        counts[_only_scales(term)].append(math.prod(map(entries, term.factors)))
    return max(counts[True]) + sum(counts[False])


def merge(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Join the terms that differ on one axis only, where those factors add cheaply."""
    terms = [_pull_scalars(term) for term in terms]
    shape = terms[0].grid_shape
    terms = [term for term in terms if term.weight != 0]
    number = _Numbering()
    keyed = [(tuple(map(number, term.factors)), term) for term in terms]
    for axis in range(len(shape)):
        groups: dict[Hashable, list[tuple[tuple[int, ...], Term]]] = {}
        for index, (key, term) in enumerate(keyed):
            others = key[:axis] + key[axis + 1 :] if term[axis + 1].is_sparse else index
            groups.setdefault(others, []).append((key, term))
        keyed = []
        for group in groups.values():
            key, term = group[0]
            if len(group) > 1:
                total = weighted_sum([(t.weight, t[axis + 1]) for _, t in group])
                term = _pull_scalars(Term(1.0, *term.factors).with_factor(axis, total))
                key = tuple(map(number, term.factors))
            if term.weight != 0:
                keyed.append((key, term))
    return tuple(term for _, term in keyed) or (Term(0.0, *map(Identity, shape)),)


def _pull_scalars(term: Term) -> Term:
    """Move multiples of the identity into the weight."""
    for axis, factor in enumerate(term.factors):
        if isinstance(factor, Diagonal) and (factor.values == factor.values[0]).all():
            term = term.with_factor(axis, Identity(factor.size))
            term = term.scaled(float(factor.values[0]))
    return term


def weighted_sum(parts: Sequence[tuple[float, Factor]]) -> Factor:
    """Return a linear combination of sparse factors."""
    diagonals = [w * factor.diagonal() for w, factor in parts if is_diagonal(factor)]
    matrices = [w * factor.tosparse() for w, factor in parts if not is_diagonal(factor)]
    if diagonals:
        diagonal = from_diagonal(np.sum(diagonals, axis=0))
        if not matrices:
            return diagonal
        matrices.append(diagonal.tosparse())
    return from_sparse(sum(matrices[1:], matrices[0]))


class _Numbering:
    """Gives each factor a number that only equal factors of its order share."""

    def __init__(self) -> None:
        self._by_object: dict[Factor, int] = {}
        self._by_content: dict[Hashable, int] = {}

    def __call__(self, factor: Factor) -> int:
        if isinstance(factor, Identity):
            return -1
        if factor not in self._by_object:
            content: Hashable = factor
            if isinstance(factor, Diagonal):
                content = factor.values.tobytes()
            elif isinstance(factor, Sparse):
                M = factor.matrix
                content = M.indptr.tobytes(), M.indices.tobytes(), M.data.tobytes()
            fresh = len(self._by_content)
            self._by_object[factor] = self._by_content.setdefault(content, fresh)
        return self._by_object[factor]
