"""A matrix that answers questions from its factors."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from .._factored import factored_norm
from .._memory import require_memory
from .._types import Array, Shape
from .._validation import (
    check_count,
    check_factor_pair,
    check_order,
    check_rng,
)
from . import cores as tt
from .arithmetic import Arithmetic
from .queries import FROM_FACTORS, axis_values, check_axes, check_sum_keywords

_BYTES_AN_ENTRY = 40  # its row, its column, its value and two temporaries


class LowRankMatrix(Arithmetic):
    """The matrix ``U @ V.T``, held and queried as its factors.

    Indexing follows numpy and computes only the entries asked for. ``X @ Y``,
    ``Y @ X``, ``c * X`` and ``X / c`` work from the factors. So do ``X + Y``,
    ``X - Y`` and the entrywise ``X * Y`` of two such matrices, whose ranks add or
    multiply. The whole matrix is formed only by `toarray`, `ravel` and ``np.asarray``.

    Parameters
    ----------
    U : (m, r) array_like
        The left factor, which is copied. A vector counts as one column.
    V : (n, r) array_like
        The right factor, likewise.

    Attributes
    ----------
    U, V : ndarray
        The factors, in float64.

    Examples
    --------
    >>> from lowrank_perron import LowRankMatrix
    >>> X = LowRankMatrix([0.25, 0.75], [0.5, 0.25, 0.25])
    >>> X.sum(axis=1)
    array([0.25, 0.75])
    >>> X[1, :2]
    array([0.375 , 0.1875])
    >>> X.expect([0, 1], None)  # the mean of the row index
    0.75
    """

    ndim = 2
    dtype = np.dtype(np.float64)
    # Makes numpy leave `array @ X` and `scalar * X` to us, and not form the matrix.
    __array_priority__ = 100.0

    def __init__(self, U: ArrayLike, V: ArrayLike) -> None:
        left, right = check_factor_pair(U, V)
        self.U, self.V = left.copy(), right.copy()

    @property
    def shape(self) -> Shape:
        """``(m, n)``."""
        return len(self.U), len(self.V)

    @property
    def rank(self) -> int:
        """The number of terms: the columns of U and of V."""
        return self.U.shape[1]

    @property
    def T(self) -> LowRankMatrix:
        """The transpose."""
        return LowRankMatrix(self.V, self.U)

    def sum(self, axis: Any = None, dtype: Any = None, out: None = None) -> Any:
        """Sum the entries, which for a distribution gives its marginals.

        Parameters
        ----------
        axis : {None, 0, 1}
            The axis summed over, as in numpy. None sums everything.
        dtype, out : None
            Taken so that ``np.sum(X)`` works.

        Returns
        -------
        float or ndarray
            The total, the n column sums or the m row sums.
        """
        check_sum_keywords(dtype, out)
        summed = (0, 1) if axis is None else check_axes(axis, 2, "axis")
        return self.marginal(*(k for k in (0, 1) if k not in summed))

    def marginal(self, *axes: int) -> Any:
        """Sum over all axes but the given ones.

        Parameters
        ----------
        *axes : int
            The axes to keep, in the order that the result has them.

        Returns
        -------
        ndarray or float
            The m row sums for axis 0, and the n column sums for axis 1. The whole
            matrix for both, and the total for neither.
        """
        factors = self.U, self.V
        kept = check_axes(axes, 2, "axes")
        if len(kept) == 2:
            return _outer(factors[kept[0]], factors[kept[1]])
        if len(kept) == 1:
            return factors[kept[0]] @ factors[1 - kept[0]].sum(axis=0)
        return float(self.U.sum(axis=0) @ self.V.sum(axis=0))

    def norm(self) -> float:
        """Compute the Frobenius norm.

        Returns
        -------
        float
            Accurate even where the terms cancel.
        """
        return factored_norm(self.U, self.V)

    def expect(self, f: Any = None, g: Any = None) -> float:
        """Compute ``f @ X @ g``: for a distribution, the mean of ``f[i] * g[j]``.

        Parameters
        ----------
        f : (m,) array_like, callable or None
            Values on the rows, a function of the array of row indices, or None
            for ones.
        g : (n,) array_like, callable or None
            The same for the columns.

        Returns
        -------
        float
            The weighted sum. It is not divided by ``X.sum()``.
        """
        left = axis_values(f, len(self.U), "f") @ self.U
        return float(left @ (axis_values(g, len(self.V), "g") @ self.V))

    def sample(self, size: int, rng: Any = None) -> Array:
        """Draw states with probability proportional to their entries, exactly.

        The factors make the matrix a mixture of product distributions, so a draw
        picks a term, and then a row and a column independently.

        Parameters
        ----------
        size : int
            The number of draws.
        rng : None, int, Generator or RandomState
            The source of randomness. None gives the same draws on every call.

        Returns
        -------
        (size, 2) ndarray of int
            The row and the column of each draw.
        """
        size = check_count(size, "size", minimum=0)
        generator = check_rng(rng)
        masses = self.U.sum(axis=0) * self.V.sum(axis=0)
        if self.U.min() < 0 or self.V.min() < 0 or masses.sum() == 0:
            raise ValueError(
                "sample needs factors U and V with no negative entry and a nonzero "
                "product. Use those that eigs_nonneg_lowrank returns."
            )
        require_memory(_BYTES_AN_ENTRY * size, f"size={size}", "Draw in batches.")
        terms = generator.choice(self.rank, size, p=masses / masses.sum())
        states = np.empty((size, 2), dtype=np.intp)
        for term in np.unique(terms):
            draws = np.flatnonzero(terms == term)
            for axis, weights in enumerate((self.U[:, term], self.V[:, term])):
                states[draws, axis] = generator.choice(
                    len(weights), len(draws), p=weights / weights.sum()
                )
        return states

    def toarray(self) -> Array:
        """Form the matrix.

        Returns
        -------
        (m, n) ndarray
            ``U @ V.T``.

        Raises
        ------
        MemoryError
            If it would not fit.
        """
        return _outer(self.U, self.V)

    def ravel(self, order: str = "C") -> Array:
        """Form the matrix as a flat vector.

        Parameters
        ----------
        order : {"C", "F"}
            Whether rows or columns are stacked.

        Returns
        -------
        (m * n,) ndarray
            ``X.toarray().ravel(order)``.
        """
        return (self if check_order(order) == "C" else self.T).toarray().ravel()

    def __array__(self, dtype: DTypeLike | None = None, copy: Any = None) -> Array:
        if copy is False:
            raise ValueError("copy=False cannot be met: the matrix must be formed.")
        return np.asarray(self.toarray(), dtype=dtype)

    def __len__(self) -> int:
        return len(self.U)

    def __getitem__(self, key: Any) -> Any:
        # Indexing views of stride zero lets numpy apply its own rules, and hands
        # back the row and the column of each entry asked for.
        m, n = self.shape
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) <= 2 and all(_is_flat_index(part) for part in parts):
            rows, columns = (*parts, slice(None))[:2]
            if isinstance(rows, slice) or isinstance(columns, slice):
                return _outer(self.U[_as_index(rows)], self.V[_as_index(columns)])
        what = "Indexing with these arrays", "Ask for fewer entries at a time."
        arrays = [np.shape(p) for p in parts if np.asarray(p).dtype.kind in "iu"]
        require_memory(
            _BYTES_AN_ENTRY * np.prod(np.broadcast_shapes(*arrays), dtype=float), *what
        )
        rows = np.broadcast_to(np.arange(m)[:, None], (m, n))[key]
        columns = np.broadcast_to(np.arange(n), (m, n))[key]
        require_memory(_BYTES_AN_ENTRY * np.size(rows), *what)
        return sum(
            u[rows] * v[columns] for u, v in zip(self.U.T, self.V.T, strict=True)
        )

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LowRankMatrix):
            return LowRankMatrix(self @ other.U, other.V)
        if not sparse.issparse(other):
            other = np.asarray(other)
        if other.ndim not in (1, 2) or other.shape[0] != len(self.V):
            raise ValueError(
                f"The other operand of @ must be a vector or matrix that meets an axis "
                f"of length {len(self.V)}. Check its shape, or transpose it."
            )
        return _outer(self.U, other.T @ self.V)

    def __rmatmul__(self, other: Any) -> Array:
        other = other if sparse.issparse(other) else np.asarray(other)
        return (self.T @ other.T).T

    def _as_train(self) -> tuple[tt.Cores, tuple[int, ...]]:
        return tt.from_factors(self.U, self.V), (0, 1)

    def _with_cores(self, cores: tt.Cores) -> LowRankMatrix:
        return LowRankMatrix(cores[0][0], cores[1][:, :, 0].T)

    def __repr__(self) -> str:
        return f"<LowRankMatrix {len(self.U)} by {len(self.V)}, rank {self.rank}>"


def _outer(U: Array, V: Array) -> Array:
    """Return ``U @ V.T`` if it fits. Either may be a single row, as a vector."""
    m, n = len(np.atleast_2d(U)), len(np.atleast_2d(V))
    require_memory(8 * m * n, f"A dense {m} by {n} matrix", FROM_FACTORS)
    return U @ V.T


def _is_flat_index(part: Any) -> bool:
    """Say whether `part` selects along one axis and adds no other."""
    if isinstance(part, slice):
        return True
    if part is None or part is Ellipsis or isinstance(part, bool | np.bool_):
        return False
    return np.ndim(part) <= 1


def _as_index(part: Any) -> Any:
    return list(part) if isinstance(part, tuple) else part
