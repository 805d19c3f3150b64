"""Operators given by their Kronecker terms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from .._types import Shape
from .._validation import check_grid_shape
from .factor import Factor, Identity, as_factor
from .grid import GridOperator
from .terms import Term, merge


class KroneckerOperator(GridOperator):
    """The map ``X -> sum(L @ X @ R.T for L, R in terms)``.

    On ``X.ravel()`` it is ``sum(np.kron(L, R))``, which is never formed.

    Parameters
    ----------
    terms : sequence of (L, R)
        L is m by m and R is n by n. A factor may be an array, nested lists, any
        scipy sparse format, a scipy or pylops ``LinearOperator``, a 1-D array (a
        diagonal) or None (the identity), of any real dtype. Dense float64 factors
        of order above 512 are referenced rather than copied, so do not change
        them while the operator is in use.
    grid_shape : (int, int), optional
        Needed only when every factor of an axis is None.

    Examples
    --------
    >>> import numpy as np
    >>> from lowrank_perron import KroneckerOperator
    >>> L = np.array([[0.0, 1.0], [2.0, 0.0]])
    >>> op = KroneckerOperator([(L, None), (None, [1, 2, 3])])
    >>> op
    <KroneckerOperator on a 2 by 3 grid, 2 terms>
    >>> op.apply(np.ones((2, 3)))
    array([[2., 3., 4.],
           [3., 4., 5.]])
    """

    def __init__(
        self, terms: Iterable[tuple[Any, Any]], grid_shape: Shape | None = None
    ) -> None:
        pairs, shape = check_pairs(terms, "terms", grid_shape)
        super().__init__(shape)
        self._terms = merge(Term(1.0, left, right) for left, right in pairs)


def check_pairs(
    pairs: Any, name: str, grid_shape: Shape | None
) -> tuple[list[tuple[Factor, Factor]], Shape]:
    """Return a list of pairs as factors of matching sizes, and the grid's shape."""
    if not isinstance(pairs, Iterable) or hasattr(pairs, "tocsr"):
        raise TypeError(
            f"{name} must be a list of pairs of factors, got {type(pairs).__name__}. "
            "Write a single pair as [(left, right)]."
        )
    pairs = list(pairs)
    if not pairs:
        raise ValueError(f"{name} is empty. Give at least one pair of factors.")
    for index, pair in enumerate(pairs):
        # A 2-row matrix would otherwise pass for a pair of diagonals.
        is_pair = isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) == 3
        if not is_pair or len(pair) != 2:
            raise TypeError(
                f"{name}[{index}] must be a pair of factors. Write a single pair as "
                "[(left, right)], with None for an identity."
            )
    sizes = (None, None) if grid_shape is None else check_grid_shape(grid_shape)
    lefts, rights = (
        check_axis(
            [(pair[axis], f"{name}[{p}][{axis}]") for p, pair in enumerate(pairs)],
            sizes[axis],
        )
        for axis in (0, 1)
    )
    return list(zip(lefts, rights, strict=True)), (lefts[0].size, rights[0].size)


def check_axis(named: Sequence[tuple[Any, str]], size: int | None) -> list[Factor]:
    """Return the (value, name) pairs of one axis as factors of one size."""
    factors = [None if v is None else as_factor(v, name) for v, name in named]
    source = "grid_shape"
    for factor, (_, name) in zip(factors, named, strict=True):
        if factor is None:
            continue
        if size is None:
            size, source = factor.size, name
        if factor.size != size:
            raise ValueError(
                f"{name} has order {factor.size}, but {source} gives that axis "
                f"{size} points. Make the factors of an axis the same size."
            )
    if size is None:
        raise ValueError(
            f"{named[0][1]} and every other factor of its axis is None, so the size "
            "of that axis is unknown. Pass an explicit identity, or grid_shape where "
            "the constructor takes it."
        )
    return [Identity(size) if factor is None else factor for factor in factors]
