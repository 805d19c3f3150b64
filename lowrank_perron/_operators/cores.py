"""An operator as a train, or matrix product operator, and the arithmetic of its cores.

    A = sum over the bonds of  W1[0, a] (x) W2[a, b] (x) ... (x) Wd[c, 0]

Each ``W[a, b]`` is a matrix along one axis. However many terms there are, the bonds
count only the independent ways in which the axes on their two sides interact: three to
eight in most models. They are found by Gaussian elimination rather than by SVD, which
keeps zeros zero and small rates exact.

References
----------
C. Hubig, I. P. McCulloch and U. Schollwöck, Generic construction of efficient matrix
product operators, Phys. Rev. B 95 (2017).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._results import cores as tt
from .._results.reorder import swaps
from .._types import Array
from .automaton import automaton
from .elimination import cancelling_product, independent, skeleton
from .factor import Factor, from_sparse
from .terms import Term

_FEWER = "Use fewer terms, or sparser factors."
_BYTES_AN_ENTRY = 48  # a value, and its copies during an elimination
_LARGEST_SWAP = 2**20  # entries of two joined cores: their elimination takes seconds


class Core(NamedTuple):
    """The matrices of one axis: ``W[a, b][rows, columns] = blocks[a, b]``.

    The pattern is sorted by rows and then by columns, and holds the whole diagonal.
    """

    size: int
    rows: Array
    columns: Array
    blocks: Array

    @property
    def bonds(self) -> tuple[int, int]:
        return self.blocks.shape[0], self.blocks.shape[1]

    def identity(self) -> Array:
        """Return the entries of the identity on this pattern."""
        return (self.rows == self.columns).astype(float)

    def transposed(self) -> Core:
        """Return the core of the transposed operator."""
        order = np.lexsort((self.rows, self.columns))
        return Core(
            self.size, self.columns[order], self.rows[order], self.blocks[..., order]
        )

    def flipped(self) -> Core:
        """Return the same core, seen from the other end of the train."""
        return self._replace(blocks=self.blocks.transpose(1, 0, 2))

    def factor(self, a: int, b: int) -> Factor:
        """Return ``W[a, b]``."""
        places = self.rows, self.columns
        return from_sparse(
            sparse.csr_array((self.blocks[a, b].copy(), places), (self.size,) * 2)
        )

    def entries(self) -> tuple[Array, ...]:
        """Return a, i, j, b and the value of each nonzero ``W[a, b][i, j]``."""
        a, b, entry = np.nonzero(self.blocks)
        return a, self.rows[entry], self.columns[entry], b, self.blocks[a, b, entry]

    def stacked(self) -> sparse.csr_array:
        """Return every ``W[a, b][i, j]``, in rows (a, i, b) and columns j."""
        (left, right), n = self.bonds, self.size
        a, i, j, b, values = self.entries()
        places = (a * n + i) * right + b, j
        return sparse.csr_array((values, places), (left * n * right, n))


Train = list[Core]
_Arrays = tuple[Array, ...]


def from_entries(size: int, bonds: tuple[int, int], *entries: Array) -> Core:
    """Return the core with these entries, each given once, as (a, i, j, b, value)."""
    a, i, j, b, values = entries
    places = np.append(i.astype(np.int64) * size + j, np.arange(size) * (size + 1))
    pattern, where = np.unique(places, return_inverse=True)
    require_memory(
        _BYTES_AN_ENTRY * bonds[0] * bonds[1] * len(pattern),
        "Holding the operator as a train",
        _FEWER,
    )
    blocks = np.zeros((*bonds, len(pattern)))
    blocks[a, b, where[: len(values)]] = values
    return Core(size, pattern // size, pattern % size, blocks)


def side_by_side(factors: Sequence[Factor]) -> Core:
    """Return the core whose ``W[0, b]`` are these factors."""
    i, j, values = zip(*(factor.entries() for factor in factors), strict=True)
    b = np.repeat(np.arange(len(factors)), list(map(len, values)))
    rows, columns, entries = map(np.concatenate, (i, j, values))
    return from_entries(
        factors[0].size, (1, len(factors)), 0 * b, rows, columns, b, entries
    )


def from_terms(terms: Sequence[Term], order: Sequence[int]) -> Train:
    """Return the train of a sum of terms, with the least bonds that `order` allows."""
    bases, mixtures, identities = [], [], []
    carry, degrees = np.ones((1, 1)), np.zeros(1)
    basis_of, reduced = functools.cache(_basis), _remembering(independent)
    for step in automaton(terms, order):
        basis, coordinates = basis_of(*step.factors)
        table = step.extended(carry, coordinates)
        mixture, carry, degrees = reduced(table, coordinates[:, 0], degrees)
        bases.append(basis)
        mixtures.append(mixture)
        identities.append(coordinates[:, 0])
    mixtures[-1] = mixtures[-1] @ carry
    train = []
    for basis_core, mixture in zip(
        bases, _from_the_right(mixtures, identities), strict=True
    ):
        require_memory(
            _BYTES_AN_ENTRY * len(mixture) * mixture.shape[2] * len(basis_core.rows),
            "Holding the operator as a train",
            _FEWER,
        )
        blocks = cancelling_product(mixture.transpose(0, 2, 1), basis_core.blocks)
        train.append(basis_core._replace(blocks=blocks))
    return train


def _basis(*factors: Factor) -> tuple[Core, Array]:
    """Return a basis of one axis's factors, the identity first, and them in it.

    It keeps the tables small.
    """
    core = side_by_side(factors)
    values = core.blocks.transpose(0, 2, 1)
    basis, coordinates, _ = independent(values, core.identity(), np.zeros(1))
    return core._replace(blocks=basis[0].T), coordinates


def _remembering(function: Callable[..., _Arrays]) -> Callable[..., _Arrays]:
    """Return a function of arrays that answers at once if the last call is repeated.

    Along a uniform lattice, almost every one is.
    """
    last: list[_Arrays] = []

    def call(*arrays: Array) -> _Arrays:
        if not (last and all(map(np.array_equal, arrays, last[0]))):
            last[:] = arrays, function(*arrays)
        return last[1]

    return call


def minimal(train: Train) -> Train:
    """Return the same operator with the least bonds."""
    for _ in range(2):
        train = [core.flipped() for core in reversed(train)]
        identities = [core.identity() for core in train]
        train = _with_arrays(train, _from_the_right(_arrays(train), identities))
    return train


def reordered(train: Train, order: Sequence[int]) -> Train:
    """Return the train whose k-th axis is the given train's axis ``order[k]``."""
    train = list(train)
    turn, exchanges = swaps(range(len(train)), order)
    if turn:
        train = [core.flipped() for core in reversed(train)]
    arrays = _arrays(train)
    for k in exchanges:
        (p, m, _), (_, n, s) = arrays[k].shape, arrays[k + 1].shape
        if p * m * n * s > _LARGEST_SWAP:
            raise MemoryError(
                "This operator's bonds grow too large when its axes are put in another "
                "order. Keep the axes of the train in the operator's order."
            )
        pair = cancelling_product(arrays[k], arrays[k + 1].reshape(-1, n * s))
        pair = pair.reshape(p, m, n, s).transpose(0, 2, 1, 3)
        chosen, rest = skeleton(pair.reshape(p * n, m * s))
        arrays[k] = pair.reshape(p, n, m * s)[..., chosen]
        arrays[k + 1] = rest.reshape(-1, m, s)
        train[k], train[k + 1] = train[k + 1], train[k]
    return _with_arrays(train, arrays)


