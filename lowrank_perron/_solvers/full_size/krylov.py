"""BiCGSTAB, Arnoldi and Davidson, which stop once they predict too high a cost.

scipy's cannot: its BiCGSTAB shows no residual on the way, and ARPACK shows nothing at
all, and restarts from a random stream that most versions give no way to seed.

BiCGSTAB is van der Vorst's (1992), with the limit on its angle of Sleijpen and van der
Vorst (1995), which a periodic chain needs. Arnoldi's method restarts in the
Krylov-Schur form of Stewart (2001).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ..._factored import orthogonalised
from ..._types import EPS, Array, Map
from ..monitor import Monitor

BASIS, _DAVIDSON_BASIS = 30, 12
_STEP = 100  # the products that count as one step of `maxiter`
_PATIENCE = 500  # products without a gain: longer than a converging run stalls
#: In allowances: the work before a forecast may end a run, and the most work of all.
_TRIAL, _OVERRUN = 0.25, 3.0
_LEAST_COSINE = 0.7
_STRIDE = 4  # Ritz values are computed once in so many products


class Effort:
    """Counts products, and says when to give up.

    `allowance` is the number that would pay for the alternative. A run has stalled
    when neither the last `patience` of them, nor the last half, gained anything.
    """

    def __init__(
        self, monitor: Monitor, allowance: float = np.inf, patience: float = np.inf
    ) -> None:
        self._patience = min(patience, _PATIENCE)
        self.monitor, self.allowance, self.used = monitor, allowance, 0
        #: What the steps of the history are recorded with.
        self.eigenvalue = 0.0
        self.begin()

    def begin(self) -> None:
        """Start a new run, whose progress is judged by itself."""
        self._first = self._best = math.inf
        self._began = self._gained = self.used

    def spend(self, products: int, error: float, target: float) -> bool:
        """Count products that left this error. Return whether to go on."""
        self.monitor.n_applies += products
        self.used += products
        if self.used % _STEP < products:
            self.record(error)
        if not target < error < math.inf or self.monitor.exhausted:
            return False
        if error < self._best / 2:
            self._best, self._gained = error, self.used
            self._first = error if math.isinf(self._first) else self._first
        spent = self.used - self._began
        if self.used - self._gained > max(self._patience, spent / 2):
            return False
        # Only the products still needed are compared with the alternative. Krylov
        # methods converge superlinearly, so the rate so far is doubled.
        rate = 2 * math.log(2 * self._first / self._best) / spent
        left = math.log(self._best / target) / rate
        share = self.used / self.allowance
        return share < _TRIAL or (left < self.allowance and share < _OVERRUN)

    def record(self, error: float) -> None:
        """Close a step of the history."""
        if not self.monitor.exhausted:
            self.monitor.record(self.eigenvalue, error)


def bicgstab(
    product: Map,
    b: Array | float,
    x: Array,
    measure: Callable[[Array, Array], float],
    target: float,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Improve x until ``measure(x, residual)`` meets `target`. Return the best of each.

    The matrix may be singular if the system has a solution.
    """
    effort.begin()
    x = x.copy()
    r = b - product(x) if x.any() else b + x
    # The shadow vector is random: a sparse first residual would cause a breakdown.
    shadow, p = rng.standard_normal(len(x)), r.copy()
    rho, error = shadow @ r, measure(x, r)
    best = x.copy(), error
    with np.errstate(all="ignore"):  # a breakdown ends the run, by its NaN
        while effort.spend(2, error, target):
            v = product(p)
            alpha = rho / (shadow @ v)
            x, r = blas.daxpy(p, x, a=alpha), blas.daxpy(v, r, a=-alpha)
            t = product(r)
            overlap, lengths = t @ r, (np.sqrt(t @ t), np.sqrt(r @ r))
            size = max(abs(overlap), _LEAST_COSINE * lengths[0] * lengths[1])
            omega = np.copysign(size, overlap) / lengths[0] ** 2 if size else 0.0
            x, r = blas.daxpy(r, x, a=omega), blas.daxpy(t, r, a=-omega)
            rho, previous = shadow @ r, rho
            p = blas.daxpy(v, p, a=-omega)
            p *= rho / previous * alpha / omega
            p += r
            if (error := measure(x, r)) < best[1]:
                best = x.copy(), error
    return best


