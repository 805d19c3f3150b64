"""Sixteen seeded families on many axes, most of them metastable, with exact answers.

Each is ``family(rng, small=False) -> Solved``. With `small`, a dense solve can check
the answer. The order of the random draws defines the models: keep it.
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
    line_marginals,
    point,
    quasi_stationary,
    total_marginals,
    unit,
)
from many_axes_family import Case, down, up

SPIN = np.array([-1.0, 1.0])
FILL, EMPTY = np.eye(2, k=1), np.eye(2, k=-1)
VOID, FULL = np.eye(2)


def _neighbours(k, d):
    return [j for j in (k - 1, k + 1) if 0 <= j < d]


def _gibbs_line(logs, x, J, note, speeds=None):
    """Return unit steps in detailed balance with fields `logs` and bonds ``J x x``."""
    d, events = len(logs), []
    for k, way in itertools.product(range(d), (1, -1)):
        rates = np.exp(way * np.diff(logs[k]) / 2)
        event = {k: np.diag(rates if speeds is None else speeds[k] * rates, way)}
        for j in _neighbours(k, d):
            event[j] = np.exp(way * (x[1] - x[0]) * J[min(j, k)] * x / 2)
        events.append(event)
    bonds = np.exp(np.multiply.outer(J, np.outer(x, x)))
    return Solved(
        Case((len(x),) * d, events), line_marginals(np.exp(logs), bonds), note
    )


def curie_weiss(rng, small=False):
    """Spins that all attract each other."""
    d, J = 7 if small else 30, rng.uniform(0.6, 2.2)
    fields, events = rng.normal(0, 0.05) + rng.normal(0, 0.05, d), []
    for k, (way, flip) in itertools.product(range(d), ((1, FILL), (-1, EMPTY))):
        pull = dict.fromkeys(range(d), np.exp(way * J / d * SPIN))
        events.append(pull | {k: np.exp(way * fields[k]) * flip})
    of_total = np.exp(J / (2 * d) * np.arange(-d, d + 1, 2) ** 2)
    marginals = total_marginals(np.exp(np.outer(fields, SPIN)), of_total)
    return Solved(Case((2,) * d, events), marginals, f"J={J:.2f}")


def random_field_ising(rng, small=False):
    d, J, h = 7 if small else 32, rng.uniform(0.5, 4), 10 ** rng.uniform(-1.5, 0)
    logs = np.outer(rng.normal(0, h, d), SPIN)
    return _gibbs_line(logs, SPIN, np.full(d - 1, J), f"J={J:.2f} h={h:.2f}")


def spin_glass(rng, small=False):
    d, J = 7 if small else 32, rng.uniform(1, 5)
    logs = np.outer(rng.normal(0, 0.3, d), SPIN)
    return _gibbs_line(logs, SPIN, rng.normal(0, J, d - 1), f"J={J:.2f}")


def double_wells(rng, small=False):
    """Bistable axes, weakly coupled."""
    d, n = (3, 7) if small else (8, 16)
    x, barrier = np.linspace(-1.3, 1.3, n), rng.uniform(2, 25)
    logs = np.outer(rng.normal(0, 0.5, d), x) - barrier * (x**2 - 1) ** 2
    return _gibbs_line(logs, x, rng.normal(0, 0.3, d - 1), f"barrier={barrier:.1f}")


def stiff_ising(rng, small=False):
    """A mild law, whose spins flip at speeds that are decades apart."""
    d, decades = 7 if small else 30, rng.uniform(2, 12)
    logs = np.outer(rng.normal(0, 0.4, d), SPIN)
    speeds, J = 10 ** rng.uniform(-decades, 0, d), rng.normal(0, 0.5, d - 1)
    return _gibbs_line(logs, SPIN, J, f"decades={decades:.1f}", speeds)


def hard_core(rng, small=False):
    """Particles on a line that cannot be neighbours."""
    d, z = 7 if small else int(rng.integers(30, 36)), 10 ** rng.uniform(0, 4)
    fugacities, events = z * rng.uniform(0.7, 1.4, d), []
    for k, fugacity in enumerate(fugacities):
        room = dict.fromkeys(_neighbours(k, d), VOID)
        events += [{k: fugacity * FILL} | room, {k: EMPTY}]
    bonds = [1 - np.diag(FULL)] * (d - 1)
    marginals = line_marginals(np.c_[np.ones(d), fugacities], bonds)
    return Solved(Case((2,) * d, events), marginals, f"z={z:.3g}")


def zero_range(rng, small=False):
    """A closed ring with a drift, on which the particles condense."""
    d, n = (4, 5) if small else (8, 14)
    b, forward = rng.uniform(0, 6), rng.uniform(0.5, 1)
    rates = np.outer(rng.uniform(0.8, 1.2, d), 1 + b / np.maximum(np.arange(n), 1))
    events = [
        {k: down(n, share * rates[k]), (k + way) % d: up(n)}
        for k in range(d)
        for way, share in ((1, forward), (-1, 1 - forward))
    ]
    weights = 1 / rates.cumprod(axis=1)
    marginals = total_marginals(weights, point(d * (n - 1) + 1, n - 1))
    case = Case((n,) * d, events, state=(n - 1,) + (0,) * (d - 1))
    return Solved(case, marginals, f"b={b:.1f}")


def balanced_reactions(rng, small=False):
    """Fast bindings A + B <-> C in detailed balance with a product of Poisson laws."""
    d, n = (4, 4) if small else (8, 14)
    means, speed, count = rng.uniform(1, 4, d), 10 ** rng.uniform(0, 7), np.arange(n)
    events = [{k: up(n, mean) + down(n, count)} for k, mean in enumerate(means)]
    marginals = [gth(event[k]) for k, event in enumerate(events)]
    for _ in range(3):
        a, b, c = rng.permutation(d)[:3].tolist()
        release = speed * means[a] * means[b] / means[c]
        events.append({a: down(n, speed * count), b: down(n, count), c: up(n)})
        events.append({a: up(n), b: up(n), c: down(n, release * count)})
    return Solved(Case((n,) * d, events), marginals, f"speed={speed:.2g}")


def allostery(rng, small=False):
    """Monod, Wyman and Changeux's protein. Axis 0 is its shape, and the rest bind."""
    d = 6 if small else 30
    low, high = 10 ** rng.uniform(-1.2, -0.2), 10 ** rng.uniform(0.2, 1.2)
    weak, strong = K = [[low], [high]] * rng.uniform(0.8, 1.25, (2, d))
    odds, speed = 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-3, 0)
    unbound_odds = odds * np.prod((1 + weak) / (1 + strong))
    events = [{k + 1: EMPTY} for k in range(d)]
    events += [{0: K[:, k], k + 1: FILL} for k in range(d)]
    for power, flip in (0.5, FILL), (-0.5, EMPTY):
        pull = dict(enumerate(np.c_[np.ones(d), strong / weak] ** power, 1))
        events.append({0: speed * unbound_odds**power * flip} | pull)
    shapes = unit(np.array([1, odds]))
    marginals = [shapes, *bits(shapes @ (K / (1 + K)))]
    return Solved(Case((2,) * (d + 1), events), marginals, f"K={low:.2f},{high:.1f}")


