"""Solving at full size on the part of a box that holds its mass.

With several species most of a box is corners, where counts that exclude each other are
all large. Where a train has already lost to a full-size solve, the next solve keeps
only the states that the last one found likely, continued outward to the new bounds. It
is the finite state projection of Munsky and Khammash (J. Chem. Phys. 124, 2006).

Withholding the moves out of so ragged a set would make traps. Instead the chain is run
once from each state just outside, and a move there leads to wherever that run came
back. The time that the runs take gives the mass outside the set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from .._memory import fits_in_memory
from .._proof.links import MatrixLinks
from .._proof.proof import Proof
from .._results.signed import SignedArray
from .._run.request import Request
from .._run.run import monitored
from .._solvers.full_size.iterative import null_vector
from .._solvers.full_size.krylov import Effort
from .._solvers.full_size.sweeps import preconditioned
from .._solvers.monitor import Monitor
from .._solvers.solution import Solution
from .._threads import single_thread
from .._types import EPS, Array
from .box import Box

#: Each stretch of the iteration gains this much, and its change is trusted within that.
_STRETCH, _CAUTION = 100, 10
_WORTHWHILE = 0.75  # the largest share of a box for which listing its states pays
_BYTES_A_MOVE = 100  # its rate, source and end, in a few lists and sparse matrices
_MOST_JUMPS = 64  # of an excursion; after that it is sent to the likeliest state


class Pruned(NamedTuple):
    """A solution on the whole box, from a set of its states."""

    solution: Solution
    monitor: Monitor
    #: An estimate of the mass that lies outside the set.
    leak: float
    #: The estimated probability that a state needed to be in the set.
    level: float


def continued(X: Array, old: Box, new: Box) -> Array:
    """Give each state of a larger box the probability of the nearest in the old one."""
    nearest = [
        KDTree(inner).query(outer, p=1)[1]
        for inner, outer in zip(old.states, new.states, strict=True)
    ]
    return X[np.ix_(*nearest)]


def likely_level(X: Array, negligible: float) -> float:
    """Return the probability below which the states hold next to no mass together."""
    ordered = np.sort(X[X > 0])
    return float(ordered[np.searchsorted(ordered.cumsum(), negligible)])


def solve_pruned(
    box: Box, estimate: Array, level: float, request: Request, tol: float
) -> Pruned | None:
    """Solve on the states whose `estimate` reaches `level`, if they are few enough."""
    estimate = estimate.ravel()
    states = np.flatnonzero(estimate >= level)
    n_bytes = _BYTES_A_MOVE * len(box.moves) * len(states)
    if len(states) > _WORTHWHILE * len(estimate) or not fits_in_memory(n_bytes):
        return None
    place = np.full(len(estimate), -1, np.int32)
    place[states] = np.arange(len(states))
    rates, targets = _moves(box, states)
    if not rates.any(axis=0).all():  # an absorbing state: the classes must be weighed
        return None
    sources = np.broadcast_to(np.arange(len(states)), rates.shape)[rates > 0]
    rates, targets = rates[rates > 0], targets[rates > 0]
    ends = place[targets]
    leaves = ends < 0
    exits, exit_of = np.unique(targets[leaves], return_inverse=True)
    returns, (walkers, visited, times) = _excursions(box, exits, place, request.rng)
    mode, square = estimate[states].argmax(), (len(states),) * 2
    ends[leaves] = np.where(returns < 0, mode, returns)[exit_of]
    # By chance, every run from an outlying group of states may have come back to it.
    graph = sparse.csr_matrix((rates, (sources, ends)), square)
    labels = csgraph.connected_components(graph, connection="strong")[1]
    ends[leaves & (labels != labels[mode])[sources]] = mode
    links = (rates * (ends != sources), (ends, sources))
    with monitored(request) as monitor, single_thread():
        x, error = _stationary(
            sparse.csr_array(links, square),
            estimate[states],
            tol / 2,  # the other half is for the leak
            monitor,
            request.rng,
        )
    inflow = np.bincount(exit_of, (x[sources] * rates)[leaves], len(exits))
    X = np.zeros(len(estimate))
    np.add.at(X, visited, inflow[walkers] * times)
    leak = float(X.sum())
    X[states] = x
    solution = Solution(
        0.0,
        SignedArray(X.reshape(box.shape) / np.linalg.norm(X)),
        error + leak,
        0.0,
        f"solved on the {len(states):,} likely states by BiCGSTAB, then factored",
        max(tol, request.goal.enough()),
        proof=Proof(obstacle="the other states were left out"),
    )
    return Pruned(solution, monitor, leak, level)


def _stationary(
    rates: sparse.csr_array,
    x: Array,
    tol: float,
    monitor: Monitor,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Solve a chain from the guess x, and estimate the error in the 1-norm.

    No certificate is sought: it would cost as much again, and hold for this set only.
    """
    outflow = np.ones(len(x)) @ rates
    scale = np.where(outflow > 0, outflow, 1.0)
    system = preconditioned(MatrixLinks(rates, -outflow), scale)[0]
    effort, target, previous = Effort(monitor), tol, None

    while True:
        before, (x, residual) = x, null_vector(system, x, target, effort, rng)
        # What the last stretch changed tells how errors compare with residuals.
        error = np.inf
        if previous is not None:
            left = min(_CAUTION * residual / (previous or 1), 1)
            error = left * np.abs(x - before).sum()
        if error <= tol or not residual <= target or monitor.exhausted:
            effort.record(error)
            return x, float(error)
        target, previous = max(residual / _STRETCH, EPS), residual


def _moves(box: Box, states: Array) -> tuple[Array, Array]:
    """Return the rate and the target of each event, a row each, at flat states."""
    index = np.unravel_index(states, box.shape)
    strides = np.cumprod([1, *box.shape[:0:-1]])[::-1]
    rates = np.ones((len(box.moves), len(states)))
    targets = np.tile(states, (len(box.moves), 1))
    for row, event in enumerate(box.moves):
        for k, (weights, steps) in event.items():
            rates[row] *= weights[index[k]]
            targets[row] += (strides[k] * steps)[index[k]]
    return rates, targets


def _excursions(
    box: Box, exits: Array, place: Array, rng: np.random.Generator
) -> tuple[Array, list[Array]]:
    """Run the chain from each exit until it is back in the set.

    Return where that is, or -1; and for each visit on the way its walker, its state
    and its mean duration.
    """
    returns, walkers, states = np.full(len(exits), -1), np.arange(len(exits)), exits
    visits = []
    for _ in range(_MOST_JUMPS):
        rates, targets = _moves(box, states)
        ladder = rates.cumsum(axis=0)
        visits.append((walkers, states, 1 / np.where(ladder[-1] > 0, ladder[-1], EPS)))
        event = (ladder > rng.random(len(states)) * ladder[-1]).argmax(axis=0)
        states = targets[event, np.arange(len(states))]
        returns[walkers] = place[states]
        is_out = returns[walkers] < 0
        if not is_out.any():
            break
        walkers, states = walkers[is_out], states[is_out]
    return returns, [np.concatenate(column) for column in zip(*visits, strict=True)]
