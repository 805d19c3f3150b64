"""
A queue with 33 million states
==============================

How many jobs wait in two queues in series, each with room for 4095? This is the tandem
network of the PRISM benchmark suite. Its stationary distribution would fill 268 MB, but
is close to a matrix of low rank, and means come straight from the factors.
"""

import os
import time

import matplotlib.pyplot as plt

import lowrank_perron as lrp

capacity = 255 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 4095


def mean_jobs(X):
    # Row i stands for (i + 1) // 2 jobs in the first queue, and the server's phase.
    return X.expect(lambda i: (i + 1) // 2, None) + X.expect(None, lambda j: j)


start = time.perf_counter()
chain = lrp.gallery.tandem_network(capacity)
result = lrp.stationary_distribution(chain, rank=8)
seconds = time.perf_counter() - start

jobs = mean_jobs(result.eigenmatrix)
print(f"{chain.shape[0]:,} states in {seconds:.2f} s: {jobs:.5f} jobs on average")
print(f"The factors take {(result.U.nbytes + result.V.nbytes) / 1e6:.2f} MB")
print(result)

# %%
# The Quantitative Verification Benchmark Set (CC-BY 4.0) gives the exact mean for a
# capacity of 31.

published = 31.81500388515128
small = lrp.stationary_distribution(lrp.gallery.tandem_network(31), rank=8)
computed = mean_jobs(small.eigenmatrix)
print(f"At capacity 31: {computed:.8f}; published {published:.8f}")

# %%
# The first queue is nearly always full and the second nearly empty, so the plot zooms
# in on that corner of the grid.

ax = lrp.plot.eigenmatrix(result, log=True)
ax.set(xlabel="state of the first queue", ylabel="jobs in the second queue")
plt.show()
