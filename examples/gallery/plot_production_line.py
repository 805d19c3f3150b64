"""
A proved throughput of a production line
========================================

Ten machines work in line, with room for five parts between each and the next. A machine
stops when it has no part to work on, when the buffer after it is full, and when it
breaks down. The line has 1e10 states. What does it produce? A simulation gives a
confidence interval; ``prove=True`` gives bounds that hold.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

longest = 6 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 10
room, failure, repair = 5, 0.01, 0.1

parts, is_up = np.arange(room + 1), [0, 1]
take, put = np.eye(room + 1, k=-1), np.eye(room + 1, k=1)


def line(machines):
    """Return the chain. Machine m is axis 2 m, and its buffers are on either side."""
    events = []
    for m in range(machines):
        finishes, breaks = {2 * m: is_up}, {2 * m: [[0, 0], [failure, 0]]}
        if m > 0:
            finishes[2 * m - 1], breaks[2 * m - 1] = take, parts > 0
        if m < machines - 1:
            finishes[2 * m + 1], breaks[2 * m + 1] = put, parts < room
        events += [finishes, breaks, {2 * m: [[0, repair], [0, 0]]}]
    shape = (2, room + 1) * (machines - 1) + (2,)
    return lrp.MarkovGenerator(events, grid_shape=shape)


# %%
# The last machine finishes parts at rate one while it is up, and has a part. So the
# throughput is the mean of a product of two vectors.

working = {-1: is_up, -2: parts > 0}
throughputs = {}
for machines in sorted({2, 3, 5, longest}):
    result = lrp.stationary_mean(line(machines), working, rtol=1e-2, prove=True)
    throughputs[machines] = result
    low, high = result.bounds
    print(f"{machines} machines: {result.value:.5f}, proved in [{low:.5f}, {high:.5f}]")

# %%
# Each machine alone would make 0.91 parts. Waiting for each other costs far more than
# the breakdowns do.

values = np.array([result.value for result in throughputs.values()])
bounds = np.array([result.bounds for result in throughputs.values()]).T
fig, ax = plt.subplots(layout="constrained")
ax.errorbar(list(throughputs), values, abs(bounds - values), fmt="o-", capsize=6)
ax.set(xlabel="machines", ylabel="parts in unit time, with proved bounds")
plt.show()
