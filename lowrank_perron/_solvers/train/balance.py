"""The stationary distribution of a reversible chain, from detailed balance.

By Kolmogorov's criterion, it is the product of the ratios of forward to backward rates
along any path from a fixed state. Nothing is subtracted, so no barrier is too high and
no rate too slow. The path here starts from index 0 and sets one axis after another.

The ratio on an axis depends on the earlier ones only through their context: what they
contribute to each later rate. Where contexts are few, as on a line or a strip, or where
only a count matters, they are the bond of an exact train with nonnegative cores.

Balance is then checked for every move at once. The forward and backward fluxes are
linear in what the earlier axes contribute, so it is enough to follow a basis of those
vectors, as in Schützenberger's test for equal weighted automata.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ..._operators.automaton import Step, automaton
from ..._operators.cores import side_by_side
from ..._operators.elimination import skeleton
from ..._operators.factor import is_diagonal
from ..._operators.terms import Term
from ..._results import cores as tt
from ..._types import EPS, Array

_BALANCED = 1e-10  # relative: far above the round-off of rates, and below any drive
_SAME_BITS = 40  # to which two contexts agree if they are taken for one
_MOST_ENTRIES = 2**23  # in a table of rates: beyond that, the sweeps are the quicker


class _UnfitError(Exception):
    """The chain is not reversible, or not in a way that is cheap to show."""


class _Rates(NamedTuple):
    """One axis's part of the rates, (entry, before, after), on a symmetric pattern."""

    targets: Array
    sources: Array
    table: Array
    #: The entry of each reverse move, and of each index's staying put.
    reverse: Array
    stays: Array


def balanced(
    terms: Sequence[Term], order: Sequence[int], capacity: int
) -> tuple[tt.Cores, float] | None:
    """Return cores in `order`, and their error in the 1-norm; or None if it fails."""
    movers = [[k for k, f in t.acting().items() if not is_diagonal(f)] for t in terms]
    if len({axes[0] for axes in movers if len(axes) == 1}) < len(order):
        return None  # the path needs to move each axis alone
    moving = [term for term, axes in zip(terms, movers, strict=True) if axes]
    try:
        axes, width = [], 1
        for step in automaton(moving, order):
            axes.append(_tabulated(step, width))
            width = step.width
        ratios, mismatch = _ratios(axes, capacity)
    except _UnfitError:
        return None
    is_positive = all(np.isfinite(logs).all() for logs, _ in ratios)
    if not (is_positive or _all_reach_zero(moving)):
        return None  # the states without mass may hold another closed class
    return _normalised(ratios), (mismatch + EPS) * sum(len(a.stays) for a in axes)


def _tabulated(step: Step, width: int) -> _Rates:
    n, rows, columns, blocks = side_by_side(step.factors)
    places = np.union1d(rows * n + columns, columns * n + rows)
    if len(places) * width * step.width > _MOST_ENTRIES:
        raise _UnfitError
    values = np.zeros((len(step.factors), len(places)))
    values[:, np.searchsorted(places, rows * n + columns)] = blocks[0]
    table = np.zeros((width, step.width, len(places)))
    moves = step.weights[:, None] * values[step.labels]
    np.add.at(table, (step.sources, step.targets), moves)
    targets, sources = np.divmod(places, n)
    reverse = np.searchsorted(places, sources * n + targets)
    stays = np.flatnonzero(targets == sources)
    return _Rates(targets, sources, table.transpose(2, 0, 1), reverse, stays)


def _ratios(
    axes: list[_Rates], capacity: int
) -> tuple[list[tuple[Array, Array]], float]:
    """Return each axis's log ratios and next contexts, and the worst imbalance."""
    # With all later axes at 0, these complete a rate. Only the parts of a context that
    # can still lead to a move of one axis tell it from another.
    endings: list[Array] = [np.ones(1)]
    matter: list[Any] = [np.zeros(1, bool)]
    for axis in axes[:0:-1]:
        moves = np.delete(axis.table, axis.stays, axis=0) @ endings[-1]
        waits = np.abs(axis.table[axis.stays]) @ matter[-1]
        matter.append(moves.any(axis=0) | waits.any(axis=0))
        endings.append(axis.table[axis.stays[0]] @ endings[-1])
    contexts, pairs, fluxes = np.ones((1, 1)), np.zeros((1, 2), int), np.ones((1, 2, 1))
    found, worst = [], 0.0
    for axis, ending, matters in zip(axes, endings[::-1], matter[::-1], strict=True):
        if 2 * len(fluxes) * axis.table[:, 0].size > _MOST_ENTRIES:
            raise _UnfitError
        logs = _along_axis(axis, contexts @ (axis.table @ ending).T)
        reached = (contexts @ axis.table[axis.stays]).swapaxes(0, 1) * matters
        contexts, following = _distinct(reached, np.isfinite(logs))
        pairs, fluxes = _extended(axis, logs, following, pairs, fluxes)
        forward, backward = (fluxes @ ending).T
        gaps = np.abs(forward - backward)[(both := forward + backward) != 0]
        worst = (gaps / np.abs(both[both != 0])).max(initial=worst)
        if not worst <= _BALANCED or len(contexts) > capacity:
            raise _UnfitError
        pairs, fluxes = _spanning(pairs, fluxes)
        found.append((logs, following))
    return found, worst


