"""The stationary vector of a stiff chain, by multilevel aggregation.

Gauss-Seidel soon settles the states that exchange mass quickly, such as those of one
fast binding, but hardly moves mass between such groups. So each state is joined to the
neighbour with which it trades the most, then those groups likewise, until an LU of the
chain among the groups is cheap. Fast reactions are thus joined first, wherever they
are fast, and nothing is approximated: the cycle only preconditions GMRES.

The unknown is the ratio of the answer to a guess, whose matrix holds the guess's
fluxes. So small probabilities get a small relative error too.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, gmres

from .._proof.links import MatrixLinks
from .._solvers.full_size.elimination import Elimination
from .._solvers.full_size.sweeps import Map, System, preconditioned
from .._solvers.monitor import Monitor
from .._types import EPS, Array

#: The seconds that the last LU may cost: at least, and for each state of the chain.
_LU_SECONDS = 2e-3, 1e-7
_STATE_SECONDS = 3e-6  # no LU worth pricing costs less
_TINY_LEVEL = 128
#: Fluxes within this factor count as equal. Choosing among them at random keeps groups
#: small: the strongest links alone would join every state to the mode.
_SPREAD = 4.0
_KRYLOV, _MOST_ROUNDS = 30, 40
_PATIENCE = 3  # rounds in which the error must halve
_GAIN = 1e-4  # of one run of GMRES, after which better weights pay for a new start
_CAUTION = 10  # errors only roughly follow preconditioned residuals
_NEAR = 0.3  # the error in the 1-norm of a guess that is good enough for GMRES
_FAINT = 1e-250  # a smaller probability would underflow in a flux


def stationary_vector(
    rates: sparse.csr_array,
    guess: Array,
    tol: float,
    monitor: Monitor,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Solve the irreducible chain whose rate from j to i is ``rates[i, j]``.

    Also return an estimate of the error in the 1-norm.
    """
    seconds = _LU_SECONDS[0] + _LU_SECONDS[1] * len(guess)
    x, error, is_near = np.maximum(guess / guess.sum(), _FAINT), np.inf, False
    errors = [np.inf] * _PATIENCE
    for _ in range(_MOST_ROUNDS):
        level = _Level(_weighted(rates, x))
        if is_near:
            ratio, misses = level.linear_ratio(seconds, rng, monitor)
            ratio /= x @ ratio
            is_near = ratio.min() > -1  # or else GMRES has gone astray
        if is_near:
            error = float(x @ (_CAUTION * np.abs(misses) + _GAIN * (ratio < _GAIN)))
            ratio = level.relaxed(np.maximum(ratio, _GAIN))
        else:
            ratio, error = level.positive_ratio(seconds, rng), np.inf
            is_near = x @ np.abs(ratio / (x @ ratio) - 1) < _NEAR
        x = np.maximum(x * ratio / (x @ ratio), _FAINT)
        errors.append(error)
        # Round-off in the fast fluxes sets a floor.
        if error <= tol or min(errors[:-_PATIENCE]) / 2 < error < _GAIN:
            break
    return x, error


