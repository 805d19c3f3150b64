"""Proportional rows of a sparse matrix, which give it factors with no subtraction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import EPS, Array

_PROPORTIONAL = 8 * EPS  # the roundings of building an entry, and of two divisions
_ALIKE = 1e-12  # between signatures: far above their round-off, and seldom by chance
_WASTE = 16  # a dense copy may be so many times larger than the entries
_SMALL = 2**20  # or else of this size, which costs a millisecond


class Group(NamedTuple):
    """The block ``outer(u, v)`` in these rows and columns."""

    rows: Array
    u: Array
    columns: Array
    v: Array


def proportional_rows(block: sparse.csr_array, limit: int) -> list[Group] | None:
    """Split the rows into at most `limit` groups of rank one, or return None."""
    block.sort_indices()
    starts, lengths = block.indptr[:-1], np.diff(block.indptr)
    pending = np.flatnonzero(lengths)
    # Proportional rows share this number, which spares most full comparisons.
    probes = np.random.default_rng(0).uniform(1, 2, (block.shape[1], 2))
    signatures = np.divide(*(abs(block) @ probes)[pending].T)
    if np.count_nonzero(np.diff(np.sort(signatures)) > _ALIKE) >= max(limit, 1):
        return None
    groups: list[Group] = []
    while len(pending):
        if len(groups) == limit:
            return None
        length = lengths[pending[0]]
        alike = np.abs(signatures - signatures[0]) < _ALIKE
        alike[0] = True
        alike = np.flatnonzero(alike & (lengths[pending] == length))
        places = starts[pending[alike], None] + np.arange(length)
        values, columns = block.data[places], block.indices[places]
        pivot = np.abs(values[0]).argmax()
        u, v = values[:, pivot], values[0] / values[0, pivot]
        same = np.abs(np.outer(u, v) - values) <= _PROPORTIONAL * np.abs(values)
        members = (same & (columns == columns[0])).all(axis=1)
        members[0] = True  # even if its smallest entries underflow in v
        taken, u = alike[members], u[members]
        if (u == u[0]).all():  # equal rows are kept to the last bit
            u, v = np.ones(len(u)), values[0].copy()
        groups.append(Group(pending[taken], u, columns[0].copy(), v))
        pending, signatures = np.delete(pending, taken), np.delete(signatures, taken)
    return groups


def is_compact(size: int, nnz: int) -> bool:
    """Say whether a dense array of this size is little larger than its entries."""
    return size <= _WASTE * nnz + _SMALL
