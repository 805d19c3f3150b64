"""Solving a network on a whole box."""

from __future__ import annotations

import dataclasses
import enum
from typing import Any

import numpy as np
from scipy import sparse

from .._classify import Leak
from .._proof.proof import Proof
from .._results import cores
from .._results.matrix import LowRankMatrix
from .._results.signed import Signed, SignedArray
from .._results.train import TensorTrain
from .._run.left import solve_finely
from .._run.request import Request
from .._solvers.full_size.assembled import matrix_pair
from .._solvers.monitor import Monitor
from .._solvers.solution import Fault, Solution
from .._threads import single_thread
from .._types import EPS, Array
from .aggregation import stationary_vector
from .bounds import Bounds, Passing
from .box import Box
from .call import Call, Solved
from .limit import Limit, classes, long_run
from .states import Moves

#: A box with more states than the first takes over a second, unless its answer has low
#: rank. The graph of one with more than the second is not assembled.
SMALL_BOX, LARGEST_GRAPH = 2**17, 2**23
_AGGREGATED = 1e-6  # the default error of a class that is too large for an LU
_START_ERROR = 1e-6  # to which a full-size solution is compressed, to start the next


class Method(enum.Enum):
    """How to solve within given bounds."""

    #: As any other chain: in factors or at full size.
    PLANNER = enum.auto()
    #: One communicating class at a time, since the start is thought to be transient.
    CLASSES = enum.auto()
    #: Likewise, but each by multilevel aggregation, which proves nothing.
    AGGREGATION = enum.auto()
    #: Not on the whole box, unless that fails.
    LIKELY_STATES = enum.auto()


def solve_on_box(search: Bounds, call: Call, start: Any, method: Method) -> Solved:
    """Return the limit from the initial counts. `start` is only a guess."""
    box = search.box
    request = call.request(box, start)
    with call.monitored(request) as monitor:
        if method is Method.AGGREGATION:
            tol = call.asked.goal.tol or max(call.tol, _AGGREGATED)
            return _follow(search, request, _rates(request), monitor, tol)
        if method is Method.CLASSES or box.size <= SMALL_BOX:
            rates = _rates(request)
            if len(classes(rates)[1]) > 1:
                return _follow(search, request, rates, monitor)
        solution = solve_finely(request, monitor, call.tol)
        if not (solution.unique or monitor.exhausted):
            if box.size <= LARGEST_GRAPH:
                return _follow(search, request, _rates(request), monitor)
            places = zip(box.shape, box.places(), strict=True)
            point = Signed.product([np.eye(1, n, k)[0] for n, k in places])
            request = dataclasses.replace(request, start=point)
            solution = solve_finely(request, monitor, call.tol)
    final = [p / p.sum() for p in (m.clip(0) for m in solution.matrix.marginals())]
    withheld = {s: float(final[box.axis_of[s]][e].sum()) for s, e in box.edges.items()}
    return Solved(box, request, solution, monitor, final, withheld, not solution.unique)


def _rates(request: Request) -> sparse.csr_array:
    rates = sparse.csr_array(request.operator.to_sparse().maximum(0))
    rates.eliminate_zeros()
    return rates


