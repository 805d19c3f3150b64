"""Terms recovered on many axes, what they say of their error, and giving up early."""

import pickle
from functools import reduce

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from lowrank_perron import (
    KroneckerOperator,
    MarkovGenerator,
    MarkovGrid,
    SparseOperator,
    as_grid_operator,
    gallery,
    growth_diffusion,
)
from lowrank_perron._recovery import search


def step(n, by):
    return np.eye(n, k=by)


def exclusion(d):
    hops = [{k: step(2, -1), k + 1: step(2, 1)} for k in range(d - 1)]
    return MarkovGenerator([{0: step(2, 1)}, {-1: step(2, -1)}, *hops], (2,) * d)


def mean_field(d):
    """Everyone infects everyone, so each rate is a sum over the other axes."""
    pairs = [{j: [0, 0.3], k: step(2, 1)} for j in range(d) for k in range(d) if j != k]
    return MarkovGenerator([{k: step(2, -1)} for k in range(d)] + pairs, (2,) * d)


def cascade(shape, slow=1.0):
    x = [np.arange(n) for n in shape]
    events = [{0: slow * step(shape[0], 1)}]
    events += [{k: x[k][:, None] * step(n, -1)} for k, n in enumerate(shape)]
    events += [
        {k: x[k] / (5 + x[k]), k + 1: step(n, 1)} for k, n in enumerate(shape[1:])
    ]
    return MarkovGenerator(events, shape)


def dense_grid(shape):
    rng = np.random.default_rng(0)
    return MarkovGrid(*(rng.dirichlet(np.ones(n), (2, n)) for n in shape))


