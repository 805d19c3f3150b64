"""
The entropy of hard squares
===========================

In how many ways can a lattice be filled so that no two neighbours are both occupied?
The count grows by a constant factor for each site. On a strip it is the Perron root of
the transfer matrix from one row to the next, which is given here by its cores, as a
matrix product operator. The ratio of the roots of two successive widths tends to that
constant.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

widest = 9 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 41
BAXTER = 1.5030480824753323  # the constant, as Baxter computed it


def transfer(width):
    """A bond says if the last column is empty, or full in the new row or the old."""
    core = np.zeros((3, 2, 2, 3))  # bond behind, new row, old row, bond ahead
    core[:, 0, 0, 0] = core[[0, 2], 1, 0, 1] = core[[0, 1], 0, 1, 2] = 1
    last = core.sum(axis=3, keepdims=True)
    return lrp.TrainOperator([core[:1], *[core] * (width - 2), last])


def root(width):
    solved = lrp.eigs_nonneg_lowrank(transfer(width), return_eigenvectors=False)
    return solved.eigenvalue


widths = np.array(sorted({3, 4, 5, 6, 7, 8, widest - 1}))
ratios = np.array([root(width + 1) / root(width) for width in widths])
print(f"Widths {widest - 1} and {widest} give {ratios[-1]:.9f}, for {BAXTER:.9f}")

# %%
# The eigenvector is nonnegative, so rows can be drawn from it. These are the first rows
# of a long strip, next to its free end.

rows = lrp.eigs_nonneg_lowrank(transfer(widest)).eigenmatrix.sample(30, rng=0)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.semilogy(widths, np.abs(ratios - BAXTER), "o")
left.set(xlabel="width", ylabel="distance from the constant")
right.imshow(rows, cmap="Greys", aspect="auto")
right.set(xlabel="site", ylabel="independent draws", yticks=[])
plt.show()
