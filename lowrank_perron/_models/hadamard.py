"""Multiplication by a field, entry by entry."""

from __future__ import annotations

from typing import Any

from .._operators.grid import GridOperator
from .._operators.stochastic import input_precision
from .._operators.terms import diagonal_terms, merge
from .._recovery.cross import compress
from .._validation import real_array
from .coefficients import read_pair


class HadamardOperator(GridOperator):
    """The map ``X -> R * X``, with one term for each unit of R's rank.

    Parameters
    ----------
    R : (m, n) array_like, tuple (F, G) or LowRankMatrix
        An array is compressed to its numerical rank: entries are kept to about
        1e-13 of the largest, or 1e-6 if given in single precision. A tuple stands
        for ``F @ G.T``, which is never formed; a vector counts as one column.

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

    def __init__(self, R: Any) -> None:
        pair = read_pair(R, "R")
        F, G = pair or compress(real_array(R, "R", ndim=2), input_precision(R))
        super().__init__((len(F), len(G)))
        self._terms = merge(diagonal_terms(F, G))
