"""
An epidemic threshold
=====================

How contagious must a disease be to spread, and whom does it reach first? While cases
are few, ``dX/dt = beta * contacts(X) - gamma * X``, where ``X[i, j]`` counts the cases
in district i at age j. They grow once ``beta`` exceeds ``gamma`` over the Perron root
of the contacts. The region here is made up.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import lowrank_perron as lrp

districts = 60 if os.environ.get("LOWRANK_PERRON_SMALL") == "1" else 400
km, age = np.linspace(0, 100, districts), np.arange(80)
gamma = 0.2  # recoveries a day

# %%
# Each setting is one Kronecker term: which districts meet there, and which ages.


def bell(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2))


def mixing(points, width):
    weights = bell(points[:, None], points, width)
    return weights / weights.sum(axis=1).max()


suburb, town = 0.3 + bell(km, 30, 15), 0.2 + bell(km, 65, 12)
pupils, workers = bell(age, 12, 7), bell(age, 42, 18)
home = (mixing(km, 2), 3 * mixing(age, 30))
school = (sparse.diags(suburb) @ mixing(km, 4), 7 * pupils[:, None] * mixing(age, 3))
work = (sparse.diags(town) @ mixing(km, 15), 9 * workers[:, None] * mixing(age, 20))

contacts = lrp.KroneckerOperator([home, school, work])
usual = lrp.eigs_nonneg_lowrank(contacts, rank=5)
closed = lrp.eigs_nonneg_lowrank(lrp.KroneckerOperator([home, work]), rank=5)
threshold = gamma / usual.eigenvalue
print(f"It spreads if over {threshold:.2%} of contacts transmit")
print(f"With the schools closed: {gamma / closed.eigenvalue:.2%}")

fig, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, result, title in zip(axes, (usual, closed), ("open", "closed"), strict=True):
    lrp.plot.eigenmatrix(result, coordinates=(km, age), zoom=False, ax=ax)
    ax.set(title=f"Early cases, schools {title}", xlabel="km", ylabel="age")

# %%
# As a check, follow an outbreak at full size, just below and just above the threshold.


def late_growth(beta):
    def flow(_, cases):
        return beta * (contacts @ cases) - gamma * cases

    start = np.ones(contacts.shape[0])
    cases = solve_ivp(flow, (0, 400), start, t_eval=(300, 400), rtol=1e-6).y.sum(axis=0)
    return cases[1] / cases[0]


below, above = late_growth(0.99 * threshold), late_growth(1.01 * threshold)
print(f"Cases over 100 days: times {below:.2f} at 1% below, {above:.2f} at 1% above")
plt.show()
