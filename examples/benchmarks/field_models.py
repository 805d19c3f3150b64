"""Models as their fields write them, each with the solver that its field would run.

Each function returns a `Model`. The peers are a few lines of scipy, set up to win: they
are told a good shift or a likely state, and only the Kronecker ones pay for assembly.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special, stats
from scipy.sparse import linalg

from lowrank_perron import (
    KroneckerOperator,
    MarkovGenerator,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)


class Model(NamedTuple):
    #: The default call of the library, from the same inputs as the peer.
    ours: Callable
    #: The field's solver, which returns a flat eigenvector.
    peer: Callable
    peer_name: str


def shift(size, by, rates=1.0):
    """Return the moves from i to i + by, at `rates` by i."""
    weights = sparse.diags(np.ravel(rates) * np.ones(size))
    return sparse.csr_matrix(weights @ sparse.eye(size, k=by))


def kron(*factors):
    return functools.reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)


def generator(rates):
    return sparse.csr_matrix(rates - sparse.diags(np.ravel(rates.sum(axis=1))))


def factor(matrix):
    """Factor an M-matrix: no pivoting, and an ordering for a symmetric pattern."""
    settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return linalg.splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", **settings)


def pinned_lu(Q):
    """Solve a generator whose first state is a likely one."""
    return np.append(1, factor(-Q[1:, 1:].T).solve(Q[0, 1:].toarray().ravel()))


def jacobi_bicgstab(Q):
    A, size = sparse.csr_matrix(-Q.T), Q.shape[0]
    bordered = linalg.LinearOperator(A.shape, lambda p: A @ p + p.mean(), dtype=float)
    jacobi = sparse.diags(1 / A.diagonal())
    uniform = np.full(size, 1 / size)
    return linalg.bicgstab(bordered, uniform, M=jacobi, rtol=1e-9, maxiter=5000)[0]


def _from_events(events, solver, name):
    return Model(
        lambda: stationary_distribution(MarkovGenerator(events)),
        lambda: solver(generator(sum(kron(*event) for event in events))),
        name,
    )


def _rouwenhorst(count, persistence):
    stay, matrix = (1 + persistence) / 2, np.ones((1, 1))
    for _ in range(count - 1):
        corners = [
            np.pad(matrix, (a, b)) for a in ((0, 1), (1, 0)) for b in ((0, 1), (1, 0))
        ]
        matrix = stay * (corners[0] + corners[3]) + (1 - stay) * (
            corners[1] + corners[2]
        )
        matrix[1:-1] /= 2
    return matrix


def savings_lottery(incomes=11, assets=5000, persistence=0.975, patience=0.98):
    """Households save against income risk, and land on the asset grid by lottery."""
    interest, shocks = 1.0025, _rouwenhorst(incomes, persistence)
    shares = stats.binom.pmf(np.arange(incomes), incomes - 1, 0.5)
    income = np.exp(1.4 * np.arange(incomes) / np.sqrt(incomes - 1))
    grid = np.expm1(np.expm1(np.linspace(0, np.log1p(np.log1p(1e4)), assets)))
    cash = income[:, None] / (shares @ income) + interest * grid
    spent, last = cash / 20, 0
    while np.abs(spent - last).max() > 1e-8:  # the method of endogenous grid points
        needed = grid + 1 / (patience * interest * shocks @ (1 / spent))
        saved = np.array(
            [np.interp(*row, grid) for row in zip(cash, needed, strict=True)]
        )
        spent, last = cash - saved, spent
    cell = np.clip(np.searchsorted(grid, saved, "right"), 1, assets - 1)
    upward = ((saved - grid[cell - 1]) / (grid[cell] - grid[cell - 1])).ravel()
    targets = (cell + assets * np.arange(incomes)[:, None]).ravel()
    index = np.append(targets, targets - 1), np.tile(np.arange(cash.size), 2)
    lottery = sparse.csr_matrix(
        (np.append(upward, 1 - upward), index), (cash.size,) * 2
    )
    P = sparse.csr_matrix(lottery.T @ kron(shocks, sparse.identity(assets)))

    def forward():
        mass = np.outer(shares, np.ones(assets) / assets)
        for step in itertools.count():
            mass, before = shocks.T @ (lottery @ mass.ravel()).reshape(cash.shape), mass
            if step % 10 == 0 and np.abs(mass - before).max() < 1e-12:
                return mass.ravel()

    return Model(
        lambda: stationary_distribution(P, grid_shape=cash.shape),
        forward,
        "forward iteration",
    )


def savings_upwind(assets=2000, incomes=40, interest=0.035):
    """The same in continuous time, with the upwind scheme for its Bellman equation."""
    grid, da = np.linspace(0, 60, assets, retstep=True)
    z, dz = np.linspace(-1, 1, incomes, retstep=True)
    reverting = sum(
        shift(incomes, by, 0.02 / dz**2 + np.maximum(-0.1 * by * z, 0) / dz)
        for by in (1, -1)
    )
    shocks = kron(sparse.identity(assets), reverting)
    income, discount, pace = interest * grid[:, None] + np.exp(z), 0.05, 1e-3
    value, last = -1 / (discount * income), 0
    while np.abs(value - last).max() > 1e-6:
        spending = np.maximum(np.diff(value, axis=0) / da, 1e-12) ** -0.5
        up = np.pad(np.maximum(income[:-1] - spending, 0), ((0, 1), (0, 0)))
        down = np.pad(np.maximum(spending - income[1:], 0), ((1, 0), (0, 0))) * (
            up == 0
        )
        drift = shift(up.size, incomes, up / da) + shift(up.size, -incomes, down / da)
        Q = generator(shocks + drift)
        implicit = factor((discount + pace) * sparse.identity(up.size) - Q)
        reward = pace * value - 1 / (income - up + down)
        value, last = implicit.solve(reward.ravel()).reshape(up.shape), value
    return Model(
        lambda: stationary_distribution(Q, grid_shape=up.shape),
        lambda: pinned_lu(Q),
        "sparse LU",
    )


def soay_sheep(bins=100, ages=22):
    """An integral projection model by age and log size, with dense kernels."""
    width = 2.1 / bins
    z, unit = 1.6 + width * (np.arange(bins) + 0.5), np.eye(ages)
    kernels = []
    for age in range(ages):
        lives = special.expit(6.68 * z - 0.334 * age - 17)
        grows = stats.norm.pdf(z[:, None], 1.27 + 0.612 * z - 0.00724 * age, 0.0787)
        kernels.append((min(age + 1, ages - 1), age, width * grows * lives))
        if age:
            breeds = special.expit(3.11 * z - 0.078 * age - 7.88)
            ewes = lives * breeds * special.expit(1.11 + 0.184 * age) / 2
            lambs = stats.norm.pdf(z[:, None], 0.362 + 0.709 * z, 0.159)
            kernels.append((0, age, width * lambs * ewes))
    terms = [(np.outer(unit[new], unit[old]), kernel) for new, old, kernel in kernels]

    def project(x):
        now, then = x.reshape(ages, bins), np.zeros((ages, bins))
        for new, old, kernel in kernels:
            then[new] += kernel @ now[old]
        return then.ravel()

    year = linalg.LinearOperator((ages * bins,) * 2, project, dtype=float)
    return Model(
        lambda: eigs_nonneg_lowrank(KroneckerOperator(terms)),
        lambda: linalg.eigs(year, 1, v0=np.ones(ages * bins))[1][:, 0].real,
        "eigs",
    )


def _spreading(growth, rate):
    """Return growth on a map, with hops to the neighbouring cells at `rate`."""
    walks = [shift(size, 1) + shift(size, -1) for size in growth.shape]
    spread = generator(rate * sparse.kronsum(*walks[::-1]))
    return sparse.csr_matrix(spread + sparse.diags(growth.ravel()))


def niche(zoom=1.0, favourite=600):
    """An invented species that likes one elevation, on matplotlib's sample terrain."""
    from matplotlib.cbook import get_sample_data

    elevation = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    height = ndimage.zoom(elevation.astype(float), zoom, order=1)
    growth = np.exp(-(((height - favourite) / 150) ** 2)) - 0.3
    A = _spreading(growth, 10 * zoom**2)

    def shift_invert():
        lu = factor(0.71 * sparse.identity(height.size) - A)
        inverse = linalg.LinearOperator(A.shape, lu.solve, dtype=float)
        return linalg.eigs(inverse, 1, tol=1e-10, v0=np.ones(height.size))[1][:, 0].real

    return Model(
        lambda: eigs_nonneg_lowrank(A, grid_shape=height.shape),
        shift_invert,
        "shift-invert eigs",
    )


