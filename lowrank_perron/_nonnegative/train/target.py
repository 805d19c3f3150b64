"""The signed array that cores are fitted to, and their distance from it in the 1-norm.

Up to a few million states the distance is summed. Beyond, it is the lesser of a bound
and an estimate. The bound is ``|(q - x) / w|_2 |w|_2``, by Cauchy and Schwarz, and
is taken only of close fits. The estimate draws states from q, since ::

    |q - x|_1 = 2 sum(q) E[max(1 - x / q, 0)] + sum(x) - sum(q).

Where x is not negative the quantity averaged lies between 0 and 1. So, unlike the
usual weights of importance sampling, it has no heavy tail, and mass that q has missed
altogether shows as an excess everywhere else.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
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
# Draws, or indices in all draws: more are not worth a sharper limit on a good fit.
_AMPLE_DRAWS, _AMPLE_INDICES = 2**15, 2**19
_MARGIN = 0.15  # draws go on until those two allowances are this share of the estimate
_DRAWS_A_SLICE = 32  # with fewer, a product for each slice costs more than it saves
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
    marginals : list of ndarray
        The distribution of each axis.
    """

    def __init__(self, signed: tt.Cores | Array, spec: FitSpec) -> None:
        self.as_distribution, self._rng = spec.as_distribution, spec.rng
        self.is_whole = not isinstance(signed, list)
        self.dense: Array | None = None
        if isinstance(signed, list):
            self.cores = tt.times(signed, 1 / (tt.total(signed) or 1.0))
            if (
                math.prod(tt.shape(signed)) <= _SUMMED_STATES
                and len(signed) <= _NUMPY_AXES
            ):
                self.dense = tt.to_dense(self.cores)
            sums = tt.marginals(self.cores)
        else:
            self.dense = np.divide(signed, signed.sum() or 1.0, order="C")
            self.cores = dense.exact_cores(self.dense)
            sums = dense.marginals(self.dense)
        self.shape = tt.shape(self.cores)
        self.marginals = [probabilities(marginal, spec.tails) for marginal in sums]

    @functools.cached_property
    def norm(self) -> float:
        """The Frobenius norm."""
        if self.dense is None:
            return tt.norm(self.cores)
        return float(np.linalg.norm(self.dense))

    @functools.cached_property
    def _weights(self) -> list[Array]:
        return tt.best_weights(self.cores, sweeps=1)

    def compact(self, tol: float, max_rank: int) -> tt.Cores:
        """Return cores within `tol` of the array, which sheds the solver's noise."""
        if self.is_whole:
            assert self.dense is not None
            array, weights = dense.weighted(self.dense)
            cut = max(tol / float(np.linalg.norm(array)), _ROUND_OFF)
            return tt.scaled(tt.from_dense(array, cut, max_rank), weights)
        y = tt.divided(self.cores, self._weights)
        y = tt.rounded(y, max(tol / tt.norm(y), _ROUND_OFF), max_rank)
        x = tt.scaled(y, self._weights)
        # On hundreds of axes a whole well can be below round-off in the weighted norm.
        return x if abs(tt.total(x) - 1) <= tol else self.cores

    def exact(self, support: Array | None = None) -> Fit:
        """Return the positive part on `support`, with bonds as large as can be."""
        assert self.dense is not None
        positive = np.maximum(self.dense, 0) * (1 if support is None else support)
        q = dense.exact_cores(positive / positive.sum())
        # The entries of a train are sums that cancel, and its marginals are sharper.
        if not self.is_whole and support is None:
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
        ample = min(_AMPLE_DRAWS, _AMPLE_INDICES / len(q))
        bound, excess = math.inf, np.empty(0)
        for batch in _excesses(self.cores, q, total, _BATCH, self._rng):
            excess = np.append(excess, batch)
            draws, mean = len(excess), max(excess.mean(), abs(1 - total))
            margin = _SIGMAS * excess.std() / math.sqrt(draws) + 2 * _UNSEEN / draws
            if draws == _BATCH and mean < margin:  # too small for draws to show soon
                bound = self._bound(q)
            error = min(bound, mean + margin)
            is_ample = error <= enough and draws >= ample
            is_open = (1 + _MARGIN / 3) * mean <= enough < error
            is_sharp = error <= (1 + _MARGIN) * mean and not is_open
            if is_ample or is_sharp or error <= resolution or draws >= _MOST_DRAWS:
                break
        return Fit(q, float(error))

    def guessed(self, q: tt.Cores, x: tt.Cores, aim: float) -> float:
        """Estimate the distance, well enough to compare it with `aim`.

        x is a cheaper copy of the target. Both it and q sum to one.
        """
        q, total = self._scaled(q)
        if self.dense is not None:
            return self._summed(q)
        excess = np.empty(0)
        for batch in _excesses(x, q, total, _FIRST_DRAWS, self._rng):
            excess = np.append(excess, batch)
            doubt = _SIGMAS * excess.std() / math.sqrt(len(excess))
            if doubt <= max(abs(excess.mean() - aim), _MARGIN * aim):
                break
            if len(excess) >= _BATCH:
                break
        return max(float(excess.mean()), abs(1 - total))

    def _scaled(self, q: tt.Cores) -> tuple[tt.Cores, float]:
        total = 1.0 if self.as_distribution else self.norm / tt.norm(q)
        return tt.times(q, total), total

    def _summed(self, q: tt.Cores) -> float:
        assert self.dense is not None
        array = tt.to_dense(q)
        array -= self.dense
        return float(np.abs(array, out=array).sum() / np.abs(self.dense).sum())

    def _bound(self, q: tt.Cores) -> float:
        return tt.distance(*(tt.divided(z, self._weights) for z in (q, self.cores)))


def _excesses(
    x: tt.Cores, q: tt.Cores, total: float, draws: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield batches of independent values whose mean is the distance.

    q sums to `total`.
    """
    slices = draws // max(_DRAWS_A_SLICE, tt.rank(x), tt.rank(q))
    x, q = _fused(x, slices), _fused(q, slices)
    while True:
        ratios = _ratios(x, q, draw_states(q, draws, rng))
        yield 2 * total * np.maximum(1 - ratios, 0) + 1 - total


def _fused(x: tt.Cores, slices: int) -> tt.Cores:
    """Join neighbouring axes into longer ones, of at most so many points."""
    cores = [x[0]]
    for core in x[1:]:
        if (last := cores[-1]).shape[1] * core.shape[1] > slices:
            cores.append(core)
        else:
            joined = tt.absorbed(tt.unfolded(last), core)
            cores[-1] = joined.reshape(len(last), -1, core.shape[2])
    return cores


def _ratios(x: tt.Cores, q: tt.Cores, states: Array) -> Array:
    """Return ``x / q`` at states where q is positive, though both may underflow."""
    theirs = ours = np.ones((len(states), 1))
    for signed, positive, index in zip(x, q, states.T, strict=True):
        # Short integers are sorted in linear time.
        index = index.astype(np.min_scalar_type(signed.shape[1]))
        ours = tt.advanced(ours, positive, index)
        scale = 1 / (ours @ np.ones((ours.shape[1], 1)))
        ours, theirs = ours * scale, tt.advanced(theirs, signed, index) * scale
    return theirs[:, 0]
