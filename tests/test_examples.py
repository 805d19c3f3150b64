"""Every script of the example gallery, at small size, and the answer it finds."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

plt = pytest.importorskip("matplotlib.pyplot")

GALLERY = Path(__file__).parents[1] / "examples" / "gallery"


@pytest.fixture
def example(request, monkeypatch, capsys):
    """Run the script that the test is named after, and give its variables."""
    monkeypatch.setenv("LOWRANK_PERRON_SMALL", "1")
    monkeypatch.setattr(plt, "show", lambda: None)
    plt.switch_backend("Agg")
    script = GALLERY / f"{request.node.name.replace('test_', 'plot_', 1)}.py"
    with joblib.parallel_config(backend="threading"):  # test_sweeps has the processes
        variables = runpy.run_path(str(script))
    assert capsys.readouterr().out
    assert plt.get_fignums()
    yield SimpleNamespace(**variables)
    plt.close("all")


def test_every_script_has_a_test():
    scripts = {path.stem.removeprefix("plot_") for path in GALLERY.glob("*.py")}
    assert scripts
    tests = "".join(p.read_text("utf-8") for p in Path(__file__).parent.rglob("*.py"))
    assert not {
        s for s in scripts if f"test_{s}(" not in tests and f"plot_{s}" not in tests
    }


def test_subway(example):
    assert example.before.rank == 1
    assert example.error < 1e-3
    assert example.shares[1] < example.shares[0]


def test_negative_probabilities(example):
    assert example.lowest["SVD"] < -1e-7
    assert example.lowest["nonnegative"] >= 0
    assert 1 <= example.errors["nonnegative"] / example.errors["SVD"] < 1.2


def test_persistence(example):
    assert example.result.eigenvalue == pytest.approx(7.7461547, abs=1e-7)
    assert example.critical == pytest.approx(example.theory, rel=1e-4)


def test_epidemic_threshold(example):
    # One per cent off the threshold is a growth rate of one per cent of gamma.
    expected = np.exp(100 * example.gamma * np.array([-0.01, 0.01]))
    assert_allclose([example.below, example.above], expected, rtol=1e-3)
    assert example.closed.eigenvalue < example.usual.eigenvalue


def test_tandem_queue(example):
    assert example.computed == pytest.approx(example.published, rel=1e-6)
    assert example.result.error_estimate < 1e-6
    assert example.capacity < example.jobs < example.capacity + 1


def test_gene_expression(example):
    assert_allclose([example.exact_mean, example.exact_variance], [50, 775 / 3])
    assert_allclose([example.mean, example.variance], [50, 775 / 3], rtol=1e-4)


def test_replace_eigs(example):
    assert_allclose(example.w, example.w_old.real, rtol=1e-9)
    assert example.v.shape == example.v_old.shape
    assert example.distance < 1e-4


def test_pylops_operator(example):
    assert example.result.eigenvalue == pytest.approx(example.reference, rel=1e-8)
    assert "2 terms" in repr(example.lrp.as_grid_operator(example.generation))
    decay = np.linalg.norm(example.later)
    assert decay == pytest.approx(example.reference**10, rel=1e-3)


def test_estimator(example):
    assert (example.errors <= 10 * example.estimates).all()
    assert (example.errors < 2 * example.least).all()
    assert example.chosen.U_.shape[1] == 4


def test_nearest_markov_grid(example):
    assert example.fits[1].error > 2 * example.noise > 2 * example.fits[2].error
    assert example.remaining < example.noise


def test_sweep(example):
    assert example.converged
    assert_allclose(example.critical, example.theory, rtol=1e-2)


def test_toggle_switch(example):
    assert example.result.mean("U") == pytest.approx(11.630776, rel=1e-6)
    assert example.cut.mean("U") < 5
    assert "cut off mass" in str(example.caught[0].message)


def test_cascade(example):
    # The first species is Poisson, and the second's mean is a sum over its counts.
    assert_allclose(example.means[:2], [10, 9.2971433], atol=1e-4)
    assert example.ratios[0] == pytest.approx(1, abs=1e-4)


def test_soay_sheep(example):
    assert_allclose([example.R0, example.growth], [1.0948138846, 1.0148326986], 1e-9)
    assert example.by_survival.sum() + example.by_birth.sum() == pytest.approx(1, 1e-8)
    A, dA = example.P + example.F, 1e-4 * example.survivals[2]
    more, less = (example.lrp.eigs_nonneg_lowrank(B, 1)[0] for B in (A + dA, A - dA))
    slope = example.by_survival[2] * example.growth
    assert (more - less) / 2e-4 == pytest.approx(slope, rel=1e-6)


def test_reactor(example):
    assert example.k == pytest.approx(1.02954438, abs=5e-9)
    assert example.result.proven
    F, M, rods = example.F, example.M, example.rods / 10
    more, less = (
        example.lrp.eigs_nonneg_lowrank(F, M=M + dM)[0] for dM in (rods, -rods)
    )
    assert 5 * (more - less) == pytest.approx(example.worth, rel=1e-5)


def test_buffer_size(example):
    # So far out, the first queue is geometric to within a few percent.
    assert (
        0.2 * 0.8**example.capacity < 1e-12 < 1.1 * 0.2 * 0.8 ** (example.capacity - 1)
    )
    assert 0.8e-12 < example.losses[example.capacity] <= 1e-12


def test_hard_squares(example):
    assert example.ratios[-1] == pytest.approx(example.BAXTER, abs=1e-7)
    assert not (example.rows[:, 1:] * example.rows[:, :-1]).any()


def test_large_deviations(example):
    dense = example.tilted(0.2).to_sparse().toarray()
    values, vectors = np.linalg.eigh(
        np.sqrt(dense * dense.T) + 2 * np.diag(dense.diagonal())
    )
    law = vectors[:, -1].reshape((2,) * example.sites) ** 2
    assert example.profiles[0.2][1] == pytest.approx(law[:, 1].sum(), abs=1e-2)
    more, less = (
        example.lrp.eigs_nonneg_lowrank(example.tilted(s), 1)[0]
        for s in (0.1999, 0.2001)
    )
    assert (more + less) / 2 == pytest.approx(values[-1], rel=1e-6)
    assert example.activities[0.2] == pytest.approx((more - less) / 2e-4, rel=1e-5)
