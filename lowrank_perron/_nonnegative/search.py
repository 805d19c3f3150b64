"""The entry points: which ranks to try, and from where."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._factored import SVD, factored_svd, rank_for
from .._types import EPS
from .factors import Factors, Pair, better, measured, padded, svd_bound
from .refine import MAX_NEWTON_RANK, is_coarse, refined
from .sampling import significant_rows
from .starts import change_of_basis, identity_factors
from .work import Work

_ROUND_OFF = 16 * EPS
_MOST_TRIMMED = 1e-4  # the most that is trimmed, however inaccurate the target
_COLD_LIMIT = 3e-7  # a cold start seldom finds a term as faint as this
_RUNGS = (*range(1, 13), 16, 20, MAX_NEWTON_RANK)  # ranks that growth passes through
_SPARE = 6  # one term in so many is added at a time where HALS works alone
_SINGLE = 16  # below this rank, terms are added one at a time
_TRIMMED = 0.25  # of the floor, for each axis: together they add 6% to it
_INSIDE = 0.85  # of the tolerance, which leaves room for the marginals
_NEAR = 1.5  # a fit further than this from the SVD's error is worth a second try


def nonnegative_factors(
    target: SVD,
    rank: int,
    *,
    floor: float,
    rng: np.random.Generator,
    start: Pair | None = None,
) -> Factors:
    """Return at most `rank` nonnegative terms, as close to `target` as can be found.

    Parameters
    ----------
    target : SVD
        The matrix to fit, of unit Frobenius norm.
    rank : int
        The most terms to return. There are fewer if fewer reach `floor`.
    floor : float
        The target's own error, below which nothing is gained.
    rng : numpy.random.Generator
        The source of samples and random starts.
    start : pair of arrays, optional
        Nonnegative factors of a similar matrix, of any rank.
    """
    search = _RankSearch(target, floor, rng, Work())
    return search.restored(search.best(rank, search.trimmed(start)))


def smallest_factors(
    target: SVD,
    tol: float,
    *,
    max_rank: int,
    floor: float,
    rng: np.random.Generator,
    start: Pair | None = None,
    work: Work | None = None,
    finish: Callable[[Factors], Factors] = lambda fit: fit,
) -> Factors:
    """Return the fewest terms found within `tol`, or else the best up to `max_rank`.

    The error that counts is the one after `finish`, which makes an answer of a fit.
    The search ends early if `work` runs out. The other arguments are those of
    `nonnegative_factors`.
    """
    search = _RankSearch(target, min(floor, tol), rng, work or Work(), tol)
    max_rank = min(max_rank, search.full_rank)
    rank = rank_for(search.target.s, tol)
    if rank > MAX_NEWTON_RANK:  # HALS alone does not come near the SVD's error
        rank += rank // _SPARE
    first = rank = min(rank, max_rank)
    fit = search.direct(rank, search.trimmed(start)) or search.best(rank)
    while True:
        last = rank == max_rank or fit.error <= search.floor or search.work.left <= 0
        if last or fit.error <= tol:
            answer = finish(search.restored(fit))
            if last or answer.error <= tol:
                return answer
            search.tol *= fit.error / answer.error
        # Longer strides after each miss keep a hopeless search short.
        stride = rank // _SPARE if rank > MAX_NEWTON_RANK else 1 + rank // _SINGLE
        rank = min(rank + max(stride, (rank - first) // 2), max_rank)
        fit = search.exact() if rank == search.full_rank else search.grown(fit, rank)


class _RankSearch:
    """Fits, rank by rank, of the target less its negligible rows and columns."""

    def __init__(
        self,
        target: SVD,
        floor: float,
        rng: np.random.Generator,
        work: Work,
        tol: float = 0.0,
    ) -> None:
        self.whole = self.target = target
        self.work, self.tol = work, tol
        self.floor = max(floor, _ROUND_OFF)
        # Tails below the floor are noise, and clipped noise would bias every moment.
        U, s, V = target
        allowance = min(_TRIMMED * self.floor, _MOST_TRIMMED)
        self.rows = significant_rows(U * s, allowance)
        self.columns = significant_rows(V * s, allowance)
        if not (self.rows.all() and self.columns.all()):
            self.target = factored_svd(U[self.rows] * s, V[self.columns])
        self.full_rank = min(len(self.target.U), len(self.target.V))
        self.numerical_rank = rank_for(self.target.s, self.floor)
        self.seed = int(rng.integers(2**63))

    def best(self, rank: int, start: Pair | None = None) -> Factors:
        """Return the better of a direct fit and one grown from a lower rank.

        The lower fit is just what a call for that rank returns, so the error cannot
        rise with the rank. It is skipped when it has little chance of winning.
        """
        if rank >= self.full_rank:
            return self.exact()
        direct = self.direct(rank, start)
        if direct is not None and self.convincing(direct, rank):
            return direct
        lower = self.best(max(rung for rung in _RUNGS if rung < rank))
        grown = self.grown(lower, rank)
        return grown if direct is None else better(grown, direct)

    def direct(self, rank: int, start: Pair | None = None) -> Factors | None:
        """Fit without the help of a lower rank, unless that is a waste of time."""
        if rank >= self.full_rank:
            return self.exact()
        factors = change_of_basis(self.target.leading(min(rank, self.numerical_rank)))
        if factors is not None:
            return measured(self.target, *factors)
        if rank > self.numerical_rank:
            return None
        faint = self.target.s[rank - 1] < _COLD_LIMIT
        if faint and start is None and 1 < rank <= MAX_NEWTON_RANK:
            return None
        return self.refined(rank, start, cold=True)

    def convincing(self, fit: Factors, rank: int) -> bool:
        """Check that growth from a lower rank is unlikely to beat `fit`."""
        if rank == 1 or fit.error <= self.floor:
            return True
        if rank > MAX_NEWTON_RANK:
            return fit.error <= svd_bound(self.target, MAX_NEWTON_RANK)
        unbeatable = fit.error <= svd_bound(self.target, rank - 1)
        near = fit.error <= _NEAR * svd_bound(self.target, rank)
        return near and (unbeatable or is_coarse(self.target, rank))

    def grown(self, lower: Factors, rank: int) -> Factors:
        """Add terms to `lower`, unless it has reached the floor."""
        if lower.error <= self.floor:
            return lower
        return better(lower, self.refined(rank, (lower.W, lower.H), cold=False))

    def exact(self) -> Factors:
        """Return the identity factors, unless fewer terms are as good."""
        if self.numerical_rank < self.full_rank:
            fit = self.direct(self.numerical_rank)
            if fit is not None and fit.error <= self.floor:
                return fit
        return measured(self.target, *identity_factors(self.target))

    def refined(self, rank: int, start: Pair | None, *, cold: bool) -> Factors:
        # One random stream a rank, so that its fit is the same in every search.
        rng = np.random.default_rng([self.seed, rank])
        # HALS alone gains slowly, so it goes no further than the tolerance.
        floor = max(self.floor, _INSIDE * self.tol * (rank > MAX_NEWTON_RANK))
        return refined(self.target, rank, floor, rng, self.work, start=start, cold=cold)

    def trimmed(self, start: Pair | None) -> Pair | None:
        """Take the negligible rows and columns out of a start."""
        return None if start is None else (start[0][self.rows], start[1][self.columns])

    def restored(self, fit: Factors) -> Factors:
        """Put back the negligible rows and columns, as zeros."""
        if self.target is self.whole:
            return fit
        W, H = padded(fit.W, self.rows), padded(fit.H, self.columns)
        return measured(self.whole, W, H)
