"""The signs and the symmetry of the entries of a sum of terms, on any number of axes.

The entries that move along a given set of axes, and stay put on the others, are a sum
of products too: over the pairs (to, from) of the former, and the indices of the latter.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from .._operators.factor import Factor, is_diagonal
from .._operators.terms import Term
from .._proof.magnitudes import SIGN_NOISE, tabulate
from .._superlu import sparse_lu
from .._types import Array, Shape
from .nonnegative import MOST_ENTRIES, Undecided, is_nonnegative, vanishes
from .products import Product, Products

#: A weight, and the factors that are not the identity, by axis.
LocalTerm = tuple[float, dict[int, Factor]]

_MOST_OPTIONAL = 6  # axes along which one term may either move or stay: 2**6 cases
#: The ridge that fixes the free constants of the scalings, and the steps that undo it.
_RIDGE, _REFINEMENTS = 1e-13, 4


def local_terms(terms: Sequence[Term]) -> list[LocalTerm]:
    """Leave out the identities, so that later work is linear in what is left."""
    return [(term.weight, term.acting()) for term in terms]


class Moves:
    """The entries off the diagonal.

    Raises
    ------
    Undecided
        If they are too many to tabulate.
    """

    def __init__(self, shape: Shape, terms: Sequence[LocalTerm]) -> None:
        self._shape = shape
        moving: list[dict[Factor, None]] = [{} for _ in shape]
        for _, own in terms:
            for axis, factor in own.items():
                if not is_diagonal(factor):
                    moving[axis][factor] = None
        #: For each axis that moves, the (to, from) of its moves and of their reverses.
        self._pairs: dict[int, tuple[Array, Array]] = {}
        #: For each factor, its entries at those pairs, and the entries opposite.
        rates: dict[tuple[int, Factor], Array] = {}
        for axis, factors in enumerate(moving):
            if sum(f.nnz for f in factors) * len(factors) > MOST_ENTRIES:
                raise Undecided
            if factors:
                moves = [_off_diagonal(f) for f in factors]
                both = [m for i, j, v in moves for m in ((i, j, v), (j, i, v))]
                rows, columns, table = tabulate(both, shape[axis])
                self._pairs[axis] = rows, columns
                keys = ((axis, factor) for factor in factors)
                tables = table.T.reshape(len(factors), 2, len(rows))
                rates.update(zip(keys, tables, strict=True))
        #: By the axes that move: the products of the entries, and of those opposite.
        self._groups: dict[tuple[int, ...], tuple[list[Product], list[Product]]] = {}
        for weight, own in terms:
            stays = {axis: factor.diagonal() for axis, factor in own.items()}
            can_move = [
                k for k in own if (k, own[k]) in rates and rates[k, own[k]].any()
            ]
            for axes in _moving_sets(can_move, stays):
                for side, group in enumerate(self._groups.setdefault(axes, ([], []))):
                    moved = {axis: rates[axis, own[axis]][side] for axis in axes}
                    group.append((weight, stays | moved))

    def are_nonnegative(self, misfit: float) -> bool | None:
        """Say whether the operator is Metzler, but for round-off. None is unknown."""
        answers = set()
        for axes, (parts, _) in self._groups.items():
            if not all(
                w >= 0 and all(v.min() >= 0 for v in p.values()) for w, p in parts
            ):
                answers.add(is_nonnegative(self._sum(axes, parts, SIGN_NOISE), misfit))
        return False if False in answers else None if None in answers else True

    def symmetrising_logs(self) -> list[Array] | None:
        """Return g, a vector an axis, with ``A[y, x] exp(g[x] - g[y])`` symmetric.

        Each pair of opposite moves gives a linear equation. A few suffice to fix g,
        which is then checked against all of them.
        """
        offsets = np.cumsum([0, *self._shape])
        blocks = list(self._equations(offsets))
        solution = np.zeros(offsets[-1])
        if any(logs.any() for _, logs in blocks):
            logs = np.concatenate([logs for _, logs in blocks])
            matrix = _differences([ends for ends, _ in blocks], offsets[-1])
            normal = matrix.T @ matrix
            ridge = _RIDGE * sparse.diags(normal.diagonal() + 1)
            if not np.isfinite(logs).all() or not (lu := sparse_lu(normal + ridge)):
                return None
            for _ in range(_REFINEMENTS):
                solution += lu.solve(matrix.T @ (logs - matrix @ solution))
        found = [g - g.max() for g in np.split(solution, offsets[1:-1])]
        return found if self._is_symmetric(found) else None

    def _equations(self, offsets: Array) -> Iterator[tuple[Array, Array]]:
        """Yield those of all moves along one axis, beside one move along the others.

        Their unknowns are indexed by (move, axis, to or from).
        """
        for axes, sides in self._groups.items():
            weights = np.array(
                [
                    w * np.prod([v.mean() for k, v in p.items() if k not in axes])
                    for w, p in sides[0]
                ]
            )
            tables = [{k: np.array([p[k] for _, p in s]) for k in axes} for s in sides]
            peaks = np.array([np.abs(tables[0][k]).argmax(axis=1) for k in axes])
            for place, axis in enumerate(axes):
                others = [k for k in axes if k != axis]
                for picks in {tuple(p) for p in np.delete(peaks, place, 0).T.tolist()}:
                    fixed = dict(zip(others, picks, strict=True))
                    there, back = (_along(weights, t, axis, fixed) for t in tables)
                    # A move with no reverse is left to the check.
                    used = np.flatnonzero(np.sign(there) * np.sign(back) > 0)
                    pairs = {axis: used} | {
                        k: np.full(len(used), pick) for k, pick in fixed.items()
                    }
                    logs = np.log(np.abs(there[used])) - np.log(np.abs(back[used]))
                    ends = [
                        [offsets[k] + end[p] for end in self._pairs[k]]
                        for k, p in pairs.items()
                    ]
                    yield np.array(ends).transpose(2, 0, 1), logs / 2

    def _is_symmetric(self, logs: list[Array]) -> bool:
        # A difference of logarithms is rounded in proportion to their size.
        tolerance = SIGN_NOISE * (1 - min(g.min() for g in logs))
        steps = {k: logs[k][j] - logs[k][i] for k, (i, j) in self._pairs.items()}
        for axes, sides in self._groups.items():
            parts = [
                (sign * w, p | {k: p[k] * np.exp(sign * steps[k]) for k in axes})
                for sign, side in zip((1, -1), sides, strict=True)
                for w, p in side
            ]
            if not vanishes(self._sum(axes, parts, len(axes) * tolerance)):
                return False
        return True

    def _sum(
        self, axes: tuple[int, ...], parts: list[Product], tolerance: float
    ) -> Products:
        """Return the sum of some products, on the axes that they involve alone."""
        used = sorted({axis for _, vectors in parts for axis in vectors})
        shape = [len(self._pairs[k][0]) if k in axes else self._shape[k] for k in used]
        place = {axis: index for index, axis in enumerate(used)}
        parts = [(w, {place[k]: v for k, v in p.items()}) for w, p in parts]
        return Products((*shape, 1)[: max(len(shape), 2)], parts, tolerance)


def _differences(blocks: list[Array], size: int) -> sparse.csr_array:
    """Return the matrix that takes g to ``g[to] - g[from]``, with a row a move."""
    columns = np.concatenate(blocks, axis=None)
    counts = np.repeat([2 * b.shape[1] for b in blocks], list(map(len, blocks)))
    rows = np.repeat(np.arange(len(counts)), counts)
    signs = np.resize([1.0, -1.0], len(columns))
    return sparse.csr_array((signs, (rows, columns)), (len(counts), size))


def _off_diagonal(factor: Factor) -> tuple[Array, Array, Array]:
    rows, columns, values = factor.entries()
    off = rows != columns
    return rows[off], columns[off], values[off]


def _moving_sets(
    can_move: list[int], stays: dict[int, Array]
) -> Iterator[tuple[int, ...]]:
    """Yield each set of axes along which a term has an entry off the diagonal."""
    choices = [((k,), ()) if stays[k].any() else ((k,),) for k in sorted(can_move)]
    if sum(len(choice) > 1 for choice in choices) > _MOST_OPTIONAL:
        raise Undecided
    return filter(None, (sum(picked, ()) for picked in itertools.product(*choices)))


def _along(
    weights: Array, tables: dict[int, Array], axis: int, fixed: dict[int, int]
) -> Array:
    """Return the mean rate of each move along `axis`, beside the `fixed` moves."""
    for other, pick in fixed.items():
        weights = weights * tables[other][:, pick]
    rates = weights @ tables[axis]
    return rates * (
        np.abs(rates) > SIGN_NOISE * (np.abs(weights) @ np.abs(tables[axis]))
    )