def environment(rng, small=False):
    """Queues whose arrivals follow a slow environment, axis 0."""
    d, n, m = (2, 6, 3) if small else (7, 24, 3)
    speed, service = 10 ** rng.uniform(-12, -1), down(n, np.arange(n))
    hub = speed * rng.uniform(0.1, 1, (m, m)) * (1 - np.eye(m))
    events, marginals = [{0: hub}], [gth(hub)]
    for k, rate in enumerate(rng.uniform(0.5, 10, (d, m)), 1):
        events += [{0: rate, k: up(n)}, {k: service}]
        marginals.append(driven_marginal(hub, [(rate, up(n)), (np.ones(m), service)]))
    return Solved(Case((m,) + (n,) * d, events), marginals, f"speed={speed:.1e}")


def noisy_voters(rng, small=False):
    """Voters on a line copy their neighbours, and rarely make up their own minds."""
    d, noise = 7 if small else 30, 10 ** rng.uniform(-9, -1)
    gain, loss = noise * rng.uniform(0.1, 1, (2, d)) * rng.uniform(0.2, 1, (2, 1))
    right, left = rng.uniform(0.8, 1.25, (2, d))
    copy = (up(d, right) + down(d, left)).toarray()
    events = [{k: gain[k] * FILL + loss[k] * EMPTY} for k in range(d)]
    for k, j in np.argwhere(copy).tolist():
        events += [{k: copy[k, j] * FILL, j: FULL}, {k: copy[k, j] * EMPTY, j: VOID}]
    # Trace an opinion back to where it was made up, and then start again at k.
    origins = (gth(copy + np.outer(gain + loss, point(d, k))) for k in range(d))
    means = [law @ gain / (law @ (gain + loss)) for law in origins]
    return Solved(Case((2,) * d, events), bits(means), f"noise={noise:.1e}")


