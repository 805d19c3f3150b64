"""Markov chains on a grid, in discrete and in continuous time.

They are described in the textbook row convention, where entry (i, k) is the move
from i to k, and act on distributions, which takes the transpose.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .._operators.factor import Factor, is_diagonal, is_linear_operator
from .._operators.grid import GridOperator, join_notes
from .._operators.inputs import as_factor
from .._operators.kronecker import Named, by_labels, check_terms, spell_out
from .._operators.matrix_free import MatrixFree
from .._operators.stochastic import generator_terms
from .._operators.tables import is_table
from .._operators.terms import Term, check_range, magnitude, merge
from .._recovery.probing import explicit_factor
from .._types import Array, Shape
from .._validation import check_grid_shape, real_array
from .rows import (
    check_generator,
    check_rates,
    check_stochastic,
    check_total,
    input_precision,
)


class MarkovGrid(GridOperator):
    """One step of a chain: ``X -> sum(weights[p] * A[p].T @ X @ B[p])``.

    With probability ``weights[p]`` the row index moves by ``A[p]`` and the column
    index, independently, by ``B[p]``. X is a distribution on the grid, so the
    transition matrix on ``X.ravel()`` is ``op.T.to_sparse()``.

    On more axes write ``MarkovGrid(A, B, C, weights=w)``, or else give the terms
    alone, as `KroneckerOperator` takes them: ``MarkovGrid(terms, weights=w)``.

    Parameters
    ----------
    A : sequence of (m, m) factors
        Row-stochastic matrices, of any kind that `KroneckerOperator` takes; None
        leaves the index where it is. A single matrix counts as one term. Rows that
        sum to 1 within 1e-8, the round-off of their dtype, or what printing them to 3
        to 8 decimals explains, are renormalised.
        Without B, a sequence of terms: tuples, or dicts ``{axis: factor}``.
    B : sequence of (n, n) factors, optional
        As many again, for the column index.
    *more : sequences of factors
        As many again for each further axis. `weights` may follow them by position.
    weights : array_like, optional
        The probability of each term. Equal by default.
    grid_shape : tuple of int, optional
        Needed only with dicts, or when every factor of an axis is None.

    Attributes
    ----------
    A, B : tuple
        The factors after renormalisation: arrays, CSR arrays, None or linear
        operators, as they were given.
    weights : ndarray
        The probability of each term.

    See Also
    --------
    MarkovGenerator : The same in continuous time.

    Notes
    -----
    Dense float64 factors of order above 512 are referenced rather than copied. A
    matrix-free factor of that order, unless banded, needs ``rmatvec``, and the
    signs of its entries are not checked.

    Examples
    --------
    >>> from lowrank_perron import MarkovGrid
    >>> flip = [[0, 1], [1, 0]]
    >>> chain = MarkovGrid([flip, None], [None, flip], weights=[0.75, 0.25])
    >>> chain.apply([[1, 0], [0, 0]])
    array([[0.  , 0.25],
           [0.75, 0.  ]])
    """

    _chain_eigenvalue = 1.0

    def __init__(
        self,
        A: Any,
        B: Any = None,
        *more: Any,
        weights: ArrayLike | None = None,
        grid_shape: Shape | None = None,
    ) -> None:
        axes = [A, *more] if B is None and not more else [A, B, *more]
        before_weights = 1 if _holds_terms(A) else 2
        if len(axes) > before_weights and (axes[-1] is None or _is_row(axes[-1])):
            if weights is not None:
                raise TypeError("weights is given twice, by position and by name.")
            weights = axes.pop()
        if len(axes) == 1:
            if hasattr(A[0] if isinstance(A, list | tuple) and A else A, "shape"):
                raise TypeError(
                    "B is missing, and A is not a list of terms. Give the matrices of "
                    "each axis, as in MarkovGrid([A], [None], grid_shape=(m, n))."
                )
            rows = spell_out(A, "terms", grid_shape)
        else:
            rows = _terms_of_axes(axes, grid_shape)
        notes: list[str] = []
        rows = by_labels(rows, notes)
        self._weights = _check_weights(weights, len(rows), notes)
        checked = [[_transition_factor(*named, notes) for named in row] for row in rows]
        terms, shape = check_terms(checked, grid_shape)
        super().__init__(shape)
        self._note = join_notes(notes)
        self._factors = [list(axis) for axis in zip(*terms, strict=True)]
        self._forms = [[_form(v) for v, _ in axis] for axis in zip(*rows, strict=True)]
        self._set_terms()

    @property
    def A(self) -> tuple[Any, ...]:
        """The transition matrices of the row index."""
        return tuple(map(_read_back, self._factors[0], self._forms[0]))

    @property
    def B(self) -> tuple[Any, ...]:
        """The transition matrices of the column index."""
        return tuple(map(_read_back, self._factors[1], self._forms[1]))

    @property
    def weights(self) -> Array:
        """The probability of each term."""
        return self._weights.copy()

    def _set_terms(self) -> None:
        self._terms = merge(
            Term(float(weight), *factors).transposed()
            for weight, *factors in zip(self._weights, *self._factors, strict=True)
        )

    # The terms repeat the factors, so a pickle holds only the latter.
    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_terms": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_terms()


class MarkovGenerator(GridOperator):
    """The generator of a continuous-time chain, acting on distributions.

    The event ``(A, B)`` moves state (i, j) to (k, l) at rate ``A[i, k] * B[j, l]``.
    The diagonal is supplied, so that ``dX/dt = op.apply(X)`` conserves mass. The
    textbook matrix Q, with rows that sum to zero, is ``op.T.to_sparse()``.

    Parameters
    ----------
    events : sequence of tuples or dicts
        Each is ``(A, B, ...)`` with one factor an axis, or ``{axis: factor}``. The
        factors are nonnegative, of any kind that `KroneckerOperator` takes. None
        leaves an index alone. A 1-D array does too, and scales the rate by that
        index. Beside only these, one factor may be the generator of its own axis,
        negative diagonal included. A row of zeros blocks the event.
    grid_shape : tuple of int, optional
        Needed only with dicts, or when every factor of an axis is None.

    See Also
    --------
    MarkovGrid : The same in discrete time.

    Examples
    --------
    Jobs join a first queue at rate 2, and pass to a second at rate 3:

    >>> import numpy as np
    >>> from lowrank_perron import MarkovGenerator
    >>> up, down = np.eye(2, k=1), np.eye(2, k=-1)
    >>> chain = MarkovGenerator([(2 * up, None), (3 * down, up)])
    >>> chain.apply([[0, 0], [1, 0]])
    array([[ 0.,  3.],
           [-3.,  0.]])
    """

    _chain_eigenvalue = 0.0
    _remainder = ()

    def __init__(self, events: Iterable[Any], grid_shape: Shape | None = None) -> None:
        notes: list[str] = []
        given = by_labels(spell_out(events, "events", grid_shape), notes)
        rows, shape = check_terms(given, grid_shape)
        super().__init__(shape)
        terms = []
        for factors, named in zip(rows, given, strict=True):
            terms += generator_terms(_check_event(Term(1.0, *factors), named, notes))
        check_range(magnitude(terms), "this generator")
        self._note = join_notes(notes)
        self._terms = merge(term.transposed() for term in terms)


def _holds_terms(value: Any) -> bool:
    """Tell a list of terms from a matrix, or from a list of an axis's matrices."""
    if not isinstance(value, list | tuple) or not value:
        return False
    first = value[0]
    return isinstance(first, Mapping) or (
        isinstance(first, list | tuple) and not all(map(_is_row, first))
    )


