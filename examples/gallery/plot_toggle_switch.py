"""
A genetic toggle switch
=======================

Two proteins repress each other, so a cell makes one or the other (Gardner, Cantor and
Collins, Nature 403, 2000). How are the cells of a culture shared between the two
states? The network is its list of reactions, and the bounds of the counts are found.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

switch = lrp.reaction_network(
    [
        ("-> U", lambda V: 50 / (1 + V**2.5)),
        ("-> V", lambda U: 16 / (1 + U)),
        ("U ->", 1),
        ("V ->", 1),
    ]
)
result = switch.stationary_distribution()
joint = result.marginal("U", "V")
print(f"Bounds {result.bounds}, with {result.edge_mass:.0e} of the mass on the edge")
print(f"Mean U {result.mean('U'):.4f}, and U leads in {np.tril(joint, -1).sum():.1%}")

# %%
# A box that is guessed too small gives a plausible answer, and a wrong one. It warns.

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    cut = switch.stationary_distribution(bounds=30)
print(f"Cut at 30, mean U is {cut.mean('U'):.4f}. {caught[0].message}")

# %%
# Each state is a well along one axis.

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
image = left.imshow(np.log10(joint[:81, :36].T + 1e-8), origin="lower", aspect="auto")
left.set(xlabel="molecules of U", ylabel="molecules of V")
fig.colorbar(image, label="log10 of the probability")
for species in switch.species:
    right.plot(result.marginal(species), label=species)
right.plot(cut.marginal("U"), "C0:", label="U, cut at 30")
right.set(xlim=(0, 80), ylim=(0, 0.08), xlabel="molecules", ylabel="probability")
right.legend()
plt.show()
