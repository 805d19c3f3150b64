"""Which bonds to try, and from where."""

from __future__ import annotations

import math

import numpy as np

from ..._results import cores as tt
from ..._types import Array
from ..marginals import probabilities, with_marginals
from .error import distance
from .sweeps import improved


def nonnegative_cores(
    x: tt.Cores, tol: float, max_rank: int, rng: np.random.Generator
) -> tuple[tt.Cores, float]:
    """Return cores with the marginals of x, which sums to one, and their distance."""
    marginals = [probabilities(marginal) for marginal in tt.marginals(x)]
    weights = tt.best_weights(x)
    y = tt.rounded(tt.divided(x, weights), 1e-2 * tol)
    y = tt.times(y, 1 / tt.norm(y))
    best = tt.product(marginals)
    error = distance(best, x, weights, rng)
    q, rank = [core + 1e-8 * core.max() for core in tt.divided(best, weights)], 1
    while error > tol and rank < max_rank:
        rank = min(max(2, math.ceil(1.5 * rank)), max_rank)
        q = improved(y, _split(q, rank, rng), 40)
        fit = with_marginals(tt.scaled(q, weights), marginals)
        fit_error = distance(fit, x, weights, rng)
        if fit_error < error:
            best, error = fit, fit_error
    return best, error


def _split(q: tt.Cores, rank: int, rng: np.random.Generator) -> tt.Cores:
    q, shape = list(q), tt.shape(q)
    for k in range(1, len(q)):
        bond = min(rank, math.prod(shape[:k]), math.prod(shape[k:]))
        parents = np.arange(bond) % len(q[k])
        shares: Array = 0.1 + rng.random((*q[k - 1].shape[:2], bond))
        shares /= shares @ np.equal.outer(parents, parents)
        q[k - 1], q[k] = q[k - 1][..., parents] * shares, q[k][parents]
    return q
