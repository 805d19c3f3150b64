"""What a parameter sweep needs: small pickles, threads, and other processes."""

import pickle
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import lowrank_perron as lrp
from lowrank_perron import gallery

SWEEP = Path(__file__).parents[1] / "examples" / "gallery" / "plot_sweep.py"
N = 1000
CYCLE = sparse.eye(N, k=1) + sparse.eye(N, k=1 - N)
LINK = sparse.coo_array(([1.0], ([5], [N**2 - 1])), shape=(N**2, N**2))

OPERATORS = {
    "kronecker": lambda: lrp.KroneckerOperator([(CYCLE, None), (None, CYCLE)]),
    "markov": lambda: lrp.MarkovGrid([CYCLE, None], [None, CYCLE]),
    "generator": lambda: gallery.jackson_tandem(N),
    "hadamard": lambda: lrp.HadamardOperator((np.arange(N), np.arange(N))),
    "lambda": lambda: lrp.growth_diffusion((N, N), 1, lambda x, y: np.sin(x + y)),
    "sum": lambda: 2 * gallery.patchy_habitat(N).T + lrp.SparseOperator(LINK, (N, N)),
}


def round_trip(value, most_bytes):
    data = pickle.dumps(value)
    assert len(data) < most_bytes
    return pickle.loads(data)


@pytest.mark.parametrize("name", OPERATORS)
def test_operator_pickles_by_its_sides(name):
    op = OPERATORS[name]()
    U, V = np.random.default_rng(0).random((2, N, 2))
    P, Q = op.apply_factored(U, V)
    copy = round_trip(op, 300 * N)  # one matrix on the grid takes 8000 N
    assert type(copy) is type(op)
    left, right = copy.apply_factored(U, V)
    assert_allclose(left @ (right.T @ V), P @ (Q.T @ V))


def test_result_pickles_as_its_factors_and_leaves_the_operator_light():
    op = gallery.patchy_habitat(N)
    size = len(pickle.dumps(op))
    result = lrp.eigs_nonneg_lowrank(op, 4, callback=lambda step: False)
    matrices = result.eigenmatrix, result.uncompressed
    copy = round_trip(result, sum(X.U.nbytes + X.V.nbytes for X in matrices) + 3000)
    assert (repr(copy), copy.history) == (repr(result), result.history)
    assert_array_equal(copy.U, result.U)
    assert round_trip(op, 1.1 * size).grid_shape == (N, N)


@pytest.mark.parametrize(
    ("category", "chain", "keywords"),
    [
        (lrp.NonUniqueWarning, np.eye(2), {}),
        (lrp.ConvergenceWarning, gallery.example_2(), {"method": "rneg", "maxiter": 1}),
    ],
)
def test_warning_pickles_as_its_text(category, chain, keywords):
    with pytest.warns(category) as record:
        lrp.stationary_distribution(chain, 1, **keywords)
    warning = record.pop(category).message
    copy = round_trip(warning, len(str(warning)) + 200)
    assert (type(copy), str(copy)) == (category, str(warning))


def test_threads_may_share_an_operator():
    def solve(op, rank):
        return lrp.eigs_nonneg_lowrank(op, rank).eigenmatrix.toarray()

    shared, ranks = gallery.patchy_habitat(150), [2, 3, 4, 4]
    with ThreadPoolExecutor(len(ranks)) as pool:
        together = list(pool.map(solve, [shared] * len(ranks), ranks))
    alone = [solve(gallery.patchy_habitat(150), rank) for rank in ranks]
    assert_allclose(together, alone, atol=1e-9)


def test_sweep_example_runs_unchanged_on_dask(monkeypatch):
    distributed = pytest.importorskip("distributed")
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    monkeypatch.setenv("LOWRANK_PERRON_SMALL", "1")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard the scheduler serves its health checks by HTTP.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        # Only the functions of __main__ are sent to the workers by value.
        example = runpy.run_path(str(SWEEP), run_name="__main__")
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(tasks.values()) > 0
    assert example["converged"]
    assert_allclose(example["critical"], example["theory"], rtol=1e-2)
    here = [result.eigenvalue for result in example["sweep"](example["widths"][0])]
    assert_allclose(example["growth"][0], here, atol=1e-9)
