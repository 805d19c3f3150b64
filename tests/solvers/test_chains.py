"""Small and awkward chains, and the published models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import (
    FACTORED,
    assert_trustworthy,
    dense_pair,
    relative_error,
    shift_invert_pair,
    with_warnings,
)
from scipy import linalg, sparse

from lowrank_perron import (
    ConvergenceWarning,
    KroneckerOperator,
    MarkovGenerator,
    MarkovGrid,
    NonUniqueWarning,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)

E = 1e-14


def solve(chain, **keywords):
    return stationary_distribution(chain, **keywords).eigenmatrix.ravel()


@pytest.mark.parametrize("wrap", [list, np.array, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        ([[-2, 2], [5, -5]], [5 / 7, 2 / 7]),
        ([[0.7, 0.3], [0.2, 0.8]], [0.4, 0.6]),
        ([[1]], [1]),
        ([[0]], [1]),
        ([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]], [0.25, 0.5, 0.25]),
        ([[1 - E, E], [3 * E, 1 - 3 * E]], [0.75, 0.25]),
        ([[0.5, 0.5, 0], [0, 0.7, 0.3], [0, 0.2, 0.8]], [0, 0.4, 0.6]),
        ([[-1, 1, 0], [0, -1, 1], [0, 0, 0]], [0, 0, 1]),
    ],
)
def test_small_chains(matrix, expected, wrap):
    size = len(matrix)
    for shape in (None, (size, 1), (1, size)):
        assert_allclose(solve(wrap(matrix), grid_shape=shape), expected, atol=1e-14)


@pytest.mark.parametrize("size", [4, 30, 200])
def test_nearly_decomposable_chains(size):
    """Detailed balance gives the answer, and the two wells are 1e-20 apart."""
    up, down = np.ones(size - 1), np.ones(size - 1)
    up[size // 2 - 1], down[size // 2 - 1] = 1e-20, 3e-20
    moves = sparse.diags([up, down], [1, -1])
    expected = np.cumprod(np.append(1, up / down))
    ring = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    chain = MarkovGenerator([(moves, None), (None, ring), (moves, ring)])
    X = stationary_distribution(chain).eigenmatrix
    assert_allclose(X.sum(axis=1), expected / expected.sum(), rtol=1e-10)


def test_wells_across_a_valley_below_the_range_of_floats():
    ratios = np.repeat([1e-4, 1e4], 200)
    chain = MarkovGenerator([(sparse.diags([ratios, np.ones(400)], [1, -1]), [1.0])])
    assert_allclose(solve(chain)[[0, -1]], 0.5, rtol=1e-3)


def test_float32_rows_are_renormalised():
    P = np.random.default_rng(0).dirichlet(np.ones(40), 40).astype(np.float32)
    distribution = solve(P)
    assert_allclose(distribution @ P, distribution, rtol=1e-6)


@pytest.mark.parametrize(
    ("matrix", "text"),
    [(np.full((3, 3), 0.32), "0.96"), ([[0.7, 0.2], [0.3, 0.8]], "transpose")],
)
def test_rows_that_do_not_sum_to_one(matrix, text):
    with pytest.raises(ValueError, match=text):
        solve(matrix)


def test_several_closed_classes():
    P = linalg.block_diag([[0.7, 0.3], [0.2, 0.8]], [[0, 1], [1, 0]], [[0]])
    P[4, [0, 2]] = 0.25, 0.75
    for v0, expected in [
        ([1, 0, 0, 0, 0], [0.4, 0.6, 0, 0, 0]),
        ([0, 0, 0, 1, 0], [0, 0, 0.5, 0.5, 0]),
        ([0, 0, 0, 0, 1], [0.1, 0.15, 0.375, 0.375, 0]),
    ]:
        with pytest.warns(NonUniqueWarning, match="v0"):
            assert_allclose(solve(P, v0=v0), expected, atol=1e-14)


@pytest.mark.parametrize("shape", [(4, 1), (2, 2)])
def test_the_identity(shape):
    start = np.array([0.5, 0, 0, 0.5])
    with pytest.warns(NonUniqueWarning):
        assert_allclose(solve(np.eye(4), grid_shape=shape, v0=start), start, atol=1e-14)
    with pytest.warns(NonUniqueWarning):
        assert_allclose(solve(np.eye(4), grid_shape=shape), 0.25)


def test_two_periodic_factors_make_two_classes():
    swap = [[0, 1], [1, 0]]
    with pytest.warns(NonUniqueWarning):
        X = stationary_distribution(MarkovGrid([swap], [swap]), v0=[[1, 0], [0, 0]])[1]
    assert_allclose(X.toarray(), np.eye(2) / 2, atol=1e-14)


@pytest.mark.parametrize("seed", range(30))
def test_reducible_metzler_matrices(seed):
    rng = np.random.default_rng(seed)
    A = rng.random((12, 12)) * (rng.random((12, 12)) < 0.12) + np.diag(rng.random(12))
    op = KroneckerOperator([(A, [1.0])])
    eigenvalue, exact = dense_pair(op)
    result = eigs_nonneg_lowrank(op)
    assert result.eigenvalue == pytest.approx(eigenvalue)
    assert_trustworthy(result, exact)


def test_a_jordan_block():
    result = eigs_nonneg_lowrank(np.eye(300, k=-1) - np.eye(300))
    assert result.eigenvalue == -1
    assert_allclose(result.eigenmatrix.ravel(), np.eye(300)[-1], atol=1e-15)


@pytest.mark.parametrize("options", [None, FACTORED])
def test_a_killed_chain_gives_its_quasi_stationary_distribution(options):
    """The distribution at a late time, given survival, comes from expm."""
    op = gallery.fork_join(15) - KroneckerOperator(
        [(np.arange(15) / 20, np.ones(15) + np.arange(15))]
    )
    propagator = linalg.expm(100 * op.to_sparse().toarray())
    late = propagator @ propagator[:, 0]
    decay, X = eigs_nonneg_lowrank(op, 15, options=options)
    assert decay == pytest.approx(np.log((propagator @ late).sum() / late.sum()) / 100)
    assert relative_error(X, late.reshape(15, 15)) < 1e-8


def mean_customers(X):
    m, n = X.shape
    return X.expect((np.arange(m) + 1) // 2, None) + X.expect(None, np.arange(n))


@pytest.mark.parametrize(
    ("c", "mean"),
    [
        (5, 5.679249959967679),
        (15, 15.798592927169762),
        (31, 31.81500388515128),
        (4095, 4095.82977165),
    ],
)
def test_tandem_network_at_rank_8(c, mean):
    X = stationary_distribution(gallery.tandem_network(c), 8).eigenmatrix
    assert abs(mean_customers(X) - mean) < min(1e-6 * mean, 5e-6)


def test_jackson_tandem_at_rank_1():
    X = stationary_distribution(gallery.jackson_tandem(), 1).eigenmatrix
    assert_allclose(
        [X.expect(range(60), None), X.expect(None, range(60))], [1.5, 1], 1e-6
    )


def test_fork_join_at_rank_16():
    X = stationary_distribution(gallery.fork_join(50, 0.5), 16).eigenmatrix
    longer = np.maximum.outer(np.arange(50), np.arange(50))
    assert (X.toarray() * longer).sum() / 0.5 == pytest.approx(2.875, rel=1e-6)


def test_gene_expression_at_rank_14():
    X = stationary_distribution(gallery.gene_expression(), 14).eigenmatrix
    mean = X.expect(None, np.arange(300))
    assert mean == pytest.approx(50, rel=1e-6)
    assert X.expect(None, (np.arange(300) - mean) ** 2) == pytest.approx(
        775 / 3, rel=1e-6
    )


@pytest.mark.parametrize(
    ("n", "root"), [(10, -44.9790990368624), (100, -2693.8644418701215)]
)
def test_convection_diffusion_at_rank_1(n, root):
    result = eigs_nonneg_lowrank(gallery.convection_diffusion(n, n), 1)
    assert result.eigenvalue == pytest.approx(root, rel=1e-12)
    index, drift = np.arange(1, n + 1), n / (n + 1) / 2
    wave = np.sin(np.pi * index / (n + 1))
    exact = np.outer(wave * ((1 + drift) / (1 - drift)) ** (index / 2), wave)
    assert relative_error(result.eigenmatrix, exact) < 1e-11


def test_toggle_switch_is_symmetric():
    X = stationary_distribution(gallery.toggle_switch(), 6).eigenmatrix.toarray()
    assert np.linalg.norm(X - X.T) < 1e-3 * np.linalg.norm(X)


def test_toggle_switch_in_factored_form_warns():
    chain = gallery.toggle_switch()
    assert with_warnings(stationary_distribution, chain, 6, options=FACTORED)[1]


def test_shortest_queue_says_that_it_is_not_low_rank():
    chain = gallery.shortest_queue()
    exact = shift_invert_pair(chain, 1e-9)[1]
    result = stationary_distribution(chain, 5)
    error = np.linalg.norm(result.eigenmatrix.toarray() * exact.sum() - exact)
    assert error > 0.1
    assert result.error_estimate == pytest.approx(error, rel=0.01)
    with pytest.warns(ConvergenceWarning, match="rank_tol.*not of low rank"):
        assert not stationary_distribution(chain, options={"max_rank": 20}).converged


def test_the_subway():
    chain = gallery.subway()
    X = stationary_distribution(chain, 3).eigenmatrix
    assert relative_error(X, dense_pair(chain)[1]) < 1e-13
