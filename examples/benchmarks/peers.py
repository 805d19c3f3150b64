"""The full-size solvers that the library is timed against, each set up to win.

Every peer starts from the same operator as the library, pays for its own assembly and
factorisation, and returns the dense eigenmatrix. Two things come free: a shift just
right of the eigenvalue, and the loosest of its tolerances that is accurate enough.
"""

import warnings

import numpy as np
from scipy import fft, sparse
from scipy.sparse import linalg

from lowrank_perron import baselines


def _lu(op, shift):
    """Factor an M-matrix: no pivoting, and an ordering for a symmetric pattern."""
    shifted = sparse.csc_array(shift * sparse.identity(op.shape[0]) - op.to_sparse())
    return linalg.splu(
        shifted,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        panel_size=4,
        options={"SymmetricMode": True},
    )


def plain_power(op, eigenvalue, tol):
    """Iterate with no shift and no safeguard, which an aperiodic chain allows."""
    X = np.full(op.grid_shape, 1 / op.shape[0])
    while True:
        X, previous = op.apply(X), X
        if np.linalg.norm(X - previous) <= tol * np.linalg.norm(X):
            return X


def eigs(op, eigenvalue, tol):
    return baselines.eigs(op, tol=tol, maxiter=10**6)[1]


def shift_invert(op, eigenvalue, tol):
    lu = _lu(op, eigenvalue + 1e-4 * max(abs(eigenvalue), 1e-4))
    inverse = linalg.LinearOperator(op.shape, lu.solve, dtype=float)
    vector = linalg.eigs(inverse, 1, v0=np.ones(op.shape[0]), ncv=8, tol=tol)[1]
    return vector.real.reshape(op.grid_shape)


def direct(op, eigenvalue, tol):
    """Solve a chain with one LU. The tiny shift does the job of a pinned state."""
    lu = _lu(op, eigenvalue + 1e-10)
    return lu.solve(lu.solve(np.ones(op.shape[0]))).reshape(op.grid_shape)


def _trapezoid_roots(op):
    """Return the weights that make a Neumann diffusion symmetric."""
    weights = np.ones(op.grid_shape)
    weights[[0, -1]] /= 2
    weights[:, [0, -1]] /= 2
    return np.sqrt(weights).ravel()


def _lowest_mode(A, root, preconditioner, tol):
    # A flat start has the symmetry of the answer, so one vector is enough.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        vector = linalg.lobpcg(
            A,
            root[:, None].copy(),
            M=preconditioner,
            largest=False,
            tol=tol,
            maxiter=1000,
        )[1]
    return vector[:, 0] / root


def lobpcg(op, eigenvalue, tol):
    """Precondition by algebraic multigrid."""
    import pyamg

    root = _trapezoid_roots(op)
    shift = op.apply(np.ones(op.grid_shape)).max()  # the largest growth rate
    A = sparse.diags(root) @ op.to_sparse() @ sparse.diags(1 / root)
    A = sparse.csr_matrix(shift * sparse.identity(len(root)) - A)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    multigrid = pyamg.ruge_stuben_solver(A).aspreconditioner()
    return _lowest_mode(A, root, multigrid, tol).reshape(op.grid_shape)


def cosine_lobpcg(op, eigenvalue, tol):
    """Precondition by the diffusion alone, which the cosine transform diagonalises."""
    A, root, (n, _) = op.to_sparse(), _trapezoid_roots(op), op.grid_shape
    hop = A[n + 1, n + 2]  # the rate between inner neighbours
    waves = 2 * hop * (1 - np.cos(np.pi * np.arange(n) / (n - 1)))
    mean_growth = (A @ np.ones(n * n)).mean()
    spectrum = np.add.outer(waves, waves) + eigenvalue - mean_growth

    def smoothed(v):
        modes = fft.dctn(v.reshape(n, n), 1, norm="ortho") / spectrum
        return fft.dctn(modes, 1, norm="ortho", overwrite_x=True).ravel()

    def symmetrised(v):
        return -root * (A @ (v.ravel() / root))

    S, M = (
        linalg.LinearOperator(A.shape, f, dtype=float) for f in (symmetrised, smoothed)
    )
    return _lowest_mode(S, root, M, tol).reshape(n, n)


def gauss_seidel(op, eigenvalue, tol):
    """Accelerate Gauss-Seidel on the tandem network, from its likeliest states."""
    A = op.to_sparse()
    ahead = sparse.triu(A, 1, format="csr")
    behind = linalg.splu(
        sparse.tril(-A, format="csc"),
        permc_spec="NATURAL",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
    )
    start = np.zeros(op.grid_shape)
    start[-2:, 0] = 1  # the first queue full, and the second empty
    sweep = linalg.LinearOperator(
        A.shape, lambda v: behind.solve(ahead @ v), dtype=float
    )
    vector = linalg.eigs(sweep, 1, which="LR", v0=start.ravel(), ncv=10, tol=tol)[1]
    return vector.real.reshape(op.grid_shape)


#: Each peer, with the tolerances to try from the loosest on.
PEERS = {
    "plain power": (plain_power, (1e-1, 1e-3, 1e-5, 1e-8)),
    "eigs": (eigs, (1e-4, 1e-7, 1e-10, 1e-13)),
    "shift-invert eigs": (shift_invert, (1e-4, 1e-7, 1e-12)),
    "sparse direct": (direct, (None,)),
    "Gauss-Seidel in eigs": (gauss_seidel, (1e-7, 1e-8, 1e-9, 1e-10)),
    "LOBPCG + cosines": (cosine_lobpcg, (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)),
    "LOBPCG + PyAMG": (lobpcg, (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)),
}
