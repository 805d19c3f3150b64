"""Compressing a dense eigenmatrix with scikit-learn, which is imported on first use."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._memory import FLOAT_BYTES, require_memory
from .._results.matrix import LowRankMatrix
from .._types import Array
from .._validation import check_count, check_positive, check_rng, real_array
from ._common import ROUNDOFF, Outcome, norm

_COPIES = 4  # of a dense matrix: itself, and the work of its SVD or NMF
NMF_TOL = 1e-3
NMF_MAXITER = 20_000

_OVERSAMPLES = 40  # the default of 10 is too few where singular values are level
_ROUND = 200  # sweeps between looks at the error
_NEGLIGIBLE = 1e-8  # of the largest entry: what an eigensolver leaves for a zero


def truncated_svd(X: ArrayLike, rank: int, *, rng: Any = None) -> LowRankMatrix:
    """Compress a matrix with scikit-learn's ``randomized_svd``.

    Parameters
    ----------
    X : (m, n) array_like
        A real matrix.
    rank : int
        The number of terms, taken as ``min(m, n)`` if larger.
    rng : None, int, Generator or RandomState
        The source of the sketch.

    Returns
    -------
    LowRankMatrix
        The leading singular terms, at the scale of X. Their sum may have negative
        entries even if X has none.

    Examples
    --------
    >>> from lowrank_perron import baselines
    >>> X = [[2, 1, 0], [1, 2, 1], [0, 1, 2]]
    >>> baselines.truncated_svd(X, 2)[0].round(3)
    array([ 1.854,  1.207, -0.146])
    """
    matrix, scale, rank = _check_matrix(X, rank)
    seed = _draw_seed(check_rng(rng))
    from sklearn.utils.extmath import randomized_svd

    U, s, Vt = randomized_svd(
        matrix,
        rank,
        n_oversamples=_OVERSAMPLES,
        power_iteration_normalizer="QR",
        random_state=seed,
    )
    return LowRankMatrix(U * (scale * s), Vt.T)


def nmf(
    X: ArrayLike,
    rank: int,
    *,
    tol: float = NMF_TOL,
    maxiter: int = NMF_MAXITER,
    rng: Any = None,
) -> LowRankMatrix:
    """Compress a nonnegative matrix with scikit-learn's ``NMF``.

    X is first scaled to a largest entry of one, since ``NMF`` depends on scale. The
    better of two starts from the SVD is then run until its error stops falling.

    Parameters
    ----------
    X : (m, n) array_like
        A nonnegative matrix. Entries below zero by less than 1e-8 of the largest, as
        an eigensolver leaves them, count as zero.
    rank : int
        The number of terms, taken as ``min(m, n)`` if larger.
    tol : float
        The run ends when 200 sweeps cut the error by less than this share of it.
    maxiter : int
        The most sweeps of coordinate descent from a start.
    rng : None, int, Generator or RandomState
        The source of the starts' sketches.

    Returns
    -------
    LowRankMatrix
        Nonnegative factors, at the scale of X.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` ends the run. The last iterate, which is the best, is returned.

    Examples
    --------
    >>> from lowrank_perron import baselines
    >>> X = [[2, 1, 0], [1, 2, 1], [0, 1, 2]]
    >>> baselines.nmf(X, 2)[0].round(2)
    array([1.84, 1.23, 0.  ])
    """
    return run_nmf(
        X,
        rank,
        check_positive(tol, "tol"),
        check_count(maxiter, "maxiter"),
        check_rng(rng),
    ).deliver("nmf", "Raise maxiter or tol.")[1]


def run_nmf(
    X: ArrayLike, rank: int, tol: float, maxiter: int, rng: np.random.Generator
) -> Outcome:
    """Run coordinate descent from two starts, and keep the better end."""
    matrix, scale, rank = _check_matrix(X, rank)
    if matrix.min() < -_NEGLIGIBLE:
        raise ValueError(
            f"X has the negative entry {matrix.min() * scale:.3g}, and NMF needs none. "
            "Clip it with np.maximum(X, 0), or use truncated_svd."
        )
    np.maximum(matrix, 0.0, out=matrix)
    # The first start keeps the zeros of a sparse matrix; the second fills them in.
    runs = (
        _descend(matrix, rank, init, tol, maxiter, _draw_seed(rng))
        for init in ("nndsvd", "nndsvda")
    )
    _, W, H, shortfall = min(runs, key=lambda run: run[0])
    return Outcome(math.nan, LowRankMatrix(scale * W, H.T), shortfall)


def _descend(
    matrix: Array, rank: int, init: str, tol: float, maxiter: int, seed: int
) -> tuple[float, Array, Array, str]:
    """Return the error, the factors and the shortfall of one run.

    ``NMF`` stops on the gradient relative to its first, which says little about the
    error. So its own test is turned off, and the error is watched between rounds.
    """
    from sklearn.decomposition import non_negative_factorization

    W: Any = None
    H: Any = None
    error = total = norm(matrix)
    for done in range(0, maxiter, _ROUND):
        W, H, _ = non_negative_factorization(
            matrix,
            W,
            H,
            n_components=rank,
            init="custom" if done else init,
            tol=0,
            max_iter=min(_ROUND, maxiter - done),
            random_state=seed,
        )
        previous, error = error, norm(matrix - W @ H)
        if previous - error <= tol * error or error <= ROUNDOFF * total:
            return error, W, H, ""
    shortfall = (
        f"ran out after {maxiter} sweeps, with a relative error of {error / total:.1e} "
        f"still falling by more than tol={tol:g}"
    )
    return error, W, H, shortfall


def _check_matrix(X: Any, rank: Any) -> tuple[Array, float, int]:
    """Return a copy of X with a largest magnitude of one, its scale, and the rank."""
    rank = check_count(rank, "rank")
    require_memory(
        _COPIES * FLOAT_BYTES * math.prod(getattr(X, "shape", ())),
        "Compressing X as a dense matrix",
        "Pass a smaller matrix, or get factors from eigs_nonneg_lowrank.",
    )
    matrix = real_array(X, "X", ndim=2)
    scale = float(np.abs(matrix).max())
    if scale == 0:
        raise ValueError("X is zero, so it has no factors. Pass a nonzero matrix.")
    return matrix / scale, scale, min(rank, *matrix.shape)


def _draw_seed(rng: np.random.Generator) -> int:
    """Return a seed, since scikit-learn refuses a Generator."""
    return int(rng.integers(2**31 - 1))
