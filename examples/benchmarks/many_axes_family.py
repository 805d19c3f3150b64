"""A seeded family of small problems on 3 to 8 axes, and their answers at full size.

The answers come from SciPy alone, on matrices that are assembled here.
"""

import warnings
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigs, splu

import lowrank_perron as lrp

MOST_STATES = {3: 14_000, 4: 10_000, 5: 7776, 6: 4096, 7: 2187, 8: 6561}


class Case(NamedTuple):
    """Events in the row convention, and terms that add or take mass.

    The terms are diagonal, or else there are no events and they are the whole operator.
    """

    shape: tuple
    events: list
    gains: tuple = ()
    #: Whether it is a chain in discrete time. Its events are then stochastic steps.
    is_discrete: bool = False
    #: A state that chooses among closed classes.
    state: tuple | None = None
    #: The answer in closed form, where wells too deep for an LU call for it.
    known: np.ndarray | None = None


class Outcome(NamedTuple):
    warned: bool
    least_entry: float
    #: The 1-norm error of the nonnegative answer, and its estimate.
    error: float
    estimate: float
    #: The 1-norm error of the signed answer, and the eigenvalue's relative error.
    signed_error: float
    eigenvalue_error: float


def up(n, rate=1.0):
    return sparse.diags(np.broadcast_to(rate, n)[:-1], 1, (n, n), "csr", float)


def down(n, rate=1.0):
    return sparse.diags(np.broadcast_to(rate, n)[1:], -1, (n, n), "csr", float)


