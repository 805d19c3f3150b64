"""The product of a sum of Kronecker terms with a dense array on the grid."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._memory import fits_in_memory
from .._types import Array
from .assembly import assemble, assembly_bytes
from .factor import Dense, Diagonal, Factor, Identity, Sparse
from .terms import Term, count_entries, expand_field, only_scales

# A term costs a few passes over the array, and a few calls however small that is. In
# units of one entry of an assembled matrix:
_PASS_COST = 3
_CALL_COST = 10_000
_ASSEMBLY_COST = 8  # products with the matrix: so even the first costs little more
_DENSE_GAIN = 16  # BLAS does so many multiplications in the time of a sparse one


def dense_product(terms: Sequence[Term]) -> Callable[[Array], Array]:
    """Prepare the map of a sum: term by term, or assembled if that is much faster."""
    shape = terms[0].grid_shape
    scaling = [term for term in terms if only_scales(term)]
    moving = [term for term in terms if not only_scales(term)]
    if (
        all(f.is_sparse or isinstance(f, Dense) for t in moving for f in t.factors)
        and _ASSEMBLY_COST * count_entries(terms) < sum(map(_cost, moving))
        and fits_in_memory(2 * assembly_bytes(terms))
    ):
        matrix = assemble(terms, shape)
        return lambda X: (matrix @ X.ravel()).reshape(shape)
    return functools.partial(_by_terms, _field(scaling), moving)


def apply_by_terms(terms: Sequence[Term], X: Array) -> Array:
    """Apply each term an axis at a time, and add the images in the order given."""
    return _by_terms(None, terms, X)


def _cost(term: Term) -> float:
    size = math.prod(term.grid_shape)
    if term.left.support is not None:
        size = size // term.left.size * len(term.left.support)
    passes = _PASS_COST + sum(
        f.nnz / f.size / (1 if f.is_sparse else _DENSE_GAIN)
        for f in term.factors
        if not isinstance(f, Identity)
    )
    return _CALL_COST + size * passes


def _field(terms: Sequence[Term]) -> Callable[[], Array] | None:
    """Prepare the sum of terms that only scale entries, which is one product."""
    if not terms:
        return None
    weights, *axes = zip(*terms, strict=True)
    first, *others = (np.array([f.diagonal() for f in axis]).T for axis in axes)
    field = functools.partial(expand_field, [first * np.array(weights), *others])
    return functools.cache(field) if len(terms) > _DENSE_GAIN else field


def _by_terms(
    field: Callable[[], Array] | None, terms: Sequence[Term], X: Array
) -> Array:
    total = np.zeros(X.shape) if field is None else field() * X
    for weight, first, *others in terms:
        rows: Any = slice(None)
        if isinstance(first, Sparse) and first.support is not None:
            rows = first.support
            image = first.on_support(X.reshape(len(X), -1)).reshape(-1, *X.shape[1:])
        else:
            image = _along(first, X, 0)
        for axis, factor in enumerate(others, start=1):
            image = _along(factor, image, axis)
        total[rows] += image if weight == 1 else weight * image
    return total


def _along(factor: Factor, X: Array, axis: int) -> Array:
    """Multiply along one axis. The result may be X itself: do not modify it."""
    if isinstance(factor, Identity):
        return X
    if isinstance(factor, Diagonal):
        return X * factor.values.reshape(-1, *(1,) * (X.ndim - axis - 1))
    front = X.swapaxes(0, axis)
    image = factor @ front.reshape(len(front), -1)
    return image.reshape(front.shape).swapaxes(0, axis)
