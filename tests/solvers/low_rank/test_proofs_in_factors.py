"""What the factored route proves, on large grids and against closed forms."""

import metastable
import numpy as np
import pytest
from families import FAMILIES
from reference import FACTORED, dense_pair, shift_invert_pair, with_warnings
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lowrank_perron import (
    ConvergenceWarning,
    KroneckerOperator,
    MarkovGenerator,
    MarkovGrid,
    NonUniqueWarning,
    SparseOperator,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)


def test_the_habitat_has_a_narrow_bracket():
    op = gallery.patchy_habitat(200)
    result = eigs_nonneg_lowrank(op, 4, options=FACTORED)
    low, high = result.eigenvalue_bounds
    assert low <= shift_invert_pair(op, 7.745)[0] <= high < low + 1e-5
    assert result.error_bound == np.inf
    assert "proven: True" in repr(result)


def test_the_tandem_network_is_proved_on_33_million_states():
    result = stationary_distribution(gallery.tandem_network(4095))
    assert "factored form" in result.message
    assert result.proven
    assert result.error_bound < 1e-3


def test_the_bound_holds_for_a_product_form():
    result = stationary_distribution(gallery.jackson_tandem(1500), 1)
    first, second = 0.4 * 0.6 ** np.arange(1500), 0.5 * 0.5 ** np.arange(1500)
    error = abs(result.eigenmatrix.toarray() - np.outer(first, second)).sum()
    assert error <= result.error_bound < 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_bounds_hold_for_the_matrix_returned(family, seed):
    rng = np.random.default_rng(seed)
    op = family(rng, tuple(rng.integers(20, 27, 2)))
    root, exact = dense_pair(op)
    result = eigs_nonneg_lowrank(op, 3, options=FACTORED)
    assert result.proven
    low, high = result.eigenvalue_bounds
    assert low - 1e-10 <= root <= high + 1e-10  # LAPACK's root has round-off too
    assert abs(result.eigenmatrix.toarray() - exact).sum() <= result.error_bound + 1e-7


@pytest.mark.parametrize("seed", range(24))
def test_a_metastable_chain_is_right_or_warns(seed):
    _, chain, exact = metastable.case(seed, 50)
    result, warned = with_warnings(stationary_distribution, chain, options=FACTORED)
    error = abs(result.eigenmatrix.toarray() - exact).sum()
    assert error <= result.error_bound
    assert warned <= {ConvergenceWarning}
    assert warned or (result.proven and error < 1e-2)
    assert result.converged != bool(warned)


def test_shallow_wells_are_solved_in_factors():
    x = np.linspace(-1.5, 1.5, 1000)
    V = 10 * (x * x - 1) ** 2 + x
    events, energy = metastable.landscape(V, 8 * x * x, 2.0)
    result = stationary_distribution(MarkovGenerator(events), options=FACTORED)
    error = abs(result.eigenmatrix.toarray() - metastable.gibbs(energy)).sum()
    assert error <= result.error_bound < 1e-2


def epidemic(n, R0):
    """Return SIS cases beside a reporter, killed at the last recovery."""
    cases = np.arange(1.0, n + 1)
    up, down = (
        metastable.move(R0 * cases * (n - cases) / n, 1),
        metastable.move(cases, -1),
    )
    reports = metastable.move(np.ones(n), 1), metastable.move(cases - 1, -1)
    chain = MarkovGenerator(
        [(up + down, None), (cases / 2, reports[0]), (None, reports[1])]
    )
    alone = (up + down).toarray()
    alone -= np.diag(alone.sum(axis=1) + (cases == 1))
    return chain - KroneckerOperator([(cases == 1, None)], (n, n)), alone


def test_a_decay_rate_has_a_relative_bracket():
    op, alone = epidemic(60, 1.6)
    result = eigs_nonneg_lowrank(op, options=FACTORED)
    low, high = result.eigenvalue_bounds
    assert low <= np.linalg.eigvals(alone).real.max() <= high < 0.999 * low


def test_a_decay_rate_below_round_off_warns_with_its_bracket():
    with pytest.warns(ConvergenceWarning, match="between -.* and 0"):
        result = eigs_nonneg_lowrank(epidemic(200, 4.0)[0], options=FACTORED)
    assert result.eigenvalue_bounds[0] <= result.eigenvalue <= 0


@pytest.mark.parametrize("shape", [(4000, 3000), (400, 300, 200)])
def test_a_tiny_killing_rate_on_independent_axes(shape):
    walks = [sparse.eye(n, k=1) + 2 * sparse.eye(n, k=-1) for n in shape]
    chain = MarkovGenerator([{k: walk} for k, walk in enumerate(walks)], shape)
    when_empty = KroneckerOperator([{1: 1e-30 * np.eye(shape[1])[0]}], shape)
    result = eigs_nonneg_lowrank(chain - when_empty)
    assert result.eigenvalue == pytest.approx(-0.5e-30, rel=1e-9, abs=0)
    assert result.eigenvalue_bounds[1] < 0


