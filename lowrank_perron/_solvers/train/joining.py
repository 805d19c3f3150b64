"""Taking neighbouring short axes as one, while the sweeps last.

A visit to a core of two states costs little but its calls. A pair of such axes needs
half the visits and no more arithmetic, and the coupling within it is solved exactly.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..._factored import dense_svd, thin_qr
from ..._results import cores as tt
from ..._types import Array
from .banded import Pattern
from .sites import Site
from .weights import Norm, damped

_FEWEST_AXES = 8  # with fewer, there are no visits worth saving


class Joining:
    """Runs of the axes of `shape`, each with at most `most` states or only one axis.

    A run's index counts its states in C order. The methods take what belongs to the
    single axes, and return the same for the runs.
    """

    def __init__(self, shape: Sequence[int], most: int) -> None:
        starts, size = [0], shape[0]
        are_few = sum(n > 1 for n in shape) < _FEWEST_AXES
        for k, n in enumerate(shape[1:], 1):
            size *= n
            if size > most or are_few:
                starts.append(k)
                size = n
        self._runs = [slice(*ends) for ends in itertools.pairwise([*starts, None])]
        self._parts = [tuple(shape[run]) for run in self._runs]
        self.shape = list(map(math.prod, self._parts))

    def sites(self, sites: Sequence[Site]) -> list[Site]:
        return [functools.reduce(_site_pair, sites[run]) for run in self._runs]

    def cores(self, x: tt.Cores) -> tt.Cores:
        return [functools.reduce(_core_pair, x[run]) for run in self._runs]

    def sums(self, tables: Sequence[Array]) -> list[Array]:
        """Add up arrays whose first axis is the index, within each run."""
        return [functools.reduce(_sum_pair, tables[run]) for run in self._runs]

    def states(self, states: Array) -> Array:
        """Convert each row of indices."""
        pairs = zip(self._runs, self._parts, strict=True)
        indices = (np.ravel_multi_index(tuple(states.T[run]), n) for run, n in pairs)
        return np.column_stack(list(indices))

    def split(self, x: tt.Cores, norm: Norm, cut: float) -> tt.Cores:
        """Undo `cores`. Each new bond drops what is below `cut`, relative in `norm`.

        If any axes were joined, the sum of the result is one, unless it is zero.
        """
        if all(len(parts) == 1 for parts in self._parts):
            return x
        y, cores, R = tt.right_directions(norm.applied(x)), [], np.ones((1, 1))
        for core, parts, w, ones in zip(y, self._parts, *norm[:2], strict=True):
            Q, R = thin_qr(tt.unfolded(tt.absorbed(R, core)))
            core = Q.reshape(-1, len(w), len(R)).swapaxes(0, 1)
            core = damped(core, ones, 1 / norm.damping).swapaxes(0, 1)
            cores += _split_core(core, R, w.reshape(parts), cut)
        return tt.with_unit_sum(cores) or cores


def _split_core(core: Array, ahead: Array, weights: Array, cut: float) -> tt.Cores:
    """Return a core an axis for ``core * weights``, cut by its product with `ahead`."""
    axes = set(range(weights.ndim))
    own = [np.sqrt((weights**2).sum(axis=tuple(axes - {k}))) for k in sorted(axes)]
    # A cut needs weights that are a product, and must allow for their difference.
    ratios = weights.ravel() / functools.reduce(np.kron, own)
    core, cores = core * ratios[:, None], []
    for weight in own[:-1]:
        rows = len(core) * len(weight)
        U, s, _ = dense_svd((core @ ahead).reshape(rows, -1))
        U = U[:, : max(np.count_nonzero(s > cut * ratios.min()), 1)]
        cores.append(U.reshape(len(core), len(weight), -1))
        core = (U.T @ core.reshape(rows, -1)).reshape(U.shape[1], -1, len(ahead))
    return tt.scaled([*cores, core], own)


def _core_pair(a: Array, b: Array) -> Array:
    return tt.absorbed(tt.unfolded(a), b).reshape(len(a), -1, b.shape[2])


def _sum_pair(a: Array, b: Array) -> Array:
    return (a[:, None] + b).reshape(-1, *a.shape[1:])


def _site_pair(first: Site, second: Site) -> Site:
    n = first.size * second.size
    dense = np.tensordot(first.dense, second.dense, (1, 0)).transpose(0, 3, 1, 4, 2, 5)
    dense = dense.reshape(*dense.shape[:2], n, n)
    rows, columns = np.nonzero(dense.any(axis=(0, 1)) | np.eye(n, dtype=bool))
    return Site(Pattern(rows, columns, n), dense[..., rows, columns])
