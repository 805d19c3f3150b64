"""The stationary mean of a chain by exact simulation, compiled by numba.

`direct` is Gillespie's direct method, with a dependency graph and a tree of partial
sums. `rejection` proposes events by their largest rates, and so updates no others.
"""

import functools
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

BATCHES, BURN_IN = 100, 2


class Estimate(NamedTuple):
    mean: float
    standard_error: float
    seconds: float

    def seconds_for(self, rtol):
        """Extrapolate the time to this relative standard error."""
        return self.seconds * (self.standard_error / (rtol * self.mean)) ** 2


class _Products(NamedTuple):
    """Product p has the factor ``values[p, j, i]`` at index i of ``axes[p, j]``."""

    axes: np.ndarray
    values: np.ndarray
    #: The index that an event leaves there.
    targets: np.ndarray
    #: The products that read axis k are ``readers[first[k]:first[k + 1]]``.
    first: np.ndarray
    readers: np.ndarray


def _tabulated(products, shape):
    """Pad with an extra axis that stays at zero. Unsigned indices are faster."""
    size = len(products), max(map(len, products)), max(shape)
    axes, values = np.full(size[:2], len(shape), np.uint32), np.ones(size)
    targets, readers = np.zeros(size, np.uint32), [[] for _ in shape]
    for p, product in enumerate(products):
        for j, (k, factor) in enumerate(product.items()):
            moves = factor.toarray() if sparse.issparse(factor) else factor
            moves = np.diag(moves) if moves.ndim == 1 else moves
            if np.count_nonzero(moves, axis=1).max() > 1:
                raise ValueError(f"Event {p} has several outcomes. Split it.")
            axes[p, j], values[p, j, : shape[k]] = k, moves.sum(axis=1)
            targets[p, j, : shape[k]] = moves.argmax(axis=1)
            readers[k].append(p)
    first = np.cumsum([0, *map(len, readers)]).astype(np.uint32)
    return _Products(axes, values, targets, first, np.uint32(np.concatenate(readers)))


@functools.cache
def _compiled(is_direct):
    import numba

    @numba.njit(error_model="numpy")
    def run(events, f, proposals, steps, rng):
        """Return the integral of f, and the time, in each batch of `steps` steps."""
        state, leaves = np.zeros(len(events.first), np.uint32), 1
        while leaves < len(events.axes):
            leaves *= 2
        tree, parts = np.zeros(2 * leaves), np.zeros(len(f.axes))

        def product(axes, values, p):
            value = 1.0
            for j in range(axes.shape[1]):
                value *= values[p, j, state[axes[p, j]]]
            return value

        def refresh(event):
            node, rate = leaves + event, product(events.axes, events.values, event)
            if tree[node] != rate:
                tree[node] = rate
                while node > 1:
                    rate += tree[np.uint32(node ^ 1)]
                    node >>= 1
                    tree[np.uint32(node)] = rate

        for event in range(len(events.axes)):
            refresh(event)
        for p in range(len(parts)):
            parts[p] = product(f.axes, f.values, p)
        value, moved = parts.sum(), np.zeros(events.axes.shape[1], np.uint32)
        sums = np.zeros((2, BURN_IN + BATCHES))
        for batch in range(BURN_IN + BATCHES):
            integral = elapsed = 0.0
            for _ in range(steps):
                # The mean holding time has less variance than a drawn one.
                hold = 1 / tree[1] if is_direct else 1.0
                integral, elapsed = integral + hold * value, elapsed + hold
                if is_direct:
                    node, draw = 1, rng.random() * tree[1]
                    while node < leaves:
                        left = tree[np.uint32(2 * node)]
                        is_right = draw >= left
                        node, draw = 2 * node + is_right, draw - left * is_right
                    if tree[node] == 0:  # reached by round-off
                        continue
                    event = np.uint32(node - leaves)
                else:
                    owners, offsets, width = proposals
                    draw = rng.random() * len(owners)
                    slot = np.uint32(draw)
                    event, level = owners[slot], offsets[slot] + width * (draw - slot)
                    if level >= product(events.axes, events.values, event):
                        continue
                count = 0
                for j in range(len(moved)):
                    k = events.axes[event, j]
                    target = events.targets[event, j, state[k]]
                    moved[count] = k
                    count += target != state[k]
                    state[k] = target
                for j in range(count):
                    k = moved[j]
                    for i in range(f.first[k], f.first[k + 1]):
                        p = f.readers[i]
                        part = product(f.axes, f.values, p)
                        value, parts[p] = value + (part - parts[p]), part
                    if is_direct:
                        for i in range(events.first[k], events.first[k + 1]):
                            refresh(events.readers[i])
            sums[0, batch], sums[1, batch] = integral, elapsed
        return sums[:, BURN_IN:]

    return run


def _proposals(events):
    """Cut each event's largest rate into equal slots, to draw from in one step."""
    largest = events.values.max(axis=2).prod(axis=1)
    width = 2 ** np.floor(np.log2(largest.mean() / 16))  # so that round rates fit
    counts = np.ceil(largest / width).astype(int)
    owners = np.repeat(np.arange(len(counts), dtype=np.uint32), counts)
    return owners, width * np.concatenate([np.arange(count) for count in counts]), width


def _estimate(is_direct, case, f, steps):
    """Run from the state of zeros. Compilation is off the clock."""
    events, f = _tabulated(case.events, case.shape), _tabulated(f, case.shape)
    run = functools.partial(_compiled(is_direct), events, f, _proposals(events))
    rng = np.random.Generator(np.random.SFC64(0))
    run(1, rng)
    start = time.perf_counter()
    integrals, times = run(steps // BATCHES, rng)
    seconds, mean = time.perf_counter() - start, integrals.sum() / times.sum()
    spread = np.std(integrals - mean * times, ddof=1) / times.mean()
    return Estimate(mean, spread / np.sqrt(BATCHES), seconds)


direct = functools.partial(_estimate, True)
rejection = functools.partial(_estimate, False)
