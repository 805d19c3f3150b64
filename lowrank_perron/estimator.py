"""The solver as a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import validate_data

from ._eigs import eigs_nonneg_lowrank
from ._operators.factor import is_linear_operator
from ._operators.tables import plain_matrix
from ._recovery.adapters import adapt
from ._results.result import PerronResult
from ._results.train import TensorTrain
from ._types import Shape
from ._validation import check_count, check_rng

__all__ = ["LowRankPerron"]

_ROUNDOFF = 1e-12  # of the largest entry: what assembly may leave for a zero


class LowRankPerron(BaseEstimator):
    """The dominant eigenpair of an operator, as nonnegative low-rank factors.

    This is `~lowrank_perron.eigs_nonneg_lowrank` with scikit-learn's conventions
    for parameters, cloning and warm starts. The input is one operator and not a set
    of samples, so there is no ``transform``, ``predict`` or ``score``.

    Parameters
    ----------
    rank : int, optional
        The most terms to fit, or on three or more axes the largest bond. By default,
        the least found to meet `rank_tol`.
    grid_shape : tuple of int, optional
        The eigenmatrix's shape, where the input does not know it. By default a
        matrix of order N acts on an ``(N, 1)`` grid.
    order : {"C", "F"}
        How an assembled input numbers the states: as ``ravel(order)`` of the grid.
    method : {"auto", "rneg"}
        The solver.
    rank_tol : float, optional
        The relative error to reach when `rank` is None: by default 1e-4 in the
        Frobenius norm on two axes, and 1e-2 in the 1-norm on more.
    tol : float, optional
        The tolerance of the iteration. By default the method's own.
    max_iter : int, optional
        The most steps. By default the method's own.
    options : dict, optional
        The method's own settings.
    warm_start : bool
        Whether `fit` starts from the previous fit, if that was on a grid of the same
        shape. The rank and the operator may change in between.
    random_state : None, int, Generator or RandomState
        The source of randomness. With None, fits are repeatable.

    Attributes
    ----------
    eigenvalue_ : float
        The rightmost eigenvalue.
    U_, V_ : ndarray
        The nonnegative factors of the eigenmatrix ``U_ @ V_.T``, of unit norm. On two
        axes only.
    cores_ : list of ndarray
        On more, the nonnegative cores of ``result_.eigenmatrix``, in its ``order``.
    result_ : PerronResult
        The whole result, with its error estimate.
    n_iter_ : int
        The number of steps taken.
    n_features_in_ : int
        The order of the operator: the number of states.
    feature_names_in_ : ndarray of str
        The column names of the input, if it had any.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> from lowrank_perron.estimator import LowRankPerron
    >>> model = LowRankPerron(rank=4).fit(gallery.patchy_habitat(100))
    >>> round(model.eigenvalue_, 7), model.U_.shape
    (7.7461547, (100, 4))
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        grid_shape: Shape | None = None,
        order: str = "C",
        method: str = "auto",
        rank_tol: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        options: Mapping[str, Any] | None = None,
        warm_start: bool = False,
        random_state: Any = None,
    ) -> None:
        self.rank = rank
        self.grid_shape = grid_shape
        self.order = order
        self.method = method
        self.rank_tol = rank_tol
        self.tol = tol
        self.max_iter = max_iter
        self.options = options
        self.warm_start = warm_start
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> LowRankPerron:
        """Find the dominant eigenpair.

        Parameters
        ----------
        X : GridOperator, array_like, sparse matrix or LinearOperator
            A square operator, taken as given: transpose a row-stochastic matrix.
            A matrix may be negative only on its diagonal.
        y : None
            Ignored.

        Returns
        -------
        LowRankPerron
            This estimator.

        Warns
        -----
        ConvergenceWarning
            This package's, if the run falls short.
        NonUniqueWarning
            If several eigenmatrices are equally dominant.
        """
        # These three are checked here, since the solver knows them by other names.
        rng = check_rng(self.random_state, "random_state")
        if self.max_iter is not None:
            check_count(self.max_iter, "max_iter")
        if not isinstance(self.warm_start, bool | np.bool_):
            raise TypeError(
                f"warm_start must be True or False, got {self.warm_start!r}."
            )
        operator = adapt(
            self._validate(X), self.grid_shape, self.order, "X", defer=True
        )
        result = eigs_nonneg_lowrank(
            operator,
            self.rank,
            method=self.method,
            rank_tol=self.rank_tol,
            tol=self.tol,
            maxiter=self.max_iter,
            v0=self._start(operator.grid_shape),
            rng=rng,
            options=self.options,
        )
        self.result_, self.n_iter_ = result, result.n_iter
        self.eigenvalue_ = result.eigenvalue
        for name in ("U_", "V_", "cores_"):  # the last fit may have had other axes
            if hasattr(self, name):
                delattr(self, name)
        if isinstance(result.eigenmatrix, TensorTrain):
            self.cores_ = result.eigenmatrix.cores
        else:
            self.U_, self.V_ = result.U, result.V
        return self

    def _validate(self, X: Any) -> Any:
        if is_linear_operator(X):
            return validate_data(self, X, skip_check_array=True)
        if isinstance(X, np.matrix):  # which scikit-learn refuses
            X = np.asarray(X)
        plain = plain_matrix(X, "X")
        formats = "csr", "csc", "coo"
        checked = check_array(plain, formats, estimator=self, input_name="X")
        validate_data(self, X, skip_check_array=True)
        _check_metzler(checked)
        return checked if plain is X else X  # a table keeps its labels

    def _start(self, shape: Shape) -> PerronResult | None:
        previous = getattr(self, "result_", None) if self.warm_start else None
        return previous if previous and previous.eigenmatrix.shape == shape else None

    def __sklearn_is_fitted__(self) -> bool:
        # A fit that fails after validation leaves n_features_in_ behind.
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.sparse = True
        tags.input_tags.positive_only = True
        return tags


def _check_metzler(X: Any) -> None:
    """Refuse negative entries off the diagonal, in the words scikit-learn expects."""
    if sparse.issparse(X):
        entries = sparse.coo_array(X, dtype=np.float64, copy=True)
        entries.sum_duplicates()
        values, is_off = entries.data, entries.row != entries.col
    else:
        values, is_off = X, np.arange(len(X))[:, None] != np.arange(X.shape[1])
    lowest = float(values.min(where=is_off, initial=0))
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    if lowest < -_ROUNDOFF * largest:
        raise ValueError(
            f"Negative values in data passed to LowRankPerron: X has {lowest:.3g} off "
            "its diagonal, so its dominant eigenmatrix may have both signs. Check its "
            "sign, or fit as_grid_operator(X, grid_shape) to solve it regardless."
        )
