"""From a solver's signed answer to the nonnegative one that the user gets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._factored import (
    SVD,
    Signed,
    dense_svd,
    factored_distance,
    factored_norm,
    normalised,
    rank_for,
)
from .._results import cores as tt
from .._results.matrix import LowRankMatrix
from .._results.train import TensorTrain
from .._threads import single_thread
from .._types import EPS, Array
from .search import nonnegative_factors, smallest_factors
from .train.search import nonnegative_cores

_EXACT_STATES = 1000  # so few that fitting them to the last digit costs nothing
_FREE_RANK = 128
_MAX_RANK = 64


@dataclass(frozen=True)
class Brief:
    """What the nonnegative answer must be."""

    rank: int | None
    rank_tol: float
    #: The user's limit on the rank chosen, or None for the default.
    max_rank: int | None
    #: The signed answer's own relative error, and the part that is not round-off.
    error: float
    remainder: float
    #: The error below which nothing is gained.
    finest: float
    #: Whether to scale to a sum of one, rather than to unit norm.
    as_distribution: bool
    #: Whether small marginal probabilities must keep their relative accuracy.
    tails: bool
    start: Any
    rng: np.random.Generator
    #: For a train, the axis of each core, if they are not in order.
    order: tuple[int, ...] | None = None


class Compressed(NamedTuple):
    """The answer and the signed one that it was fitted to, in one type and scale."""

    eigenmatrix: Any
    uncompressed: Any
    #: Their relative distance: in the Frobenius norm on two axes, else the 1-norm.
    error: float
    #: On two axes, leading singular values of the signed answer at unit norm. A last
    #: entry may stand for the norm of all the rest. Empty on more axes.
    spectrum: Array


def compress(signed: Signed, brief: Brief) -> Compressed:
    """Fit nonnegative factors."""
    with single_thread():
        if isinstance(signed, list) or (np.ndarray is type(signed) and signed.ndim > 2):
            return _compress_train(signed, brief)
        matrix = _as_svd(signed)
        return measure(*_fit(matrix, brief), matrix, brief.as_distribution)


def measure(U: Array, V: Array, signed: Signed, as_distribution: bool) -> Compressed:
    """Scale and order given nonnegative factors, and compare them with `signed`."""
    matrix = _as_svd(signed)
    X = tidy(U, V, as_distribution)
    P, Q = matrix.factors()
    total = P.sum(axis=0) @ Q.sum(axis=0) if as_distribution else 1.0
    error = factored_distance(total * X.U, X.V, P, Q)
    return Compressed(X, LowRankMatrix(P / total, Q), error, matrix.s)


def tidy(U: Array, V: Array, as_distribution: bool) -> LowRankMatrix:
    """Drop empty terms, put the heaviest first, and leave all the weight in U."""
    size = np.sum if as_distribution else np.linalg.norm
    left, right = size(U, axis=0), size(V, axis=0)
    order = np.argsort(-left * right, kind="stable")[: np.count_nonzero(left * right)]
    U, V = U[:, order] * right[order], V[:, order] / right[order]
    return LowRankMatrix(U / (U.sum() if as_distribution else factored_norm(U, V)), V)


def _as_svd(signed: Signed) -> SVD:
    if isinstance(signed, SVD):
        return signed
    svd = normalised(dense_svd(np.asarray(signed) / np.abs(signed).max()))
    return svd.leading(rank_for(svd.s, 2 * EPS))


def _fit(matrix: SVD, brief: Brief) -> tuple[Array, Array]:
    start, shape = brief.start, (len(matrix.U), len(matrix.V))
    if start is not None and min(start[0].min(), start[1].min()) < 0:
        start = None
    # The estimates are cautious, so the fit goes well below them.
    floor = float(np.clip(0.01 * brief.remainder, 10 * EPS, 1e-6))
    if shape[0] * shape[1] > _EXACT_STATES:
        floor = max(floor, 0.1 * brief.finest)
    matrix = matrix.leading(rank_for(matrix.s, 0.1 * floor))
    keywords = {"floor": floor, "rng": brief.rng, "start": start}
    if brief.rank is not None:
        # Terms beyond these would add nothing but a matrix of the grid's size.
        rank = min(brief.rank, max(2 * len(matrix.s), _FREE_RANK))
        return nonnegative_factors(matrix, rank, **keywords)[:2]
    tol = max(0.99 * brief.rank_tol - brief.error, 0.5 * brief.rank_tol)
    max_rank = min(brief.max_rank or _MAX_RANK, *shape)
    return smallest_factors(matrix, tol, max_rank=max_rank, **keywords)[:2]


def _compress_train(signed: Any, brief: Brief) -> Compressed:
    x = signed if isinstance(signed, list) else tt.from_dense(signed, 1e-14)
    x = tt.times(x, 1 / tt.total(x))
    tol = max(0.99 * brief.rank_tol - brief.error, 0.5 * brief.rank_tol)
    if brief.rank is not None:
        tol = max(brief.error, 1e-6)
    rank = brief.rank or brief.max_rank or _MAX_RANK
    q, error = nonnegative_cores(x, tol, rank, brief.rng)
    if not brief.as_distribution:
        q, x = tt.times(q, 1 / tt.norm(q)), tt.times(x, 1 / tt.norm(x))
    trains = TensorTrain(q, brief.order), TensorTrain(x, brief.order)
    return Compressed(*trains, error, np.empty(0))
