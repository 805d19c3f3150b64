"""The Perron pair of any assembled Metzler matrix, one irreducible class at a time.

The root is the largest root of a class. Each class that attains it, and feeds no
other such class, carries one nonnegative eigenvector: its own, continued into the
states that it feeds (Schneider, 1986). For a chain these are the closed classes. The
classes are found before any iteration, and among several carriers the start chooses.
"""

from __future__ import annotations

import math

import numpy as np

from ..._classify import Leak
from ..._proof.classes import Classes, find_classes, reached
from ..._proof.links import MatrixLinks
from ..._proof.proof import Proof
from ..._types import EPS, Array
from ..solution import TIE, Fault
from . import irreducible, transient
from .pair import ACCURACY, Eigenpair, Task

_TIED = 64 * EPS  # two computed roots this close, for their size, are taken as one


def perron_pair(
    links: MatrixLinks, leak: Leak | None, start: Array | None, task: Task
) -> Eigenpair:
    """Solve. `leak` describes the sums, if they are those of a chain."""
    size = len(links.diagonal)
    start = np.ones(size) if start is None else np.abs(start)
    if (classes := find_classes(links)) is None:
        if size == 1 and not (leak and leak.killing is None):
            root = float(links.diagonal[0])
            return Eigenpair(root, np.ones(1), 0.0, EPS, proof=Proof(root, root))
        return irreducible.perron_pair(links, leak, start, task)
    parts = _ClassPairs(links, classes, leak, start, task)
    if leak and not leak.by_rows and (conservative := parts.conservative()).any():
        return _chain_pair(parts, leak, conservative)
    if leak and leak.killing is None and parts.conservative().sum() == 1:
        return irreducible.flat_pair(size, leak)
    return _general_pair(parts)


class _ClassPairs:
    """The classes of a matrix, and the pairs of those that have been solved."""

    def __init__(
        self,
        links: MatrixLinks,
        classes: Classes,
        leak: Leak | None,
        start: Array,
        task: Task,
    ) -> None:
        self.links, self.classes, self.start, self.task = links, classes, start, task
        self.leak, self.by_rows = leak, bool(leak and leak.by_rows)
        labels = classes.labels
        self.sizes = np.bincount(labels)
        self._sorted, self._ends = (
            np.argsort(labels, kind="stable"),
            self.sizes.cumsum(),
        )
        self.pairs: dict[int, Eigenpair] = {}
        self._known: dict[tuple[bytes, ...], Eigenpair] = {}
        #: The eigenvectors of the classes, side by side, with sum one each.
        self.vector = 1 / self.sizes[labels]
        #: For each state, its rate of killing and of moves to other classes.
        self.loss = classes.entry if self.by_rows else classes.escape
        if leak and leak.killing is not None:
            self.loss = self.loss + leak.killing

    def conservative(self) -> Array:
        """Mark the classes that lose no mass."""
        return np.bincount(self.classes.labels, self.loss) == 0

    def greatest(self, values: Array) -> Array:
        """Return the largest of the values in each class."""
        return np.maximum.reduceat(values[self._sorted], self._ends - self.sizes)

    def solve(self, label: int, alone: bool = False) -> Eigenpair:
        """Solve a class. Its steps make the history only if it is `alone`."""
        states = self._sorted[self._ends[label] - self.sizes[label] : self._ends[label]]
        links, leak, loss = self.links.among(states), self.leak, self.loss[states]
        # A grid that never moves along some axis has one class many times over.
        rates = links.rates
        arrays = rates.indptr, rates.indices, rates.data, links.diagonal, loss
        key = () if alone else tuple(array.tobytes() for array in arrays)
        if key not in self._known:
            if leak and loss.any():
                error = leak.error + float(self.links.slack[states].max())
                killed = leak._replace(killing=loss, error=error)
                leak = killed if leak.level in (0, 1) else None
            elif leak:
                leak = leak._replace(killing=None)
            with self.task.monitor.aside() as aside:
                task = self.task if alone else self.task._replace(monitor=aside)
                if self.classes.escape[states].any():  # what it feeds may amplify them
                    task = task._replace(tails=True)
                self._known[key] = irreducible.perron_pair(
                    links, leak, self.start[states], task
                )
        pair = self.pairs[label] = self._known[key]
        self.vector[states] = pair.vector / pair.vector.sum()
        return pair

    def combined(self, weights: Array, pair: Eigenpair) -> Eigenpair:
        """Add to `pair` the errors of the classes with a weight, and any fault."""
        used = [part for label, part in self.pairs.items() if weights[label]]
        faults = (part.fault for part in (*used, pair))
        unfinished = any(math.isinf(part.remainder) for part in self.pairs.values())
        remainder = max((part.remainder for part in used), default=0.0)
        return pair._replace(
            remainder=math.inf if unfinished else pair.remainder + remainder,
            roundoff=pair.roundoff + max((part.roundoff for part in used), default=0),
            fault=next(filter(None, faults), None),
            has_tails=all(part.has_tails for part in (*used, pair)),
            method=used[0].method if used else pair.method,
        )


