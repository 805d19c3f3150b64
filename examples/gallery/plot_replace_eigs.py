"""
Replacing a call to eigs
========================

You have an assembled sparse matrix and a call to `scipy.sparse.linalg.eigs`. What has
to change? Give the shape of the grid, and the Kronecker terms are recovered from the
matrix.
"""

import os
import time

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs

import lowrank_perron as lrp

m, n = (90, 60) if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else (600, 400)


def laplacian(size):
    stencil = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(size, size))
    return stencil * (size + 1) ** 2


x, y = np.arange(1, m + 1) / (m + 1), np.arange(1, n + 1) / (n + 1)
growth = 200 * np.outer(np.sin(2 * np.pi * x) ** 2 * (1 + 0.05 * x), np.sin(np.pi * y))
A = sparse.kronsum(laplacian(n), laplacian(m)) + sparse.diags(growth.ravel())

# %%
# Before: shift-invert, with a shift known to lie right of the spectrum. The vector is
# complex, and of either sign.

start = time.perf_counter()
w_old, v_old = eigs(A.tocsc(), k=1, sigma=growth.max())
print(f"eigs: {w_old[0].real:.8f} in {time.perf_counter() - start:.2f} s")

# %%
# After: no shift. ``as_eigs`` gives the shapes that the rest of your code expects.

start = time.perf_counter()
result = lrp.eigs_nonneg_lowrank(A, grid_shape=(m, n))
w, v = result.as_eigs()
print(f"eigs_nonneg_lowrank: {w[0]:.8f} in {time.perf_counter() - start:.2f} s")

distance = np.linalg.norm(v - np.abs(v_old))
print(f"At rank {result.rank} the vectors differ by {distance:.1e}")
print(f"The error estimate was {result.error_estimate:.1e}")

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
lrp.plot.eigenmatrix(result, coordinates=(x, y), ax=left)
lrp.plot.convergence(result, ax=right)
plt.show()
