"""Arithmetic on tensor trains, held as lists of cores.

Cores of shape ``(r, n, s)``, with a bond of one at either end, stand for the array
``x[i, j, ..., k] = x0[:, i] @ x1[:, j] @ ... @ xd[:, k]``. No function here changes its
arguments, though a result may share cores with them.

Norms and distances go through QR, as inner products lose half the digits where terms
cancel. What a sweep carries from core to core is kept near one by powers of two, so
that no partial product overflows unless the answer does.

References
----------
I. V. Oseledets, Tensor-train decomposition, SIAM J. Sci. Comput. 33 (2011).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._factored import dense_svd, rank_for, safe_norm, thin_qr, triangle
from .._types import Array, Shape

Cores = list[Array]

WEIGHT_FLOOR = 1e-4  # so no slice's noise is magnified more than a hundredfold
WEIGHT_SWEEPS = 3  # further sweeps lower kappa by a few percent


def shape(x: Cores) -> Shape:
    """Return the length of each axis."""
    return tuple(core.shape[1] for core in x)


def rank(x: Cores) -> int:
    """Return the largest bond."""
    return max(core.shape[2] for core in x)


def flipped(x: Cores) -> Cores:
    """Reverse the order of the axes."""
    return [np.ascontiguousarray(core.T) for core in reversed(x)]


def product(vectors: Sequence[Array]) -> Cores:
    """Return the outer product of one vector an axis."""
    return [np.asarray(vector, dtype=float).reshape(1, -1, 1) for vector in vectors]


def times(x: Cores, factor: float) -> Cores:
    """Multiply by a number."""
    return [x[0] * factor, *x[1:]]


def scaled(x: Cores, weights: Sequence[Array]) -> Cores:
    """Multiply entry by entry with the outer product of `weights`."""
    return [core * w[:, None] for core, w in zip(x, weights, strict=True)]


def divided(x: Cores, weights: Sequence[Array]) -> Cores:
    """Divide entry by entry by the outer product of `weights`."""
    return [core / w[:, None] for core, w in zip(x, weights, strict=True)]


def added(x: Cores, y: Cores) -> Cores:
    """Return ``x + y``, whose bonds are the sums of theirs."""
    pairs = enumerate(zip(x, y, strict=True))
    return [joined(a, b, k == 0, k == len(x) - 1) for k, (a, b) in pairs]


def joined(a: Array, b: Array, is_first: bool, is_last: bool) -> Array:
    """Return one core of a sum, from those of its two parts."""
    core = np.zeros((len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2]))
    core[: len(a), :, : a.shape[2]], core[len(a) :, :, a.shape[2] :] = a, b
    core = core.sum(axis=0, keepdims=True) if is_first else core
    return core.sum(axis=2, keepdims=True) if is_last else core


def multiplied(x: Cores, y: Cores) -> Cores:
    """Return ``x * y`` entry by entry, whose bonds are the products of theirs."""
    return [
        np.einsum("aib,cid->acibd", a, b).reshape(len(a) * len(b), a.shape[1], -1)
        for a, b in zip(x, y, strict=True)
    ]


def from_factors(U: Array, V: Array) -> Cores:
    """Return the two cores of ``U @ V.T``."""
    return [U[None], V.T[:, :, None]]


def absorbed(matrix: Array, core: Array) -> Array:
    """Multiply the left bond of `core` by `matrix`."""
    return (matrix @ core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def unfolded(core: Array) -> Array:
    """Return the matrix whose columns are the right bond."""
    return core.reshape(-1, core.shape[-1])


def left_orthogonal(x: Cores) -> Cores:
    """Give all cores but the last orthonormal `unfolded` columns."""
    cores, R, exponent = [], np.ones((1, 1)), 0
    for core in x[:-1]:
        Q, R = thin_qr(unfolded(absorbed(R, core)))
        cores.append(Q.reshape(-1, core.shape[1], Q.shape[1]))
        R, exponent = near_one(R, exponent)
    return [*cores, np.ldexp(absorbed(R, x[-1]), exponent)]


def right_orthogonal(x: Cores) -> Cores:
    """Mirror `left_orthogonal`: the first core holds the norm."""
    return flipped(left_orthogonal(flipped(x)))


def right_directions(x: Cores) -> Cores:
    """Return `right_orthogonal` of some multiple of x, whatever its norm."""
    cores, R = [], np.ones((1, 1))
    for core in flipped(x):
        Q, R = thin_qr(unfolded(absorbed(near_one(R, 0)[0], core)))
        cores.append(Q.reshape(-1, core.shape[1], Q.shape[1]))
    return flipped(cores)


def rounded(x: Cores, tol: float, max_rank: int | None = None) -> Cores:
    """Cut the bonds, to a relative Frobenius error of `tol` if `max_rank` allows.

    The result is left-orthogonal.
    """
    x = right_orthogonal(x)
    size = safe_norm(x[0]) or 1.0
    cores, carry = [], np.array([[1 / size]])
    for core in x[:-1]:
        U, carry = _split(unfolded(absorbed(carry, core)), tol, len(x), max_rank)
        cores.append(U.reshape(-1, core.shape[1], U.shape[1]))
    return [*cores, size * absorbed(carry, x[-1])]


def from_dense(array: Array, tol: float = 0.0, max_rank: int | None = None) -> Cores:
    """Return the cores of `array`, with the meaning of `rounded`."""
    size = safe_norm(array) or 1.0
    cores, rest = [], array.reshape(1, -1) / size
    for n in array.shape[:-1]:
        U, rest = _split(rest.reshape(len(rest) * n, -1), tol, array.ndim, max_rank)
        cores.append(U.reshape(-1, n, U.shape[1]))
    return [*cores, size * rest[..., None]]


def to_dense(x: Cores) -> Array:
    """Form the array. The caller makes sure that it fits."""
    # Meeting in the middle keeps the partial products, which carry a bond, small.
    left, right, exponent = np.ones((1, 1)), np.ones((1, 1)), 0
    first, last = 0, len(x) - 1
    while first <= last:
        if len(left) * x[first].shape[1] <= right.shape[1] * x[last].shape[1]:
            left, exponent = near_one(unfolded(absorbed(left, x[first])), exponent)
            first += 1
        else:
            right = (unfolded(x[last]) @ right).reshape(len(x[last]), -1)
            right, exponent = near_one(right, exponent)
            last -= 1
    return (np.ldexp(left, exponent) @ right).reshape(shape(x))


def entries(x: Cores, states: Array) -> Array:
    """Return the entry at each row of `states`."""
    rows, exponent = np.ones((len(states), 1)), np.zeros(len(states), dtype=np.intc)
    for core, index in zip(x, states.T, strict=True):
        rows = advanced(rows, core, index)
        shift = np.frexp(np.abs(rows) @ np.ones(rows.shape[1]))[1]
        rows, exponent = np.ldexp(rows, -shift[:, None]), exponent + shift
    return np.ldexp(rows[:, 0], exponent)


def advanced(rows: Array, core: Array, index: Array) -> Array:
    """Return ``rows[t] @ core[:, index[t]]`` for each t, by one product a slice."""
    if core.shape[1] == 2:  # both products cost less than sorting the rows
        both = (rows @ core.reshape(len(core), -1)).reshape(2 * len(rows), -1)
        return both.take(2 * np.arange(len(rows)) + index, axis=0)
    order = np.argsort(index, kind="stable")
    ordered, grouped = index[order], rows[order]
    starts = np.flatnonzero(np.diff(ordered, prepend=-1)).tolist()
    result = np.empty((len(rows), core.shape[2]))
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False):
        result[order[start:stop]] = grouped[start:stop] @ core[:, ordered[start]]
    return result


def norm(x: Cores) -> float:
    """Return the Frobenius norm."""
    R, exponent = np.ones((1, 1)), 0
    for core in x:
        R, exponent = near_one(triangle(unfolded(absorbed(R, core))), exponent)
    return float(np.ldexp(abs(R[0, 0]), exponent))


def inner(x: Cores, y: Cores) -> float:
    """Return the Frobenius inner product."""
    gram, exponent = np.ones((1, 1)), 0
    for a, b in zip(x, y, strict=True):
        gram, exponent = near_one(unfolded(a).T @ unfolded(absorbed(gram, b)), exponent)
    return float(np.ldexp(gram[0, 0], exponent))


def distance(x: Cores, y: Cores) -> float:
    """Return the Frobenius norm of ``x - y``: an absolute distance."""
    # Orthogonal trains hold their scale in one place, so neither swamps the other.
    return norm(added(left_orthogonal(x), times(left_orthogonal(y), -1.0)))


def total(x: Cores) -> float:
    """Return the sum of the entries."""
    return contracted([core.sum(axis=1) for core in x])


def with_unit_sum(x: Cores) -> Cores | None:
    """Return ``x / total(x)``, even if no float holds that sum. None if it is zero."""
    cores, left = [], np.ones(1)
    for core in x:
        left, exponent = near_one(left @ core.sum(axis=1), 0)
        cores.append(np.ldexp(core, -exponent))
    return times(cores, 1 / left[0]) if 0 < abs(left[0]) < math.inf else None


def marginals(x: Cores) -> list[Array]:
    """Return, for each axis, the sum over all the others."""
    sums = [core.sum(axis=1) for core in x]
    after = [(np.ones(1), 0)]
    for matrix in sums[:0:-1]:
        after.append(near_one(matrix @ after[-1][0], after[-1][1]))
    result, left, exponent = [], np.ones(1), 0
    for core, matrix, (right, shift) in zip(x, sums, after[::-1], strict=True):
        result.append(np.ldexp(left @ (core @ right), exponent + shift))
        left, exponent = near_one(left @ matrix, exponent)
    return result


def masses_after(x: Cores) -> list[Array]:
    """Return, for each core, a multiple of the sum of all that follows its bond."""
    after = [np.ones(1)]
    for core in x[:0:-1]:
        after.append(near_one(core.sum(axis=1) @ after[-1], 0)[0])
    return after[::-1]


def merged(x: Sequence[Array]) -> Cores:
    """Return the train in which some cores are plain matrices, having lost their axis.

    At least one core must have kept it.
    """
    cores, carry, exponent = [], np.ones((1, 1)), 0
    for core in x:
        if core.ndim == 2:
            carry, exponent = near_one(carry @ core, exponent)
        else:
            core, exponent = near_one(absorbed(carry, core), exponent)
            cores.append(core)
            carry = np.eye(core.shape[2])
    cores[-1] = cores[-1] @ carry
    share, extra = divmod(exponent, len(cores))
    return [np.ldexp(core, share + (k < extra)) for k, core in enumerate(cores)]


def contracted(matrices: Sequence[Array]) -> float:
    """Return the product of cores that have all lost their axis."""
    return merged([np.ones((1, 1, 1)), *matrices])[0].item()


def kappa(x: Cores, weights: Sequence[Array]) -> float:
    """Return ``|x / w|_2 |w|_2 / |sum(x)|`` for the outer product w of `weights`.

    By Cauchy and Schwarz, a relative error in the 1-norm is at most kappa times the
    relative Frobenius error of ``x / w``. It is one if x is a multiple of ``w**2``.
    """
    return norm(divided(x, [w / safe_norm(w) for w in weights])) / abs(total(x))


def best_weights(
    x: Cores,
    floor: float = WEIGHT_FLOOR,
    sweeps: int = WEIGHT_SWEEPS,
) -> list[Array]:
    """Return product weights, each of unit norm, that nearly minimise `kappa`.

    With the others fixed, the best squared weights of an axis are the norms of the
    weighted slices. `floor` times the largest is added, lest noise be magnified.
    """
    weights = [np.ones(n) for n in shape(x)]
    for _ in range(sweeps):
        unit = [near_one(core, 0)[0] for core in divided(x, weights)]
        R = np.ones((1, 1))
        for k, core in enumerate(right_directions(unit)):
            core = near_one(absorbed(R, core) * weights[k][:, None], 0)[0]
            slices = np.sqrt(np.einsum("aib,aib->i", core, core))
            weights[k] = weight_for(slices, floor)
            R = triangle(unfolded(core / weights[k][:, None]))
    return weights


def weight_for(slices: Array, floor: float) -> Array:
    """Return the best weights of one axis, given the norms of its slices."""
    weight = np.sqrt(slices / slices.max() + floor)
    return weight / safe_norm(weight)


def near_one(array: Array, exponent: int) -> tuple[Array, int]:
    """Move a power of two from `array` to `exponent`, which rounds nothing."""
    shift = math.frexp(np.abs(array).max(initial=0.0))[1]
    return np.ldexp(array, -shift), exponent + shift


def _split(
    matrix: Array, tol: float, n_axes: int, max_rank: int | None
) -> tuple[Array, Array]:
    """Return an orthonormal basis for one bond, and the coefficients in it."""
    wide = matrix.shape[1] > matrix.shape[0]
    U, s, _ = dense_svd(triangle(matrix.T).T if wide else matrix)
    # The errors made at the n_axes - 1 bonds are orthogonal to each other.
    U = U[:, : min(rank_for(s, tol / math.sqrt(n_axes - 1)), max_rank or len(s))]
    return U, U.T @ matrix