def _along_axis(axis: _Rates, rates: Array) -> Array:
    """Return the log ratio of each index to index 0, from each context's `rates`."""
    n, entries = len(axis.stays), np.flatnonzero(rates.any(axis=0))
    graph = sparse.csr_matrix(
        (entries + 1, (axis.sources[entries], axis.targets[entries])), (n, n)
    )
    reached, parents = breadth_first_order(graph, 0)
    logs = np.full((n, len(rates)), -np.inf)
    logs[0], children = 0.0, reached[1:]
    if len(children):
        edges = np.asarray(graph[parents[children], children]).ravel() - 1
        forward, backward = rates.T[edges], rates.T[axis.reverse[edges]]
        steps = np.where(forward == 0, -np.inf, np.log(forward) - np.log(backward))
        for child, step in zip(children, steps, strict=True):
            logs[child] = np.where(
                np.isneginf(above := logs[parents[child]]), above, above + step
            )
    if not (logs < np.inf).all():
        raise _UnfitError
    return logs.T


def _distinct(reached: Array, has_mass: Array) -> tuple[Array, Array]:
    """Return the distinct contexts, and the number of each. Without mass, it is -1."""
    mantissas, exponents = np.frexp(reached[has_mass])
    keys = np.ldexp(np.round(np.ldexp(mantissas, _SAME_BITS)), exponents - _SAME_BITS)
    _, first, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    following = np.full(has_mass.shape, -1)
    following[has_mass] = labels.ravel()
    return reached[has_mass][first], following


def _extended(
    axis: _Rates, logs: Array, following: Array, pairs: Array, fluxes: Array
) -> tuple[Array, Array]:
    """Extend pairs of states, by each entry of the axis.

    A pair is known by its two contexts, and its `fluxes` from each state to the other.
    """
    logs = np.vstack([logs, np.full(logs.shape[1], -np.inf)])  # for context -1
    following = np.vstack([following, np.full(logs.shape[1], -1)])
    where = pairs, np.column_stack([axis.sources, axis.targets])[:, None]
    rates = fluxes[:, 0] @ axis.table, fluxes[:, 1] @ axis.table[axis.reverse]
    masses = np.exp(logs[where] - logs[where].max(axis=2, keepdims=True))
    fluxes = np.nan_to_num(masses)[..., None] * np.stack(rates, axis=2)
    kept = (sizes := np.abs(fluxes).max(axis=(2, 3))) > 0
    return following[where][kept], fluxes[kept] / sizes[kept, None, None]


def _spanning(pairs: Array, fluxes: Array) -> tuple[Array, Array]:
    """Keep, of the pairs with the same contexts, enough to span the others' fluxes."""
    labels = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    groups = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
    flat = fluxes.reshape(len(fluxes), 2 * fluxes.shape[2])
    kept = np.concatenate(
        [g[skeleton(flat[g].T)[0]] if len(g) > 1 else g for g in groups]
    )
    return pairs[kept], fluxes[kept]


def _normalised(ratios: list[tuple[Array, Array]]) -> tt.Cores:
    """Return the cores of the conditional probabilities of each axis."""
    cores, after = [], np.zeros(1)
    for logs, following in ratios[::-1]:
        logs = logs + after[following]
        tops = logs.max(axis=1)
        shares = np.exp(logs - tops[:, None])
        sums = shares.sum(axis=1)
        leads = following[..., None] == np.arange(len(after))
        cores.append((shares / sums[:, None])[..., None] * leads)
        after = tops + np.log(sums)
        after -= after.max()
    return cores[::-1]


def _all_reach_zero(terms: Sequence[Term]) -> bool:
    """Say whether each axis can return to index 0, whatever the others' indices."""
    graphs = [sparse.csr_array((n, n)) for n in terms[0].grid_shape]
    for term in terms:
        own = term.acting()
        blockers = [
            k for k, f in own.items() if not (is_diagonal(f) and f.diagonal().all())
        ]
        if len(blockers) == 1:
            graphs[blockers[0]] += abs(own[blockers[0]].tosparse())
    # Row i lists the states that lead to i.
    return all(len(breadth_first_order(g, 0)[0]) == g.shape[0] for g in graphs)
