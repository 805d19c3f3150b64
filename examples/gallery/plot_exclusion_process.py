"""
Ribosomes on a strand with a slow site
======================================

Particles hop along a lane of 50 sites, one to a site, which makes 10^15 states. With
equal rates the density is known exactly. One slow site, as a rare codon is for a
ribosome, leaves no formula, but is only one more number in the model.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import lowrank_perron as lrp

sites = 18 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 50
fill, empty = np.eye(2, k=1), np.eye(2, k=-1)


def solve(rates):
    """Return the distribution, given the rate of each hop from one site to the next."""
    events = [{k: rate * empty, k + 1: fill} for k, rate in enumerate(rates)]
    events += [{0: fill}, {sites - 1: empty}]
    chain = lrp.MarkovGenerator(events, grid_shape=(2,) * sites)
    return lrp.stationary_distribution(chain).eigenmatrix


def density(X):
    return np.array([X.marginal(k)[1] for k in range(sites)])


rates = np.ones(sites - 1)
even = density(solve(rates))
rates[sites // 2] = 0.4
X = solve(rates)
jammed = density(X)

# %%
# Particles leave the last site at rate 1, so its density is the current.

print(
    f"Even rates: current {even[-1]:.7f}, exactly {(sites + 2) / (4 * sites + 2):.7f}"
)
print(f"One slow site: current {jammed[-1]:.7f}")

# %%
# A queue forms before the slow site. Each row of the lower panel is an independent
# draw from the stationary distribution.

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(even, ".-", label="even rates")
above.plot(jammed, ".-", label="one slow site")
above.set(ylabel="density", ylim=(0, 1))
above.legend()
below.imshow(X.sample(20, rng=0), cmap="Greys", aspect="auto")
below.set(xlabel="site", ylabel="sample", yticks=[])
plt.show()
