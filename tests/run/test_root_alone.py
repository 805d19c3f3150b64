"""``return_eigenvectors=False`` on every route, against dense eigenvalues."""

import pickle

import numpy as np
import pytest
from scipy import linalg, sparse

import lowrank_perron as lrp
from lowrank_perron import ConvergenceWarning, KroneckerOperator, gallery

STRUCTURED = {"full_size_limit": 0}
ROUTES = pytest.mark.parametrize("options", [None, STRUCTURED])


def root(A, **keywords):
    return lrp.eigs_nonneg_lowrank(A, return_eigenvectors=False, **keywords)


def drifting(shape, seed=0):
    rng = np.random.default_rng(seed)
    terms = [dict(enumerate(rng.random(n) for n in shape)) for _ in range(2)]
    for k, n in enumerate(shape):
        moves = sparse.diags(
            [rng.uniform(1, 2, n - 1), rng.uniform(1, 3, n - 1)], [-1, 1]
        )
        other = (k + 1) % len(shape)
        terms.append({k: moves, other: rng.uniform(1, 1.3, shape[other])})
    return KroneckerOperator(terms, shape)


def killed():
    chain = gallery.jackson_tandem(12)
    return chain - KroneckerOperator([{0: np.eye(12)[-1]}], (12, 12))


MODELS = {
    "symmetric": lambda: gallery.patchy_habitat(20),
    "separable": lambda: gallery.convection_diffusion(15, 3),
    "drifting": lambda: drifting((20, 22)),
    "dense": lambda: KroneckerOperator(
        [tuple(pair) for pair in np.random.default_rng(0).random((2, 2, 26, 26))]
    ),
    "killed": killed,
    "three axes": lambda: drifting((5, 6, 7)),
}


@ROUTES
@pytest.mark.parametrize("tol", [None, 1e-4, 1e-10])
@pytest.mark.parametrize("name", MODELS)
def test_the_root_has_the_relative_error_asked_for(name, tol, options):
    A = MODELS[name]()
    exact = linalg.eigvals(A.to_sparse().toarray()).real.max()
    result = root(A, tol=tol, options=options)
    assert result.eigenmatrix is None
    assert result.error_estimate <= (tol or 1e-8)
    assert result.eigenvalue == pytest.approx(exact, rel=tol or 1e-8, abs=0)


@ROUTES
@pytest.mark.parametrize("shape", [(20, 22), (5, 6, 7)])
def test_k_alone(shape, options):
    moves = drifting(shape, 1)
    M = 30 * KroneckerOperator([{0: np.ones(shape[0])}], shape) - moves
    F = KroneckerOperator(
        [{k: np.linspace(0.1, 1, n) for k, n in enumerate(shape)}], shape
    )
    K = linalg.solve(M.to_sparse().toarray(), F.to_sparse().toarray())
    result = root(F, M=M, options=options)
    assert result.eigenvalue == pytest.approx(linalg.eigvals(K).real.max(), rel=1e-8)
    assert result.error_estimate <= 1e-8


def test_the_root_of_a_chain_needs_no_solve():
    result = root(gallery.exclusion_process(200))
    assert (result.eigenvalue, result.proven, result.n_iter) == (0, True, 1)
    assert root(gallery.example_2().T).eigenvalue == 1


@ROUTES
def test_equally_dominant_modes_do_not_blur_the_root(options):
    def growth(x, y):
        return 5 * np.exp(-((np.abs(x - 0.5) - 0.4) ** 2 + (y - 0.5) ** 2) / 0.01)

    A = lrp.growth_diffusion((30, 20), 1e-4, growth)
    exact = linalg.eigvals(A.to_sparse().toarray()).real.max()
    assert root(A, options=options).eigenvalue == pytest.approx(exact, rel=1e-8)
    assert root(np.eye(3) * [2, 2, 1]).eigenvalue == 2


@ROUTES
def test_a_root_that_round_off_hides_is_reported(options):
    A = gallery.patchy_habitat(20)
    critical = A - root(A).eigenvalue * KroneckerOperator([(None, None)], (20, 20))
    with pytest.warns(ConvergenceWarning, match="round-off may move it"):
        assert not root(critical, options=options).converged


def test_the_result_prints_and_pickles_and_says_what_it_lacks():
    result = pickle.loads(pickle.dumps(root([[0, 4], [1, 0]])))
    w, X = result
    assert (w, X, result.rank) == (pytest.approx(2), None, 0)
    assert "eigenmatrix: None" in repr(result)
    assert result.as_eigs().shape == (1,)
    with pytest.raises(AttributeError, match="return_eigenvectors"):
        _ = result.U
    for keywords in {"left": True}, {"method": "rneg"}, {"v0": result}:
        with pytest.raises(ValueError, match="return_eigenvectors=False"):
            root([[0, 4], [1, 0]], **keywords)
    with pytest.raises(TypeError, match="return_eigenvectors"):
        lrp.stationary_distribution(np.eye(2), return_eigenvectors=False)


def test_hard_squares_as_an_operator_of_cores_alone():
    core = np.zeros((3, 2, 2, 3))
    core[:, 0, 0, 0] = core[[0, 2], 1, 0, 1] = core[[0, 1], 0, 1, 2] = 1
    last = core.sum(axis=3, keepdims=True)
    narrow, wide = (
        root(lrp.TrainOperator([core[:1], *[core] * (n - 2), last])) for n in (24, 25)
    )
    assert "tensor train" in wide.message
    baxter = 1.5030480824753323
    assert wide.eigenvalue / narrow.eigenvalue == pytest.approx(baxter, abs=1e-7)
