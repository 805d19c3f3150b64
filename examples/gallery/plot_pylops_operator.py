"""
A pylops operator
=================

Seeds scatter by a convolution, and then grow as well as the soil allows. Does the plant
last? Written with pylops, one generation is a product of operators. The solver reads
its Kronecker terms from the expression, and assembles nothing of full size.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
import pylops
from pylops.signalprocessing import Convolve1D
from scipy.sparse.linalg import eigs

import lowrank_perron as lrp

m, n = (60, 40) if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else (300, 200)
x, y = np.linspace(0, 3, m), np.linspace(0, 2, n)


def scatter(points, wind):
    reach = len(points) // 4
    offsets = np.arange(-reach, reach + 1) * (points[1] - points[0])
    kernel = np.exp(-(((offsets - wind) / 0.2) ** 2))
    return Convolve1D(len(points), kernel / kernel.sum(), offset=reach, method="direct")


def meadow(centre_x, centre_y):
    return pylops.Kronecker(
        pylops.Diagonal(np.exp(-(((x - centre_x) / 0.6) ** 2))),
        pylops.Diagonal(np.exp(-(((y - centre_y) / 0.4) ** 2))),
    )


soil = 1.5 * meadow(1.0, 0.7) + 1.4 * meadow(2.0, 1.3)
generation = soil @ pylops.Kronecker(scatter(x, wind=0.05), scatter(y, wind=0))
print(lrp.as_grid_operator(generation))

result = lrp.eigs_nonneg_lowrank(generation, rank=4)
print(f"Each generation is {result.eigenvalue:.8f} times the last")

reference = eigs(generation, k=1, v0=np.ones(m * n))[0][0].real
print(f"At full size eigs finds {reference:.8f}")

# %%
# It works the other way too: any grid operator becomes a pylops operator, which acts
# on matrices.

step = lrp.as_grid_operator(generation).to_pylops()
later = step**10 @ result.eigenmatrix.toarray()
print(f"After ten generations {np.linalg.norm(later):.1%} of the plants remain")

lrp.plot.eigenmatrix(result, coordinates=(x, y)).set_title("Where the plant holds out")
plt.show()
