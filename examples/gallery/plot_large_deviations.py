"""
How a glass falls silent: a large-deviation function
====================================================

In the East model a spin may flip only while the one before it is up. Weight each
history by ``exp(-s K)``, where K counts its flips. The Perron root of this tilted
generator is the scaled cumulant generating function of K, and minus its slope is the
rate of flips. At s = 0 the slope jumps: the least bias against activity makes the whole
chain freeze.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

sites = 10 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 40
density = 0.3
flips = np.array([[0, 1 - density], [density, 0]])  # on columns: [to, from]
is_up = np.array([0.0, 1.0])


def constrained(factor):
    terms = [{0: factor}] + [{k - 1: is_up, k: factor} for k in range(1, sites)]
    return lrp.KroneckerOperator(terms, grid_shape=(2,) * sites)


def tilted(s):
    return constrained(np.exp(-s) * flips - np.diag(flips.sum(axis=0)))


biases = np.linspace(-0.3, 0.3, 12)
roots = np.array(
    [
        lrp.eigs_nonneg_lowrank(tilted(s), return_eigenvectors=False).eigenvalue
        for s in biases
    ]
)

# %%
# The histories that dominate at a given s are those of another chain, the conditioned
# process. Its stationary law is the product of the right and the left eigenvector.

profiles, activities = {}, {}
for s in -0.2, 0.2:
    result = lrp.eigs_nonneg_lowrank(tilted(s), left=True)
    law = result.eigenmatrix * result.left
    profiles[s] = np.array([law.marginal(k)[1] for k in range(sites)]) / law.sum()
    activities[s] = result.sensitivity(constrained(np.exp(-s) * flips))
    print(f"At s = {s}: {activities[s] / sites:.4f} flips a site, in unit time")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(biases, roots / sites, ".-")
left.set(xlabel="bias s", ylabel="root, over the number of sites")
for s, profile in profiles.items():
    right.plot(profile, ".-", label=f"s = {s}")
right.axhline(density, color="grey", linestyle=":", label="no bias")
right.set(xlabel="site", ylabel="share of the time that it is up")
right.legend()
plt.show()
