"""Never silently wrong: seeded families of problems against independent solves."""

import numpy as np
import pytest
from families import FAMILIES, hidden_patch, rival_patches
from reference import (
    FACTORED,
    assert_trustworthy,
    dense_pair,
    relative_error,
    shift_invert_pair,
    with_warnings,
)
from scipy import sparse

from lowrank_perron import (
    ConvergenceWarning,
    KroneckerOperator,
    MarkovGenerator,
    MarkovGrid,
    NonUniqueWarning,
    eigs_nonneg_lowrank,
    gallery,
    growth_diffusion,
    stationary_distribution,
)

ROUTES = pytest.mark.parametrize("options", [None, FACTORED], ids=["any", "factored"])


def step(size, offset, rates=1.0):
    return sparse.diags(rates * np.ones(size)) @ sparse.eye(size, k=offset)


@pytest.mark.parametrize("seed", range(21))
@pytest.mark.parametrize("family", FAMILIES)
def test_family_against_a_dense_solve(family, seed):
    rng = np.random.default_rng(seed)
    op = family(rng, tuple(rng.integers(9, 19, 2)))
    rank = int(rng.integers(1, 6))
    eigenvalue, exact = dense_pair(op)
    for options in (None, FACTORED):
        result = eigs_nonneg_lowrank(op, rank, rng=seed, options=options)
        assert result.eigenvalue == pytest.approx(eigenvalue, rel=1e-7, abs=1e-7)
        assert result.rank <= rank
        # LAPACK's own vector is only good to eps over the gap.
        assert_trustworthy(result, exact, roundoff=1e-9)
        error = relative_error(result.eigenmatrix, exact)
        assert result.error_estimate <= 2 * error + 1e-5


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("family", [hidden_patch, rival_patches])
def test_patches_on_a_grid_that_the_bases_do_not_fill(family, seed):
    rng = np.random.default_rng(seed)
    op = family(rng, tuple(rng.integers(60, 90, 2)))
    result = eigs_nonneg_lowrank(op, 4, options=FACTORED)
    # From the largest row sum, the nearest eigenvalue is the rightmost.
    eigenvalue, exact = shift_invert_pair(op, op.apply(np.ones(op.grid_shape)).max())
    assert result.eigenvalue == pytest.approx(eigenvalue, abs=1e-8)
    assert_trustworthy(result, exact, roundoff=1e-8)


@pytest.mark.parametrize("margin", [-0.02, 0.02])
def test_a_patch_of_few_cells_on_a_large_grid(margin):
    """The patches are too far apart to interact, so each can be solved alone."""
    n, diffusion = 3000, 1e-6
    x = np.linspace(0, 1, n)
    broad = np.exp(-(((x - 0.3) / 0.1) ** 2))
    rows, columns = (1.0 * (abs(np.arange(n) - at) <= 3) for at in (2711, 2468))
    window = 1.0 * (abs(np.arange(61) - 30) <= 3)
    alone = growth_diffusion(
        (61, 61), diffusion, (8 * window, window), extent=(60 / 2999,) * 2
    )
    small_root = shift_invert_pair(alone, 8.0)[0]

    level = eigs_nonneg_lowrank(
        growth_diffusion((n, n), diffusion, (5 * broad, broad)), 2
    )
    offset = small_root - level.eigenvalue - margin
    growth = (
        np.c_[5 * broad, 8 * rows, offset * (x < 0.7)],
        np.c_[broad, columns, x < 0.7],
    )
    result = eigs_nonneg_lowrank(growth_diffusion((n, n), diffusion, growth), 3)
    assert result.eigenvalue == pytest.approx(small_root - min(margin, 0), abs=1e-6)
    assert (result.eigenmatrix[2711, 2468] > 0.1) == (margin > 0)


@ROUTES
@pytest.mark.parametrize("change", ["tiny", "huge", "minute", "vast", "shifted"])
@pytest.mark.parametrize(
    "op",
    [
        gallery.separable_habitat(30),
        gallery.fork_join(30),
        gallery.random_markov_grid(30),
    ],
)
def test_scale_and_shift_do_not_matter(op, change, options):
    base = eigs_nonneg_lowrank(op, 2)
    scale = {"tiny": 1e-12, "huge": 1e12, "minute": 1e-150, "vast": 1e150}.get(
        change, 1.0
    )
    shift = -1e6 * (change == "shifted")
    moved = scale * op + shift * KroneckerOperator([(None, None)], op.grid_shape)
    result = eigs_nonneg_lowrank(moved, 2, options=options)
    assert (result.eigenvalue - shift) / scale == pytest.approx(
        base.eigenvalue, abs=1e-7
    )
    error = relative_error(result.eigenmatrix, base.eigenmatrix)
    assert error < 1e-7 + 0.1 * base.error_estimate


