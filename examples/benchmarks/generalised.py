"""The problem F x = k M x, against an LU and ARPACK. It returns Markdown."""

from functools import partial
from pathlib import Path

import numpy as np
from measure import best_time
from report import number, table
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu
from threadpoolctl import threadpool_limits

from lowrank_perron import KroneckerOperator, eigs_nonneg_lowrank

GALLERY = Path(__file__).parents[1] / "gallery"


def _model(script):
    """Return the names that a gallery script defines before its first solve."""
    names = {}
    exec((GALLERY / script).read_text(encoding="utf-8").partition("# %%")[0], names)
    return names


def _inverse(M):
    """Factor an M-matrix as SuperLU does it best: with no pivoting."""
    options = {"SymmetricMode": True}
    return splu(M.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _arpack(generation, size):
    operator = LinearOperator((size, size), generation, dtype=float)
    return eigs(operator, 1, tol=1e-9, v0=np.ones(size))[0][0].real


def _whole(F, M):
    solve = _inverse(M)
    return _arpack(lambda x: solve(F @ x), M.shape[0])


def _by_groups(F, M):
    """Factor the fast and the thermal group apart, as a reactor code does."""
    n = M.shape[0] // 2
    fast, thermal = _inverse(M[:n, :n]), _inverse(M[n:, n:])
    fission, slowing = F[:n, n:], -M[n:, :n]
    return _arpack(lambda x: thermal(slowing @ fast(fission @ x)), n)


def _epidemic(n):
    """Return infection in two towns, and recovery with travel, on an n by n map."""
    x = np.arange(1, n + 1) / (n + 1)
    towns = [(np.exp(-(((x - c) / 0.2) ** 2)),) * 2 for c in (0.3, 0.75)]
    travel = 0.002 * (n + 1) ** 2 * sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    losses = [(travel, None), (None, travel), (0.2 + 0.3 * x, None)]
    return KroneckerOperator(towns), KroneckerOperator(losses)


def _cases(quick):
    sheep = _model("plot_soay_sheep.py")
    F, shape = sheep["F"], sheep["F"].grid_shape
    M = KroneckerOperator([(None, None)], shape) - sheep["P"]
    yield "Soay sheep", F, M, shape, partial(_whole, F.to_sparse(), M.to_sparse())
    reactor = _model("plot_reactor.py")["reactor"]
    for cells in (2,) if quick else (8, 48):
        F, M, material = reactor(cells)
        shape = 2 * len(material), len(material)
        yield f"reactor, {cells} cells", F, M, shape, partial(_by_groups, F, M)
    F, M = _epidemic(50 if quick else 1000)
    yield "two towns", F, M, F.grid_shape, partial(_whole, F.to_sparse(), M.to_sparse())


def generalised(quick, curves):
    """Time the whole call, with its proof and its nonnegative factors."""
    rows = []
    for name, F, M, shape, peer in _cases(quick):
        with threadpool_limits(1):
            solve = partial(eigs_nonneg_lowrank, F, M=M, grid_shape=shape)
            (ours, result), (theirs, k) = best_time(solve), best_time(peer)
        low, high = result.eigenvalue_bounds
        if abs(k - result.eigenvalue) > 1e-7 * k:
            raise RuntimeError(f"{name}: k is {result.eigenvalue}, and the peer's {k}")
        rows.append(
            [name, f"{F.shape[0]:,}", f"{result.eigenvalue:.8f}", f"{high - low:.0e}"]
            + [number(figure) for figure in (ours, theirs, theirs / ours)]
        )
    header = "Problem", "States", "k", "Bracket", "Ours, s", "LU and ARPACK, s", "Ratio"
    return f"### R0 and k-effective\n\n{table(header, rows)}"
