"""Fields on a grid, such as a growth rate, as factors ``F @ G.T``."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._factored import factored_svd
from .._operators.stochastic import input_precision
from .._recovery.cross import Cross, Field, compress, spread
from .._types import EPS, Array, Shape
from .._validation import check_factor_pair, real_array
from .._warnings import warn

EXHAUSTIVE_POINTS = 2**22  # a function is evaluated everywhere on a grid this small
_MAX_SAMPLED_RANK = 128
_FUNCTION_TOL = 1e-12  # formulas lose a few digits, and that noise has full rank


def as_field(value: Any, name: str, coordinates: tuple[Array, Array]) -> Field:
    """Return the factors of a constant, array, factor pair or function of (x, y)."""
    shape = len(coordinates[0]), len(coordinates[1])
    if callable(value):
        F, G = _sample_function(value, name, *coordinates)
    elif (pair := read_pair(value, name, shape)) is not None:
        return pair
    else:
        array = real_array(value, name)
        if array.ndim not in (0, 2) or any(
            size not in (1, full)
            for size, full in zip(array.shape, shape, strict=False)
        ):
            raise ValueError(
                f"{name} has shape {array.shape}, but the grid is {shape}. Pass a "
                "number, an array of the grid's shape, a column or row of it, a tuple "
                "of factors (F, G) or a function of (x, y)."
            )
        F, G = compress(np.atleast_2d(array), input_precision(value))
    if F.shape[1] > _MAX_SAMPLED_RANK:
        warn(
            f"{name} is not low rank: it takes {F.shape[1]} terms, so solving will be "
            "slow. Smooth its edges, or pass a truncated factor pair (F, G)."
        )
    rank = F.shape[1]
    return np.broadcast_to(F, (shape[0], rank)), np.broadcast_to(G, (shape[1], rank))


def read_pair(value: Any, name: str, shape: Shape | None = None) -> Field | None:
    """Return the factors of a pair or a LowRankMatrix, and None for anything else."""
    if hasattr(value, "U") and hasattr(value, "V"):
        value = value.U, value.V
    if not isinstance(value, tuple | list) or len(value) != 2:
        return None
    # A list of two rows is a matrix, unless the grid cannot have two rows.
    is_rows = not any(getattr(item, "ndim", 1) == 2 for item in value)
    if isinstance(value, list) and is_rows and (shape is None or shape[0] == 2):
        return None
    F, G = check_factor_pair(value[0], value[1], (f"{name}[0]", f"{name}[1]"), shape)
    return shorten(F, G)


def shorten(F: Array, G: Array, scale: float | None = None) -> Field:
    """Drop the redundant terms of a pair, or return it as it is if it has none."""
    if scale is None:
        scale = term_norms(F, G).sum()
    svd = factored_svd(F, G)
    rank = max(1, int(np.count_nonzero(svd.s > 16 * EPS * scale)))
    return svd.leading(rank).factors() if rank < F.shape[1] else (F, G)


def term_norms(F: Array, G: Array) -> Array:
    """Return the Frobenius norm of each term."""
    return np.linalg.norm(F, axis=0) * np.linalg.norm(G, axis=0)


def _sample_function(function: Any, name: str, x: Array, y: Array) -> Field:
    def sample(rows: Array, columns: Array) -> Array:
        values = _evaluate(function, name, x[rows], y[columns])
        values = real_array(values, f"{name}(x, y)")
        return np.broadcast_to(values, (len(rows), len(columns)))

    exhaustive = len(x) * len(y) <= EXHAUSTIVE_POINTS
    max_rank = None if exhaustive else _MAX_SAMPLED_RANK
    cross = Cross(sample, (len(x), len(y)), _FUNCTION_TOL, max_rank)
    if exhaustive:
        cross.absorb_everything()
    elif not _absorb_samples(cross):
        raise ValueError(
            f"{name} is not low rank: {_MAX_SAMPLED_RANK} terms do not reproduce it on "
            f"a {len(x)} by {len(y)} grid. Curved or slanted jumps and kinks do this. "
            "Smooth them, use a coarser grid, or pass a factor pair (F, G)."
        )
    return cross.factors()


def _evaluate(function: Any, name: str, x: Array, y: Array) -> Any:
    try:
        values = function(*np.meshgrid(x, y, indexing="ij"))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} failed when called as {name}(x, y) on two arrays: {error} Write "
            "it with numpy functions, or wrap it in np.vectorize."
        ) from error
    if np.shape(values) not in ((), (len(x), len(y))):
        raise ValueError(
            f"{name}(x, y) returned shape {np.shape(values)} for x and y of shape "
            f"{(len(x), len(y))}. Return one value a point."
        )
    return values


def _absorb_samples(cross: Cross) -> bool:
    """Match a grid too large to visit, until fresh samples need no new term."""
    rows, columns = cross.indices
    m, n = len(rows), len(columns)
    side = int(np.sqrt(EXHAUSTIVE_POINTS))
    subgrids = [
        (spread(m, 64), spread(n, 64)),
        (spread(m, side), spread(n, side)),  # meets any patch wider than its spacing
        (spread(m, 5), columns),  # whole lines meet the thinnest stripe
        (rows, spread(n, 5)),
    ]
    if not all(cross.absorb(*subgrid) for subgrid in subgrids):
        return False
    rng = np.random.default_rng(0)
    rank = -1
    while rank < cross.rank:
        rank = cross.rank
        F, G = cross.factors()
        if not cross.absorb(_telling_rows(F, rng), _telling_rows(G, rng)):
            return False
    return True


def _telling_rows(factor: Array, rng: np.random.Generator, count: int = 1024) -> Array:
    """Draw rows at random, favouring those where a term is concentrated or jumps."""
    weights = np.full(len(factor), 1 / len(factor))
    for column in factor.T:
        jumps = np.abs(np.diff(column))
        for feature in (np.abs(column), np.r_[jumps, 0] + np.r_[0, jumps]):
            weights += feature / (feature.sum() or 1) / factor.shape[1]
    return np.sort(np.argsort(rng.exponential(size=len(factor)) / weights)[:count])
