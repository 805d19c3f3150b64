"""Two responses, on either side of an eigenvalue, that the checker accepts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._proof.factored import Candidate, Finding
from ..._proof.proof import Proof
from ..._types import EPS
from .krylov import Krylov
from .modes import NEAREST
from .space import Residual, Space, State

_GENEROUS, _WIDENING = 30, 4  # times the predicted width: at first, and at the last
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


def bracket(
    side_of_root: Callable[[float, Candidate], Finding],
    space: Space,
    krylov: Krylov,
    width: float,
    widest: float,
) -> tuple[Proof, State | None, bool]:
    """Try ever wider brackets around the eigenvalue.

    Also return where the last one failed, and whether a higher mode was proved.
    """
    # Each check costs as much as a solve, and far more where its margin is slim.
    widths = sorted({min(_GENEROUS * width, max(widest, width)), max(widest, width)})
    widths += [_WIDENING * width] if width > widest / 2 else []
    ends = []
    for direction in (1, -1):
        for reach in widths:
            shift = krylov.shift - krylov.distance + direction * reach
            side, state = side_of_root(shift, space.candidate(krylov.response(shift)))
            if side == -direction:
                ends.append(shift)
                break
        else:
            return Proof(), state, side == 1
    return Proof(ends[1], ends[0]), None, False