class Ritz(NamedTuple):
    """An approximate eigenpair. The vector is real, and has unit norm."""

    value: complex
    vector: Array
    #: The residual, over `norm`.
    residual: float
    #: The norm of the operator, as far as the run has seen it.
    norm: float


def rightmost(product: Map, start: Array, target: float, effort: Effort) -> Ritz:
    """Run Arnoldi's method until the rightmost Ritz pair has this relative residual."""
    effort.begin()
    most = min(BASIS, len(start))
    basis, H = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
    basis[0], count, norm, unseen = start / np.linalg.norm(start), 0, 0.0, 0
    while True:
        parts, image, length = orthogonalised(product(basis[count]), basis[: count + 1])
        H[: count + 1, count], norm = parts, max(norm, math.hypot(length, *parts))
        count, unseen = count + 1, unseen + 1
        closed = length <= max(target, EPS) * norm or count == len(start)
        if not closed:
            H[count, count - 1], basis[count] = length, image / length
        if closed or unseen == _STRIDE or count == most:
            values, vectors = np.linalg.eig(H[:count, :count])
            # Of values equally far right, as far as can be told, the real one.
            best = np.argmax(values.real - math.sqrt(EPS) * np.abs(values.imag))
            y, effort.eigenvalue = vectors[:, best], values[best].real
            residual = abs(H[count, :count] @ y) / (norm or 1.0)
            if not effort.spend(unseen, residual, target):
                vector = (y / y[np.argmax(np.abs(y))]).real @ basis[:count]
                vector /= np.copysign(np.linalg.norm(vector), vector.sum())
                return Ritz(complex(values[best]), vector, residual, norm or 1.0)
            unseen = 0
        if count == most:
            count = _restart(basis, H)


def davidson(
    product: Map,
    precondition: Map,
    start: Array,
    norm: float,
    target: float,
    effort: Effort,
) -> Ritz:
    """Do as `rightmost`, growing the basis by preconditioned residuals."""
    effort.begin()
    most = min(_DAVIDSON_BASIS, len(start))
    basis, images = np.empty((2, most, len(start)))
    H, count, direction = np.empty((most, most)), 0, start
    ritz = Ritz(0j, start, np.inf, norm)
    while True:
        _, direction, length = orthogonalised(direction, basis[:count])
        if not 0 < length < np.inf:
            return ritz
        basis[count] = direction / length
        images[count], count = product(basis[count]), count + 1
        H[:count, count - 1] = basis[:count] @ images[count - 1]
        H[count - 1, :count] = images[:count] @ basis[count - 1]
        values, vectors = np.linalg.eig(H[:count, :count])
        order = np.argsort(-values.real)
        y, effort.eigenvalue = vectors[:, order[0]].real, values[order[0]].real
        y = y / np.linalg.norm(y)
        x = y @ basis[:count]
        residual = y @ images[:count] - effort.eigenvalue * x
        size = float(np.linalg.norm(residual)) / norm
        ritz = Ritz(complex(values[order[0]]), x * np.copysign(1, x.sum()), size, norm)
        if not effort.spend(1, size, target):
            return ritz
        direction = precondition(residual)
        if count == most:  # keep the rightmost third
            count = most // 3
            Q = linalg.qr(vectors[:, order[:count]].real, mode="economic")[0].T
            basis[:count], images[:count] = Q @ basis, Q @ images
            H[:count, :count] = Q @ H @ Q.T


def _restart(basis: Array, H: Array) -> int:
    """Keep the rightmost half of the Schur form, in place. Return its order."""
    most = H.shape[1]
    T, Z = linalg.schur(H[:most])
    wanted = np.zeros(most, dtype=np.intc)
    wanted[np.argsort(-T.diagonal())[: most // 2]] = 1
    T, Z, _, _, kept, *_ = lapack.dtrsen(wanted, T, Z, job="N")
    kept = min(kept, most - 2)
    kept += T[kept, kept - 1] != 0  # a complex pair stays together
    basis[:kept], basis[kept] = Z[:, :kept].T @ basis[:most], basis[most]
    last = H[most] @ Z[:, :kept]
    H[:] = 0
    H[:kept, :kept], H[kept, :kept] = T[:kept, :kept], last
    return int(kept)
