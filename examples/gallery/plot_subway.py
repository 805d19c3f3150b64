"""
A walker in a city with a subway
================================

Where does a random walker spend the day, once a subway opens? The streets are a
Markov grid of two terms. The subway changes only a few rows of the transition matrix,
so it is a sparse correction, and the sum is still solved in factors.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import lowrank_perron as lrp

n = 31 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 101

# %%
# At each crossing the walker picks an axis and steps along it, with a slight pull
# towards the centre. The two axes are independent, so the answer has rank one.

forward = 0.5 - np.linspace(-1, 1, n) * 4 / n
forward[[0, -1]] = 1, 0
walk = sparse.diags([1 - forward[1:], forward[:-1]], [-1, 1])
streets = lrp.MarkovGrid([walk, None], [None, walk])
before = lrp.stationary_distribution(streets)

# %%
# At the central station the walker takes a train with probability 0.8, to one of two
# suburbs. State (i, j) has the number ``i * n + j``, and the operator acts on
# distributions, so the column of the station holds the moves out of it.

centre, suburbs = (n // 2, n // 2), [(n // 6, n // 4), (5 * n // 6, 2 * n // 3)]
at_station = np.zeros((n, n))
at_station[centre] = 1
change = -0.8 * streets.apply(at_station)
for suburb in suburbs:
    change[suburb] += 0.4
links = sparse.coo_array(change.reshape(-1, 1)) @ sparse.coo_array(
    at_station.reshape(1, -1)
)
city = streets + lrp.SparseOperator(links, (n, n))
after = lrp.stationary_distribution(city, rank_tol=1e-3)

downtown = np.abs(np.arange(n) - n // 2) <= n // 8
shares = [result.eigenmatrix.expect(downtown, downtown) for result in (before, after)]
print(f"Time spent downtown: {shares[0]:.1%} before, {shares[1]:.1%} after")
print(f"Rank: {before.rank} before, {after.rank} after")

# %%
# A city of this size can be checked at full size.

exact = lrp.baselines.eigs(city, sigma=1 + 1e-8)[1]
exact /= exact.sum()
error = np.linalg.norm(after.eigenmatrix.toarray() - exact) / np.linalg.norm(exact)
print(f"Error {error:.1e}, estimated as {after.error_estimate:.1e}")

fig, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
lrp.plot.eigenmatrix(before, ax=axes[0]).set_title("Streets only")
lrp.plot.eigenmatrix(after, ax=axes[1]).set_title("With the subway")
for suburb in suburbs:
    axes[1].plot(*zip(centre, suburb, strict=True), "w:", linewidth=1)
plt.show()
