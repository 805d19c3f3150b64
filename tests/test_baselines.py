import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from lowrank_perron import (
    ConvergenceWarning,
    GridOperator,
    KroneckerOperator,
    baselines,
    compare,
    gallery,
)


class BlackBox(GridOperator):
    def __init__(self, op):
        super().__init__(op.grid_shape)
        self._apply = op.apply


def one_axis(matrix):
    return KroneckerOperator([(np.transpose(matrix), [1.0])])


def metzler(m=7, n=5):
    rng = np.random.default_rng(0)
    terms = [(rng.random((m, m)), rng.random((n, n))) for _ in range(2)]
    return KroneckerOperator([*terms, (-60 * rng.random(m), rng.random(n))])


def queues():
    Q = np.diag(np.ones(5), 1) + np.diag(np.full(5, 2.0), -1)
    Q -= np.diag(Q.sum(axis=1))
    return KroneckerOperator([(Q.T, None), (None, Q)])


def cycles():
    weights = np.linspace(1, 2, 3)
    return KroneckerOperator(
        [(np.roll(np.diag(weights), 1, 0), np.roll(np.eye(7), 1, 0))]
    )


def dense_pair(op):
    values, vectors = np.linalg.eig(op.to_sparse().toarray())
    index = values.real.argmax()
    X = np.abs(vectors[:, index]).reshape(op.grid_shape)
    return values[index].real, X / np.linalg.norm(X)


def relative_error(X, exact):
    return np.linalg.norm(np.asarray(X) - exact) / np.linalg.norm(exact)


SOLVERS = {
    "power": baselines.power,
    "eigs": baselines.eigs,
    "shift-invert": partial(baselines.eigs, shift_invert=True),
    "psi": partial(baselines.psi, rank=100),
}
PROBLEMS = {
    "one state": lambda: one_axis([[1.0]]),
    "two-state generator": lambda: one_axis([[-2, 2], [5, -5]]),
    "period two": gallery.example_1,
    "period 21": cycles,
    "generator": queues,
    "metzler": metzler,
    "black box": lambda: BlackBox(metzler()),
    "matrix-free factor": lambda: KroneckerOperator(
        [
            (aslinearoperator(np.array([[-9.0, 1], [2, -5]])), None),
            (None, np.ones((3, 3))),
        ]
    ),
    "diffusion": lambda: gallery.convection_diffusion(10, 10),
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@each_solver
@pytest.mark.parametrize("build", PROBLEMS.values(), ids=PROBLEMS)
def test_solvers_agree_with_a_dense_solve(solve, build):
    op = build()
    root, exact = dense_pair(op)
    eigenvalue, X = solve(op)
    assert isinstance(eigenvalue, float)
    assert_allclose(eigenvalue, root, rtol=1e-9, atol=1e-9)
    assert relative_error(X, exact) < 1e-9


@each_solver
@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, -1e6), (1, 1e6)]
)
def test_solvers_ignore_scale_and_shift(solve, scale, shift):
    op = metzler()
    moved = scale * op + shift * KroneckerOperator([(None, None)], op.grid_shape)
    assert relative_error(solve(moved)[1], dense_pair(op)[1]) < 1e-7


@each_solver
@pytest.mark.parametrize("multiple", [0.0, 3.0])
def test_multiple_of_the_identity(solve, multiple):
    eigenvalue, X = solve(multiple * KroneckerOperator([(None, None)], (6, 6)))
    assert_allclose(eigenvalue, multiple)
    assert np.asarray(X).min() > 0


@each_solver
def test_solvers_are_repeatable(solve):
    assert_array_equal(solve(metzler())[1], solve(metzler())[1])


@pytest.mark.parametrize("name", ["power", "eigs", "psi"])
def test_out_of_budget_warns_and_returns_an_iterate(name):
    op = gallery.patchy_habitat(40)
    with pytest.warns(ConvergenceWarning, match=f"{name} ran out after 2 ") as caught:
        eigenvalue, X = SOLVERS[name](op, maxiter=2)
    assert caught[0].filename == __file__
    X = np.asarray(X)
    assert_allclose(np.linalg.norm(X), 1)
    assert_allclose(eigenvalue, np.vdot(op.apply(X), X))