def _epidemic(d, R):
    """Return the events of SIS on a complete graph, and the rates of its count."""
    events = [{k: EMPTY} for k in range(d)]
    pairs = itertools.permutations(range(d), 2)
    events += [{k: R / d * FILL, j: FULL} for k, j in pairs]
    ill = np.arange(d + 1)
    return events, up(d + 1, R / d * ill * (d - ill)) + down(d + 1, ill)


def _exchangeable(law):
    """Return the marginals of bits that are alike, from the law of their sum."""
    return bits([law @ np.linspace(0, 1, len(law))] * (len(law) - 1))


def sis_complete(rng, small=False):
    """An epidemic that dies out about as rarely as it is brought in from outside."""
    d, R = 7 if small else 30, rng.uniform(1, 4)
    outside = 10 ** rng.uniform(-1, 1) * np.exp(-d * (np.log(R) - 1 + 1 / R)) / d
    events, lumped = _epidemic(d, R)
    events += [{k: outside * FILL} for k in range(d)]
    law = gth(lumped + up(d + 1, outside * np.arange(d, -1, -1)))
    return Solved(Case((2,) * d, events), _exchangeable(law), f"R={R:.2f}")


def sis_extinction(rng, small=False):
    """The same with nothing brought in, and killed once it has died out."""
    d, R = 7 if small else 30, rng.uniform(1.2, 6)
    events, lumped = _epidemic(d, R)
    decay, alive = quasi_stationary(lumped[1:, 1:], point(d, 0))
    law = unit(np.r_[decay / (5 - decay), alive])
    case = Case((2,) * d, events, (at_state((2,) * d, [0] * d, -5),))
    return Solved(case, _exchangeable(law), f"R={R:.2f}", -decay)


def redundant_parts(rng, small=False):
    """Parts fail and are mended. The system is killed while all are down at once."""
    d, failure = 7 if small else 30, 10 ** rng.uniform(-0.7, 0.5)
    failed = np.arange(d + 1)
    lumped = up(d + 1, failure * (d - failed)) + down(d + 1, failed)
    decay, law = quasi_stationary(lumped, point(d + 1, d))
    events = [{k: failure * FILL + EMPTY} for k in range(d)]
    case = Case((2,) * d, events, (at_state((2,) * d, [1] * d, -1),))
    return Solved(case, _exchangeable(law), f"failure={failure:.2f}", -decay)


def _rich_cell(walk, gains, cell, height):
    """Return the same symmetric walk on each axis, with gains and one rich cell."""
    shape, spread = (len(walk),) * len(cell), walk - np.diag(walk.sum(axis=1))
    exact = OneCell([spread + np.diag(gain) for gain in gains], cell, least_gap=0.1)
    terms = [{k: gain} for k, gain in enumerate(gains) if gain.any()]
    events = [{k: walk} for k in range(len(cell))]
    case = Case(shape, events, (at_state(shape, cell, height), *terms))
    gap, note = exact.gap(height), f"d={len(cell)} height={height:.2f}"
    return Solved(case, exact.marginals(gap), note, exact.top + gap)


def sharp_peak(rng, small=False):
    """Crow and Kimura's quasispecies, below its error threshold."""
    d = 7 if small else int(rng.integers(30, 41))
    master, height = rng.integers(2, size=d), rng.uniform(1.2, 5)
    return _rich_cell((FILL + EMPTY) / d, np.zeros((d, 2)), master, height)


def hidden_patch(rng, small=False):
    """A broad habitat, and somewhere one cell that is better than all of it."""
    d, n = (3, 7) if small else [(4, 150), (5, 60), (6, 30)][rng.integers(3)]
    cell, offsets = rng.integers(n, size=d), np.linspace(0, 1, n) - rng.random((d, 1))
    gains, height = 0.1 * np.exp(-((offsets / 0.3) ** 2)), 2 * d * rng.uniform(1.1, 2)
    return _rich_cell((up(n) + down(n)).toarray(), gains, cell, height)


FAMILIES = (
    *(curie_weiss, random_field_ising, spin_glass, double_wells, stiff_ising),
    *(hard_core, zero_range, balanced_reactions, allostery, environment),
    *(noisy_voters, sis_complete, sis_extinction, redundant_parts, sharp_peak),
    hidden_patch,
)
