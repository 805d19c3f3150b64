import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from lowrank_perron import GridOperator, KroneckerOperator, gallery
from lowrank_perron._solvers import rneg
from lowrank_perron._solvers.monitor import Monitor


def integrate(op, rank, seed=0, start=None, maxiter=20_000, callback=None, **options):
    monitor = Monitor(maxiter, callback)
    flow = rneg.integrate(
        op,
        rank,
        start=start,
        tol=rneg.DEFAULT_TOL,
        rng=np.random.default_rng(seed),
        monitor=monitor,
        settings=rneg.Settings(**options),
    )
    assert flow.U.shape == (op.grid_shape[0], rank)
    assert flow.V.shape == (op.grid_shape[1], rank)
    assert min(flow.U.min(), flow.V.min()) >= 0
    assert_allclose(np.linalg.norm(product(flow)), 1, rtol=1e-12)
    return flow, monitor


def product(flow):
    return flow.U @ flow.V.T


def perron_vector(matrix):
    values, vectors = np.linalg.eig(matrix)
    vector = np.abs(vectors[:, values.real.argmax()])
    return vector / np.linalg.norm(vector)


def residual(op, flow):
    return np.linalg.norm(op.apply(product(flow)) - flow.eigenvalue * product(flow))


def identity(shape):
    return KroneckerOperator([(None, None)], shape)


class BlackBox(GridOperator):
    def __init__(self, op):
        super().__init__(op.grid_shape)
        self._apply = op.apply


@pytest.mark.parametrize("rank", [1, 2, 6])
@pytest.mark.parametrize("seed", range(3))
def test_rank_one_state_of_theorem_1(rank, seed):
    op = gallery.rank_one_markov_grid(30, rng=seed)
    exact = np.outer(perron_vector(op.A[2].T), perron_vector(op.B[2].T))
    flow, _ = integrate(op, rank, seed)
    assert flow.converged
    assert flow.change <= rneg.DEFAULT_TOL
    assert np.linalg.norm(product(flow) - exact) < 1e-8
    assert_allclose(flow.eigenvalue, 1, atol=1e-8)


def test_one_step_is_the_printed_one_with_a_full_size_field():
    rng = np.random.default_rng(0)
    op = KroneckerOperator([(rng.random((6, 6)), rng.random((5, 5))) for _ in range(2)])
    op = op + KroneckerOperator([(-40 * rng.random(6), rng.random(5))])
    U, V = rng.random((6, 2)), rng.random((5, 2))
    U[::2, 0] = V[1, 1] = 0
    U, V = U / np.linalg.norm(U, axis=0), V / np.linalg.norm(V, axis=0)
    U, V = (W / np.linalg.norm(U @ V.T) ** 0.5 for W in (U.copy(), V.copy()))
    flow, monitor = integrate(op, 2, start=(U, V), maxiter=1, step=1e-3)

    X = U @ V.T
    G = op.apply(X) - np.vdot(op.apply(X), X) * X
    expected = np.maximum(U + 1e-3 * G @ V, 0) @ np.maximum(V + 1e-3 * G.T @ U, 0).T
    expected /= np.linalg.norm(expected)
    assert_allclose(product(flow), expected, atol=1e-13)
    assert_allclose(
        monitor.history[0].eigenvalue, np.vdot(op.apply(expected), expected)
    )


def test_end_point_is_an_equilibrium_of_the_projected_flow():
    op = gallery.example_2()
    flow, _ = integrate(op, 2)
    G = op.apply(product(flow)) - flow.eigenvalue * product(flow)
    W, direction = np.vstack([flow.U, flow.V]), np.vstack([G @ flow.V, G.T @ flow.U])
    assert_allclose(direction[W > 0], 0, atol=1e-11)
    assert direction[W == 0].max() < -1e-3


def test_full_rank_gives_the_eigenmatrix():
    op = gallery.example_2()
    flow, _ = integrate(op, 3)
    exact = perron_vector(op.to_sparse().toarray())
    assert_allclose(product(flow).ravel(), exact, atol=1e-9)


@pytest.mark.parametrize(
    ("scale", "shift", "atol"), [(1e-12, 0, 1e-11), (1e12, 0, 1e-11), (1, -1e6, 1e-7)]
)
def test_scale_and_shift_change_nothing(scale, shift, atol):
    op = gallery.example_2()
    plain, steps = integrate(op, 2)
    flow, monitor = integrate(scale * op + shift * identity((3, 3)), 2)
    assert flow.converged
    assert len(monitor.history) <= 1.2 * len(steps.history)
    assert_allclose(product(flow), product(plain), atol=atol)
    assert_allclose((flow.eigenvalue - shift) / scale, plain.eigenvalue, atol=atol)


def test_oscillating_modes_are_damped():
    # The eigenvalues of a cycle lie on a circle, so a long step spirals outwards.
    rates = np.linspace(1, 2, 12)
    generator = np.roll(np.diag(rates), 1, axis=0) - np.diag(rates)
    flow, _ = integrate(KroneckerOperator([(generator, None), (None, generator)]), 1)
    exact = np.outer(1 / rates, 1 / rates)
    assert flow.converged
    assert_allclose(product(flow), exact / np.linalg.norm(exact), atol=1e-9)


