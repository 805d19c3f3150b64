"""Giving a nonnegative train, or a pair of factors, exactly the marginals asked for.

Nonnegative cores are a hidden Markov model: the bonds are its states, and each core
holds the chances of a point and the next state. Two steps keep the bonds and the signs.

1. Proportional fitting rescales the slices of each core in turn. It tends to the
   nearest train in relative entropy, but slowly where axes are tightly coupled, and
   never where a slice is empty.
2. One sweep of transport then ends the matter. At each axis it takes the excess from
   the points that have too much, state by state, and deals it to those that have too
   little. That moves no more mass than the marginal was out by, and leaves the axes
   before it alone.

Every marginal probability comes out to a small relative error, however small it is.

References
----------
J. Altschuler, J. Weed and P. Rigollet, Near-linear time approximation algorithms for
optimal transport via Sinkhorn iteration, NeurIPS (2017), for the second step.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._results import cores as tt
from .._types import EPS, TINY, Array

_MAX_SWEEPS = 30
_GAIN = 0.8  # a sweep that leaves more of the mismatch than this is the last
_SETTLED = 1e-3  # and so is one that leaves this little of the first mismatch
_SLACK = 16 * EPS  # exceeds the round-off in a total of one


def probabilities(marginal: Array, graded: bool) -> Array:
    """Return a distribution that is as near the truth as a signed marginal is.

    Negative entries are noise, and dropping only that half of it would bias every
    moment. So as much mass goes from the smallest positive ones, which costs no more
    in the 1-norm than was gained; unless they are `graded`, and so are not noise.
    """
    kept = np.maximum(marginal, 0)
    if not graded and marginal.min() < 0:
        small = np.flatnonzero((kept > 0) & (kept <= -marginal.min()))
        small = small[np.argsort(kept[small])]
        kept[small[np.cumsum(kept[small]) <= (kept - marginal).sum()]] = 0
    return kept / kept.sum() if kept.any() else np.full(len(kept), 1 / len(kept))


def with_marginals(q: tt.Cores, targets: Sequence[Array]) -> tt.Cores:
    """Return cores near a multiple of q whose marginals are the distributions given."""
    mismatches = []
    for _ in range(_MAX_SWEEPS):
        q, mismatch = _rescaled(q, targets)
        mismatches.append(mismatch)
        if mismatch <= max(_SETTLED * mismatches[0], _SLACK * len(q)):
            break
        if len(mismatches) > 1 and mismatch > _GAIN * mismatches[-2]:
            break
    return _transported(as_chances(q), targets)


def as_chances(q: tt.Cores) -> tt.Cores:
    """Scale to a total of one, with each ``core[a]`` summing to one or being empty."""
    cores, after = [], np.ones(1)
    for core in reversed(q):
        core = core * after
        after = core.sum(axis=(1, 2))
        cores.append(core / np.maximum(after, TINY)[:, None, None])
        after = after / after.max()
    return cores[::-1]


def _rescaled(q: tt.Cores, targets: Sequence[Array]) -> tuple[tt.Cores, float]:
    """Sweep once, and return also the sum of the mismatches met on the way."""
    cores, states, mismatch = [], np.ones(1), 0.0
    for core, target in zip(as_chances(q), targets, strict=True):
        joint = tt.absorbed(states[None], core)[0]
        current = joint @ np.ones(joint.shape[1])
        mismatch += np.abs(current - target).sum()
        # A slice that holds next to nothing has no shape worth magnifying.
        usable = current > np.maximum(EPS * target, TINY)
        ratio = np.divide(target, current, out=np.ones_like(target), where=usable)
        if not ratio @ current:  # none of the mass is where it should be
            ratio[:] = 1
        cores.append(core * ratio[:, None])
        states = ratio @ joint
        states /= states.sum()
    return cores, mismatch


def _transported(chances: tt.Cores, targets: Sequence[Array]) -> tt.Cores:
    cores, states = [], np.ones(1)
    for core, target in zip(chances, targets, strict=True):
        joint = tt.absorbed(states[None], core)[0]
        current = joint @ np.ones(joint.shape[1])
        kept = (1 - _SLACK) * np.minimum(current, target)
        share = kept / np.maximum(current, TINY)
        freed = (core @ np.ones(core.shape[2])) @ (1 - share)
        # The totals freed and lacking differ by round-off, which all points share.
        lacking = target - kept
        lacking = np.maximum(lacking + target * (states @ freed - lacking.sum()), 0)
        # Mass that arrives at a point goes on as the mass already there does.
        onward = joint + (EPS * current + TINY / EPS)[:, None] * joint.sum(axis=0)
        onward *= (lacking / lacking.sum() / onward.sum(axis=1))[:, None]
        cores.append(core * share[:, None] + freed[:, None, None] * onward)
        states = states @ cores[-1].sum(axis=1)
    return cores
