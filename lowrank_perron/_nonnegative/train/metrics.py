"""The chi-square norm of a train, an axis at a time.

The weight ``1 / p(past)`` is the product, along the axes, of ``1 / p(i | past)``. On
the few functions of the past that a bond holds, each factor acts as a small matrix for
each point i: a *metric*. Were the axes independent it would be the number ``1 / p(i)``,
and the norm a weighted Frobenius norm. That norm is blind to all modes of a law but
one, and this is not.

The metrics are averages over a sample of pasts, drawn from nonnegative cores.
"""

from __future__ import annotations

import numpy as np

from ..._results import cores as tt
from ..._types import TINY, Array
from .futures import thinned

_PASTS = 128, 5  # in a sample: in all, and for each state
# A chance is raised to this share of the most that any state gives its point. Else the
# metrics would magnify what the cores have missed, and mislead once they had moved.
_DAMPING = 0.25
_FLOOR = 1e-2  # of the likeliest point's chance: far tails add little to the 1-norm
_RIDGE = 1e-12  # exceeds the round-off in a Gram matrix, relative to its diagonal


def metrics_of(q: tt.Cores, rng: np.random.Generator) -> list[Array]:
    """Return each axis's metrics, for cores that are chances. The point comes first.

    Their basis is the states of the bond before, made orthonormal by `whitened`.
    """
    metrics, pasts, masses = [], np.ones((1, 1)), np.ones(1)
    for core in q:
        r, _, s = core.shape
        sizes, emitted = pasts.sum(axis=1, keepdims=True), core.sum(axis=2)
        chances, most = pasts @ emitted / sizes, emitted.max(axis=0)
        most += _FLOOR * most.max()
        weights = 1 / np.maximum(chances, _DAMPING * most)
        # Each past keeps its norm, or over many axes one mode would swamp the others.
        weights /= (chances**2 * weights).sum(axis=1, keepdims=True)
        rows = pasts / np.sqrt(sizes)
        basis = whitened(rows.T @ rows, rows.T)[1]
        # What the sample does not span has the weight 1 / most.
        seen = [(basis * weight) @ basis.T for weight in (weights - 1 / most).T]
        metrics.append(np.array(seen) + np.eye(r) / most[:, None, None])

        # Half of the sample is shared equally by the states, however rare they are.
        masses = masses @ core.sum(axis=1)
        shares = pasts @ (core @ (s + 1 / (masses + TINY)))
        chosen, factors = thinned(shares.ravel(), _PASTS[0] + _PASTS[1] * s, rng)
        pasts = tt.unfolded(tt.absorbed(pasts, core))[chosen] * factors[:, None]
    return metrics


def whitened(gram: Array, products: Array) -> tuple[Array, Array]:
    """Return coordinates in the orthonormal basis that is nearest to some functions.

    They are, as columns, those of the functions at unit norm, and of others whose inner
    `products` with them are given. Unlike that of Gram and Schmidt, this basis moves
    little when nearly dependent functions do.
    """
    sizes = np.sqrt(gram.diagonal())[:, None] + TINY
    values, vectors = np.linalg.eigh(gram / sizes / sizes.T)
    roots = np.sqrt(np.abs(values) + _RIDGE)
    return vectors * roots @ vectors.T, vectors / roots @ (
        vectors.T @ (products / sizes)
    )
