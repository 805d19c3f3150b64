"""
The nearest Markov grid
=======================

Is there a simple rule behind a table of observed moves? Here the moves come from a
Markov grid of three terms, and are counted with sampling noise. The error of the
nearest grid falls until it has three terms, and then levels off at the noise.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

n = 5 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 12
rng = np.random.default_rng(0)

A, B = rng.dirichlet(np.full(n, 0.3), size=(2, 3, n))
hidden = lrp.MarkovGrid(list(A), list(B), weights=[0.5, 0.3, 0.2])
truth = hidden.T.to_sparse().toarray()
observed = rng.multinomial(5000, truth) / 5000  # moves counted out of each state


def distance(P):
    return np.linalg.norm(P - truth) / np.linalg.norm(truth)


terms = range(1, 6)
fits = [lrp.nearest_markov_grid(observed, (n, n), count) for count in terms]
for count, fit in zip(terms, fits, strict=True):
    weights = fit.grid.weights.round(2)
    print(f"n_terms={count}: error {fit.error:.3f}, weights {weights}")

# %%
# The grid has far fewer parameters than the table, so it averages the noise away, and
# is closer to the hidden chain than the data are.

grid = fits[2].grid
noise, remaining = distance(observed), distance(grid.T.to_sparse().toarray())
print(f"Distance from the hidden chain: the data {noise:.3f}, the fit {remaining:.3f}")

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
left.plot(terms, [fit.error for fit in fits], "o-", label="nearest grid")
left.axhline(noise, color="C1", linestyle="--", label="sampling noise")
left.set(xlabel="terms", ylabel="distance from the data", xticks=terms, ylim=0)
left.legend()
lrp.plot.eigenmatrix(lrp.stationary_distribution(grid), ax=right)
right.set_title("Stationary distribution of the fit")
plt.show()
