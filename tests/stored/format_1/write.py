"""Write the pickles of stored format 1. Run it against commit f983cc0 only.

Each file holds an object, and what that release computed from it.
"""

import pickle
from pathlib import Path

import numpy as np
import pylops
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import lowrank_perron as lrp
from lowrank_perron.estimator import LowRankPerron


def operators():
    rng = np.random.default_rng(0)
    walk = sparse.eye(16, k=1) + 2 * sparse.eye(16, k=-1)
    link = sparse.coo_array(([-2.0, 2.0], ([0, 47], [0, 0])), (48, 48))
    free = LinearOperator((3, 3), np.cumsum, dtype=float)
    mixed = rng.random((12, 12))
    box = lrp.as_grid_operator(LinearOperator((6, 6), np.cumsum, dtype=float), (2, 3))
    kronecker = lrp.KroneckerOperator(
        [(walk, None), (np.arange(16), rng.random((3, 3)))]
    )
    generator = lrp.MarkovGenerator([(walk, None), (walk.T, 1 - np.eye(3))])
    return {
        "kronecker": kronecker,
        "matrix_free": lrp.KroneckerOperator([(walk, free), (None, mixed[:3, :3])]),
        "markov_grid": lrp.gallery.example_2(),
        "markov_generator": generator,
        "hadamard": lrp.HadamardOperator(mixed[:4, :3]),
        "growth_diffusion": lrp.growth_diffusion((6, 5), 0.1, mixed[:6, :5]),
        "sparse": lrp.SparseOperator(link, (16, 3)),
        "sum": generator + lrp.SparseOperator(link, (16, 3)),
        "assembled": lrp.as_grid_operator(mixed, (4, 3)),
        "one_axis": lrp.as_grid_operator(mixed),
        "black_box": box,
        "combination": box + lrp.KroneckerOperator([(mixed[:2, :2], mixed[:3, :3])]),
        "pylops": lrp.as_grid_operator(
            pylops.Kronecker(
                pylops.MatrixMult(mixed[:4, :4]), pylops.MatrixMult(mixed[:3, :3])
            )
        ),
    }


def results():
    habitat = lrp.gallery.patchy_habitat(12)
    return {
        "eigs": lrp.eigs_nonneg_lowrank(habitat, 3),
        "stationary": lrp.stationary_distribution(lrp.gallery.fork_join(8), 4),
        "rneg": lrp.stationary_distribution(lrp.gallery.example_1(), 1, method="rneg"),
    }


def others():
    grid = lrp.gallery.example_2()
    return {
        "matrix": lrp.LowRankMatrix([[1, 2], [3, 4]], [[1, 0], [0, 1], [1, 1]]),
        "estimator": LowRankPerron(3, warm_start=True).fit(
            lrp.gallery.patchy_habitat(12)
        ),
        "nearest": lrp.nearest_markov_grid(grid.T.to_sparse(), (3, 3), 2),
        "comparison": lrp.compare(grid, 2),
        "psi": lrp.baselines.psi(grid, 2),
        "warning": lrp.ConvergenceWarning("fell short"),
    }


if __name__ == "__main__":
    stored = {
        "operators": {
            k: (op, op @ np.arange(op.shape[0])) for k, op in operators().items()
        },
        "results": {k: (r, r.eigenmatrix.toarray()) for k, r in results().items()},
        "others": others(),
    }
    for name, objects in stored.items():
        Path(__file__).with_name(f"{name}.pickle").write_bytes(pickle.dumps(objects, 4))
