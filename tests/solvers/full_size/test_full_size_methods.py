"""Each method at full size, the choice among them, and the classes of a matrix."""

from fractions import Fraction

import metastable
import numpy as np
import pytest
from jobs import job
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from lowrank_perron import (
    ConvergenceWarning,
    HadamardOperator,
    KroneckerOperator,
    MarkovGenerator,
    NonUniqueWarning,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)
from lowrank_perron._proof.links import matrix_links
from lowrank_perron._solvers import ordering, planner
from lowrank_perron._solvers.full_size import elimination, krylov, route, sweeps
from lowrank_perron._solvers.monitor import Monitor
from lowrank_perron._solvers.solution import Fault


def generator(rates):
    return sparse.csr_array(rates - sparse.diags(rates.sum(axis=1)))


def expander(size, seed=0, period=1):
    """Return random rates whose flux is balanced, and the distribution that has it."""
    rng, states = np.random.default_rng(seed), np.arange(size)
    p = rng.uniform(1, 3, size)
    turns = [(states + 1) % size]
    for _ in range(3):
        shuffled = rng.permuted(states.reshape(-1, period), axis=0)
        turns.append(np.roll(shuffled, -1, axis=1).ravel())
    index = np.tile(states, 4), np.concatenate(turns)
    return sparse.csr_array((np.tile(1 / p, 4), index)), p / p.sum()


def solve(operator, **keywords):
    return planner.attempt(route, operator, job(operator, **keywords))


def distribution(solution):
    return solution.matrix.toarray() / solution.matrix.total()


def queues(size, loads):
    """Return queues that hurry one another along, and their product distribution."""
    ones, events, exact = np.ones(size), [], np.ones(())
    for k, load in enumerate(loads):
        moves = metastable.move(load * ones, 1) + metastable.move(ones, -1)
        events.append({k: moves, (k + 1) % len(loads): 1 + np.arange(size) / size})
        exact = np.multiply.outer(exact, load ** np.arange(size))
    return MarkovGenerator(events, grid_shape=exact.shape), exact / exact.sum()


@pytest.mark.parametrize("period", [1, 2, 5])
def test_a_chain_that_mixes_well_takes_a_few_products(period):
    rates, exact = expander(10_000, period=period)
    if period > 1:  # in discrete time, where the period is real
        chain, exact = rates / rates.sum(axis=1)[:, None], np.full(10_000, 1e-4)
    else:
        chain = generator(rates)
    result = stationary_distribution(chain)
    assert "BiCGSTAB" in result.message
    assert result.n_applies < 100
    assert np.abs(result.eigenmatrix.ravel() - exact).sum() <= result.error_bound < 1e-6


def test_an_iteration_that_misses_a_well_gives_way_to_the_lu():
    (a, p), (b, q) = expander(700), expander(700, 1)
    rates = sparse.lil_array(sparse.block_diag([a, b]))
    rates[0, 700], rates[700, 0] = 1e-15 / p[0], 3e-15 / q[0]
    result = stationary_distribution(generator(sparse.csr_array(rates)))
    assert "2 wells" in result.message
    assert_allclose(
        result.eigenmatrix.ravel(), np.append(0.75 * p, 0.25 * q), rtol=1e-8
    )


def test_an_iteration_that_cannot_prove_warns_where_no_lu_fits(monkeypatch):
    monkeypatch.setattr("lowrank_perron._memory.total_memory", lambda: 2e7)
    rates = sparse.lil_array(sparse.block_diag([expander(3000)[0]] * 2))
    rates[0, 3000], rates[3000, 0] = 1e-15, 3e-15
    with pytest.warns(ConvergenceWarning, match="would not fit"):
        result = stationary_distribution(generator(sparse.csr_array(rates)))
    assert not result.proven


