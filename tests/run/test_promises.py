"""Promises that must hold whichever route is taken, and however A is written."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import lowrank_perron as lrp
from lowrank_perron import (
    ConvergenceWarning,
    KroneckerOperator,
    MarkovGenerator,
    _superlu,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)
from lowrank_perron._solvers.full_size.elimination import Elimination

STRUCTURED = {"full_size_limit": 0}


def up(n):
    return sparse.eye(n, k=1)


def down(n):
    return sparse.eye(n, k=-1)


def at(n, index):
    return np.eye(1, n, index % n)[0]


def tandem(shape, service=4.0):
    axes = [k for k, n in enumerate(shape) if n > 1]
    hops = [
        {i: service * down(shape[i]), j: up(shape[j])}
        for i, j in itertools.pairwise(axes)
    ]
    first, last = axes[0], axes[-1]
    events = [{first: up(shape[first])}, *hops, {last: service * down(shape[last])}]
    return MarkovGenerator(events, shape)


def slowest_decay(births, deaths, killing):
    """Return a birth and death chain's rate, by an LU with no subtraction."""
    n = len(killing)
    pivots, lost = np.zeros(n), killing.astype(float)
    for i in range(n):
        lost[i] += deaths[i] * lost[i - 1] / pivots[i - 1] if i else 0
        pivots[i] = lost[i] + births[i] * (i < n - 1)
    h = np.ones(n)
    for _ in range(30):
        b = h / h.max()
        before = b.copy()
        for i in range(1, n):
            b[i] += deaths[i] * b[i - 1] / pivots[i - 1]
        for i in reversed(range(n)):
            h[i] = (b[i] + (births[i] * h[i + 1] if i < n - 1 else 0)) / pivots[i]
    return before[0] / h[0]


def right_or_warns(compute, expected, rel):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = compute()
    warned = any(w.category is ConvergenceWarning for w in caught)
    return warned or value == pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("options", [None, STRUCTURED])
def test_killing_may_be_written_in_two_terms(options):
    n, shape = 28, (28,) * 3
    one = [{2: at(n, -1), 0: 1 - at(n, 0) / 2}]
    two = [{2: at(n, -1)}, {2: -at(n, -1) / 2, 0: at(n, 0)}]
    for terms in one, two:
        A = tandem(shape) - KroneckerOperator(terms, shape)
        root = eigs_nonneg_lowrank(A, 1, options=options).eigenvalue
        # The value is that of an LU pinned in its wells, in a proved bracket.
        assert root == pytest.approx(-2.3120e-17, rel=1e-3, abs=0)


@pytest.mark.parametrize("parts", [1, 2])
def test_a_train_has_the_same_decay_rate_either_way(parts):
    n, shape = 32, (32,) * 4
    one = [{3: at(n, -1), 0: 1 - at(n, 0) / 2}]
    two = [{3: at(n, -1)}, {3: -at(n, -1) / 2, 0: at(n, 0)}]
    A = tandem(shape) - KroneckerOperator([one, two][parts - 1], shape)
    root = eigs_nonneg_lowrank(A, tol=1e-3, return_eigenvectors=False).eigenvalue
    assert root == pytest.approx(-9.053e-20, rel=1e-3, abs=0)


def test_a_decay_rate_is_not_the_killing_under_the_immortal_law():
    d, count, shape = 30, np.arange(31.0), (2,) * 30
    parts = MarkovGenerator([{k: 0.4 * up(2) + down(2)} for k in range(d)], shape)
    A = parts - KroneckerOperator([dict.fromkeys(range(d), at(2, 1))], shape)
    rate = slowest_decay(0.4 * (d - count), count, at(d + 1, d))
    assert rate == pytest.approx(4.608e-17, rel=1e-4, abs=0)
    assert -eigs_nonneg_lowrank(A, 1).eigenvalue == pytest.approx(rate, rel=1e-4, abs=0)


@pytest.mark.parametrize("units", [1, 16])
@pytest.mark.parametrize("way", ["matrix", "factor", "coupled", "beside growth"])
def test_a_sum_taken_for_zero_widens_the_bracket(way, units):
    fast, loss = 2.0**30, units * 2.0**-22  # in the last place of the diagonal
    A, root = np.array([[-fast - loss, fast], [fast, -fast - loss]]), -loss
    swap = 1 - np.eye(2)
    if way == "factor":
        A = KroneckerOperator([(A, None), (None, swap - np.eye(2))])
    elif way == "coupled":
        A = KroneckerOperator([(A, np.ones(2))]) + MarkovGenerator(
            [(swap, swap), (None, swap)]
        )
    elif way == "beside growth":
        A, root = KroneckerOperator([(A, None), (None, [[0, 4], [1, 0]])]), 2 - loss
    for options in None, STRUCTURED:
        result = eigs_nonneg_lowrank(A, 1, options=options)
        assert result.eigenvalue_bounds[0] <= root <= result.eigenvalue_bounds[1]


