"""Two responses, on either side of an eigenvalue, that the checker accepts."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._proof.factored import Candidate, Finding
from ..._proof.proof import Proof
from ..._types import EPS
from .krylov import Krylov
from .modes import NEAREST
from .space import Residual, Space, State

_WIDENING, _GENEROUS = 4, 30  # times a predicted width
_ROUNDINGS = 8  # that the checker allows a sparse product, relative to its sizes


def least_widths(
    space: Space, krylov: Krylov, residual: Residual, share: float
) -> tuple[float, float]:
    """Predict the distance from the root at which a response's residual reaches b.

    That response is nearly ``share * X / distance``, where X has this `residual`. Also
    return the part that is due to round-off.
    """
    K, V, _ = space.candidate(krylov.vector)
    height = np.abs(K).max(axis=0) @ np.abs(V).max(axis=0)
    noise = EPS * space.norm * max(NEAREST, _ROUNDINGS * share * height)
    unsolved = krylov.residual * abs(krylov.distance) * height
    return noise + share * (residual.peak + 2 * unsolved), noise


def widths(predicted: float, noise: float, wanted: float, narrow: float) -> list[float]:
    """Return the half-widths to try, of which only round-off may exceed `wanted`.

    Each check costs as much as a solve, and far more where its margin is slim. So
    the first is generous, as long as it is still `narrow`.
    """
    widest = max(wanted, predicted)
    first = min(max(narrow, 2 * predicted), _GENEROUS * predicted)
    tries = {min(first, widest), widest}
    # The checker allows for the worst round-off, which grows with the rank.
    tries |= {max(factor * noise, widest) for factor in (_WIDENING, _GENEROUS)}
    return sorted(tries)


def bracket(
    side_of_root: Callable[[float, Candidate], Finding],
    space: Space,
    krylov: Krylov,
    reaches: Sequence[float],
) -> tuple[Proof, State | None, bool]:
    """Try ever wider brackets around the eigenvalue.

    Also return where the last one failed, and whether a higher mode was proved.
    """
    ends = []
    for direction in (1, -1):
        for reach in reaches:
            shift = krylov.shift - krylov.distance + direction * reach
            side, state = side_of_root(shift, space.candidate(krylov.response(shift)))
            if side == -direction:
                ends.append(shift)
                break
        else:
            return Proof(), state, side == 1
    return Proof(ends[1], ends[0]), None, False