def _terms_of_axes(axes: list[Any], grid_shape: Shape | None) -> list[list[Named]]:
    names = ["A", "B", *(f"more[{index}]" for index in range(len(axes) - 2))]
    named = list(map(_name_factors, axes, names))
    for name, factors in zip(names, named, strict=True):
        if len(factors) != len(named[0]):
            raise ValueError(
                f"A has {len(named[0])} factors and {name} has {len(factors)}. Give "
                "each one factor a term, with None where that index stays put."
            )
    if grid_shape is not None and len(check_grid_shape(grid_shape)) != len(axes):
        raise ValueError(
            f"grid_shape has {len(grid_shape)} axes, but factors are given for "
            f"{len(axes)}. Give one sequence of factors an axis."
        )
    return [list(row) for row in zip(*named, strict=True)]


def _name_factors(value: Any, name: str) -> list[tuple[Any, str]]:
    """Return the factors of an axis with their names, given one or a sequence."""
    is_object = sparse.issparse(value) or is_linear_operator(value)
    if (
        is_object
        or is_table(value)
        or not isinstance(value, Iterable)
        or isinstance(value, str)
    ):
        return [(value, name)]
    if getattr(value, "ndim", 3) != 3 and np.asarray(value).dtype != object:
        return [(value, name)]
    items = list(value)
    if not items:
        raise ValueError(f"{name} is empty. Give at least one transition matrix.")
    if all(_is_row(item) for item in items):
        return [(items, name)]
    return [(item, f"{name}[{index}]") for index, item in enumerate(items)]


