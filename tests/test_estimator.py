import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

import lowrank_perron as lrp
from lowrank_perron.estimator import LowRankPerron

SHAPE = 12, 7


@pytest.fixture(scope="module")
def op():
    return lrp.growth_diffusion(SHAPE, 0.1, lambda x, y: 3 * np.sin(4 * x * y))


@parametrize_with_checks([LowRankPerron()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "settings",
    [{"rank": 2}, {"rank_tol": 1e-2, "tol": 1e-9}, {"rank": 2, "method": "rneg"}],
)
def test_fit_is_the_function(op, settings):
    model = LowRankPerron(**settings, random_state=3).fit(op)
    result = lrp.eigs_nonneg_lowrank(op, **settings, rng=3)
    assert (model.eigenvalue_, model.n_iter_) == (result.eigenvalue, result.n_iter)
    np.testing.assert_array_equal(model.U_, result.U)
    np.testing.assert_array_equal(model.V_, result.V)
    assert model.result_.error_estimate == result.error_estimate
    assert model.n_features_in_ == op.shape[0]


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    "convert",
    [
        sparse.csr_array,
        sparse.lil_matrix,
        aslinearoperator,
        lambda A: A.toarray(),
        lambda A: A.toarray().tolist(),
        lambda A: sparse.csr_matrix(A).todense(),
    ],
)
def test_matrices_with_a_negative_diagonal(op, convert, order):
    values, vectors = np.linalg.eig(op.to_sparse().toarray())
    exact = np.abs(vectors[:, values.real.argmax()]).reshape(SHAPE)
    model = LowRankPerron(grid_shape=SHAPE, order=order)
    model.fit(convert(op.to_sparse(order)))
    assert model.eigenvalue_ == pytest.approx(values.real.max(), abs=1e-8)
    assert np.linalg.norm(model.U_ @ model.V_.T - exact) < 1e-4


def test_pylops_operator_shows_its_grid(op):
    model = LowRankPerron(2).fit(op.to_pylops())
    assert model.result_.eigenmatrix.shape == SHAPE


@pytest.mark.parametrize("convert", [np.array, sparse.coo_array])
def test_negative_entry_off_the_diagonal(convert):
    A = np.array([[1, 1, -0.01], [1, 1, 1], [1, 1, 1]])
    with pytest.raises(ValueError, match=r"X has -0\.01 off .* as_grid_operator"):
        LowRankPerron().fit(convert(A))
    model = LowRankPerron().fit(lrp.as_grid_operator(convert(A)))
    assert model.eigenvalue_ == pytest.approx(np.linalg.eigvals(A).real.max())
    A[0, 2] = -1e-17
    assert LowRankPerron().fit(convert(A)).result_.converged


def test_warm_start_saves_steps(op):
    model = LowRankPerron(2, method="rneg")
    cold = model.fit(op).n_iter_
    assert model.fit(op).n_iter_ == cold
    assert model.set_params(warm_start=True).fit(op).n_iter_ < cold / 2


def test_warm_start_follows_a_change_of_rank_or_grid():
    model = LowRankPerron(warm_start=True)
    for n, rank in (60, 2), (60, 4), (60, 3), (40, 3):
        habitat = lrp.gallery.patchy_habitat(n)
        cold = lrp.eigs_nonneg_lowrank(habitat, rank)
        model.set_params(rank=rank).fit(habitat)
        assert model.U_.shape == (n, rank)
        assert model.eigenvalue_ == pytest.approx(cold.eigenvalue, abs=1e-7)
        assert model.result_.error_estimate < 1.1 * cold.error_estimate


def test_clone_and_pickle(op):
    model = LowRankPerron(2, options={"max_rank": 5}).fit(op)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).U_, model.U_)
    fresh = clone(model)
    assert fresh.get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        check_is_fitted(fresh)


def test_a_short_run_warns_at_the_caller(op):
    with pytest.warns(lrp.ConvergenceWarning) as record:
        model = LowRankPerron(2, method="rneg", max_iter=3).fit(op)
    assert (model.n_iter_, model.result_.converged) == (3, False)
    assert record[0].filename == __file__


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rank", 0),
        ("grid_shape", (5, 5)),
        ("order", "K"),
        ("method", "svd"),
        ("max_iter", 0),
        ("options", {"unknown": 1}),
        ("warm_start", "yes"),
        ("random_state", 0.5),
    ],
)
def test_bad_parameter_is_named_and_leaves_no_fit(op, name, value):
    model = LowRankPerron(**{name: value})
    with pytest.raises((TypeError, ValueError), match=name):
        model.fit(op)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)


def test_round_off_beside_a_negative_diagonal():
    model = LowRankPerron().fit([[-2, -1e-17], [0, -1]])
    assert model.eigenvalue_ == pytest.approx(-1)
    np.testing.assert_allclose(model.U_ @ model.V_.T, [[0], [1]], atol=1e-12)


def test_a_table_is_read_by_its_labels():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame([[1, -3], [-2, 2]], ["a", "b"], ["b", "a"])
    model = LowRankPerron().fit(table)  # [[-3, 1], [2, -2]]
    assert model.eigenvalue_ == pytest.approx(-1)
    np.testing.assert_allclose((model.U_ @ model.V_.T)[:, 0], [5**-0.5, 2 * 5**-0.5])


def test_many_axes_give_cores(op):
    cube = lrp.growth_diffusion((6, 5, 7), 0.1, lambda x, y, z: np.sin(4 * x * y + z))
    values, vectors = np.linalg.eig(cube.to_sparse().toarray())
    exact = np.abs(vectors[:, values.real.argmax()])
    model = LowRankPerron(warm_start=True).fit(op)
    for _ in range(2):
        model = pickle.loads(pickle.dumps(model.fit(cube)))
        assert not hasattr(model, "U_")
        assert model.eigenvalue_ == pytest.approx(values.real.max())
        fitted = lrp.TensorTrain(model.cores_, model.result_.eigenmatrix.order)
        assert np.abs(fitted.ravel() - exact).sum() < 1e-2 * exact.sum()
    assert not hasattr(model.fit(op), "cores_")
