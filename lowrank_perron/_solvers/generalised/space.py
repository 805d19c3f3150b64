"""A subspace of sources for ``K = F @ inv(M)``, and what can be read from it.

The orthonormal rows V are kept with their fluxes ``Z = inv(M) V`` and their images
``W = F Z``. Grown by residuals, it is a Krylov space; grown by corrected residuals, it
is Davidson's (Morgan and Scott, SIAM J. Sci. Stat. Comput. 7, 1986).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._factored import orthogonalised
from ..._types import EPS, Array

#: Maps a source to its flux, and to the source of the next generation.
Cycle = Callable[[Array], tuple[Array, Array]]

_LEAST_NEW = 64 * EPS  # what remains of a vector that the space already holds


class Mode(NamedTuple):
    """The rightmost Ritz pair."""

    value: float
    coefficients: Array
    residual: Array
    #: The least that ``value - K`` stretches any other direction of the space.
    separation: float
    #: The residual that round-off alone would leave.
    noise: float

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residual))


class SourceSpace:
    """It starts from `source`, and holds at most `capacity` vectors."""

    def __init__(self, cycle: Cycle, source: Array, size: int, capacity: int) -> None:
        self.cycle, self.capacity, self.count = cycle, min(capacity, len(source)), 0
        # Memory is only taken for the rows that come to be written.
        self._V, self._W = np.empty((2, self.capacity, len(source)))
        self._Z, self._H = (
            np.empty((self.capacity, size)),
            np.empty((self.capacity,) * 2),
        )
        #: The largest norm of the flux of a unit source.
        self.gain = 0.0
        self.extend(source)

    def extend(self, direction: Array) -> bool:
        """Add a direction. Return False if there is no room, or nothing new in it."""
        m, first = self.count, float(np.linalg.norm(direction))
        _, direction, length = orthogonalised(direction, self._V[:m])
        if m == self.capacity or not _LEAST_NEW * first < length < np.inf:
            return False
        self._V[m] = direction / length
        self._Z[m], self._W[m] = self.cycle(self._V[m])
        self._H[: m + 1, m] = self._V[: m + 1] @ self._W[m]
        self._H[m, :m] = self._W[:m] @ self._V[m]
        self.count += 1
        self.gain = max(self.gain, float(np.linalg.norm(self._Z[m])))
        return True

    def mode(self) -> Mode:
        """Return the Ritz pair, with the real part of its value."""
        H = self._H[: self.count, : self.count]
        value = float(np.linalg.eigvals(H).real.max())
        _, s, Vt = np.linalg.svd(H - value * np.eye(self.count))
        separation = min([abs(value), *s[-2:-1]])
        noise = EPS * self.count * (s[0] + abs(value))
        return Mode(value, Vt[-1], -self._shifted(value, Vt[-1]), separation, noise)

    def flux(self, coefficients: Array) -> Array:
        """Return the flux of the source with these coefficients."""
        return coefficients @ self._Z[: len(coefficients)]

    def respond(self, shift: float, source: Array) -> tuple[Array, Array]:
        """Solve ``(shift - K) w = source``. Return w in V, and the residual."""
        m = self.count
        c = np.linalg.solve(shift * np.eye(m) - self._H[:m, :m], self._V[:m] @ source)
        return c, source - self._shifted(shift, c)

    def unexplained(self, mode: Mode, source: Array) -> Array:
        """Return the residual of ``(k - K) w + a x = source``, for the mode (k, x)."""
        m, y = self.count, mode.coefficients
        bordered = np.zeros((m + 1, m + 1))
        bordered[:m, :m] = mode.value * np.eye(m) - self._H[:m, :m]
        bordered[:m, m] = bordered[m, :m] = mode.value * y
        *c, a = np.linalg.lstsq(bordered, np.append(self._V[:m] @ source, 0), None)[0]
        kept = mode.value * (c + a * y)
        return source - kept @ self._V[:m] + c @ self._W[:m]

    def _shifted(self, shift: float, c: Array) -> Array:
        return (shift * c) @ self._V[: len(c)] - c @ self._W[: len(c)]
