"""growth_diffusion with walls, shores and rasters, and on more than two axes."""

import pickle
import runpy
import tracemalloc
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from scipy.sparse.linalg import eigs

from lowrank_perron import HadamardOperator, eigs_nonneg_lowrank, growth_diffusion
from lowrank_perron._models import diffusion

CONDITIONS = [
    "neumann",
    "dirichlet",
    "periodic",
    ("robin", 2),
    ("dirichlet", "neumann"),
]


def dense(op):
    return op.to_sparse().toarray()


def root(op, shift=0.1):
    start = np.ones(op.shape[0])
    return eigs(op.to_sparse().tocsc(), k=1, sigma=shift, v0=start)[0][0].real


def field_at(op, index):
    """Return the values of an operator that only scales entries, at these points."""
    return sum(
        term.weight
        * np.prod(
            [f.diagonal()[i] for f, i in zip(term.factors, index, strict=True)], 0
        )
        for term in op._terms
    )


def test_three_axes_are_a_kronecker_sum():
    sides, extent, speeds = CONDITIONS[2:], (2, (1, 4), 0.5), (1, -200, 3)
    shape = (4, 5, 3)
    op = growth_diffusion(shape, 0.7, 2, boundary=sides, extent=extent, velocity=speeds)
    expected = 2 * np.eye(60)
    for k in range(3):
        line = growth_diffusion(
            (shape[k], 1),
            0.7,
            0,
            boundary=(sides[k], "neumann"),
            extent=(extent[k], 1),
            velocity=(speeds[k], 0),
        )
        factors = [dense(line) if j == k else np.eye(n) for j, n in enumerate(shape)]
        expected += reduce(np.kron, factors)
        assert_array_equal(op.coordinates[k], line.coordinates[0])
    assert_allclose(dense(op), expected, atol=1e-11)
    assert len(op._terms) == 3


