"""growth_diffusion against closed forms, and the sampling of its coefficients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.sparse.linalg import eigs

from lowrank_perron import LowRankMatrix, growth_diffusion

PI = np.pi
BOUNDARIES = [
    "neumann",
    "dirichlet",
    "periodic",
    ("robin", 2),
    (("dirichlet", ("robin", 1)), "periodic"),
]


def dense(op):
    return op.to_sparse().toarray()


def root(op, shift=1.0):
    start = np.ones(op.shape[0])
    return eigs(op.to_sparse().tocsc(), k=1, sigma=shift, v0=start)[0][0].real


def assert_second_order(errors):
    assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.15)


def test_neumann_stencil():
    def laplacian(n):
        matrix = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
        matrix[0, 1] = matrix[-1, -2] = 2
        return matrix * (n - 1) ** 2

    expected = np.kron(laplacian(5), np.eye(3)) + np.kron(np.eye(5), laplacian(3))
    assert_array_equal(dense(growth_diffusion((5, 3), 1, 0)), expected)


def test_coordinates():
    sides = ("dirichlet", "neumann"), "periodic"
    x, y = growth_diffusion(
        (4, 4), 1, 0, boundary=sides, extent=(8, (-1, 1))
    ).coordinates
    assert_array_equal(x, [2, 4, 6, 8])
    assert_array_equal(y, [-1, -0.5, 0, 0.5])


ROBIN = brentq(lambda k: k * np.tan(k / 2) - 3, 0.1, 3)


@pytest.mark.parametrize(
    ("sides", "speed", "exact"),
    [
        ("dirichlet", 0, -(PI**2)),
        (("neumann", "dirichlet"), 0, -(PI**2) / 4),
        (("robin", 3), 0, -(ROBIN**2)),
        ("dirichlet", 4, -(PI**2) - 4),
        # A river with a closed source: u = exp(x) sin(k (1 - x)), with tan k = -k.
        (("neumann", "dirichlet"), 2, -1 - brentq(lambda k: np.tan(k) + k, 2, 3) ** 2),
    ],
)
def test_eigenvalues_converge_at_second_order(sides, speed, exact):
    errors = []
    for n in (40, 80, 160):
        along_x = growth_diffusion(
            (n, 1), 1, 0, boundary=(sides, "neumann"), velocity=(speed, 0)
        )
        along_y = growth_diffusion(
            (2, n), 1, 0, boundary=("periodic", sides), velocity=(0, speed)
        )
        assert root(along_y) == pytest.approx(root(along_x))
        errors.append(abs(root(along_x) - exact))
    assert_second_order(errors)


def test_varying_coefficients_converge_at_second_order():
    # The growth rate that makes u = exp(cos 2 pi x) sin(pi y) a steady state.
    def growth(x, y):
        s, c = np.sin(2 * PI * x), np.cos(2 * PI * x)
        D, D_x, D_y = diffusion(x, y), 2 * PI * c * (1 + q(y)), (2 + s) * dq(y)
        u_x, u_xx = -2 * PI * s, 4 * PI**2 * (s**2 - c)  # over u
        u_y = PI / np.tan(PI * y)
        spreading = D * (u_xx - PI**2) + D_x * u_x + D_y * u_y
        return y * (c * u_x - 2 * PI * s) + s * (q(y) * u_y + dq(y)) - spreading

    def diffusion(x, y):
        return (2 + np.sin(2 * PI * x)) * (1 + q(y))

    def q(y):
        return np.sin(PI * y) ** 2

    def dq(y):
        return PI * np.sin(2 * PI * y)

    velocity = (
        lambda x, y: y * np.cos(2 * PI * x),
        lambda x, y: np.sin(2 * PI * x) * q(y),
    )
    options = {"boundary": ("periodic", "dirichlet"), "velocity": velocity}
    grids = [(n, n - 1) for n in (24, 48, 96)]
    ops = [growth_diffusion(grid, diffusion, growth, **options) for grid in grids]
    assert_second_order([abs(root(op, 3)) for op in ops])


def test_kiss_critical_size():
    D, r = 0.3, 2.0

    def rate(side):
        op = growth_diffusion((30, 30), D, r, boundary="dirichlet", extent=(side, side))
        return root(op, r)

    critical = brentq(rate, 1, 3, xtol=1e-5)
    assert critical == pytest.approx(PI * np.sqrt(2 * D / r), rel=5e-4)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("speed", [0.1, 30, 1e6])
@pytest.mark.parametrize("shape", [(9, 12), (1, 2)])
def test_metzler_at_any_speed(boundary, speed, shape):
    velocity = lambda x, y: speed * np.sin(7 * x * y), lambda x, y: speed * (x - y)
    matrix = dense(
        growth_diffusion(
            shape, lambda x, y: 0.01 + x * y, 0, boundary=boundary, velocity=velocity
        )
    )
    assert (matrix - np.diag(matrix.diagonal())).min() == 0


def test_diffusion_is_added_only_where_needed():
    def velocity(x, y):
        return 1 + 1e3 * (x > 0.7) * (y > 0.7)

    fast = dense(growth_diffusion((11, 11), 1, 0, velocity=(velocity, 0)))
    slow = dense(growth_diffusion((11, 11), 1, 0, velocity=(1, 0)))
    changed = np.abs(fast - slow).max(axis=1).reshape(11, 11) > 1e-9
    assert changed[8:, 8:].all()
    assert not changed[:6].any()
    assert not changed[:, :7].any()


def test_closed_sides_conserve_mass_under_drift():
    op = growth_diffusion(
        (8, 9), lambda x, y: 1 + x * y, 0, velocity=(lambda x, y: 90 * y, -3)
    )
    areas = np.outer(np.r_[0.5, np.ones(6), 0.5], np.r_[0.5, np.ones(7), 0.5])
    assert_allclose(op.T.apply(areas), 0, atol=1e-11)
    symmetric = areas.reshape(-1, 1) * dense(
        growth_diffusion((8, 9), lambda x, y: 1 + x * y, 0)
    )
    assert_allclose(symmetric, symmetric.T)


def test_forms_of_a_coefficient_agree():
    x, y = np.linspace(0, 1, 6), np.linspace(0, 1, 8)
    F, G = np.c_[x**0, x], np.c_[y**0, y**2]
    forms = [F @ G.T, (F @ G.T).tolist(), (F, G), LowRankMatrix(F, G)]
    expected = growth_diffusion((6, 8), *[lambda x, y: 1 + x * y**2] * 2)
    for form in forms:
        assert_allclose(dense(growth_diffusion((6, 8), form, form)), dense(expected))
    column = growth_diffusion((6, 8), 1 + x[:, None], y[None])
    function = growth_diffusion((6, 8), lambda x, y: 1 + x, lambda x, y: y)
    assert_allclose(dense(column), dense(function))


@pytest.mark.parametrize(
    ("growth", "count"),
    [
        (lambda x, y: 2, 2),
        (lambda x, y: np.sin(x) + y**2, 2),
        (lambda x, y: 1 + x + np.sin(x) * np.cos(y), 3),
    ],
)
def test_few_terms(growth, count):
    op = growth_diffusion((40, 50), 0.1, growth, velocity=(1, 2), boundary=("robin", 1))
    assert len(op._terms) == count


def box(x, y, a, b, width):
    return (abs(x - a) < width) & (abs(y - b) < width)


@pytest.mark.parametrize(
    "growth",
    [
        lambda x, y: 5.0 * box(x, y, 0.3137, 0.7771, 4e-4) - 1,
        lambda x, y: box(x, y, 0.3, 0.7, 0.1) | box(x, y, 0.3001, 0.7001, 0.1),
        lambda x, y: np.hypot(x - 0.3137, y - 0.7771) < 6e-4,
        lambda x, y: x * y + np.exp(-((x - 0.3137) ** 2 + (y - 0.7) ** 2) * 1e7),
        lambda x, y: 1 / (1 + x + y) + (abs(x - 0.3137) < 2e-5),
    ],
)
def test_sampling_a_huge_grid(growth):
    points = []
    op = growth_diffusion(
        (30_000, 40_000), 0, lambda x, y: points.append(x.size) or growth(x, y)
    )
    assert sum(points) < 0.02 * op.shape[0]
    P, Q = op.apply_factored(np.ones(30_000), np.ones(40_000))
    x, y = op.coordinates
    i = np.flatnonzero(np.isin(x.round(3), [0, 0.2, 0.313, 0.314, 0.4, 0.9]))
    j = np.flatnonzero(np.isin(y.round(3), [0, 0.6, 0.7, 0.777, 0.778, 0.8]))
    assert_allclose(P[i] @ Q[j].T, growth(x[i, None], y[j]), atol=1e-10)


def test_one_point_is_found_on_a_moderate_grid():
    def growth(x, y):
        return (x == 617) & (y == 333)

    op = growth_diffusion((1001, 1001), 0, growth, extent=(1000, 1000))
    assert np.argwhere(op.apply(np.ones((1001, 1001)))).tolist() == [[617, 333]]


def test_high_rank_is_reported():
    with pytest.warns(UserWarning, match="growth is not low rank"):
        op = growth_diffusion((140, 140), 0, lambda x, y: x >= y)
    assert_allclose(op.apply(np.ones((140, 140))), np.tri(140), atol=1e-12)
    with pytest.raises(ValueError, match=r"growth is not low rank.*Smooth"):
        growth_diffusion((3000, 3000), 1, lambda x, y: x >= y)


def test_grid_too_large_for_memory():
    with pytest.raises(MemoryError, match="grid_shape"):
        growth_diffusion((10**12, 2), 1, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid_shape": 5}, "grid_shape"),
        ({"diffusion": -1}, "diffusion must be nonnegative"),
        ({"diffusion": lambda x, y: x + y - 0.1}, "diffusion must be nonnegative"),
        ({"growth": np.ones((5, 4))}, "growth has shape"),
        ({"growth": np.ones(4)}, "growth has shape"),
        ({"growth": None}, "growth must hold real numbers"),
        ({"growth": (np.ones(5), np.ones(5))}, r"growth\[0\] has 5 rows"),
        ({"growth": lambda x, y: x * np.nan}, r"growth\(x, y\) contains NaN"),
        ({"growth": lambda x, y: x[0]}, "returned shape"),
        ({"growth": lambda x, y: 1 if x > y else 0}, "np.vectorize"),
        ({"boundary": "open"}, "boundary has the condition 'open'"),
        ({"boundary": "robin"}, "rate"),
        ({"boundary": (("periodic", "neumann"), "neumann")}, "whole axis"),
        ({"extent": 2}, "extent must be a pair"),
        ({"extent": (1, 0)}, r"extent\[1\]"),
        ({"extent": ((1, 0), 1)}, r"extent\[0\]"),
        ({"velocity": 1}, "velocity must be a pair"),
    ],
)
def test_bad_input(change, message):
    arguments = {"grid_shape": (4, 5), "diffusion": 1, "growth": 0} | change
    with pytest.raises((TypeError, ValueError), match=message):
        growth_diffusion(**arguments)
