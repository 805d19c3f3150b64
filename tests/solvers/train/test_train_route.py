"""The tensor-train route through the public entry points."""

import math
import warnings

import many_axes_family as family
import numpy as np
import pytest
from jobs import job
from many_axes_family import Case, down, up
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse.linalg import LinearOperator

import lowrank_perron as lrp
from lowrank_perron import ConvergenceWarning, NonUniqueWarning, gallery
from lowrank_perron._solvers import train
from lowrank_perron._solvers.solution import Fault

AS_TRAIN = {"full_size_limit": 0}


@pytest.fixture
def unproved(monkeypatch):
    """Withhold the proof at full size, as on a large grid."""
    monkeypatch.setattr(train.route, "_can_prove", lambda *arguments: False)


def stationary(chain, **keywords):
    keywords["options"] = {**AS_TRAIN, **keywords.get("options", {})}
    return lrp.stationary_distribution(chain, **keywords)


def means(X, axes):
    return [X.expect({k: np.arange(X.shape[k])}) for k in axes]


def cascade(d, n, axes=None):
    x, axes = np.arange(n), axes or range(d)
    events = [{axes[0]: up(n, 0.3)}] + [{k: down(n, 0.2 * x)} for k in axes]
    events += [{axes[k - 1]: x / (2 + x), axes[k]: up(n)} for k in range(1, d)]
    return Case((n,) * d, events)


@pytest.mark.usefixtures("unproved")
def test_the_family_is_right_or_warns():
    # The last four are magnets that can lose a well from both starts.
    seeds = *range(len(family.KINDS)), 201, 256, 333, 498
    outcomes = [family.outcome(family.member(seed)[1]) for seed in seeds]
    silent = [outcome for outcome in outcomes if not outcome.warned]
    assert min(outcome.least_entry for outcome in outcomes) >= 0
    assert len(silent) >= 9
    for outcome in silent:
        assert outcome.error <= 2 * outcome.estimate
        assert outcome.signed_error < 1e-4
        assert outcome.eigenvalue_error < 1e-4


def test_jackson_has_geometric_marginals_and_rank_one():
    result = lrp.stationary_distribution(gallery.jackson_network())
    X, loads = result.eigenmatrix, np.linspace(0.5, 0.8, 10)[:, None]
    exact = (1 - loads) * loads ** np.arange(96)
    assert_allclose([X.marginal(k) for k in range(10)], exact, atol=1e-6)
    assert (X.rank, result.proven) == (1, False)
    assert "Nothing is proved" in result.message


def test_exclusion_has_the_exact_density():
    N, F = 30, math.factorial
    X = lrp.stationary_distribution(gallery.exclusion_process(N), rank=3).eigenmatrix
    exact = [
        0.5
        + (F(2 * k) * F(N) ** 2 * F(2 * N - 2 * k + 2) * (N - 2 * k + 1))
        / (4 * F(k) ** 2 * F(2 * N + 1) * F(N - k + 1) ** 2)
        for k in range(1, N + 1)
    ]
    assert_allclose(means(X, range(N)), exact, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "arguments", "expected"),
    [
        (gallery.overflow_network, (6, 17), [11.80241248, 12.36446815, 11.95486017]),
        (gallery.signalling_cascade, (7, 32), [9.999999448, 9.297143223, 9.029742408]),
        (gallery.repressor_ring, (3, 32), [6.782518568] * 3),
    ],
)
def test_means_match_a_direct_solve_of_three_axes(model, arguments, expected):
    X = stationary(model(*arguments), rank=3).eigenmatrix
    assert_allclose(means(X, range(3)), expected, atol=1e-6, rtol=0)


def test_the_habitat_matches_a_full_size_solve():
    result = lrp.eigs_nonneg_lowrank(gallery.cubic_habitat(200), 3, options=AS_TRAIN)
    assert result.eigenvalue == pytest.approx(4.5599967008, abs=1e-7)


def test_a_long_axis_that_its_neighbour_drives():
    mrna, protein = np.arange(25), np.arange(1200)
    events = [{0: up(2, 0.3) + down(2, 0.3)}, {0: np.arange(2), 1: up(25, 4)}]
    events += [{1: down(25, mrna)}, {1: 5 * mrna, 2: up(1200)}]
    events += [{2: down(1200, 0.05 * protein)}]
    X = stationary(lrp.MarkovGenerator(events, (2, 25, 1200)), rank=2).eigenmatrix
    assert_allclose(means(X, range(3)), [0.5, 2, 200], rtol=1e-6)


@pytest.mark.usefixtures("unproved")
def test_a_very_slow_switch_gets_its_weights():
    x = np.arange(20)
    events = [{0: up(2, 1e-8) + down(2, 3e-8)}, {0: np.array([1, 5]), 1: up(20)}]
    events += [{1: down(20, x)}, {1: x / (3 + x), 2: up(20, 5)}, {2: down(20, x)}]
    X = stationary(lrp.MarkovGenerator(events, (2, 20, 20))).eigenmatrix
    assert X.marginal(0)[1] == pytest.approx(0.25, abs=1e-5)


