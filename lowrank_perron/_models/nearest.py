"""The Markov grid nearest to a chain: Remark 1 of Gillis and Scalone.

After Van Loan and Pitsianis's rearrangement the problem is to approximate R by
``sum(w[p] * outer(a[p], b[p]))``, where a[p] and b[p] hold the entries of stochastic
matrices. Alternating least squares alone crawls near an exact solution. So each
start first takes the truncated SVD of R and mixes its terms, which leaves their sum
alone, until they are as nearly nonnegative as they get.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._factored import factored_distance, factored_norm
from .._operators.factor import Factor, is_linear_operator
from .._operators.grid import GridOperator
from .._operators.inputs import as_factor
from .._recovery.adapters import adapt
from .._recovery.assembled import as_coo, check_fits_grid, check_matrix
from .._recovery.rearrangement import Entries, Pairs, is_dense_enough, rearrange
from .._results.matrix import LowRankMatrix
from .._types import Array, Shape
from .._validation import (
    check_count,
    check_grid_shape,
    check_order,
    check_rng,
    require_two_axes,
)
from .markov import MarkovGrid
from .rows import check_stochastic, input_precision
from .unmixing import EXACT, leading_terms, mix_to_nonnegative, mix_to_vertices

_TRIAL_SWEEPS = 15  # enough to rank the starts
_STALLED = 1e-7  # a sweep that gains a smaller share of the squared error is the last
_LEAST_WEIGHT = 1e-4  # with which a term moves, since its step is inverse to it
_NNLS_STEPS = 100  # a term: a wide margin, since running out is an error
_DENSE_ORDER = 512  # a factor up to this order is small as an array
_MERGE_AXES = "Pass the matrix, with a grid_shape that merges the axes into two."


class NearestMarkovGrid(NamedTuple):
    """What `nearest_markov_grid` returns.

    Attributes
    ----------
    grid : MarkovGrid
        The approximation.
    error : float
        The Frobenius distance between the transition matrices, relative to P's norm.
    """

    grid: MarkovGrid
    error: float


class _Model(NamedTuple):
    """The matrix ``(A * weights) @ B.T``. A column holds one stochastic matrix."""

    A: Array
    B: Array
    weights: Array


def nearest_markov_grid(
    P: Any,
    grid_shape: Shape | None,
    n_terms: int,
    *,
    order: str = "C",
    n_starts: int = 10,
    maxiter: int = 500,
    rng: Any = None,
) -> NearestMarkovGrid:
    """Approximate a Markov chain by a Markov grid of few terms.

    Minimises the Frobenius distance from P to ``sum(w[p] * kron(A[p], B[p]))`` over
    row-stochastic factors and weights that sum to one. The problem is not convex:
    the result is the best of several local searches.

    Parameters
    ----------
    P : (m * n, m * n) array_like or sparse matrix, or MarkovGrid
        A row-stochastic transition matrix. A `MarkovGrid` is not assembled.
    grid_shape : (int, int) or None
        ``(m, n)``. None is allowed for a `MarkovGrid`.
    n_terms : int
        The number of terms. Those that are not needed get weight zero.
    order : {"C", "F"}
        Whether state (i, j) has the index ``i * n + j`` or ``i + j * m`` in P.
    n_starts : int
        The most starts to try. The search ends at the first exact one.
    maxiter : int
        The most sweeps of alternating least squares given to the best start.
    rng : None, int, Generator or RandomState
        The source of randomness. None gives the same result on every call.

    Returns
    -------
    grid : MarkovGrid
        Its terms are in order of decreasing weight. A factor makes only moves that
        P makes along that axis, and is a CSR array if P is a sparse matrix.
    error : float
        The Frobenius distance between the transition matrices, relative to P's norm.

    Notes
    -----
    The factors are seldom unique, even where the operator is. A small error does
    not by itself make the stationary distributions close: a slowly mixing chain
    magnifies it.

    Examples
    --------
    >>> from lowrank_perron import gallery, nearest_markov_grid
    >>> P = gallery.example_2().T.to_sparse()
    >>> grid, error = nearest_markov_grid(P, (3, 3), 3)
    >>> error < 1e-9, grid.weights.round(3)
    (True, array([0.333, 0.333, 0.333]))
    """
    n_terms, n_starts = (
        check_count(n_terms, "n_terms"),
        check_count(n_starts, "n_starts"),
    )
    maxiter, generator = check_count(maxiter, "maxiter"), check_rng(rng)
    problem = _Problem(*_rearranged(P, grid_shape, check_order(order)))
    F, G = leading_terms(problem.R, n_terms, generator)
    trials = []
    for start in range(n_starts):
        mixed = mix_to_nonnegative(*mix_to_vertices(F, G, start, generator))
        model = problem.feasible(*mixed, n_terms, generator)
        trials.append(problem.refine(model, min(maxiter, _TRIAL_SWEEPS)))
        if trials[-1][1] <= EXACT or n_terms == 1:
            break
    model, error = problem.refine(min(trials, key=lambda trial: trial[1])[0], maxiter)
    ranking = np.argsort(-model.weights, kind="stable")
    A, B = (
        [_as_matrix(pairs.factor(column), P) for column in entries.T[ranking]]
        for pairs, entries in ((problem.left, model.A), (problem.right, model.B))
    )
    return NearestMarkovGrid(MarkovGrid(A, B, model.weights[ranking]), error)


def _as_matrix(factor: Factor, P: Any) -> Any:
    """Return a factor as an array, unless P was sparse or the array would be large."""
    keep_sparse = sparse.issparse(P) or (
        factor.is_sparse and factor.size > _DENSE_ORDER
    )
    return factor.tosparse() if keep_sparse else factor.toarray()


def _rearranged(
    P: Any, grid_shape: Shape | None, order: str
) -> tuple[Any, Pairs, Pairs]:
    """Check P, and return R with the moves that its rows and columns stand for."""
    if isinstance(P, MarkovGrid):
        shape = adapt(P, grid_shape, order, "P").grid_shape
        require_two_axes(shape, "nearest_markov_grid", _MERGE_AXES)
        (A, left), (B, right) = map(_stack_factors, P._factors, shape)
        return LowRankMatrix(A * P.weights, B), left, right
    if is_linear_operator(P):
        hint = "P.T.to_sparse()" if isinstance(P, GridOperator) else "its matrix"
        raise TypeError(
            f"P must be a transition matrix or a MarkovGrid, got {P!r}. Pass {hint}."
        )
    matrix = check_matrix(P, "P")
    shape = check_fits_grid(matrix.shape[0], check_grid_shape(grid_shape), "P")
    require_two_axes(shape, "nearest_markov_grid", _MERGE_AXES)
    factor = check_stochastic(as_factor(matrix, "P"), "P", input_precision(P))
    R, left, right = rearrange(Entries.of(as_coo(factor.tosparse(), "P"), shape, order))
    return (R.toarray() if is_dense_enough(R) else R), left, right


def _stack_factors(factors: list[Factor], size: int) -> tuple[Array, Pairs]:
    """Return the entries of each factor as a column, and the moves they stand for."""
    parts = [factor.tosparse().tocoo() for factor in factors]
    rows, columns, values = np.hstack([[p.row, p.col, p.data] for p in parts])
    pairs = Pairs(rows.astype(np.intp), columns.astype(np.intp), size)
    stacked = np.zeros((len(pairs.rows), len(parts)))
    stacked[pairs.labels, np.repeat(range(len(parts)), [p.nnz for p in parts])] = values
    return stacked, pairs


class _Problem:
    """Least squares for R, which is dense, sparse or in factors."""

    def __init__(self, R: Any, left: Pairs, right: Pairs) -> None:
        self.R, self.left, self.right = R, left, right
        if isinstance(R, LowRankMatrix):
            self.norm = R.norm()
        else:
            self.norm = float(np.linalg.norm(R.data if sparse.issparse(R) else R))

    def feasible(self, F: Array, G: Array, count: int, rng: Any) -> _Model:
        """Return a model of `count` terms near ``F @ G.T``."""
        factors = []
        for entries, pairs in ((F, self.left), (G, self.right)):
            spare = rng.random((len(entries), count - entries.shape[1]))
            columns = np.c_[np.maximum(entries, 0), spare].T
            scaled = (c * pairs.size / (c.sum() or 1) for c in columns)
            factors.append(np.column_stack([_project(c, pairs) for c in scaled]))
        A, B = factors
        return _Model(A, B, self._weights(A, B, self.R @ B)[0])

    def refine(self, model: _Model, sweeps: int) -> tuple[_Model, float]:
        """Improve each factor and the weights in turn, and return the error too."""
        if (error := self.error(model)) <= EXACT:
            return model, error
        A, B, weights = model
        RB, previous = self.R @ B, np.inf
        for _ in range(sweeps):
            A = _improve(A, B, weights, RB, self.left)
            B = _improve(B, A, weights, self.R.T @ A, self.right)
            RB = self.R @ B
            weights, squared_error = self._weights(A, B, RB)
            if squared_error > (1 - _STALLED) * previous:
                break
            previous = squared_error
        return _Model(A, B, weights), self.error(_Model(A, B, weights))

    def error(self, model: _Model) -> float:
        F, G, R = model.A * model.weights, model.B, self.R
        if isinstance(R, LowRankMatrix):
            return factored_distance(F, G, R.U, R.V) / self.norm
        if not sparse.issparse(R):
            return float(np.linalg.norm(R - F @ G.T)) / self.norm
        # The part off R's pattern is a difference of squares, good to about 1e-8.
        entries = R.tocoo()
        fitted = sum(
            f[entries.row] * g[entries.col] for f, g in zip(F.T, G.T, strict=True)
        )
        outside = max(factored_norm(F, G) ** 2 - np.sum(fitted**2), 0.0)
        return (
            float(np.sqrt(np.sum((entries.data - fitted) ** 2) + outside)) / self.norm
        )

    def _weights(self, A: Array, B: Array, RB: Array) -> tuple[Array, float]:
        """Return the best weights for these factors, and the squared error."""
        from scipy.optimize import nnls  # slow to import

        # With weights that sum to 1 the residual is a mixture of (term - R). The
        # shortest mixture is a multiple of the solution of one NNLS problem.
        overlaps = np.sum(A * RB, axis=0)
        gram = ((A.T @ A) * (B.T @ B) - overlaps - overlaps[:, None]) / self.norm**2 + 1
        values, vectors = np.linalg.eigh(gram)
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        ones = np.ones(len(gram))
        system, target = np.vstack([root, ones]), np.r_[0 * ones, 1]
        weights = nnls(system, target, maxiter=_NNLS_STEPS * len(gram))[0]
        weights /= weights.sum()
        return weights, float(weights @ gram @ weights)


def _improve(A: Array, B: Array, weights: Array, RB: Array, pairs: Pairs) -> Array:
    """Replace each column of A in turn by the best one, the rest being fixed."""
    A, gram = A.copy(), B.T @ B
    for p, weight in enumerate(weights):
        descent = RB[:, p] - A @ (weights * gram[:, p])
        # A term of weight zero is free to move, and may become useful by doing so.
        A[:, p] = _project(
            A[:, p] + descent / (max(weight, _LEAST_WEIGHT) * gram[p, p]), pairs
        )
    return A


def _project(entries: Array, pairs: Pairs) -> Array:
    """Return the nearest stochastic matrix, by Michelot's method on every row."""
    active = np.ones(len(entries), dtype=bool)
    while True:
        sums = np.bincount(pairs.rows, entries * active)
        shifted = entries - ((sums - 1) / np.bincount(pairs.rows, active))[pairs.rows]
        if not (active & (shifted < 0)).any():
            return shifted * active
        active &= shifted > 0
