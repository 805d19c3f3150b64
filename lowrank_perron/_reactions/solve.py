"""Solving a network on a region that grows until it can be trusted.

The region is a box while that is small, or suits a solver in factors. Otherwise it is
the likely states. `Bounds` and `Likely` only grow, by the weights that they are given.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._solvers import judge
from .bounds import DEAR_EDGE, Bounds
from .box import Box
from .call import Call, Solved
from .on_box import LARGEST_GRAPH, SMALL_BOX, Method, as_start, embedded, solve_on_box
from .on_likely import MOST_STATES, fewest_states, solve_on_likely
from .report import report
from .result import NetworkResult
from .scheme import Scheme

_WIDE_SPREAD = 40  # a box over this many times the states of Poisson counts
_COSTLY_EDGE = 1e-7  # the mass at a bound that is not worth a larger one at full size


def solve_network(
    scheme: Scheme,
    given: Mapping[str, int],
    rank: Any,
    previous: NetworkResult | None,
    keywords: dict[str, Any],
) -> NetworkResult:
    """Return the stationary distribution, on bounds that include the given ones."""
    call = Call(scheme, rank, keywords)
    hint = previous.bounds if previous else {}
    search, guess = Bounds(scheme, given, hint, call.negligible()), None
    if previous is not None and previous.axes == tuple(scheme.axes):
        guess = previous.uncompressed, previous.states
    last = settle(search, call, guess)
    with _refused_for(last.box):
        return report(last, search, call)


def settle(search: Bounds, call: Call, guess: Any) -> Solved:
    """Solve on one box after another, unless the likely states take over."""
    last: Solved | None = None
    may_list = not (call.asked.goal.tails or search.runaways)
    while True:
        method = _choose(search, call, last)
        if method is Method.LIKELY_STATES:
            if may_list and (listed := _on_likely(search, call)):
                return listed
            may_list, method = False, _usual(search, last, search.box.size)
        box = search.box
        start = embedded(guess[0], guess[1], box) if guess else None
        with _refused_for(box):
            last = solve_on_box(search, call, start, method)
        solution = last.solution
        if last.monitor.exhausted:
            return last
        if may_list and not judge.meets_goal(solution):
            may_list = False
            if listed := _on_likely(search, call):
                return listed
        if not search.grow(
            last.final, last.passing, last.edge_masses, _negligible(last, call)
        ):
            return last
        guess = None if last.passing else (as_start(solution.matrix), box.states)


@contextlib.contextmanager
def _refused_for(box: Box) -> Iterator[None]:
    """Replace a solver's advice on memory, which speaks of terms, by a network's."""
    try:
        yield
    except MemoryError as error:
        counts = ", ".join(f"{s} <= {box.bounds[s]:,}" for s in box.axis_of)
        advice = "Lower the counts, as a smaller size does in read_sbml."
        if 0 < len(unread := box.scheme.unread) < len(box.axis_of):
            advice = (
                f"No other species depends on {', '.join(unread)}: build the network "
                f"with ignore={unread} to solve for the rest. Or l{advice[1:]}"
            )
        cause = str(error).split(". ")[0].rstrip(".")
        raise MemoryError(
            f"The network is too large to solve with {counts}. {cause}. {advice}"
        ) from error


def _negligible(last: Solved, call: Call) -> float:
    """Return the mass near a bound that is not worth a larger box."""
    least, size = call.negligible(last.solution.error), last.box.size
    if call.asked.goal.tol or size <= SMALL_BOX or not last.solution.matrix.is_whole:
        return least
    # States that are only passed cost less: most need no iteration.
    is_dear = size > 2 * SMALL_BOX and not last.passing
    return max(least, DEAR_EDGE if is_dear else _COSTLY_EDGE)


def _on_likely(search: Bounds, call: Call) -> Solved | None:
    is_hopeful = search.scheme.axes and (
        fewest_states(search, call.tol) <= MOST_STATES / 2 or search.dies_out
    )
    return solve_on_likely(search, call) if is_hopeful else None


def _usual(search: Bounds, last: Solved | None, size: float) -> Method:
    """Return the method for a whole box. The planner would not weigh the way there."""
    is_passed = (last and last.passing) or search.runaways
    return Method.CLASSES if is_passed and size <= LARGEST_GRAPH else Method.PLANNER


def _choose(search: Bounds, call: Call, last: Solved | None) -> Method:
    """Return the method that is expected to be the quickest for the next bounds."""
    scheme, size = search.scheme, search.n_states(SMALL_BOX)
    usual = _usual(search, last, size)
    if size <= SMALL_BOX or (dimension := np.linalg.matrix_rank(scheme.changes())) < 2:
        return usual
    if search.dies_out:  # the end has fewer species, and the way does not matter
        return Method.LIKELY_STATES
    if not dimension == len(scheme.axes) == 2:
        # A cascade has an answer of low rank, which a train finds far sooner.
        is_cascade = size < np.inf and not (scheme.has_feedback or scheme.has_one_way)
        return usual if is_cascade else Method.LIKELY_STATES
    # The mass fills much of a plane box, so listing its states seldom pays.
    if scheme.has_one_way:
        return Method.CLASSES if size <= LARGEST_GRAPH else Method.LIKELY_STATES
    is_plain = len(search.outlook.wells) <= 1 and not (
        call.asked.goal.tails or usual is Method.CLASSES
    )
    # Factors lose where they have lost before, and where feedback spreads the mass.
    if is_plain and last and scheme.has_feedback and size > 2 * SMALL_BOX:
        spread = size / fewest_states(search, call.tol)
        if last.solution.matrix.is_whole or spread > _WIDE_SPREAD:
            return Method.AGGREGATION if size <= MOST_STATES else Method.LIKELY_STATES
    return usual
