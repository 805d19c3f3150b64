"""
Choosing a rank with the estimator
==================================

How many terms does a habitat need? `LowRankPerron` follows scikit-learn's conventions,
so one model can be refitted at each rank, starting from its last fit.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

import lowrank_perron as lrp
from lowrank_perron.estimator import LowRankPerron

n = 60 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 200
habitat = lrp.gallery.patchy_habitat(n)

model = LowRankPerron(warm_start=True, random_state=0)
ranks = range(1, 8)
results = [model.set_params(rank=rank).fit(habitat).result_ for rank in ranks]
estimates = np.array([result.error_estimate for result in results])

# %%
# With ``rank=None`` the model makes the choice itself.

chosen = clone(model).set_params(rank=None, rank_tol=1e-3).fit(habitat)
print(f"{chosen} takes rank {chosen.U_.shape[1]}")
print(f"Its eigenvalue is {chosen.eigenvalue_:.8f}")

# %%
# A solve at full size gives the true errors, and the SVD the least that any matrix of
# each rank can have.

exact = lrp.baselines.eigs(habitat, sigma=11)[1]
errors = np.array([np.linalg.norm(r.eigenmatrix.toarray() - exact) for r in results])
singular_values = np.linalg.svd(exact, compute_uv=False)
least = np.array([np.linalg.norm(singular_values[rank:]) for rank in ranks])
print("rank  estimate  true error  SVD")
for row in zip(ranks, estimates, errors, least, strict=True):
    print("{:4}  {:8.1e}  {:10.1e}  {:.1e}".format(*row))

fig, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.semilogy(ranks, errors, "o-", label="true error")
ax.semilogy(ranks, estimates, "x", markersize=11, label="error_estimate")
ax.semilogy(ranks, least, "k:", label="SVD, with negative entries")
ax.set(xlabel="rank", ylabel="relative error")
ax.legend()
plt.show()
