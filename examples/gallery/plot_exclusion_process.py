"""
Traffic in one lane, with 10^15 states
======================================

Particles hop along a lane of 50 sites, one to a site, as ribosomes do along a strand of
mRNA. The rates at which they enter and leave decide whether the lane is nearly empty,
jammed, or carries all it can. Each site is an axis of two states.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

sites = 18 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 50
fill, empty = np.eye(2, k=1), np.eye(2, k=-1)


def solve(inflow, outflow):
    events = [{k: empty, k + 1: fill} for k in range(sites - 1)]
    events += [{0: inflow * fill}, {sites - 1: outflow * empty}]
    chain = lrp.MarkovGenerator(events, grid_shape=(2,) * sites)
    return lrp.stationary_distribution(chain).eigenmatrix


phases = {
    "light": solve(0.2, 0.7),
    "jammed": solve(0.7, 0.2),
    "greatest current": solve(1, 1),
    "a wandering jam": solve(0.25, 0.25),
}
densities = {
    name: np.array([X.marginal(k)[1] for k in range(sites)])
    for name, X in phases.items()
}

# %%
# With unit rates the density of the last site is the current, which is known exactly.

current, exact = densities["greatest current"][-1], (sites + 2) / (4 * sites + 2)
print(f"The greatest current is {current:.8f}, and exactly {exact:.8f}")

# %%
# With equal, low rates the mean density is a straight line, but no state looks like
# that. Each has a light part and a jam, with a front that may be anywhere. The cores
# are nonnegative, so such states can be drawn exactly: one is a row of the lower panel.

states = phases["a wandering jam"].sample(40, rng=0)

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
for name, density in densities.items():
    above.plot(density, ".-", label=name)
above.set(ylabel="density", ylim=(0, 1))
above.legend(fontsize="small", ncols=4, loc="upper center")
below.imshow(states[np.argsort(states.sum(axis=1))], cmap="Greys", aspect="auto")
below.set(xlabel="site", ylabel="samples of a wandering jam", yticks=[])
plt.show()
