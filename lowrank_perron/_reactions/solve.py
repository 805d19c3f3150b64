"""Solving a network on growing boxes, each from the last, with one fit at the end."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from .._classify import Classification
from .._models.markov import MarkovGenerator
from .._proof.proof import Proof
from .._results import cores
from .._results.matrix import LowRankMatrix
from .._results.signed import Signed, SignedArray
from .._results.train import TensorTrain
from .._run.left import FINE_TOL, solve_finely
from .._run.request import Request, check_request
from .._run.run import finish
from .._solvers.monitor import Monitor
from .._solvers.solution import Solution
from .._types import Array
from .._validation import check_positive
from .._warnings import ConvergenceWarning, NonUniqueWarning, warn
from .axes import MOST_TIED_STATES
from .bounds import Bounds
from .box import Box
from .pruned import continued, likely_level, solve_pruned
from .result import NetworkResult
from .scheme import Scheme

_EDGE_SHARE = 0.1  # of the solver's error: less mass than this is not seen for noise
_LOOSEST = 1e-3  # a solve with more error than this excuses no more mass at the edge
_START_ERROR = 1e-6  # to which a full-size solution is compressed, to start the next
#: States of a box. A smaller one is solved whole and proved in seconds, and a larger
#: one cannot be held as a few arrays.
_LEAST_PRUNED, _MOST_PRUNED = 2**19, 2**26
_SEVERAL_ENDS = (
    "The network can end in several closed classes, so its stationary distribution is "
    "not unique. The result is the limit from the initial counts."
)


class _Solved(NamedTuple):
    """The solve on the last box."""

    request: Request
    solution: Solution
    monitor: Monitor
    marginals: list[Array]
    #: The mass at a bound that this solve cannot tell from none.
    noise: float
    has_several_ends: bool


def solve_network(
    scheme: Scheme,
    given: Mapping[str, int],
    rank: Any,
    previous: NetworkResult | None,
    keywords: dict[str, Any],
) -> NetworkResult:
    """Return the stationary distribution, on bounds that include the given ones."""
    tol = FINE_TOL[len(scheme.axes) > 2]
    if keywords.get("tol"):
        tol = min(check_positive(keywords["tol"], "tol"), _LOOSEST)
    hint = previous.bounds if previous else {}
    search, start = Bounds(scheme, given, hint, _EDGE_SHARE * tol), None
    if previous is not None and previous.axes == tuple(scheme.axes):
        start = _embedded(previous.uncompressed, previous.states, search.box)

    def request_for(box: Box, start: Any) -> Request:
        return check_request(box.generator(), 0.0, rank, v0=start, **keywords)

    return _report(search, _grow(search, request_for, start, tol))


def _grow(
    search: Bounds, request_for: Callable[[Box, Any], Request], start: Any, tol: float
) -> _Solved:
    """Solve on one box after another, until its bounds withhold next to nothing."""
    is_reducible, likely = False, None
    while True:
        box = search.box
        request = request_for(box, _initial_state(box) if is_reducible else start)
        pruned = solve_pruned(box, *likely, request, tol) if likely else None
        if is_reducible:
            solution, monitor = _solve_from_initial(box, request)
        else:
            solution, monitor = pruned[:2] if pruned else solve_finely(request)
        if not (solution.unique or is_reducible or monitor.exhausted):
            is_reducible, likely = True, None
            continue
        marginals, leak = _marginals(solution), pruned.leak if pruned else 0.0
        noise = _EDGE_SHARE * max(tol, min(solution.error - leak, _LOOSEST))
        if monitor.exhausted or not (search.grow(marginals, noise) or leak > tol / 2):
            several = is_reducible and not solution.unique
            return _Solved(request, solution, monitor, marginals, noise, several)
        start = likely = None
        if not is_reducible and _should_prune(request, solution, search):
            X = solution.matrix.toarray() / solution.matrix.total()
            level = likely_level(X, _EDGE_SHARE * tol)
            if pruned and search.box is box:  # so that the set is sure to grow
                level = min(level, pruned.level / 2)
            likely = continued(X, box, search.box), level
        else:
            start = _embedded(_as_start(solution), box.states, search.box)


def _report(search: Bounds, last: _Solved) -> NetworkResult:
    """Fit the last solution, and warn of what its box or its classes leave in doubt."""
    box, solution, marginals = search.box, last.solution, last.marginals
    if last.has_several_ends:
        # The initial counts have made the choice that the usual warning asks for.
        proof = Proof(obstacle="the chain has several closed classes")
        solution = dataclasses.replace(solution, unique=True, proof=proof)
    result = finish(last.request, solution, last.monitor)
    if shortfall := search.shortfall(marginals, last.noise, not last.has_several_ends):
        warn(shortfall, ConvergenceWarning)
    if several := _SEVERAL_ENDS * last.has_several_ends:
        warn(several, NonUniqueWarning)
    notes = result.message, shortfall, several, _extinctions(box, marginals)
    fields = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
    fields["message"] = " ".join(filter(None, notes))
    fields["converged"] = result.converged and not shortfall
    largest = box.scheme.fixed | {s: int(box.counts(s).max()) for s in box.axis_of}
    return NetworkResult(
        **fields,
        bounds={s: largest[s] for s in box.scheme.initial},
        edge_mass=min(sum(search.edge_masses(marginals).values(), 0.0), 1.0),
        axes=tuple(box.scheme.axes),
        states=tuple(box.states),
        _marginals=tuple(marginals),
    )


def _should_prune(request: Request, solution: Solution, search: Bounds) -> bool:
    """Say whether the next box, like the last, is one for a solve at full size."""
    size, limit = math.prod(search.box.shape), request.settings.full_size_limit
    return (
        solution.matrix.is_whole
        and len(solution.matrix.shape) > 2
        and search.has_one_well
        and not request.goal.tails
        and _LEAST_PRUNED < size <= min(_MOST_PRUNED, limit or size)
    )


def _solve_from_initial(box: Box, request: Request) -> tuple[Solution, Monitor]:
    """Solve a chain of several closed classes on the states that the start can reach.

    Each axis holds only counts that are reached, but they may never be reached jointly.
    """
    if math.prod(box.shape) > MOST_TIED_STATES:
        return solve_finely(request)
    Q = request.operator.T.to_sparse().maximum(0)  # the rates alone
    Q.eliminate_zeros()
    first = np.ravel_multi_index([v.argmax() for v in _initial_state(box)], box.shape)
    states = np.sort(csgraph.breadth_first_order(Q, first, return_predecessors=False))
    chain = MarkovGenerator([(Q[states][:, states], None)], (len(states), 1))
    start = Signed.product([1.0 * (states == first), np.ones(1)])
    solution, monitor = solve_finely(
        dataclasses.replace(
            request, operator=chain, facts=Classification(chain), start=start
        )
    )
    X = np.zeros(box.shape)
    X.flat[states] = solution.matrix.toarray().ravel()
    return dataclasses.replace(solution, matrix=SignedArray(X)), monitor


def _marginals(solution: Solution) -> list[Array]:
    """Return the distribution on each axis, from the solver's own answer."""
    sums = solution.matrix.marginals()
    return [np.maximum(p, 0) / np.maximum(p, 0).sum() for p in sums]


def _as_start(solution: Solution) -> Any:
    X = solution.matrix
    if len(X.shape) == 2:
        return X.toarray() if X.is_whole else LowRankMatrix(*X.factors)
    if X.is_whole:
        return TensorTrain(cores.from_dense(X.toarray(), _START_ERROR))
    return TensorTrain(X.cores, X.order)


def _embedded(X: Any, states: Any, box: Box) -> Any:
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


def _initial_state(box: Box) -> tuple[Array, ...]:
    """Return the distribution that is certain of the initial counts, axis by axis."""
    vectors = tuple(np.eye(1, n)[0] for n in box.shape)
    for k, axis in enumerate(box.scheme.axes):
        vectors[k][:] = (box.states[k] == [box.scheme.initial[s] for s in axis]).all(1)
    return vectors


def _extinctions(box: Box, marginals: list[Array]) -> str:
    """Remark on species that are certain to be gone, however long that may take."""
    gone = [
        s
        for s, k in box.axis_of.items()
        if box.scheme.initial[s] and not marginals[k] @ box.counts(s)
    ]
    if not gone:
        return ""
    return f"In the long run no {' or '.join(gone)} is left, though that may take long."
