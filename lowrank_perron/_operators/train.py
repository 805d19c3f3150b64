"""Operators given as trains of cores: matrix product operators."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._memory import FLOAT_BYTES, require_memory
from .._results.cores import contracted
from .._types import Array
from .._validation import describe_grid, real_array
from . import cores
from .cores import Core, Train
from .factor import Factor, Identity
from .grid import GridOperator
from .terms import Term, check_range, merge

_FEW_PATHS = 64  # up to so many products, an operator is held as their sum too
_LISTED_BYTES = 48  # two indices and a value, joined and then sorted


class TrainOperator(GridOperator):
    """A matrix product operator, such as the transfer matrix of a lattice model.

    Its entry from the state ``(j, k, ...)`` to the state ``(i, l, ...)`` is the product
    of the matrices ``cores[0][:, i, j]``, ``cores[1][:, l, k]`` and so on. A few small
    cores can stand for exponentially many Kronecker terms.

    Parameters
    ----------
    cores : sequence of (a, n, n, b) array_like
        One core an axis, for two or more axes, each copied. Its indices are the left
        bond, the row (to), the column (from) and the right bond. The bond b of one is
        the bond a of the next, and the bonds at the two ends are 1.

    See Also
    --------
    KroneckerOperator : An operator given as a sum of products.

    Examples
    --------
    One row of a lattice follows another, and no site is occupied in both. The bond
    forbids two occupied neighbours in the new row:

    >>> import numpy as np
    >>> from lowrank_perron import TrainOperator
    >>> core = np.zeros((2, 2, 2, 2))
    >>> core[:, 0, :, 0] = core[0, 1, 0, 1] = 1
    >>> last = core.sum(axis=3, keepdims=True)
    >>> TrainOperator([core[:1], last]).to_sparse().toarray()
    array([[1., 1., 1., 1.],
           [1., 0., 1., 0.],
           [1., 1., 0., 0.],
           [0., 0., 0., 0.]])
    >>> TrainOperator([core[:1], *[core] * 38, last])
    <TrainOperator on a grid of 40 axes and 1.1e+12 states, bond 2>
    """

    _explicit = True
    _cores: Train

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        self._hold(_check_cores(cores))

    def _hold(self, train: Train) -> None:
        super().__init__(tuple(core.size for core in train))
        self._cores = train
        check_range(self._magnitude(), "the operator of these cores")
        self._terms = _few_terms(train)

    def _magnitude(self) -> float:
        return cores.magnitude(self._cores)

    def _apply(self, X: Array) -> Array:
        if self._terms is not None:
            return super()._apply(X)
        if "_product" not in vars(self):
            require_memory(
                3 * FLOAT_BYTES * X.size * self._bond(),
                "Applying a TrainOperator to a dense array",
                "Apply it to a TensorTrain, with A @ X.",
            )
            matrices = [_by_bonds(core) for core in self._cores]
            self._product = functools.partial(_by_cores, matrices)
        return self._product(X)

    def _assemble(self) -> sparse.csr_array:
        if self._terms is not None:
            return super()._assemble()
        what = f"Assembling an operator on a {describe_grid(self.grid_shape)}"
        remedy = "Use it unassembled: in eigs_nonneg_lowrank, or as A @ X."
        entries = self.shape[0] * self._bond() + int(min(self._entry_count(), 1e300))
        require_memory(_LISTED_BYTES * entries, what, remedy)
        parts = [sparse.csr_array(np.ones((1, 1)))]
        for core in self._cores:
            size = parts[0].shape[0] * core.size
            sums = [sparse.csr_array((size, size)) for _ in range(core.bonds[1])]
            for a, b in np.argwhere(core.blocks.any(axis=2)):
                sums[b] += sparse.kron(parts[a], core.factor(a, b).tosparse(), "csr")
            parts = sums
        matrix = sparse.csr_array(parts[0])
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        return matrix

    def _entry_count(self) -> float:
        """Bound the entries of the matrix, by its paths and by its patterns."""
        with np.errstate(over="ignore"):
            paths = contracted(
                [np.count_nonzero(c.blocks, axis=2) for c in self._cores]
            )
        return min(paths, math.prod(float(len(core.rows)) for core in self._cores))

    def _transpose(self) -> GridOperator:
        transposed = from_train([core.transposed() for core in self._cores])
        transposed._from_product = self._from_product
        return transposed

    def _bond(self) -> int:
        return max(core.bonds[1] for core in self._cores)

    def _described(self) -> str:
        return f"bond {self._bond()}"


def from_train(train: Train) -> TrainOperator:
    """Return the operator of checked cores."""
    operator = TrainOperator.__new__(TrainOperator)
    operator._hold(train)
    return operator


def _check_cores(given: Iterable[ArrayLike]) -> Train:
    if not isinstance(given, Iterable):
        raise TypeError(f"cores must be a list of 4-D arrays, got {given!r}.")
    train: Train = []
    for k, value in enumerate(given):
        core = real_array(value, f"cores[{k}]")
        if core.ndim != 4 or core.shape[1] != core.shape[2]:
            raise ValueError(
                f"cores[{k}] has shape {core.shape}. Give it the shape (left bond, n, "
                "n, right bond), with a bond of 1 at either end of the train."
            )
        if len(core) != (bond := train[-1].bonds[1] if train else 1):
            raise ValueError(
                f"cores[{k}] has a left bond of {len(core)}, but must have {bond}. "
                "Make each right bond equal to the next left one, and the first 1."
            )
        bonds, places = (len(core), core.shape[3]), core.nonzero()
        train.append(cores.from_entries(core.shape[1], bonds, *places, core[places]))
    if len(train) < 2:
        raise ValueError(
            f"cores has {len(train)} of the two or more cores that a grid needs. For a "
            "single axis, pass its matrix to as_grid_operator."
        )
    if train[-1].bonds[1] != 1:
        raise ValueError(
            f"cores[{len(train) - 1}] has a right bond of {train[-1].bonds[1]}, but "
            "the last must be 1. Sum over it, or multiply it by a boundary's vector."
        )
    return train


def _few_terms(train: Train) -> tuple[Term, ...] | None:
    """Return a term for each path through the bonds, if few or on two axes."""
    links = [np.count_nonzero(core.blocks, axis=2) > 0 for core in train]
    onward = [np.ones(1)]  # the number of ways to go on from each state of a bond
    for link in links[::-1]:
        onward.append(np.minimum(link @ onward[-1], _FEW_PATHS + 1))
    if len(train) > 2 and onward[-1][0] > _FEW_PATHS:
        return None
    paths: list[tuple[int, tuple[Factor, ...]]] = [(0, ())]
    for core, link, ways in zip(train, links, onward[-2::-1], strict=True):
        factor = functools.cache(core.factor)
        paths = [
            (b, (*factors, factor(a, b)))
            for a, factors in paths
            for b in np.flatnonzero(link[a] * ways).tolist()
        ]
    zero = Term(0.0, *(Identity(core.size) for core in train))
    return merge([zero, *(Term(1.0, *factors) for _, factors in paths)])


def _by_bonds(core: Core) -> sparse.csr_array:
    """Return every ``W[a, b][i, j]``, in rows (i, b) and columns (a, j)."""
    (left, right), n = core.bonds, core.size
    a, i, j, b, values = core.entries()
    return sparse.csr_array((values, (i * right + b, a * n + j)), (n * right, left * n))


def _by_cores(matrices: Sequence[sparse.csr_array], X: Array) -> Array:
    """Contract one axis at a time, and move it to the back when it is done."""
    work = X
    for matrix, n in zip(matrices, X.shape, strict=True):
        work = (matrix @ work.reshape(matrix.shape[1], -1)).reshape(n, -1).T
    return work.reshape(X.shape)
