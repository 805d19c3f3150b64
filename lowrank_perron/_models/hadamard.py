"""Multiplication by a field, entry by entry."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._operators.assembly import from_bands
from .._operators.grid import GridOperator
from .._operators.terms import check_range, diagonal_terms, magnitude, merge
from .._recovery.separation import compress
from .._types import Array
from .._validation import real_array
from .coefficients import read_factors
from .rows import input_precision


class HadamardOperator(GridOperator):
    """The map ``X -> R * X``, with one term for each unit of R's rank.

    Parameters
    ----------
    R : array_like, tuple (F, G, ...) or LowRankMatrix
        An array of two or more axes is compressed to its numerical rank: entries are
        kept to about 1e-13 of the largest, or 1e-6 if given in single precision. If
        that takes over 128 terms (512 on more than two axes), it is kept whole, and
        any sum with it is solved at full size. A tuple has one factor an axis, and
        stands for the sum of the outer products of their columns, ``F @ G.T`` on two
        axes, which is never formed; a vector counts as one column.

    Examples
    --------
    >>> import numpy as np
    >>> from lowrank_perron import HadamardOperator
    >>> op = HadamardOperator([[1, 2, 4], [2, 4, 8]])
    >>> op
    <HadamardOperator on a 2 by 3 grid, 1 term>
    >>> op.apply(np.ones((2, 3)))
    array([[1., 2., 4.],
           [2., 4., 8.]])
    """

    _explicit = True

    def __init__(self, R: Any) -> None:
        if (field := read_factors(R, "R")) is None:
            array = real_array(R, "R")
            if array.ndim < 2:
                raise ValueError(
                    f"R must be 2-D or more, got shape {array.shape}. Give it the "
                    "grid's shape, or pass a tuple of one factor an axis."
                )
            if (field := compress(array, input_precision(R))) is None:
                super().__init__(array.shape)
                self._values = array.copy()
                return
        super().__init__(tuple(map(len, field)))
        terms = diagonal_terms(*field)
        check_range(magnitude(terms), "R")
        self._terms = merge(terms)

    def _apply(self, X: Array) -> Array:
        return super()._apply(X) if self._terms else self._values * X

    def _assemble(self) -> sparse.csr_array:
        if self._terms:
            return super()._assemble()
        return from_bands({0: self._values}, self.shape[0])

    def _magnitude(self) -> float:
        return (
            super()._magnitude() if self._terms else float(np.abs(self._values).max())
        )

    def _transpose(self) -> GridOperator:
        return self
