"""Seeded families of problems, each built from a generator and a grid's shape."""

import numpy as np
from scipy import sparse

from lowrank_perron import (
    KroneckerOperator,
    MarkovGenerator,
    MarkovGrid,
    growth_diffusion,
)


def _stochastic(rng, size, density=1.0):
    matrix = rng.random((size, size)) * (rng.random((size, size)) < density)
    matrix += 0.1 * np.roll(np.eye(size), 1, axis=1)
    return matrix / matrix.sum(axis=1, keepdims=True)


def _move(rates, step):
    size = len(rates)
    return sparse.diags(rates[:-1] if step > 0 else rates[1:], step, shape=(size, size))


def _bumps(shape, centres, widths, heights):
    """Return a factor pair that is a sum of Gaussian patches."""
    x, y = (np.linspace(0, 1, size)[:, None] for size in shape)
    F = np.exp(-(((x - centres[:, 0]) / widths) ** 2))
    return F * heights, np.exp(-(((y - centres[:, 1]) / widths) ** 2))


def dense_chain(rng, shape):
    count, density = rng.integers(2, 5), rng.uniform(0.2, 1)
    A, B = ([_stochastic(rng, size, density) for _ in range(count)] for size in shape)
    return MarkovGrid(A, B, rng.dirichlet(np.ones(count)))


def weakly_coupled_chain(rng, shape):
    """Two blocks of rows that exchange little mass, at unequal rates."""
    m, n = shape
    half, leak = m // 2, 10.0 ** rng.uniform(-8, -2)
    A = []
    for _ in range(2):
        matrix = rng.random((m, m))
        matrix[:half, half:] *= leak
        matrix[half:, :half] *= 5 * leak
        A.append(matrix / matrix.sum(axis=1, keepdims=True))
    return MarkovGrid(A, [_stochastic(rng, n), _stochastic(rng, n)])


def queues(rng, shape):
    """Two queues with arrivals, services, transfers and joint arrivals."""
    up, down = ([_move(np.ones(size), step) for size in shape] for step in (1, -1))
    rates = rng.uniform(0.1, 1, 7) * (rng.random(7) < [1, 1, 1, 1, 0.7, 0.5, 0.3])
    moves = [
        (up[0], sparse.identity(shape[1])),
        (sparse.identity(shape[0]), up[1]),
        (down[0], sparse.identity(shape[1])),
        (sparse.identity(shape[0]), down[1]),
        (down[0], up[1]),
        (up[0], down[1]),
        (up[0], up[1]),
    ]
    return MarkovGenerator([(r * A, B) for r, (A, B) in zip(rates, moves, strict=True)])


def reactions(rng, shape):
    """Two species that repress each other: one well or two."""
    i, j = (np.arange(float(size)) for size in shape)
    power, level = rng.uniform(1, 3), rng.uniform(0.1, 0.3) * min(shape)
    made = rng.uniform(0.4, 0.6, 2) * min(shape)
    return MarkovGenerator(
        [
            (_move(np.full(len(i), made[0]), 1), 1 / (1 + (j / level) ** power)),
            (1 / (1 + (i / level) ** power), _move(np.full(len(j), made[1]), 1)),
            (_move(i, -1), None),
            (None, _move(j, -1)),
        ]
    )


def killed_chain(rng, shape):
    killing = [rng.uniform(0, 0.3) * np.linspace(0, 1, size) ** 2 for size in shape]
    chain = (queues if rng.random() < 0.5 else reactions)(rng, shape)
    return chain - KroneckerOperator([(killing[0], 1 + killing[1])])


def dense_metzler(rng, shape):
    m, n = shape
    terms = [(rng.random((m, m)) ** 4 / m, rng.random((n, n)) ** 4 / n) for _ in "ab"]
    return KroneckerOperator([*terms, (-0.1 * rng.random(m), rng.random(n))])


def _habitat(rng, shape, velocity):
    count = rng.integers(1, 4)
    growth = _bumps(
        shape,
        rng.random((count, 2)),
        rng.uniform(0.1, 0.3, count),
        rng.uniform(-3, 8, count),
    )
    sides = ["neumann", "dirichlet", "periodic", ("robin", 0.1)]
    boundary = tuple(sides[index] for index in rng.integers(4, size=2))
    level = 10 ** rng.uniform(-2, -0.5)
    x, y = (np.linspace(0, 1, size) for size in shape)
    diffusion = level if rng.random() < 0.6 else (level * (1 + x), 2 - y**2)
    if velocity:
        speeds = level * rng.uniform(-15, 15, 2)
        shear = (np.ones_like(x), speeds[0] * (1 - y))
        velocity = (speeds[0] if rng.random() < 0.6 else shear, speeds[1])
    return growth_diffusion(
        shape, diffusion, growth, boundary=boundary, velocity=velocity or None
    )


def habitat(rng, shape):
    return _habitat(rng, shape, velocity=False)


def drift(rng, shape):
    return _habitat(rng, shape, velocity=True)


def swept_patch(rng, shape):
    """A patch in a current so strong that higher modes look positive too."""
    growth = _bumps(
        shape,
        rng.uniform(0.2, 0.5, (2, 2)),
        rng.uniform(0.1, 0.2, 2),
        rng.uniform(30, 120, 2),
    )
    speed = rng.uniform(0.3, 1.4)
    x, y = (np.linspace(0, 1, size) for size in shape)
    along = speed if rng.random() < 0.4 else (np.ones_like(x), speed * (1.2 - 0.4 * y))
    boundary = rng.choice(["neumann", "dirichlet"])
    return growth_diffusion(
        shape, 0.01, growth, velocity=(along, 0.2 * speed), boundary=str(boundary)
    )


def rival_patches(rng, shape):
    """Several patches whose worth differs in the third to the sixth digit."""
    spots = np.array([[1, 1], [3, 1], [1, 3], [3, 3], [2, 2]]) / 4
    centres = spots[rng.permutation(5)[: rng.integers(2, 5)]]
    heights = 10 + 10 ** rng.uniform(-5, -2) * rng.random(len(centres))
    growth = _bumps(shape, centres, np.full(len(centres), 0.08), heights)
    diffusion = 10 ** rng.uniform(-3.5, -2.5)
    return growth_diffusion(shape, diffusion, growth, boundary="periodic")


def hidden_patch(rng, shape):
    """A small patch that is a little better, or worse, than a broad one far away."""
    width, diffusion = 2.5 / min(shape), 2 / min(shape) ** 2
    centres = np.array([[0.25, 0.3], rng.uniform(0.75, 0.9, 2)])
    widths = np.array([0.2, width])
    velocity = (rng.uniform(0, 5) * diffusion, 0) if rng.random() < 0.5 else None

    def build(heights):
        growth = _bumps(shape, centres, widths, np.array(heights))
        return growth_diffusion(shape, diffusion, growth, velocity=velocity)

    # A Gaussian well of depth h has a root near h - 2 sqrt(D h) / w + D / w**2.
    broad = 5 - 2 * np.sqrt(5 * diffusion) / 0.2
    height = (np.sqrt(broad) + np.sqrt(diffusion) / width) ** 2
    return build([5, height * rng.uniform(0.98, 1.1)])


FAMILIES = [
    dense_chain,
    weakly_coupled_chain,
    queues,
    reactions,
    killed_chain,
    dense_metzler,
    habitat,
    drift,
    swept_patch,
    rival_patches,
    hidden_patch,
]