def magnitude(train: Train) -> float:
    """Bound the entries; inf if they may be past the range of a float."""
    bound, exponent = np.ones(1), 0
    with np.errstate(over="ignore", invalid="ignore"):
        for core in train:
            bound = np.tensordot(bound, np.abs(core.blocks), 1).max(axis=1)
            bound, exponent = tt.near_one(bound, exponent)
        return float(np.ldexp(bound[0], exponent))


def is_nonnegative(train: Train) -> bool:
    """Say whether no core has a negative entry."""
    return all(core.blocks.min() >= 0 for core in train)


def times(train: Train, factor: float) -> Train:
    """Multiply by a number."""
    return [train[0]._replace(blocks=factor * train[0].blocks), *train[1:]]


def added(first: Train, second: Train) -> Train:
    """Return the sum, whose bonds are the sums of theirs."""
    train = []
    for k, (x, y) in enumerate(zip(first, second, strict=True)):
        down = x.bonds[0] if k > 0 else 0
        across = x.bonds[1] if k < len(first) - 1 else 0
        a, i, j, b, values = y.entries()
        parts = zip(x.entries(), (a + down, i, j, b + across, values), strict=True)
        bonds = down + y.bonds[0], across + y.bonds[1]
        train.append(from_entries(x.size, bonds, *map(np.concatenate, parts)))
    return train


def composed(outer: Train, inner: Train) -> Train:
    """Return the matrix product, whose bonds are the products of theirs."""
    train = []
    for x, y in zip(outer, inner, strict=True):
        (p, q), (r, s), n = x.bonds, y.bonds, x.size
        most = np.bincount(x.columns) @ np.bincount(y.rows).astype(float)
        require_memory(
            _BYTES_AN_ENTRY * p * q * r * s * min(most, n * n),
            "The product of these operators",
            "Apply them in turn.",
        )
        product = sparse.coo_array(x.stacked() @ y.transposed().stacked().T)
        a, i, b = np.unravel_index(product.row, (p, n, q))
        c, j, d = np.unravel_index(product.col, (r, n, s))
        entries = a * r + c, i, j, b * s + d, product.data
        train.append(from_entries(n, (p * r, q * s), *entries))
    return train


def applied(train: Train, x: tt.Cores) -> tt.Cores:
    """Return the image of x, whose bond (a, r) is the operator's a and x's r."""
    pairs = list(zip(train, x, strict=True))
    require_memory(
        16 * sum(w.bonds[0] * w.bonds[1] * core.size for w, core in pairs),
        "The image of this train",
        "Its ranks are those of the operator times its own: use smaller ones.",
    )
    image = []
    for w, core in pairs:
        (a, b), (r, n, s) = w.bonds, core.shape
        product = w.stacked() @ core.transpose(1, 0, 2).reshape(n, r * s)
        product = product.reshape(a, n, b, r, s).transpose(0, 3, 1, 2, 4)
        image.append(product.reshape(a * r, n, b * s))
    return image


def _arrays(train: Train) -> tt.Cores:
    """View the operator as a tensor whose indices are the places of the patterns."""
    return [core.blocks.transpose(0, 2, 1) for core in train]


def _with_arrays(train: Train, arrays: tt.Cores) -> Train:
    return [
        core._replace(blocks=np.ascontiguousarray(array.transpose(0, 2, 1)))
        for core, array in zip(train, arrays, strict=True)
    ]


def _from_the_right(arrays: tt.Cores, identities: Sequence[Array]) -> tt.Cores:
    """Leave at each bond only what is independent on its right."""
    result, carry, degrees = [], np.ones((1, 1)), np.zeros(1)
    reduced = _remembering(independent)
    for array, identity in zip(arrays[:0:-1], identities[:0:-1], strict=True):
        table = cancelling_product(array, carry.T).T
        kept, carry, degrees = reduced(table, identity, degrees)
        result.append(kept.T)
    return [cancelling_product(arrays[0], carry.T), *result[::-1]]
