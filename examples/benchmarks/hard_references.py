"""Exact answers on grids too large to expand.

They subtract nothing where it would matter, so a deep well costs them no digits.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from many_axes_family import Case
from scipy import optimize, sparse, stats


class Solved(NamedTuple):
    """A problem, the marginals of its dominant eigenvector, and its root."""

    case: Case
    marginals: list
    #: The random parameters that decide how hard it is.
    note: str
    eigenvalue: float = 0.0


def unit(p):
    return p / p.sum()


def point(n, i):
    return np.eye(1, n, i)[0]


def bits(means):
    return [np.array([1 - p, p]) for p in means]


def scaled(term, factor):
    first = next(iter(term))
    return term | {first: factor * term[first]}


def at_state(shape, state, height):
    """Return the diagonal term that is `height` at one state, and zero elsewhere."""
    return scaled(dict(enumerate(map(point, shape, state))), height)


def gth(rates):
    """Return the stationary law, by Grassmann, Taksar and Heyman's elimination."""
    R = rates.toarray() if sparse.issparse(rates) else np.array(rates, float)
    for k in range(len(R) - 1, 0, -1):
        into, out = np.flatnonzero(R[:k, k]), np.flatnonzero(R[k, :k])
        R[into, k] /= R[k, out].sum()
        R[np.ix_(into, out)] += np.outer(R[into, k], R[k, out])
    law = np.ones(len(R))
    for k in range(1, len(R)):
        law[k] = law[:k] @ R[:k, k]
    return unit(law)


def quasi_stationary(rates, killing):
    """Return the decay rate and the law: a chain reborn from that law keeps it."""
    law, reborn = unit(np.ones(len(killing))), None
    while reborn is None or not np.allclose(law, reborn, rtol=1e-13, atol=0):
        reborn, law = law, gth(rates.toarray() + np.outer(killing, law))
    return law @ killing, law


def perron(matrix):
    """Return the root and the vector of a primitive matrix, by repeated squaring."""
    power = matrix
    for _ in range(60):
        power = unit(power @ power)
    vector = power.sum(axis=1)
    return (matrix @ vector).sum(), vector


def driven_marginal(hub, moves):
    """Return the law of an axis that the autonomous chain `hub` drives.

    Each of `moves` is a rate for each state of the hub, and a matrix on the axis.
    """
    rates = sparse.kron(hub, sparse.identity(moves[0][1].shape[0]))
    rates += sum(sparse.kron(sparse.diags(rate), move) for rate, move in moves)
    return gth(rates).reshape(hub.shape[0], -1).sum(axis=0)


def line_marginals(weights, bonds):
    """Return the marginals of ``prod(weights[k][x[k]] * bonds[k][x[k], x[k + 1]])``."""
    before, after = [np.ones_like(weights[0])], [np.ones_like(weights[-1])]
    for k, bond in enumerate(bonds):
        before.append(unit((before[-1] * weights[k]) @ bond))
        after.append(unit(bonds[-1 - k] @ (after[-1] * weights[-1 - k])))
    return list(map(unit, np.array(before) * weights * after[::-1]))


def total_marginals(weights, of_total):
    """Return the marginals of ``prod(weights[k][x[k]]) * of_total[sum(x)]``."""
    laws = list(map(unit, weights))
    others = (reduce(np.convolve, laws[:k] + laws[k + 1 :]) for k in range(len(laws)))
    return [
        unit(law * np.correlate(of_total, rest))
        for law, rest in zip(laws, others, strict=True)
    ]


class OneCell:
    """A Kronecker sum A of Metzler matrices, with extra growth at one cell.

    If that lifts the root to r, the eigenvector is the integral over t of
    ``exp(t (A - r))`` on the cell, which is a product over the axes at each t.
    `least_gap` is a lower bound on the lift.
    """

    def __init__(self, matrices, cell, least_gap):
        step = 0.1  # of the trapezoidal rule in log t
        self.times = np.exp(np.arange(-40, np.log(40 / least_gap), step))
        self.widths, self.least_gap = step * self.times, least_gap
        self.top, self.stay, self.flows = 0.0, 1.0, []
        for A, i in zip(matrices, cell, strict=True):
            top = np.linalg.eigvals(A).real.max()
            self.flows.append(self._flow(A - top * np.eye(len(A)), i))
            self.top, self.stay = self.top + top, self.stay * self.flows[-1][:, i]

    def _flow(self, A, i):
        """Return column i of ``exp(t A)`` at each time, by uniformisation."""
        rate = -A.diagonal().min()
        jump, states = np.eye(len(A)) + A / rate, [point(len(A), i)]
        for _ in range(int(rate * self.times[-1]) + 40):
            states.append(jump @ states[-1])
        counts = np.arange(len(states))
        return stats.poisson.pmf(counts, rate * self.times[:, None]) @ states

    def _weights(self, gap):
        return self.widths * np.exp(-gap * self.times)

    def height(self, gap):
        """Return the growth at the cell that lifts the root by `gap`."""
        return 1 / (self._weights(gap) @ self.stay)

    def gap(self, height):
        return optimize.brentq(
            lambda gap: self.height(gap) - height, self.least_gap, height, xtol=1e-14
        )

    def marginals(self, gap):
        masses = np.array([flow.sum(axis=1) for flow in self.flows])
        weights = self._weights(gap) * masses.prod(axis=0)
        pairs = zip(masses, self.flows, strict=True)
        return [unit(weights / mass @ flow) for mass, flow in pairs]
