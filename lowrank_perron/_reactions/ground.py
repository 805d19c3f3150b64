"""Showing that a network has one end, so that its start does not matter.

A species that can die out does, but the way there may cover millions of states. They
need not be solved for if every state leads to the same one, the ground state: the only
closed class is then that of the ground state.

A reaction is monotone if more molecules never stop it, as with mass action. If such
reactions can remove a lone molecule of a species and leave nothing behind, they can do
so in any company. If that holds for every species that the conserved totals do not
determine, every state can be emptied of those, one molecule at a time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._types import Array
from .frontier import approached
from .scheme import Scheme
from .states import Moves

_RUNS, _JUMPS, _DOUBLINGS = 64, 512, 5
#: A count that escapes is twice as high after twice the jumps, and one that only
#: diffuses is 1.4 times as high.
_ESCAPING = 1.6


def ground_state(scheme: Scheme, lows: Array, tops: Mapping[str, int]) -> Array | None:
    """Return a state that every other leads to, or None if none is found.

    Of species that a total ties together, those with the least `lows` are emptied. A
    function is taken to be monotone if it is so up to `tops`.
    """
    monotone = [r for r in scheme.reactions if r.is_monotone(scheme.fixed, tops)]
    moves = Moves(replace(scheme, reactions=monotone), {})
    is_capped = np.isin(scheme.moving, list(scheme.caps))
    emptied = scheme.independent(np.lexsort((lows, ~is_capped)))
    target = np.full(len(lows), np.nan)
    target[emptied] = 0
    ground = moves.start
    for i in emptied:
        # The capped species come first. What is left of them, such as a free enzyme,
        # is then always there to help.
        lone = ground * (is_capped[:, None] & ~is_capped[i])
        lone[i] = 1
        end = approached(moves, lone, target)
        if end[emptied].any():
            return None
        ground = ground + ground[i] * (end - lone)
    return ground


def seems_to_escape(moves: Moves, tops: Mapping[str, int]) -> bool:
    """Say whether runs from the start pass `tops`, and keep rising.

    Noise in a scarce species can drive an escape that the rate equations lack.
    """
    states, rng = moves.start.repeat(_RUNS, axis=1), np.random.default_rng(0)
    far = np.array([tops[s] for s in moves.names])
    for k in range(_DOUBLINGS + 1):
        before = states.max(axis=1)
        for _ in range(_JUMPS * 2 ** max(k - 1, 0)):
            states, rates = moves.jump(states, rng)
            if not rates.any():
                return False
        if k and (states.max(axis=1) <= np.maximum(far, _ESCAPING * before)).all():
            return False
    return True
