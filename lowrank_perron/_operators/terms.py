"""Sums of Kronecker terms, one factor an axis, and their products."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, Shape
from .factor import (
    Diagonal,
    Factor,
    Identity,
    Sparse,
    from_diagonal,
    from_sparse,
    is_diagonal,
)
from .matrix_free import MatrixFree

_MAX_BANDS = 128  # of one term; a full stencil on four axes has 81
_LISTED_COST = 4  # listing and sorting an entry costs as much as so many in a band


class Term(tuple[Any, ...]):
    """The tuple ``(weight, *factors)``: their Kronecker product, one factor an axis.

    On two axes it is the map ``X -> weight * left @ X @ right.T``.
    """

    def __new__(cls, weight: float, *factors: Factor) -> Term:
        return super().__new__(cls, (weight, *factors))

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    def __getstate__(self) -> None:
        """Leave what is cached out of a pickle."""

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

    @property
    def nnz(self) -> int:
        return math.prod(factor.nnz for factor in self.factors)

    def acting(self) -> dict[int, Factor]:
        """Return the factors other than identities, by axis."""
        return self._acting.copy()

    @cached_property
    def _acting(self) -> dict[int, Factor]:
        # Finding them at every call would cost the square of the number of axes.
        return {k: f for k, f in enumerate(self[1:]) if type(f) is not Identity}

    def with_factors(self, factors: Mapping[int, Factor]) -> Term:
        """Return the term with other factors on some axes."""
        parts = list(self)
        for axis, factor in factors.items():
            parts[axis + 1] = factor
        return Term(*parts)

    def with_factor(self, axis: int, factor: Factor) -> Term:
        """Return the term with another factor on one axis."""
        return self.with_factors({axis: factor})

    def transposed(self) -> Term:
        return self.with_factors({k: f.T for k, f in self.acting().items()})

    def swapped(self) -> Term:
        """Return the same map, acting on ``X.T``."""
        return Term(self.weight, *self.factors[::-1])

    def scaled(self, factor: float) -> Term:
        return Term(factor * self.weight, *self.factors)


#: For each diagonal of a matrix, by its offset along every axis, the terms on it.
Bands = dict[tuple[int, ...], list[Term]]
#: The axis and the number of each factor of a term, other than identities.
Key = tuple[tuple[int, int], ...]


def diagonal_terms(*factors: Array) -> list[Term]:
    """Return the terms of multiplication by a field: ``F @ G.T`` on two axes."""
    return [
        Term(1.0, *(from_diagonal(column.copy()) for column in columns))
        for columns in zip(*(factor.T for factor in factors), strict=True)
    ]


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


def has_matrix_free(terms: Iterable[Term]) -> bool:
    """Say whether some factor is known only by its products."""
    factors = (f for term in terms for f in term.acting().values())
    return any(isinstance(f, MatrixFree) for f in factors)


def only_scales(term: Term) -> bool:
    """Say whether the term is diagonal."""
    return all(map(is_diagonal, term.acting().values()))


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


def sort_by_bands(terms: Sequence[Term]) -> tuple[Bands, list[Term]]:
    """Return the terms that are cheaper to sum by diagonals, and the others."""
    size = math.prod(terms[0].grid_shape)
    bands: Bands = {}
    others, entries = [], 0
    for term in terms:
        offsets = [f.offsets for f in term.factors if f.offsets is not None]
        if (
            len(offsets) < len(term.factors)
            or math.prod(map(len, offsets)) > _MAX_BANDS
        ):
            others.append(term)
            continue
        entries += term.nnz
        for key in itertools.product(*offsets):
            bands.setdefault(key, []).append(term)
    if len(bands) * size <= _LISTED_COST * entries:
        return bands, others
    # The diagonals are mostly empty, unless it is the main one.
    scaling = [term for term in terms if only_scales(term)]
    main = {(0,) * len(terms[0].factors): scaling} if scaling else {}
    return main, [term for term in terms if not only_scales(term)]


def count_entries(terms: Sequence[Term]) -> int:
    """Bound the entries of the assembled sum, at a cost in those of its factors."""
    size = math.prod(terms[0].grid_shape)
    bands, others = sort_by_bands(terms)
    shared = len(bands) * size + sum(term.nnz for term in others)
    return min(shared, sum(term.nnz for term in terms), size**2)


def magnitude(terms: Iterable[Term]) -> float:
    """Bound the entries of the sum; inf if they may be past the range of a float."""
    return sum(
        math.prod((abs(term.weight), *(f.largest for f in term.acting().values())))
        for term in terms
    )


def check_range(bound: float, what: str) -> None:
    """Raise ValueError unless a bound on the entries of an operator is finite."""
    if not math.isfinite(bound):
        raise ValueError(
            f"The entries of {what} overflow: they pass the largest float, 1.8e308. "
            "Scale it down, or change its units."
        )


def merge(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Join the terms that differ on one axis only, where those factors add cheaply.

    Equal factors become one object, so that what is learnt of one holds for all.
    """
    terms = [_pull_scalars(term) for term in terms]
    shape = terms[0].grid_shape
    terms = [term for term in terms if term.weight != 0]
    if len(terms) == 1:
        return (terms[0],)
    number = Numbering()
    distinct: dict[Key, Term] = {}
    for term in terms:
        key = number.key(term)
        if key in distinct:
            term = Term(distinct[key].weight + term.weight, *term.factors)
        distinct[key] = term

    # A joined term takes the place of its first part. Each axis looks only at the terms
    # that act on it, so that local terms cost the same however many axes there are.
    keyed = dict(enumerate(distinct.items()))
    places = {key: place for place, key in enumerate(distinct)}
    on_axis: list[list[int]] = [[] for _ in shape]
    for key, place in places.items():
        for axis, _ in key:
            on_axis[axis].append(place)
    for axis, acting in enumerate(on_axis):
        groups: dict[Key, list[int]] = {}
        for place in filter(keyed.__contains__, acting):
            key, term = keyed[place]
            if term[axis + 1].is_sparse:
                others = tuple(pair for pair in key if pair[0] != axis)
                idle = [places[others]] if others in places else []
                groups.setdefault(others, idle).append(place)
        for group in (sorted(group) for group in groups.values() if len(group) > 1):
            keys, parts = zip(*map(keyed.pop, group), strict=True)
            for key in keys:
                del places[key]
            total = weighted_sum([(t.weight, t[axis + 1]) for t in parts])
            term = _pull_scalars(Term(1.0, *parts[0].factors).with_factor(axis, total))
            key = number.key(term)
            keyed[group[0]], places[key] = (key, term), group[0]
    merged = (
        term.with_factors({axis: number.factors[label] for axis, label in key})
        for key, term in map(keyed.__getitem__, sorted(keyed))
    )
    return tuple(t for t in merged if t.weight) or (Term(0.0, *map(Identity, shape)),)


def _pull_scalars(term: Term) -> Term:
    """Move multiples of the identity into the weight."""
    for axis, factor in term.acting().items():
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


class Numbering:
    """Gives each factor a number that only equal factors of its order share."""

    def __init__(self) -> None:
        #: The first factor that was given each number.
        self.factors: list[Factor] = []
        self._by_object: dict[Factor, int] = {}
        self._by_content: dict[Hashable, int] = {}

    def key(self, term: Term) -> Key:
        """Return what only terms with equal factors share."""
        return tuple((axis, self(factor)) for axis, factor in term.acting().items())

    def __call__(self, factor: Factor) -> int:
        if factor not in self._by_object:
            content: Hashable = factor
            if isinstance(factor, Diagonal):
                content = factor.values.tobytes()
            elif isinstance(factor, Sparse):
                M = factor.matrix
                content = M.indptr.tobytes(), M.indices.tobytes(), M.data.tobytes()
            if content not in self._by_content:
                self._by_content[content] = len(self.factors)
                self.factors.append(factor)
            self._by_object[factor] = self._by_content[content]
        return self._by_object[factor]
