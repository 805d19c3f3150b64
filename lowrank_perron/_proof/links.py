"""A Metzler operator as ``B + diag(c)`` with B nonnegative, and its products.

A product of B with a nonnegative vector cancels nothing, so each of its entries has a
small relative error (Higham, Accuracy and Stability of Numerical Algorithms, 3.1).
Every checker at full size rests on that, through `Links.slack`.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._operators.factor import (
    Dense,
    Factor,
    Identity,
    from_diagonal,
    is_diagonal,
)
from .._operators.products import apply_by_terms
from .._operators.stochastic import off_diagonal
from .._operators.terms import Term
from .._types import EPS, Array
from .wide import Wide, shifted

#: Exceeds all that underflow can take from a sum of products of moderate numbers.
UNDERFLOW = 1e-295
#: The roundings of a checker's own formula, and of an entry made from a few terms.
_ROUNDINGS = 16
_DENSE_SHARE = 0.1  # of nonzero entries, from which BLAS beats a sparse product


class Links(abc.ABC):
    """The operator on flat vectors. ``B[i, j]`` is the rate from state j to state i."""

    #: The vector c.
    diagonal: Array
    #: A bound on the relative error in an entry of `push`, `pull` and `outflow`
    #: together, and of a few further operations on them.
    slack: Array | float

    @abc.abstractmethod
    def push(self, x: Array) -> Array:
        """Return ``B @ x``."""

    @abc.abstractmethod
    def pull(self, h: Array) -> Array:
        """Return ``B.T @ h``."""

    @abc.abstractmethod
    def transposed(self) -> Links:
        """Return the links of the transpose."""

    @cached_property
    def outflow(self) -> Array:
        """The column sums of B. A chain is ``B - diag(outflow)``, whatever c is."""
        return self.pull(np.ones(len(self.diagonal)))


class MatrixLinks(Links):
    """Links that are assembled. B has neither a diagonal nor stored zeros."""

    def __init__(self, rates: sparse.csr_array, diagonal: Array) -> None:
        self.rates, self.diagonal, self.entries = rates, diagonal, rates.nnz
        self._transposed = rates.T

    def push(self, x: Array) -> Array:
        return self.rates @ x

    def pull(self, h: Array) -> Array:
        return self._transposed @ h

    @cached_property
    def degrees(self) -> Array:
        """The number of links into and out of each state."""
        leaving = np.bincount(self.rates.indices, minlength=len(self.diagonal))
        return np.diff(self.rates.indptr) + leaving

    @cached_property
    def slack(self) -> Array:  # type: ignore[override]
        return EPS / 2 * (self.degrees + _ROUNDINGS)

    @cached_property
    def targets(self) -> Array:
        """The row of each entry of B."""
        states = np.arange(len(self.diagonal), dtype=self.rates.indices.dtype)
        return np.repeat(states, np.diff(self.rates.indptr))

    def push_wide(self, x: Wide, units: Array) -> Array:
        """Return ``B @ x``, with entry i as a multiple of ``2**units[i]``."""
        sources = self.rates.indices
        powers = x.exponents[sources] - units[self.targets]
        flows = shifted(self.rates.data, powers)
        mantissas = x.mantissas[sources]
        flows[mantissas == 0] = 0
        return np.bincount(self.targets, flows * mantissas, len(units))

    def among(self, states: Array) -> MatrixLinks:
        """Return the principal submatrix on these states, in their order."""
        return MatrixLinks(self.rates[states][:, states], self.diagonal[states])

    def within(self, labels: Array) -> MatrixLinks:
        """Return the matrix without the links between different labels."""
        rates = self.rates.copy()
        rates.data *= labels[rates.indices] == labels[self.targets]
        rates.eliminate_zeros()
        return MatrixLinks(rates, self.diagonal)

    def transposed(self) -> MatrixLinks:
        return MatrixLinks(self._transposed.tocsr(), self.diagonal)


class TermLinks(Links):
    """B is the sum of nonnegative terms, and may have a diagonal.

    Terms that reach only a few indices of the first axis, as births do in a model with
    ages, share one product along it, and each then acts on its own few slices.
    """

    def __init__(self, moves: Sequence[Term], stays: Sequence[Term]) -> None:
        self._shape, self._moves, self._stays = (
            (*moves, *stays)[0].grid_shape,
            moves,
            stays,
        )
        self.diagonal = apply_by_terms(stays, np.ones(self._shape)).ravel()
        self._whole: list[Term] = []
        self._thin: list[Term] = []
        entries, count, length = [], 0, self._shape[0]
        for term in moves:
            if (support := term.left.support) is None:
                self._whole.append(term)
                continue
            self._thin.append(term.with_factor(0, Identity(len(support))))
            rows, columns, values = term.left.entries()
            entries.append(
                (values, count + support.searchsorted(rows), columns, support)
            )
            count += len(support)
        if entries:
            values, rows, columns, places = map(
                np.concatenate, zip(*entries, strict=True)
            )
            gather = sparse.csr_array((values, (rows, columns)), (count, length))
            is_dense = gather.nnz > _DENSE_SHARE * count * length
            self._gather = gather.toarray() if is_dense else gather
            self._place = sparse.csr_array(sparse.identity(length))[places]
        summands = sum(self._shape) + len(moves) + len(stays) + count
        # A product and its transpose each sum along every axis, then over the terms.
        self.slack = EPS / 2 * (2 * summands + _ROUNDINGS)

    def push(self, x: Array) -> Array:
        image = apply_by_terms(self._whole, x.reshape(self._shape)).ravel()
        if self._thin:
            image += self._through(self._gather, self._thin, self._place.T, x)
        return image

    def pull(self, h: Array) -> Array:
        whole, thin = self._reversed
        image = apply_by_terms(whole, h.reshape(self._shape)).ravel()
        if thin:
            image += self._through(self._place, thin, self._gather.T, h)
        return image

    def transposed(self) -> TermLinks:
        return TermLinks([term.transposed() for term in self._moves], self._stays)

    @cached_property
    def _reversed(self) -> list[list[Term]]:
        return [
            [term.transposed() for term in part] for part in (self._whole, self._thin)
        ]

    def _through(
        self, before: Array, terms: list[Term], after: Array, x: Array
    ) -> Array:
        slices, start = before @ x.reshape(self._shape[0], -1), 0
        for term in terms:
            own = slices[start : start + term.left.size]
            own[:] = apply_by_terms([term], own.reshape(term.grid_shape)).reshape(
                own.shape
            )
            start += len(own)
        return (after @ slices).ravel()


class SumLinks(Links):
    """Terms beside a matrix, such as a dense kernel beside a rough field."""

    def __init__(self, first: Links, second: Links) -> None:
        self._first, self._second = first, second
        self.diagonal = first.diagonal + second.diagonal
        self.slack = first.slack + second.slack

    def push(self, x: Array) -> Array:
        return self._first.push(x) + self._second.push(x)

    def pull(self, h: Array) -> Array:
        return self._first.pull(h) + self._second.pull(h)

    def transposed(self) -> SumLinks:
        return SumLinks(self._first.transposed(), self._second.transposed())


def split_links(terms: Sequence[Term], matrix: sparse.csr_array | None) -> Links | None:
    """Split terms plus any matrix, or return None unless both are plainly Metzler."""
    first = term_links(terms)
    if first is None or matrix is None:
        return first
    second = matrix_links(matrix)
    return second and SumLinks(first, second)


def matrix_links(matrix: sparse.csr_array) -> MatrixLinks | None:
    """Split a matrix, or return None if it is not Metzler.

    A negative entry that is only the round-off of its column counts as zero.
    """
    size = matrix.shape[0]
    states = np.arange(size, dtype=matrix.indices.dtype)
    off = matrix.indices != np.repeat(states, np.diff(matrix.indptr))
    data = matrix.data * off
    if data.min(initial=0) < 0:
        scale = np.bincount(matrix.indices, np.abs(data), size)
        if (data < -_ROUNDINGS * EPS * scale[matrix.indices]).any():
            return None
        data = np.maximum(data, 0)
    parts = data, matrix.indices.copy(), matrix.indptr.copy()
    rates = sparse.csr_array(parts, matrix.shape)
    rates.eliminate_zeros()
    return MatrixLinks(rates, matrix.diagonal())


def term_links(terms: Sequence[Term]) -> TermLinks | None:
    """Split explicit terms, or return None unless each is plainly Metzler."""
    parts = [_moves_and_stays(term) for term in terms]
    moves, stays = ([part[k] for part in parts if part[k]] for k in (0, 1))
    return TermLinks(moves, stays) if all(map(is_nonnegative, moves)) else None


def is_plainly_metzler(term: Term) -> bool:
    """Say whether an explicit term is a diagonal one plus a nonnegative one."""
    moves = _moves_and_stays(term)[0]
    return moves is None or is_nonnegative(moves)


def _moves_and_stays(term: Term) -> tuple[Any, Any]:
    """Return two terms that sum to `term`, the second diagonal. Either may be None."""
    moving = [k for k, factor in term.acting().items() if not is_diagonal(factor)]
    if len(moving) == 1 and (own := term.factors[moving[0]].diagonal()).min() < 0:
        return (
            term.with_factor(moving[0], off_diagonal(term.factors[moving[0]])),
            term.with_factor(moving[0], from_diagonal(own.copy())),
        )
    return (term, None) if moving else (None, term)


def is_nonnegative(term: Term) -> bool:
    """Say whether an explicit term's weight and all its factors are nonnegative."""
    return term.weight >= 0 and all(map(_has_no_negative_entry, term.acting().values()))


def _has_no_negative_entry(factor: Factor) -> bool:
    if isinstance(factor, Identity):
        return True
    if is_diagonal(factor):
        return bool(factor.diagonal().min() >= 0)
    values = factor.matrix if isinstance(factor, Dense) else factor.tosparse().data
    return bool(values.min(initial=0) >= 0)
