"""Factors that are known by their products alone, and the product of two factors."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._memory import require_memory
from .._types import Array
from .._validation import real_array
from .factor import Dense, Diagonal, Factor, Identity, Sparse, from_sparse

_ENTRY_BYTES = 24  # a value and an index, twice while blocks are joined
_PROBE_WIDTH = 256  # columns of the identity in one product
PROBE_BYTES = 4 * 8 * _PROBE_WIDTH  # for each row: those, their image and copies


class MatrixFree(Factor):
    """A scipy or pylops LinearOperator, known by its products alone."""

    is_sparse = False

    def __init__(self, operator: Any, name: str, transposed: bool = False) -> None:
        self.operator = operator
        self.name = name
        self.transposed = transposed
        self.size = int(operator.shape[0])

    def __matmul__(self, block: Array) -> Array:
        # Copies, since the user's code is free to overwrite its argument.
        if _multiplies_blocks(self.operator, self.transposed):
            product = self._call("matmat", block.copy())
        else:
            columns = [self._call("matvec", column.copy()) for column in block.T]
            product = np.column_stack(columns) if columns else block
        return product.reshape(block.shape)

    def _call(self, method: str, argument: Array) -> Array:
        try:
            product = getattr(self.operator, "r" * self.transposed + method)(argument)
        except (NotImplementedError, AttributeError) as error:
            if not self.transposed:
                raise
            raise NotImplementedError(
                f"The transpose of {self.name} is needed, but its rmatvec is missing "
                "or failed. Define rmatvec, or pass the matrix itself."
            ) from error
        # A copy again: the user's code may reuse its output buffer.
        return real_array(product, f"the product with {self.name}").copy()

    def tosparse(self) -> sparse.csr_array:
        blocks, entries = [], 0
        for start in range(0, self.size, _PROBE_WIDTH):
            width = min(_PROBE_WIDTH, self.size - start)
            blocks.append(sparse.csc_array(self @ np.eye(self.size, width, -start)))
            entries += blocks[-1].nnz
            require_memory(
                _ENTRY_BYTES * entries * self.size / (start + width),
                f"Assembling {self.name}",
                "Use its products instead.",
            )
        return sparse.csr_array(sparse.hstack(blocks))

    @property
    def T(self) -> Factor:
        return MatrixFree(self.operator, self.name, not self.transposed)


class _Product(LinearOperator):
    """The product of two factors, of which at least one is matrix-free."""

    def __init__(self, outer: Factor, inner: Factor) -> None:
        super().__init__(np.dtype(np.float64), (outer.size, outer.size))
        self._outer, self._inner = outer, inner

    def _matmat(self, block: Array) -> Array:
        return self._outer @ (self._inner @ block)

    def _rmatmat(self, block: Array) -> Array:
        return self._inner.T @ (self._outer.T @ block)


def multiply(outer: Factor, inner: Factor) -> Factor:
    """Return the matrix product of two factors."""
    if isinstance(outer, Identity) or isinstance(inner, Identity):
        return inner if isinstance(outer, Identity) else outer
    for factor in (outer, inner):
        if isinstance(factor, MatrixFree):
            return MatrixFree(_Product(outer, inner), factor.name)
    if isinstance(outer, Diagonal) and isinstance(inner, Sparse):
        matrix = inner.matrix.copy()
        matrix.data *= np.repeat(outer.values, np.diff(matrix.indptr))
        return from_sparse(matrix)
    if outer.is_sparse and inner.is_sparse:
        return from_sparse(outer.tosparse() @ inner.tosparse())
    return Dense(outer @ inner.toarray())


def _multiplies_blocks(operator: Any, transposed: bool) -> bool:
    """Say whether the operator's author wrote a product with blocks.

    scipy's stand-in feeds (n, 1) columns to matvec, which code written for 1-D
    vectors can get silently wrong.
    """
    method = "rmatmat" if transposed else "matmat"
    if getattr(operator, f"_CustomLinearOperator__{method}_impl", None) is not None:
        return True
    module = getattr(getattr(operator, f"_{method}", None), "__module__", "scipy.")
    return not module.startswith(("scipy.", "pylops.linearoperator"))
