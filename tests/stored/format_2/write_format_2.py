"""Write the pickles of stored format 2. Run it against commit f3a6914 only.

Each file holds objects, and what that release computed from them.
"""

import math
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import lowrank_perron as lrp
from lowrank_perron.estimator import LowRankPerron

sys.path.insert(0, str(Path(__file__).parents[2] / "reactions"))
import sbml_files

STRUCTURED = {"full_size_limit": 0}
UP, DOWN = np.eye(4, k=1), np.eye(4, k=-1)


def queues(order=(0, 1, 2)):
    hops = [{order[k]: 2 * DOWN, order[k + 1]: UP} for k in range(len(order) - 1)]
    events = [{order[0]: UP}, *hops, {order[-1]: 3 * DOWN}]
    return lrp.MarkovGenerator(events, (4,) * len(order))


def operators():
    rng = np.random.default_rng(0)
    free = LinearOperator((4, 4), np.cumsum, dtype=float)
    walks = [m / m.sum(axis=1, keepdims=True) for m in rng.random((3, 3, 3))]
    steps = [{k: walk} for k, walk in enumerate(walks)]
    full = lrp.KroneckerOperator([{2: np.eye(4)[-1]}], (4, 4, 4))
    link = sparse.coo_array(([-2.0, 2.0], ([0, 63], [0, 0])), (64, 64))
    mask = np.ones((6, 5), dtype=bool)
    mask[0, :2] = False
    return {
        "generator": queues(),
        "killed": queues() - 0.5 * full,
        "linked": queues() + lrp.SparseOperator(link, (4, 4, 4)),
        "transposed": queues().T,
        "matrix_free": queues() + lrp.KroneckerOperator([{1: free}], (4, 4, 4)),
        "markov_grid": lrp.MarkovGrid(steps, grid_shape=(3, 3, 3)),
        "cube": lrp.gallery.cubic_habitat(5),
        "masked": lrp.growth_diffusion((6, 5), 0.1, rng.random((6, 5)), mask=mask),
        "recovered": lrp.as_grid_operator(queues().to_sparse(), (4, 4, 4)),
        "two_axes": queues((0, 1)),
    }


def trains():
    rng = np.random.default_rng(0)
    cores = [rng.random(shape) for shape in ((1, 3, 2), (2, 4, 3), (3, 2, 1))]
    return {
        "given": lrp.TensorTrain(cores),
        "reordered": lrp.TensorTrain(cores, order=(2, 0, 1)),
    }


def results():
    return {
        "full_size": lrp.stationary_distribution(queues()),
        "train": lrp.stationary_distribution(queues((0, 2, 3, 1)), options=STRUCTURED),
        "killed": lrp.eigs_nonneg_lowrank(operators()["killed"]),
        "factors": lrp.stationary_distribution(queues((0, 1)), options=STRUCTURED),
    }


def derivatives():
    """Return results with a left side, each with an operator to differentiate along."""
    habitat, cube = lrp.gallery.patchy_habitat(12), lrp.gallery.cubic_habitat(5)
    births = lrp.KroneckerOperator([(np.arange(1, 5), np.ones(4))])
    losses = lrp.KroneckerOperator([(None, None)], (4, 4)) - queues((0, 1))
    solve = lrp.eigs_nonneg_lowrank
    return {
        "array": (solve(habitat, 3, left=True), habitat),
        "factors": (solve(habitat, 3, left=True, options=STRUCTURED), habitat),
        "train": (solve(cube, left=True, options=STRUCTURED), cube),
        "generalised": (solve(births, M=losses, left=True), births),
    }


def networks():
    gene = [("off <-> on", (0.3, 0.5)), ("on -> on + M", 4), ("M ->", 1)]
    line = [("-> A", 0.2), ("A -> B", 1), ("B -> C", 1), ("C ->", 1)]
    dimers = [("-> X", 2), ("2 X ->", 0.5), ("-> 2 X", 0.1)]
    law = "piecewise(4, X < 3, 2 + exp(-X)) / (1 + X^2 / 50)"
    return {
        "telegraph": lrp.reaction_network(gene, initial={"off": 1}),
        "line": lrp.reaction_network(line),
        "dimers": lrp.reaction_network(dimers),
        # A function is pickled by its name, so it must be one that every reader has.
        "function": lrp.reaction_network([("-> x", 1), ("x ->", math.sqrt)]),
        "sbml": lrp.read_sbml(sbml_files.birth_death(law)),
    }


def answers(network):
    result = network.stationary_distribution(tol=1e-5)
    return result, {name: result.marginal(name) for name in network.species}


if __name__ == "__main__":
    stored = {
        "operators": {
            k: (op, op @ np.arange(op.shape[0])) for k, op in operators().items()
        },
        "trains": {k: (X, X.toarray()) for k, X in trains().items()},
        "results": {k: (r, r.eigenmatrix.toarray()) for k, r in results().items()},
        "derivatives": {
            k: (r, dA, r.sensitivity(dA)) for k, (r, dA) in derivatives().items()
        },
        "networks": {k: (net, *answers(net)) for k, net in networks().items()},
        "estimator": LowRankPerron(warm_start=True).fit(queues()),
    }
    for name, objects in stored.items():
        Path(__file__).with_name(f"{name}.pickle").write_bytes(pickle.dumps(objects, 4))
