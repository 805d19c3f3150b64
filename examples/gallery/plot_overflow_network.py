"""
Six queues, a billion states
============================

A job that finds its queue full tries the later ones, and is lost if they are all full.
No formula gives this network's stationary distribution, and as an array it would fill
10 GB. As a nonnegative tensor train it takes under a megabyte, and can be summed,
indexed and sampled.
"""

import os
import time

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

queues, n = 6, 9 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 33

start = time.perf_counter()
chain = lrp.gallery.overflow_network(queues, n)
result = lrp.stationary_distribution(chain)
seconds = time.perf_counter() - start

X = result.eigenmatrix
means = [X.expect({k: np.arange(n)}) for k in range(queues)]
print(f"{chain.shape[0]:,} states in {seconds:.1f} s")
print(f"The cores take {sum(core.nbytes for core in X.cores) / 1e6:.2f} MB")
print("Mean lengths:", np.round(means, 5))

# %%
# A job is lost when every queue from its own onwards is full. Such a probability
# involves several axes, so it is read from the signed solution, which is the more
# accurate. As a check, the jobs that are not lost must be those that are served.

is_full = np.arange(n) == n - 1
lost = np.array(
    [
        result.uncompressed.expect(dict.fromkeys(range(k, queues), is_full))
        for k in range(queues)
    ]
)
accepted = (1.2 - 0.1 * np.arange(queues)) @ (1 - lost)
served = sum(1 - X.marginal(k)[0] for k in range(queues))
print("Share lost, by the queue tried first:", lost.round(6))
print(f"Accepted {accepted:.6f} and served {served:.6f} jobs in a unit of time")

# %%
# The cores are nonnegative, so whole states can be drawn exactly.

print(X.sample(3, rng=0))

lrp.plot.marginals(result, axes=[0, 3, 5], labels=["queue 1", "queue 4", "queue 6"])
plt.show()
