"""Tensor trains on three to fifty axes. Each section returns Markdown."""

import math
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import many_axes_family as family
import numpy as np
from measure import best_time, peak_megabytes
from report import number, table
from scipy import sparse
from scipy.sparse import linalg

from lowrank_perron import eigs_nonneg_lowrank, gallery, stationary_distribution

AS_TRAIN = {"full_size_limit": 0}


def solve(operator, **keywords):
    is_chain = type(operator).__name__ == "MarkovGenerator"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver = stationary_distribution if is_chain else eigs_nonneg_lowrank
        return solver(operator, **keywords)


def marginals(X):
    return [X.marginal(k) for k in range(X.ndim)]


def jackson_error(result):
    X = result.eigenmatrix
    loads, counts = np.linspace(0.5, 0.8, X.ndim)[:, None], np.arange(X.shape[0])
    return np.abs(marginals(X) - (1 - loads) * loads**counts).max()


def exclusion_error(result):
    """Compare with the density of Derrida, Domany and Mukamel (1992)."""
    N, F = result.eigenmatrix.ndim, math.factorial
    exact = [
        0.5
        + (F(2 * k) * F(N) ** 2 * F(2 * N - 2 * k + 2) * (N - 2 * k + 1))
        / (4 * F(k) ** 2 * F(2 * N + 1) * F(N - k + 1) ** 2)
        for k in range(1, N + 1)
    ]
    return np.abs(np.array(marginals(result.eigenmatrix))[:, 1] - exact).max()


def direct_marginals(chain):
    """Solve at full size, where a term of rank one makes the generator regular."""
    A, size = chain.to_sparse(), chain.shape[0]
    regular = linalg.LinearOperator(A.shape, lambda v: v.mean() - A @ v, dtype=float)
    jacobi, uniform = sparse.diags(-1 / A.diagonal()), np.full(size, 1 / size)
    law = linalg.bicgstab(regular, uniform, M=jacobi, rtol=1e-13, maxiter=5000)[0]
    X, axes = (law / law.sum()).reshape(chain.grid_shape), range(len(chain.grid_shape))
    return [X.sum(axis=tuple(j for j in axes if j != k)) for k in axes]


def means_error(build):
    """Compare with a direct solve of the first three axes, which ignore the others."""

    def error(result):
        n = result.eigenmatrix.shape[0]
        found, exact = marginals(result.eigenmatrix)[:3], direct_marginals(build(3, n))
        return np.abs(np.subtract(found, exact) @ np.arange(n)).max()

    return error


def habitat_error(result):
    """Compare with the eigenvalue of a far tighter solve."""
    operator = gallery.cubic_habitat(result.eigenmatrix.shape[0])
    return abs(result.eigenvalue - solve(operator, tol=1e-8).eigenvalue)


#: For each model: its small arguments, what is compared, and the comparison.
MODELS = {
    "jackson_network": ((4, 96), "marginals", jackson_error),
    "overflow_network": ((5, 9), "three means", means_error(gallery.overflow_network)),
    "exclusion_process": ((12,), "every site", exclusion_error),
    "signalling_cascade": (
        (4, 20),
        "three means",
        means_error(gallery.signalling_cascade),
    ),
    "cubic_habitat": ((40,), "eigenvalue", habitat_error),
}


def _row(name, quick):
    small, quantity, error = MODELS[name]
    operator = getattr(gallery, name)(*small if quick else ())
    options = AS_TRAIN if quick else None
    seconds, result = best_time(lambda: solve(operator, options=options), repeats=2)
    megabytes = peak_megabytes()
    return (
        f"`{name}`",
        str(len(operator.grid_shape)),
        f"{operator.shape[0]:.0e}",
        number(seconds),
        f"{megabytes:,.0f}",
        f"{result.uncompressed.rank} and {result.eigenmatrix.rank}",
        f"{quantity}, {error(result):.0e}",
    )


def trains(quick, curves):
    """The five large models, each in a process of its own for its peak memory."""
    rows = []
    for name in MODELS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(_row, name, quick).result())
    header = "Model", "Axes", "States", "Seconds", "Peak MB"
    return table((*header, "Signed and nonnegative rank", "Largest error"), rows)


def train_family(quick, curves):
    """Force small problems onto the train, and hold them to a full-size solve."""
    seeds = range(len(family.KINDS) * (1 if quick else 20))
    outcomes = [family.outcome(family.member(seed)[1]) for seed in seeds]
    silent = [one for one in outcomes if not one.warned]
    return (
        f"Of {len(outcomes)} **problems of 3 to 8 axes**, forced onto a train, "
        f"{len(outcomes) - len(silent)} warn and "
        f"{sum(one.least_entry < 0 for one in outcomes)} have a negative core. One in "
        f"{len(family.KINDS)} conserves a total, and so must warn. In the others the "
        "distance from a full-size solve is at most "
        f"{max(o.error / o.estimate for o in silent):.2f} "
        f"times its estimate, and at most {max(o.signed_error for o in silent):.0e} "
        "before the nonnegative fit."
    )