def _chain_pair(parts: _ClassPairs, leak: Leak, closed: Array) -> Eigenpair:
    """Weigh the closed classes by the chance that the start ends in each."""
    labels, unique = parts.classes.labels, bool(closed.sum() == 1)
    mass = np.bincount(labels, parts.start)
    weights = 1.0 * (closed & reached(parts.classes.feeds, mass > 0))
    proof = Proof(leak.level, leak.level)
    pair = Eigenpair(leak.level, parts.vector, 0.0, EPS, unique, proof=proof)
    if np.count_nonzero(weights) > 1:
        entered = transient.absorbed(
            parts.links, leak, parts.start, closed[labels], parts.task
        )
        weights = 1.0 * np.bincount(labels, entered.vector)
        pair = entered._replace(eigenvalue=leak.level, unique=False, proof=proof)
    weights = weights if weights.any() else 1.0 * closed
    for label in np.flatnonzero((weights > 0) & (parts.sizes > 1)).tolist():
        parts.solve(label, unique)
    if unique:
        own = [part.proof for part in parts.pairs.values()]
        proof = own[0] if own else proof._replace(distance=0.0)
    vector = parts.vector * (weights / weights.max())[labels]
    return parts.combined(weights, pair._replace(vector=vector, proof=proof))


def _general_pair(parts: _ClassPairs) -> Eigenpair:
    labels, feeds = parts.classes.labels, parts.classes.feeds
    roots, slack, proof = _roots(parts)
    best = int(np.argmax(roots))
    dominant = roots + slack >= roots[best] - slack[best]
    decays = np.array(
        [
            parts.pairs[c].decay if c in parts.pairs else np.nan
            for c in np.flatnonzero(dominant).tolist()
        ]
    )
    if not np.isnan(decays).any():  # they are finer than the roots
        dominant[dominant] = decays <= decays.min() * (1 + ACCURACY)
    carriers = dominant & ~reached(feeds.T, feeds @ (1.0 * dominant) > 0)

    mass = np.bincount(labels, parts.start)
    weights = mass * carriers
    if not weights.any():
        weights = carriers * reached(feeds, mass > 0)
    weights = weights / weights.max() if weights.any() else 1.0 * carriers
    unique = bool(carriers.sum() == 1)
    pair = Eigenpair(
        float(roots[best]),
        parts.vector * weights[labels],
        0.0,
        EPS,
        unique,
        proof=proof,
    )
    fed = reached(feeds, weights > 0) & ~carriers
    if fed.any():
        gap = roots[best] - roots[fed].max()
        scale = np.abs(parts.links.diagonal[fed[labels]]).max() + abs(roots[best])
        exact = parts.sizes[fed].max() == 1 and slack[best] == 0
        noise = EPS if exact else EPS * scale / max(gap, EPS**2 * scale)
        leak = None if parts.by_rows else parts.leak
        pair = pair._replace(roundoff=noise, decay=decays.min())
        pair = transient.continued(
            parts.links, leak, pair, fed[labels], labels, parts.task
        )
        if pair.roundoff > TIE:
            pair = pair._replace(fault=pair.fault or Fault.NO_GAP)
    return parts.combined(weights, pair)


def _roots(parts: _ClassPairs) -> tuple[Array, Array, Proof]:
    """Solve the classes that could be dominant.

    Returns each one's root or an upper bound of it, their round-off, and the bracket.
    """
    inner, single = parts.links.within(parts.classes.labels), parts.sizes == 1
    diagonal, ones = inner.diagonal, np.ones(len(inner.diagonal))
    bounds = [
        parts.greatest(
            diagonal + sums + inner.slack * (sums + np.abs(diagonal)) * (sums > 0)
        )
        for sums in (inner.outflow, inner.push(ones))
    ]
    roots = np.minimum(*bounds)
    highs, slack = roots.copy(), np.zeros(len(roots))
    low = roots[single].max(initial=-np.inf)
    for label in sorted(np.flatnonzero(~single).tolist(), key=lambda c: -roots[c]):
        if roots[label] < low:
            break
        pair = parts.solve(label)
        roots[label], highs[label] = pair.eigenvalue, min(highs[label], pair.proof.high)
        low = max(low, pair.proof.low)
        slack[label] = pair.proof.high - pair.proof.low
    scales = np.bincount(parts.classes.labels, parts.vector * np.abs(diagonal))
    slack = np.minimum(slack, _TIED * (scales + np.abs(roots)))
    # A root that is an entry of the diagonal has the roundings that made that entry.
    low, high = float(low), float(highs.max())
    return roots, slack, Proof(low, high, slack=_TIED * max(abs(low), abs(high)))