def box(rng, d=None, equal=False):
    d = d or int(rng.integers(3, 9))
    n = int(MOST_STATES[d] ** (1 / d) + 1e-9)
    sizes = rng.integers(max(2, n - n // 3), n + 1, 1 if equal else d)
    return tuple(np.broadcast_to(sizes, d).tolist())


def transfers(rng, shape):
    """Return moves along a ring through the axes in a random order, with shortcuts."""
    ring = rng.permutation(len(shape)).tolist()
    pairs = list(zip(ring, ring[1:] + ring[:1], strict=True))
    pairs += [rng.permutation(ring)[:2].tolist() for _ in range(rng.integers(3))]
    return [
        {i: down(shape[i], rng.uniform(0.3, 1.5)), j: up(shape[j])} for i, j in pairs
    ]


def queues(rng):
    shape = box(rng)
    events = transfers(rng, shape)
    for k, n in enumerate(shape):
        events += [{k: up(n, rng.uniform(0, 0.6))}, {k: down(n, rng.uniform(0.1, 1))}]
    return Case(shape, events)


def genes(rng):
    shape, events = box(rng), []
    for k, n in enumerate(shape):
        j = int(rng.choice(np.delete(np.arange(len(shape)), k)))
        bound = 1 / (1 + (np.arange(shape[j]) / (shape[j] / 4)) ** rng.integers(1, 4))
        speed = 10 ** rng.uniform(-1, 1)
        rate = speed * n / 2 * (0.05 + (bound if rng.random() < 0.5 else 1 - bound))
        events += [{k: up(n), j: rate}, {k: down(n, speed * np.arange(n))}]
    return Case(shape, events)


def bistable_ring(rng):
    shape, events = box(rng, int(rng.choice([4, 4, 6, 8])), equal=True), []
    n, hill, leak = shape[0], rng.uniform(2, 8), 10 ** rng.uniform(-3, -1)
    for k in range(len(shape)):
        rate = n * rng.uniform(0.6, 1.2) * (leak + 1 / (1 + np.arange(n) ** hill))
        events += [{k: up(n), (k - 1) % len(shape): rate}, {k: down(n, np.arange(n))}]
    return Case(shape, events)


def magnet(rng):
    """Return spins that align with their neighbours, with wells up to very deep."""
    shape, events = box(rng, equal=True), []
    spins, coupling = np.linspace(-1, 1, shape[0]), rng.uniform(0.1, 1.5)
    grid, energy = np.meshgrid(*[spins] * len(shape), indexing="ij"), 0.0
    for k, n in enumerate(shape):
        field = rng.normal(0, 0.05)
        energy += (n - 1) * grid[k] * (coupling * grid[k - 1] + 2 * field)
        for move, sign in ((up(n), 1), (down(n), -1)):
            pull = np.exp(sign * (coupling * spins + field))
            events.append(
                {k: move, (k - 1) % len(shape): pull, (k + 1) % len(shape): pull}
            )
    gibbs = np.exp(energy - energy.max())
    return Case(shape, events, known=gibbs / gibbs.sum())


def killed_queues(rng):
    """Return a network that is lost when one queue is full, which may be very rare."""
    shape, events = box(rng), []
    for k, n in enumerate(shape):
        events += [
            {k: up(n, rng.uniform(0.01, 0.3))},
            {k: down(n, rng.uniform(0.5, 1))},
        ]
    k = int(rng.integers(len(shape)))
    loss = -(10 ** rng.uniform(-12, 0)) * (np.arange(shape[k]) == shape[k] - 1)
    return Case(shape, events + transfers(rng, shape), ({k: loss},))


def epidemic(rng):
    """Return patches that infect each other, until all are free of it for good."""
    shape, events = box(rng), []
    for k, n in enumerate(shape):
        count, j = np.arange(n), (k + 1) % len(shape)
        spread = rng.uniform(0.5, 3) * (1 - count / n)
        events += [{k: up(n, spread * count)}, {k: down(n, count)}]
        events.append({k: up(n, spread), j: 0.2 * np.arange(shape[j])})
    free = np.zeros(shape)
    free.flat[0] = 1.0
    return Case(shape, events, known=free)


def killed_epidemic(rng):
    shape, events = epidemic(rng)[:2]
    free = {k: 1.0 * (np.arange(n) == 0) for k, n in enumerate(shape)}
    return Case(shape, events, ({**free, 0: -5 * free[0]},))


def conserved(rng):
    """Return a closed network, or one that gains and loses jobs in pairs."""
    shape = box(rng)
    events = transfers(rng, shape)
    if rng.random() < 0.3:
        events += [{0: move(shape[0]), 1: move(shape[1])} for move in (up, down)]
    state = tuple(rng.integers(shape).tolist()) if rng.random() < 0.7 else None
    return Case(shape, events, state=state)


def binding(rng):
    """Return species of which two annihilate, up to a thousand times faster."""
    shape, events = genes(rng)[:2]
    i, j = rng.permutation(len(shape))[:2].tolist()
    counts = np.arange(shape[i]) * 10 ** rng.uniform(0, 3), np.arange(shape[j])
    return Case(
        shape, [*events, {i: down(shape[i], counts[0]), j: down(shape[j], counts[1])}]
    )


def habitat(rng):
    shape, events, gains = box(rng), [], []
    for k, n in enumerate(shape):
        rate = n * n * 10 ** rng.uniform(-3, -1.5)
        events.append({k: up(n, rate * rng.uniform(0.7, 1.4)) + down(n, rate)})
    for _ in range(rng.integers(2, 5)):
        height, width = rng.uniform(3, 8) ** (1 / len(shape)), rng.uniform(0.2, 0.5)
        bumps = ((np.linspace(0, 1, n) - rng.random()) / width for n in shape)
        gains.append({k: height * np.exp(-(x**2)) for k, x in enumerate(bumps)})
    return Case(shape, events, tuple(gains))


def random_steps(rng):
    shape, events = box(rng), []
    for k in range(len(shape)):
        axes = k, (k + 1) % len(shape)
        steps = {j: rng.random((shape[j],) * 2) ** 6 for j in axes}
        events.append({j: P / P.sum(axis=1, keepdims=True) for j, P in steps.items()})
    return Case(shape, events, is_discrete=True)


KINDS = (
    *(queues, genes, bistable_ring, magnet, killed_queues, epidemic),
    *(killed_epidemic, conserved, binding, habitat, random_steps),
)


def member(seed):
    """Return the name of a problem's kind, and the problem."""
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__, kind(np.random.default_rng(seed))


def assembled(shape, terms):
    def factor(term, k):
        value = term.get(k, np.ones(shape[k]))
        return sparse.diags(value) if np.ndim(value) == 1 else sparse.csr_matrix(value)

    factors = ([factor(term, k) for k in range(len(shape))] for term in terms)
    return sum(reduce(lambda a, b: sparse.kron(a, b, "csr"), f) for f in factors)


def exact(case):
    """Return the eigenvalue and the vector, or None if that is not unique."""
    if case.known is not None:
        return 0.0, case.known
    moves = sparse.csr_matrix(assembled(case.shape, case.events))
    moves.eliminate_zeros()
    A = (moves - sparse.diags(np.ravel(moves.sum(axis=1)))).T
    gains = (
        assembled(case.shape, case.gains).diagonal() if case.gains else 0 * A.diagonal()
    )
    A, x = sparse.csc_matrix(A + sparse.diags(gains)), np.ones(len(gains))
    if case.state is not None:
        x = 1.0 * (np.arange(len(x)) == np.ravel_multi_index(case.state, case.shape))
    elif connected_components(moves, connection="weak")[0] > 1:
        return None
    shift = 0.0
    if gains.max() > 0:
        shift = eigs(A, 1, which="LR", v0=x, tol=1e-12)[0][0].real + 1e-8
    shift += 1e-14 * abs(A).max()
    M = sparse.csc_matrix(shift * sparse.identity(len(x)) - A)
    lu = splu(M, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    for _ in range(1000):
        previous, x = x, lu.solve(x)
        x /= x.sum()
        if np.abs(x - previous).sum() < 1e-13:
            break
    eigenvalue = 1.0 if case.is_discrete else gains @ x
    return eigenvalue, x.reshape(case.shape)


def operator(case):
    if not case.events:
        return lrp.KroneckerOperator(list(case.gains), grid_shape=case.shape)
    if case.is_discrete:
        return lrp.MarkovGrid(case.events, grid_shape=case.shape)
    chain = lrp.MarkovGenerator(case.events, case.shape)
    if case.gains:
        return chain + lrp.KroneckerOperator(list(case.gains), grid_shape=case.shape)
    return chain


def start(case):
    if case.state is None:
        return None
    points = (np.eye(n)[i] for n, i in zip(case.shape, case.state, strict=True))
    return lrp.TensorTrain([point.reshape(1, -1, 1) for point in points])


def solve(case, **keywords):
    is_chain = case.is_discrete or not case.gains
    solver = lrp.stationary_distribution if is_chain else lrp.eigs_nonneg_lowrank
    return solver(operator(case), v0=start(case), **keywords)


def outcome(case):
    """Force a problem onto the train, and compare with its answer at full size."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(case, rng=0, options={"full_size_limit": 0})
    least = min(core.min() for core in result.eigenmatrix.cores)
    if (answer := exact(case)) is None:
        return Outcome(bool(caught), least, np.inf, result.error_estimate, np.inf, 0.0)
    eigenvalue, x = answer
    fit, signed = (X.toarray() for X in (result.eigenmatrix, result.uncompressed))
    return Outcome(
        bool(caught),
        least,
        np.abs(fit / fit.sum() - x).sum(),
        result.error_estimate,
        np.abs(signed / signed.sum() - x).sum(),
        abs(result.eigenvalue - eigenvalue) / (abs(eigenvalue) or 1.0),
    )