def test_a_small_grid_is_proved():
    case = cascade(3, 8)
    result = stationary(family.operator(case))
    error = np.abs(result.eigenmatrix.toarray() - family.exact(case)[1]).sum()
    assert result.proven
    assert error <= result.error_bound < 1.1 * error + 1e-4


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_unit_of_time_does_not_matter(scale):
    A = gallery.cubic_habitat(10)
    result = lrp.eigs_nonneg_lowrank(scale * A, options=AS_TRAIN)
    exact = np.linalg.eigvalsh(A.to_sparse().toarray())[-1]
    assert result.eigenvalue / scale == pytest.approx(exact, rel=1e-7)


def test_axes_of_one_state_change_nothing():
    case = cascade(3, 8, [1, 3, 4])
    X = stationary(lrp.MarkovGenerator(case.events, (1, 8, 1, 8, 8, 1))).uncompressed
    assert np.abs(X.toarray().squeeze() - family.exact(cascade(3, 8))[1]).sum() < 1e-5


def test_shuffled_axes_come_back_in_order_where_that_is_cheap():
    case = cascade(6, 3, [3, 0, 5, 1, 4, 2])
    X = stationary(family.operator(case)).uncompressed
    assert X.order == tuple(range(6))
    assert np.abs(X.toarray() - family.exact(case)[1]).sum() < 1e-5


def test_many_shuffled_axes_keep_the_solver_s_order():
    line = np.random.default_rng(0).permutation(20).tolist()
    events = [{line[k]: down(2), line[k + 1]: up(2)} for k in range(19)]
    events += [{line[0]: up(2)}, {line[-1]: down(2)}]
    chain = lrp.MarkovGenerator(events, (2,) * 20)
    result = stationary(chain, rank=3)
    assert list(result.eigenmatrix.order) in (line, line[::-1])
    assert result.eigenmatrix.marginal(line[-1])[1] == pytest.approx(22 / 82, abs=1e-6)
    assert stationary(chain, rank=3, v0=result).n_iter <= 3


def test_a_start_from_a_smaller_box():
    small = stationary(family.operator(cascade(5, 14))).uncompressed
    padded = [np.pad(core, ((0, 0), (0, 4), (0, 0))) for core in small.cores]
    chain = family.operator(cascade(5, 18))
    cold, warm = stationary(chain), stationary(chain, v0=lrp.TensorTrain(padded))
    assert warm.n_iter < cold.n_iter
    assert_allclose(means(warm.eigenmatrix, [4]), means(cold.eigenmatrix, [4]), 1e-6)


def test_the_monitor_sees_each_pass_and_can_stop_the_run():
    chain, steps = family.operator(cascade(5, 10)), []
    result = stationary(chain, callback=steps.append)
    assert steps == list(result.history)
    assert steps[-1].change < 1e-5 < steps[0].change
    with pytest.warns(ConvergenceWarning, match="maxiter=1 ran out"):
        assert stationary(chain, maxiter=1).n_iter == 1
    with pytest.warns(ConvergenceWarning, match="callback stopped"):
        assert stationary(chain, callback=lambda step: True).n_iter == 1


