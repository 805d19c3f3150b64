"""
Does a population persist?
==========================

A sparse population obeys ``u_t = D laplace(u) + r u``. It persists if the rightmost
eigenvalue is positive, and the eigenmatrix shows where it lives.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import lowrank_perron as lrp

n = 100 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 2000

# %%
# A patchy habitat
# ----------------
# A uniform harvest lowers the eigenvalue by its rate, so the eigenvalue is also the
# heaviest harvest that the population survives.

habitat = lrp.gallery.patchy_habitat(n)
result = lrp.eigs_nonneg_lowrank(habitat, rank=4)
print(f"It persists under any harvest rate below {result.eigenvalue:.5f}")

ax = lrp.plot.eigenmatrix(result, coordinates=habitat.coordinates)
ax.set_title("Where the population lives")

# %%
# The critical patch size
# -----------------------
# How small can a square reserve be, if whatever leaves it dies? With a constant growth
# rate the side must exceed ``pi * sqrt(2 D / r)``.

D, r = 0.5, 2.0


def growth_rate(side):
    reserve = lrp.growth_diffusion(
        (n, n), D, r, boundary="dirichlet", extent=(side, side)
    )
    return lrp.eigs_nonneg_lowrank(reserve, rank=1).eigenvalue


critical = brentq(growth_rate, 1, 5, xtol=1e-8)
theory = np.pi * np.sqrt(2 * D / r)
print(f"Critical side {critical:.6f}; in theory {theory:.6f}")

sides = np.linspace(1.5, 5, 15)
fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(sides, [growth_rate(side) for side in sides], "o-", label="computed")
ax.axvline(theory, color="C1", linestyle="--", label="critical side in theory")
ax.axhline(0, color="grey", linewidth=0.8)
ax.set(xlabel="side of the reserve", ylabel="growth rate")
ax.legend()
plt.show()