@ROUTES
@pytest.mark.parametrize("n", [6, 40])
def test_both_signs_are_reported(n, options):
    """The dominant mode of minus a Laplacian is a checkerboard; ones is a mode too."""
    op = -gallery.separable_habitat(n)
    with pytest.warns(ConvergenceWarning, match="both signs"):
        result = eigs_nonneg_lowrank(op, 2, options=options)
    assert not result.converged
    assert result.U.min() >= 0


def test_a_complex_rightmost_pair_is_reported():
    rotation = [[0.0, -1.0], [1.0, 0.0]]
    with pytest.warns(ConvergenceWarning, match="complex"):
        eigs_nonneg_lowrank(KroneckerOperator([(rotation, [1, 2, 3])]), 1)


@ROUTES
def test_a_negative_term_in_a_metzler_sum(options):
    A, B = step(12, 1) + step(12, -1), step(10, 1) + 2 * step(10, -1)
    op = KroneckerOperator(
        [(A, B + sparse.eye(10)), (-0.5 * A @ step(12, 0, np.linspace(0, 1, 12)), B)]
    )
    result = eigs_nonneg_lowrank(op, 4, options=options)
    assert_trustworthy(result, dense_pair(op)[1])


@ROUTES
def test_twin_patches_are_unique_but_cannot_be_told_apart(options):
    n = 70
    x = np.linspace(0, 1, n)
    bump = np.exp(-(((x - 0.2) / 0.05) ** 2))
    growth = 50 * np.c_[bump, bump[::-1]], np.c_[bump, bump[::-1]]
    op = growth_diffusion((n, n), 1e-3, growth)
    for side in (0, 1):
        start = growth[0][:, side], growth[1][:, side]
        result, warned = with_warnings(
            eigs_nonneg_lowrank, op, 6, v0=start, options=options
        )
        assert warned == {ConvergenceWarning}
        first_half = result.eigenmatrix.sum(axis=1)[: n // 2].sum()
        assert first_half / result.eigenmatrix.sum() == pytest.approx(
            1 - side, abs=0.01
        )
        assert result.residual < 1e-2


@ROUTES
def test_a_remote_absorbing_state_is_found(options):
    """An epidemic in two groups dies out in the end, though after a very long time."""
    n = 60
    count = np.arange(n, dtype=float)
    catch = step(n, 1, 3 * (1 - count / (n - 1)))
    chain = MarkovGenerator(
        [
            (sparse.diags(count) @ catch, None),
            (catch, count),
            (None, sparse.diags(count) @ catch),
            (count, catch),
            (step(n, -1, count), None),
            (None, step(n, -1, count)),
        ]
    )
    result, warned = with_warnings(stationary_distribution, chain, 2, options=options)
    assert result.eigenmatrix[0, 0] == pytest.approx(1)
    assert warned <= {NonUniqueWarning}


@ROUTES
def test_classes_that_no_axis_shows(options):
    """Diagonal moves keep the parity of i + j, so there are two closed classes."""
    n = 40
    move = step(n, 1) + 2 * step(n, -1)
    chain = MarkovGenerator([(move, move)])
    with pytest.warns(NonUniqueWarning):
        result = stationary_distribution(chain, 8, options=options)
    assert result.residual < 0.05
    assert result.eigenmatrix.sum() == pytest.approx(1)


@pytest.mark.parametrize("n", [20, 600])
@pytest.mark.parametrize("half", [0, 1])
def test_the_start_chooses_a_class(n, half):
    rates = np.ones(n)
    rates[n // 2 - 1] = 0
    up = step(n, 1, rates)
    chain = MarkovGenerator(
        [
            (up + 2 * up.T, None),
            (None, step(n, 1) + 3 * step(n, -1)),
            (up.T, step(n, 1)),
        ]
    )
    start = np.eye(n)[-half], np.ones(n)
    with pytest.warns(NonUniqueWarning):
        X = stationary_distribution(chain, 4, v0=start).eigenmatrix
    assert X.sum(axis=1)[n // 2 :].sum() == pytest.approx(half, abs=1e-12)


def test_weakly_coupled_dense_blocks_on_a_large_grid():
    """Each block leaks at one rate from all its states, so the weights are 3 to 1."""
    rng, n, leak = np.random.default_rng(0), 600, 1e-9

    def stochastic(size):
        return rng.dirichlet(np.ones(size), size)

    def blocks():
        a, b, c, d = (stochastic(n // 2) for _ in range(4))
        return np.block(
            [[(1 - leak) * a, leak * b], [3 * leak * c, (1 - 3 * leak) * d]]
        )

    chain = MarkovGrid([blocks(), blocks()], [stochastic(n), stochastic(n)])
    X = stationary_distribution(chain, 4).eigenmatrix
    assert X.sum(axis=1)[: n // 2].sum() == pytest.approx(0.75, abs=1e-4)


def test_round_off_enters_the_estimate():
    shifted = gallery.patchy_habitat(100) - 1e8 * KroneckerOperator(
        [(None, None)], (100, 100)
    )
    result = eigs_nonneg_lowrank(shifted, 8, options=FACTORED)
    assert result.error_estimate > np.finfo(float).eps * 1e8 / 1e-4
    assert_trustworthy(result, shift_invert_pair(gallery.patchy_habitat(100), 7.75)[1])


@ROUTES
@pytest.mark.parametrize("speed", [0.3, 3.0])
def test_strong_drift_is_right_or_warns(speed, options):
    """The growth is a sum of an x part and a y part, given as if it were not."""
    n = 160
    x = np.linspace(0, 1, n)
    fx, fy, one = 20 * np.exp(-((x - 0.3) ** 2) / 0.02), np.sin(3 * x), np.ones(n)
    keywords = {"boundary": "dirichlet", "velocity": (speed, speed / 5)}
    exact = eigs_nonneg_lowrank(
        growth_diffusion((n, n), 0.01, (np.c_[fx, one], np.c_[one, fy]), **keywords), 1
    )
    op = growth_diffusion((n, n), 0.01, 0, **keywords) + KroneckerOperator(
        [(fx + 2, fy + 3), (-fx - 1, fy + 2), (-one, 4 * one)]
    )
    result, warned = with_warnings(eigs_nonneg_lowrank, op, 1, options=options)
    if options is None or not warned:
        assert not warned
        assert result.eigenvalue == pytest.approx(exact.eigenvalue, rel=1e-8)
        assert_trustworthy(result, exact.eigenmatrix)


@pytest.mark.parametrize("speed", [0.8, 1.0, 1.2])
@pytest.mark.parametrize("shear", [0.0, 0.1])
def test_a_current_does_not_pass_off_a_higher_mode(speed, shear):
    """The second mode's negative lobe is upstream, and too small to show."""
    op = growth_diffusion(
        (120, 50),
        0.01,
        lambda x, y: 100 * np.exp(-((x - 0.3) ** 2 + (y - 0.5) ** 2) / 0.02),
        velocity=(lambda x, y: speed * (1 + shear * y), 0.2),
    )
    result = eigs_nonneg_lowrank(op, 4, options=FACTORED)
    assert result.eigenvalue == pytest.approx(shift_invert_pair(op, 100)[0], rel=1e-7)


@ROUTES
def test_conserving_mass_does_not_make_a_chain(options):
    """Minus a generator keeps its positive null vector, at the wrong end."""
    rng = np.random.default_rng(0)
    A, B = (M + M.T for M in rng.random((2, 40, 40)))
    op = -MarkovGenerator([(A, None), (None, B), (A / 40, B)])
    with pytest.warns(ConvergenceWarning):
        assert eigs_nonneg_lowrank(op, 2, options=options).eigenvalue > 1


@pytest.mark.parametrize("height", [1.9, 2.1])
def test_a_hidden_state_among_dense_factors(height):
    """One state is all but cut off, and grows faster or slower than the rest."""
    n, rng = 600, np.random.default_rng(0)
    L, R = rng.dirichlet(np.ones(n - 1), (2, n - 1))
    L, R = (np.pad(M, (0, 1), constant_values=1e-14) for M in (L, R))
    corner = np.eye(n)[-1]
    op = KroneckerOperator([(L, None), (None, R), (height * corner, corner)])
    assert eigs_nonneg_lowrank(op, 1).eigenvalue == pytest.approx(max(height, 2))