def test_calls_are_repeatable():
    chain = family.operator(cascade(4, 8))
    first, second = (stationary(chain).uncompressed.toarray() for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("cap", [1, 4])
def test_the_rank_cap_is_kept_and_reported(cap):
    with pytest.warns(ConvergenceWarning, match=f"largest rank allowed, {cap}"):
        result = stationary(family.operator(cascade(5, 10)), options={"max_rank": cap})
    assert result.uncompressed.rank <= cap
    assert result.error_estimate == np.inf


def test_a_tight_tolerance_is_met():
    case = cascade(4, 7)
    X = stationary(family.operator(case), tol=1e-11).uncompressed
    assert np.abs(X.toarray() - family.exact(case)[1]).sum() < 1e-11


def test_a_small_budget_ends_the_run_early():
    chain = gallery.overflow_network()
    hurried = job(chain, budget=0.05, rank_tol=1e-2)
    assert train.solve(chain, hurried).fault is Fault.OVER_BUDGET
    assert len(hurried.monitor.history) <= 2


@pytest.mark.usefixtures("unproved")
def test_two_absorbing_states_are_suspected():
    # Each voter copies a neighbour, until all agree.
    ring = [(k, (k + side) % 6) for k in range(6) for side in (-1, 1)]
    events = [{k: up(2), j: np.array([0, 1])} for k, j in ring]
    events += [{k: down(2), j: np.array([1, 0])} for k, j in ring]
    with pytest.warns(ConvergenceWarning, match="closed classes"):
        stationary(lrp.MarkovGenerator(events, (2,) * 6))


def closed_network():
    events = [{k: down(5, 1 + k / 4), (k + 1) % 4: up(5)} for k in range(4)]
    return Case((5,) * 4, events, state=(4, 0, 2, 0))


def test_a_start_chooses_among_conserved_totals():
    case = closed_network()
    with pytest.warns(NonUniqueWarning):
        result = stationary(family.operator(case), v0=family.start(case))
    assert np.abs(result.uncompressed.toarray() - family.exact(case)[1]).sum() < 1e-5


def test_a_start_across_conserved_totals_is_not_silently_ignored():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stationary(family.operator(closed_network()), v0=np.ones((5,) * 4))
    assert any("cannot weigh" in str(warning.message) for warning in caught)


def test_an_operator_that_is_not_metzler_is_doubted():
    rng = np.random.default_rng(0)
    symmetric = [M + M.T for M in rng.normal(size=(6, 5, 5))]
    A = lrp.KroneckerOperator([tuple(symmetric[:3]), tuple(symmetric[3:])])
    with pytest.warns(ConvergenceWarning):
        assert not lrp.eigs_nonneg_lowrank(A, options=AS_TRAIN).converged


def killed(n, rate):
    return cascade(3, n)._replace(gains=({2: -rate * (np.arange(n) == n - 1)},))


@pytest.mark.usefixtures("unproved")
@pytest.mark.parametrize(("n", "rate"), [(6, 1.0), (8, 1e-30), (24, 1.0)])
def test_a_decay_rate_has_a_small_relative_error(n, rate):
    case = killed(n, rate)
    result = lrp.eigs_nonneg_lowrank(family.operator(case), options=AS_TRAIN)
    assert result.eigenvalue == pytest.approx(family.exact(case)[0], rel=1e-4, abs=0)


def test_a_decay_rate_beyond_reach_is_doubted_and_not_positive():
    chain = family.operator(killed(48, 1.0))
    with pytest.warns(ConvergenceWarning, match="decay rate"):
        result = lrp.eigs_nonneg_lowrank(chain, options={**AS_TRAIN, "max_rank": 12})
    assert -1e-12 < result.eigenvalue <= 0


def test_tails_have_a_small_relative_error():
    n = 27
    X = stationary(family.operator(cascade(5, n)), tails=True, rank=4).eigenmatrix
    poisson = stats.poisson.pmf(np.arange(n), 1.5)
    assert poisson[-1] < 1e-22
    assert_allclose(X.marginal(0), poisson, rtol=1e-3)
    exact = family.exact(cascade(3, n))[1]
    assert_allclose(X.marginal(1), exact.sum(axis=(0, 2)), rtol=1e-3)
    assert_allclose(X.marginal(2), exact.sum(axis=(0, 1)), rtol=1e-3)


def test_tails_that_are_cut_short_say_how_deep_they_hold():
    chain, options = family.operator(cascade(5, 27)), {"max_rank": 14}
    with pytest.warns(ConvergenceWarning, match="probabilities above") as caught:
        X = stationary(chain, tails=True, rank=4, options=options).eigenmatrix
    depth = float(str(caught[0].message).split("above ")[1].split(". ")[0])
    poisson = stats.poisson.pmf(np.arange(27), 1.5)
    holds = poisson > depth
    assert depth < 0.1
    assert_allclose(X.marginal(0)[holds], poisson[holds], rtol=1e-3)


def test_a_matrix_free_factor_is_served_or_refused():
    def operator(n):
        mix = LinearOperator((n, n), lambda v: np.full(n, v.mean()), dtype=float)
        steps = np.array([[0.9, 0.3], [0.1, 0.7]]), np.array([[0.2, 0.5], [0.8, 0.5]])
        return lrp.KroneckerOperator([(mix, *steps), (None, *steps[::-1])])

    result = lrp.eigs_nonneg_lowrank(operator(520), options=AS_TRAIN)
    assert result.eigenvalue == pytest.approx(2)
    with pytest.raises(ValueError, match=r"terms\[0\]\[0\] is matrix-free"):
        lrp.eigs_nonneg_lowrank(operator(10**5), options=AS_TRAIN)


def test_what_cannot_fit_is_refused(monkeypatch):
    chain = gallery.overflow_network()
    monkeypatch.setattr("lowrank_perron._memory.total_memory", lambda: 10**6)
    with pytest.raises(MemoryError, match="max_rank"):
        stationary(chain)


@pytest.mark.parametrize(
    ("build", "error", "text"),
    [
        (lambda: gallery.jackson_network(1), ValueError, "queues"),
        (lambda: gallery.overflow_network(13), ValueError, "queues"),
        (lambda: gallery.exclusion_process(inflow=0), ValueError, "inflow"),
        (lambda: gallery.cubic_habitat(1), ValueError, "n must"),
        (lambda: gallery.jackson_network(10**9), MemoryError, "queues"),
        (lambda: gallery.exclusion_process(10**9), MemoryError, "sites"),
        (lambda: gallery.signalling_cascade(10**9), MemoryError, "species"),
        (lambda: gallery.repressor_ring(10**9), MemoryError, "species"),
    ],
)
def test_the_gallery_refuses_bad_sizes(build, error, text):
    with pytest.raises(error, match=text):
        build()
