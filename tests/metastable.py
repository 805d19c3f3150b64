"""A seeded family of metastable chains whose stationary distributions are known.

``case(seed)`` takes the kinds in turn. Each kind returns the events of a
`MarkovGenerator` and an energy, whose Gibbs distribution is stationary.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from lowrank_perron import MarkovGenerator

COUNT = 320
#: One case in so many is 600 by 600. It shares no factor with the number of kinds.
LARGE_EVERY = 27


class Case(NamedTuple):
    kind: str
    chain: MarkovGenerator
    exact: np.ndarray


def case(seed, size=None):
    """Build one member, with `size` states a side if that is given."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(40, 160, size=2)
    if size or seed % LARGE_EVERY == LARGE_EVERY - 1:
        m = n = size or 600
    kind = KINDS[seed % len(KINDS)]
    events, energy = kind(int(m), int(n), rng)
    return Case(kind.__name__, MarkovGenerator(events), gibbs(energy))


def gibbs(energy):
    weights = np.exp(energy.min() - energy)
    return weights / weights.sum()


def move(rates, by):
    """Return the moves from i to i + by at ``rates[i]``, but for those off the axis."""
    size = len(rates)
    return sparse.csr_array(sparse.diags(1.0 * rates) @ sparse.eye(size, k=by))


def walk(V, by):
    """Return the steps one way of a walk that is reversible for the energy V."""
    rise = np.roll(V, -by) - V
    rise[0 if by < 0 else -1] = 0
    return move(np.exp(-rise / 2), by)


def landscape(V, W, coupling):
    """Return the walk in ``V(x) + W(y) + coupling * x * y``, on [-1, 1] squared."""
    x, y = np.linspace(-1, 1, len(V)), np.linspace(-1, 1, len(W))
    events = []
    for by in (1, -1):
        events.append((walk(V, by), np.exp(-by * coupling * (x[1] - x[0]) * y / 2)))
        events.append((np.exp(-by * coupling * (y[1] - y[0]) * x / 2), walk(W, by)))
    return events, V[:, None] + W + coupling * np.outer(x, y)


def _double_well(size, barrier, rng):
    x = np.linspace(-1, 1, size) * rng.uniform(1.3, 1.8)
    return barrier * (x * x - 1) ** 2 + rng.uniform(-4, 4) * x


def _bowl(size, rng):
    return rng.uniform(5, 60) * np.linspace(-1, 1, size) ** 2


def along(m, n, rng):
    """Two wells along one axis."""
    V = _double_well(m, rng.uniform(10, 90), rng)
    return landscape(V, _bowl(n, rng), rng.uniform(-15, 15))


def across(m, n, rng):
    """Two wells on a diagonal, as for two coupled magnets."""
    x, y, beta = np.linspace(-1, 1, m), np.linspace(-1, 1, n), rng.uniform(60, 400)
    V, W = beta * x**4 + rng.uniform(-4, 4) * x, beta * y**4
    return landscape(V, W, rng.choice([-1, 1]) * beta * rng.uniform(1, 2))


def chasm(m, n, rng):
    """Two wells across a valley that is below the range of floats."""
    x = np.linspace(-1.2, 1.2, m)
    V = rng.uniform(750, 2000) * (x * x - 1) ** 2 + rng.uniform(-3, 3) * x
    return landscape(V, _bowl(n, rng), rng.uniform(-5, 5))


def crate(m, n, rng):
    """From four to sixteen wells, of uneven depths."""
    V, W = (
        rng.uniform(8, 25) * np.cos(rng.integers(2, 5) * np.pi * (x + 1))
        + rng.uniform(-3, 3) * x
        for x in (np.linspace(-1, 1, m), np.linspace(-1, 1, n))
    )
    return landscape(V, W, rng.uniform(-4, 4))


