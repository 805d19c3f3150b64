"""
R0 and elasticities of the Soay sheep
=====================================

How many daughters does a ewe of St Kilda leave, and which years of her life matter
most to the flock? The model projects numbers by age and by the logarithm of mass. Its
regressions are those of Ellner, Childs and Rees, Data-driven Modelling of Structured
Populations (2016), fitted there to the Soay Sheep Project's censuses.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from scipy.stats import norm

import lowrank_perron as lrp

ages, bins = 22, 100
edges = np.linspace(1.6, 3.7, bins + 1)
z = (edges[1:] + edges[:-1]) / 2


def step(age, next_age, rate, mean, spread):
    """Move sheep from one age to another, with a normal law for their new size."""
    move = np.zeros((ages, ages))
    move[next_age, age] = 1
    sizes = norm.pdf(z[:, None], mean, spread) * (z[1] - z[0])
    return lrp.KroneckerOperator([(move, sizes * rate)])


survivals, births = [], []
for age in range(ages):
    lives = expit(-17 + 6.68 * z - 0.334 * age)
    grown = 1.27 + 0.612 * z - 0.00724 * age
    survivals.append(step(age, min(age + 1, ages - 1), lives, grown, 0.0787))
    breeds = (age > 0) * expit(-7.88 + 3.11 * z - 0.078 * age)
    daughters = lives * breeds * expit(1.11 + 0.184 * age) / 2
    births.append(step(age, 0, daughters, 0.362 + 0.709 * z, 0.159))
P, F = sum(survivals), sum(births)

# %%
# R0 is the largest k with ``F x = k (I - P) x``. The yearly growth rate is the
# eigenvalue of ``P + F``, and its left eigenmatrix is the reproductive value.

identity = lrp.KroneckerOperator([(None, None)], (ages, bins))
generations = lrp.eigs_nonneg_lowrank(F, M=identity - P)
years = lrp.eigs_nonneg_lowrank(P + F, left=True)
R0, growth = generations.eigenvalue, years.eigenvalue
print(f"R0 {R0:.10f}, proved to lie in {generations.eigenvalue_bounds}")
print(f"Growth {growth:.10f}; a generation is {np.log(R0) / np.log(growth):.2f} years")

# %%
# The elasticity of a part of the operator is the derivative along that part, over the
# eigenvalue. Those of all parts sum to one.

by_survival = np.array([years.sensitivity(part) for part in survivals]) / growth
by_birth = np.array([years.sensitivity(part) for part in births]) / growth
print(f"Elasticities: survival {by_survival.sum():.6f}, birth {by_birth.sum():.6f}")

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
value = years.left.toarray()
mesh = left.pcolormesh(np.arange(ages + 1) - 0.5, np.exp(edges), value.T / value.max())
left.set(xlabel="age in years", ylabel="mass in kg", xticks=range(0, ages, 3))
fig.colorbar(mesh, label="relative reproductive value")
right.bar(range(ages), by_survival, label="survival")
right.bar(range(ages), by_birth, bottom=by_survival, label="birth")
right.set(xlim=(-0.6, 14.6), xlabel="age in years", ylabel="elasticity of growth")
right.set_ylim(0, 0.18)
right.legend()
plt.show()
