"""A network's means and passage times, on boxes that grow until the number rests."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from .._operators.functions import Observable
from .._results.mean import MeanResult
from .._run import means
from .._run.functions import as_target
from .._run.means import Options, Report
from .._warnings import NonUniqueWarning
from .bounds import Bounds
from .box import Box
from .call import Call, Solved
from .functions import OfCounts
from .report import report
from .scheme import Scheme
from .solve import settle

_LEAST_RISE = 4  # jumps by which a bound is raised, if half of it is less
#: Rounds of growth; and so many in a row that each move the number more than the last.
_MOST_ROUNDS, _GIVING_UP = 24, 6
_SHARE = 0.5  # of rtol: for the solve on a box, and for what lies beyond it
_FINER = 0.01  # than rtol: the error in norm of a distribution that a mean is read from
_ROUGHEST = 1e-4  # in norm, for a solve that only finds the bounds

_RESTLESS = (
    "The number did not settle as the bounds were raised, so it may be infinite, or "
    "depend on far larger counts. Pass bounds, to solve the network cut to them."
)
_UNPROVED = (
    "Asked for a proof, but none is known beyond the counts that were solved for. The "
    "message has any that holds within them."
)


def stationary_mean(
    scheme: Scheme, given: Mapping[str, int], f: OfCounts, options: Options
) -> MeanResult:
    """Find the bounds as for the distribution, and then the mean on their box."""
    ends = {s: n for s, n in f.ends.items() if n < scheme.caps.get(s, math.inf)}
    for s in ends.keys() & scheme.moving:
        if ends[s] < max(scheme.initial[s], given.get(s, 0)):
            raise ValueError(
                f"f[{s!r}] ends at a count of {ends[s]}, below the initial count or "
                "the bound. Give a longer vector, or a function of the count."
            )
    given = {s: ends[s] for s in ends.keys() & scheme.moving} | dict(given)
    tol = float(np.clip(_FINER * options.rtol, 1e-12, _ROUGHEST))
    call = Call(
        scheme, 1, {"tol": tol, "rng": options.rng, "progress": options.progress}
    )
    search = Bounds(scheme, given, f.onsets(scheme.rays), call.negligible())
    last = settle(search, call, None)
    # Only the distribution follows the initial counts, or keeps to the likely states.
    is_followed = last.has_several_ends or last.passing or search.dies_out
    if is_followed or last.leak is not None:
        return _from_distribution(last, search, call, f, options).delivered()

    def solve(box: Box) -> tuple[Report, bool]:
        return means.stationary_mean(box.generator(), f.on(box), _finer(options)), False

    found = _grown(last.box, given, solve, options)
    if found.category is NonUniqueWarning:  # in corners that the start cannot reach
        return _from_distribution(last, search, call, f, options).delivered()
    cut = search.shortfall(last.edge_masses, call.negligible(last.solution.error), True)
    return found._replace(warning=cut or found.warning).delivered()


def passage_time(
    scheme: Scheme, given: Mapping[str, int], target: OfCounts, options: Options
) -> MeanResult:
    """Find the time from the initial counts. No stationary distribution need exist."""
    tops = scheme.caps | {s: scheme.initial[s] for s in scheme.rays}
    with contextlib.suppress(ValueError):  # which says that there is none
        tops = Bounds(scheme, given, {}, options.rtol).tops
    onsets = target.onsets(scheme.rays)
    for s in scheme.rays:
        least = max(scheme.initial[s], onsets.get(s, 0)) + _LEAST_RISE * scheme.jump(s)
        tops[s] = max(tops[s], least)

    def solve(box: Box) -> tuple[Report, bool]:
        chain, start, products = box.generator(), box.places(), target.on(box)
        found = means.passage_time(chain, products, start, _finer(options))
        ends = as_target(products, box.shape).slices()
        edges = [{box.axis_of[s]: edge} for s, edge in box.edges.items()]
        if all(ends[k][edge].all() for own in edges for k, edge in own.items()):
            return found, True
        if found.result.value == math.inf:  # is that so on the way to an edge too?
            sooner = means.passage_time(chain, products + edges, start, _finer(options))
            return found, sooner.result.value == math.inf
        return found, found.result.value == 0

    box = Box(scheme, tops | dict(given), is_soft=True)
    return _grown(box, given, solve, options).delivered()


def _finer(options: Options) -> Options:
    return options._replace(rtol=_SHARE * options.rtol)


def _grown(
    box: Box,
    given: Mapping[str, int],
    solve: Callable[[Box], tuple[Report, bool]],
    options: Options,
) -> Report:
    """Raise the bounds that were not given, until that no longer moves the number.

    All are raised at first. If that moves it, each is tried by itself, and stays raised
    only if it mattered. `solve` also says whether its answer is the whole network's.
    """
    found, is_exact = solve(box)
    free = [s for s in box.edges if s not in given]
    pending, error = [free] if free else [], 0.0
    changes: list[float] = []
    while pending and not (is_exact or found.warning):
        species, jump = pending.pop(), box.scheme.jump
        raised = {
            s: box.bounds[s] + max(box.bounds[s] // 2, _LEAST_RISE * jump(s))
            for s in species
        }
        try:
            larger = Box(box.scheme, box.bounds | raised, is_soft=True)
            new, is_exact = solve(larger)
        except MemoryError:
            return _within(found._replace(warning=_RESTLESS), box, math.inf, options)
        before, now = found.result, new.result
        is_finite = math.isfinite(now.value + before.value)
        change = abs(now.value - before.value) if is_finite else math.inf
        allowed = _SHARE * options.rtol * abs(now.value) + before.error_estimate
        if is_finite and change <= allowed and not is_exact:
            error += change
            continue
        box, found, error = larger, new, change * bool(new.warning)
        pending = [[s] for s in box.edges if s not in given]
        pending.sort(key=lambda own: own == species)  # the same one is tried first
        changes.append(change)
        recent = changes[-_GIVING_UP:]
        is_diverging = len(recent) == _GIVING_UP and recent == sorted(recent)
        if not is_exact and (is_diverging or len(changes) == _MOST_ROUNDS):
            return _within(found._replace(warning=_RESTLESS), box, math.inf, options)
    return found if is_exact or not box.edges else _within(found, box, error, options)


def _within(found: Report, box: Box, change: float, options: Options) -> Report:
    """Say that a number, and its proof, are those of a box that cuts the network."""
    result = found.result
    edges = ", ".join(f"{s} <= {box.bounds[s]}" for s in box.edges)
    scope = f"It is for the network cut to {edges}"
    if result.proven and math.isfinite(result.value):
        low, high = result.bounds
        scope += f", where it is proved to lie between {low!r} and {high!r}"
    result = replace(
        result,
        error_estimate=result.error_estimate + change,
        bounds=(-math.inf, math.inf),
        proven=False,
        message=f"{result.message} {scope}.",
    )
    warning = found.warning or _UNPROVED * options.prove
    return found._replace(result=result, warning=warning)


def _from_distribution(
    last: Solved, search: Bounds, call: Call, f: OfCounts, options: Options
) -> Report:
    """Read the mean from the distribution, whose error is known in norm only."""
    law, value = report(last, search, call), 0.0
    for product in f.products:
        joint = law.marginal(*product) if product else np.ones(())
        for s in reversed(product):
            joint = joint @ f.at(product, s, np.arange(joint.shape[-1]))
        value += float(joint)
    spread = np.ptp(Observable(last.box.shape, f.on(last.box)).extremes())
    error = float(spread * (last.solution.error + law.edge_mass)) / 2
    message = "Read from the stationary distribution, and not proved."
    result = MeanResult(
        value, error, (-math.inf, math.inf), False, law.converged, message
    )
    if not law.converged or error <= options.rtol * abs(value):
        return Report(result, _UNPROVED * options.prove)
    return Report(
        result,
        f"Asked for the mean to a relative {options.rtol:g}, but {value:.10g} may be "
        f"off by {error:.1e}. Ask for a larger rtol.",
    )