@pytest.mark.parametrize("seed", range(30))
def test_terms_and_cells_give_one_matrix(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 6, rng.integers(2, 5)))

    def field(rank, low):
        return tuple(rng.uniform(low, 1, (n, rank)) for n in shape)

    D = field(rng.integers(1, 3), 0.6)
    for F in D[: seed % 3]:
        F[rng.integers(len(F)), 0] *= rng.choice([0, 1e-9, 50])
    arguments = shape, D, field(2, -1)
    options = {"boundary": [CONDITIONS[k] for k in rng.integers(5, size=len(shape))]}
    if seed % 3 == 0:
        options["velocity"] = [
            (0.05 * F, *rest) for F, *rest in (field(1, -1) for _ in shape)
        ]
    terms = growth_diffusion(*arguments, **options)
    monkeypatch.setattr(diffusion, "transport_terms", lambda *_: None)
    cells = growth_diffusion(*arguments, **options)
    assert cells._terms is None
    assert_allclose(dense(terms), dense(cells), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("mask", [None, lambda x, y, z: x + y + z < 2])
@pytest.mark.parametrize("shore", ["neumann", "dirichlet"])
def test_metzler_at_any_speed_on_three_axes(mask, shore):
    velocity = (
        lambda x, y, z: 300 * np.sin(7 * x * y + z),
        0,
        lambda x, y, z: 90 * (x - y),
    )
    op = growth_diffusion(
        (5, 6, 4),
        lambda x, y, z: 1 + x * y * z,
        0,
        velocity=velocity,
        mask=mask,
        mask_boundary=shore,
    )
    matrix = dense(op)
    assert (matrix - np.diag(matrix.diagonal())).min() == 0
    if shore == "neumann":
        cells = reduce(
            np.multiply.outer, [np.r_[0.5, np.ones(n - 2), 0.5] for n in (5, 6, 4)]
        )
        inside = True if mask is None else op.mask
        assert_allclose(op.T.apply(cells * inside), 0, atol=1e-10)


def test_forms_of_a_coefficient_agree_on_three_axes():
    shape = (3, 4, 5)
    x, y, z = (np.linspace(0, 1, n) for n in shape)
    array = 1 + x[:, None, None] * y[:, None] ** 2 * z
    factors = np.c_[x**0, x], np.c_[y**0, y**2], np.c_[z**0, z]
    expected = dense(growth_diffusion(shape, *[lambda x, y, z: 1 + x * y**2 * z] * 2))
    for form in (array, array.tolist(), list(array), factors):
        assert_allclose(dense(growth_diffusion(shape, form, form)), expected)
        assert_allclose(HadamardOperator(form).apply(np.ones(shape)), array)
    slab = growth_diffusion(shape, 1, y[None, :, None])
    assert_allclose(dense(slab), dense(growth_diffusion(shape, 1, (x**0, y, z**0))))


def test_a_sum_over_axes_takes_a_term_an_axis():
    rng = np.random.default_rng(0)
    array = reduce(np.add.outer, rng.random((10, 3)))
    op = HadamardOperator(array)
    assert len(op._terms) == 10
    assert_allclose(op.apply(np.ones(array.shape)), array, rtol=1e-13)


def patches(*point):
    centres = (0.25, 0.3, 0.3), (0.7, 0.65, 0.4), (0.5, 0.25, 0.75)
    return sum(
        np.exp(-40 * sum((x - c) ** 2 for x, c in zip(point, centre, strict=True)))
        for centre in centres
    )


@pytest.mark.parametrize(
    ("shape", "growth", "most"),
    [
        ((1000,) * 3, patches, 9),
        (
            (900, 20, 4000),
            lambda x, y, z: np.sin(x + 2 * y + 3 * z) + (x > 0.7) * (z < 0.1),
            12,
        ),
        ((200,) * 6, lambda *x: sum(np.cos(3 * t) for t in x) + x[0] * x[5], 8),
    ],
)
def test_a_function_on_many_axes_is_sampled(shape, growth, most):
    tracemalloc.start()
    op = growth_diffusion(shape, 0, growth)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500e6
    assert len(op._terms) <= most
    index = [
        np.random.default_rng(k).integers(n, size=9999) for k, n in enumerate(shape)
    ]
    exact = growth(*map(np.take, op.coordinates, index))
    assert_allclose(field_at(op, index), exact, atol=1e-10)


@pytest.mark.parametrize("low", [0, 1e-12])
@pytest.mark.parametrize("shape", [(20, 20), (20, 7, 6)])
@pytest.mark.parametrize("corner", [False, True])
def test_zero_diffusion_is_a_wall(shape, low, corner):
    D = np.ones(shape)
    D[10:, 3 * corner :] = low
    op = growth_diffusion(shape, D, np.where(D == 1, 0, -1))
    assert op._terms is not None or (low and corner)  # terms would blur that value
    assert np.linalg.eigvals(dense(op)).real.max() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("shape", [(200, 201), (21, 20, 22)])
def test_diffusion_that_vanishes_at_a_point_keeps_its_terms(shape, monkeypatch):
    def D(*point):
        return sum(x / (k + 3) for k, x in enumerate(point))

    op = growth_diffusion(shape, D, 0)
    assert len(op._terms) < 25
    monkeypatch.setattr(diffusion, "transport_terms", lambda *_: None)
    exact = growth_diffusion(shape, D, 0).to_sparse()
    assert (abs(op.to_sparse() - exact) - 1e-9 * abs(exact)).max() <= 0


def test_constants_on_more_axes_than_an_array_may_have():
    assert len(growth_diffusion((5,) * 70, 1, 2)._terms) == 70
    with pytest.raises(ValueError, match="function of 70 coordinates"):
        growth_diffusion((5,) * 70, 1, lambda *x: x[0])


def test_a_wall_on_a_grid_too_large_to_visit():
    n = 6000
    lake = (np.arange(n) > 2000) & (np.arange(n) < 2500)
    op = growth_diffusion(
        (n, n), (np.c_[lake**0, -1.0 * lake], np.c_[lake**0, lake]), 0
    )
    P, Q = op.apply_factored(lake, lake)
    assert_allclose(P[1990:2510] @ Q[1990:2510].T, 0, atol=1e-6)  # of rates near 4e7


def test_an_absorbing_disc_converges_to_its_bessel_eigenvalue():
    errors = []
    for n in (40, 80, 160):
        op = growth_diffusion(
            (n, n),
            1,
            0,
            extent=[(-1.25, 1.25)] * 2,
            mask=lambda x, y: np.hypot(x, y) < 1,
            mask_boundary="dirichlet",
        )
        errors.append(abs(root(op) / special.jn_zeros(0, 1)[0] ** 2 + 1))
    assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 1, atol=0.3)
    assert errors[-1] < 0.012


def test_an_absorbing_shore_is_a_dirichlet_side():
    inside = np.pad(np.ones((5, 4, 3), dtype=bool), 1)
    arguments = lambda x, y, z: 1 + x * z, lambda x, y, z: y
    velocity = 2, lambda x, y, z: x - y, -1
    shore = growth_diffusion(
        inside.shape,
        *arguments,
        velocity=velocity,
        mask=inside,
        mask_boundary="dirichlet",
    )
    box = growth_diffusion(
        (5, 4, 3), *arguments, velocity=velocity, boundary="dirichlet"
    )
    assert_allclose(
        dense(shore)[np.ix_(inside.ravel(), inside.ravel())], dense(box), atol=1e-11
    )


