"""
Noise in gene expression
========================

How much does a protein's count vary between identical cells? A gene makes mRNA, each
mRNA makes protein, and both decay. Each reaction is one event of a `MarkovGenerator`:
a move of the mRNA count, paired with a move of the protein count.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse, stats

import lowrank_perron as lrp

transcription, translation, mrna_decay, protein_decay = 2.0, 5.0, 1.0, 0.2
mrna, protein = np.arange(25.0), np.arange(300.0)


def birth(counts):
    return sparse.eye(len(counts), k=1)


def death(counts):
    return sparse.diags(counts[1:], -1)


cell = lrp.MarkovGenerator(
    [
        (transcription * birth(mrna), None),
        (mrna_decay * death(mrna), None),
        (translation * mrna, birth(protein)),  # a vector scales the rate
        (None, protein_decay * death(protein)),
    ]
)
result = lrp.stationary_distribution(cell, rank=8)
X = result.eigenmatrix

# %%
# The rates are linear in the counts, so the moments have closed forms.

mean = X.expect(None, protein)
variance = X.expect(None, (protein - mean) ** 2)
exact_mean = transcription * translation / (mrna_decay * protein_decay)
exact_variance = exact_mean * (1 + translation / (mrna_decay + protein_decay))
print(f"Mean {mean:.4f}; in theory {exact_mean:.4f}")
print(f"Variance {variance:.3f}; in theory {exact_variance:.3f}")
print(f"Cells with over twice the mean: {X.expect(None, protein > 2 * mean):.2%}")

# %%
# Protein comes in bursts, so its count is far wider than a Poisson count.

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
lrp.plot.eigenmatrix(result, ax=left).set(xlabel="mRNA", ylabel="protein")
cells, bins = X.sample(5000, rng=0), np.arange(-0.5, 140, 4)
right.hist(cells[:, 1], bins, density=True, color="0.8", label="5000 sampled cells")
right.plot(protein, X.sum(axis=0), label="marginal")
right.plot(protein, stats.poisson.pmf(protein, mean), "--", label="Poisson")
right.set(xlim=(0, 140), ylim=(0, 0.07), xlabel="protein", ylabel="probability")
right.legend()
plt.show()
