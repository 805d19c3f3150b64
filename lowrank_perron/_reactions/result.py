"""What solving a reaction network returns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._memory import require_memory
from .._results.result import PerronResult
from .._types import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NetworkResult(PerronResult):
    """A `PerronResult` that is read by the names of species.

    Its error figures are those of the chain within `bounds`.

    Attributes
    ----------
    bounds : dict
        The largest count of each species on the grid.
    edge_mass : float
        The probability that a bound withholds a reaction, summed over the bounds.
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
        axes = sorted({k for k, _ in places if k is not None})
        if len(axes) > 1:
            joint = np.maximum(self.uncompressed.marginal(*axes), 0)
        else:
            joint = self._marginals[axes[0]] if axes else np.ones(())
        index = dict(zip(axes, np.indices(joint.shape, sparse=True), strict=True))
        counts = [x[0] if k is None else x[index[k]] for k, x in places]
        cells = np.broadcast_to(np.ravel_multi_index(counts, shape), joint.shape)
        return np.bincount(cells.ravel(), joint.ravel(), math.prod(shape)).reshape(
            shape
        )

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
        k, counts = self._find(species)
        return float(counts[0] if k is None else self._marginals[k] @ counts)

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
        return [
            ("means", ", ".join(f"{s} {self.mean(s):.6g}" for s in self.bounds)),
            ("bounds", ", ".join(f"{s} {n}" for s, n in self.bounds.items())),
            ("edge_mass", f"{self.edge_mass:.1e}"),
            *super()._summary()[1:],
        ]
