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
_ROUND_OFF = 1e-13  # in the weighted norm, where it may be far from small in the 1-norm
_NUMPY_AXES = 32  # the most that an array may have in numpy 1
_FIRST_DRAWS, _BATCH, _MOST_DRAWS = 2**9, 2**12, 2**17
_SIGMAS = 3  # standard errors that are added to the estimate
_UNSEEN = 3  # an event that no draw met has at most this chance, over the draws (95%)
_ROUGH = 0.1  # the relative standard error of a guess
# Indices, in all draws, that cost next to nothing; and that are worth a sharper limit.
_FIRST_INDICES, _AMPLE_INDICES = 2**15, 2**19
_MARGIN = 0.15  # draws go on until those two allowances are this share of the estimate
#: Twice what the most draws report of an exact fit.
LEAST_ESTIMATE = 4 * _UNSEEN / _MOST_DRAWS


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
        self.is_whole = not isinstance(signed, list)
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
        tol = max(tol / self.kappa, _ROUND_OFF)
        if isinstance(self._weighted, list):
            y = tt.rounded(self._weighted, tol, max_rank)
        else:
            y = tt.from_dense(self._weighted, tol, max_rank)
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

    def measured(self, q: tt.Cores, resolution: float, enough: float = 0.0) -> Fit:
        """Give q, which sums to one, the sum or else the norm of x, and measure it.

        No effort goes into showing that the distance is below `resolution`, and little
        into a limit that is below `enough`. More does where that would settle it.
        """
        q, total = self._scaled(q)
        if self.dense is not None:
            return Fit(q, self._summed(q))
        bound = tt.distance(*(tt.divided(z, self.weights) for z in (q, self.cores)))
        error, excess = bound, np.empty(0)
        while error > resolution and len(excess) < _MOST_DRAWS:
            excess = np.append(excess, self._excess(self.cores, q, total, _BATCH))
            draws, mean = len(excess), excess.mean()
            margin = _SIGMAS * excess.std() / math.sqrt(draws) + 2 * _UNSEEN / draws
            error = min(bound, mean + margin)
            is_ample = error <= enough and draws * len(q) >= _AMPLE_INDICES
            is_open = (1 + _MARGIN / 3) * mean <= enough < error
            if is_ample or (error <= (1 + _MARGIN) * mean and not is_open):
                break
        return Fit(q, float(error))

    def guessed(self, q: tt.Cores, x: tt.Cores) -> float:
        """Estimate the distance to about a tenth, with x a cheaper copy of the target.

        q and x sum to one.
        """
        q, total = self._scaled(q)
        if self.dense is not None:
            return self._summed(q)
        excess = np.empty(0)
        while len(excess) < _BATCH:
            draws = max(
                len(excess), _FIRST_DRAWS, min(_FIRST_INDICES // len(q), _BATCH)
            )
            excess = np.append(excess, self._excess(x, q, total, draws))
            if excess.std() <= _ROUGH * excess.mean() * math.sqrt(len(excess)):
                break
        return float(excess.mean())

    def _scaled(self, q: tt.Cores) -> tuple[tt.Cores, float]:
        total = 1.0 if self.as_distribution else self.norm / tt.norm(q)
        return tt.times(q, total), total

    def _summed(self, q: tt.Cores) -> float:
        assert self.dense is not None
        array = tt.to_dense(q)
        array -= self.dense
        return float(np.abs(array, out=array).sum() / np.abs(self.dense).sum())

    def _excess(self, x: tt.Cores, q: tt.Cores, total: float, draws: int) -> Array:
        """Return independent values whose mean is the distance. q sums to `total`."""
        ratios = _ratios(x, q, draw_states(q, draws, self._rng))
        return 2 * total * np.maximum(1 - ratios, 0) + 1 - total


def _ratios(x: tt.Cores, q: tt.Cores, states: Array) -> Array:
    """Return ``x / q`` at states where q is positive, though both may underflow."""
    theirs = ours = np.ones((len(states), 1))
    for signed, positive, index in zip(x, q, states.T, strict=True):
        ours = tt.advanced(ours, positive, index)
        scale = 1 / (ours @ np.ones((ours.shape[1], 1)))
        ours, theirs = ours * scale, tt.advanced(theirs, signed, index) * scale
    return theirs[:, 0]
