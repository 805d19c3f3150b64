"""Operators as trains: from terms, from cores, and their algebra."""

import pickle
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from lowrank_perron import (
    GridOperator,
    KroneckerOperator,
    LowRankMatrix,
    MarkovGenerator,
    MarkovGrid,
    TensorTrain,
    TrainOperator,
    as_grid_operator,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)
from lowrank_perron._models.chain import as_chain
from lowrank_perron._operators.automaton import automaton
from lowrank_perron._operators.cores import magnitude
from lowrank_perron._operators.elimination import skeleton

UP, DOWN = np.eye(2, k=1), np.eye(2, k=-1)


def matrix_of(cores):
    """Contract cores (a, to, from, b)."""
    total = np.ones((1, 1, 1))
    for core in cores:
        total = np.einsum("ija,aklb->ikjlb", total, core)
        total = total.reshape(len(total) * core.shape[1], -1, core.shape[3])
    return total[:, :, 0]


def spelt_out(train):
    cores = []
    for size, rows, columns, blocks in train:
        places = rows * size + columns
        assert (np.diff(places) > 0).all()
        assert (rows == columns).sum() == size
        cores.append(np.zeros((len(blocks), size, size, blocks.shape[1])))
        cores[-1][:, rows, columns] = blocks.transpose(0, 2, 1)
    return cores


def random_operator(rng, shape, kind):
    """Return an operator, and its matrix found without it."""
    if kind == "cores":
        bonds = [1, *rng.integers(3, 6, len(shape) - 1), 1]
        sizes = zip(bonds, shape, shape, bonds[1:], strict=False)
        cores = [rng.normal(size=s) * (rng.random(s) < 0.7) for s in sizes]
        return TrainOperator(cores), matrix_of(cores)
    pools = [
        [np.eye(n), np.eye(n), np.diag(rng.normal(size=n)), *rng.normal(size=(2, n, n))]
        for n in shape
    ]
    count = {"few": rng.integers(1, 8), "many": 40}[kind]
    terms = [[pool[rng.integers(5)] for pool in pools] for _ in range(count)]
    return KroneckerOperator(terms), sum(reduce(np.kron, term) for term in terms)


def random_train(rng, shape, order):
    bonds = [1, *rng.integers(1, 4, len(shape) - 1), 1]
    sizes = zip(bonds, np.take(shape, order), bonds[1:], strict=False)
    return TensorTrain([rng.normal(size=size) for size in sizes], order)


def hard_squares(width):
    core = np.zeros((2, 2, 2, 2))
    core[:, 0, :, 0] = core[0, 1, 0, 1] = 1
    return [core[:1], *[core] * (width - 2), core.sum(axis=3, keepdims=True)]


def assert_same(ours, exact):
    assert_allclose(ours, exact, atol=1e-12 * max(np.abs(exact).max(), 1))


@pytest.mark.parametrize("kind", ["few", "many", "cores"])
@pytest.mark.parametrize("seed", range(12))
def test_the_train_is_the_operator_in_any_order_with_the_least_bonds(seed, kind):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 4, rng.integers(2, 6)))
    operator, matrix = random_operator(rng, shape, kind)
    d, order = len(shape), rng.permutation(len(shape))
    tensor = matrix.reshape(2 * shape)
    train = operator._train(order)
    moved = tensor.transpose(*order, *(order + d)).reshape(matrix.shape)
    assert_same(matrix_of(spelt_out(train)), moved)
    paired = tensor.transpose(np.column_stack([order, order + d]).ravel())
    for k in range(1, d if kind != "cores" else 0):
        unfolding = paired.reshape(np.prod(paired.shape[: 2 * k]), -1)
        assert train[k].bonds[0] == max(np.linalg.matrix_rank(unfolding), 1)


