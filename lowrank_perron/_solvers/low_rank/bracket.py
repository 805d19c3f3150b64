"""Two responses, on either side of an eigenvalue, that the checker accepts."""

from __future__ import annotations

import numpy as np

from ..._proof.factored import Checker
from ..._proof.proof import Proof
from ..._types import EPS
from .modes import NEAREST, Mode
from .space import Residual, Space, State

_WIDENING = 4  # of a bracket that the checker refused


def least_width(
    space: Space, mode: Mode, residual: Residual | None, share: float
) -> float:
    """Predict the distance from the root at which a response's residual reaches b.

    That response is nearly ``share * X / distance``. With no `residual` for X, count
    only round-off.
    """
    K, V, _ = space.candidate(mode.right)
    height = np.abs(K).max(axis=0) @ np.abs(V).max(axis=0)
    noise = NEAREST / 4 * EPS * space.norm * max(4.0, share * height)
    if residual is None:
        return noise
    unsolved = mode.krylov.residual * abs(mode.krylov.distance) * height
    return noise + share * (residual.peak + 2 * unsolved)


def bracket(
    checker: Checker, space: Space, mode: Mode, width: float, widest: float
) -> tuple[Proof, State | None, bool]:
    """Try ever wider brackets around the eigenvalue.

    Also return where the last one failed, and whether a higher mode was proved.
    """
    # Each check costs as much as a solve, so the strides are few and long.
    widest = max(widest, _WIDENING * width)
    middle = [(width * widest) ** 0.5] if widest > _WIDENING**3 * width else []
    widths = [width, *middle, widest]
    ends = []
    for direction in (1, -1):
        for reach in widths:
            shift = mode.eigenvalue + direction * reach
            Y = space.candidate(mode.krylov.response(shift))
            side, state = checker.side_of_root(shift, Y)
            if side == -direction:
                ends.append(shift)
                break
        else:
            return Proof(), state, side == 1
    return Proof(ends[1], ends[0]), None, False
