"""
The mean time to failure of a storage system
============================================

Thirty disks stand on a shelf, and each piece of data is kept on three neighbours. So
data is lost when any three in a row are down. Older disks fail more often, and a disk
is strained while its neighbour is rebuilt. No count of failed disks describes such a
system, which has 1e9 states. How long does it last, and what is a faster repair worth?
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

disks = 12 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 30
failures = np.linspace(0.5, 1.5, disks)  # a year
fail, mend, down = np.eye(2, k=1), np.eye(2, k=-1), [0, 1]


def system(repairs):
    """Return the chain, for so many repairs a year."""
    events = [{k: repairs * mend} for k in range(disks)]
    events += [{k: failures[k] * fail} for k in range(disks)]
    events += [{k: failures[k] * fail, k - 1: down} for k in range(1, disks)]
    return lrp.MarkovGenerator(events, grid_shape=(2,) * disks)


# %%
# The target is a union of products, one for each three in a row.

loss = [{k: down, k + 1: down, k + 2: down} for k in range(disks - 2)]
lifetimes = {}
for repairs in 25, 50, 100:
    result = lrp.passage_time(
        system(repairs), loss, (0,) * disks, rtol=1e-3, prove=True
    )
    lifetimes[repairs] = result
    low, high = result.bounds
    print(f"repair in {365 / repairs:.1f} days: lasts {low:.3f} to {high:.3f} years")

# %%
# Two more disks must fail during one repair, so the time grows nearly as the square of
# the rate of repairs.

fig, ax = plt.subplots(layout="constrained")
ax.plot(list(lifetimes), [float(result) for result in lifetimes.values()], "o-")
ax.set(xlabel="repairs a year", ylabel="mean years to a loss of data")
plt.show()
