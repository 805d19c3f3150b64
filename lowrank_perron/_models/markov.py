"""Markov chains on a grid, in discrete and in continuous time.

They are described in the textbook row convention, where entry (i, k) is the move
from i to k, and act on distributions, which takes the transpose.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .._factored import factored_norm
from .._operators.factor import (
    Factor,
    MatrixFree,
    as_factor,
    is_diagonal,
    is_linear_operator,
    is_matrix_wrapper,
)
from .._operators.grid import GridOperator, from_terms
from .._operators.kronecker import check_axis, check_pairs
from .._operators.stochastic import (
    check_generator,
    check_rates,
    check_stochastic,
    generator_terms,
    input_precision,
    row_sums,
    sum_tolerance,
    with_outflow,
)
from .._operators.terms import Term, merge
from .._recovery.adapters import adapt
from .._recovery.assembled import (
    check_fits_grid,
    check_matrix,
    from_matrix,
    on_one_axis,
)
from .._recovery.probing import explicit_factor, explicit_terms
from .._types import EPS, Array, Shape
from .._validation import check_order, real_array
from .coefficients import term_norms


class MarkovGrid(GridOperator):
    """One step of a chain: ``X -> sum(weights[p] * A[p].T @ X @ B[p])``.

    With probability ``weights[p]`` the row index moves by ``A[p]`` and the column
    index, independently, by ``B[p]``. X is a distribution on the grid, so the
    transition matrix on ``X.ravel()`` is ``op.T.to_sparse()``.

    Parameters
    ----------
    A : sequence of (m, m) factors
        Row-stochastic matrices, of any kind that `KroneckerOperator` takes; None
        leaves the index where it is. A single matrix counts as one term. Rows that
        sum to 1 within 1e-8, or the round-off of their dtype, are renormalised.
    B : sequence of (n, n) factors
        As many again, for the column index.
    weights : array_like, optional
        The probability of each term. Equal by default.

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

    def __init__(self, A: Any, B: Any, weights: ArrayLike | None = None) -> None:
        named = _name_factors(A, "A"), _name_factors(B, "B")
        if len(named[0]) != len(named[1]):
            raise ValueError(
                f"A has {len(named[0])} factors and B has {len(named[1])}. Give each "
                "one factor a term, with None where that index stays put."
            )
        self._weights = _check_weights(weights, len(named[0]))
        self._factors = [_transition_factors(axis) for axis in named]
        self._forms = [[_form(value) for value, _ in axis] for axis in named]
        super().__init__((self._factors[0][0].size, self._factors[1][0].size))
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
            Term(float(weight), left.T, right.T)
            for weight, left, right in zip(self._weights, *self._factors, strict=True)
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
    events : sequence of (A, B)
        Nonnegative factors, of any kind that `KroneckerOperator` takes. None
        leaves an index alone. A 1-D array does too, and scales the rate by that
        index. Beside either of these, the other factor may be the generator of its
        own axis, negative diagonal included. A row of zeros blocks the event.
    grid_shape : (int, int), optional
        Needed only when every factor of an axis is None.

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

    def __init__(
        self, events: Iterable[tuple[Any, Any]], grid_shape: Shape | None = None
    ) -> None:
        given: Any = list(events) if isinstance(events, Iterator) else events
        pairs, shape = check_pairs(given, "events", grid_shape)
        super().__init__(shape)
        terms = []
        for index, (pair, values) in enumerate(zip(pairs, given, strict=True)):
            A, B = _check_event(pair, values, f"events[{index}]")
            terms += generator_terms(Term(1.0, A, B))
        self._terms = merge(term.transposed() for term in terms)


def as_chain(
    chain: Any, grid_shape: Shape | None, order: str
) -> tuple[GridOperator, float]:
    """Return a chain's operator on distributions, and its eigenvalue: 1.0 or 0.0.

    A grid operator already acts on distributions. Anything else is in the row
    convention.
    """
    if is_matrix_wrapper(chain):
        chain = chain.A
    if not is_linear_operator(chain):
        return _assembled_chain(chain, grid_shape, order)
    operator = adapt(chain, grid_shape, order, "chain")
    if operator._chain_eigenvalue is not None:
        return operator, operator._chain_eigenvalue
    if operator._terms is not None:
        operator = from_terms(explicit_terms(operator._terms))
    if isinstance(chain, GridOperator):
        return operator, _column_sum(operator, "column")
    if operator._terms is None:
        # With its entries, a black box needs no rmatvec and can be checked in full.
        factor = explicit_factor(MatrixFree(chain, "chain"))
        if not isinstance(factor, MatrixFree):
            return _assembled_chain(factor.tosparse(), operator.grid_shape, order)
    return operator.T, _column_sum(operator.T, "row")


