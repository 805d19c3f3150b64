"""From a solver's signed answer to the nonnegative one that the user gets."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._results import cores as tt
from .._results.matrix import LowRankMatrix
from .._results.signed import Signed
from .._results.train import TensorTrain
from .._threads import single_thread
from .._types import EPS, Array
from .factors import Factors, column_norms
from .matrix import fit_matrix
from .spec import FitSpec
from .target import Target
from .train import TrainTarget, fit_train

__all__ = ["FitSpec", "Compressed", "compress", "measure"]

#: The relative errors of an entry that count as none: at least, and at most.
_ROUNDINGS, _EXACT = 64 * EPS, 1e-10


class Compressed(NamedTuple):
    """The answer and the signed one that it was fitted to, in one type and scale."""

    eigenmatrix: Any
    uncompressed: Any
    #: Their relative distance: in the Frobenius norm on two axes, else the 1-norm.
    error: float
    #: On two axes, leading singular values of the signed answer at unit norm. A last
    #: entry may stand for the norm of all the rest. Empty on more axes.
    spectrum: Array


def compress(signed: Signed, spec: FitSpec) -> Compressed:
    """Fit nonnegative factors, or on three or more axes nonnegative cores."""
    with single_thread():
        if len(signed.shape) > 2:
            return _compress_train(signed, spec)
        target = Target(signed, spec.as_distribution, graded=spec.tails)
        found = _tidied(fit_matrix(target, spec), target)
        if signed.is_whole and _agrees(found, max(spec.error, _ROUNDINGS)):
            return found._replace(uncompressed=found.eigenmatrix)
        return found


def _agrees(found: Compressed, error: float) -> bool:
    """Say whether the fit has every entry of the signed answer, to a relative `error`.

    That answer then need not be kept beside it, at full size.
    """
    if not found.error <= error <= _EXACT:
        return False
    ours, theirs = found.eigenmatrix.toarray(), found.uncompressed.toarray()
    return bool((np.abs(ours - theirs) <= error * theirs).all())


def measure(U: Array, V: Array, signed: Signed, as_distribution: bool) -> Compressed:
    """Scale and order given nonnegative factors, and compare them with `signed`."""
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


def _compress_train(signed: Signed, spec: FitSpec) -> Compressed:
    target = TrainTarget(signed.toarray() if signed.is_whole else signed.cores, spec)
    q, error = fit_train(target, spec)
    scale = 1.0 if spec.as_distribution else 1 / target.norm
    X, uncompressed = (
        TensorTrain(_scaled(cores, scale), spec.order) for cores in (q, target.cores)
    )
    return Compressed(X, uncompressed, error, np.empty(0))


def _scaled(cores: tt.Cores, factor: float) -> tt.Cores:
    """Scale the fullest core, so that an exact train keeps its identities."""
    k = int(np.argmax([np.count_nonzero(core) for core in cores]))
    return [*cores[:k], factor * cores[k], *cores[k + 1 :]]
