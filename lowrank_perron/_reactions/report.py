"""From a network's last solve to its result: what is proved, and what is warned."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._proof.proof import Proof
from .._run.run import finish
from .._solvers.solution import USELESS_BOUND
from .._threads import single_thread
from .._warnings import ConvergenceWarning, NonUniqueWarning, warn
from .bounds import Bounds
from .call import Call, Solved
from .drift import proved_distance
from .result import NetworkResult

_MOST_CHECKED = 2**19  # states at which a drift condition is worth its residuals
_SEVERAL_ENDS = (
    "The network can end in several closed classes, so its stationary distribution is "
    "not unique. The result is the limit from the initial counts."
)


def report(last: Solved, search: Bounds, call: Call) -> NetworkResult:
    """Fit the last solution, and warn of what its region or classes leave in doubt."""
    box, solution, several = last.box, last.solution, last.has_several_ends
    shortfall = _shortfall(last, search, call)
    is_cut = bool(last.edge_masses or last.leak)
    distance = _distance(last) if is_cut and not (several or shortfall) else math.inf
    if several:
        # The initial counts have made the choice that the usual warning asks for.
        proof = Proof(obstacle="the chain has several closed classes")
        solution = dataclasses.replace(solution, unique=True, proof=proof)
    elif distance < USELESS_BOUND:
        solution = dataclasses.replace(solution, proof=Proof(0.0, 0.0, distance))
    result = finish(last.request, solution, last.monitor)
    fields = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
    scope, box_bound = "", math.inf
    if distance < USELESS_BOUND:
        scope = "A drift condition proves it for the whole network, beyond the bounds."
    elif is_cut and result.proven:
        box_bound = result.error_bound
        scope = (
            f"An error below {box_bound:.1e} is proved for the box alone, that is for "
            "the chain cut at the bounds. That they hold the network's mass is not."
        )
        fields |= {"proven": False, "error_bound": math.inf}
        fields["eigenvalue_bounds"] = -math.inf, math.inf
    if shortfall:
        warn(shortfall, ConvergenceWarning)
    if several:
        warn(_SEVERAL_ENDS, NonUniqueWarning)
    counters = [s for s in search.counters if s in last.edge_masses]
    outside = sum(m for s, m in last.edge_masses.items() if s not in counters)
    notes = (
        result.message,
        scope,
        shortfall,
        _SEVERAL_ENDS * several,
        _extinctions(last),
    )
    fields["message"] = " ".join(filter(None, notes))
    fields["converged"] = result.converged and not shortfall
    fields["error_estimate"] += outside + (last.leak or 0.0)
    largest = box.scheme.fixed | {s: int(box.counts(s).max()) for s in box.axis_of}
    return NetworkResult(
        **fields,
        bounds={s: largest[s] for s in box.scheme.initial},
        edge_mass=min(sum(last.edge_masses.values(), last.leak or 0.0), 1.0),
        axes=tuple(box.scheme.axes),
        states=tuple(box.states),
        _marginals=tuple(last.final),
        _listed=last.listed,
        _box_bound=box_bound,
        _counters=tuple(counters),
    )


def _shortfall(last: Solved, search: Bounds, call: Call) -> str:
    if last.leak and last.leak > call.enough and not last.monitor.exhausted:
        return (
            f"Asked for an error of {call.enough:.1e}, but the states left out may "
            f"cause {last.leak:.1e}, and more would not be affordable. Raise tol, or "
            "lower the counts."
        )
    negligible = call.negligible(last.solution.error)
    # The likely states cut every count, though no bound of theirs withholds anything.
    masses = dict.fromkeys(search.scheme.rays if last.leak else (), 0.0)
    masses |= last.edge_masses
    return search.shortfall(masses, negligible, not last.has_several_ends)


def _distance(last: Solved) -> float:
    """Bound the solution's distance from the whole network's, if a drift allows."""
    X, box = last.solution.matrix, last.box
    if box.size > _MOST_CHECKED and not X.is_whole:
        return math.inf
    p = X.toarray().ravel() / X.total()
    if len(support := np.flatnonzero(p > 0)) > _MOST_CHECKED:
        return math.inf
    negative, positive = -p[p < 0].sum(), p[support] / p[support].sum()
    with single_thread():
        return (
            proved_distance(box.scheme, box.states_at(support), positive) + 2 * negative
        )


def _extinctions(last: Solved) -> str:
    """Remark on species that are certain to be gone, however long that may take."""
    box = last.box
    gone = [
        s
        for s, k in box.axis_of.items()
        if box.scheme.initial[s] and not last.final[k] @ box.counts(s)
    ]
    if not gone:
        return ""
    return f"In the long run no {' or '.join(gone)} is left, though that may take long."
