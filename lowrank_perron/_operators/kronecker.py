"""Operators given by their Kronecker terms."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._types import Shape
from .._validation import check_grid_shape
from .factor import Factor, Identity
from .grid import GridOperator, join_notes
from .inputs import as_factor
from .tables import labels_of, plain_matrix
from .terms import Term, check_range, magnitude, merge

#: What the user gave for a factor, and what an error should call it.
Named = tuple[Any, str]
_NONE: Named = (None, "")


class KroneckerOperator(GridOperator):
    """The map ``X -> sum(L @ X @ R.T for L, R in terms)``.

    On ``X.ravel()`` it is ``sum(np.kron(L, R))``, which is never formed. On more
    axes a term has one factor an axis, and is their Kronecker product.

    Parameters
    ----------
    terms : sequence of tuples or dicts
        Each is ``(L, R, ...)`` with one square factor an axis, or ``{axis: factor}``,
        which leaves the other axes alone. A factor may be an array, nested lists, any
        scipy sparse format, a scipy or pylops ``LinearOperator``, a 1-D array (a
        diagonal) or None (the identity), of any real dtype. Dense float64 factors
        of order above 512 are referenced rather than copied, so do not change
        them while the operator is in use.
    grid_shape : tuple of int, optional
        Needed only with dicts, or when every factor of an axis is None.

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
    >>> KroneckerOperator([{k: L, k + 1: L} for k in range(99)], grid_shape=(2,) * 100)
    <KroneckerOperator on a grid of 100 axes and 1.3e+30 states, 99 terms>
    """

    def __init__(self, terms: Iterable[Any], grid_shape: Shape | None = None) -> None:
        notes: list[str] = []
        given = by_labels(spell_out(terms, "terms", grid_shape), notes)
        rows, shape = check_terms(given, grid_shape)
        super().__init__(shape)
        self._note = join_notes(notes)
        checked = [Term(1.0, *factors) for factors in rows]
        check_range(magnitude(checked), "the sum of terms")
        self._terms = merge(checked)


def spell_out(terms: Any, name: str, grid_shape: Shape | None) -> list[list[Named]]:
    """Return tuples and dicts alike as one (value, name) an axis."""
    if (
        not isinstance(terms, Iterable)
        or isinstance(terms, Mapping)
        or hasattr(terms, "tocsr")
    ):
        raise TypeError(
            f"{name} must be a list of pairs of factors, or of longer tuples or dicts, "
            f"got {type(terms).__name__}. Write a single pair as [(left, right)]."
        )
    n_axes = None if grid_shape is None else len(check_grid_shape(grid_shape))
    source = "grid_shape"
    rows = []
    for index, term in enumerate(terms):
        label = f"{name}[{index}]"
        if isinstance(term, Mapping):
            term = _fill_axes(term, label, n_axes)
        # A matrix would otherwise pass for a tuple of diagonals.
        is_tuple = isinstance(term, tuple | list) or getattr(term, "ndim", 0) == 3
        if not is_tuple or len(term) < 2:
            raise TypeError(
                f"{label} must be a pair of factors, a longer tuple or a dict. Write a "
                "single pair as [(left, right)], with None for an identity."
            )
        if n_axes is None:
            n_axes, source = len(term), label
        if len(term) != n_axes:
            raise ValueError(
                f"{label} has {len(term)} factors, but {source} gives the grid "
                f"{n_axes} axes. Give one factor an axis, with None for an identity."
            )
        # Only the first term's None is ever named in an error.
        rows.append(
            [
                _NONE if value is None and index else (value, f"{label}[{axis}]")
                for axis, value in enumerate(term)
            ]
        )
    if not rows:
        raise ValueError(f"{name} is empty. Give at least one pair of factors.")
    return rows


def _fill_axes(term: Mapping[Any, Any], name: str, n_axes: int | None) -> list[Any]:
    if n_axes is None:
        raise ValueError(
            f"{name} is a dict, which does not say how many axes there are. "
            "Pass grid_shape."
        )
    values: dict[int, Any] = {}
    for axis, value in term.items():
        is_index = isinstance(axis, numbers.Integral) and not isinstance(axis, bool)
        if not is_index or not -n_axes <= axis < n_axes:
            raise ValueError(
                f"{name} has the key {axis!r}, but the grid has {n_axes} axes. Use "
                f"the integers 0 to {n_axes - 1} as keys."
            )
        if axis % n_axes in values:
            raise ValueError(
                f"{name} names axis {axis % n_axes} twice. Give it one factor."
            )
        values[axis % n_axes] = value
    return [values.get(axis) for axis in range(n_axes)]


def by_labels(rows: Sequence[Sequence[Named]], notes: list[str]) -> list[list[Named]]:
    """Return tables as arrays, in the order of the first labels seen on their axis."""
    states: dict[int, Any] = {}
    plain = [list(row) for row in rows]
    for row in plain:
        for axis, (value, name) in enumerate(row):
            if value is not None:
                row[axis] = plain_matrix(value, name, notes, states.get(axis)), name
                if states.get(axis) is None:
                    states[axis] = labels_of(value)
    return plain


def check_terms(
    rows: Sequence[Sequence[Named]], grid_shape: Shape | None
) -> tuple[list[tuple[Factor, ...]], Shape]:
    """Return spelt-out terms as factors of matching sizes, and the grid's shape."""
    sizes = (
        [None] * len(rows[0]) if grid_shape is None else check_grid_shape(grid_shape)
    )
    axes = list(map(check_axis, zip(*rows, strict=True), sizes))
    return list(zip(*axes, strict=True)), tuple(axis[0].size for axis in axes)


def check_axis(named: Sequence[Named], size: int | None) -> list[Factor]:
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
            "of that axis is unknown. Pass an explicit identity, or grid_shape."
        )
    identity = Identity(size)
    return [identity if factor is None else factor for factor in factors]