def rough_landscape(n=700):
    """A population whose growth rate is noise, smoothed over six cells."""
    import pyamg

    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(n, n)), 6)
    growth = noise / noise.std()
    A = _spreading(growth, 30)

    def lobpcg():
        definite = sparse.csr_matrix(growth.max() * sparse.identity(n * n) - A)
        cycle = pyamg.ruge_stuben_solver(definite).aspreconditioner()
        settings = {"M": cycle, "largest": False, "tol": 1e-5, "maxiter": 200}
        return linalg.lobpcg(definite, np.ones((n * n, 1)), **settings)[1][:, 0]

    return Model(
        lambda: eigs_nonneg_lowrank(A, grid_shape=(n, n)), lobpcg, "LOBPCG + PyAMG"
    )


def kanban(tokens=4):
    """Four kanban cells in line: the outer two by the inner two, which keep step."""
    counts = itertools.product(range(tokens + 1), repeat=3)
    states = np.array([state for state in counts if sum(state) <= tokens])
    same, loads = sparse.identity(len(states), format="csr"), states.sum(axis=1)
    in_step = np.flatnonzero(loads[:, None] == loads)

    def change(*by):
        return sparse.csr_matrix(1.0 * (states[:, None] + by == states).all(axis=2))

    def inner(second, third):
        return kron(second, third)[in_step][:, in_step]

    take, give = change(1, 0, 0), change(0, 0, -1)
    first, second, third, fourth = (
        speed * (0.3 * change(-1, 1, 0) + 0.7 * change(-1, 0, 1))
        + 0.3 * change(1, -1, 0)
        for speed in (1.2, 1.4, 1.3, 1.1)
    )
    events = [
        (kron(first + take, same) + kron(same, fourth + 0.9 * give), inner(same, same)),
        (kron(same, same), inner(second, same) + inner(same, third)),
        (0.4 * kron(give, same), inner(take, take)),
        (0.5 * kron(same, take), inner(give, give)),
    ]
    return _from_events(events, jacobi_bicgstab, "BiCGSTAB")