def whirl(m, n, rng):
    """Two wells, with a current round every cell: the chain is not reversible."""
    V, W = _double_well(m, rng.uniform(10, 50), rng), _bowl(n, rng)
    events, energy = landscape(V, W, 0.0)
    # The flux round a cell is a multiple of the geometric mean of its probabilities.
    strength, (right, left), (up, down) = (
        rng.uniform(0.5, 5),
        *([walk(U, by) for by in (1, -1)] for U in (V, W)),
    )
    events += [
        (strength * right, up.sum(axis=1)),
        (strength * left.sum(axis=1), up),
        (strength * left, down.sum(axis=1)),
        (strength * right.sum(axis=1), down),
    ]
    return events, energy


def pocket(m, n, rng):
    """A pocket a few cells wide, up the side of a bowl."""
    steep, width = rng.uniform(8, 20), rng.integers(2, 6)
    V, W = (steep * (2 * np.arange(k) / k - 0.6) ** 2 for k in (m, n))
    centres = [round(k * rng.uniform(0.7, 0.85)) for k in (m, n)]
    f, g = (
        np.maximum(0, 1 - ((np.arange(k) - centre) / width) ** 2) ** 2
        for k, centre in zip((m, n), centres, strict=True)
    )
    depth = V[centres[0]] + W[centres[1]] + np.log(m * n / steep) + rng.uniform(-3, 3)
    events = []
    for by in (1, -1):
        events += [(walk(V - depth * s * f, by), 1.0 * (g == s)) for s in np.unique(g)]
        events += [(1.0 * (f == s), walk(W - depth * s * g, by)) for s in np.unique(f)]
    return events, V[:, None] + W - depth * np.outer(f, g)


def _by_total(m, n, ratios):
    """Return the energy of counts whose total t grows with odds ``ratios[t]``."""
    i, j = np.arange(m)[:, None], np.arange(n)
    return (
        gammaln(i + 1) + gammaln(j + 1) - np.append(0, np.log(ratios).cumsum())[i + j]
    )


def reaction(m, n, rng):
    """Schlögl's bistable reaction, with molecules of two colours."""
    i, j, t = np.arange(float(m)), np.arange(float(n)), np.arange(m + n - 1.0)
    high = rng.uniform(1.2, 1.6) * min(m, n)
    threshold = rng.uniform(0.06, 0.2) * high
    b, s = 1 / threshold + 1 / high, 1 / (threshold * high)
    odds = b * t**2 / 2 / (1 + s * (t + 1) ** 2)
    # The inflow that gives the empty state about the weight of the upper well.
    depth = -_by_total(m, n, np.append(1, odds[1:])).min()
    inflow = min(np.exp(rng.uniform(-6, 2) - depth), 1.0)
    events = []
    for own, other, order in ((i, j, 1), (j, i, -1)):
        births = (b * own**2 + inflow) / 2, b * own, b / 2 + 0 * own
        deaths = own * (1 + s * own**2), 2 * s * own**2, s * own
        for power in range(3):
            events.append((move(births[power], 1), other**power)[::order])
            events.append((move(deaths[power], -1), other**power)[::order])
    return events, _by_total(m, n, (b * t**2 + inflow) / 2 / (1 + s * (t + 1) ** 2))


def collapse(m, n, rng):
    """Two classes share a channel whose throughput falls under load, as in ALOHA."""
    i, j, t = np.arange(float(m)), np.arange(float(n)), np.arange(1.0, m + n)
    scale = rng.uniform(0.25, 0.5) * min(m, n)
    # The load that gives the empty and the jammed state about the same weight.
    full = m + n - 2
    log_load = (gammaln(m) + gammaln(n) + rng.uniform(-5, 5)) / full
    load = np.exp(log_load - (full + 1) / 2 / scale)
    events = []
    for own, other, order in ((i, j, 1), (j, i, -1)):
        served = move(own * np.exp(-own / scale), -1), np.exp(-other / scale)
        events += [(move(load + 0 * own, 1), 1 + 0 * other)[::order], served[::order]]
    return events, _by_total(m, n, load * np.exp(t / scale))


KINDS = (along, across, chasm, crate, whirl, pocket, reaction, collapse)
