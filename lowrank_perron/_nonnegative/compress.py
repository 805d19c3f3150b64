"""From a solver's signed answer to the nonnegative one that the user gets."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._factored import SVD, Signed
from .._results import cores as tt
from .._results.matrix import LowRankMatrix
from .._results.train import TensorTrain
from .._threads import single_thread
from .._types import Array
from .brief import Brief
from .factors import Factors, column_norms
from .matrix import fit_matrix
from .target import Target
from .train import TrainTarget, fit_train

__all__ = ["Brief", "Compressed", "compress", "measure"]


class Compressed(NamedTuple):
    """The answer and the signed one that it was fitted to, in one type and scale."""

    eigenmatrix: Any
    uncompressed: Any
    #: Their relative distance: in the Frobenius norm on two axes, else the 1-norm.
    error: float
    #: On two axes, leading singular values of the signed answer at unit norm. A last
    #: entry may stand for the norm of all the rest. Empty on more axes.
    spectrum: Array


def compress(signed: Signed, brief: Brief) -> Compressed:
    """Fit nonnegative factors, or on three or more axes nonnegative cores."""
    with single_thread():
        if isinstance(signed, list) or not (
            isinstance(signed, SVD) or signed.ndim == 2
        ):
            return _compress_train(signed, brief)
        target = Target(signed, brief.as_distribution, graded=brief.tails)
        return _tidied(fit_matrix(target, brief), target)


def measure(U: Array, V: Array, signed: Signed, as_distribution: bool) -> Compressed:
    """Scale and order given nonnegative factors, and compare them with `signed`."""
    assert not isinstance(signed, list)
    target = Target(signed, as_distribution, graded=True)
    target.sketch(lambda s: len(s) > 2 * U.shape[1], np.random.default_rng(0))
    return _tidied(target.scaled(U, V), target)


def _tidied(fit: Factors, target: Target) -> Compressed:
    """Drop empty terms, put the heaviest first, and leave all the weight in U."""
    left, right = (
        np.ones(len(F)) @ F if target.as_distribution else column_norms(F)
        for F in (fit.W, fit.H)
    )
    order = np.argsort(-left * right, kind="stable")[: np.count_nonzero(left * right)]
    scale = target.total if target.as_distribution else 1.0
    U, V = fit.W[:, order] * (right[order] / scale), fit.H[:, order] / right[order]
    X = LowRankMatrix(U, V)
    return Compressed(X, target.uncompressed(), fit.error, target.spectrum())


def _compress_train(signed: tt.Cores | Array, brief: Brief) -> Compressed:
    target = TrainTarget(signed, brief)
    q, error = fit_train(target, brief)
    scale = 1.0 if brief.as_distribution else 1 / target.norm
    X, uncompressed = (
        TensorTrain(tt.times(cores, scale), brief.order) for cores in (q, target.cores)
    )
    return Compressed(X, uncompressed, error, np.empty(0))
