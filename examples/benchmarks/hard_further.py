"""Six more families with exact answers, which the solver was not designed on.

They are called as those of `hard_families` are. The first four are not reversible.
"""

import itertools

import numpy as np
from hard_references import (
    OneCell,
    Solved,
    at_state,
    bits,
    driven_marginal,
    gth,
    perron,
    point,
    scaled,
    unit,
)
from many_axes_family import Case, down, up
from scipy import stats


def _move(n, source, target):
    return np.outer(point(n, source), point(n, target))


def driven_potts(rng, small=False):
    """Three-state clocks that attract each other, and are driven round.

    They have three wells at a strong coupling, and turn together at a strong drive.
    The numbers of clocks in each state are a chain of their own.
    """
    d, J, drive = 5 if small else 24, rng.uniform(1.5, 6), rng.uniform(0.2, 2.5)
    field, events = rng.normal(0, 0.1, 3), []
    counts = [c for c in itertools.product(range(d + 1), repeat=3) if sum(c) == d]
    index, lumped = {c: i for i, c in enumerate(counts)}, np.zeros((len(counts),) * 2)
    for a, way in itertools.product(range(3), (1, -1)):
        b = (a + way) % 3
        change = point(3, b) - point(3, a)
        rate = np.exp((way * drive + field @ change) / 2)
        pull = dict.fromkeys(range(d), np.exp(J / (2 * d) * change))
        events += [pull | {k: rate * _move(3, a, b)} for k in range(d)]
        for c in counts:
            if c[a]:
                others = np.exp(J / (2 * d) * (c[b] - c[a] + 1))
                lumped[index[c], index[tuple(c + change)]] = c[a] * rate * others
    marginal = gth(lumped) @ counts / d
    return Solved(Case((3,) * d, events), [marginal] * d, f"J={J:.1f} f={drive:.1f}")


