"""The residual and the error bound of the matrix that is returned."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._factored import factored_distance
from .._operators.grid import GridOperator, has_train, is_black_box
from .._proof.entries import absolute_sum
from .._results import cores
from .._results.matrix import LowRankMatrix
from .._results.signed import Signed
from .._results.train import TensorTrain
from .._solvers import train
from .._solvers.solution import Solution
from .._threads import single_thread
from .._types import EPS, MOST_AXES

_COUPLINGS = 8  # the most that usually cross a bond
_EXPANDED_STATES = 2**22  # a train this small is measured entry by entry


def residual(operator: GridOperator, eigenvalue: float, X: Any) -> float:
    """Return ``norm(A(X) - eigenvalue * X) / norm(X)``."""
    if not _is_cheaper_whole(operator, X):
        if isinstance(X, TensorTrain):
            return train.residual(operator, X.cores, X.order, eigenvalue)
        P, Q = operator._apply_factored(X.U, X.V)
        with single_thread():
            return factored_distance(P, Q, eigenvalue * X.U, X.V) / X.norm()
    array = X.toarray()
    difference = operator._apply(array) - eigenvalue * array
    scale = np.abs(difference).max() or 1.0
    return float(scale * np.linalg.norm(difference / scale) / np.linalg.norm(array))


def image_norm(operator: GridOperator, x: Signed) -> float:
    """Return the norm of ``A(x)``, for an x of unit norm."""
    if x.is_whole:
        return float(np.linalg.norm(operator._apply(x.toarray())))
    X = (
        LowRankMatrix(*x.factors)
        if len(x.shape) == 2
        else TensorTrain(x.cores, x.order)
    )
    return residual(operator._recovered(), 0.0, X)


def _is_cheaper_whole(operator: GridOperator, X: Any) -> bool:
    size = operator.shape[0]
    if not has_train(operator):
        return True
    if X.ndim > MOST_AXES or operator._terms is None:
        return False
    if isinstance(X, TensorTrain):
        # The image of a core has this many entries or so.
        image = X.rank**2 * max(X.shape) * min(len(operator._terms), _COUPLINGS) ** 2
        # Its own train can cost the square of the number of terms to build.
        is_costly = is_black_box(operator) or size <= len(operator._terms) ** 2
        return size <= image or (is_costly and size <= _EXPANDED_STATES)
    # The factors of the image would be larger than the grid.
    return size <= len(operator._terms) * X.rank * sum(X.shape)


def error_bound(X: Any, solution: Solution, as_distribution: bool) -> float:
    """Bound the 1-norm distance from X to a chain's exact answer at X's scale."""
    if math.isinf(solution.proof.distance):
        return math.inf
    total = X.sum()
    with single_thread():
        bound = _distance(X / total, solution) + solution.proof.distance
    # Every sum above is of at most this many numbers, with no more than 1 in all.
    bound = min(bound + EPS * (sum(X.shape) + X.rank * len(X.shape)), 2.0)
    if as_distribution:
        return bound
    # At unit Frobenius norm the exact answer has a scale of its own, which is within
    # a factor 1 +- total * bound of X's. Its 1-norm is at most the root of its size.
    share, most = total * bound, total + math.sqrt(math.prod(X.shape))
    return min(share + total * share / (1 - share), most) if share < 1 else most


def _distance(X: Any, solution: Solution) -> float:
    """Bound the 1-norm distance from X to the solution, scaled to sum to one."""
    scaled = solution.matrix.times(1 / solution.matrix.total())
    if scaled.is_whole:
        return float(np.abs(X.toarray() - scaled.toarray()).sum())
    if len(X.shape) == 2:
        P, Q = scaled.factors
        return absolute_sum(np.hstack([X.U, -P]), np.hstack([X.V, Q]))
    signed = scaled.cores
    if math.prod(X.shape) <= _EXPANDED_STATES:
        return float(np.abs(cores.to_dense(X.cores) - cores.to_dense(signed)).sum())
    # By Cauchy and Schwarz, since the weights have unit norm.
    weights = cores.best_weights(signed)
    ours, theirs = (cores.divided(x, weights) for x in (X.cores, signed))
    return cores.distance(ours, theirs) + EPS * sum(X.shape) * cores.norm(theirs)
