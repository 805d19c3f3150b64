"""The signed array that cores are fitted to, and their distance from it in the 1-norm.

Up to a few million states the distance is summed. Beyond, it is the lesser of a bound
and an estimate. The bound is ``|(q - x) / w|_2 |w|_2``, by Cauchy and Schwarz. The
estimate draws states from q, since ::

    |q - x|_1 = 2 sum(q) E[max(1 - x / q, 0)] + sum(x) - sum(q).

Where x is not negative the quantity averaged lies between 0 and 1. So, unlike the
usual weights of importance sampling, it has no heavy tail, and mass that q has missed
altogether shows as an excess everywhere else.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._results import cores as tt
from ..._results.draws import draw_states
from ..._types import Array
from ..marginals import probabilities, with_marginals
from ..spec import FitSpec
from . import dense

_SUMMED_STATES = 2**21  # forming so many costs no more than drawing a sample
_NUMPY_AXES = 32  # the most that an array may have in numpy 1
_BATCH, _MOST_DRAWS = 2**13, 2**17
_SIGMAS = 3  # standard errors that are added to the estimate
_UNSEEN = 3  # an event that no draw met has at most this chance, over the draws (95%)
_MARGIN = 0.15  # draws go on until those two allowances are this share of the estimate


class Fit(NamedTuple):
    """Nonnegative cores, and their relative distance from the target."""

    cores: tt.Cores
    error: float


class TrainTarget:
    """A signed array that sums to one, given as cores or at full size.

    Attributes
    ----------
    cores : list of ndarray
        The array, to the relative accuracy that it was given with.
    dense : ndarray or None
        The array, if it was given at full size or is small.
    marginals, weights : list of ndarray
        For each axis, its distribution and its part of w.
    norm, kappa : float
        The Frobenius norms of x and of ``x / w``.
    """

    def __init__(self, signed: tt.Cores | Array, spec: FitSpec) -> None:
        self.as_distribution, self._rng = spec.as_distribution, spec.rng
        self.dense: Array | None = None
        self._weighted: tt.Cores | Array
        if isinstance(signed, list):
            self.cores = tt.times(signed, 1 / (tt.total(signed) or 1.0))
            if (
                math.prod(tt.shape(signed)) <= _SUMMED_STATES
                and len(signed) <= _NUMPY_AXES
            ):
                self.dense = tt.to_dense(self.cores)
            sums, self.weights = tt.marginals(self.cores), tt.best_weights(self.cores)
            self._weighted = tt.divided(self.cores, self.weights)
            self.norm, self.kappa = tt.norm(self.cores), tt.norm(self._weighted)
        else:
            self.dense = np.divide(signed, signed.sum() or 1.0, order="C")
            self.cores = dense.exact_cores(self.dense)
            sums = dense.marginals(self.dense)
            self._weighted, self.weights = dense.weighted(self.dense)
            self.norm = float(np.linalg.norm(self.dense))
            self.kappa = float(np.linalg.norm(self._weighted))
        self.shape = tt.shape(self.cores)
        self.marginals = [probabilities(marginal, spec.tails) for marginal in sums]

    def weighted(self, tol: float, max_rank: int) -> tt.Cores:
        """Return ``x / w`` at unit norm, rounded to move x by `tol` at most."""
        if isinstance(self._weighted, list):
            y = tt.rounded(self._weighted, tol / self.kappa, max_rank)
        else:
            y = tt.from_dense(self._weighted, tol / self.kappa, max_rank)
        return tt.times(y, 1 / tt.norm(y))

    def exact(self, support: Array | None = None) -> Fit:
        """Return the positive part on `support`, with bonds as large as can be."""
        assert self.dense is not None
        positive = np.maximum(self.dense, 0) * (1 if support is None else support)
        q = dense.exact_cores(positive / positive.sum())
        # The entries of a train are sums that cancel, and its marginals are sharper.
        if isinstance(self._weighted, list) and support is None:
            q = with_marginals(q, self.marginals)
        return self.measured(q, 0.0)

    def measured(self, q: tt.Cores, resolution: float) -> Fit:
        """Give q, which sums to one, the sum or else the norm of x, and measure it.

        No effort goes into showing that the distance is below `resolution`.
        """
        if self.dense is not None:
            array = tt.to_dense(q)
            total = 1.0 if self.as_distribution else self.norm / np.linalg.norm(array)
            error = np.abs(total * array - self.dense).sum() / np.abs(self.dense).sum()
            return Fit(tt.times(q, float(total)), float(error))
        total = 1.0 if self.as_distribution else self.norm / tt.norm(q)
        q = tt.times(q, float(total))
        error = tt.distance(*(tt.divided(z, self.weights) for z in (q, self.cores)))
        if error > max(resolution, 2 * _UNSEEN / _MOST_DRAWS):
            error = min(error, self._estimate(q, float(total), resolution))
        return Fit(q, float(error))

    def _estimate(self, q: tt.Cores, total: float, resolution: float) -> float:
        """Return an upper confidence limit on the distance."""
        # Entries of a large train underflow, unless divided by something like them.
        squares = [w**2 for w in self.weights]
        ours, theirs = tt.divided(q, squares), tt.divided(self.cores, squares)
        excess = np.empty(0)
        while True:
            states = draw_states(q, _BATCH, self._rng)
            ratio = tt.entries(theirs, states) / tt.entries(ours, states)
            excess = np.append(excess, 2 * total * np.maximum(1 - ratio, 0))
            draws, mean = len(excess), excess.mean() + 1 - total
            margin = _SIGMAS * excess.std() / math.sqrt(draws) + 2 * _UNSEEN / draws
            if margin <= max(_MARGIN * mean, resolution) or draws >= _MOST_DRAWS:
                return float(mean + margin)