def bistable_regulator(rng, small=False):
    """A gene that activates itself, and switches others on or off, which burst.

    Its two wells lie inside its axis, and hold comparable masses.
    """
    d, m, n = (2, 10, 6) if small else (6, 90, 40)
    hill, speed = rng.uniform(3, 10), 10 ** rng.uniform(-2, 1)
    level, share = np.arange(m), rng.uniform(0.2, 0.8)

    def active(threshold):
        return level**hill / (threshold**hill + level**hill)

    def regulator(threshold):
        return speed * (up(m, m * (0.08 + 0.6 * active(threshold))) + down(m, level))

    thresholds = m * np.linspace(0.2, 0.5, 61)
    misses = [abs(gth(regulator(t))[m // 3 :].sum() - share) for t in thresholds]
    hub = regulator(thresholds[np.argmin(misses)])
    events, marginals = [{0: hub}], [gth(hub)]
    for k in range(1, d + 1):
        on, size = active(m * rng.uniform(0.2, 0.5)), rng.uniform(1.2, 3)
        rate = n / (3 * size) * (0.05 + (on if rng.random() < 0.5 else 1 - on))
        burst = stats.geom.pmf(np.arange(n) - np.arange(n)[:, None], 1 / size)
        decay = down(n, np.arange(n))
        events += [{0: rate, k: burst}, {k: decay}]
        marginals.append(driven_marginal(hub, [(rate, burst), (np.ones(m), decay)]))
    note = f"hill={hill:.1f} speed={speed:.2g}"
    return Solved(Case((m,) + (n,) * d, events), marginals, note)


def pair_condensate(rng, small=False):
    """A fixed number of particles hop one way round a ring, and pile up in a heap.

    The rates are such that the law is the product of ``bond[x[k], x[k + 1]]``.
    """
    d, n = (4, 5) if small else (12, 11)
    J, U, count = rng.uniform(0.1, 1.5), rng.uniform(0, 2), np.arange(n)
    empty = U / 2 * point(n, 0)
    bond = np.exp(-J * np.abs(count[:, None] - count) + empty[:, None] + empty)
    events = []
    for k, m in itertools.product(range(d), range(1, n)):
        ratio = bond[m - 1] / bond[m]
        hop = {k: _move(n, m, m - 1), (k + 1) % d: up(n, ratio)}
        events.append(hop | {(k - 1) % d: ratio})
    # paths[t, a, b] weighs the paths from count a to count b that add t particles.
    paths = point(n, 0)[:, None, None] * np.eye(n)
    for _ in range(d):
        longer, paths = paths @ bond, np.zeros_like(paths)
        for b in count:
            paths[b:, :, b] = longer[: n - b, :, b]
    case = Case((n,) * d, events, state=(n - 1,) + (0,) * (d - 1))
    return Solved(case, [unit(paths[-1].diagonal())] * d, f"J={J:.2f} U={U:.2f}")


def drifting_peak(rng, small=False):
    """A stream carries a population away from the one cell in which it grows.

    The steps are two forward or one back, which no scaling makes symmetric.
    """
    d, n = (3, 7) if small else [(4, 200), (5, 80), (8, 24)][rng.integers(3)]
    gap, cell = 10 ** rng.uniform(-2, 0.5), rng.integers(n // 5, 4 * n // 5, d)
    drifts = 10 ** rng.uniform(-1.5, 0, d)
    walks = [(1 + v) / 2 * np.eye(n, k=2) + np.eye(n, k=-1) for v in drifts]
    exact = OneCell([W.T - np.diag(W.sum(axis=1)) for W in walks], cell, gap)
    peak = at_state((n,) * d, cell, exact.height(gap))
    case = Case((n,) * d, [{k: W} for k, W in enumerate(walks)], (peak,))
    return Solved(case, exact.marginals(gap), f"d={d} root={gap:.2g}", gap)


def gibbs_sampler(rng, small=False):
    """Heat-bath steps in discrete time, on a disordered Potts ring."""
    d, q, coupling = 5 if small else 24, 3, rng.uniform(0.5, 5)
    weights = np.exp(rng.normal(0, 0.3, (d, q)))
    bonds = np.exp(coupling * rng.uniform(0.5, 1.5, (d, 1, 1)) * np.eye(q))
    terms = []
    for k, a, b in itertools.product(range(d), range(q), range(q)):
        law = unit(bonds[k - 1][a] * weights[k] * bonds[k][b])
        given = {(k - 1) % d: point(q, a), (k + 1) % d: point(q, b)}
        terms.append({k: np.outer(law, np.ones(q)) / d} | given)
    transfers = weights[:, :, None] * bonds
    loops = (np.linalg.multi_dot(np.roll(transfers, -k, axis=0)) for k in range(d))
    marginals = [unit(loop.diagonal()) for loop in loops]
    case = Case((q,) * d, [], tuple(terms), is_discrete=True)
    return Solved(case, marginals, f"J={coupling:.1f}", 1.0)


def flattest(rng, small=False):
    """Eigen's quasispecies in discrete time: a high narrow peak against a broad one.

    Either may win. The numbers of ones at the sites where the two peaks agree, and at
    those where they differ, are a model of their own.
    """
    d = 7 if small else 40
    differ, mutation = int(rng.integers(d // 4, d)), rng.uniform(0.2, 1.5) / d
    slopes = rng.uniform(0.05, 0.5), rng.uniform(0.8, 0.97)
    copy = np.array([[1 - mutation, mutation / 2], [mutation, 1 - mutation / 2]])
    narrow, broad = np.array([1, slopes[0]]), np.array([1, slopes[1]])
    groups = (d - differ, narrow, broad), (differ, narrow, broad[::-1])

    def lumped(size, fitness):
        """Return the matrix on the number of ones, by generating functions."""
        zero, one = map(np.polynomial.Polynomial, (copy * fitness).T)
        return np.array([(zero ** (size - i) * one**i).coef for i in range(size + 1)]).T

    peaks = [np.kron(*(lumped(g[0], g[peak]) for g in groups)) for peak in (1, 2)]
    odds = np.exp(rng.normal(0, 0.05))  # of the roots that the peaks have alone
    height = odds * perron(peaks[1])[0] / perron(peaks[0])[0]
    root, law = perron(height * peaks[0] + peaks[1])
    law, group = law.reshape(-1, differ + 1), 1 * (rng.permutation(d) < differ)
    means = [
        law.sum(axis=1 - g) @ np.linspace(0, 1, law.shape[g]) for g in group.tolist()
    ]
    first, second = (
        {k: copy * groups[g][peak] for k, g in enumerate(group)} for peak in (1, 2)
    )
    case = Case((2,) * d, [], (scaled(first, height), second))
    return Solved(case, bits(means), f"odds={odds:.3f} apart={differ}", root)


FAMILIES = (
    *(driven_potts, bistable_regulator, pair_condensate, drifting_peak),
    *(gibbs_sampler, flattest),
)
