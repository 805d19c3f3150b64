"""The sparse matrix of a sum of Kronecker terms.

Terms with banded factors are summed a diagonal at a time: along one diagonal of the
matrix each term is an outer product, so any number of them cost one matrix product.
The others are listed entry by entry.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._types import Array, Shape
from .._validation import describe_grid
from .factor import Identity, Sparse
from .terms import Bands, Term, expand_field, sort_by_bands

_BAND_BYTES = 8 + 12  # an entry in its band, and again with its index
_LISTED_BYTES = 48  # two indices and a value, joined and then sorted


def assemble(terms: Sequence[Term], shape: Shape) -> sparse.csr_array:
    """Return the matrix of the sum on ``X.ravel()``, in canonical form."""
    size = math.prod(shape)
    if len(terms) == 1 and size == max(shape):
        weight, *factors = terms[0]
        factor = factors.pop(shape.index(size))
        if (
            isinstance(factor, Sparse)
            and weight
            and all(isinstance(f, Identity) for f in factors)
        ):
            return weight * factor.matrix
    bands, listed = sort_by_bands(terms)
    require_memory(
        _bytes(bands, listed, size),
        f"Assembling an operator on a {describe_grid(shape)}",
        "Use it unassembled: in eigs_nonneg_lowrank, or apply_factored on 2 axes.",
    )
    if not listed:
        return _sum_bands(bands, shape)
    matrix = _sum_listed(listed, size)
    return matrix + _sum_bands(bands, shape) if bands else matrix


def assembly_bytes(terms: Sequence[Term]) -> int:
    """Return the memory that `assemble` needs at its peak."""
    return _bytes(*sort_by_bands(terms), math.prod(terms[0].grid_shape))


def _bytes(bands: Bands, listed: Sequence[Term], size: int) -> int:
    # One band more stands for the row pointers and the work array.
    entries = sum(term.nnz for term in listed)
    return _BAND_BYTES * (len(bands) + 1) * size + _LISTED_BYTES * entries


def from_bands(bands: Mapping[int, Array], size: int) -> sparse.csr_array:
    """Return the matrix with ``bands[offset].flat[j]`` at ``(j - offset, j)``."""
    offsets = sorted(bands)
    data = np.array([bands[offset].ravel() for offset in offsets])
    return _from_diagonals(data, offsets, size)


def _from_diagonals(data: Array, offsets: list[int], size: int) -> sparse.csr_array:
    if not offsets:
        return sparse.csr_array((size, size))
    matrix = sparse.dia_array((data, offsets), (size, size)).tocsr()
    matrix.sort_indices()
    return matrix


def _sum_bands(bands: Bands, shape: Shape) -> sparse.csr_array:
    size = math.prod(shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    flat = {key: int(np.dot(key, strides)) for key in bands}
    offsets = sorted(set(flat.values()))
    data = np.zeros((len(offsets), size))
    for key, terms in bands.items():
        first, *others = (
            np.array([term[axis + 1].band(offset) for term in terms]).T
            for axis, offset in enumerate(key)
        )
        weights = np.array([term.weight for term in terms])
        field = expand_field([first * weights, *others])
        data[offsets.index(flat[key])] += field.ravel()
    return _from_diagonals(data, offsets, size)


def _sum_listed(terms: Sequence[Term], size: int) -> sparse.csr_array:
    matrix = list_entries(terms, size).tocsr()
    matrix.eliminate_zeros()
    return matrix


def list_entries(terms: Sequence[Term], size: int) -> sparse.coo_array:
    """Return the entries of every term, not yet summed, at no cost in `size`."""
    index = np.int32 if size <= np.iinfo(np.int32).max else np.int64
    parts = []
    for term in terms:
        rows = columns = np.zeros(1, dtype=index)
        values = np.array([term.weight])
        for factor in term.factors:
            i, k, a = factor.entries()
            if not a.all():  # a diagonal holds its zeros
                i, k, a = (array[a != 0] for array in (i, k, a))
            rows = np.add.outer(rows * factor.size, i.astype(index)).ravel()
            columns = np.add.outer(columns * factor.size, k.astype(index)).ravel()
            values = np.outer(values, a).ravel()
        parts.append((rows, columns, values))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.coo_array((values, (rows, columns)), (size, size))
