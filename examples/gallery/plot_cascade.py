"""
A cascade of twelve species
===========================

Each species switches on the making of the next, at a rate that saturates. Does noise
build up along the line? The master equation has over 1e18 states, and is solved as a
tensor train.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

length = 5 if os.environ.get("LOWRANK_PERRON_SMALL") else 12


def activation(x):
    return x / (5 + x)


# A propensity's arguments are named after the species that it reads.
steps = [
    ("-> A", 0.7),
    ("-> B", lambda A: activation(A)),
    ("-> C", lambda B: activation(B)),
    ("-> D", lambda C: activation(C)),
    ("-> E", lambda D: activation(D)),
    ("-> F", lambda E: activation(E)),
    ("-> G", lambda F: activation(F)),
    ("-> H", lambda G: activation(G)),
    ("-> J", lambda H: activation(H)),
    ("-> K", lambda J: activation(J)),
    ("-> L", lambda K: activation(K)),
    ("-> M", lambda L: activation(L)),
][:length]
names = "ABCDEFGHJKLM"[:length]
cascade = lrp.reaction_network(steps + [(f"{name} ->", 0.07) for name in names])
result = cascade.stationary_distribution()
print(
    f"{np.prod(result.eigenmatrix.shape, dtype=float):.0e} states, rank {result.rank}"
)

# %%
# The first species is Poisson, so its variance equals its mean. The others inherit
# noise, but saturation damps it, and their ratio of variance to mean levels off.

means, ratios = [result.mean(name) for name in names], []
for name, mean in zip(names, means, strict=True):
    p = result.marginal(name)
    ratios.append(p @ (np.arange(len(p)) - mean) ** 2 / mean)
    print(f"{name}: mean {mean:.4f}, variance over mean {ratios[-1]:.4f}")

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for name in names[0], names[1], names[-1]:
    left.plot(result.marginal(name), ".-", label=name)
left.set(xlim=(0, 25), xlabel="molecules", ylabel="probability")
left.legend(title="species")
right.plot(list(names), ratios, "o-")
right.set(xlabel="species", ylabel="variance over mean")
plt.show()
