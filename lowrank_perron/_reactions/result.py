"""What solving a reaction network returns."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._memory import require_memory
from .._results.result import PerronResult
from .._types import Array, Shape
from .._warnings import ConvergenceWarning, warn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NetworkResult(PerronResult):
    """A `PerronResult` that is read by the names of species.

    ``proven`` and ``error_bound`` speak of the whole network, with no bounds. Where
    only the chain within `bounds` is proved, ``proven`` is False and ``message`` has
    that bound.

    Attributes
    ----------
    bounds : dict
        The largest count of each species on the grid.
    edge_mass : float
        The probability that a bound withholds a reaction, in the long run or on the
        way there, summed over the bounds. It includes the states that were left out.
    axes : tuple of tuple of str
        The species on each axis of ``eigenmatrix``. Constant ones are on none.
    states : tuple of ndarray
        For each axis, the counts of its species, with a row for each index.

    Examples
    --------
    >>> from lowrank_perron import reaction_network
    >>> network = reaction_network([("-> X", 3), ("X ->", 1)])
    >>> result = network.stationary_distribution()
    >>> round(result.mean("X"), 8), result.marginal("X")[:3].round(4)
    (3.0, array([0.0498, 0.1494, 0.224 ]))
    """

    bounds: dict[str, int]
    edge_mass: float
    axes: tuple[tuple[str, ...], ...]
    states: tuple[Array, ...]
    #: Of each axis, before any compression.
    _marginals: tuple[Array, ...]
    #: Places with a row for each axis, and their mass, if `uncompressed` is less exact.
    _listed: tuple[Array, Array] | None = None
    #: The error bound for the chain within `bounds`, if nothing more is proved.
    _box_bound: float = math.inf
    #: The species that would grow for ever, but for a given bound.
    _counters: tuple[str, ...] = ()

    def marginal(self, *species: str) -> Array:
        """Return the distribution of one species' count, or of several jointly.

        It comes from the solver's own answer, so the rank does not limit its accuracy.

        Parameters
        ----------
        *species : str
            The names.

        Returns
        -------
        ndarray
            With an axis for each name. Entry k is the probability of k molecules.
        """
        if not species:
            raise TypeError("marginal() needs the name of at least one species.")
        places = [self._find(name) for name in species]
        shape = tuple(self.bounds[name] + 1 for name in species)
        require_memory(
            8.0 * math.prod(shape),
            f"The marginal of {', '.join(species)}",
            "Ask for fewer species at once, or for a mean.",
        )
        self._warn_of_counters(species)
        if self._listed is not None:
            index, p = self._listed
            counts = [x[0] if k is None else x[index[k]] for k, x in places]
            return _summed(counts, p, shape)
        axes = sorted({k for k, _ in places if k is not None})
        if len(axes) > 1:
            joint = np.maximum(self.uncompressed.marginal(*axes), 0)
        else:
            joint = self._marginals[axes[0]] if axes else np.ones(())
        grid = dict(zip(axes, np.indices(joint.shape, sparse=True), strict=True))
        counts = [x[0] if k is None else x[grid[k]] for k, x in places]
        return _summed(counts, joint, shape)

    def mean(self, species: str) -> float:
        """Return the mean count of a species.

        Parameters
        ----------
        species : str
            Its name.

        Returns
        -------
        float
            The mean of `marginal`.
        """
        mean = self._mean(species)
        self._warn_of_counters([species])
        return mean

    def _mean(self, species: str) -> float:
        k, counts = self._find(species)
        return float(counts[0] if k is None else self._marginals[k] @ counts)

    def _warn_of_counters(self, species: Iterable[str]) -> None:
        for s in set(species).intersection(self._counters):
            warn(
                f"{s} only accumulates, so it has no stationary distribution, and was "
                f"held at its bound. The others are right. Pass ignore=[{s!r}].",
                ConvergenceWarning,
            )

    def _find(self, name: str) -> tuple[int | None, Array]:
        """Return a species' axis, if it has one, and its counts along that."""
        if not isinstance(name, str) or name not in self.bounds:
            raise ValueError(
                f"{name!r} is no species of the network. Name one of "
                f"{', '.join(self.bounds)}."
            )
        for k, axis in enumerate(self.axes):
            if name in axis:
                return k, self.states[k][:, axis.index(name)]
        return None, np.array([self.bounds[name]])

    def _summary(self) -> list[tuple[str, str]]:
        rows = dict(super()._summary()[1:])
        if self._box_bound < math.inf:
            rows["proven"] = "False: the proof is for the box alone"
            rows["error_bound"] = f"inf, and {self._box_bound:.1e} for the box alone"
        means = (
            f"{s} unlimited" if s in self._counters else f"{s} {self._mean(s):.6g}"
            for s in self.bounds
        )
        return [
            ("means", ", ".join(means)),
            ("bounds", ", ".join(f"{s} {n}" for s, n in self.bounds.items())),
            ("edge_mass", f"{self.edge_mass:.1e}"),
            *rows.items(),
        ]


def _summed(counts: list[Array], p: Array, shape: Shape) -> Array:
    """Add up the probabilities of the states that have the same counts."""
    cells = np.broadcast_to(np.ravel_multi_index(counts, shape), p.shape)
    return np.bincount(cells.ravel(), p.ravel(), math.prod(shape)).reshape(shape)
