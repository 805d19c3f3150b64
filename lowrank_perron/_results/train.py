"""An array of many axes that answers questions from its cores."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._memory import require_memory
from .._types import Array, Shape
from .._validation import check_count, check_order, check_rng, real_array
from . import cores as tt
from .arithmetic import Arithmetic
from .draws import draw_states
from .indexing import indexed
from .queries import FROM_FACTORS, axis_values, check_axes, check_sum_keywords

_LISTED_AXES = 6  # the lengths of more would not fit on a line


class TensorTrain(Arithmetic):
    """An array of many axes, held and queried as a train of cores.

    ``X[i, j, k]`` is the product of the matrices ``cores[0][:, i]``,
    ``cores[1][:, j]`` and ``cores[2][:, k]``. Indexing follows numpy and computes
    only the entries asked for. ``c * X`` and ``X / c`` work from the cores. So do
    ``X + Y``, ``X - Y`` and the entrywise ``X * Y`` of two trains, whose bonds add or
    multiply. The whole array is formed only by `toarray`, `ravel` and ``np.asarray``.

    Parameters
    ----------
    cores : sequence of (r, n, s) array_like
        One core an axis, each copied. The bond s of one is the bond r of the next,
        and the bonds at the two ends are 1.
    order : sequence of int, optional
        The axis that each core stands for, if not ``0, 1, 2, ...``. Bonds are
        smaller where coupled axes are neighbours. Every query speaks of the axes,
        whatever the order of the cores.

    Attributes
    ----------
    cores : list of ndarray
        The cores, in float64.
    order : tuple of int
        The axis of each core.

    Examples
    --------
    >>> from lowrank_perron import TensorTrain
    >>> coin = [[[0.25], [0.75]]]
    >>> X = TensorTrain([coin] * 100)
    >>> X.marginal(7)
    array([0.25, 0.75])
    >>> X.expect({0: [0, 1], 99: [0, 1]})  # the first and the last both show 1
    0.5625
    >>> X.sample(5).shape
    (5, 100)
    """

    dtype = np.dtype(np.float64)
    # Makes numpy leave `scalar * X` to us, and not form the array.
    __array_priority__ = 100.0

    def __init__(self, cores: Iterable[ArrayLike], order: Any = None) -> None:
        if not isinstance(cores, Iterable):
            raise TypeError(f"cores must be a list of 3-D arrays, got {cores!r}.")
        self.cores = [
            np.array(real_array(core, f"cores[{k}]", 3), order="C")
            for k, core in enumerate(cores)
        ]
        lefts = [len(core) for core in self.cores]
        rights = [core.shape[2] for core in self.cores]
        if not self.cores or [*lefts, 1] != [1, *rights]:
            raise ValueError(
                f"cores has shapes {[core.shape for core in self.cores]}. Give one "
                "core (r, n, s) an axis, with each s equal to the next r, and with 1 "
                "for the first r and the last s."
            )
        every = range(self.ndim)
        self.order = check_axes(every if order is None else order, self.ndim, "order")
        if len(self.order) != self.ndim:
            raise ValueError(
                f"order has {len(self.order)} axes for {self.ndim} cores. "
                "Name the axis of every core."
            )

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return tuple(self.cores[k].shape[1] for k in np.argsort(self.order))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ``ndim - 1`` bonds between neighbouring cores."""
        return tuple(len(core) for core in self.cores[1:])

    @property
    def rank(self) -> int:
        """The largest bond."""
        return tt.rank(self.cores)

    def sum(self, axis: Any = None, dtype: Any = None, out: None = None) -> Any:
        """Sum the entries.

        Parameters
        ----------
        axis : None, int or tuple of int
            The axes summed over, as in numpy. None sums everything.
        dtype, out : None
            Taken so that ``np.sum(X)`` works.

        Returns
        -------
        float or ndarray
            The total, or a dense array over the other axes.
        """
        check_sum_keywords(dtype, out)
        every = range(self.ndim)
        summed = every if axis is None else check_axes(axis, self.ndim, "axis")
        return self.marginal(*(k for k in every if k not in summed))

    def marginal(self, *axes: int) -> Any:
        """Sum over all axes but the given ones.

        Parameters
        ----------
        *axes : int
            The axes to keep, in the order that the result has them.

        Returns
        -------
        ndarray or float
            The dense sum; the total if no axis is given.

        Raises
        ------
        MemoryError
            If it would not fit.
        """
        kept = check_axes(axes, self.ndim, "axes")
        cores = [
            core if axis in kept else core.sum(axis=1)
            for axis, core in zip(self.order, self.cores, strict=True)
        ]
        if not kept:
            return tt.contracted(cores)
        formed = [axis for axis in self.order if axis in kept]
        return _formed(tt.merged(cores)).transpose([formed.index(k) for k in kept])

    def norm(self) -> float:
        """Compute the Frobenius norm.

        Returns
        -------
        float
            Accurate even where the terms cancel.
        """
        return tt.norm(self.cores)

    def expect(self, *functions: Any) -> float:
        """Compute, for a distribution, the mean of ``f[i] * g[j] * ...``.

        Parameters
        ----------
        *functions : array_like, callable or None
            For each axis in turn: its values, a function of the array of its
            indices, or None for ones. Axes left out at the end get ones. A single
            dict ``{axis: values}`` names the axes instead.

        Returns
        -------
        float
            The weighted sum. It is not divided by ``X.sum()``.
        """
        if len(functions) == 1 and isinstance(functions[0], Mapping):
            axes = check_axes(list(functions[0]), self.ndim, "The keys of functions")
            given = dict(zip(axes, functions[0].values(), strict=True))
        elif len(functions) <= self.ndim:
            given = dict(enumerate(functions))
        else:
            raise ValueError(
                f"Got {len(functions)} functions for {self.ndim} axes. "
                "Give at most one an axis."
            )
        return tt.contracted(
            [
                axis_values(given.get(k), core.shape[1], f"functions[{k}]") @ core
                for k, core in zip(self.order, self.cores, strict=True)
            ]
        )

    def sample(self, size: int, rng: Any = None) -> Array:
        """Draw states with probability proportional to their entries, exactly.

        Nonnegative cores make the array a hidden Markov model, so a draw costs one
        look-up an axis.

        Parameters
        ----------
        size : int
            The number of draws.
        rng : None, int, Generator or RandomState
            The source of randomness. None gives the same draws on every call.

        Returns
        -------
        (size, ndim) ndarray of int
            The index of each draw along each axis.
        """
        size = check_count(size, "size", minimum=0)
        generator = check_rng(rng)
        reached = np.ones(1, dtype=bool)
        for core in self.cores:
            reached = reached @ core.any(axis=1)
        if min(core.min() for core in self.cores) < 0 or not reached[0]:
            raise ValueError(
                "sample needs cores with no negative entry and a nonzero product. "
                "Use a result's eigenmatrix."
            )
        require_memory(
            8 * (2 * self.ndim + 6) * size, f"size={size}", "Draw in batches."
        )
        return draw_states(self.cores, size, generator)[:, np.argsort(self.order)]

    def toarray(self) -> Array:
        """Form the array.

        Returns
        -------
        ndarray
            Of the train's shape.

        Raises
        ------
        MemoryError
            If it would not fit.
        """
        return self.marginal(*range(self.ndim))

    def ravel(self, order: str = "C") -> Array:
        """Form the array as a flat vector.

        Parameters
        ----------
        order : {"C", "F"}
            Whether the last axis or the first varies fastest.

        Returns
        -------
        ndarray
            ``X.toarray().ravel(order)``.
        """
        layout = check_order(order)
        return self.toarray().ravel(layout)

    def __array__(self, dtype: DTypeLike | None = None, copy: Any = None) -> Array:
        if copy is False:
            raise ValueError("copy=False cannot be met: the array must be formed.")
        return np.asarray(self.toarray(), dtype=dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        return indexed(self.cores, self.order, key)

    def _as_train(self) -> tuple[tt.Cores, tuple[int, ...]]:
        return self.cores, self.order

    def _with_cores(self, cores: tt.Cores) -> TensorTrain:
        return TensorTrain(cores, self.order)

    def __repr__(self) -> str:
        return f"<TensorTrain {described(self.shape)}, rank {self.rank}>"


def described(shape: Shape) -> str:
    """Return a shape in words, such as "3 by 4 by 5" or "50 axes of 2"."""
    if len(shape) <= _LISTED_AXES:
        return " by ".join(map(str, shape))
    low, high = min(shape), max(shape)
    return f"{len(shape)} axes of {low}" + (f" to {high}" if high > low else "")


def _formed(cores: tt.Cores) -> Array:
    shape = tt.shape(cores)
    n_bytes = 16 * math.prod(map(float, shape))  # reordering the axes may copy it
    require_memory(n_bytes, f"A dense array ({described(shape)})", FROM_FACTORS)
    return tt.to_dense(cores)