def test_eigs_with_a_given_shift():
    op = metzler()
    root, exact = dense_pair(op)
    assert relative_error(baselines.eigs(op, sigma=root + 0.01)[1], exact) < 1e-10
    with pytest.raises(ValueError, match=r"sigma=0\.0 is an eigenvalue"):
        baselines.eigs(one_axis([[-2, 2], [5, -5]]), sigma=0)


@pytest.mark.parametrize("matrix", [[[0, -1], [-1, 0]], [[0, -1], [1, 0]]])
def test_eigs_warns_of_a_pair_that_is_not_perron(matrix):
    with pytest.warns(ConvergenceWarning, match="complex or has both signs"):
        baselines.eigs(one_axis(matrix))


def test_psi_ends_where_the_tangent_part_vanishes():
    op = metzler()
    eigenvalue, X = baselines.psi(op, 2)
    U, _, Vt = np.linalg.svd(X.toarray())
    G = op.apply(X.toarray()) - eigenvalue * X.toarray()
    assert X.rank == 2
    assert np.linalg.norm(G) > 1e-3
    assert_allclose(G @ Vt[:2].T, 0, atol=1e-10)
    assert_allclose(U[:, :2].T @ G, 0, atol=1e-10)
    assert_allclose(baselines.psi(op, 2, step=0.005)[1], X, atol=1e-9)


def test_psi_runs_on_a_grid_too_large_to_form():
    with pytest.warns(ConvergenceWarning):
        _, X = baselines.psi(gallery.patchy_habitat(200_000), 2, maxiter=2)
    assert_allclose(X.norm(), 1)


@pytest.mark.parametrize(
    "run", [*list(SOLVERS.values())[:3], partial(compare, rank=2)], ids=lambda _: ""
)
def test_huge_grids_are_refused(run):
    with pytest.raises(MemoryError, match="eigs_nonneg_lowrank"):
        run(KroneckerOperator([(None, None)], (10**7, 10**7)))


@pytest.mark.parametrize("compress", [baselines.truncated_svd, baselines.nmf])
def test_compression_refuses_a_huge_matrix(compress):
    with pytest.raises(MemoryError, match="Compressing X"):
        compress(np.broadcast_to(1.0, (10**7, 10**7)), 2)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_truncated_svd_matches_lapack(scale):
    rng = np.random.default_rng(0)
    X = scale * (rng.standard_normal((90, 70)) * 0.7 ** np.arange(70))
    U, s, Vt = np.linalg.svd(X)
    best = (U[:, :5] * s[:5]) @ Vt[:5]
    assert relative_error(baselines.truncated_svd(X, 5, rng=rng), best) < 1e-10


@pytest.mark.parametrize("scale", [1e-12, 1, 1e4, 1e12])
def test_nmf_recovers_planted_factors_at_any_scale(scale):
    rng = np.random.default_rng(0)
    U, V = (rng.random((n, 3)) * (rng.random((n, 3)) < 0.6) for n in (30, 20))
    X = scale * np.where(U @ V.T == 0, -1e-18, U @ V.T)
    saved = X.copy()
    factors = baselines.nmf(X, 3, rng=rng)
    assert min(factors.U.min(), factors.V.min()) >= 0
    assert relative_error(factors, X) < 1e-10
    assert_array_equal(X, saved)


@pytest.mark.parametrize("compress", [baselines.truncated_svd, baselines.nmf])
@pytest.mark.parametrize("X", [[[2]], [[1, 2, 3]], [[1], [0]], [[1, 0, 1], [0, 2, 0]]])
def test_rank_above_the_size_is_cut(compress, X):
    factors = compress(X, 10)
    assert factors.rank == min(np.shape(X))
    assert_allclose(factors, X, atol=1e-12)


