"""The distance in the 1-norm between a nonnegative train and a signed one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._results import cores as tt
from ..._results.draws import draw_states
from ..._types import Array

_EXACT_STATES = 2**21
_DRAWS = 2**13


def distance(
    q: tt.Cores, x: tt.Cores, weights: Sequence[Array], rng: np.random.Generator
) -> float:
    """Return ``|q - x|_1``, where both sum to one."""
    if math.prod(tt.shape(x)) <= _EXACT_STATES:
        return float(np.abs(tt.to_dense(q) - tt.to_dense(x)).sum())
    bound = tt.distance(tt.divided(q, weights), tt.divided(x, weights))
    states = draw_states(q, _DRAWS, rng)
    excess = 2 * np.maximum(1 - tt.entries(x, states) / tt.entries(q, states), 0)
    margin = 3 * excess.std() / math.sqrt(_DRAWS) + 2 / _DRAWS
    return float(min(bound, excess.mean() + margin))