def test_a_loss_hidden_beside_a_visible_one_widens_the_bracket():
    fast, hidden, visible = 2.0**30, 2.0**-18, 2.0**-30
    A = np.array(
        [[-fast - hidden, fast, 1], [fast, -fast - 1, 0], [0, 1, -1 - visible]]
    )
    result = eigs_nonneg_lowrank(A)
    low, high = result.eigenvalue_bounds
    assert low <= -(hidden + visible) / 3 <= high  # each state holds a third
    assert "taken for round-off" in result.message


def test_a_train_is_proved_in_the_order_in_which_it_is_returned():
    rng, d, spin = np.random.default_rng(0), 8, np.array([-1.0, 1.0])
    fields, place, coupling = rng.normal(0, 0.5, d), rng.permutation(d).tolist(), 1e-8
    spins = dict(zip(range(d), np.meshgrid(*[spin] * d, indexing="ij"), strict=True))
    events, energy = [], 0.0
    for k, axis in enumerate(place):
        near = [place[j] for j in (k - 1, k + 1) if 0 <= j < d]
        for s, move in (1, up(2)), (-1, down(2)):
            pulls = {j: np.exp(s * coupling * spin) for j in near}
            events.append({axis: np.exp(s * fields[k]) * move} | pulls)
        energy += spins[axis] * (fields[k] + coupling / 2 * sum(spins[j] for j in near))
    result = stationary_distribution(
        MarkovGenerator(events, (2,) * d), options=STRUCTURED
    )
    exact = np.exp(energy) / np.exp(energy).sum()
    assert (
        np.abs(result.eigenmatrix.toarray() - exact).sum() <= result.error_bound < 0.1
    )


@pytest.mark.parametrize("others", [(50,), (4, 4)])
def test_the_sensitivity_of_a_decay_rate_is_right_or_warns(others):
    n, shape = 60, (60, *others)
    load = MarkovGenerator([{0: up(n)}], shape)
    m = others[0]
    rest = [{0: down(n), 1: up(m) + sparse.diags(at(m, -1))}]
    rest += [{k: down(size) + 0.3 * up(size)} for k, size in enumerate(others, 1)]
    A = (
        load / 2
        + MarkovGenerator(rest, shape)
        - KroneckerOperator([{0: at(n, -1)}], shape)
    )
    less, more = (
        slowest_decay(np.full(n, 0.5 + h), np.ones(n), at(n, -1)) for h in (-1e-6, 1e-6)
    )
    result = eigs_nonneg_lowrank(A, 1, left=True)
    assert right_or_warns(lambda: result.sensitivity(load), (less - more) / 2e-6, 1e-2)


def test_a_change_that_keeps_a_chain_a_chain_moves_nothing():
    chain = tandem((6, 5))
    more = MarkovGenerator([{0: up(6)}], (6, 5))
    assert eigs_nonneg_lowrank(chain, left=True).sensitivity(more) == 0
    assert eigs_nonneg_lowrank(chain.T, left=True).sensitivity(more.T) == 0


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_a_lack_of_memory_in_superlu_is_called_that(error, monkeypatch):
    def fail(*args, **keywords):
        raise error

    monkeypatch.setattr(_superlu, "splu", fail)
    M = sparse.diags([-1.0, 2.0], [-1, 0], (40, 40))
    with pytest.raises(MemoryError, match=r"sparse LU of 40 unknowns.*coarser"):
        eigs_nonneg_lowrank(np.ones((40, 40)), M=M)
    with pytest.raises(MemoryError, match="sparse LU"):
        lrp.baselines.eigs(gallery.patchy_habitat(8), sigma=100)


def test_a_singular_matrix_is_no_lack_of_memory():
    assert _superlu.sparse_lu(sparse.csr_array(np.ones((2, 2)))) is None


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("shape", [(100, 100), (4, 50, 50)])
def test_a_full_size_answer_is_stored_once(shape, left):
    rough = np.random.default_rng(0).random(10_000)
    A = tandem(shape).to_sparse() + sparse.diags(rough)
    result = eigs_nonneg_lowrank(A, 2, grid_shape=shape, left=left)
    stored = pickle.dumps(result)
    assert len(stored) < (1 + left) * (rough.nbytes + 8000)
    copy = pickle.loads(stored)
    assert_array_equal(copy.uncompressed.toarray(), result.uncompressed.toarray())


