"""Tensor trains on three to fifty axes. Each section returns Markdown."""

import math
import multiprocessing
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import many_axes_family as family
import numpy as np
from measure import _peak_megabytes, best_time
from report import number, table
from scipy import fft, sparse
from scipy.sparse import linalg

from lowrank_perron import eigs_nonneg_lowrank, gallery, stationary_distribution

AS_TRAIN = {"full_size_limit": 0}
PEER_ERROR = 1e-6  # in the marginals: a peer's tolerance is tightened until it is there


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


def means_error(build):
    """Compare with a direct solve of the first three axes, which ignore the others."""

    def error(result):
        n = result.eigenmatrix.shape[0]
        exact = axis_sums(bicgstab(build(3, n).to_sparse(), 1e-13), (n,) * 3)
        found = marginals(result.eigenmatrix)[:3]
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
    megabytes = _peak_megabytes()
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


def train_scaling(quick, curves):
    """Time against the number of axes, with the working and the final rank fixed."""
    counts = (4, 8) if quick else (10, 20, 40)
    options = {**AS_TRAIN, "max_rank": 24}
    rows = []
    for build in (
        gallery.signalling_cascade,
        gallery.jackson_network,
        gallery.exclusion_process,
    ):
        times = [
            best_time(lambda A=A: solve(A, rank=4, tol=1e-3, options=options), 2)[0]
            for A in map(build, counts)
        ]
        rows.append((f"`{build.__name__}`", *map(number, times)))
    return table(("Model", *(f"Seconds, {d} axes" for d in counts)), rows)


def axis_sums(vector, shape):
    X, axes = (vector / vector.sum()).reshape(shape), set(range(len(shape)))
    return [X.sum(axis=tuple(axes - {k})) for k in axes]


def _regular(A):
    """Add a rank-one term to a generator, so that a linear solve gives its vector."""
    u = np.full(A.shape[0], 1 / A.shape[0])
    return linalg.LinearOperator(A.shape, lambda v: u * v.sum() - A @ v, dtype=float), u


def bicgstab(A, tol):
    jacobi = sparse.diags(-1 / A.diagonal())
    return linalg.bicgstab(*_regular(A), M=jacobi, rtol=tol, maxiter=5000)[0]


def lobpcg(A, tol):
    """LOBPCG for the cubic habitat, preconditioned by a fast Poisson solve."""
    n = round(A.shape[0] ** (1 / 3))
    modes = 0.01 * n**2 * (2 - 2 * np.cos(np.pi * np.arange(n) / n))
    scale = modes[:, None, None] + modes[:, None] + modes + 4.0

    def poisson(v):
        spectrum = fft.dctn(v.reshape(n, n, n), norm="ortho") / scale
        return fft.idctn(spectrum, norm="ortho", overwrite_x=True).ravel()

    M = linalg.LinearOperator(A.shape, poisson, dtype=float)
    start = np.ones((A.shape[0], 1))
    return linalg.lobpcg(A, start, M=M, tol=10 * tol, maxiter=500)[1]


#: The largest of each model whose matrix and solve fit in about 2 GB, and the fastest
#: peer found for it. ARPACK is slower on each of the chains.
RACES = (
    (gallery.overflow_network, (6, 12), (4, 9), bicgstab),
    (gallery.exclusion_process, (21,), (12,), bicgstab),
    (gallery.signalling_cascade, (4, 32), (3, 20), bicgstab),
    (gallery.cubic_habitat, (180,), (30,), lobpcg),
)


def _peer_seconds(peer, A, X):
    for tol in 1e-6, 1e-7, 1e-8, 1e-10:
        seconds, vector = best_time(lambda tol=tol: peer(A, tol), repeats=1)
        pairs = zip(axis_sums(vector, X.shape), marginals(X), strict=True)
        if max(np.abs(p - q / q.sum()).max() for p, q in pairs) <= PEER_ERROR:
            return seconds
    return math.inf


def train_peers(quick, curves):
    """Race the full-size solvers, whose matrix is assembled off the clock."""
    rows = []
    for build, large, small, peer in RACES:
        arguments = small if quick else large
        operator = build(*arguments)
        ours, result = best_time(lambda A=operator: solve(A, options=AS_TRAIN))
        A = operator.to_sparse()
        theirs = _peer_seconds(peer, A, result.eigenmatrix)
        call = f"`{build.__name__}({', '.join(map(str, arguments))})`"
        times = map(number, (ours, theirs, theirs / ours))
        rows.append((call, f"{A.shape[0]:,}", peer.__name__, *times))
    header = "Model", "States", "Fastest peer", "Train, s", "Peer, s", "Ratio"
    return table(header, rows)


def train_family(quick, curves):
    """Force small problems onto the train, and hold them to a full-size solve."""
    outcomes = defaultdict(list)
    for seed in range(len(family.KINDS) * (1 if quick else 20)):
        name, case = family.member(seed)
        outcomes[name.replace("_", " ")].append(family.outcome(case))
    outcomes["**all**"] = [one for kind in outcomes.values() for one in kind]
    rows = []
    for name, kind in outcomes.items():
        silent = [one for one in kind if not one.warned]
        ratios = [one.error / one.estimate for one in silent]
        rows.append(
            (
                name,
                str(len(kind)),
                str(len(kind) - len(silent)),
                str(sum(one.least_entry < 0 for one in kind)),
                f"{max(ratios):.2f}" if silent else "",
                f"{max(one.signed_error for one in silent):.0e}" if silent else "",
            )
        )
    header = "Kind", "Problems", "Warned", "Negative cores"
    return table((*header, "Worst error / estimate", "Worst signed error"), rows)


SECTIONS = trains, train_scaling, train_peers, train_family