def _is_row(item: Any) -> bool:
    if isinstance(item, Sequence):
        return all(np.isscalar(x) or getattr(x, "ndim", 1) == 0 for x in item)
    return getattr(item, "ndim", 2) < 2 or np.isscalar(item)


def _transition_factor(value: Any, name: str, notes: list[str]) -> Named:
    if value is None:
        return None, name
    factor = explicit_factor(as_factor(value, name, finite=False))
    return check_stochastic(factor, name, input_precision(value), notes), name


def _check_weights(weights: ArrayLike | None, count: int, notes: list[str]) -> Array:
    if weights is None:
        return np.full(count, 1 / count)
    values = np.atleast_1d(real_array(weights, "weights"))
    if values.shape != (count,):
        raise ValueError(
            f"weights has shape {values.shape}, but there are {count} terms. "
            "Give one weight a term."
        )
    if values.min() < 0:
        raise ValueError(
            f"weights has the negative entry {values.min():.6g}. Weights are "
            "probabilities: for signed terms use KroneckerOperator."
        )
    return check_total(values, "weights", input_precision(weights), notes)


def _form(value: Any) -> str:
    if value is None:
        return "none"
    if is_linear_operator(value):
        return "operator"
    return "sparse" if sparse.issparse(value) or np.ndim(value) == 1 else "dense"


def _read_back(factor: Factor, form: str) -> Any:
    if form == "none":
        return None
    if isinstance(factor, MatrixFree):
        return factor.operator
    if form == "sparse":
        return factor.tosparse().copy()
    if form == "operator":
        return aslinearoperator(_read_back(factor, "sparse"))
    view = factor.toarray().view()
    view.flags.writeable = False
    return view


def _check_event(event: Term, given: Sequence[Named], notes: list[str]) -> Term:
    """Return an event with its factors as nonnegative rates."""
    factors = {k: explicit_factor(factor) for k, factor in event.acting().items()}
    n_moving = sum(not is_diagonal(factor) for factor in factors.values())
    for axis, factor in factors.items():
        value, name = given[axis]
        if (
            n_moving == 1
            and not is_diagonal(factor)
            and not isinstance(factor, MatrixFree)
            and factor.diagonal().min() < 0
        ):
            factors[axis] = check_generator(factor, name, input_precision(value), notes)
        else:
            hint = "A generator is accepted only beside None or a 1-D array."
            check_rates(factor, name, hint)
    return event.with_factors(factors)