def test_nmf_out_of_budget():
    X = np.random.default_rng(0).random((20, 20))
    with pytest.warns(ConvergenceWarning, match="nmf ran out after 3 sweeps"):
        short = baselines.nmf(X, 4, maxiter=3)
    assert relative_error(baselines.nmf(X, 4), X) < relative_error(short, X) < 0.5


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda op: baselines.power(np.eye(4)), TypeError, "A must.*as_grid_operator"),
        (lambda op: baselines.power(op, tol=0), ValueError, "tol"),
        (lambda op: baselines.eigs(op, maxiter=0), ValueError, "maxiter"),
        (lambda op: baselines.eigs(op, sigma=np.nan), ValueError, "sigma"),
        (lambda op: baselines.eigs(op, shift_invert=1.5), TypeError, "shift_invert"),
        (lambda op: baselines.psi(op, 2.5), TypeError, "rank"),
        (lambda op: baselines.psi(op, 2, step=-1), ValueError, "step"),
        (lambda op: baselines.nmf([[1, -1]], 1), ValueError, "X has the negative"),
        (lambda op: baselines.nmf([[0, 0]], 1), ValueError, "X is zero"),
        (lambda op: baselines.truncated_svd([1, 2], 1), ValueError, "X must be 2-D"),
        (lambda op: baselines.truncated_svd([[np.nan]], 1), ValueError, "X contains"),
        (lambda op: compare(np.eye(4), 1), TypeError, "op must"),
        (lambda op: compare(op, 0), ValueError, "rank"),
        (lambda op: compare(op, 1, ["qr"]), ValueError, "methods.*'qr'"),
        (lambda op: compare(op, 1, 3), TypeError, "methods"),
        (lambda op: compare(op, 1, reference="lu"), ValueError, "reference"),
        (lambda op: compare(op, 1, max_seconds=0), ValueError, "max_seconds"),
    ],
)
def test_bad_arguments(call, error, match):
    with pytest.raises(error, match=match):
        call(gallery.example_2())


@pytest.mark.parametrize("reference", [None, "power", "eigs", "shift-invert"])
def test_compare_measures_as_the_paper_defines(reference):
    op = gallery.example_2()
    root, exact = dense_pair(op)
    U, s, Vt = np.linalg.svd(exact)
    X = (U[:, :2] * s[:2]) @ Vt[:2] / np.linalg.norm(s[:2])
    quotient = np.vdot(op.apply(X), X)

    first, row = compare(op, 2, "svd", reference=reference)
    assert first.residual < 1e-11
    assert row.time >= first.time
    assert_allclose(row.error, s[2])
    assert_allclose(row.residual, np.linalg.norm(op.apply(X) - quotient * X))
    assert_allclose(row.eigenvalue_error, abs(quotient - root))
    assert row.n_negative == np.count_nonzero(X < 0) == 2


def test_compare_prints_and_gives_data():
    table = compare(gallery.example_2(), 2)
    names = ["reference", "svd", "nmf", "psi", "rneg", "auto"]
    assert [row.method for row in table.rows] == names
    assert all(row.converged and not row.note for row in table)
    assert table["psi"] == table[3]
    assert pickle.loads(pickle.dumps(table)) == table
    caption, _, *lines = str(table).splitlines()
    assert "100000 steps or 10 s" in caption
    for line, row in zip(lines, table, strict=True):
        assert f"{row.error:.2e}" in line
        assert f"<td>{row.error:.2e}</td>" in table._repr_html_()
    with pytest.raises(KeyError, match="Choose from"):
        table["qr"]


def test_a_row_does_not_depend_on_the_others():
    alone = compare(metzler(), 2, ["rneg"], maxiter=50)["rneg"]
    assert alone.error == compare(metzler(), 2, ["psi", "rneg"], maxiter=50)[2].error


@pytest.mark.parametrize(
    ("budget", "steps"), [({"maxiter": 5}, 5), ({"max_seconds": 1e-12}, 1)]
)
def test_a_row_says_when_it_ran_out(budget, steps):
    table = compare(gallery.patchy_habitat(20), 2, ["psi", "rneg"], **budget)
    assert [row.converged for row in table] == [True, False, False]
    assert str(table).count(f"ran out after {steps} step") == 2


def test_compare_warns_if_its_reference_ran_out():
    with pytest.warns(ConvergenceWarning, match=r"reference \(power\) ran out"):
        compare(metzler(), 2, [], reference="power", maxiter=2)


def test_importing_does_not_import_scikit_learn():
    code = "import sys, lowrank_perron.baselines; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
