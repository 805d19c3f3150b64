"""Indexing a train by the rules of numpy, computing only the entries asked for.

numpy cannot be left to apply its rules to a view of stride zero, as a train may have
more axes and more entries than any array.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._memory import require_memory
from .._types import Array, Shape
from . import cores as tt
from .queries import FROM_FACTORS

_BATCH = 2**15  # entries evaluated together: their partial products stay in cache


def indexed(x: tt.Cores, order: Shape, key: Any) -> Any:
    """Index the array whose axis ``order[k]`` is held by core k."""
    grid = tuple(x[k].shape[1] for k in np.argsort(order))
    parts, lengths = _expanded(key, grid), iter(grid)
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    try:
        joint = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise IndexError(f"Index arrays of shapes {shapes} do not broadcast.") from None

    # The arrays share one group of axes: in their place if adjacent, or else first.
    places = [k for k, part in enumerate(parts) if isinstance(part, np.ndarray)]
    adjacent = places and places[-1] - places[0] == len(places) - 1
    groups: dict[int, Shape] = {} if adjacent else {-1: joint}
    indices = []
    for k, part in enumerate(parts):
        if part is None:
            groups[k] = (1,)
        elif isinstance(part, slice):
            indices.append((k, np.arange(*part.indices(next(lengths)))))
            groups[k] = indices[-1][1].shape
        elif part is not Ellipsis:
            group = places[0] if adjacent else -1
            indices.append((group, _in_range(part, next(lengths), len(indices))))
            groups[group] = joint
    shape = sum(groups.values(), ())
    size = math.prod(shape)
    require_memory(16 * math.prod(map(float, shape)), "This index", FROM_FACTORS)

    indices = [indices[axis] for axis in order]
    if not size:
        return np.empty(shape)
    if not joint:
        kept = [core[:, index] for core, (_, index) in zip(x, indices, strict=True)]
        if all(core.ndim == 2 for core in kept):
            return np.full(shape, tt.contracted(kept))[()]
        sliced = [group for group, index in indices if index.ndim]
        return tt.to_dense(tt.merged(kept)).transpose(np.argsort(sliced)).reshape(shape)

    result = np.empty(size)
    sizes = [math.prod(group) for group in groups.values()]
    for start in range(0, size, _BATCH):
        flat = np.arange(start, min(start + _BATCH, size))
        where = dict(zip(groups, np.unravel_index(flat, sizes), strict=True))
        states = [np.broadcast_to(i, groups[g]).flat[where[g]] for g, i in indices]
        result[flat] = tt.entries(x, np.array(states).T)
    return result.reshape(shape)


def _expanded(key: Any, shape: Shape) -> list[Any]:
    """Return one slice or integer array an axis, among any None and Ellipsis.

    An Ellipsis stays, since even an empty one parts the arrays on either side.
    """
    given = [_as_part(part) for part in (key if isinstance(key, tuple) else (key,))]
    dots = sum(part is Ellipsis for part in given)
    spare = len(shape) - sum(map(_axes_taken, given))
    if dots > 1:
        raise IndexError("An index can have only one ellipsis.")
    if spare < 0:
        raise IndexError(f"Too many indices for a train of {len(shape)} axes.")
    parts: list[Any] = []
    axis = 0
    for part in given if dots else [*given, Ellipsis]:
        taken = spare if part is Ellipsis else _axes_taken(part)
        if part is Ellipsis:
            parts += [part, *[slice(None)] * spare]
        elif isinstance(part, np.ndarray) and part.dtype == bool:
            if part.shape != shape[axis : axis + taken]:
                raise IndexError(
                    f"A boolean index of shape {part.shape} does not match axes of "
                    f"lengths {shape[axis : axis + taken]}."
                )
            parts += part.nonzero()
        else:
            parts.append(part)
        axis += taken
    return parts


def _as_part(part: Any) -> Any:
    if part is None or part is Ellipsis or isinstance(part, slice):
        return part
    array = np.asarray(part)
    if array.dtype == bool and array.ndim:
        return array
    if array.dtype.kind not in "iu" and array.size:
        raise IndexError(
            "An index must be made of integers, slices, an ellipsis, None, and arrays "
            f"of integers or booleans, got {part!r}."
        )
    return array.astype(np.intp, copy=False)


def _axes_taken(part: Any) -> int:
    if part is None or part is Ellipsis:
        return 0
    return part.ndim if isinstance(part, np.ndarray) and part.dtype == bool else 1


def _in_range(index: Array, length: int, axis: int) -> Array:
    outside = (index < -length) | (index >= length)
    if outside.any():
        raise IndexError(
            f"Index {index[outside][0]} is out of bounds for axis {axis} with size "
            f"{length}."
        )
    return index % length