def blocked_tandem(capacity=140, load=0.8):
    """Two finite queues in line, of which the first is almost never full."""
    size = capacity + 1
    join, leave, stay = (shift(size, by) for by in (1, -1, 0))
    events = [(load * join, stay), (leave, join), (stay, leave)]
    return _from_events(events, pinned_lu, "sparse LU")


def antithetic_control(shape=(25, 40, 14, 30)):
    """Integral feedback on mRNA and protein, by two controllers that annihilate."""
    # Each reaction: its constant, the species that it needs, and the changes.
    reactions = [
        (5, [2], {0: 1}),
        (2, [0], {1: 1}),
        (2, [0], {0: -1}),
        (1, [1], {1: -1}),
        (1, [1], {3: 1}),
        (100, [2, 3], {2: -1, 3: -1}),
        (10, [], {2: 1}),
    ]
    events = []
    for constant, needs, changes in reactions:
        first, *others = (
            shift(size, changes.get(axis, 0), np.arange(size) ** int(axis in needs))
            for axis, size in enumerate(shape)
        )
        events.append((constant * first, *others))
    return _from_events(events, jacobi_bicgstab, "BiCGSTAB")


def _power(step, size):
    p, last = np.full(size, 1 / size), 0
    while np.abs(p - last).sum() > 1e-10:
        p, last = step(p), p
    return p


def well_mixed(size=200_000):
    """A chain with five random moves from each state, and no grid."""
    rng, sources = np.random.default_rng(0), np.arange(size).repeat(5)
    index = sources, rng.integers(size, size=len(sources))
    weights = rng.dirichlet(np.ones(5), size).ravel()
    P = sparse.csr_matrix((weights, index), (size, size))
    return Model(
        lambda: stationary_distribution(P), lambda: _power(P.T.dot, size), "power"
    )


def block_grid(n=100):
    """The gallery's grid whose mass is on the diagonal, at rank 10."""
    chain = gallery.block_markov_grid(n)
    return Model(
        lambda: stationary_distribution(chain, 10),
        lambda: _power(chain.dot, n * n),
        "power",
    )


def shortest_queue(n=120):
    """The gallery's two queues of which each arrival joins the shorter, at rank 5."""
    chain = gallery.shortest_queue(n)
    return Model(
        lambda: stationary_distribution(chain, 5),
        lambda: pinned_lu(sparse.csr_matrix(chain.to_sparse().T)),
        "sparse LU",
    )
