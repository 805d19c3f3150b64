"""
Why the SVD gives negative probabilities
========================================

The truncated SVD is the closest matrix of its rank, so why not compress a distribution
with it? Its first term is positive. Every later term is orthogonal to the first, and so
has both signs, and where the true probabilities are tiny those terms win.
"""

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

chain = lrp.gallery.gene_expression((15, 160))
exact = lrp.baselines.eigs(chain, sigma=1e-8)[1]
exact /= exact.sum()

svd = lrp.baselines.truncated_svd(exact, rank=3)
nonnegative = lrp.stationary_distribution(chain, rank=3).eigenmatrix

# %%
# Nonnegative factors give up a little accuracy. In return they are a mixture of
# product distributions: no event has a negative probability, and they can be sampled.

errors, lowest = {}, {}
for name, X in {"SVD": svd.toarray(), "nonnegative": nonnegative.toarray()}.items():
    errors[name] = np.linalg.norm(X - exact) / np.linalg.norm(exact)
    lowest[name] = X.min()
    print(
        f"{name:>11}: error {errors[name]:.4f}, lowest entry {lowest[name]:.1e}, "
        f"negative entries {np.count_nonzero(X < 0)}"
    )
print("Three draws:", nonnegative.sample(3, rng=1).tolist())

fig, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, name, X in zip(axes, errors, (svd, nonnegative), strict=True):
    lrp.plot.negative_entries(X, ax=ax)
    ax.set(title=f"{name}\n{ax.get_title()}", xlabel="mRNA", ylabel="protein")

# %%
# The factors show the cause: those of the SVD oscillate.

lrp.plot.factors(svd)[0].figure.suptitle("SVD")
lrp.plot.factors(nonnegative)[0].figure.suptitle("Nonnegative")
plt.show()