def test_a_black_box_factor_is_solved_but_not_proved():
    """Each block leaks at one rate from all its states, so the weights are 3 to 1."""
    rng, n, leak = np.random.default_rng(0), 520, 1e-6
    weights = np.kron([[1 - leak, leak], [3 * leak, 1 - 3 * leak]], np.ones((260, 260)))
    A = [np.hstack(rng.dirichlet(np.ones(260), (2, n))) * weights for _ in range(2)]
    boxes = [LinearOperator((n, n), M.dot, M.T.dot, M.dot, float, M.T.dot) for M in A]
    chain = MarkovGrid(boxes, list(rng.dirichlet(np.ones(300), (2, 300))))
    result = stationary_distribution(chain, 4, options=FACTORED)
    assert result.eigenmatrix.marginal(0)[:260].sum() == pytest.approx(0.75, abs=1e-4)
    assert not result.proven
    assert result.error_bound == np.inf
    assert result.eigenvalue_bounds == (-np.inf, np.inf)
    assert "black box" in result.message


def test_a_symmetric_operator_that_is_not_metzler_is_not_proved():
    op = gallery.patchy_habitat(40)
    far = sparse.eye(40, k=2) + sparse.eye(40, k=-2)
    op = (op + op.T) / 2 - KroneckerOperator([(0.1 * far, np.linspace(0, 1, 40))])
    result, _ = with_warnings(eigs_nonneg_lowrank, op, 4, options=FACTORED)
    assert result.eigenvalue == pytest.approx(
        np.linalg.eigvalsh(op.to_sparse().toarray())[-1]
    )
    assert not result.proven
    assert "Metzler" in result.message


@pytest.mark.parametrize("n", [100, 513, 100_000])
def test_one_link_leaves_many_closed_classes(n):
    link = sparse.coo_array(([-2.0, 2.0], ([0, n * n - 1], [0, 0])), (n * n,) * 2)
    with pytest.warns(NonUniqueWarning):
        result = eigs_nonneg_lowrank(SparseOperator(link, (n, n)))
    assert result.eigenvalue == 0
    assert result.residual < 1e-3
    assert result.eigenmatrix[0, 0] < 1e-6


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("n", [70, 90, 200])
def test_mirror_wells_in_the_same_columns_are_symmetric_or_warn(n, transpose):
    z = (np.arange(n) - (n - 1) / 2) / n
    walk = sparse.eye(n, k=1) + sparse.eye(n, k=-1)
    terms = [(walk, 1 + z), (1 + z * z, walk)]
    op = KroneckerOperator([term[::-1] for term in terms] if transpose else terms)
    result, warned = with_warnings(eigs_nonneg_lowrank, op, 2, options=FACTORED)
    X = result.eigenmatrix.toarray()
    asymmetry = np.linalg.norm(X - np.flip(X, int(transpose)))
    assert asymmetry <= 10 * result.error_estimate
    assert warned == ({ConvergenceWarning} if n == 200 else set())


def test_an_epidemic_that_can_end_in_many_states_is_not_unique():
    n = 300
    count = np.arange(n, dtype=float)
    fewer, more = metastable.move(count, -1), metastable.move(count / n, 1)
    with pytest.warns(NonUniqueWarning):
        result = stationary_distribution(
            MarkovGenerator([(2 * fewer, more), (None, fewer)]), options=FACTORED
        )
    assert result.residual == 0
    assert not result.proven


def test_a_priority_queue_is_proved_in_factors():
    """Both classes together, and the first alone, are plain M/M/1 queues."""
    n = 1000
    up, down, idle = sparse.eye(n, k=1), sparse.eye(n, k=-1), np.eye(n)[0]
    chain = MarkovGenerator([(0.45 * up + down, None), (None, 0.5 * up), (idle, down)])
    result = stationary_distribution(chain, options=FACTORED)
    assert result.error_bound < 1e-2
    mean = result.eigenmatrix.expect(None, np.arange(n))
    assert mean == pytest.approx(0.95 / 0.05 - 0.45 / 0.55, rel=1e-4)


def test_slow_killing_beside_fast_rates_is_not_taken_for_a_chain():
    n = 80
    speed = np.logspace(0, 7, n)
    walk = metastable.move(speed, 1) + metastable.move(3 * speed, -1)
    Q = walk - sparse.diags(walk.sum(axis=1) + 1e-9 * np.eye(n)[0])
    other = metastable.move(np.ones(n), 1) + metastable.move(np.full(n, 2.0), -1)
    R = other - sparse.diags(other.sum(axis=1))
    op = KroneckerOperator([(Q.T, None), (np.linspace(1, 2, n), R.T)])
    result, warned = with_warnings(eigs_nonneg_lowrank, op, 2, options=FACTORED)
    weights = 3.0 ** -np.arange(n) / speed
    rate = 1e-9 * weights[0] / weights.sum()
    assert result.eigenvalue_bounds[0] <= -rate <= result.eigenvalue_bounds[1]
    assert warned or result.eigenvalue == pytest.approx(-rate, rel=1e-3, abs=0)


@pytest.mark.parametrize("options", [None, FACTORED])
def test_a_tiny_decay_rate_of_an_assembled_sum_is_right_or_warns(options):
    alone = epidemic(200, 4.0)[1]
    walk = metastable.move(np.full(300, 0.3), 1) + metastable.move(np.ones(300), -1)
    walk = walk - sparse.diags(walk.sum(axis=1))
    A = sparse.kronsum(walk.T, sparse.csr_array(alone.T))
    result, warned = with_warnings(
        eigs_nonneg_lowrank, A, grid_shape=(200, 300), options=options
    )
    rate = eigs_nonneg_lowrank(alone.T).eigenvalue
    assert result.eigenvalue <= 0
    assert result.eigenvalue_bounds[0] <= rate < 0
    if options is None or not warned:
        assert not warned
        assert result.eigenvalue == pytest.approx(rate, rel=1e-3, abs=0)
