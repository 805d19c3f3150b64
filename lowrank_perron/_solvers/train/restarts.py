"""A trickle of mass into every well, which keeps each in view and tests the answer.

Mass that moves between wells more slowly than the residual resolves makes no
correction. A train can then come to rest with any weights on its wells, or lose one for
good. So the early passes add a source, as if the chain were restarted at a small rate:
in the wells, and tilted at random, which disturbs the slow modes that have no well of
their own. It takes other shares and the opposite tilt in each pass.

The rate is kept near the residual, and falls with it. While the source still moves the
answer, so could the residual. Once it does not, it is taken away. A well that grows
faster than the answer is fed like the others, and takes over.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._results import cores as tt
from ..._types import Array
from .sweep import Source
from .weights import Norm

_TILT = 0.5, 1.5  # the range of the logarithm of the tilt across one axis
_FEW_AXES = 4  # on more, each is tilted less, so that the whole moves no further
_LEAST_SHARE = 0.2


class Restarts:
    """The `wells`, each tilted both ways along the marginals `guides`."""

    def __init__(
        self,
        wells: Sequence[tt.Cores],
        guides: Sequence[Array],
        rng: np.random.Generator,
    ) -> None:
        strength = min(1.0, math.sqrt(_FEW_AXES / len(guides)))
        tilts = [np.exp(strength * _log_tilt(p, rng)) for p in guides]
        self._trains = [f(x, tilts) for f in (tt.scaled, tt.divided) for x in wells]
        self._ramp = np.geomspace(1, _LEAST_SHARE, len(wells))
        self._sizes, self._count = np.ones(len(self._trains)), 0
        self.source = Source.of(self._trains)

    def measure(self, norm: Norm) -> None:
        """Learn the size of each train, whenever the norm has changed."""
        self._sizes = np.array([norm.of(x) for x in self._trains])

    def shares(self, rate: float) -> Array:
        """Return those of the next pass, which give a source of about this norm."""
        self._count += 1
        shares = np.zeros((2, len(self._ramp)))
        shares[self._count % 2] = np.roll(self._ramp, self._count)
        return np.nan_to_num(rate * shares.ravel() / self._sizes)


def _log_tilt(marginal: Array, rng: np.random.Generator) -> Array:
    quantile = np.cumsum(marginal) - marginal / 2
    return rng.choice([-1, 1]) * rng.uniform(*_TILT) * (quantile - 0.5)
