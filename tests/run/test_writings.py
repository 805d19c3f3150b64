"""One operator, written in several ways and sent down each route, has one answer."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import linalg

from lowrank_perron import KroneckerOperator, MarkovGenerator, eigs_nonneg_lowrank
from lowrank_perron._solvers.full_size import route as full_size

KINDS = "chain", "killed", "rarely killed", "steps", "killed in steps", "growing"


def model(kind, n_axes, rng):
    """Return a shape, some moves, and diagonal terms, all acting on columns."""
    shape = tuple(rng.integers(*((8, 13), (3, 6))[n_axes > 2], n_axes).tolist())
    drift = 0.02 if kind == "rarely killed" else 0.7
    moves = []
    for k, n in enumerate(shape):
        j = (k + 1) % n_axes
        rises, falls = drift * rng.uniform(0.5, 1, n - 1), rng.uniform(1, 2, n - 1)
        moves.append({k: np.diag(rises, -1), j: rng.uniform(0.5, 1.5, shape[j])})
        moves.append({k: np.diag(falls, 1)})
    moves.append({0: np.eye(shape[0], k=1), 1: drift * np.eye(shape[1], k=-1)})
    ends = {k: np.eye(n)[-1] for k, n in enumerate(shape)}
    if kind == "rarely killed":
        return shape, moves, [ends | {0: -ends[0]}]
    rates = {0: rng.random(shape[0]), 1: rng.random(shape[1]) ** 4}
    sign = 1 if kind == "growing" else -1 if "killed" in kind else 0
    return shape, moves, [rates | {0: sign * rates[0]}] if sign else []


def outflows(moves):
    leaving = [
        {k: f if f.ndim == 1 else f.sum(axis=0) for k, f in m.items()} for m in moves
    ]
    return [scaled(term, -1) for term in leaving]


def scaled(term, factor):
    first = next(iter(term))
    return term | {first: factor * term[first]}


def split(terms, shape, rng):
    """Write each diagonal term as a larger one less the excess, on further axes."""
    parts = []
    for term in terms:
        axis = int(rng.integers(len(shape)))
        own, excess = term.get(axis, np.ones(shape[axis])), rng.random(shape[axis])
        parts += [term | {axis: own * (1 + excess)}, term | {axis: -own * excess}]
    return parts


def writings(kind, shape, moves, fields, rng):
    """Yield operators, each with the order of its axes and its unit of time."""
    order, step = tuple(range(len(shape))), 1 / 32 if "steps" in kind else None

    def finished(Q, shape=shape):
        one = KroneckerOperator([{0: np.ones(shape[0])}], shape)
        return Q if step is None else one + step * Q

    def beside_generator(moves, fields, shape):
        Q = MarkovGenerator([{k: f.T for k, f in m.items()} for m in moves], shape)
        return finished(Q + KroneckerOperator(fields, shape) if fields else Q, shape)

    plain = beside_generator(moves, fields, shape)
    yield plain, order, 1.0
    yield beside_generator(moves, split(fields, shape, rng), shape), order, 1.0
    diagonal = split(outflows(moves), shape, rng) + fields
    yield finished(KroneckerOperator(moves + diagonal, shape)), order, 1.0
    other = tuple(np.roll(order, 1).tolist())
    moved = [
        [{other.index(k): f for k, f in t.items()} for t in ts]
        for ts in (moves, fields)
    ]
    yield beside_generator(*moved, tuple(shape[k] for k in other)), other, 1.0
    yield plain.to_sparse(), order, 1.0
    unit = 10.0 ** rng.choice([-30, -3, 7, 30])
    yield unit * plain, order, unit


def reference(kind, shape, moves, fields):
    """Return the root's distance below its level, and the vector, by a dense solve."""
    Q = KroneckerOperator(moves + outflows(moves) + fields, shape).to_sparse().toarray()
    values, vectors = linalg.eig(Q)
    x, root = vectors[:, values.real.argmax()].real, values.real.max()
    if kind == "rarely killed":  # with one state pinned, nothing cancels
        killing = -KroneckerOperator(fields, shape).to_sparse().diagonal()
        for _ in range(4):
            shifted = root * np.eye(len(Q) - 1) - Q[1:, 1:]
            x = np.append(1, linalg.solve(shifted, Q[1:, 0]))
            root = -killing @ x / x.sum()
    root = root * bool(fields) / (32 if "steps" in kind else 1)
    return root, (x / np.copysign(np.linalg.norm(x), x.sum())).reshape(shape)


def check(kind, n_axes, seed):
    """Return how many answers were given without a warning, all of them right."""
    rng, silent = np.random.default_rng([seed, n_axes, KINDS.index(kind)]), 0
    shape, moves, fields = model(kind, n_axes, rng)
    offset, exact = reference(kind, shape, moves, fields)
    level, norm = float("steps" in kind), 2 if n_axes == 2 else 1
    routes = ("planned", "in factors", "unproved")[: 2 + (n_axes > 2)]
    ways = writings(kind, shape, moves, fields, rng)
    for (A, order, unit), route in itertools.product(ways, routes):
        X = exact.transpose(order)
        options = None if route == "planned" else {"full_size_limit": 0}
        with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
            warnings.simplefilter("ignore")
            if route == "unproved":  # as a train is on a large grid
                patch.setattr(full_size, "price", lambda *_: np.inf)
            result = eigs_nonneg_lowrank(A, 2, grid_shape=X.shape, options=options)
        low, high = np.divide(result.eigenvalue_bounds, unit) - level
        blur = 1e-12 * abs(offset) + 4e-16 * level + 1e-14 * (kind != "rarely killed")
        assert low - blur <= offset <= high + blur
        if not result.converged:
            continue
        silent += 1
        miss = abs(result.eigenvalue / unit - level - offset)
        assert miss <= (1e-3 * abs(offset) if "killed" in kind else 1e-6)
        error = np.linalg.norm((result.eigenmatrix.toarray() - X).ravel(), norm)
        assert (
            error
            <= 10 * result.error_estimate * np.linalg.norm(X.ravel(), norm) + 1e-12
        )
    return silent


@pytest.mark.parametrize("n_axes", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_every_writing_and_route_is_right_or_warns(kind, n_axes):
    # Full size resolves any rate that the writing has kept. Factors need not.
    assert check(kind, n_axes, seed=0) >= (6 if kind == "rarely killed" else 12)
