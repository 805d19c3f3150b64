"""
A parameter sweep, on one machine or many
=========================================

A habitat moves with the climate. How fast can it move before its population is left
behind? Each width of habitat is one joblib task, and within a task each solve starts
from the one before.

The same script runs on a Dask cluster, with no change::

    import runpy

    from dask.distributed import Client
    from joblib import parallel_config

    with Client(scheduler_address), parallel_config(backend="dask"):
        runpy.run_path("examples/gallery/plot_sweep.py", run_name="__main__")
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from joblib import Parallel, delayed

import lowrank_perron as lrp

small = os.environ.get("LOWRANK_PERRON_SMALL") == "1"
n, count = (80, 4) if small else (400, 10)
widths, speeds = np.linspace(0.8, 2, count), np.linspace(0, 1.4, count + 2)
D = 0.25


def habitat(width, speed):
    """Describe the population as seen from the habitat, where it drifts backwards."""
    return lrp.growth_diffusion(
        (n, n),
        D,
        lambda x, y: 3 * np.exp(-(x**2 + y**2) / width**2) - 1,
        velocity=(-speed, 0),
        extent=((-6, 4), (-4, 4)),
        boundary="dirichlet",
    )


def sweep(width):
    """Return the results in order of speed. They hold factors, so they travel light."""
    results, previous = [], None
    for speed in speeds:
        previous = lrp.eigs_nonneg_lowrank(habitat(width, speed), rank=3, v0=previous)
        results.append(previous)
    return results


rows = Parallel(n_jobs=2 if small else -1)(delayed(sweep)(width) for width in widths)

# A warning stays in its worker's log, but each result says how its run went.
converged = all(result.converged for row in rows for result in row)
growth = np.array([[result.eigenvalue for result in row] for row in rows])
print(f"{growth.size} solves on {n} by {n} grids; all converged: {converged}")

# %%
# Drift lowers the growth rate by ``speed**2 / (4 D)``, so the population keeps up while
# the speed is below ``2 sqrt(D * growth at rest)``.

critical = np.sqrt([np.interp(0, -row, speeds**2) for row in growth])
theory = 2 * np.sqrt(D * growth[:, 0])
for row in zip(widths, critical, theory, strict=True):
    print("width {:.2f}: critical speed {:.4f}; in theory {:.4f}".format(*row))

fig, ax = plt.subplots(layout="constrained")
limit = np.abs(growth).max()
mesh = ax.contourf(widths, speeds, growth.T, 15, cmap="RdBu", vmin=-limit, vmax=limit)
fig.colorbar(mesh, label="growth rate")
ax.plot(widths, critical, "k-", label="persistence boundary")
ax.plot(widths, theory, "ko", fillstyle="none", label="theory")
ax.set(xlabel="width of the habitat", ylabel="speed of the habitat")
ax.legend(loc="lower right")
plt.show()