def test_neither_bonds_nor_work_grow_with_the_axes():
    lane = gallery.exclusion_process(120)
    assert max(core.bonds[0] for core in lane._train()) == 4
    assert max(len(step.targets) for step in automaton(lane._terms, range(120))) <= 7
    assert max(c.bonds[0] for c in gallery.overflow_network(10, 3)._train()) == 3
    pairs = [{i: DOWN, j: UP} for i in range(12) for j in range(i + 1, 12)]
    assert max(c.bonds[0] for c in MarkovGenerator(pairs, (2,) * 12)._train()) == 4


def test_the_identity_is_never_a_difference_of_longer_products():
    pull = np.exp([[-0.7, 0.7], [0.7, -0.7]])
    flips = [
        {k - 1: pull[s], k: move, k + 1: pull[s]}
        for k in range(1, 99)
        for s, move in enumerate((UP, DOWN))
    ]
    spins = MarkovGenerator(flips, (2,) * 100)
    assert magnitude(spins._train()) < 10 * spins._magnitude()


def test_a_tiny_rate_survives_beside_large_ones_and_zeros_stay_zero():
    up, down = np.eye(3, k=1), np.eye(3, k=-1)
    terms = [{0: up, 1: 1e8 * down}, {0: 1e-30 * down, 2: up}, {1: up / 3}, {2: up.T}]
    operator = KroneckerOperator(terms, grid_shape=(3, 3, 3))
    found = matrix_of(spelt_out(operator._train()))
    assert_allclose(found, operator.to_sparse().toarray(), rtol=1e-14)


def test_a_long_axis_stays_sparse():
    n = 100_000
    up = sparse.eye(n, k=1)
    chain = MarkovGenerator([{0: up}, {0: up.T, 1: up}, {1: up.T, 2: up}], (n,) * 3)
    assert max(len(core.rows) for core in chain._train()) < 3 * n


def test_skeleton_finds_the_rank_whatever_the_scales():
    rng = np.random.default_rng(0)
    matrix = rng.integers(-3, 4, (9, 3)) @ rng.integers(-3, 4, (3, 7))
    matrix = matrix * 10.0 ** rng.integers(-20, 20, 7)
    chosen, mixture = skeleton(matrix)
    columns = matrix[:, chosen]
    assert columns.shape == (9, 3)
    assert (abs(columns @ mixture - matrix) < 1e-13 * abs(matrix).max(axis=0)).all()


@pytest.mark.parametrize("shape", [(3, 4), (2, 1, 3), (2, 3, 2, 2, 3)])
def test_a_train_operator_acts_as_its_matrix(shape):
    rng = np.random.default_rng(0)
    built, matrix = random_operator(rng, shape, "cores")
    assert (built._terms is None) == (len(shape) > 3)
    X = rng.normal(size=shape)
    built.rmatvec(built @ X.ravel())  # what this caches must not be pickled
    for op in (built, pickle.loads(pickle.dumps(built))):
        assert_same(op.to_sparse().toarray(), matrix)
        assert_same(op.apply(X).ravel(), matrix @ X.ravel())
        assert_same(op.rmatvec(X.ravel()), X.ravel() @ matrix)
        assert_same(op.to_sparse("F") @ X.ravel("F"), op.apply(X).ravel("F"))


@pytest.mark.parametrize("first", ["few", "many", "cores"])
@pytest.mark.parametrize("second", ["few", "many", "cores"])
@pytest.mark.parametrize("shape", [(5, 4), (2, 3, 2, 2, 2)])
def test_the_algebra_keeps_structure(shape, first, second):
    rng = np.random.default_rng(1)
    (A, a), (B, b) = (random_operator(rng, shape, kind) for kind in (first, second))
    X = random_train(rng, shape, rng.permutation(len(shape)))
    for op, matrix in ((A @ B, a @ b), (A - 2 * B, a - 2 * b), ((A @ B).T, b.T @ a.T)):
        assert op._terms is not None or isinstance(op, TrainOperator)
        assert_same(op.to_sparse().toarray(), matrix)
    image = A @ X
    assert isinstance(image, TensorTrain)
    assert image.order == X.order
    assert_same(image.ravel(), a @ X.ravel())


