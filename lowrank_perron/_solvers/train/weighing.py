"""Which norm a run sweeps in, and how its weights follow the iterate."""

from __future__ import annotations

import math

import numpy as np

from ..._results import cores as tt
from ..._types import EPS, Array
from .problem import Problem, marginals
from .sites import SHORT
from .weights import Norm, RareWeigher, Weigher

_DAMPING = 0.5  # below 0.4 the bases are too oblique, and above 0.7 wells are unstable
#: The odds of the old weights to the new marginal, on a chain's short axes. That can
#: flip in one pass, and weights that followed at once would make the next unstable.
_MEMORY = 2.0
_STIFF = 1e-3  # the rate of leaving a typical state, over the largest entry
_MOST_INFLATION = 500.0  # of the operator's norm, by the damping
_WORTH_REWEIGHING = 1.03  # the factor by which it must lower the norm of a marginal


class Weighing:
    """The weights of a run from `starts`. A deep one resolves the `observed` states."""

    def __init__(
        self,
        problem: Problem,
        starts: list[tt.Cores],
        is_deep: bool,
        observed: tt.Cores | None,
    ) -> None:
        has_rivals, self._is_deep = len(starts) > 1, is_deep
        wells = [*map(marginals, starts if is_deep or has_rivals else problem.starts)]
        if problem.wells.between and not is_deep:
            wells = [*(wells if has_rivals else []), problem.wells.between]
        #: For each axis, where its mass may be.
        self.guides = [np.mean(axis, axis=0) for axis in zip(*wells, strict=True)]
        self.is_symmetric = bool(problem.scaling) and not is_deep
        #: Set whenever a weight is, for the caller to clear.
        self.has_changed = True
        # In a drift, weights that rise towards a worse mode would make spurious roots.
        self._covers_wells = has_rivals and bool(
            problem.equation.is_chain or problem.killing
        )
        self._is_chain = problem.equation.is_chain
        if problem.scaling and self.is_symmetric:
            self.first = Norm(problem.scaling, problem.scaling)
            return
        patterns = [site.pattern for site in problem.sites]
        kind, guides = (
            (RareWeigher, self._focus(observed)) if is_deep else (Weigher, self.guides)
        )
        self._weighers = list(map(kind, patterns, guides))
        is_given = not has_rivals and starts[0] is not problem.starts[0]
        masses = marginals(starts[0]) if is_given else self.guides
        weights = list(map(Weigher.for_marginal, self._weighers, masses))
        self.first = Norm(weights, weights, 1.0 if is_deep else _damping(problem))

    def _focus(self, observed: tt.Cores | None) -> list[Array]:
        """Return the marginals of the states that a function counts."""
        if not observed:
            return [0 * p for p in self.guides]
        guides = [p + EPS**2 for p in self.guides]
        return marginals(tt.scaled([np.abs(core) for core in observed], guides))

    def reweigh(
        self, k: int, core: Array, weight: Array, ahead: Array, behind: Array
    ) -> Array | None:
        """Return new weights for an axis, if they would help. See `sweep.Reweigh`."""
        if self.is_symmetric:
            return None
        if self._is_deep:
            mass = np.sqrt(np.einsum("isp,isp->i", core, core)) * weight
        else:
            mass = np.abs(ahead @ core @ behind) * weight
            mass = mass / mass.sum() + self._covers_wells * self.guides[k]
            if self._is_chain and len(weight) <= SHORT:
                mass += _MEMORY * weight**2
        new = self._weighers[k].for_marginal(mass)
        gain = np.linalg.norm(mass / weight) / np.linalg.norm(mass / new)
        if not (self._is_deep or gain > _WORTH_REWEIGHING):
            return None
        self.has_changed = True
        return new


def _damping(problem: Problem) -> float:
    """Return the usual damping, or less of it where it would do harm."""
    # It would mix the classes of a total. And near a product it is not needed, while
    # the error of its oblique projection grows with the fastest rate.
    is_stiff = problem.wells.pace * len(problem.sites) < _STIFF
    if problem.totals or (is_stiff and len(problem.starts) == 1):
        return 1.0
    # It raises the norm of a killing that reads k axes by ((g + 1 / g) / 2)**k.
    count = sum(np.ptp(core, axis=1).any() for core in problem.killing or ())
    most = _MOST_INFLATION ** (1 / max(count, 1))
    return max(_DAMPING, most - math.sqrt(most**2 - 1))
