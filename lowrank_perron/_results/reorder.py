"""Moving a train's axes into another order, by exchanges of neighbours."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .._factored import dense_svd, rank_for, thin_qr
from . import cores as tt

_LARGEST_SWAP = 2e10  # flops in all the decompositions of a change of order


def swaps(order: Sequence[int], target: Sequence[int]) -> tuple[bool, list[int]]:
    """Return whether to turn the train round, and each k to exchange with k + 1."""
    position = {axis: k for k, axis in enumerate(target)}
    places = [position[axis] for axis in order]
    if places == sorted(places):
        return False, []
    inversions = sum(a > b for a, b in itertools.combinations(places, 2))
    turn = 4 * inversions > len(places) * (len(places) - 1)  # turning round is free
    places = places[::-1] if turn else places
    exchanges = []
    while places != sorted(places):
        for k in range(len(places) - 1):
            if places[k] > places[k + 1]:
                places[k], places[k + 1] = places[k + 1], places[k]
                exchanges.append(k)
    return turn, exchanges


def reordered(
    x: tt.Cores,
    order: Sequence[int],
    target: Sequence[int],
    tol: float,
    max_rank: int | None = None,
    exact: bool = False,
) -> tt.Cores | None:
    """Return cores in `order` with their axes in `target`; None if that takes too long.

    Each exchange loses at most a relative `tol` in the Frobenius norm, unless it would
    need a larger rank than `max_rank`. It is then cut, or if `exact`, given up.
    """
    turn, exchanges = swaps(order, target)
    x = tt.flipped(x) if turn else list(x)
    centre, flops = len(x), 0.0  # the cores on either side of the centre are orthogonal
    for k in exchanges:
        if centre > k:
            x, centre = tt.right_orthogonal(x), 0
        for j in range(centre, k):
            Q, R = thin_qr(tt.unfolded(x[j]))
            x[j : j + 2] = Q.reshape(*x[j].shape[:2], -1), tt.absorbed(R, x[j + 1])
        (p, m, _), (_, n, s) = x[k].shape, x[k + 1].shape
        flops += 20.0 * p * n * m * s * min(p * n, m * s)
        if flops > _LARGEST_SWAP:
            return None
        pair = np.tensordot(x[k], x[k + 1], 1).transpose(0, 2, 1, 3)
        U, sigma, V = dense_svd(pair.reshape(p * n, m * s))
        needed = rank_for(sigma / (sigma[0] or 1.0), tol)
        rank = min(needed, max_rank or needed)
        if exact and rank < needed:
            return None
        x[k] = U[:, :rank].reshape(p, n, rank)
        x[k + 1] = (V[:, :rank] * sigma[:rank]).T.reshape(rank, m, s)
        centre = k + 1
    return x