def check_misfit(op, matrix):
    """Check what the operator claims, with its terms summed in extended precision."""
    ours = sum(
        np.longdouble(t.weight)
        * reduce(np.kron, [f.toarray().astype(np.longdouble) for f in t.factors])
        for t in op._terms
    )
    error = np.abs(ours - matrix)
    assert max(error.sum(axis=0).max(), error.sum(axis=1).max()) <= op._misfit.absolute
    np.fill_diagonal(error, 0)
    if np.isfinite(op._misfit.relative):
        assert (error <= op._misfit.relative * np.abs(matrix)).all()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "model",
    [
        exclusion(9),
        exclusion(7).T,
        mean_field(8),
        cascade((6, 5, 4, 3)),
        cascade((4, 1, 5, 6), 1e-30),
        KroneckerOperator([{}], (5, 4, 6)) + cascade((5, 4, 6)) / 20,
        cascade((5, 4, 6)) - KroneckerOperator([{1: [0, 0, 0, 1e-3]}], (5, 4, 6)),
        growth_diffusion(
            (9, 8, 7), 0.1, lambda x, y, z: x * y * z + y, velocity=(1, 0, 1)
        ),
        growth_diffusion(
            (9, 8, 7), lambda x, y, z: 1 + x * y * z, 0, boundary="periodic"
        ),
        dense_grid((4, 3, 5)),
    ],
)
def test_models_on_many_axes_come_back(model, order):
    op = as_grid_operator(model.to_sparse(order), model.grid_shape, order)
    assert op.grid_shape == model.grid_shape
    assert len(op._terms) <= 3 * len(model._terms)
    assert op._misfit.relative < 1e-10
    assert op._misfit.absolute < 1e-12 * abs(model.to_sparse()).max()
    check_misfit(op, model.to_sparse().toarray())


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.filterwarnings("ignore:.*Kronecker terms with order")
def test_random_sums_say_how_far_off_they_are(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 6, rng.integers(2, 5)))

    def factor(n):
        full = rng.normal(size=(n, n)) * 10.0 ** rng.integers(-seed // 3, 1, (n, 1))
        masks = [1, np.eye(n), np.eye(n, k=1), rng.random((n, n)) < 0.3]
        return np.eye(n) if rng.random() < 0.3 else full * masks[rng.integers(4)]

    matrix = sum(reduce(np.kron, map(factor, shape)) for _ in range(rng.integers(1, 5)))
    op = as_grid_operator(matrix, shape)
    assert_allclose(op.to_sparse().toarray(), matrix, atol=1e-12 * np.abs(matrix).max())
    if op._terms is not None and np.count_nonzero(np.array(shape) > 1) > 1:
        check_misfit(op, matrix)


def lottery(m, n):
    """Each point of the short axis has its own rule for moving along the long one."""
    rng = np.random.default_rng(0)
    targets = np.sort(rng.integers(n, size=(m, n))) + n * np.arange(m)[:, None]
    moves = sparse.csr_array((np.ones(m * n), (np.arange(m * n), targets.ravel())))
    moves.resize((m * n, m * n))
    return moves @ sparse.kron(rng.random((m, m)), sparse.identity(n))


def scattered(size):
    rng = np.random.default_rng(0)
    index = np.repeat(np.arange(size), 5), rng.integers(size, size=5 * size)
    return sparse.csr_array((rng.random(5 * size), index), (size, size))


@pytest.mark.parametrize(
    ("matrix", "shape"),
    [
        (lottery(11, 900), (11, 900)),
        (scattered(60_000), (200, 300)),
        (scattered(60_000), (30, 40, 50)),
        (gallery.shortest_queue(150).to_sparse(), (150, 150)),
        (sparse.diags(np.random.default_rng(0).random(60_000)), (200, 300)),
    ],
)
def test_a_sample_shows_that_there_is_no_short_form(matrix, shape, monkeypatch):
    for name in ("kronecker_terms", "many_axis_terms"):
        monkeypatch.setattr(search, name, lambda *_: pytest.fail("read every entry"))
    op = as_grid_operator(matrix, shape)
    assert op._terms is None
    assert (op.to_sparse() != matrix).nnz == 0


@pytest.mark.parametrize("order", "CF")
def test_a_dense_matrix_stays_dense(order):
    rng = np.random.default_rng(0)
    matrix, X = rng.random((600, 600)), rng.random((20, 30))
    expected = (matrix @ X.ravel(order)).reshape(X.shape, order=order)
    op = as_grid_operator(matrix, X.shape, order)
    matrix[:] = 0
    assert_allclose(op.apply(X), expected)
    assert_allclose(op._flattened() @ X.ravel(), expected.ravel())
    assert "_matrix" not in vars(op)
    copy = pickle.loads(pickle.dumps(op))
    assert_allclose(copy.T.to_sparse().T @ X.ravel(), expected.ravel())


def test_hint_at_the_other_order_on_many_axes():
    matrix = cascade((17, 7, 11)).to_sparse("F")
    with pytest.warns(UserWarning, match='pass order="F"'):
        as_grid_operator(matrix, (17, 7, 11))


@pytest.mark.parametrize("order", "CF")
def test_pylops_expressions_on_three_axes(order):
    rng = np.random.default_rng(0)
    A, B, C = (pylops.MatrixMult(rng.normal(size=(n, n))) for n in (4, 3, 2))
    field = pylops.Diagonal(rng.random((4, 3, 2)))
    nested = pylops.Kronecker(pylops.Kronecker(A, B), C)
    other = pylops.Kronecker(A, pylops.Kronecker(pylops.Identity(3), C.T))
    expression = field + 2 * nested @ other - pylops.Identity((4, 3, 2))
    op = as_grid_operator(expression, order=order)
    assert op.grid_shape == ((4, 3, 2) if order == "C" else (2, 3, 4))
    assert op._terms is not None
    assert_allclose(op.to_sparse(order).toarray(), expression.todense(), atol=1e-12)
    assert as_grid_operator(op.to_pylops()).grid_shape == op.grid_shape


@pytest.mark.parametrize("order", "CF")
def test_links_on_many_axes(order):
    shape, size = (1000, 900, 800, 700), 504 * 10**9
    ends = [
        np.ravel_multi_index(at, shape, order=order)
        for at in ((1, 2, 3, 4), (5, 2, 7, 8))
    ]
    S = sparse.coo_array(([2.0, -2.0], (ends[::-1], ends[:1] * 2)), (size, size))
    op = SparseOperator(S, shape, order)

    def entry(row, column):
        return sum(
            t.weight
            * np.prod(
                [
                    f.toarray()[i, k]
                    for f, i, k in zip(t.factors, row, column, strict=True)
                ]
            )
            for t in op._terms
        )

    assert len(op._terms) == 2
    assert entry((5, 2, 7, 8), (1, 2, 3, 4)) == 2
    assert entry((1, 2, 3, 4), (1, 2, 3, 4)) == -2


def test_a_slow_rate_of_killing_is_kept_beside_a_fast_one():
    rates = sparse.coo_array(([-1.0, -1e-30], ([0, 901], [0, 901])), (10**4,) * 2)
    op = 2 * SparseOperator(rates, (100, 100))
    assert op._terms is not None
    assert_allclose(op.to_sparse().diagonal(), 2 * rates.diagonal(), rtol=1e-15)


@pytest.mark.parametrize("shape", [(10**5, 10**5), (10**4, 10**3, 10**3)])
def test_the_misfit_of_a_few_entries_on_a_huge_grid(shape):
    size = 10**10
    index = [0, size - 1, 5], [0, size - 1, 0]
    op = as_grid_operator(
        sparse.coo_array(([-1, -1e-15, 1], index), (size, size)), shape
    )
    last = sum(
        t.weight * np.prod([f.diagonal()[-1] for f in t.factors]) for t in op._terms
    )
    assert abs(last + 1e-15) <= op._misfit.absolute < 1e-14
    assert op._misfit.relative < 1e-14
