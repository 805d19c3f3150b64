"""What commit f983cc0 pickled still opens, and works."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_perron as lrp

FOLDER = Path(__file__).with_name("format_1")

pytestmark = [
    pytest.mark.skipif(
        np.lib.NumpyVersion(np.__version__) < "2.0.0", reason="written with numpy 2"
    ),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_operators_multiply_and_solve():
    for name, (op, image) in load("operators").items():
        for copy in (op, pickle.loads(pickle.dumps(op)), 2 * op - op):
            assert_allclose(copy @ np.arange(op.shape[0]), image, atol=1e-11)
        if name not in ("sparse", "black_box"):  # whose roots are repeated
            root = np.linalg.eigvals(op.to_sparse().toarray()).real.max()
            found = lrp.eigs_nonneg_lowrank(op).eigenvalue
            assert found == pytest.approx(root, abs=1e-9)


def test_operators_keep_their_types_and_attributes():
    stored = {name: op for name, (op, _) in load("operators").items()}
    assert isinstance(stored["markov_generator"], lrp.MarkovGenerator)
    assert isinstance(stored["sparse"], lrp.SparseOperator)
    assert_array_equal(stored["markov_grid"].A, lrp.gallery.example_2().A)
    assert_allclose(stored["growth_diffusion"].coordinates[1], np.linspace(0, 1, 5))
    X = lrp.stationary_distribution(stored["sum"], rank_tol=1e-9).eigenmatrix
    assert_allclose(stored["sum"] @ X.ravel(), 0, atol=1e-7)


def test_results_print_and_restart_a_solve():
    stored = load("results")
    for result, X in stored.values():
        assert_allclose(result.eigenmatrix.toarray(), X, atol=1e-15)
        assert result.history[-1].n_iter == result.n_iter
        assert f"rank {result.rank}" in repr(result)
    old = stored["eigs"][0]
    new = lrp.eigs_nonneg_lowrank(lrp.gallery.patchy_habitat(12), 3, v0=old)
    assert new.eigenvalue == pytest.approx(old.eigenvalue, rel=1e-10)


def test_a_fitted_estimator_refits():
    model = load("others")["estimator"]
    before = model.eigenvalue_
    assert model.U_.shape == (12, 3)
    assert model.fit(lrp.gallery.patchy_habitat(12)).eigenvalue_ == pytest.approx(
        before
    )


def test_the_other_kinds():
    stored = load("others")
    assert_array_equal(stored["matrix"].toarray(), [[1, 2, 3], [3, 4, 7]])
    assert stored["nearest"].grid.apply(np.ones((3, 3))).sum() == pytest.approx(9)
    assert stored["comparison"]["auto"].n_negative == 0
    assert stored["psi"][1].rank == 2
    assert isinstance(stored["warning"], lrp.ConvergenceWarning)


def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    command = [sys.executable, "-c", code, str(FOLDER / "operators.pickle")]
    assert int(subprocess.check_output(command)) == len(load("operators"))
