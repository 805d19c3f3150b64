"""An approximate inverse of ``shift - A`` just right of the root, from PyAMG.

Ruge and Stüben's coarsening is run once. The identity is coarsened beside A, so that
the shift can then move with no new set-up. The eigenproblem on the coarsest level says
where to move it, and gives a start. Nothing here is trusted: a poor hierarchy costs
time alone.
"""

from __future__ import annotations

import functools
import importlib.util
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import _cost as cost
from ..._proof.links import MatrixLinks
from ..._superlu import NO_PIVOTING, SparseLU, sparse_lu
from ..._types import EPS, Array
from ..monitor import Monitor
from .krylov import Effort, rightmost

#: The coarsest level must resolve the dominant modes, and still have a cheap LU. It has
#: one state in so many on a plane, and at most so many states in a solid.
_COARSENING, _SOLID_STATES = 30, 2000
_COARSE_RESIDUAL, _COARSE_SOLVES = 1e-3, 100
_MARGIN = 0.03  # the share of the bound's distance from the root that the shift keeps


def price(entries: float) -> float:
    """Predict a whole solve. It is infinite without PyAMG, which is optional."""
    return cost.multigrid(entries) if entries < 2**31 and _has_pyamg() else math.inf


@functools.cache
def _has_pyamg() -> bool:
    return importlib.util.find_spec("pyamg") is not None


class _Level(NamedTuple):
    matrix: Any
    restriction: Any
    prolongation: Any


class Multigrid(NamedTuple):
    """A V-cycle, and the coarsest level's eigenvector on the whole grid."""

    levels: list[_Level]
    coarsest: SparseLU
    start: Array
    #: About how far the shift is from the root.
    margin: float

    def cycle(self, b: Array, depth: int = 0) -> Array:
        """Return about ``inv(shift - A) @ b``."""
        from pyamg.relaxation.relaxation import gauss_seidel

        if depth == len(self.levels):
            return self.coarsest.solve(b)
        (matrix, R, P), x = self.levels[depth], np.zeros(len(b))
        gauss_seidel(matrix, x, b, sweep="forward")
        x += P @ self.cycle(R @ (b - matrix @ x), depth + 1)
        gauss_seidel(matrix, x, b, sweep="backward")
        return x


def hierarchy(links: MatrixLinks, front: float, monitor: Monitor) -> Multigrid | None:
    """Build the hierarchy of a graph whose widest separator is `front`, or fail."""
    import pyamg

    size, diagonal = len(links.diagonal), links.diagonal
    rows = diagonal + links.push(np.ones(size))
    bound = min(rows.max(), (diagonal + links.outflow).max())
    bound += EPS**0.5 * np.abs(diagonal).max()
    scale, most = (bound - diagonal).max(), size // _COARSENING
    most = most if front**2 <= 4 * size else min(most, _SOLID_STATES)
    # Where the growth is above average the eigenvector is smooth, so constants must be
    # interpolated exactly there.
    guide = sparse.diags(np.maximum(rows, rows.mean()) - diagonal) - links.rates
    *finer, last = pyamg.ruge_stuben_solver(
        _for_pyamg(guide / scale), max_coarse=most
    ).levels
    if last.A.shape[0] > most:
        return None
    matrices = [(sparse.diags(bound - diagonal) - links.rates) / scale]
    masses = [sparse.identity(size, format="csr")]
    for level in finer:
        matrices.append(level.R @ matrices[-1] @ level.P)
        masses.append(level.R @ masses[-1] @ level.P)
    if not (lu := sparse_lu(matrices[-1], **NO_PIVOTING)):
        return None
    with monitor.aside() as aside:
        ritz = rightmost(
            lambda v: lu.solve(masses[-1] @ v),
            np.ones(last.A.shape[0]),
            _COARSE_RESIDUAL,
            Effort(aside, _COARSE_SOLVES),
        )
    if ritz.value.imag or not ritz.value.real > 0:
        return None
    move = (1 - _MARGIN) / ritz.value.real
    matrices = [K - move * mass for K, mass in zip(matrices, masses, strict=True)]
    if not (coarsest := sparse_lu(scale * matrices.pop(), **NO_PIVOTING)):
        return None
    levels, start = [], ritz.vector
    for level, shifted in zip(finer, matrices, strict=True):
        levels.append(_Level(_for_pyamg(scale * shifted), level.R, level.P))
    for level in finer[::-1]:
        start = level.P @ start
    return Multigrid(levels, coarsest, start, scale * _MARGIN / ritz.value.real)


def _for_pyamg(matrix: Any) -> Any:
    matrix = sparse.csr_matrix(matrix)
    matrix.indices = matrix.indices.astype(np.intc, copy=False)
    matrix.indptr = matrix.indptr.astype(np.intc, copy=False)
    return matrix
