"""Models with several wells, slow modes or hidden modes, against exact answers."""

import math
from fractions import Fraction

import numpy as np
import pytest
from many_axes_family import down, up
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import linalg

import lowrank_perron as lrp
from lowrank_perron import ConvergenceWarning, NonUniqueWarning, gallery

AS_TRAIN = {"full_size_limit": 0}
FULL, EMPTY = np.array([0.0, 1.0]), np.array([1.0, 0.0])


def root(A, **keywords):
    keywords = {"return_eigenvectors": False, "options": AS_TRAIN, **keywords}
    return lrp.eigs_nonneg_lowrank(A, **keywords).eigenvalue


def voters(d, gain, loss):
    events = [{k: up(2, gain) + down(2, loss)} for k in range(d)]
    for k, j in zip(
        [*range(d - 1), *range(1, d)], [*range(1, d), *range(d - 1)], strict=True
    ):
        events += [{k: up(2), j: FULL}, {k: down(2), j: EMPTY}]
    return lrp.MarkovGenerator(events, (2,) * d)


def test_voters_with_little_noise_share_their_two_wells():
    result = lrp.stationary_distribution(voters(24, 1e-7, 3e-7), 2)
    assert_allclose(result.uncompressed.marginal(11), [0.75, 0.25], atol=1e-6)


def test_wells_that_round_off_cannot_weigh_are_reported():
    with pytest.warns(ConvergenceWarning, match="exchange mass too slowly"):
        result = lrp.stationary_distribution(voters(12, 1e-18, 3e-18), options=AS_TRAIN)
    assert result.error_estimate == np.inf


@pytest.mark.parametrize(("inflow", "outflow"), [(0.8, 0.2), (0.1, 0.7)])
def test_one_phase_fills_a_long_lane(inflow, outflow):
    lane = gallery.exclusion_process(300, inflow=inflow, outflow=outflow)
    found = lrp.stationary_mean(lane, {150: FULL}, rtol=1e-4, prove=False)
    assert found.value == pytest.approx(
        1 - outflow if inflow > outflow else inflow, 1e-4
    )


def test_the_shock_of_a_lane_wanders_over_its_whole_length():
    n, rate = 40, Fraction(3, 10)

    def weight(m):  # Derrida, Evans, Hakim and Pasquier (1993), at equal rates
        ballots = (
            Fraction(p * math.comb(2 * m - p, m), 2 * m - p) for p in range(1, m + 1)
        )
        return sum(b * (p + 1) / rate**p for p, b in enumerate(ballots, 1))

    lane = gallery.exclusion_process(n, inflow=0.3, outflow=0.3)
    last = lrp.stationary_distribution(lane, 2).uncompressed.marginal(n - 1)
    assert 0.3 * last[1] == pytest.approx(weight(n - 1) / weight(n), rel=1e-6)


def east(n, c, s):
    flip = np.array([[-c, math.exp(-s) * (1 - c)], [math.exp(-s) * c, c - 1]])
    terms = [{0: flip}] + [{k - 1: FULL, k: flip} for k in range(1, n)]
    return lrp.KroneckerOperator(terms, (2,) * n), flip


@pytest.mark.parametrize("s", [-0.1, 0.1])
def test_a_tilted_generator_has_the_root_of_its_matrix(s):
    A = east(12, 0.2, s)[0]
    exact = linalg.eigs(A.to_sparse(), 1, which="LR", v0=np.ones(4096))[0][0].real
    assert root(A) == pytest.approx(exact, rel=1e-8)


def test_a_spin_that_almost_never_moves_has_its_own_perron_vector():
    A, flip = east(60, 0.2, 0.1)
    result = lrp.eigs_nonneg_lowrank(A, 2)
    values, vectors = np.linalg.eig(flip)
    own = vectors[:, values.argmax()]
    assert_allclose(
        result.uncompressed.marginal(59) / result.uncompressed.sum(),
        own / own.sum(),
        atol=1e-6,
    )
    assert result.eigenvalue == pytest.approx(-0.0424269955, rel=1e-7)  # by TeNPy


def test_a_spin_under_couplings_of_both_signs_keeps_both_its_vectors():
    flip, z = up(2) + down(2), np.array([1.0, -3.0])
    terms = [{0: flip}, {0: FULL, 1: flip}, {1: flip}, {1: z, 2: flip}]
    A = lrp.KroneckerOperator(terms, (2, 2, 2))
    assert root(A) == pytest.approx(np.linalg.eigvalsh(A.to_sparse().toarray())[-1])


@pytest.mark.parametrize(("n", "g"), [(40, 1e40), (40, 1e80), (300, 1e3)])
def test_a_scaling_may_pass_the_range_of_a_float_over_all_axes(n, g):
    spin, flip = EMPTY - FULL, up(2, g) + down(2, 1 / g)
    terms = [{k: 0.3 * spin, k + 1: spin} for k in range(n - 1)]
    terms += [{k: flip if k % 4 < 2 else flip.T} for k in range(n)]
    result = lrp.eigs_nonneg_lowrank(lrp.KroneckerOperator(terms, (2,) * n))
    fermions = np.linalg.svd(np.eye(n) + 0.3 * np.eye(n, k=1), compute_uv=False)
    assert result.eigenvalue == pytest.approx(fermions.sum(), rel=1e-8)


