"""Deciding whether a sum of products is anywhere negative, without listing the states.

On two axes the entries are bounded by blocks. On more, the question is hard in general,
and is answered by rewriting the function as a train whose cores are nonnegative.

Fix the indices of the first k axes. What is left is a function of the others, and a
combination of the *tails* of the products. If no coefficient is negative, and no tail
is, then neither is that function. Each other one becomes an index of the next bond,
unless it is a multiple of one that already has, plus something nonnegative. After the
last axis only numbers are left, and their signs decide. Cancellation happens here,
once, where it is seen: no entry of the train cancels, so each has a small relative
error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._operators.automaton import automaton
from .._operators.factor import Diagonal, Identity
from .._operators.terms import Term
from .._proof.entries import absolute_maximum, least_entry
from .._results.cores import Cores, absorbed, unfolded
from .._types import EPS, Array
from .products import Products

_MOST_SIGNED = 64  # indices of a bond whose sign is still open; past it, "unknown"
MOST_ENTRIES = 2**24  # of a train or a table that is worth forming


class Undecided(Exception):
    """The train would be too large."""


def is_nonnegative(f: Products, allowance: float = 0.0) -> bool | None:
    """Say whether f is at least ``-allowance`` less its round-off. None is unknown."""
    if f.is_positive().all():
        return True
    if f.extremes()[0] < -(margin := allowance + float(f.noises.sum())):
        return False
    if len(f.shape) == 2:
        P, Q, margin = _factors(f, margin)
        return not least_entry(P, Q, -margin, -np.inf).state
    try:
        raised = f.subtracted_from(0.0).subtracted_from(allowance)
        return nonnegative_train(raised, range(len(f.shape))) is not None
    except Undecided:
        return None


def vanishes(f: Products, allowance: float = 0.0) -> bool | None:
    """Say whether f is within `allowance` of zero, but for its round-off."""
    if not f.vectors:
        return True
    if len(f.shape) == 2:
        P, Q, margin = _factors(f, allowance + float(f.noises.sum()))
        return absolute_maximum(P, Q) <= margin
    sides = {is_nonnegative(g, allowance) for g in (f, f.subtracted_from(0.0))}
    return False if False in sides else None if None in sides else True


def nonnegative_train(f: Products, order: Sequence[int]) -> Cores | None:
    """Return f as nonnegative cores on the axes of `order`, or None if it has none.

    Raises
    ------
    Undecided
        If too many partial functions have both signs.
    """
    flat = Term(0.0, *map(Identity, f.shape))
    terms = [
        Term(weight, *flat.factors).with_factors(
            {k: Diagonal(v) for k, v in own.items()}
        )
        for weight, own in zip(f.weights, f.vectors, strict=True)
    ]
    cores: Cores = []
    sizes: Cores = []
    entries = 0
    for step in automaton(terms or [flat], order):
        vectors = np.array([factor.diagonal() for factor in step.factors])
        shape = cores[-1].shape[2] if cores else 1, step.width, vectors.shape[1]
        if (entries := entries + math.prod(shape)) > MOST_ENTRIES:
            raise Undecided
        moves = step.weights[:, None] * vectors[step.labels]
        for train, values in (cores, moves), (sizes, np.abs(moves)):
            np.add.at(core := np.zeros(shape), (step.sources, step.targets), values)
            train.append(core.transpose(0, 2, 1))
    rounding = float((f.noises / np.abs(f.weights)).max(initial=0))
    return without_signs(cores, sizes, rounding + f.tolerance)


def without_signs(cores: Cores, sizes: Cores, tolerance: float) -> Cores | None:
    """Do as `nonnegative_train` for signed cores, in which `sizes` were added up."""
    # For each bond, the tails that are plainly nonnegative.
    plain: list[Any] = [np.ones(1, dtype=bool)]
    for core in cores[:0:-1]:
        plain.append(~np.where(plain[-1], core < 0, core != 0).any(axis=(1, 2)))
    rows = row_sizes = np.ones((1, 1))
    found = []
    for core, size, is_plain in zip(cores, sizes, plain[::-1], strict=True):
        if len(rows) * core[0].size > MOST_ENTRIES:
            raise Undecided
        count = len(rows)
        values, added = (
            unfolded(absorbed(rows, core)),
            unfolded(absorbed(row_sizes, size)),
        )
        mixture, rows, row_sizes = _decomposed(values, added, is_plain, tolerance)
        found.append(mixture.reshape(count, core.shape[1], -1))
    return None if rows.min() < 0 else [*found[:-1], found[-1] @ rows]


def _decomposed(
    values: Array, sizes: Array, is_plain: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Write the rows of `values` as nonnegative combinations of a few.

    Return the coefficients, those few rows, and the sizes of what was added in them.
    """

    def cleared(rows: Array, sizes: Array) -> Array:
        return np.where(np.abs(rows) > tolerance * sizes, rows, 0.0)

    def is_signed(rows: Array) -> Array:
        return np.where(is_plain, rows < 0, rows != 0)

    values = cleared(values, sizes)
    sizes = sizes * (values != 0)
    rows: list[Array] = []
    row_sizes, shares = [], []
    while len(left := np.flatnonzero(is_signed(values).any(axis=1))):
        if len(rows) == _MOST_SIGNED:
            raise Undecided
        # The row with the least to spare is the one that the most others exceed.
        part, signed = values[left], is_signed(values[left])
        spare = (part * ~signed).sum(axis=1) / np.abs(part * signed).sum(axis=1)
        row, row_size = part[spare.argmin()], sizes[left[spare.argmin()]]
        owed = is_signed(row)
        share = np.maximum((part[:, owed] / row[owed]).max(axis=1), 0.0)[:, None]
        rest = cleared(part - share * row, sizes[left] + share * row_size)
        is_served = ~is_signed(rest).any(axis=1)
        values[left[is_served]] = rest[is_served]
        shares.append(np.zeros(len(values)))
        shares[-1][left[is_served]] = share[is_served, 0]
        rows.append(row)
        row_sizes.append(row_size)
    is_used = np.count_nonzero(values, axis=0) > 0
    is_used[0] |= not (rows or is_used.any())  # a bond needs an index, even for zero
    units = np.eye(len(is_used))[is_used]
    mixture = np.column_stack([*shares, values[:, is_used]])
    return mixture, np.vstack([*rows, units]), np.vstack([*row_sizes, units])


def _factors(f: Products, margin: float) -> tuple[Array, Array, float]:
    """Return the two factors, and `margin` with the round-off of bounding them."""
    rounding = 4 * EPS * (len(f.weights) + 4) * float(np.abs(f.weights).sum())
    return f.table(0) * f.weights, f.table(1), margin + rounding