def test_an_answer_that_its_factors_hold_exactly_is_not_kept_beside_them():
    moves = up(60) + 2 * down(60)
    chain = MarkovGenerator([(moves, 1 + np.arange(60)), (None, moves)])
    result = stationary_distribution(chain)
    assert "full size" in result.message
    assert len(pickle.dumps(result)) < 4000
    p = 0.5 ** np.arange(60) / 2
    assert_allclose(result.uncompressed.toarray(), np.outer(p, p), rtol=1e-10)


def test_every_step_has_a_working_rank():
    whole = eigs_nonneg_lowrank(gallery.fork_join(12), 3)
    assert "full size" in whole.message
    assert {step.rank for step in whole.history} == {min(whole.eigenmatrix.shape)}
    separate = KroneckerOperator([([[0, 4], [1, 0]], None), (None, [[1, 2], [3, 1]])])
    assert {step.rank for step in eigs_nonneg_lowrank(separate).history} == {1}


def test_an_axis_too_long_for_a_train_is_refused_before_any_step(monkeypatch):
    monkeypatch.setattr("lowrank_perron._memory.total_memory", lambda: 4e8)
    steps = []
    with pytest.raises(MemoryError, match="100,000 states"):
        stationary_distribution(
            tandem((4, 10**5, 4)), options=STRUCTURED, callback=steps.append
        )
    assert not steps


def test_more_axes_than_numpy_allows():
    few = stationary_distribution(tandem((5, 5, 5))).uncompressed
    many = stationary_distribution(tandem((5, 5, 5) + (1,) * 67)).uncompressed
    assert_allclose(many.marginal(0, 1, 2), few.toarray(), atol=1e-5)


def test_a_size_beyond_floats_is_not_called_infinity():
    with pytest.raises(MemoryError, match=r"needs (over|about) \d"):
        lrp.TensorTrain([[[[0.25], [0.75]]]] * 5000).toarray()


@pytest.mark.parametrize("by_rows", [False, True])
def test_a_rare_decay_on_three_axes_is_proved_without_an_lu(by_rows, monkeypatch):
    monkeypatch.setattr(Elimination, "factor", None)
    n, shape = 34, (34,) * 3
    # The first queue ignores the others, so its own decay is that of all three.
    hops = [{k: down(n), k + 1: up(n) + sparse.diags(at(n, -1))} for k in (0, 1)]
    chain = MarkovGenerator([{0: up(n) / 4}, *hops, {2: down(n)}], shape)
    A = chain - KroneckerOperator([{0: at(n, -1)}], shape)
    result = eigs_nonneg_lowrank(A.T if by_rows else A, 1)
    low, high = result.eigenvalue_bounds
    rate = slowest_decay(np.full(n, 0.25), np.ones(n), at(n, -1))
    assert low <= -rate <= high < low * (1 - 1e-3)


def test_a_failed_solve_has_no_error_estimate_and_no_long_fit():
    lane = gallery.exclusion_process(30)
    with pytest.warns(ConvergenceWarning, match="largest rank"):
        failed = stationary_distribution(lane, options={"max_rank": 3})
    assert (failed.error_estimate, failed.rank) == (np.inf, 1)
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        cut = eigs_nonneg_lowrank(gallery.patchy_habitat(200), 3, maxiter=2, tol=1e-9)
    assert cut.rank == 3


def test_a_narrow_patch_in_a_cube_is_found_and_proved():
    def growth(x, y, z):
        broad = ((x - 0.9) ** 2 + (y - 0.9) ** 2 + (z - 0.9) ** 2) / 0.3**2
        narrow = ((x - 0.3) ** 2 + (y - 0.4) ** 2 + (z - 0.2) ** 2) / 0.05**2
        return np.exp(-broad) + 3 * np.exp(-narrow)

    A = lrp.growth_diffusion((40, 40, 40), diffusion=1e-4, growth=growth)
    low, high = eigs_nonneg_lowrank(A).eigenvalue_bounds
    root = sparse.linalg.eigs(A.to_sparse(), 1, which="LR", tol=1e-12)[0][0].real
    assert root - 1e-8 < low <= high < root + 1e-8


def test_a_slow_decay_that_is_an_entry_of_the_diagonal_is_resolved():
    assert eigs_nonneg_lowrank([[0.5, 0.2], [0, 1 - 1e-13]]).eigenvalue == 1 - 1e-13