def _assembled_chain(
    chain: Any, grid_shape: Shape | None, order: str
) -> tuple[GridOperator, float]:
    matrix = check_matrix(chain, "chain")
    shape = check_fits_grid(matrix.shape[0], grid_shape, "chain")
    order, precision = check_order(order), input_precision(chain)
    factor = as_factor(matrix, "chain")
    diagonal, sums = factor.diagonal(), row_sums(factor)
    is_generator = (diagonal < -np.abs(sums)).any() or not (
        diagonal.any() or sums.any()
    )
    if is_generator:
        factor = with_outflow(check_generator(factor, "chain", precision))
    else:
        factor = check_stochastic(factor, "chain", precision)
    eigenvalue = 0.0 if is_generator else 1.0
    if min(shape) == 1:
        return on_one_axis(factor.T, shape), eigenvalue
    return from_matrix(factor.tosparse().T, shape, order, "chain"), eigenvalue


def _column_sum(operator: GridOperator, line: str) -> float:
    """Return the sum that every column has, 1.0 or 0.0. The user calls it a `line`."""
    rng = np.random.default_rng(0)
    m, n = operator.grid_shape
    misses = {}
    if operator._terms is None:
        # The mass that a random matrix gains has the norm of the misses as its spread.
        X = rng.standard_normal((4, m, n))
        images = np.array([operator._apply(matrix) for matrix in X])
        scale = float(np.linalg.norm(images))
        for total in (0.0, 1.0):
            gains = (images - total * X).reshape(len(X), -1).sum(axis=1)
            misses[total] = float(np.linalg.norm(gains))
    else:
        ones = np.ones((m, 1)), np.ones((n, 1))
        noise = rng.standard_normal((m, 1)), rng.standard_normal((n, 1))
        P, Q = operator.T._apply_factored(*ones)
        scale = (
            term_norms(P, Q).sum() + term_norms(*operator._apply_factored(*noise)).sum()
        )
        for total in (0.0, 1.0):
            misses[total] = factored_norm(np.c_[P, -total * ones[0]], np.c_[Q, ones[1]])
    total = min(misses, key=misses.__getitem__)
    if misses[total] > 1024 * EPS * scale:
        raise ValueError(
            f"chain does not conserve mass: its {line}s must all sum to 1, or all to 0 "
            f"in continuous time, but miss {total:g} by {misses[total]:.2g} in norm. "
            "If it is the wrong way round, pass chain.T. For a chain that loses mass, "
            "eigs_nonneg_lowrank gives the quasi-stationary distribution."
        )
    return total


def _name_factors(value: Any, name: str) -> list[tuple[Any, str]]:
    """Return the factors of an axis with their names, given one or a sequence."""
    is_object = sparse.issparse(value) or is_linear_operator(value)
    if is_object or not isinstance(value, Iterable) or isinstance(value, str):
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
    if isinstance(item, list | tuple):
        return all(np.isscalar(entry) for entry in item)
    return getattr(item, "ndim", 2) < 2 or np.isscalar(item)


def _transition_factors(named: list[tuple[Any, str]]) -> list[Factor]:
    checked: list[tuple[Any, str]] = []
    for value, name in named:
        if value is not None:
            factor = explicit_factor(as_factor(value, name, finite=False))
            value = check_stochastic(factor, name, input_precision(value))
        checked.append((value, name))
    return check_axis(checked, None)


def _check_weights(weights: ArrayLike | None, count: int) -> Array:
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
    if abs(values.sum() - 1) > sum_tolerance(input_precision(weights), count):
        raise ValueError(
            f"weights must sum to 1, got {values.sum():.10g}. Divide them by their sum."
        )
    return values / values.sum()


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


def _check_event(pair: tuple[Factor, Factor], given: Any, name: str) -> list[Factor]:
    """Return an event's factors as nonnegative rates."""
    factors = [explicit_factor(factor) for factor in pair]
    for axis, factor in enumerate(factors):
        label = f"{name}[{axis}]"
        if (
            is_diagonal(factors[1 - axis])
            and not is_diagonal(factor)
            and not isinstance(factor, MatrixFree)
            and factor.diagonal().min() < 0
        ):
            factors[axis] = check_generator(factor, label, input_precision(given[axis]))
        else:
            hint = "A generator is accepted only beside None or a 1-D array."
            check_rates(factor, label, hint)
    return factors