def test_products_on_a_grid_too_large_to_index():
    lane = gallery.exclusion_process(70, inflow=0.3, outflow=0.7)
    law = TensorTrain([[[[0.7], [0.3]]]] * 70)  # stationary, as the two rates sum to 1
    other = TensorTrain([[[[0.6], [0.4]]]] * 70)
    square = lane @ lane
    assert (square @ law).norm() < 1e-12 * law.norm()
    twice = lane @ (lane @ other)
    assert (square @ other - twice).norm() < 1e-12 * twice.norm()
    assert max(core.bonds[0] for core in (square + square - square)._train()) <= 16


def test_hard_squares_are_counted():
    # OEIS A006506: the independent sets of the n by n grid.
    for n, count in ((3, 63), (5, 55447), (10, 2030049051145980050)):
        X, T = TensorTrain([[[[1], [0]]]] * n), TrainOperator(hard_squares(n))
        Y = TensorTrain([np.ones((1, 2, 1))] * n)
        for _ in range(n // 2):
            X = T @ X
        for _ in range(n - n // 2):
            Y = T.T @ Y
        assert X.ravel() @ Y.ravel() == pytest.approx(count, rel=1e-13)


def test_a_small_transfer_matrix_is_solved():
    cores = hard_squares(9)
    root = np.linalg.eigvals(matrix_of(cores)).real.max()
    result = eigs_nonneg_lowrank(TrainOperator(cores))
    assert result.eigenvalue == pytest.approx(root, rel=1e-9)


def test_nonnegative_cores_stay_nonnegative():
    T = TrainOperator(hard_squares(12))
    assert all(core.blocks.min() >= 0 for core in (T.T @ T + T)._cores)


def test_a_matrix_in_factors_has_its_image_in_factors():
    rng = np.random.default_rng(0)
    A, a = random_operator(rng, (5, 4), "few")
    X = LowRankMatrix(rng.random((5, 2)), rng.random((4, 2)))
    box = as_grid_operator(aslinearoperator(a) * 1j * -1j, (5, 4))
    for op in (A, box):
        assert isinstance(op @ X, LowRankMatrix)
        assert_same((op @ X).ravel(), a @ X.ravel())
    block = LowRankMatrix(rng.random((20, 2)), rng.random((3, 2)))
    assert_same(A @ block, a @ block.toarray())
    assert isinstance(A @ block, np.ndarray)


def test_a_product_of_steps_is_a_chain_in_either_convention():
    rng = np.random.default_rng(0)
    P, Q = (
        MarkovGrid(*(rng.dirichlet(np.ones(n), (2, n)) for n in (3, 4))) for _ in "PQ"
    )
    law = stationary_distribution(P @ Q).eigenmatrix.ravel()
    assert_allclose(P @ (Q @ law), law, rtol=1e-5)
    for rows in (Q.T @ P.T, (P @ Q).T, 0.5 * (Q.T @ P.T) + 0.5 * (P @ Q).T):
        assert_allclose(stationary_distribution(rows).eigenmatrix.ravel(), law, 1e-5)


def test_the_column_sums_of_a_large_train_are_checked():
    core = np.zeros((2, 2, 2, 2))  # each site copies the last site's old state, or not
    for a, j in np.ndindex(2, 2):
        core[a, :, j, j] = np.roll([0.9 - 0.2 * j, 0.1 + 0.2 * j], a)
    step = TrainOperator([core[:1], *[core] * 78, core.sum(axis=3, keepdims=True)])
    identity = KroneckerOperator([{}], (2,) * 80)
    assert as_chain(step, None, "C")[1] == 1
    assert as_chain(step - identity, None, "C")[1] == 0
    with pytest.raises(ValueError, match="does not conserve mass"):
        as_chain(step * (1 + 1e-9), None, "C")


@pytest.mark.parametrize("rate", [-0.5, 0.5])
@pytest.mark.parametrize("as_cores", [False, True])
def test_a_leak_at_one_state_in_2_to_the_100_is_seen(as_cores, rate):
    flip, empty = np.array([[0.999, 0.5], [0.001, 0.5]]), np.diag([1.0, 0.0])
    step = KroneckerOperator([{k: flip / 100} for k in range(100)], (2,) * 100)
    leaky = step + rate * KroneckerOperator([(empty,) * 100])
    if as_cores:
        core = np.zeros((3, 2, 2, 3))  # yet to flip, flipped, and all empty
        core[0, ..., 0] = core[1, ..., 1] = np.eye(2)
        core[0, ..., 1], core[2, ..., 2] = flip / 100, empty
        first, last = core[:1] + rate * core[2:], core[..., 1:2] + core[..., 2:]
        step = TrainOperator([core[:1], *[core] * 98, last])
        leaky = TrainOperator([first, *[core] * 98, last])
    assert as_chain(step, None, "C")[1] == 1
    with pytest.raises(ValueError, match=r"conserve mass.*a few of them miss 1"):
        stationary_distribution(leaky)


def test_a_power_keeps_its_structure_past_256_terms():
    flips = [{k: [[0.7, 0.3], [0.1, 0.9]]} for k in range(70)]
    step, X = MarkovGrid(flips, grid_shape=(2,) * 70), TensorTrain([[[[1], [0]]]] * 70)
    assert isinstance(step**3, TrainOperator)
    for k, power in (3, step**3), (5, as_grid_operator(step**5)):
        # Each step picks the first site with chance 1 / 70.
        occupied = 0.75 * (1 - (1 - 0.4 / 70) ** k)
        assert (power @ X).marginal(0)[1] == pytest.approx(occupied)
        assert power.dot(X).marginal(0)[1] == pytest.approx(occupied)


def test_a_product_too_costly_to_multiply_out_is_applied_in_turn():
    P, x = gallery.random_markov_grid(60), np.random.default_rng(0).random(3600)
    cube = P @ P @ P  # of 27 terms with dense factors
    assert not isinstance(cube @ cube, GridOperator)
    assert_same(cube @ cube @ x, as_grid_operator(P**6) @ x)
    assert_same(cube @ cube @ x, cube @ (cube @ x))


CORE = np.ones((1, 2, 2, 1))
WIDE = TrainOperator(hard_squares(60))


@pytest.mark.parametrize(
    ("action", "error", "text"),
    [
        (lambda: TrainOperator(3), TypeError, "cores must be a list"),
        (lambda: TrainOperator([CORE]), ValueError, "two or more"),
        (lambda: TrainOperator([CORE, CORE[0]]), ValueError, r"cores\[1\] has shape"),
        (lambda: TrainOperator([CORE[:, :1], CORE]), ValueError, r"cores\[0\] has sh"),
        (lambda: TrainOperator(hard_squares(4)[1:]), ValueError, "left bond of 2"),
        (lambda: TrainOperator(hard_squares(4)[:3]), ValueError, "right bond of 2"),
        (lambda: TrainOperator([CORE, CORE * np.nan]), ValueError, "NaN"),
        (lambda: TrainOperator([CORE, CORE * 1j]), TypeError, "complex"),
        (lambda: TrainOperator([CORE * 1e200] * 3), ValueError, "overflow"),
        (lambda: (1e200 * WIDE) @ (1e200 * WIDE), ValueError, "overflow"),
        (lambda: WIDE.to_sparse(), MemoryError, "Assembling"),
        (lambda: WIDE @ TensorTrain([CORE[:, 0]] * 3), ValueError, "X has shape"),
        (lambda: WIDE @ TrainOperator([CORE] * 3), ValueError, "same grid"),
        (lambda: GridOperator((2, 2))._train(), NotImplementedError, "does not define"),
    ],
)
def test_bad_input_is_named(action, error, text):
    with pytest.raises(error, match=text):
        action()