def test_a_tree_is_eliminated_although_its_levels_are_wide():
    size = 2**16 - 1
    V, child = np.random.default_rng(0).uniform(0, 6, size), np.arange(1, size)
    ends = np.append(child, (child - 1) // 2), np.append((child - 1) // 2, child)
    rates = sparse.csr_array((np.exp((V[ends[0]] - V[ends[1]]) / 2), ends))
    result = stationary_distribution(generator(rates))
    assert "LU" in result.message
    assert_allclose(result.eigenmatrix.ravel(), metastable.gibbs(V), rtol=1e-7)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_iteration_is_blind_to_scale(scale):
    rates = expander(3000)[0]
    for A in generator(rates).T, rates:
        plain, scaled = (solve(KroneckerOperator([(c * A, [1.0])])) for c in (1, scale))
        assert scaled.route == plain.route
        assert "LU" not in scaled.route
        assert scaled.eigenvalue / scale == pytest.approx(plain.eigenvalue, rel=1e-12)
        assert_allclose(scaled.matrix.toarray(), plain.matrix.toarray(), rtol=1e-7)


def test_tails_by_iteration():
    chain, exact = queues(24, (0.02, 0.1, 0.5))
    solution = solve(chain, tails=True)
    assert "BiCGSTAB" in solution.route
    assert exact.min() < 1e-60
    assert_allclose(distribution(solution), exact, rtol=1e-6)


def test_the_blocking_probability_of_two_queues():
    up, down = (metastable.move(np.ones(141), by) for by in (1, -1))
    chain = MarkovGenerator([(0.8 * up, None), (down, up), (None, down)])
    full = distribution(solve(chain))[-1].sum()
    assert full == pytest.approx(5.415370e-15, rel=1e-6, abs=0)


def test_a_route_over_its_budget_leaves_with_a_doubt():
    chain = metastable.case(0, 120).chain
    solution = solve(chain, budget=1e-3)
    assert solution.fault is Fault.OVER_BUDGET
    assert not solution.proof.holds


def test_prices_follow_the_work():
    def price(operator):
        return route.price(operator, job(operator))

    assert price(gallery.fork_join(30)) < 0.02 < price(gallery.fork_join(300)) < 2
    assert price(gallery.random_markov_grid(50)) < 0.02
    assert price(gallery.patchy_habitat(100_000)) == np.inf


def test_dense_factors_are_proved_without_assembly(monkeypatch):
    chain = gallery.rank_one_markov_grid(60)
    monkeypatch.setattr(type(chain), "_assemble", None)
    a, b = (linalg.null_space(P.T - np.eye(60))[:, 0] for P in (chain.A[2], chain.B[2]))
    solution = solve(chain)
    error = np.abs(distribution(solution) - np.outer(a, b) / a.sum() / b.sum()).sum()
    assert error <= solution.proof.distance < 1e-6

    A, B = np.random.default_rng(0).random((2, 60, 60))
    proof = solve(KroneckerOperator([(A, B)])).proof
    root = np.prod([linalg.eigvals(factor).real.max() for factor in (A, B)])
    assert proof.low <= root <= proof.high < proof.low + 1e-9 * root


@pytest.mark.parametrize("by_rows", [False, True])
def test_rare_killing_in_a_chain_that_mixes_well(by_rows):
    rates, p = expander(5000)
    killing = 2.0**-36 * (np.arange(5000) < 50)
    rates.data = np.round(64 * rates.data) / 64  # so that the diagonal holds it exactly
    Q = generator(rates)
    p = stationary_distribution(Q).eigenmatrix.ravel()
    killed = Q - sparse.diags(killing)
    result = eigs_nonneg_lowrank(killed if by_rows else killed.T)
    low, high = result.eigenvalue_bounds
    assert "LU" not in result.message
    assert low <= -killing @ p <= high < low * (1 - 1e-4)


def test_a_decay_rate_that_cannot_be_resolved_gives_its_bracket(monkeypatch):
    monkeypatch.setattr("lowrank_perron._memory.total_memory", lambda: 2e7)
    chain, exact = queues(20, (1e-15, 0.1, 0.5))  # below the range of the iteration
    full = KroneckerOperator([{0: np.eye(20)[-1]}], grid_shape=exact.shape)
    solution = solve(chain - full)
    assert solution.fault is Fault.DECAY_RATE
    assert solution.proof.low <= solution.eigenvalue <= solution.proof.high <= 0


def grid_rates(m, n, rng):
    ends = [sparse.eye(k, k=1) + sparse.eye(k, k=-1) for k in (m, n)]
    rates = sparse.csr_array(sparse.kronsum(*ends))
    rates.data = rng.uniform(0.1, 1, rates.nnz)
    return rates


@pytest.mark.parametrize("kind", ["dense", "band", "reordered band", "sparse", "hub"])
def test_every_storage_of_the_lu_solves_both_ways(kind):
    rng = np.random.default_rng(0)
    shapes = {"dense": (6, 7), "band": (4, 300), "reordered band": (300, 4)}
    rates = grid_rates(*shapes.get(kind, (70, 70)), rng).tolil()
    if kind == "hub":
        rates[7, 8:] = 0.01
    links = matrix_links(sparse.csr_array(rates))
    plan, diagonal = elimination.Elimination(links), 1.01 * links.outflow
    assert (plan._band is not None) == ("band" in kind)
    assert (plan._hubs_last is not None) == (kind == "hub")
    solve, b = plan.factor(diagonal, links.rates), rng.random(len(diagonal))
    M = sparse.diags(diagonal) - links.rates
    assert_allclose(M @ solve(b, False), b, atol=1e-10)
    assert_allclose(M.T @ solve(b, True), b, atol=1e-10)


@pytest.mark.parametrize("private_kernel", [True, False])
def test_gauss_seidel_with_and_without_the_private_kernel(private_kernel, monkeypatch):
    if not private_kernel:
        monkeypatch.setattr(sweeps, "_kernel", lambda layout: None)
    rng = np.random.default_rng(0)
    links = matrix_links(grid_rates(5, 6, rng))
    diagonal, x = links.outflow + 1, rng.random(30)
    M = np.diag(diagonal) - links.rates.toarray()
    for system, A in zip(sweeps.preconditioned(links, diagonal), (M, M.T), strict=True):
        assert_allclose(system.expand(system.contract(x)), x)
        assert_allclose(system.product(system.contract(x)), system.reduce(A @ x))


@pytest.mark.parametrize("seed", range(6))
def test_arnoldi_finds_the_rightmost_value_through_restarts(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(150, 150))
    effort = krylov.Effort(Monitor(200))
    ritz = krylov.rightmost(A.dot, rng.normal(size=150), 1e-13, effort)
    values = linalg.eigvals(A)
    best = values[values.real.argmax()]
    assert effort.used > krylov.BASIS
    assert (ritz.value.real, abs(ritz.value.imag)) == pytest.approx(
        (best.real, abs(best.imag))
    )


def exceeds_the_root(A, shift):
    """Say in exact arithmetic whether ``shift - A`` has only positive pivots."""
    M = np.vectorize(Fraction)(-A) + np.diag([Fraction(shift)] * len(A))
    while len(M) and M[0, 0] > 0:
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return not len(M)


@pytest.mark.filterwarnings("ignore::lowrank_perron.NonUniqueWarning")
@pytest.mark.parametrize("seed", range(40))
def test_brackets_hold_in_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    A = 10 ** rng.uniform(-seed / 2, 0, (9, 9)) * (rng.random((9, 9)) < 0.25)
    A += np.diag(rng.normal(size=9) * 10 ** rng.uniform(-seed / 4, 0, 9))
    low, high = eigs_nonneg_lowrank(A).eigenvalue_bounds
    assert exceeds_the_root(A, np.nextafter(high, np.inf))
    assert not exceeds_the_root(A, low)
    assert high - low < 1e-10


@pytest.mark.parametrize("lower", [True, False])
def test_a_triangular_matrix(lower):
    rng = np.random.default_rng(0)
    rows, columns = np.sort(rng.integers(1000, size=(2, 8000)), axis=0)[
        :: -1 if lower else 1
    ]
    A = sparse.csr_array((1.0 * (rows != columns), (rows, columns)), (1000, 1000))
    with pytest.warns(NonUniqueWarning):
        result = eigs_nonneg_lowrank(A)
    assert result.eigenvalue_bounds == (result.eigenvalue,) * 2 == (0, 0)
    assert not (A @ result.eigenmatrix.ravel()).any()

    diagonal = rng.random(1000)
    A = A + sparse.diags(diagonal)
    root, X = eigs_nonneg_lowrank(A)
    assert root == diagonal.max()
    assert_allclose(A @ X.ravel(), root * X.ravel(), atol=1e-13)


def leaking(size, leaks):
    """Return an expander whose state k leaks to an absorbing state of its own."""
    rates, p = expander(size)
    rates = sparse.lil_array(sparse.block_diag([rates, np.zeros((len(leaks),) * 2)]))
    for k, leak in enumerate(leaks):
        rates[k, size + k] = leak / (size * p[k])
    return generator(sparse.csr_array(rates))


def test_a_leak_below_round_off_drains_everything():
    result = stationary_distribution(leaking(20_000, [1e-14]))
    assert result.eigenmatrix.ravel()[-1] == 1
    assert result.error_bound < 1e-9


@pytest.mark.parametrize("size", [50, 5000])
def test_v0_is_shared_among_leaks_below_round_off(size):
    start = np.zeros(size + 2)
    start[[9, -1]] = 0.8, 0.2
    with pytest.warns(NonUniqueWarning):
        X = stationary_distribution(leaking(size, [3e-20, 1e-20]), v0=start).eigenmatrix
    assert_allclose(X.ravel()[-2:], [0.6, 0.4], rtol=1e-8)


def test_v0_chooses_among_large_classes():
    (a, p), (b, q) = expander(4000), expander(4000, 1)
    chain = generator(sparse.csr_array(sparse.block_diag([a, b])))
    for share in (0, 0.3):
        start = np.zeros(8000)
        start[[5, 4005]] = share, 1 - share
        with pytest.warns(NonUniqueWarning):
            X = stationary_distribution(chain, v0=start).eigenmatrix
        assert_allclose(X.ravel(), np.append(share * p, (1 - share) * q), rtol=1e-7)


def test_a_large_class_feeds_another():
    a, b = expander(3000)[0], expander(3000, 1)[0] / 2
    A = sparse.csr_array(sparse.bmat([[a, None], [sparse.identity(3000), b]]))
    root, X = eigs_nonneg_lowrank(A)
    x = X.ravel()
    assert x.min() > 0
    assert_allclose(A @ x, root * x, rtol=1e-8)


def black_box(matrix):
    return LinearOperator(matrix.shape, matrix.dot, dtype=float)


@pytest.mark.filterwarnings("ignore::lowrank_perron.NonUniqueWarning")
@pytest.mark.filterwarnings("ignore::lowrank_perron.ConvergenceWarning")
@pytest.mark.parametrize("distinct", [1, 3, 50])
def test_a_degenerate_black_box_is_repeatable(distinct):
    A = black_box(sparse.diags(1.0 + np.arange(20_000) % distinct))
    first, second = (eigs_nonneg_lowrank(A, 1, rng=0) for _ in range(2))
    assert first.eigenvalue == second.eigenvalue == pytest.approx(distinct)
    assert np.array_equal(first.U, second.U)
    assert not first.converged or "not unique" in first.message


def test_what_cannot_be_proved_says_why():
    rates = expander(20_000)[0]
    result = eigs_nonneg_lowrank(black_box(rates))
    assert not result.proven
    assert "black box" in result.message
    assert result.eigenvalue == pytest.approx(eigs_nonneg_lowrank(rates).eigenvalue)

    result = eigs_nonneg_lowrank([[3, -0.1], [1, 1]])
    assert not result.proven
    assert "not Metzler" in result.message


@pytest.mark.parametrize("opaque", [False, True])
def test_a_dense_kernel_beside_a_rough_field_is_never_assembled(opaque):
    # With f(x) = K x K^T, the field that makes X an eigenmatrix for 2 is 2 - f(X) / X.
    rng, z = np.random.default_rng(0), np.arange(300)
    K = np.exp(-np.abs(z[:, None] - z) / 100) / 150
    X = rng.uniform(1, 2, K.shape)
    field = HadamardOperator(2 - K @ X @ K.T / X)
    first = LinearOperator(K.shape, K.dot, matmat=K.dot, dtype=float) if opaque else K
    result = eigs_nonneg_lowrank(KroneckerOperator([(first, K)]) + field)
    assert result.eigenvalue == pytest.approx(2, rel=1e-10)
    assert_allclose(result.uncompressed.toarray(), X / np.linalg.norm(X), rtol=1e-7)
    assert result.proven is not opaque
    assert result.eigenvalue_bounds[0] <= 2 <= result.eigenvalue_bounds[1]


def test_a_black_box_on_one_axis_is_not_called_a_factor():
    box = LinearOperator((2000, 2000), lambda x: x + x.mean(), dtype=float)
    assert "since A is a black box" in eigs_nonneg_lowrank(box).message


@pytest.mark.parametrize("tails", [False, True])
def test_jumps_below_round_off_count_in_the_bound_and_in_the_tails(tails):
    # One more state, which is entered at a rate of 1e-20 and left at a rate of 1.
    rates, p = expander(20_000)
    rates.resize((len(p) + 1,) * 2)
    rates += sparse.csr_array(([1e-20, 1], ([0, len(p)], [len(p), 0])), rates.shape)
    result = stationary_distribution(generator(rates), tails=tails)
    found, exact = result.eigenmatrix.ravel(), np.append(p, 1e-20 * p[0])
    assert "BiCGSTAB" in result.message
    assert np.abs(found - exact).sum() <= result.error_bound < 1e-5
    if tails:
        assert_allclose(found, exact, rtol=1e-3)


def test_a_root_far_smaller_than_the_first_shift():
    result = eigs_nonneg_lowrank([[0, 0.54255], [3.089e-28, -1]])
    assert result.eigenvalue == pytest.approx(0.54255 * 3.089e-28, rel=1e-12, abs=0)
    assert result.converged


@pytest.mark.parametrize("size", [2, 7, 300])
def test_the_dense_lu_exchanges_no_rows(size):
    # Scaled like this, neither the rows nor the columns dominate.
    rng = np.random.default_rng(size)
    rates = rng.random((size, size)) * (1 - np.eye(size))
    diagonal, scale = rates.sum(axis=0) + 1, 10 ** rng.uniform(-20, 20, size)
    M, b = np.diag(diagonal) - rates, rng.random(size)
    scaled = sparse.csr_array(scale[:, None] * rates / scale)
    solve = elimination._dense_lu(diagonal, scaled)
    assert_allclose(solve(scale * b, False), scale * linalg.solve(M, b), rtol=1e-10)
    assert_allclose(solve(b / scale, True), linalg.solve(M.T, b) / scale, rtol=1e-10)


def test_a_small_gap_alone_does_not_start_an_lu_of_hours(monkeypatch):
    monkeypatch.setattr(elimination.Elimination, "factor", None)
    rates, p = expander(10_000)
    A, link = generator(rates).T + 4 * sparse.eye(len(p)), 1e-8 * sparse.eye(len(p))
    result = eigs_nonneg_lowrank(sparse.bmat([[A, link], [4 * link, A]]))
    exact = np.r_[p, 2 * p]
    error = np.linalg.norm(result.eigenmatrix.ravel() - exact / np.linalg.norm(exact))
    assert error <= result.error_estimate < 1e-4
    assert result.eigenvalue == pytest.approx(4 + 2e-8, abs=1e-12)


def test_one_way_levels_are_kept_only_where_the_graph_mixes():
    rates, _ = expander(5000)
    assert ordering.level_widths(rates).max() > 1000
    # Both ways round a one-way ring, each level holds two states.
    ring = sparse.csr_array(sparse.eye(5000, k=1) + sparse.eye(5000, k=-4999))
    assert np.median(ordering.level_widths(ring)) == 2
