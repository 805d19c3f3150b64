"""What commit f3a6914 pickled still opens, and works."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lowrank_perron as lrp

FOLDER = Path(__file__).with_name("format_2")

pytestmark = [
    pytest.mark.skipif(
        np.lib.NumpyVersion(np.__version__) < "2.0.0", reason="written with numpy 2"
    ),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def with_a_copy(stored):
    """What has been opened must also survive being stored again."""
    return stored, pickle.loads(pickle.dumps(stored))


def test_operators_multiply_and_solve():
    for name, (op, image) in load("operators").items():
        for copy in (*with_a_copy(op), 2 * op - op, op.T.T):
            assert_allclose(copy @ np.arange(op.shape[0]), image, atol=1e-10)
        if name != "masked":  # whose matrix has rows for the points outside
            root = np.linalg.eigvals(op.to_sparse().toarray()).real.max()
            found = lrp.eigs_nonneg_lowrank(op).eigenvalue
            assert found == pytest.approx(root, abs=1e-7), name


def test_trains_keep_their_entries_and_their_order():
    stored = load("trains")
    assert stored["reordered"][0].order == (2, 0, 1)
    for train, array in stored.values():
        for X in with_a_copy(train):
            assert_allclose(X.toarray(), array)
            assert_allclose(X.marginal(1), array.sum(axis=(0, 2)))
            assert (2 * X)[1, 1, 1] == pytest.approx(2 * array[1, 1, 1])
            assert X.sample(2, rng=0).shape == (2, 3)


def test_results_print_and_restart_a_solve():
    stored = load("results")
    for result, array in stored.values():
        for copy in with_a_copy(result):
            assert_allclose(copy.eigenmatrix.toarray(), array, atol=1e-15)
            assert_allclose(copy.uncompressed.toarray(), array, atol=1e-2)
            assert copy.history[-1].n_iter == copy.n_iter
            assert f"rank {copy.rank}" in repr(copy)
    old, chain = stored["full_size"][0], load("operators")["generator"][0]
    assert old.proven
    new = lrp.stationary_distribution(chain, v0=old, options={"full_size_limit": 0})
    assert_allclose(new.uncompressed.toarray(), old.uncompressed.toarray(), atol=1e-5)


def test_left_and_generalised_results_keep_their_derivatives():
    for result, dA, derivative in load("derivatives").values():
        for copy in with_a_copy(result):
            assert copy.sensitivity(dA) == pytest.approx(derivative, rel=1e-12)
            # Each was differentiated along its own operator.
            assert derivative == pytest.approx(copy.eigenvalue, rel=1e-4)
            assert copy.left.shape == copy.eigenmatrix.shape


@pytest.mark.parametrize("name", ["telegraph", "line", "dimers", "function", "sbml"])
def test_networks_solve_again_and_their_results_answer(name):
    network, result, marginals = load("networks")[name]
    network, result = with_a_copy(network)[1], with_a_copy(result)[1]
    again = network.stationary_distribution(tol=1e-5, v0=result)
    assert network.generator(result.bounds).grid_shape == result.eigenmatrix.shape
    assert "means" in repr(result)
    for species, marginal in marginals.items():
        assert_allclose(result.marginal(species), marginal)
        mean = marginal @ np.arange(len(marginal))
        assert result.mean(species) == pytest.approx(mean)
        assert again.mean(species) == pytest.approx(mean, rel=1e-4)


def test_a_fitted_estimator_of_a_train_refits():
    model, chain = load("estimator"), load("operators")["generator"][0]
    before = model.result_.uncompressed.toarray()
    assert_allclose(model.fit(chain).result_.uncompressed.toarray(), before, atol=1e-5)
