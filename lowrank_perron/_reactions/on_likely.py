"""Solving a network on its likely states, and laying the answer on a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse, special

from .._memory import total_memory
from .._proof.proof import Proof
from .._solvers.monitor import Monitor
from .._solvers.solution import Solution
from .._threads import single_thread
from .._types import Array
from .aggregation import stationary_vector
from .bounds import Bounds
from .box import Box
from .call import Call, Solved
from .frontier import approached
from .likely import Likely
from .limit import Limit, long_run
from .scattered import as_signed
from .states import Listing, Moves

MOST_STATES = 2**21
_BYTES_A_STATE, _SECONDS_A_STATE = 3000, 1.2e-5  # with its moves, and the runs outside
#: States solved for in all rounds: before the default `tol` gives way, and at the most.
_PATIENT_WORK, _MOST_WORK = 5 * 2**18, 3 * MOST_STATES
_ROUND_STATES = 2**13  # the overhead of a round
_SOLVE_SHARE = 1e-3  # of the last leak: the error to which a round is solved
_ROUGH = 1e-2  # an answer with more error is no better than what a box may give
#: A well with less mass is not known to be weighed rightly against the others.
_FAINT_WELL = 1e-3
_TRACE = 1e-3  # of a molecule: the rate equations come this near to a count of zero
_LOSS = 0.1  # of rank_tol: the error of the train that stands for the listed states


def fewest_states(search: Bounds, tol: float) -> float:
    """Estimate the likely states from below, as if the counts were Poisson."""
    scheme, means = search.scheme, search.outlook.home
    # The largest counts follow from the conserved totals.
    free = scheme.independent(np.argsort(means))
    if len(free) > math.log2(MOST_STATES):
        return math.inf
    # Entry k is the number of states whose probability is about exp(-k).
    numbers = np.ones(1)
    for i in free:
        mean, top = means[i] + tol, search.tops[scheme.moving[i]]
        reach = 10 * (math.sqrt(mean) + 2)
        counts = np.arange(int(max(mean - reach, 0)), min(mean + reach, top) + 1)
        surprise = mean + special.gammaln(counts + 1) - counts * math.log(mean)
        numbers = np.convolve(
            numbers, np.bincount(np.rint(surprise).astype(int), minlength=1)
        )
    masses = (numbers * np.exp(-np.arange(len(numbers))))[::-1].cumsum()[::-1]
    return float(numbers[masses > tol * masses[0]].sum())


def solve_on_likely(search: Bounds, call: Call) -> Solved | None:
    """Return None if the likely states are too many, or miss a well or an end."""
    moves, outlook = Moves(search.scheme, search.given), search.outlook
    settled = _recurrent_state(moves, search)
    start = moves.start if settled is None else settled
    with call.monitored(call.asked) as monitor, single_thread():
        region = Likely(moves, start, call.asked.rng)
        limit, error = _refine(
            region, outlook.memory, call, monitor, settled is not None
        )
        # A run that is lost on the way may have gone to an end that is not listed.
        astray = outlook.memory * region.lost_flux(limit.passing)
        mode = region.listing.states[:, [limit.final.argmax()]]
        if settled is None:
            has_ended = _has_ended(region, limit)
        else:  # the region may yet have found a way out of what seemed closed
            has_ended = search.ground is not None or _leads_to(moves, mode, moves.start)
        is_trusted = monitor.exhausted or (
            error < _ROUGH
            and astray <= call.enough
            and has_ended
            and not _misses_a_well(region, limit, outlook.wells)
        )
        if is_trusted:
            return _on_grid(region, limit, error, search, call, monitor)
    return None


def _recurrent_state(moves: Moves, search: Bounds) -> Array | None:
    """Return a likely state with the same limit as the start, if one is known.

    A start that may be transient is never moved: it decides among the ends.
    """
    outlook = search.outlook
    if search.ground is not None:
        ends = _alive(moves, np.vstack([outlook.home, outlook.wells]), search.ground)
        return approached(moves, search.ground, ends[0] if len(ends) else outlook.home)
    if len(outlook.wells) > 1 or moves.scheme.has_one_way:
        return None
    home = approached(moves, moves.start, outlook.home)
    return home if _leads_to(moves, home, moves.start) else None


def _leads_to(moves: Moves, state: Array, target: Array) -> bool:
    return np.array_equal(approached(moves, state, target[:, 0]), target)


def _has_ended(region: Likely, limit: Limit) -> bool:
    """Say whether no one-way reaction is waiting for states that were left out."""
    moves, scheme = region.moves, region.moves.scheme
    weights = limit.final + limit.passing
    if not region.is_open[weights > 0].any():
        return True
    if (scheme.is_one_way & ~region.has_fired(weights)).any():
        return False
    open_ends = limit.final * region.is_open
    live = moves.live(region.listing.states[:, open_ends.argmax()])
    return not (open_ends.any() and scheme.is_one_way[list(live)].any())


def _refine(
    region: Likely, memory: float, call: Call, monitor: Monitor, may_forget: bool
) -> tuple[Limit, float]:
    """Solve and grow in turn. Return the last limit, and an estimate of its error."""
    asked, tol, leak, work, before = call.asked, call.tol, 1.0, 0, None
    limit_asked = asked.settings.full_size_limit
    most = min(MOST_STATES, total_memory() // _BYTES_A_STATE)
    most = most if limit_asked is None else min(most, limit_asked)

    def solve(chain: sparse.csr_array, guess: Array) -> tuple[Array, float]:
        return stationary_vector(chain, guess, aim, monitor, asked.rng)

    while True:
        listing = region.listing
        aim = max(call.negligible(), _SOLVE_SHARE * min(leak, _ROUGH))
        monitor.announce(
            _SECONDS_A_STATE * len(listing), f"Solving on {len(listing):,} states"
        )
        limit = long_run(region.chain, region.start, region.guess, solve)
        weights, work = limit.final + limit.passing, work + len(listing) + _ROUND_STATES
        # A slow network magnifies a leak, by as much as mending the last one showed.
        moved = _distance(*before, listing, limit.final) if before else 0.0
        gain = max((moved - 2 * limit.error) / leak, 1.0)
        before, leak = (listing, limit.final), region.leak(weights)
        # And a run that starts afresh is felt for as long as the network remembers.
        gain = max(gain, memory * region.lost_flux(limit.final) / (leak or 1.0))
        error = gain * leak + limit.error
        monitor.record(0.0, error)
        if work > _PATIENT_WORK:
            tol = call.enough
        # More states cannot mend what round-off does to a stiff chain.
        is_done = error <= tol or max(gain * leak, aim) < limit.error < _ROUGH
        if is_done or not leak or monitor.exhausted or work > _MOST_WORK:
            break
        forget = may_forget and not limit.passing.any()
        if not region.grow(weights, leak, tol / gain / 2, forget, most):
            break
    return limit, error


def _distance(first: Listing, p: Array, second: Listing, q: Array) -> float:
    places = second.find(first.states)
    return 2 * (1 - float(np.minimum(p, q[places]) @ (places >= 0)))


def _misses_a_well(region: Likely, limit: Limit, wells: Array) -> bool:
    """Say whether the chain hardly visits a well that it might reach in the end."""
    is_end = limit.final > 0
    if len(wells) <= 1 or not region.is_open[is_end].any():
        return False
    states, p = region.listing.states[:, is_end], limit.final[is_end]
    stages = region.moves.scheme.stages
    reached = np.unique(stages(states))
    if limit.n_ends == 1:
        wells = _alive(region.moves, wells, states[:, [p.argmax()]])
    for well, stage in zip(wells, stages(wells.T), strict=True):
        reach = 2 * np.sqrt(well[:, None]) + 0.5
        is_near = (np.abs(states - well[:, None]) <= reach).all(axis=0)
        if np.abs(reached - stage).min() < _TRACE and p @ is_near < _FAINT_WELL:
            return True
    return False


def _alive(moves: Moves, wells: Array, state: Array) -> Array:
    """Return the wells that need nothing which has died out at this state."""
    live = moves.live(state[:, 0])
    return wells[[moves.live(np.ceil(well - _TRACE)) <= live for well in wells]]


def _on_grid(
    region: Likely,
    limit: Limit,
    error: float,
    search: Bounds,
    call: Call,
    monitor: Monitor,
) -> Solved:
    """Lay the answer on the smallest box that holds its states and the initial one."""
    moves, states, p = region.moves, region.listing.states, limit.final
    weights, leak = p + limit.passing, error - limit.error
    # A face may be continued to states that are never reached, and need have no rates.
    moves.rates(states[:, weights > 0])
    box, places = _box_around(moves, states, search.given)
    request = call.request(box)
    X, loss = as_signed(places, p, box.shape, _LOSS * request.goal.rank_tol)
    solution = Solution(
        0.0,
        X.times(1 / X.norm()),
        (error if monitor.exhausted else limit.error) + loss,
        0.0,
        f"solved on {len(p):,} likely states by multilevel aggregation, then factored",
        # A leak that is too large has a warning of its own.
        (error if leak > call.enough and not monitor.exhausted else call.enough) + loss,
        proof=Proof(obstacle="the other states were left out"),
    )
    final = [np.bincount(k, p, n) for k, n in zip(places, box.shape, strict=True)]
    edges = {s: where for s, where in moves.withheld(states).items() if where.any()}
    masses = {s: min(float(weights @ where), 1.0) for s, where in edges.items()}
    solved = Solved(box, request, solution, monitor, final, masses, limit.n_ends > 1)
    listed = (places[:, p > 0], p[p > 0]) if loss else None
    return solved._replace(leak=leak, listed=listed)


def _box_around(
    moves: Moves, states: Array, given: Mapping[str, int]
) -> tuple[Box, Array]:
    """Return a box, and the places of the states on it, with a row for each axis."""
    scheme, held = moves.scheme, np.hstack([states, moves.start])
    tops = dict(zip(moves.names, held.max(axis=1).tolist(), strict=True)) | dict(given)
    places, on_axes = np.zeros((max(len(scheme.axes), 2), len(states.T)), np.intc), []
    for k, axis in enumerate(scheme.axes):
        counts = seen = held[np.isin(moves.names, axis)]
        if len(axis) == 1:  # all the joint states of tied species could be too many
            counts = np.hstack([seen, scheme.reachable(axis, tops).T])
        listing = Listing(counts)
        places[k] = listing.find(seen[:, :-1])
        on_axes.append(listing.states.T)
    return Box(scheme, tops, True, on_axes), places
