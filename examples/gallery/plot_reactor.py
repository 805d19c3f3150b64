"""
Is the reactor critical?
========================

A core is critical when each generation of neutrons just replaces itself: when the
largest k with ``F x = k M x`` is one, for fission F and losses M. This is the IAEA's
two-dimensional benchmark, with the data of the Argonne Code Center's Benchmark Problem
Book (ANL-7416, Supplement 2, problem 11-A2). Its published k is 1.02959.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import lowrank_perron as lrp

# A quarter of the core, from its centre, in assemblies 20 cm wide. 1 and 2 are fuel, 3
# is fuel with a control rod, 4 is the reflector, and 0 is outside.
plan = [
    [3, 2, 2, 2, 3, 2, 2, 1, 4],
    [2, 2, 2, 2, 2, 2, 2, 1, 4],
    [2, 2, 2, 2, 2, 2, 1, 1, 4],
    [2, 2, 2, 2, 2, 2, 1, 4, 4],
    [3, 2, 2, 2, 3, 1, 1, 4, 0],
    [2, 2, 2, 2, 1, 1, 4, 4, 0],
    [2, 2, 1, 1, 1, 4, 4, 0, 0],
    [1, 1, 1, 4, 4, 4, 0, 0, 0],
    [4, 4, 4, 4, 0, 0, 0, 0, 0],
]
SURFACE = 0.4692  # the current out of the core, for a unit of flux


def field(material, *values):
    """Give each cell the value of its material. Those outside take no part."""
    return np.array(values)[material].ravel()


def leakage(material, D):
    """Return the losses across the faces of each cell, by finite volumes."""
    n, inside = len(material), material.ravel() > 0
    h, line = 170 / n, sparse.eye(n)
    # A face resists as its two half cells do. The planes of symmetry have no faces.
    resistance = np.where(inside, h / 2 / D, 1 / SURFACE)
    onward = line - sparse.eye(n, k=1)
    total = sparse.diags(0.8e-4 * D)  # upward and downward, by the axial buckling
    for faces in sparse.kron(onward, line, "csr"), sparse.kron(line, onward, "csr"):
        is_last = faces @ np.ones(n * n)
        conductance = 1 / (abs(faces) @ resistance + is_last / SURFACE)
        jumps = faces @ sparse.diags(1.0 * inside)
        total += jumps.T @ sparse.diags(conductance / h) @ jumps
    return total


def reactor(cells):
    """Return F and M for fast and thermal neutrons, with this many cells to 10 cm."""
    material = np.kron(plan, np.ones((2 * cells, 2 * cells), int))[cells:, cells:]
    slowing = sparse.diags(field(material, 0, 0.02, 0.02, 0.02, 0.04))
    fast = leakage(material, field(material, 1, 1.5, 1.5, 1.5, 2)) + slowing
    fast += sparse.diags(field(material, 1, 0.01, 0.01, 0.01, 0))
    thermal = leakage(material, field(material, 1, 0.4, 0.4, 0.4, 0.3))
    thermal += sparse.diags(field(material, 1, 0.08, 0.085, 0.13, 0.01))
    fission = sparse.diags(field(material, 0, 0.135, 0.135, 0.135, 0))
    F = sparse.kron([[0, 1], [0, 0]], fission, "csr")
    return F, sparse.bmat([[fast, None], [-slowing, thermal]], "csr"), material


# %%
# The two groups are stacked along the first axis of the grid.

F, M, material = reactor(8 if os.environ.get("LOWRANK_PERRON_SMALL") else 16)
n = len(material)
result = lrp.eigs_nonneg_lowrank(F, M=M, grid_shape=(2 * n, n), left=True)
k = result.eigenvalue
print(f"k = {k:.8f}, proved to lie in {result.eigenvalue_bounds}")

# %%
# What would 1% more absorption in the control rods cost? One product with the left
# eigenmatrix, the neutrons' importance, tells without a further solve.

rods = sparse.diags(np.r_[np.zeros(n * n), field(material, 0, 0, 0, 0.0013, 0)])
worth = result.sensitivity(dM=rods)
print(f"It changes k by {1e5 * worth:.1f} pcm")

fig, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
fluxes = result.eigenmatrix.toarray().reshape(2, n, n)
for ax, flux, name in zip(axes, fluxes, ["fast", "thermal"], strict=True):
    shown = np.ma.masked_where(material == 0, flux / fluxes.max())
    image = ax.imshow(shown, origin="lower", extent=(0, 170, 0, 170))
    ax.set(title=f"{name} flux", xlabel="cm", ylabel="cm")
    fig.colorbar(image)
plt.show()