def test_drift_on_a_rectangular_grid():
    L = np.diag(np.full(14, 3.0), 1) + np.diag(np.ones(14), -1)
    R = np.diag(np.ones(6), 1) + np.diag(np.full(6, 2.0), -1)
    flow, _ = integrate(KroneckerOperator([(L, None), (None, R)]), 1)
    root = 2 * 3**0.5 * np.cos(np.pi / 16) + 2 * 2**0.5 * np.cos(np.pi / 8)
    assert_allclose(flow.eigenvalue, root, rtol=1e-9)


def test_operator_without_terms():
    op = gallery.example_2()
    flow, _ = integrate(BlackBox(op), 2)
    assert_allclose(product(flow), product(integrate(op, 2)[0]), atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 1), (4, 3)])
@pytest.mark.parametrize("multiple", [0.0, -2.5])
def test_multiple_of_the_identity_is_solved_at_once(shape, multiple):
    flow, monitor = integrate(multiple * identity(shape), 1)
    assert flow.converged
    assert not monitor.history
    assert_allclose(flow.eigenvalue, multiple)


@pytest.mark.parametrize(
    "options",
    [
        {"step": 1e-15},
        {"step": 1e15},
        {"step": 0.3, "beta_accept": 1},
        {"beta_accept": 3, "beta_reject": 0.1},
        {"beta_reject": 0.95},
    ],
)
def test_settings_change_the_path_and_not_the_end(options):
    op = gallery.example_2()
    plain, steps = integrate(op, 2)
    flow, monitor = integrate(op, 2, **options)
    assert flow.converged
    assert monitor.history != steps.history
    assert_allclose(product(flow), product(plain), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("step", 0, ValueError),
        ("step", np.inf, ValueError),
        ("step", "1", TypeError),
        ("beta_accept", 0.9, ValueError),
        ("beta_accept", None, TypeError),
        ("beta_reject", 1, ValueError),
        ("beta_reject", 0, ValueError),
        ("beta_reject", np.nan, ValueError),
    ],
)
def test_bad_settings(name, value, error):
    with pytest.raises(error, match=rf'options\["{name}"\]'):
        rneg.Settings(**{name: value})


@pytest.mark.parametrize("columns", [1, 2, 5])
def test_start_of_any_width_and_scale_is_used_and_not_modified(columns):
    op = gallery.example_2()
    U, V = np.random.default_rng(1).uniform(0.5, 1, (2, 3, columns))
    U, V = np.c_[1e-200 * U, np.zeros(3)], np.c_[1e180 * V, np.ones(3)]
    saved = U.copy(), V.copy()
    flow, _ = integrate(op, 3, start=(U, V))
    exact = perron_vector(op.to_sparse().toarray())
    assert_allclose(product(flow).ravel(), exact, atol=1e-9)
    assert_array_equal((U, V), saved)


def test_warm_start_needs_no_steps():
    op = gallery.example_2()
    first, _ = integrate(op, 2)
    flow, monitor = integrate(op, 2, start=(first.U, first.V))
    assert len(monitor.history) <= 3
    assert_allclose(product(flow), product(first), atol=1e-11)


def test_zero_start_is_refused():
    with pytest.raises(ValueError, match="v0 is zero"):
        integrate(gallery.example_2(), 2, start=(np.zeros((3, 1)), np.ones((3, 1))))


def test_run_cut_short_returns_its_best_checkpoint():
    op = gallery.patchy_habitat(30)
    runs = [integrate(op, 2, maxiter=maxiter) for maxiter in (10, 100, 300, 600)]
    residuals = [residual(op, flow) for flow, _ in runs]
    assert residuals == sorted(residuals, reverse=True)
    assert residuals[-1] < 0.5 * residuals[0]
    flow, monitor = runs[-1]
    assert not flow.converged
    assert len(monitor.history) == 600
    assert 600 < monitor.n_applies < 720  # few steps are rejected


def test_run_cut_short_keeps_a_start_of_smaller_residual():
    # The flow does not minimise the residual, so a minimiser can only be left.
    op = gallery.example_2()

    def start_residual(entries):
        X = entries[:3, None] * entries[3:]
        X = X / np.linalg.norm(X)
        return np.linalg.norm(op.apply(X) - np.vdot(op.apply(X), X) * X)

    best = minimize(start_residual, np.ones(6), bounds=[(0, None)] * 6)
    flow, monitor = integrate(
        op, 1, start=(best.x[:3, None], best.x[3:, None]), maxiter=9
    )
    assert_allclose(residual(op, flow), best.fun, rtol=1e-12)
    assert flow.eigenvalue != monitor.history[-1].eigenvalue


def test_callback_stops_the_run():
    flow, monitor = integrate(gallery.example_2(), 2, callback=lambda s: s.n_iter == 7)
    assert not flow.converged
    assert len(monitor.history) == 7


def test_steps_never_form_the_grid():
    op = gallery.patchy_habitat(5000)
    tracemalloc.start()
    try:
        rneg.integrate(
            op,
            4,
            start=None,
            tol=rneg.DEFAULT_TOL,
            rng=np.random.default_rng(0),
            monitor=Monitor(5),
            settings=rneg.Settings(),
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.05 * 8 * 5000**2