def test_the_critical_ising_chain_has_the_root_of_its_free_fermions():
    n, z = 40, np.array([1.0, -1.0])
    terms = [{k: z, k + 1: z} for k in range(n - 1)]
    terms += [{k: up(2) + down(2)} for k in range(n)]
    exact = np.linalg.svd(np.eye(n) + np.eye(n, k=1), compute_uv=False).sum()
    assert root(lrp.KroneckerOperator(terms, (2,) * n)) == pytest.approx(
        exact, rel=1e-8
    )


@pytest.mark.parametrize("field", [0.3, 1.7])
def test_the_dominant_sector_of_a_conserved_total_is_found(field):
    n = 24
    terms = [{k: field * FULL} for k in range(n)]
    terms += [
        {k: up(2), j: down(2)} for k in range(n) for j in (k - 1, k + 1) if 0 <= j < n
    ]
    modes = field + 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    found = root(lrp.KroneckerOperator(terms, (2,) * n), tol=1e-7)
    assert found == pytest.approx(modes[modes > 0].sum(), rel=1e-7)


def one_cell(walk, shape, height):
    cell = {k: np.eye(n)[n // 3 + k] for k, n in enumerate(shape)}
    moves = lrp.MarkovGenerator([{k: walk(n)} for k, n in enumerate(shape)], shape)
    return moves, height * lrp.KroneckerOperator([cell], shape)


@pytest.mark.parametrize("left", [False, True])
def test_a_peak_in_a_stream_holds_a_mode_though_its_diagonal_is_negative(left):
    moves, peak = one_cell(lambda n: 0.6 * np.eye(n, k=2) + down(n), (12,) * 4, 6.2)
    A = moves + peak
    matrix = A.to_sparse()
    exact = linalg.eigs(matrix, 1, which="LR", v0=np.ones(12**4))[0][0].real
    assert matrix.diagonal().max() < 0 < exact
    assert root(A.T if left else A) == pytest.approx(exact, rel=1e-6)


def test_r0_comes_from_the_one_cell_that_breeds():
    moves, peak = one_cell(lambda n: up(n) + down(n), (20,) * 3, 25.0)
    one = lrp.KroneckerOperator([{0: np.ones(20)}], (20,) * 3)
    F, M = one + peak, one - moves
    pair = (sparse.csc_array(B.to_sparse()) for B in (F, M))
    exact = linalg.lobpcg(
        next(pair),
        np.ones((8000, 1)) + peak.to_sparse().diagonal()[:, None],
        next(pair),
        tol=1e-8,
        maxiter=500,
    )[0][0]
    result = lrp.eigs_nonneg_lowrank(F, 2, M=M, options=AS_TRAIN)
    assert result.eigenvalue == pytest.approx(exact, rel=1e-6)


def test_the_contact_process_dies_out_at_the_rate_of_its_matrix():
    n = 14
    events = [{k: down(2)} for k in range(n)]
    events += [
        {k: up(2, 1.5), j: FULL} for k in range(n) for j in (k - 1, k + 1) if 0 <= j < n
    ]
    extinct = lrp.KroneckerOperator([dict.fromkeys(range(n), EMPTY)], (2,) * n)
    A = lrp.MarkovGenerator(events, (2,) * n) - extinct
    exact = linalg.eigs(A.to_sparse(), 1, which="LR", v0=np.ones(2**n))[0][0].real
    assert root(A, tol=1e-6) == pytest.approx(exact, rel=1e-6)


def cycle(stations, jobs):
    n = jobs + 1
    events = [
        {k: down(n, 1 + k / stations), (k + 1) % stations: up(n)}
        for k in range(stations)
    ]
    return lrp.MarkovGenerator(events, (n,) * stations)


def test_a_closed_network_is_solved_at_the_rank_of_its_total():
    stations, jobs = 8, 12
    start = lrp.TensorTrain(
        [np.eye(13)[jobs * (k == 0)].reshape(1, -1, 1) for k in range(stations)]
    )
    with pytest.warns(NonUniqueWarning):
        result = lrp.stationary_distribution(cycle(stations, jobs), 2, v0=start)
    g = np.eye(1, jobs + 1)[0]  # Buzen's convolution
    for k in range(stations):
        g = np.convolve(g, (1 + k / stations) ** -np.arange(jobs + 1.0))[: jobs + 1]
    assert 1 - result.uncompressed.marginal(0)[0] == pytest.approx(g[-2] / g[-1], 1e-7)
    assert result.uncompressed.rank == jobs + 1
    assert max(step.rank for step in result.history) <= 2 * (jobs + 1)


def test_without_a_start_the_class_is_named():
    with pytest.warns(NonUniqueWarning):
        result = lrp.stationary_distribution(cycle(4, 4), 2, options=AS_TRAIN)
    assert "x0 + x1 + x2 + x3 = 8" in result.message
    totals = np.indices((5,) * 4).sum(axis=0)
    assert result.uncompressed.toarray()[totals == 8].sum() == pytest.approx(1)


def test_a_dominant_mode_with_no_mass_is_not_passed_over():
    flip = up(2) + down(2)
    A = lrp.KroneckerOperator([{0: flip}, {1: flip}, {0: FULL, 2: -flip}], (2, 2, 2))
    A = A + lrp.KroneckerOperator([{1: FULL, 2: -flip}], (2, 2, 2))
    assert root(A) == pytest.approx(np.linalg.eigvalsh(A.to_sparse().toarray())[-1])
