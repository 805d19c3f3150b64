"""Rough fields at full size by algebraic multigrid, against shift-invert ARPACK."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.linalg import eigs

from lowrank_perron import ConvergenceWarning, eigs_nonneg_lowrank, growth_diffusion
from lowrank_perron._solvers.full_size import irreducible, multigrid

pytest.importorskip("pyamg")


@pytest.fixture
def preferred(monkeypatch):
    """Let it win on a small grid."""
    monkeypatch.setattr(multigrid, "price", lambda entries: 1e-4)
    monkeypatch.setattr(irreducible, "_LU_PREMIUM", 0.0)


def rough(shape, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 3)
    return field / field.std()


def solved(A):
    """Return the result, once it is seen to be right within its own errors."""
    result = eigs_nonneg_lowrank(A)
    w, v = eigs(A.tocsc(), 1, sigma=result.eigenvalue + 1e-3)
    low, high = result.eigenvalue_bounds
    assert low - 1e-11 <= w[0].real <= high + 1e-11 < low + 1e-7
    assert v.real.min() * v.real.max() > -1e-12  # so it is the Perron vector
    error = np.linalg.norm(result.eigenmatrix.ravel() - np.abs(v[:, 0]))
    assert error <= result.error_estimate + 1e-10 < 1e-6
    return result


@pytest.mark.usefixtures("preferred")
@pytest.mark.parametrize(
    ("shape", "keywords"),
    [
        ((90, 80), {}),
        ((90, 80), {"boundary": "dirichlet"}),
        ((90, 80), {"velocity": (0.02, -0.01)}),
        ((90, 80), {"mask": rough((90, 80), 1) > -1.5}),
        ((16, 17, 18), {}),
    ],
)
def test_a_rough_field_is_solved_and_proved(shape, keywords):
    A = growth_diffusion(shape, 5e-3, rough(shape), **keywords).to_sparse()
    assert "multigrid" in solved(A).message


@pytest.mark.usefixtures("preferred")
def test_a_peak_that_no_coarse_grid_holds_is_not_missed():
    growth = rough((90, 80))
    growth[71, 13] = 14
    assert solved(growth_diffusion((90, 80), 4e-4, growth).to_sparse()).eigenvalue > 4


@pytest.mark.usefixtures("preferred")
def test_mirror_images_are_reported():
    half = rough((45, 80)) - np.linspace(0, 9, 45)[:, None]
    A = growth_diffusion((90, 80), 1e-4, np.vstack([half, half[::-1]])).to_sparse()
    with pytest.warns(ConvergenceWarning, match="gap"):
        eigs_nonneg_lowrank(A)


def test_it_is_chosen_for_large_grids_alone_and_only_if_installed(monkeypatch):
    def route(n):
        A = growth_diffusion((n, n), 1e-3, rough((n, n))).to_sparse()
        return eigs_nonneg_lowrank(A, return_eigenvectors=False).message

    assert "multigrid" not in route(100)
    assert "multigrid" in route(330)
    monkeypatch.setattr(multigrid, "_has_pyamg", lambda: False)
    assert multigrid.price(10**6) == np.inf