def test_every_way_to_give_a_shore():
    rng = np.random.default_rng(0)
    growth, D, inside = (
        rng.random((7, 9)),
        1 + rng.random((7, 9)),
        rng.random((7, 9)) < 0.7,
    )
    expected = dense(growth_diffusion((7, 9), D, growth, mask=inside))
    holed = np.where(inside, growth, np.nan)
    for op in (
        growth_diffusion((7, 9), D, holed),
        growth_diffusion(
            (7, 9), np.ma.array(np.where(inside, D, -9999), mask=~inside), growth
        ),
        growth_diffusion((7, 9), D, np.where(inside, growth, np.inf), mask=1 * inside),
        growth_diffusion((7, 9), D, lambda x, y: holed, mask=inside.tolist()),
        growth_diffusion((7, 9), D, growth, velocity=(0 * holed, 0)),
        growth_diffusion((7, 9), D, growth, mask=np.ma.array(D > 0, mask=~inside)),
    ):
        assert_array_equal(dense(op), expected)
        assert_array_equal(pickle.loads(pickle.dumps(op)).mask, inside)
    assert np.isnan(holed[~inside]).all()
    assert growth_diffusion((7, 9), 1, 0, mask=D > 0)._terms is not None


@pytest.mark.parametrize(("D", "rate"), [(0.1, -1e4), (0.1, 0), (0.1, 3)])
def test_the_mode_is_zero_outside(D, rate):
    op = growth_diffusion(
        (30, 30), D, rate, mask=lambda x, y: np.hypot(x, y - 0.5) < 0.6
    )
    result = eigs_nonneg_lowrank(op)
    assert result.eigenvalue == pytest.approx(rate, abs=1e-9)
    X = result.uncompressed.toarray()
    assert not X[~op.mask].any()
    assert not result.eigenmatrix.toarray()[~op.mask].any()
    assert_allclose(X[op.mask], X.max(), rtol=1e-6)


def test_coast(monkeypatch):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    script = Path(__file__).parents[2] / "examples" / "gallery" / "plot_coast.py"
    found = runpy.run_path(str(script))
    plt.close("all")
    land, results = found["land"], found["results"]
    # An absorbing shore leaves the principal submatrix of the whole map.
    whole = growth_diffusion(land.shape, 30, found["growth"], extent=found["extent"])
    matrix = whole.to_sparse()[land.ravel()][:, land.ravel()].tocsc()
    exact = eigs(matrix, k=1, sigma=0.7, v0=np.ones(land.sum()))[0][0].real
    assert results["dirichlet"].eigenvalue == pytest.approx(exact, rel=1e-8)
    assert exact < results["neumann"].eigenvalue < 0.7
    for result in results.values():
        assert not result.uncompressed.toarray()[~land].any()


def test_a_raster_of_high_rank_is_held_as_a_matrix():
    growth = np.random.default_rng(0).random((150, 140))
    op, plain = (
        growth_diffusion((150, 140), 1, growth),
        growth_diffusion((150, 140), 1, 0),
    )
    field = HadamardOperator(growth)
    assert op._terms is None
    assert field._terms is None
    expected = plain.to_sparse() + sparse.diags(growth.ravel())
    for same in (op, plain + field, (plain.T + field.T).T):
        assert abs(same.to_sparse() - expected).max() < 1e-10
        assert_allclose(
            same.apply(growth).ravel(), expected @ growth.ravel(), atol=1e-9
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mask": np.zeros((3, 4, 5), bool)}, "No cell is left"),
        ({"mask": np.ones((4, 5), bool)}, "mask has shape"),
        ({"mask": np.full((3, 4, 5), 7)}, "mask must be True inside"),
        ({"mask_boundary": "periodic"}, "mask_boundary must be"),
        ({"growth": np.nan}, "growth contains NaN"),
        ({"growth": np.full((3, 4, 5), np.inf)}, "growth contains NaN or inf"),
        ({"growth": lambda x, y: x}, r"growth\(x, y, z\)"),
        ({"growth": (np.ones(3), np.ones(4), np.ones((5, 2)))}, "as many columns"),
        ({"diffusion": -1, "mask": lambda x, y, z: x < 0.9}, "must be nonnegative"),
        ({"diffusion": lambda x, y, z: x + y + z - 0.1}, "must be nonnegative"),
        ({"diffusion": 1e308}, "overflow"),
        ({"boundary": ("neumann", "dirichlet")}, "boundary has 2 items"),
        ({"extent": (1, 1)}, "extent must be a tuple"),
        ({"velocity": (1, 1)}, "velocity must be a tuple"),
    ],
)
def test_bad_input(change, message):
    arguments = {"grid_shape": (3, 4, 5), "diffusion": 1, "growth": 0} | change
    with pytest.raises((TypeError, ValueError), match=message):
        growth_diffusion(**arguments)
