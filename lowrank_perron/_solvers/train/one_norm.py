"""An estimate of the 1-norm of a signed train, by sequential importance sampling.

With weights w of unit norm, Cauchy and Schwarz bound the 1-norm of all that follows a
partial state by the Frobenius norm of that part of x / w. Far from a product the bound
is exponentially too large. But each index that is drawn in proportion to it makes the
bound tighter by a known factor, until at the last axis it is exact.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._results import cores as tt
from ..._types import Array

_DRAWS = 128  # they give it to some 20%


def one_norm(x: tt.Cores, weights: Sequence[Array], rng: np.random.Generator) -> float:
    """Return an unbiased estimate, which is the sharper the nearer w**2 is to |x|."""
    rows, log = np.ones((1, 1)), 0.0
    for core, w in zip(
        tt.right_orthogonal(tt.divided(x, weights)), weights, strict=True
    ):
        reached = tt.unfolded(tt.absorbed(rows, core))
        lengths = np.sqrt(np.einsum("ts,ts->t", reached, reached))
        bounds = np.cumsum(lengths.reshape(len(rows), -1) * w)
        if not 0 < bounds[-1] < math.inf:
            return float(bounds[-1])
        log += math.log(bounds[-1] / len(rows))
        marks = (np.arange(_DRAWS) + rng.random()) * (bounds[-1] / _DRAWS)
        drawn = np.searchsorted(bounds, marks)
        rows = reached[drawn] / lengths[drawn, None]
    return math.exp(min(log, 700.0))
