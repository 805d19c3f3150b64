"""What an operator would cost at full size, judged without assembling it.

The mean length of a move along each axis gives the width of the narrowest cut through
the grid, which sets the fill of an LU, and the number of moves that cross it, which
sets the length of an iteration.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ... import _cost as cost
from ..._memory import fits_in_memory
from ..._operators.factor import Factor, Identity, Sparse
from ..._operators.grid import GridOperator, is_black_box
from ..._operators.terms import Term, count_entries
from ..._operators.train import TrainOperator
from ..._types import MOST_AXES, Array, Shape
from . import multigrid

_SAMPLE = 1000  # entries whose moves stand for all
_USUAL_ENTRIES = 5  # in a column of a black box
_SET_UP = cost.seconds(calls=1000)  # to set up and check a whole solve


class Prices(NamedTuple):
    """Predicted seconds, which are infinite for what does not fit."""

    #: One product of the operator as it is.
    product: float
    #: A whole solve by such products, and one that assembles it first.
    by_products: float
    assembled: float


def predict(operator: GridOperator, is_chain: bool, tails: bool) -> Prices:
    """Price both ways to solve."""
    fits = fits_in_memory(cost.STATE_BYTES * operator.shape[0])
    if not fits or len(operator.grid_shape) > MOST_AXES:
        return Prices(math.inf, math.inf, math.inf)
    size, shape, terms = float(operator.shape[0]), operator.grid_shape, operator._terms
    if is_black_box(operator):
        entries, reaches = _USUAL_ENTRIES * size, np.ones(len(shape))
        product = cost.sparse_product(size, entries)
        assembly = size * product
        if terms is not None:
            product = _product_by_terms(terms, size)
    elif terms is None and isinstance(operator, TrainOperator):
        # Its products by cores are not split by sign, so only its entries give a proof.
        entries, reaches = operator._entry_count(), np.ones(len(shape))
        product, assembly = (
            math.inf,
            cost.assembly(len(shape), operator._bond() * entries),
        )
    else:
        terms, matrix = operator._split()
        entries, reaches, product, assembly = 0.0, np.zeros(len(shape)), math.inf, 0.0
        if terms:
            entries, reaches = float(count_entries(terms)), _term_reaches(terms)
            product = _product_by_terms(terms, size)
            assembly = cost.assembly(len(terms), entries)
        if matrix is not None:
            entries += matrix.nnz
            reaches = np.maximum(reaches, _matrix_reaches(matrix, shape))
            product += cost.sparse_product(size, matrix.nnz)

    moving = reaches > 0
    lengths = np.array(shape)[moving] / np.maximum(reaches[moving], 1)
    steps = cost.krylov_steps(float(lengths.sum()), tails)
    by_products = _SET_UP + steps * cost.krylov_step(product, size, is_chain)
    if (
        terms
        and size == max(shape)
        and all(f.is_sparse for t in terms for f in t.factors)
    ):
        by_products = math.inf  # it is a matrix already, whose classes come first
    if not fits_in_memory(cost.ENTRY_BYTES * entries + cost.STATE_BYTES * size):
        return Prices(product, by_products, math.inf)
    front = size / np.array(shape)[~moving].prod(dtype=float) / lengths.max(initial=1)
    direct = min(
        cost.dense_lu(size),
        cost.band_lu(size, front),
        cost.sparse_lu(size, entries, front, front, size * front**2 / 2),
    )
    step = cost.krylov_step(cost.sparse_product(size, entries), size, is_chain)
    cycled = math.inf if is_chain else multigrid.price(entries)
    solve = min(direct.whole(is_chain), steps * step, cycled)
    setup = _SET_UP + assembly + cost.analysis(entries)
    return Prices(product, by_products, setup + solve)


def _product_by_terms(terms: Sequence[Term], size: float) -> float:
    seconds = 0.0
    for term in terms:
        factors, entries = term.factors, size
        if isinstance(term.left, Sparse) and term.left.support is not None:
            lines = size / term.left.size
            seconds += cost.seconds(flops=lines * term.left.nnz)
            factors, entries = factors[1:], lines * len(term.left.support)
        seconds += cost.seconds(7, entries=2 * entries)
        seconds += sum(_product_along(factor, entries) for factor in factors)
    return seconds


def _product_along(factor: Factor, entries: float) -> float:
    """Price a factor's product with an array of so many entries."""
    if isinstance(factor, Identity):
        return 0.0
    if factor.is_sparse:
        return cost.seconds(entries=entries * (1 + factor.nnz / factor.size))
    # With few vectors to multiply, reading the matrix is what takes the time.
    return max(
        cost.seconds(flops=entries * factor.size),
        cost.seconds(entries=factor.size**2 / 2),
    )


def _term_reaches(terms: Sequence[Term]) -> Array:
    """Return the mean length of the moves along each axis, or zero if it has none."""
    moves, lengths = np.zeros((2, len(terms[0].factors)))
    for term in terms:
        entries = float(count_entries([term]))
        for axis, factor in enumerate(term.factors):
            if isinstance(factor, Sparse) and factor.matrix.nnz:
                steps = np.abs(np.subtract(*_sample(factor.matrix)))
                moves[axis] += entries * np.count_nonzero(steps) / len(steps)
                lengths[axis] += entries * steps.mean()
            elif not factor.is_sparse:
                moves[axis] += entries
                lengths[axis] += entries * factor.size
    return lengths / np.where(moves > 0, moves, 1)


def _matrix_reaches(matrix: sparse.sparray, shape: Shape) -> Array:
    if not matrix.nnz:
        return np.zeros(len(shape))
    rows, columns = (np.unravel_index(end, shape) for end in _sample(matrix.tocsr()))
    steps = np.abs(np.subtract(rows, columns))
    return steps.sum(axis=1) / np.maximum(np.count_nonzero(steps, axis=1), 1)


def _sample(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """Return the rows and columns of some entries, spread with no period."""
    picks = np.arange(min(matrix.nnz, _SAMPLE))
    if matrix.nnz > _SAMPLE:
        picks = (picks * (math.sqrt(5) - 1) / 2 % 1 * matrix.nnz).astype(int)
    picks = picks.astype(matrix.indptr.dtype)
    return np.searchsorted(matrix.indptr, picks, "right") - 1, matrix.indices[picks]
