"""The Markov grids of Gillis and Scalone's paper."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._models.markov import MarkovGrid
from .._operators.grid import GridOperator
from .._recovery.assembled import SparseOperator
from .._types import Array
from .._validation import check_count, check_number, check_rng


def example_1() -> MarkovGrid:
    """Build the random walk on a 3 by 3 grid, Example 1 of Gillis and Scalone.

    The walker picks an axis at random and steps to a neighbour along it. The chain
    has period two, and its stationary distribution has rank one.

    Returns
    -------
    MarkovGrid
        State (i, j) is the walker's row and column.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.example_1().apply([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    array([[0.25, 0.  , 0.25],
           [0.  , 0.5 , 0.  ],
           [0.  , 0.  , 0.  ]])
    """
    walk = [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]
    return MarkovGrid([walk, None], [None, walk])


def example_2() -> MarkovGrid:
    """Build Example 2 of Gillis and Scalone, where the SVD goes negative.

    Each of three terms draws both indices to one state. The stationary matrix is
    nearly diagonal, and its best approximation of rank two has negative entries.

    Returns
    -------
    MarkovGrid
        On a 3 by 3 grid.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.example_2()
    <MarkovGrid on a 3 by 3 grid, 3 terms>
    """
    factors = [
        [[0.9, 0.05, 0.05], [1, 0, 0], [1, 0, 0]],
        [[0, 1, 0], [0.1, 0.8, 0.1], [0, 1, 0]],
        [[0, 0, 1], [0, 0, 1], [0.075, 0.075, 0.85]],
    ]
    return MarkovGrid(factors, factors)


def subway() -> GridOperator:
    """Build the walk of `example_1` with a subway between two opposite corners.

    At (0, 0) and at (2, 2) the walker rides to the other corner with probability
    one half. The model is from Section 2.1 of Gillis and Scalone.

    Returns
    -------
    GridOperator
        A Markov grid plus a sparse correction, acting on distributions.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.subway().apply([[1, 0, 0], [0, 0, 0], [0, 0, 0]])
    array([[0.  , 0.25, 0.  ],
           [0.25, 0.  , 0.  ],
           [0.  , 0.  , 0.5 ]])
    """
    links = np.zeros((9, 9))  # in the row convention; state (i, j) is 3 i + j
    links[0, [1, 3, 8]] = links[8, [5, 7, 0]] = -0.25, -0.25, 0.5
    return example_1() + SparseOperator(links.T, (3, 3))


def block_markov_grid(
    n: int = 50, delta: float = 0.2, *, rng: Any = None
) -> MarkovGrid:
    """Build a grid whose stationary matrix is nearly diagonal, so not of low rank.

    With probability ``1 - delta`` the chain jumps to a state (i, i) chosen
    uniformly. Otherwise each index moves by a dense matrix, with rows drawn
    uniformly from the simplex. This reproduces Table 1 of Gillis and Scalone.

    Parameters
    ----------
    n : int
        The states a side.
    delta : float
        The weight of the dense term, from 0 to 1.
    rng : None, int, Generator or RandomState
        The source of randomness. None gives the same grid on every call.

    Returns
    -------
    MarkovGrid
        Of n + 1 terms.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.block_markov_grid(10, rng=1)
    <MarkovGrid on a 10 by 10 grid, 11 terms>
    """
    n, delta = check_count(n, "n"), _check_fraction(delta, "delta")
    _require_dense(8, n)
    A, B = check_rng(rng).dirichlet(np.ones(n), size=(2, n))
    jumps = [
        sparse.csr_array((np.ones(n), np.full(n, i), np.arange(n + 1)), shape=(n, n))
        for i in range(n)
    ]
    return MarkovGrid([*jumps, A], [*jumps, B], [(1 - delta) / n] * n + [delta])


def random_markov_grid(
    n: int = 100, n_terms: int = 3, density: float = 0.9, *, rng: Any = None
) -> MarkovGrid:
    """Build a grid of random factors, as in Experiment 2 of Gillis and Scalone.

    Nonzero entries are uniform before their rows are normalised, and the weights
    are uniform on the simplex. A row left empty is given one random entry.

    Parameters
    ----------
    n : int
        The states a side.
    n_terms : int
        The number of terms.
    density : float
        The probability that an entry is nonzero.
    rng : None, int, Generator or RandomState
        The source of randomness. None gives the same grid on every call.

    Returns
    -------
    MarkovGrid
        Its factors are held as arrays.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.random_markov_grid(rng=1)
    <MarkovGrid on a 100 by 100 grid, 3 terms>
    """
    n, n_terms = check_count(n, "n"), check_count(n_terms, "n_terms")
    density, generator = _check_fraction(density, "density"), check_rng(rng)
    _require_dense(2 * n_terms + 2, n)
    factors = [_random_transitions(n, density, generator) for _ in range(2 * n_terms)]
    weights = generator.dirichlet(np.ones(n_terms))
    return MarkovGrid(factors[:n_terms], factors[n_terms:], weights)


def rank_one_markov_grid(n: int = 100, *, rng: Any = None) -> MarkovGrid:
    """Build a random grid whose stationary matrix has rank one exactly.

    Its terms are ``A.T @ X``, ``X @ B`` and ``A.T @ X @ B``. By Theorem 1 of Gillis
    and Scalone the stationary matrix is the product of those of A and B.

    Parameters
    ----------
    n : int
        The states a side.
    rng : None, int, Generator or RandomState
        The source of randomness. None gives the same grid on every call.

    Returns
    -------
    MarkovGrid
        With the positive matrices A and B as ``op.A[2]`` and ``op.B[2]``.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.rank_one_markov_grid(20).A[2].shape
    (20, 20)
    """
    n, generator = check_count(n, "n"), check_rng(rng)
    _require_dense(4, n)
    A, B = (_random_transitions(n, 1.0, generator) for _ in range(2))
    return MarkovGrid([A, None, A], [None, B, B], generator.dirichlet(np.ones(3)))


def _random_transitions(n: int, density: float, rng: np.random.Generator) -> Array:
    matrix = rng.random((n, n))
    matrix[matrix >= density] = 0  # the entries left are still uniform
    empty = np.flatnonzero(~matrix.any(axis=1))
    matrix[empty, rng.integers(n, size=len(empty))] = 1
    matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix


def _check_fraction(value: Any, name: str) -> float:
    number = check_number(value, name)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}.")
    return number


def _require_dense(count: int, n: int) -> None:
    require_memory(8 * count * n**2, f"A grid with dense factors at n={n}", "Lower n.")
