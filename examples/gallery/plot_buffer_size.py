"""
A buffer for a loss of one in a trillion
========================================

Packets pass through two queues in line, and are lost when the first is full. How large
must the buffers be to lose at most one packet in 1e12? An error of 1e-4 in norm says
nothing of such a probability, so ``tails=True`` asks for every marginal probability to
a small relative error.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import lowrank_perron as lrp

load = 0.8 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 0.95
target = 1e-12


def first_queue(capacity, **keywords):
    """Return the distribution of the first queue's length."""
    up, down = (sparse.eye(capacity + 1, k=k) for k in (1, -1))
    line = lrp.MarkovGenerator([(load * up, None), (down, up), (None, down)])
    return lrp.stationary_distribution(line, **keywords).eigenmatrix.marginal(0)


# %%
# Arrivals are Poisson, so they see the stationary distribution, and the loss is the
# probability that the first queue is full. It falls by nearly the load for each place
# added, which gives the next size to try.

losses, capacity = {}, 20
while capacity not in losses:
    losses[capacity] = first_queue(capacity, tails=True)[-1]
    print(f"capacity {capacity}: loss {losses[capacity]:.4e}")
    capacity += int(np.ceil(np.log(target / losses[capacity]) / np.log(load)))
print(f"{capacity} places are enough.")

# %%
# The whole tail of that queue.

fig, ax = plt.subplots(layout="constrained")
ax.semilogy(first_queue(capacity, tails=True), label="first queue")
ax.axhline(target, color="grey", linestyle=":", label="target")
ax.set(xlabel="packets", ylabel="probability")
ax.legend()
plt.show()