class _Level:
    """The matrix ``diag(outflow) - flux``, which takes the true ratio to zero."""

    def __init__(self, flux: sparse.csr_array) -> None:
        self._flux, self._size = flux, flux.shape[0]
        self._links = MatrixLinks(flux, np.zeros(self._size))

    def positive_ratio(self, seconds: float, rng: np.random.Generator) -> Array:
        """Rescale groups as their own chain asks. That mends a guess however poor."""
        if direct := self._factored(seconds):
            return np.maximum(direct(self._pin), _FAINT)
        v = self.relaxed(np.ones(self._size))
        groups, among = _joined(_weighted(self._flux, v), rng)
        return self.relaxed(v * _Level(among).positive_ratio(seconds, rng)[groups])

    def linear_ratio(
        self, seconds: float, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        """Run GMRES from a good guess. Also return what one more cycle would change."""
        cycle, shares = self._cycle(seconds, rng), [1.0]
        step = gmres(
            LinearOperator(
                self._flux.shape, lambda v: cycle(self._apply(v)), dtype=float
            ),
            cycle(self._net_inflow(np.ones(self._size))),
            rtol=_GAIN,
            restart=_KRYLOV,
            maxiter=1,
            callback=shares.append,
            callback_type="pr_norm",
        )[0]
        monitor.n_applies += len(shares)
        return 1 + step, cycle(self._net_inflow(1 + step))

    def _cycle(self, seconds: float, rng: np.random.Generator, repeats: int = 1) -> Map:
        """Return an approximate inverse: a W-cycle."""
        if direct := self._factored(seconds):
            return direct
        groups, among = _joined(self._flux, rng)
        below = _Level(among)._cycle(seconds, rng, 2)

        def once(residual: Array) -> Array:
            v = below(np.bincount(groups, residual))[groups]
            return v + self._sweep(residual - self._apply(v))

        def twice(residual: Array) -> Array:
            v = once(residual)
            return v + once(residual - self._apply(v))

        return twice if repeats > 1 else once

    def _factored(self, seconds: float) -> Map | None:
        """Return the solver of an LU, if that costs no more than `seconds`."""
        is_tiny = self._size <= _TINY_LEVEL
        if _STATE_SECONDS * self._size > seconds and not is_tiny:
            return None
        plan = Elimination(self._links)
        if plan.price.seconds > seconds and not is_tiny:
            return None
        solve = plan.factor(self._links.outflow * (1 + 4 * EPS) + self._pin, self._flux)
        return None if solve is None else lambda residual: solve(residual, False)

    @cached_property
    def _sweeps(self) -> System:
        return preconditioned(self._links, self._links.outflow)[0]

    @property
    def _pin(self) -> Array:
        """A loss at the busiest state, without which the matrix is singular."""
        outflow = self._links.outflow
        return np.eye(1, self._size, int(outflow.argmax()))[0] * (outflow.max() or 1.0)

    def _apply(self, v: Array) -> Array:
        return self._links.outflow * v - self._links.push(v)

    def _net_inflow(self, v: Array) -> Array:
        """Return ``-_apply(v)``, with the two directions of each link netted first.

        Otherwise the round-off of fast fluxes makes and destroys mass, and the slow
        links magnify that by the ratio of the speeds.
        """
        flux = _weighted(self._flux, v)
        return (flux - flux.T) @ np.ones(self._size)

    def _sweep(self, residual: Array) -> Array:
        """Return the correction of symmetric Gauss-Seidel."""
        return self._sweeps.expand(self._sweeps.reduce(residual))

    def relaxed(self, v: Array) -> Array:
        """Return v after a sweep, which only round-off could make negative."""
        return np.maximum(v + self._sweep(-self._apply(v)), 16 * EPS * v)


def _weighted(rates: sparse.csr_array, x: Array) -> sparse.csr_array:
    parts = rates.data * x[rates.indices], rates.indices, rates.indptr
    return sparse.csr_array(parts, rates.shape)


def _joined(
    flux: sparse.csr_array, rng: np.random.Generator
) -> tuple[Array, sparse.csr_array]:
    """Join each state along a strong link. Return the groups, and their fluxes."""
    both = sparse.csr_array(flux + flux.T)
    size, starts = both.shape[0], both.indptr[:-1]
    weights = both.data * (1 + (_SPREAD - 1) * rng.random(both.nnz))
    strongest = np.maximum.reduceat(weights, starts).repeat(np.diff(both.indptr))
    chosen = np.flatnonzero(weights == strongest)
    partners = both.indices[chosen[np.searchsorted(chosen, starts)]]
    forest = sparse.csr_matrix(
        (np.ones(size), partners, np.arange(size + 1)), both.shape
    )
    count, groups = csgraph.connected_components(forest, directed=False)
    ends = groups.repeat(np.diff(flux.indptr)), groups[flux.indices]
    among = sparse.csr_array((flux.data * (ends[0] != ends[1]), ends), (count, count))
    among.eliminate_zeros()
    return groups, among