def _follow(
    search: Bounds,
    request: Request,
    rates: sparse.csr_array,
    monitor: Monitor,
    tol: float = 0.0,
) -> Solved:
    """Solve each class, and weigh the states that are passed on the way to the ends.

    With a `tol`, the classes are solved to that by aggregation.
    """
    box, pairs = search.box, []

    def aggregate(chain: sparse.csr_array, guess: Array) -> tuple[Array, float]:
        return stationary_vector(chain, guess, tol or _AGGREGATED, monitor, request.rng)

    def solve(chain: sparse.csr_array, guess: Array) -> tuple[Array, float]:
        generator = chain - sparse.diags(np.ones(len(guess)) @ chain)
        with monitor.aside() as aside:
            pair = matrix_pair(generator, None, request.rng, aside, Leak(0.0), True)
        pairs.append(pair)
        return pair.vector / pair.vector.sum(), pair.remainder + pair.roundoff

    places = box.places()
    # On a small box the way costs little, and would show an escape.
    if not search.is_cheap and search.ground is not None:
        places = box.places(search.ground) or places
    first = int(np.ravel_multi_index(places, box.shape))
    with single_thread():
        limit = long_run(
            rates,
            first,
            _guess(request),
            aggregate if tol else solve,
            None if search.is_cheap else aggregate,
        )
    monitor.record(0.0, limit.error)
    ends = np.flatnonzero(limit.final)
    route, proof = "class by class", Proof(0.0, 0.0, 0.0)
    if tol:
        route = "by multilevel aggregation"
        proof = Proof(obstacle="that would take an LU")
    elif limit.n_ends == 1:
        # The way there does not matter, and the last solve, if any, was for that end.
        pairs = pairs[-1:] * (len(ends) > 1)
        proof = pairs[0].proof if pairs else proof
    faults = [pair.fault for pair in pairs]
    faults.append(Fault.START_IGNORED if limit.error == np.inf else None)
    X = SignedArray(limit.final.reshape(box.shape))
    solution = Solution(
        0.0,
        X.times(1 / X.norm()),
        limit.error,
        0.0,
        f"solved at full size {route}, then factored",
        max(request.goal.enough(), tol),
        fault=next(filter(None, faults), None),
        proof=proof,
        tail_depth=0.0,
    )
    masses, passing = _at_the_edges(box, limit)
    several = limit.n_ends > 1
    final = X.marginals()
    return Solved(box, request, solution, monitor, final, masses, several, passing)


def _at_the_edges(box: Box, limit: Limit) -> tuple[dict[str, float], Passing | None]:
    """Return the chance that each bound withholds a reaction, and the way's weights."""
    way = SignedArray(limit.passing.reshape(box.shape)).marginals()
    masses, pressing, ends = {}, set(), np.flatnonzero(limit.final)
    if box.edges:
        withheld = Moves(box.scheme, box.bounds).withheld(box.states_at(ends))
    for s, edge in box.edges.items():
        if at_end := limit.final[ends] @ withheld[s]:
            pressing.add(s)
        masses[s] = min(float(at_end + way[box.axis_of[s]][edge].sum()), 1.0)
    return masses, Passing(way, pressing) if way[0].any() else None


def _guess(request: Request) -> Array:
    """Return the start at every state, with its last rows continued outwards."""
    if request.start is None or len(request.start.shape) > 2:
        return np.ones(request.operator.shape[0])
    X = np.abs(request.start.toarray())
    rows, columns = (np.flatnonzero(X.any(axis=k))[-1] + 1 for k in (1, 0))
    widths = (0, X.shape[0] - rows), (0, X.shape[1] - columns)
    return np.pad(X[:rows, :columns], widths, "edge").ravel() + EPS * X.max()


def as_start(X: Signed) -> Any:
    """Return a solution in a form that `embedded` takes."""
    if len(X.shape) == 2:
        return X.toarray() if X.is_whole else LowRankMatrix(*X.factors)
    if X.is_whole:
        return TensorTrain(cores.from_dense(X.toarray(), _START_ERROR))
    return TensorTrain(X.cores, X.order)


def embedded(X: Any, states: Any, box: Box) -> Any:
    """Carry a solution over to a box, or return None if that lacks a state of it."""
    places = [box.locate(k, rows) for k, rows in enumerate(states)]
    if not places or any((place < 0).any() for place in places):
        return None
    places += [np.zeros(1, int)] * (len(box.shape) - len(places))

    def spread(array: Array, along: int, k: int) -> Array:
        larger = np.zeros(
            (*array.shape[:along], box.shape[k], *array.shape[along + 1 :])
        )
        larger[(slice(None),) * along + (places[k],)] = array
        return larger

    if isinstance(X, TensorTrain):
        pairs = zip(X.cores, X.order, strict=True)
        return TensorTrain([spread(core, 1, k) for core, k in pairs], X.order)
    if isinstance(X, LowRankMatrix):
        return spread(X.U, 0, 0), spread(X.V, 0, 1)
    return spread(spread(X, 0, 0), 1, 1)
