"""The signed matrix that factors are fitted to, and their distance from it."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .._factored import SVD, dense_svd, factored_svd, rank_error, thin_qr
from .._results.matrix import LowRankMatrix
from .._results.signed import Signed, SignedFactors
from .._types import EPS, Array
from .factors import Factors, distance, padded
from .marginals import probabilities, with_marginals

_FIRST_BLOCK = 16  # columns of a sketch: fewer would be no faster
_BLOCK_ENTRIES = 2**16  # of a dense residual at a time, so that it stays in cache


class Target:
    """A signed matrix at unit norm, given in factors or at full size.

    Attributes
    ----------
    svd : SVD
        Its leading singular triplets. At full size, `sketch` finds them.
    rest : float
        The norm of what `svd` leaves out.
    dense : ndarray or None
        The matrix, if it was given at full size.
    sums : pair of ndarray
        Its row sums and column sums, as accurate, relatively, as what was given.
    """

    def __init__(self, signed: Signed, as_distribution: bool, graded: bool) -> None:
        self.as_distribution, self._graded, self.rest = as_distribution, graded, 0.0
        self.dense: Array | None = None
        if isinstance(signed, SignedFactors):
            (P, Q), (U, s, V) = signed.factors, signed.svd
            size = np.linalg.norm(s)
            self.svd, self._factors = SVD(U, s / size, V), (P / size, Q)
            P, (m, n) = self._factors[0], (len(P), len(Q))
            self.sums = P @ (np.ones(n) @ Q), Q @ (np.ones(m) @ P)
        else:
            array = signed.toarray()
            self.dense = np.divide(array, np.abs(array).max(), order="C")
            self.dense /= np.linalg.norm(self.dense)
            self.sums = self.dense.sum(axis=1), self.dense.sum(axis=0)
        self.shape = len(self.sums[0]), len(self.sums[1])
        self.total = float(self.sums[0].sum())

    def uncompressed(self) -> LowRankMatrix:
        """Return the matrix as it was given, in the scale of the answer."""
        scale = self.total if self.as_distribution else 1.0
        if self.dense is None:
            return LowRankMatrix(self._factors[0] / scale, self._factors[1])
        m, n = self.shape
        if n <= m:
            return LowRankMatrix(self.dense / scale, np.eye(n))
        return LowRankMatrix(np.eye(m), self.dense.T / scale)

    def toarray(self) -> Array:
        """Return the matrix at full size."""
        if self.dense is None:
            return LowRankMatrix(*self._factors).toarray()
        return self.dense

    def spectrum(self) -> Array:
        """Return the singular values that are known, and then the norm of the rest."""
        return np.append(self.svd.s, self.rest) if self.rest else self.svd.s

    def sketch(self, enough: Callable[[Array], bool], rng: np.random.Generator) -> None:
        """Find ever more singular triplets, until the `spectrum` is `enough`.

        This is the blocked randomised range finder of Martinsson and Voronin, with one
        power step. The residual is kept, so its norm is exact.
        """
        if self.dense is None:
            return
        # Entries that count for nothing go: they may be subnormal, which is slow.
        visible = np.abs(self.dense) > EPS**2
        rows, columns = (np.asarray(visible.any(axis)) for axis in (1, 0))
        residual = np.where(visible, self.dense, 0)[rows][:, columns]
        m, n = residual.shape
        P, Q = np.empty((m, 0)), np.empty((n, 0))
        while True:
            block = max(_FIRST_BLOCK, P.shape[1])
            if 2 * (P.shape[1] + block) > min(m, n):  # a sketch would save nothing
                self.svd, self.rest = dense_svd(residual + P @ Q.T), 0.0
                break
            basis = thin_qr(residual @ rng.standard_normal((n, block)))[0]
            basis = thin_qr(residual @ thin_qr(residual.T @ basis)[0])[0]
            P, Q = np.hstack([P, basis]), np.hstack([Q, residual.T @ basis])
            residual -= basis @ Q[:, -block:].T
            self.svd, self.rest = factored_svd(P, Q), float(np.linalg.norm(residual))
            if enough(self.spectrum()):
                break
        U, s, V = self.svd
        self.svd = SVD(padded(U, rows), s, padded(V, columns))

    def least_error(self, rank: int) -> float:
        """Return the error that no answer of this rank can beat."""
        if self.as_distribution:
            return rank_error(self._dependence, rank - 1)
        return rank_error(self.spectrum(), rank)

    @functools.cached_property
    def _dependence(self) -> Array:
        """The spectrum of the matrix less the product of its marginals.

        By Wedderburn's formula, that product is one whole term of any matrix with the
        same marginals, and the other terms can do no better than this spectrum allows.
        """
        U, s, V = self.svd
        product = np.outer(self.sums[0] @ U, self.sums[1] @ V) / self.total
        return np.append(dense_svd(np.diag(s) - product).s, self.rest)

    def answer(self, W: Array, H: Array) -> Factors:
        """Give factors the marginals of a distribution, or else unit norm."""
        if not self.as_distribution:
            return self.scaled(W, H)
        first, second = with_marginals(
            [W[None], H.T[..., None]],
            [probabilities(sums, self._graded) for sums in self.sums],
        )
        return self.scaled(first[0], second[..., 0].T)

    def scaled(self, W: Array, H: Array) -> Factors:
        """Scale to the matrix's sum if it is a distribution, or else to its norm."""
        if self.as_distribution:
            W = W * (self.total / ((np.ones(len(W)) @ W) @ (np.ones(len(H)) @ H)))
        else:  # nonnegative terms do not cancel, so Gram matrices lose nothing
            W = W / np.sqrt(np.vdot(W.T @ W, H.T @ H))
        if self.dense is None:
            return Factors(W, H, distance(self.svd, W, H))
        step = max(1, _BLOCK_ENTRIES // len(H))
        parts = [
            np.linalg.norm(self.dense[i : i + step] - W[i : i + step] @ H.T)
            for i in range(0, len(W), step)
        ]
        return Factors(W, H, float(np.linalg.norm(parts)))
