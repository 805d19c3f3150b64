"""Turning whatever the user gives as `v0` into factors, or the cores of a train."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
from scipy import sparse

from .._factored import dense_svd, factored_norm, rank_for, thin_qr
from .._results import cores
from .._results.matrix import LowRankMatrix
from .._results.result import PerronResult
from .._results.signed import Signed, SignedFactors
from .._results.train import TensorTrain
from .._types import Array, Shape
from .._validation import check_factor_pair, check_finite, check_real_dtype, real_array

_EXACT_ORDER = 256  # a matrix of larger order is sketched: it is only a start
_SKETCH = 32
_NOISE = 1e-15  # what compressing a start may drop, relatively
_ZERO = "v0 is zero. Give it a nonzero entry, or leave it out."


def as_start(
    v0: Any, shape: Shape, order: Literal["C", "F"], rng: np.random.Generator
) -> Signed | None:
    """Return `v0` in two factors, or on more axes as a train."""
    if v0 is None:
        return None
    if isinstance(v0, PerronResult):
        if v0.eigenmatrix is None:
            raise ValueError(
                "v0 is a result of return_eigenvectors=False, which has no eigenmatrix "
                "to start from. Leave it out."
            )
        v0 = v0.eigenmatrix if len(shape) == 2 else v0.uncompressed
    if len(shape) == 2:
        return SignedFactors(*_as_factors(v0, shape, order, rng))
    return _as_train(v0, shape, order)


def _as_train(v0: Any, shape: Shape, order: Literal["C", "F"]) -> Signed:
    if isinstance(v0, tuple) and len(v0) == len(shape):  # a vector for each axis
        v0 = TensorTrain(cores.product([real_array(v, "v0", ndim=1) for v in v0]))
    if not isinstance(v0, TensorTrain):
        dense = real_array(v0, "v0") if sparse.issparse(v0) else v0
        v0 = TensorTrain(cores.from_dense(_as_matrix(dense, shape, order), _NOISE))
    if v0.shape != shape:
        raise ValueError(
            f"v0 has shape {v0.shape}, but the grid is {shape}. Pass a start on the "
            "same grid, or leave it out."
        )
    if cores.norm(v0.cores) == 0:
        raise ValueError(_ZERO)
    return Signed.of(v0).times(np.copysign(1.0, cores.total(v0.cores)))


def _as_factors(
    v0: Any, shape: Shape, order: Literal["C", "F"], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return factors of `v0`, with unit norm and a sum that is not negative."""
    if isinstance(v0, LowRankMatrix):
        v0 = v0.U, v0.V
    if _is_pair(v0):
        U, V = check_factor_pair(v0[0], v0[1], ("v0's U", "v0's V"), shape)
    else:
        U, V = _factorise(_as_matrix(v0, shape, order), rng)
    U, V = U / (np.abs(U).max() or 1.0), V / (np.abs(V).max() or 1.0)
    norm = factored_norm(U, V)
    if norm == 0:
        raise ValueError(_ZERO)
    return U / np.copysign(norm, U.sum(axis=0) @ V.sum(axis=0)), V


def _is_pair(v0: Any) -> bool:
    """Tell (U, V) from a matrix of two rows, which is a list of flat lists."""
    if not isinstance(v0, tuple | list) or len(v0) != 2 or np.isscalar(v0[0]):
        return False
    return isinstance(v0, tuple) or np.ndim(v0[0]) == 2 or len(v0[0]) != len(v0[1])


def _as_matrix(v0: Any, shape: Shape, order: Literal["C", "F"]) -> Any:
    if sparse.issparse(v0):
        check_real_dtype(v0.dtype, "v0")
        matrix = sparse.coo_array(v0, dtype=np.float64)
        check_finite(matrix.data, "v0")
    else:
        # eigs returns a real vector in a complex array.
        is_real = (
            isinstance(v0, np.ndarray) and np.iscomplexobj(v0) and not v0.imag.any()
        )
        matrix = real_array(v0.real if is_real else v0, "v0")
    size = math.prod(shape)
    if matrix.shape not in (shape, (size,), (size, 1), (1, size)):
        raise ValueError(
            f"v0 has shape {matrix.shape}, but the grid is {shape}. Pass an array of "
            f"that shape, a flat vector of {size} entries, or an earlier result."
        )
    matrix = matrix.reshape(shape, order=order)
    return matrix.tocsr() if sparse.issparse(matrix) else matrix


def _factorise(matrix: Any, rng: np.random.Generator) -> tuple[Array, Array]:
    """Compress the nonzero rows and columns, so that the others stay exactly zero."""
    marks = matrix != 0
    rows, columns = np.flatnonzero(marks.sum(axis=1)), np.flatnonzero(marks.sum(axis=0))
    if not len(rows):
        return np.zeros((matrix.shape[0], 1)), np.zeros((matrix.shape[1], 1))
    part = (
        matrix
        if (len(rows), len(columns)) == matrix.shape
        else matrix[rows][:, columns]
    )
    part = part / abs(part).max()
    if min(part.shape) <= _EXACT_ORDER:
        svd = dense_svd(part.toarray() if sparse.issparse(part) else part)
    else:
        basis = thin_qr(part @ rng.standard_normal((len(columns), _SKETCH)))[0]
        svd = dense_svd((part.T @ basis).T)
        svd = svd._replace(U=basis @ svd.U)
    left, right = svd.leading(rank_for(svd.s, _NOISE * svd.s[0])).factors()
    U, V = (np.zeros((size, left.shape[1])) for size in matrix.shape)
    U[rows], V[columns] = left, right
    return U, V
